//! An OSD's peering, replication, recovery and backfill, without I/O.
//!
//! [`Osd`] is the whole daemon as a state machine. `osd/` has what concerns the OSD as a whole,
//! and `pg/` one placement group in each of its roles.

mod budget;
mod completion;
mod io;
mod osd;
mod pg;
mod rare;
mod reserver;
mod shared;

pub use completion::{AfterCommit, AfterRead};
pub use io::{Effect, Event, Notice, RequestKind, RequestResult, Session, Ticket};
pub use osd::{Lag, Osd, OsdConfig};
pub use rare::Rare;
