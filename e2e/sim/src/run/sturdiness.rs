//! What survives of a PG that is coded, or may have snapshots.
//!
//! `survival` follows each object's copies, which says nothing of shards or clones. So such a PG is
//! *delicate*: an object survives while all of its versions that the PG needs can be read, though
//! perhaps each on other disks, and under a relative's name.

use shoal_map::{Erasure, PgId, Version};
use shoal_protocol::object::{ByteRange, ObjectId, SnapshotId};
use shoal_protocol::pg::{LogEntry, LogOp};

use super::Run;
use crate::journal::version_on;

impl Run {
    pub(super) fn erasure(&self, pg: PgId) -> Option<Erasure> {
        self.cluster.map().pool_of(pg).and_then(|pool| pool.erasure)
    }

    pub(super) fn is_delicate(&self, pg: PgId) -> bool {
        self.plan.has_snapshots || self.erasure(pg).is_some()
    }

    /// The objects that are not released, and that need a version which the disks cannot give.
    pub(super) fn frail(&self, pg: PgId) -> Vec<usize> {
        let unreadable = self.stock(pg).unreadable;
        let is_frail = |&object: &usize| {
            unreadable.iter().any(|(it, _)| it.name == self.objects[object].id.name)
        };
        self.checked(pg).filter(is_frail).collect()
    }

    /// As `frail`, after the loss of a disk. What a flawless copy lacks was never acknowledged.
    pub(super) fn stranded(&self, pg: PgId) -> Vec<usize> {
        let deciding = self.deciding(pg);
        if self.are_flawless(pg, &deciding) {
            Vec::new()
        } else if self.are_enough(pg, deciding.iter().map(|it| it.copy.id)) {
            self.frail(pg)
        } else {
            self.checked(pg).collect()
        }
    }

    /// It survives only by taking some versions from one disk, and some from another.
    pub(super) fn is_scattered(&self, pg: PgId) -> bool {
        !self.are_flawless(pg, &self.deciding(pg))
            && self.checked(pg).next().is_some()
            && self.stranded(pg).is_empty()
    }

    /// A shard that turns up with an older log may take its PG back to versions of which too few are left.
    pub(super) fn release_rolled_back(&mut self) {
        for pg in self.pgs() {
            if self.erasure(pg).is_some() {
                self.frail(pg)
                    .into_iter()
                    .for_each(|it| self.release(it, "objects released: destroyed"));
                self.vouch_for(pg);
            }
        }
    }

    /// Call it after each loss. From then on only a client may make these unreadable.
    pub(super) fn vouch_for(&mut self, pg: PgId) {
        if self.is_delicate(pg) {
            let readable = self.stock(pg).readable.into_iter();
            self.vouched
                .insert(pg, readable.map(|(object, version)| (object.name, version)).collect());
        }
    }

    /// A client's write may patch only damaged copies, or replace the last good one and be rewound.
    /// A careful run then takes the damage back.
    pub(super) fn review_delicate(&mut self, pg: PgId) {
        let copies = self.living_copies(pg);
        for (object, version) in self.stock(pg).unreadable {
            assert!(
                !self.should_be_readable(pg, &object, version)
                    || self.is_readable(pg, &copies, &object, version),
                "the cluster has dropped the last good copy of {object:?} at {version}"
            );
        }
        let mut frail = self.frail(pg);
        frail.retain(|&object| self.objects[object].was_damaged);
        if self.plan.is_reckless {
            let why = "objects released: a write left only damaged copies";
            frail.into_iter().for_each(|object| self.release(object, why));
        } else if !frail.is_empty() {
            self.note(("damage taken back", pg));
            self.tally("damage taken back from clones or shards");
            for (osd, copy) in copies {
                self.cluster.osds[osd as usize].disk.store.undo_all_damage(copy);
            }
        }
        self.vouch_for(pg);
    }

    /// Whether some living disk has one of the clones that the primary calls unfound, if only as its head.
    pub(super) fn has_unfound_clone(&self, primary: u32, pg: PgId, unfound: &[String]) -> bool {
        let Some(copy) = self.cluster.stored_copy(primary, pg) else { return false };
        let mut entries = self.cluster.world.journal.entries.values();
        entries.any(|entry| {
            let has_it = |osd: u32| {
                let store = &self.cluster.osds[osd as usize].disk.store;
                [&entry.object, &entry.object.relative(SnapshotId::HEAD)].into_iter().any(|it| {
                    let held = version_on(store, copy.id, it, ByteRange::NONE);
                    held.is_ok_and(|held| held.is_some() && held == entry.object_version())
                })
            };
            let is_needed = copy
                .missing
                .iter()
                .all(|(id, it)| *id != entry.object || Some(it.need) == entry.object_version());
            !entry.object.is_head()
                && unfound.contains(&entry.object.label())
                && is_needed
                && !self.is_released(pg, &entry.object.name)
                && self.living().into_iter().any(has_it)
        })
    }

    fn should_be_readable(&self, pg: PgId, object: &ObjectId, version: Version) -> bool {
        let was_readable =
            self.vouched.get(&pg).is_some_and(|it| it.contains(&(object.name.clone(), version)));
        was_readable
            && self.cluster.world.journal.is_settled(&object.name, version)
            && !self.is_released(pg, &object.name)
            && !self.was_trimmed(object)
            && !self.was_replaced_for_good(object, version)
    }

    /// By a write that was rewound with no way back. That takes an undo or a clone, on a copy that
    /// has not been backfilled since.
    fn was_replaced_for_good(&self, object: &ObjectId, version: Version) -> bool {
        let (journal, head) = (&self.cluster.world.journal, object.relative(SnapshotId::HEAD));
        // Once a clone is made, no write to the head matters to it.
        let is_its_making =
            |it: &&LogEntry| it.object == *object && it.op == LogOp::Clone { of: version };
        let cloned_at = journal.entries.values().rfind(is_its_making).map(|it| it.version);
        let mut replacing = journal
            .entries
            .iter()
            .filter(|(_, it)| it.object == head && it.prior_version == version);
        replacing.any(|(&(pg, at), write)| {
            let before = journal.entries.get(&(pg, Version { counter: at.counter - 1, ..at }));
            let clone =
                before.filter(|it| it.op == LogOp::Clone { of: version }).map(|it| &it.object);
            // A shard that learns of a delete in a merge keeps no undo.
            let has_undo = self.erasure(pg).is_some() && write.op != LogOp::Delete;
            let has_way_back = has_undo || clone.is_some_and(|it| !self.was_trimmed(it));
            cloned_at.is_none_or(|cloned_at| at < cloned_at)
                && (!has_way_back || journal.backfilled_over.contains(&(pg, at)))
        })
    }

    fn was_trimmed(&self, object: &ObjectId) -> bool {
        let mut entries = self.cluster.world.journal.entries.values();
        !object.is_head() && entries.any(|it| it.object == *object && it.op == LogOp::Delete)
    }
}
