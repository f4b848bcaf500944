//! Between OSDs.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use shoal_map::{Epoch, MapUpdate, Version};

use crate::monitor::Incarnation;
use crate::object::{Chunk, Mutation, ObjectId, Page, Progress};
use crate::pg::{
    CopyId, Cursor, History, LogEntry, LogSegment, Missing, PgInfo, RecoveryKind, Usage,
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
        copy: CopyId,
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
    Activate(Activation),
    Replicate {
        entry: LogEntry,
        mutation: Option<Mutation>,
        trim_to: Version,
    },
    /// News that comes without a write.
    Update {
        history: History,
        trim_to: Version,
    },
    RequestLease {
        round: u64,
    },
    Reserve {
        request: u64,
        kind: RecoveryKind,
        priority: u8,
    },
    Release,
    Pull {
        rop: u64,
        objects: Vec<(ObjectId, Progress)>,
    },
    Push {
        rop: u64,
        kind: RecoveryKind,
        chunks: Vec<Chunk>,
        remove: Vec<ObjectId>,
    },
    Scan {
        scan: u64,
        after: Cursor,
    },
    AdvanceCursor(Cursor),
    /// The PG is clean, so a stray may delete its copy.
    RemoveCopy,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Activation {
    /// The present epoch; or below `min_size`, where nothing starts, the authoritative copy's.
    pub last_epoch_started: Epoch,
    pub history: History,
    pub log: LogSegment,
    /// The log cannot repair this copy. It takes `log` whole, and its backfill starts over.
    pub restart_backfill: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ToPrimary {
    /// Answers a query. A stray also sends it unasked in each interval.
    Info {
        info: PgInfo,
        lease_remaining: Duration,
        holds_copy: bool,
    },
    Log {
        round: u64,
        log: LogSegment,
        missing: Vec<(ObjectId, Missing)>,
    },
    Activated {
        usage: Usage,
    },
    /// Every entry up to this one is on disk.
    Stored(Version),
    LeaseGranted {
        round: u64,
    },
    Reserved {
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
    Scanned {
        scan: u64,
        page: Page<(ObjectId, Version)>,
    },
    /// The cursor is on disk at its end.
    Backfilled,
}

impl PeerBody {
    /// Whether this travels apart from data, so that it never queues behind any.
    pub fn is_heartbeat(&self) -> bool {
        matches!(self, Self::Ping | Self::Pong | Self::Maps(_))
    }
}
