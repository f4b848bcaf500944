//! Runs the real monitor, OSD and client cores on a virtual clock, network and disk.
//!
//! A scenario drives a [`Cluster`] by hand, and [`simulate`] lets a seed drive one. Time passes
//! only while the driver waits for something, and one seed always gives one run. Raft is not
//! simulated: the monitors are one node whose commits take time.

mod checks;
mod client;
mod clock;
mod cluster;
mod coverage;
mod faults;
mod journal;
mod monitor;
mod objects;
mod osd;
mod run;
mod traffic;
mod world;

pub use checks::StoredObject;
pub use clock::MAX_DRIFT_PERCENT;
pub use cluster::{Cluster, POOL, Setup};
pub use coverage::Coverage;
pub use monitor::Backup;
pub use objects::{CallResult, Ticket, append, delete, put, read};
pub use run::{Seeds, simulate};
pub use traffic::Traffic;
pub use world::{Node, Trace, Weather};
