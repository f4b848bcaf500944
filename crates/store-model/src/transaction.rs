use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};
use shoal_map::{Epoch, HashRange, Version};
use shoal_protocol::object::{Chunk, Mutation, ObjectId};
use shoal_protocol::pg::{CopyId, Cursor, Forks, History, LogEntry, Missing, Usage};

/// Changes to one copy of a PG. Each op sees the ones before it. Its result is the copy's
/// [`Usage`] afterwards.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Transaction {
    pub copy: CopyId,
    pub ops: Vec<StoreOp>,
    /// No client reads this copy for now, so its data is not worth caching. It changes no result.
    pub is_standby: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum StoreOp {
    /// A copy exists from its first record on. No other op comes before that transaction.
    SetRecord(CopyRecord),
    /// Entries are keyed by their counter.
    PutLogEntry(LogEntry),
    RemoveLogEntries(RangeInclusive<u64>),
    SetMissing(ObjectId, Option<Missing>),
    /// A patch, or a change that keeps a part of a shard, must find the object at `prior_version`,
    /// or absent if that is zero. The others apply to whatever is there.
    /// A patch with empty data still grows the object to its offset.
    Mutate {
        object: ObjectId,
        prior_version: Version,
        version: Version,
        mutation: Mutation,
    },
    /// Does nothing if the object is absent.
    RemoveObject(ObjectId),
    /// Chunks gather out of sight, and the last one replaces the object with them. A first chunk
    /// drops what had gathered before; any other must start where the one before it ended.
    Receive(Chunk),
    /// Drops the copy's partly received objects.
    DiscardPartial,
    /// Drops all that is left of a copy whose objects have been removed.
    RemoveCopy,
    /// Keeps the object as it is now, out of sight, under the counter of the entry that will change it.
    KeepUndo(ObjectId, u64),
    /// Puts back what was kept, which was at this version, and drops it.
    Undo(ObjectId, u64, Version),
    DropUndo(ObjectId, u64),
}

/// A copy's own facts, beside its log and missing set.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CopyRecord {
    /// Kept here so that the copy can be deleted after its pool has left the map.
    pub hashes: HashRange,
    /// Stored entries at or before it are kept only for their request ids.
    pub log_tail: Version,
    pub last_backfill: Cursor,
    pub last_epoch_started: Epoch,
    pub history: History,
    pub forks: Forks,
}

/// A copy as the store finds it when it opens.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StoredCopy {
    pub id: CopyId,
    pub record: CopyRecord,
    /// In order of counter.
    pub log: Vec<LogEntry>,
    /// In hash order.
    pub missing: Vec<(ObjectId, Missing)>,
    pub usage: Usage,
    /// What is kept by [`StoreOp::KeepUndo`], in order of counter.
    pub undo: Vec<(u64, ObjectId)>,
}

/// An op's stated requirement did not hold. To go on would store wrong data, so the OSD stops.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvariantBroken {
    #[error("a change of {object:?} expects version {expected}, but {found} is stored")]
    WrongPriorVersion { object: ObjectId, expected: Version, found: Version },
    #[error("a chunk of {0:?} does not follow the one before it, or ends at the wrong size")]
    ChunkOutOfPlace(ObjectId),
    #[error("PG {} still has objects, and cannot be dropped", .0.pg)]
    CopyNotEmpty(CopyId),
}
