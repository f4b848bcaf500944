//! What an OSD asks of its store, and an in-memory store that defines the answers. No I/O.
//!
//! # The contract
//!
//! - Transactions commit in the order of their submission. Each is atomic, and is reported only
//!   once it and all before it are synced. An empty one is thus a barrier.
//! - A read sees one state of the store, between two transactions. That state includes every
//!   transaction that was reported before the read was asked for.
//! - A crash keeps some prefix of the transactions, with at least the reported ones, and drops
//!   every partly received object.
//! - Damage to one object fails only the reads that need the damaged part. The object is still
//!   listed and scanned, and can be replaced, received and removed.

mod digest;
mod memory;
mod read;
mod transaction;

pub use digest::Digester;
pub use memory::MemoryStore;
pub use read::{Read, ReadError, ReadResult};
pub use transaction::{CopyRecord, InvariantBroken, StoreOp, StoredCopy, Transaction};
