//! Messages between monitors, OSDs and clients, and the HTTP API's bodies. No I/O.
//!
//! Binary messages are positional, so any change to one needs a new [`PROTOCOL_VERSION`].

pub mod api;
pub mod client;
pub mod codec;
mod forks;
pub mod monitor;
pub mod object;
pub mod peer;
pub mod pg;
pub mod report;

/// The version of every binary message. The two ends of a connection agree on it first.
pub const PROTOCOL_VERSION: u16 = 1;
