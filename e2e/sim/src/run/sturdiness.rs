//! How far a run may go against a PG that is coded, or may have snapshots.
//!
//! `survival` follows each object's copies, which says nothing of shards or clones. So such a PG is
//! *delicate*: it always keeps enough copies that are good throughout, and loses nothing.

use std::collections::BTreeSet;

use shoal_map::{Erasure, PgId, Version};
use shoal_protocol::object::{ByteRange, SnapshotId};

use super::Run;
use super::survival::Holder;
use crate::journal::version_on;

impl Run {
    pub(super) fn erasure(&self, pg: PgId) -> Option<Erasure> {
        self.cluster.map().pool_of(pg).and_then(|pool| pool.erasure)
    }

    pub(super) fn is_delicate(&self, pg: PgId) -> bool {
        self.plan.has_snapshots || self.erasure(pg).is_some()
    }

    /// Shards are of use together only as far as the oldest log reaches.
    pub(super) fn is_sturdy(&self, pg: PgId) -> bool {
        let head =
            |it: &Holder| it.copy.log.last().map_or(it.copy.record.log_tail, |it| it.version);
        let oldest: Option<Version> =
            self.holders(pg).iter().filter(|it| it.is_current).map(head).min();
        self.has_enough(pg, |it| self.erasure(pg).is_none() || Some(head(it)) == oldest)
    }

    pub(super) fn can_bear_damage(&self, pg: PgId) -> bool {
        self.has_enough(pg, |_| true)
    }

    pub(super) fn take_damage_back(&mut self, pg: PgId) {
        for osd in self.living() {
            for copy in self.cluster.stored_copies(osd).filter(|copy| copy.id.pg == pg) {
                self.cluster.osds[osd as usize].disk.store.undo_all_damage(copy.id);
            }
        }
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
                && self.living().into_iter().any(has_it)
        })
    }

    fn has_enough(&self, pg: PgId, counts: impl Fn(&Holder) -> bool) -> bool {
        let is_good = |it: &Holder| {
            let store = &self.cluster.osds[it.osd as usize].disk.store;
            it.is_current
                && it.copy.missing.is_empty()
                && !store.has_damage(it.copy.id)
                && counts(it)
        };
        let shards: BTreeSet<_> =
            self.holders(pg).into_iter().filter(is_good).map(|it| it.copy.id.shard).collect();
        shards.len() >= Erasure::needed(self.erasure(pg))
    }
}
