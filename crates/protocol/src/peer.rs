//! Between OSDs.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use shoal_map::{Epoch, Holder, MapUpdate, Version};

use crate::monitor::Incarnation;
use crate::object::{Chunk, Digests, Mutation, ObjectId, Page, Wanted};
use crate::pg::{
    CopyId, Cursor, Forks, History, LogEntry, LogSegment, Missing, PgInfo, RecoveryKind, Shard,
    Usage,
};

/// Any of these may be lost, repeated or reordered. [`PeerBody::Numbered`] builds an ordered,
/// lossless stream on top, which lasts as long as both incarnations do.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PeerMessage {
    pub from: Incarnation,
    pub to: Incarnation,
    /// The sender's map when it first sent this.
    pub epoch: Epoch,
    pub body: PeerBody,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum PeerBody {
    Ping,
    Pong,
    /// For a peer whose ping showed an older epoch, so that maps spread without a monitor.
    Maps(MapUpdate),
    /// `number` counts from 1. `received` is as in [`PeerBody::Received`].
    Numbered {
        number: u64,
        received: u64,
        /// The receiver's.
        copy: CopyId,
        from: Shard,
        message: PgMessage,
    },
    /// The sender has every message up to this number.
    Received(u64),
    /// Asks whether every message up to this number has arrived.
    Probe(u64),
    /// The messages after this number were lost.
    ResendAfter(u64),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum PgMessage {
    ToReplica(ToReplica),
    ToPrimary(ToPrimary),
}

/// From the primary to any other holder of the PG, strays included.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ToReplica {
    QueryInfo,
    /// Asks for the missing set, and for the log after the last entry that is not newer than
    /// `since`.
    QueryLog {
        round: u64,
        since: Version,
    },
    Reset(Reset),
    Activate(Activation),
    /// `space` is the credit that this uses up.
    Replicate {
        /// The clone that the change calls for. The two are stored in one transaction, so no log
        /// ever ends between them.
        clone: Option<Box<Change>>,
        change: Change,
        space: u64,
        trim_to: Trim,
    },
    /// Asks for `least` more bytes of credit or none, and for up to `most` if there is room.
    AskSpace {
        least: u64,
        most: u64,
    },
    ReturnSpace(u64),
    /// News that comes without a write.
    Update {
        history: History,
        trim_to: Trim,
    },
    RequestLease {
        round: u64,
    },
    /// `bytes` is what a backfill would add to the target.
    Reserve {
        request: u64,
        kind: RecoveryKind,
        priority: u8,
        bytes: u64,
    },
    Reprioritize(u8),
    Release,
    Pull {
        rop: u64,
        objects: Vec<Wanted>,
        max_bytes: usize,
    },
    Push {
        rop: u64,
        kind: RecoveryKind,
        chunks: Vec<Chunk>,
        remove: Vec<ObjectId>,
    },
    DiscardPartial,
    Scan {
        scan: u64,
        after: Cursor,
    },
    /// `missing` are the objects now before the cursor that the primary could not send, as it
    /// lacks them too.
    AdvanceCursor {
        cursor: Cursor,
        missing: Vec<(ObjectId, Missing)>,
    },
    Digest {
        round: u64,
        after: Cursor,
        is_deep: bool,
    },
    /// The PG is clean, so a stray may delete its copy.
    RemoveCopy,
    /// The entries from before a backfill target's own log, newest piece first. The last comes before
    /// the cursor's end, so that a whole copy knows every request id that the primary does.
    OlderLog(LogSegment),
    /// Clones that a backfill target makes from its own heads, which are at these versions.
    MakeClones(Vec<(ObjectId, Version)>),
}

/// What a copy need keep no longer.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Trim {
    pub log: Version,
    /// The entries up to this counter will never be rolled back.
    pub undo: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Change {
    pub entry: LogEntry,
    pub content: Content,
}

/// What a replica does to the object that a log entry names.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Content {
    /// Nothing: backfill has yet to reach it.
    None,
    Mutation(Mutation),
    /// The entry is a lost-revert.
    Revert,
}

/// Changes how a copy counts in peering, after OSDs have been declared lost.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Reset {
    /// Its log is of a history that the PG has left, so it becomes a backfill target.
    Disown,
    /// It is only partly backfilled, but is the best that is left, so it becomes the whole PG.
    Promote,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Activation {
    /// The present epoch; or below `min_size`, where nothing starts, the authoritative copy's.
    pub last_epoch_started: Epoch,
    pub history: History,
    pub log: LogSegment,
    /// That log's, this activation included.
    pub forks: Forks,
    /// The log cannot repair this copy. It takes `log` in place of its own, and its backfill starts
    /// over.
    pub restart_backfill: bool,
}

/// Who was granted a read lease.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Lessee {
    /// The grant, if there was one, was made before a restart.
    Unknown,
    Primary {
        holder: Holder,
        up_from: Epoch,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ToPrimary {
    /// Answers a query. A stray also sends it unasked in each interval.
    Info {
        info: PgInfo,
        /// Those that it has granted, each with the time that it has left.
        leases: Vec<(Lessee, Duration)>,
        holds_copy: bool,
    },
    Log {
        round: u64,
        log: LogSegment,
        missing: Vec<(ObjectId, Missing)>,
        /// The entries that it can roll back, by counter.
        undo: Vec<(u64, ObjectId)>,
    },
    WasReset(PgInfo),
    Activated {
        usage: Usage,
    },
    /// Every entry up to this one is on disk.
    Stored(Version),
    /// More credit: bytes that the replica has set aside for this PG's writes. The primary gives
    /// back what it holds over `standing` when no write waits.
    Space {
        granted: u64,
        standing: u64,
        is_answer: bool,
    },
    LeaseGranted {
        round: u64,
    },
    Reserved {
        request: u64,
    },
    /// The slot is wanted for work of a higher priority. It is held until it is released.
    Preempted {
        request: u64,
    },
    /// The backfill does not fit.
    Rejected {
        request: u64,
    },
    /// One result for each of the first objects asked for: `None` if it cannot be read here.
    Pulled {
        rop: u64,
        chunks: Vec<Option<Chunk>>,
    },
    Pushed {
        rop: u64,
        usage: Usage,
    },
    /// There is no room for the chunks, and nothing was stored.
    PushRefused {
        rop: u64,
    },
    Digests {
        round: u64,
        page: Digests,
    },
    Scanned {
        scan: u64,
        page: Page<(ObjectId, Version)>,
    },
    /// The cursor is on disk at its end.
    Backfilled,
}

impl PeerBody {
    /// Whether it brings data that its receiver asked for, and so has made room for.
    pub fn is_pulled(&self) -> bool {
        matches!(
            self,
            Self::Numbered { message: PgMessage::ToPrimary(ToPrimary::Pulled { .. }), .. }
        )
    }

    /// Whether this travels apart from data, so that it never queues behind any.
    pub fn is_heartbeat(&self) -> bool {
        matches!(self, Self::Ping | Self::Pong | Self::Maps(_))
    }
}
