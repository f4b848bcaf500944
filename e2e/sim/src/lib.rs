//! Runs the real monitor, OSD and client cores on a virtual clock, network and disk.
//!
//! A scenario drives a [`Cluster`]. Time passes only while it waits for something, and one seed
//! always gives one run. Raft is not simulated: the monitors are one node whose commits take time.

mod checks;
mod client;
mod cluster;
mod faults;
mod monitor;
mod objects;
mod osd;
mod world;

pub use checks::StoredObject;
pub use cluster::{Cluster, POOL, Setup};
pub use objects::{CallResult, Ticket, append, delete, put, read};
pub use world::Node;
