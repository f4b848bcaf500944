//! What to do when the store is done. An acknowledgement travels inside the write that it
//! depends on, so it cannot leave early.

use shoal_map::Version;
use shoal_protocol::object::ObjectId;
use shoal_protocol::peer::ToPrimary;
use shoal_protocol::pg::{CopyId, RecoveryKind, Usage};
use shoal_store_model::Read;

use crate::budget::Share;

/// Goes back to the OSD in [`crate::Event::Committed`].
#[derive(Debug)]
pub struct AfterCommit {
    pub(crate) owner: Owner,
    pub(crate) step: Committed,
    /// The room on disk that the transaction is about to use.
    pub(crate) _room: Option<Share>,
}

impl AfterCommit {
    /// Whether it is of a new entry in a PG's log, as for a client's write, on any copy.
    pub fn is_write(&self) -> bool {
        matches!(self.step, Committed::Write(_))
    }
}

/// Goes back to the OSD in [`crate::Event::Read`].
#[derive(Debug)]
pub struct AfterRead {
    pub(crate) owner: Owner,
    pub(crate) purpose: ReadFor,
}

/// One copy of a PG in one interval. A completion that outlives its owner does nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Owner {
    pub(crate) copy: CopyId,
    pub(crate) generation: u64,
}

#[derive(Debug)]
pub(crate) enum Committed {
    Nothing,
    Reply(ToPrimary),
    /// The read must see every transaction before this one.
    ThenRead(Read, ReadFor),
    Drained,
    Activation,
    Write(Version),
    Chunks {
        rop: u64,
        kind: RecoveryKind,
        amount: Usage,
    },
}

#[derive(Debug)]
pub(crate) enum ReadFor {
    /// The object's state, for the writes that wait for it.
    Writes {
        object: ObjectId,
        since: Version,
    },
    /// The primary's own copy, before strays delete theirs.
    ReadBack,
    Client {
        read: u64,
    },
    /// The primary's own shard, for a client.
    Gather {
        read: u64,
    },
    Rop {
        rop: u64,
    },
    Backfill {
        scan: u64,
    },
    Scrub {
        round: u64,
    },
    Trim,
    Deletion,
}
