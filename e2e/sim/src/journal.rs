//! What has ever been synced to any disk or said to any client, kept when the OSD is gone.

use std::collections::{BTreeMap, BTreeSet};

use shoal_map::{Epoch, OsdMap, PgId, Version};
use shoal_protocol::client::{Answer, Attempt, Outcome, Refusal, Request};
use shoal_protocol::object::{ByteRange, Mutation, ObjectId, ObjectMeta, ObjectName};
use shoal_protocol::pg::{CopyId, Cursor, LogEntry, LogOp};
use shoal_store_model::{
    MemoryStore, Read, ReadError, ReadResult, StoreOp, StoredCopy, Transaction,
};

#[derive(Debug, Default)]
pub(crate) struct Journal {
    /// Rewound ones too.
    pub(crate) entries: BTreeMap<(PgId, Version), LogEntry>,
    pub(crate) starts: BTreeMap<PgId, Starts>,
    /// Each object's newest version that an OSD has vouched for, and whether that is a delete.
    told: BTreeMap<ObjectName, (Version, bool)>,
    /// Each object's newest version in any log, rewound or not.
    newest: BTreeMap<ObjectId, Version>,
    /// The newest version of each object of which a good copy has been removed.
    removed: BTreeMap<ObjectId, Version>,
    /// Entries that a copy gave up without rewinding them, as it began a backfill after the PG had been clean.
    pub(crate) backfilled_over: BTreeSet<(PgId, Version)>,
    /// The version that each rollback has copied.
    pub(crate) restored: BTreeMap<(ObjectId, Version), Version>,
    /// The disks that have ever synced each entry.
    synced_on: BTreeMap<(PgId, Version), BTreeSet<u32>>,
    /// The newest data or delete of each object that each disk has ever synced. A log entry of a
    /// write is not enough: peering spreads those without their data.
    reached: BTreeMap<ObjectId, BTreeMap<u32, Version>>,
    /// The object that each request names.
    asked: BTreeMap<Attempt, (ObjectName, PgId)>,
}

/// Values of `last_epoch_started`.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Starts {
    pub(crate) latest: Epoch,
    /// Of the latest interval that was clean. Any copy from before it may be deleted.
    pub(crate) clean: Epoch,
}

impl Journal {
    /// The newest version that any client may have heard of, unless that was a delete.
    pub(crate) fn told(&self, name: &ObjectName) -> Option<Version> {
        self.told.get(name).and_then(|&(version, is_delete)| (!is_delete).then_some(version))
    }

    /// Whether any client may have heard of it or of a later one, so that it cannot be rewound.
    pub(crate) fn is_settled(&self, name: &ObjectName, version: Version) -> bool {
        self.told.get(name).is_some_and(|(told, _)| version <= *told)
    }

    pub(crate) fn newest(&self, object: &ObjectId) -> Option<Version> {
        self.newest.get(object).copied()
    }

    /// Whether a good copy was removed though no write has come after it.
    pub(crate) fn has_removed_newest(&self, object: &ObjectId) -> bool {
        self.removed.get(object).is_some_and(|&version| self.newest(object) == Some(version))
    }

    pub(crate) fn forget_removal(&mut self, object: &ObjectId) {
        self.removed.remove(object);
    }

    pub(crate) fn record_request(&mut self, Request { attempt, op, pg, .. }: &Request) {
        self.asked.extend(op.name().map(|name| (*attempt, (name.clone(), *pg))));
    }

    /// Before it is synced, as a backfill target may store the entry alone.
    pub(crate) fn record_intent(&mut self, transaction: &Transaction) {
        for op in &transaction.ops {
            if let StoreOp::Mutate {
                object,
                version,
                mutation: Mutation::Share { version: copied, .. },
                ..
            } = op
                && version != copied
            {
                self.restored.insert((object.clone(), *version), *copied);
            }
        }
    }

    /// A write must outlive the loss of any `min_size - k` disks, however many shards each has.
    pub(crate) fn check_reply(&self, attempt: Attempt, outcome: &Outcome, map: Option<&OsdMap>) {
        if let &Outcome::Done(Answer::Written { version, .. }) = outcome
            && let Some((name, pg)) = self.asked.get(&attempt)
            && let Some(map) = map
            && let Some(pool) = map.pool_of(*pg)
        {
            let check = |disks: usize| {
                assert!(
                    disks >= pool.min_size.into(),
                    "a write is acknowledged on fewer disks than min_size: {version} of {pg}, on {disks}"
                );
            };
            // An older write may have been made, and vouched for, under another `min_size`.
            if map.epoch() == version.epoch {
                check(self.synced_on.get(&(*pg, version)).map_or(0, BTreeSet::len));
            }
            if self.told.get(name).is_none_or(|(told, _)| *told < version) {
                let reached = self.reached.get(&ObjectId::head(name.clone())).into_iter().flatten();
                check(reached.filter(|(_, newest)| **newest >= version).count());
            }
        }
    }

    pub(crate) fn record_reply(&mut self, attempt: Attempt, outcome: &Outcome) {
        let mut tell = |name, told| {
            let newest = self.told.entry(name).or_default();
            *newest = (*newest).max(told);
        };
        match (self.asked.remove(&attempt), outcome) {
            (_, Outcome::Done(Answer::Listed(page))) => {
                page.entries.iter().for_each(|it| tell(it.name.clone(), (it.version, false)));
            }
            (Some((name, pg)), Outcome::Done(Answer::Written { version, .. })) => {
                let entry = self.entries.get(&(pg, *version));
                tell(name, (*version, entry.is_some_and(|it| it.op == LogOp::Delete)));
            }
            (
                Some((name, _)),
                Outcome::Done(Answer::Read { meta: ObjectMeta { version, .. }, .. })
                | Outcome::Done(Answer::Omap { version, .. })
                | Outcome::Refused(Refusal::ConditionFailed { current: Some(version) }),
            ) => tell(name, (*version, false)),
            _ => {}
        }
    }

    /// `store` is as it was before the transaction.
    pub(crate) fn record(&mut self, disk: u32, store: &MemoryStore, transaction: &Transaction) {
        let pg = transaction.copy.pg;
        for op in &transaction.ops {
            if let Some((object, version)) = completed_by(op) {
                let newest =
                    self.reached.entry(object.clone()).or_default().entry(disk).or_default();
                *newest = version.max(*newest);
            }
            match op {
                StoreOp::PutLogEntry(entry) => {
                    raise(&mut self.newest, &entry.object, entry.version);
                    self.synced_on.entry((pg, entry.version)).or_default().insert(disk);
                    let known = self.entries.entry((pg, entry.version));
                    assert_eq!(
                        known.or_insert_with(|| entry.clone()),
                        entry,
                        "a version is reused"
                    );
                }
                StoreOp::RemoveObject(object) => {
                    if let Ok(Some(version)) =
                        version_on(store, transaction.copy, object, ByteRange::Last(1))
                    {
                        raise(&mut self.removed, object, version);
                    }
                }
                StoreOp::SetRecord(record) => {
                    let is_activation = transaction.ops.contains(&StoreOp::DiscardPartial);
                    if is_activation && record.last_backfill == Cursor::Start {
                        let old = store.copies().into_iter().filter(|it| it.id == transaction.copy);
                        let versions = old.flat_map(|it| it.log).map(|it| it.version);
                        let forgotten =
                            versions.filter(|it| it.epoch < record.history.last_epoch_clean);
                        self.backfilled_over.extend(forgotten.map(|version| (pg, version)));
                    }
                    let (starts, history) = (self.starts.entry(pg).or_default(), record.history);
                    starts.latest = starts.latest.max(history.last_epoch_started);
                    if record.last_backfill == Cursor::End {
                        starts.latest = starts.latest.max(record.last_epoch_started);
                    }
                    if history.last_epoch_clean >= history.last_epoch_started {
                        starts.clean = starts.clean.max(history.last_epoch_started);
                    }
                }
                _ => {}
            }
        }
    }
}

/// `None` if the object is absent.
pub(crate) fn version_on(
    store: &MemoryStore,
    copy: CopyId,
    object: &ObjectId,
    range: ByteRange,
) -> Result<Option<Version>, ReadError> {
    match store.read(copy, &Read::Object { object: object.clone(), range })? {
        ReadResult::Object(found) => Ok(found.map(|(meta, _)| meta.version)),
        other => unreachable!("a read of an object gave {other:?}"),
    }
}

/// Of all that the copy has on its disk, damaged or not.
pub(crate) fn versions_on(store: &MemoryStore, copy: &StoredCopy) -> Vec<(ObjectId, Version)> {
    let scan = Read::Scan { hashes: copy.record.hashes, after: Cursor::Start, limit: usize::MAX };
    match store.read(copy.id, &scan) {
        Ok(ReadResult::Scan(page)) => page.entries,
        other => unreachable!("a scan gave {other:?}"),
    }
}

/// The version of which this leaves nothing more to store.
fn completed_by(op: &StoreOp) -> Option<(&ObjectId, Version)> {
    match op {
        StoreOp::Mutate { object, version, .. } => Some((object, *version)),
        StoreOp::Receive(chunk) if chunk.next.is_none() => {
            Some((&chunk.object, chunk.meta.version))
        }
        StoreOp::PutLogEntry(entry) if entry.object_version().is_none() => {
            Some((&entry.object, entry.version))
        }
        _ => None,
    }
}

fn raise(versions: &mut BTreeMap<ObjectId, Version>, object: &ObjectId, to: Version) {
    let version = versions.entry(object.clone()).or_default();
    *version = to.max(*version);
}
