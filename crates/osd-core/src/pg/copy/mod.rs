//! This OSD's copy of a PG, as the disk will hold it once every transaction so far has committed.
//!
//! Each method changes the memory and returns the ops that make the same change on disk. Since
//! the two change together, an interval can end at any moment without parting them.

mod log;
mod merge;
mod orders;

use std::collections::{BTreeMap, BTreeSet};

use shoal_map::{Epoch, HashRange, Time, Version};
use shoal_protocol::object::{Attributes, Chunk, ObjectId, ObjectName, SnapshotId};
use shoal_protocol::peer::{Activation, Change, Content, Reset, Trim};
use shoal_protocol::pg::{Cursor, Forks, History, LogEntry, LogSegment, Missing, PgInfo, Usage};
use shoal_store_model::{CopyRecord, StoreOp, StoredCopy};

pub(super) use self::log::Log;
use self::merge::roll_back;
pub(super) use self::merge::{Merged, NoSharedEntry, merge, revert, share};
pub(super) use self::orders::{Depth, Orders};
use super::lease::Grants;
use super::scheme::Scheme;

pub(super) type MissingSet = BTreeMap<ObjectId, Missing>;
/// The entries that a shard can roll back, by counter.
pub(super) type UndoSet = BTreeMap<u64, ObjectId>;

/// About what an object's keys and log entry take on disk, beside its name.
const OBJECT_OVERHEAD_BYTES: usize = 256;

#[derive(Debug)]
pub(crate) struct LocalCopy {
    pub(super) hashes: HashRange,
    pub(super) log: Log,
    pub(super) missing: MissingSet,
    pub(super) undo: UndoSet,
    /// Missing only because they could not be read. The disk is not told, and the doubt ends
    /// with the interval, so that a passing fault can never become a lasting one.
    doubted: BTreeSet<ObjectId>,
    pub(super) orders: Orders,
    pub(super) history: History,
    forks: Forks,
    last_backfill: Cursor,
    last_epoch_started: Epoch,
    is_stored: bool,
    /// As of the latest commit.
    pub(crate) usage: Usage,
    /// The read leases that this OSD has granted.
    pub(super) grants: Grants,
}

impl LocalCopy {
    pub(crate) fn empty(hashes: HashRange) -> Self {
        Self {
            hashes,
            log: Log::default(),
            missing: MissingSet::new(),
            undo: UndoSet::new(),
            doubted: BTreeSet::new(),
            orders: Orders::default(),
            history: History::default(),
            forks: Forks::default(),
            last_backfill: Cursor::End,
            last_epoch_started: Epoch::ZERO,
            is_stored: false,
            usage: Usage::default(),
            grants: Grants::default(),
        }
    }

    pub(crate) fn load(now: Time, stored: StoredCopy) -> Self {
        let CopyRecord { hashes, log_tail, last_backfill, last_epoch_started, history, forks } =
            stored.record;
        Self {
            log: LogSegment { tail: log_tail, entries: stored.log }.into(),
            missing: stored.missing.into_iter().collect(),
            undo: stored.undo.into_iter().collect(),
            history,
            forks,
            last_backfill,
            last_epoch_started,
            is_stored: true,
            usage: stored.usage,
            grants: Grants::after_restart(now),
            ..Self::empty(hashes)
        }
    }

    pub(crate) fn is_stored(&self) -> bool {
        self.is_stored
    }

    pub(super) fn is_whole(&self) -> bool {
        self.missing.is_empty() && self.last_backfill == Cursor::End
    }

    pub(crate) fn newest_epoch(&self) -> Epoch {
        self.log.head().epoch.max(self.last_epoch_started).max(self.history.last_epoch_clean)
    }

    pub(super) fn info(&self) -> PgInfo {
        PgInfo {
            last_update: self.log.head(),
            last_complete: self.log.last_complete(&self.missing),
            log_tail: self.log.tail(),
            last_backfill: self.last_backfill.clone(),
            last_epoch_started: self.last_epoch_started,
            history: self.history,
            forks: self.forks.clone(),
        }
    }

    /// What a copy stores of the object at this version if the log remembers it, else the average.
    pub(super) fn likely_size(&self, version: Version, scheme: Scheme) -> u64 {
        let average = self.usage.bytes / self.usage.objects.max(1);
        self.log.entry(version.counter).map_or(average, |entry| entry.size / scheme.needed() as u64)
    }

    /// Takes on the authoritative log. On an error nothing has changed.
    pub(super) fn activate(&mut self, activation: Activation) -> Result<Merged, NoSharedEntry> {
        let Activation { last_epoch_started, history, log, forks, restart_backfill } = activation;
        let mut merged = if restart_backfill {
            let shared = forks.rewound_after(self.log.head());
            let rewound = self.log.after(self.log.tail()).filter(|it| it.version.counter > shared);
            let mut undone = roll_back(rewound, &self.missing, &mut self.undo, &self.last_backfill);
            undone.ops.extend(self.mark_incomplete());
            undone.ops.extend(log.entries.iter().cloned().map(StoreOp::PutLogEntry));
            self.log = log.into();
            undone
        } else {
            merge(
                &mut self.log,
                &mut self.missing,
                &mut self.undo,
                &self.last_backfill,
                &log.into(),
            )?
        };
        self.history.follow(history);
        (self.last_epoch_started, self.forks) = (last_epoch_started, forks);
        merged.ops.extend([StoreOp::DiscardPartial, self.record()]);
        Ok(merged)
    }

    pub(super) fn reset(&mut self, reset: Reset, epoch: Epoch) -> Vec<StoreOp> {
        if let Reset::Disown = reset {
            return self.mark_incomplete();
        }
        // Its log no longer describes its objects. A new one, which reaches no other copy, has
        // them all backfilled from this one.
        let tail = Version { epoch, counter: self.log.head().counter + 1 };
        let old = std::mem::replace(&mut self.log, LogSegment { tail, entries: Vec::new() }.into());
        self.last_backfill = Cursor::End;
        // Until the PG starts again, a whole copy of its last start that turns up still wins.
        self.last_epoch_started = Epoch(self.history.last_epoch_started.0.saturating_sub(1));
        // Beyond its cursor it may have clones that were trimmed elsewhere.
        self.history.trimmed_through = Epoch::default();
        // And objects whose entries were rewound, which count from now on.
        self.forks = Forks::default();
        let mut ops = self.drop_undo(u64::MAX);
        ops.extend(
            old.counters().map(StoreOp::RemoveLogEntries).into_iter().chain([self.record()]),
        );
        ops
    }

    pub(super) fn write(&mut self, change: Change, scheme: Scheme, ops: &mut Vec<StoreOp>) {
        let Change { entry, content } = change;
        let LogEntry { object, version, prior_version, .. } = entry.clone();
        match content {
            Content::None => {}
            Content::Mutation(mutation) => {
                let has_prior = self.missing.get(&object).is_none_or(|it| it.have == prior_version);
                if scheme.rolls_back() && prior_version != Version::ZERO && has_prior {
                    self.undo.insert(version.counter, object.clone());
                    ops.push(StoreOp::KeepUndo(object.clone(), version.counter));
                }
                let version = entry.object_version().unwrap_or(version);
                ops.extend(self.found(&object));
                ops.push(StoreOp::Mutate { object, prior_version, version, mutation });
            }
            Content::Revert => {
                self.doubted.remove(&object);
                ops.extend(revert(&mut self.missing, &entry));
            }
        }
        ops.push(StoreOp::PutLogEntry(entry.clone()));
        self.log.push(entry);
    }

    pub(super) fn take_older_log(&mut self, older: LogSegment) -> Vec<StoreOp> {
        let entries = self.log.prepend(older).into_iter().map(StoreOp::PutLogEntry);
        entries.chain([self.record()]).collect()
    }

    pub(super) fn doubt(&mut self, object: &ObjectId, version: Version) {
        self.doubted.insert(object.clone());
        self.missing.insert(object.clone(), Missing::new(version, version));
    }

    /// Says whether there was one.
    pub(super) fn drop_doubt(&mut self, object: &ObjectId) -> bool {
        self.doubted.remove(object) && self.missing.remove(object).is_some()
    }

    pub(super) fn drop_doubts(&mut self) {
        std::mem::take(&mut self.doubted).iter().for_each(|object| _ = self.missing.remove(object));
    }

    /// Trims the log, keeping `request_ids` entries in all if it has them, and stores the record.
    pub(super) fn trim(
        &mut self,
        to: Trim,
        request_ids: usize,
    ) -> impl Iterator<Item = StoreOp> + use<> {
        let removed = self.log.trim(to.log, request_ids).map(StoreOp::RemoveLogEntries);
        self.drop_undo(to.undo).into_iter().chain(removed).chain([self.record()])
    }

    /// Also returns how much the chunks bring: their bytes, and the objects that they finish.
    pub(super) fn receive(&mut self, chunks: Vec<Chunk>) -> (Vec<StoreOp>, Usage) {
        let (mut ops, mut amount) = (Vec::new(), Usage::default());
        for chunk in chunks {
            amount = amount + chunk.usage();
            let mut clones = Vec::new();
            if chunk.next.is_none() {
                ops.extend(self.found(&chunk.object));
                let version = chunk.meta.version;
                for clone in take_clones_at(&mut self.missing, &chunk.object, version) {
                    clones.push(share(&clone, SnapshotId::HEAD, version));
                    clones.push(StoreOp::SetMissing(clone, None));
                }
            }
            ops.push(StoreOp::Receive(chunk));
            ops.extend(clones);
        }
        (ops, amount)
    }

    pub(super) fn advance_backfill(
        &mut self,
        cursor: Cursor,
        missing: Vec<(ObjectId, Missing)>,
    ) -> Vec<StoreOp> {
        self.last_backfill = cursor;
        self.missing.extend(missing.iter().cloned());
        let marks =
            missing.into_iter().map(|(object, missing)| StoreOp::SetMissing(object, Some(missing)));
        marks.chain([self.record()]).collect()
    }

    /// From here on the copy vouches for none of its objects, and has no log.
    pub(super) fn mark_incomplete(&mut self) -> Vec<StoreOp> {
        let missing = std::mem::take(&mut self.missing).into_keys();
        let mut ops: Vec<StoreOp> =
            missing.map(|object| StoreOp::SetMissing(object, None)).collect();
        ops.extend(std::mem::take(&mut self.log).counters().map(StoreOp::RemoveLogEntries));
        ops.extend(self.drop_undo(u64::MAX));
        (self.last_backfill, self.last_epoch_started) = (Cursor::Start, Epoch::ZERO);
        ops.push(self.record());
        ops
    }

    /// For a copy whose objects have all been removed.
    pub(super) fn remove(&mut self) -> StoreOp {
        *self = Self::empty(self.hashes);
        StoreOp::RemoveCopy
    }

    fn drop_undo(&mut self, through: u64) -> Vec<StoreOp> {
        let dropped = self.undo.extract_if(..=through, |_, _| true);
        dropped.map(|(counter, object)| StoreOp::DropUndo(object, counter)).collect()
    }

    fn found(&mut self, object: &ObjectId) -> Option<StoreOp> {
        self.doubted.remove(object);
        self.missing.remove(object).map(|_| StoreOp::SetMissing(object.clone(), None))
    }

    fn record(&mut self) -> StoreOp {
        self.is_stored = true;
        self.forks.forget_through(self.history.last_epoch_clean);
        StoreOp::SetRecord(CopyRecord {
            hashes: self.hashes,
            log_tail: self.log.tail(),
            last_backfill: self.last_backfill.clone(),
            last_epoch_started: self.last_epoch_started,
            history: self.history,
            forks: self.forks.clone(),
        })
    }
}

/// The missing clones that a copy makes as it receives this head. A head can be reverted to its
/// clone's version, and the next write would not clone it again.
pub(super) fn take_clones_at(
    missing: &mut MissingSet,
    head: &ObjectId,
    version: Version,
) -> Vec<ObjectId> {
    // One that is to be repaired is fetched in full.
    let alike = missing.extract_if(head.family(), |_, it| {
        head.is_head() && it.need == version && it.have != version
    });
    alike.map(|(clone, _)| clone).collect()
}

/// The room on disk to set aside for this much of an object.
pub(super) fn space_for_object(name: &ObjectName, attributes: &Attributes, bytes: usize) -> u64 {
    let attributes: usize = attributes.iter().map(|(name, value)| name.len() + value.len()).sum();
    (bytes + attributes + 3 * name.len() + OBJECT_OVERHEAD_BYTES) as u64
}

pub(super) fn space_for<'a>(chunks: impl IntoIterator<Item = &'a Chunk>) -> u64 {
    let each =
        |chunk: &Chunk| space_for_object(&chunk.object.name, &chunk.meta.attributes, chunk.bytes());
    chunks.into_iter().map(each).sum()
}
