//! The monitor's replicated state, failure policy and health. No I/O.
//!
//! Every monitor applies the same ordered [`Command`]s to a [`ClusterState`], and serves a
//! [`Subscription`] for each connection from it. One of them also runs a [`Leader`], which turns
//! messages, requests and the passing of time into the next command.

mod command;
mod health;
pub mod history;
mod insight;
mod leader;
mod rules;
mod state;
mod statistics;
mod subscription;
#[cfg(test)]
mod tests;
pub mod views;
mod words;

pub use command::{Answer, Command, OperatorRequest, Outcome, Request, RequestError, Verdict};
pub use health::HEALTH_CODES;
pub use insight::{Absence, Insight};
pub use leader::{Effect, Leader};
pub use state::{Cluster, ClusterState};
pub use subscription::Subscription;
