//! Which versions a PG's copies need, and which of those the disks can give.

use std::collections::{BTreeMap, BTreeSet};

use shoal_map::{Erasure, PgId, Version};
use shoal_protocol::object::{ObjectId, Wanted};
use shoal_protocol::pg::CopyId;
use shoal_store_model::{MemoryStore, Read, ReadResult};

use super::Run;
use super::survival::Holder;
use crate::journal::versions_on;

/// What a PG needs, each object at the version that some deciding log gives it.
pub(super) struct Stock {
    pub(super) readable: BTreeSet<(ObjectId, Version)>,
    pub(super) unreadable: BTreeSet<(ObjectId, Version)>,
}

impl Run {
    /// Those whose log may be the one that counts. Shards are of use together only as far as the
    /// oldest reaches.
    pub(super) fn deciding(&self, pg: PgId) -> Vec<Holder> {
        let head =
            |it: &Holder| it.copy.log.last().map_or(it.copy.record.log_tail, |it| it.version);
        let mut current = self.holders(pg);
        current.retain(|it| it.is_current);
        let oldest = current.iter().map(head).min();
        current.retain(|it| self.erasure(pg).is_none() || Some(head(it)) == oldest);
        current
    }

    pub(super) fn stock(&self, pg: PgId) -> Stock {
        let needs = |Holder { osd, copy, .. }: Holder| {
            let mut versions = BTreeMap::from_iter(versions_on(self.store(osd), &copy));
            versions.extend(copy.missing.into_iter().map(|(object, it)| (object, it.need)));
            versions
        };
        let needs = BTreeSet::from_iter(self.deciding(pg).into_iter().flat_map(needs));
        let copies = Vec::from_iter(self.holders(pg).iter().map(|it| (it.osd, it.copy.id)));
        let (readable, unreadable) = (needs.into_iter())
            .partition(|(object, version)| self.is_readable(pg, &copies, object, *version));
        Stock { readable, unreadable }
    }

    /// Whether or not the PG still counts on them.
    pub(super) fn living_copies(&self, pg: PgId) -> Vec<(u32, CopyId)> {
        let on = |osd| self.cluster.stored_copies(osd).map(move |copy| (osd, copy.id));
        self.living().into_iter().flat_map(on).filter(|(_, copy)| copy.pg == pg).collect()
    }

    /// Under its own name, a relative's, or as an undo.
    pub(super) fn is_readable(
        &self,
        pg: PgId,
        copies: &[(u32, CopyId)],
        object: &ObjectId,
        version: Version,
    ) -> bool {
        let read =
            Read::Chunks { objects: vec![Wanted::new(object.clone(), version)], max_bytes: 1 };
        let giving = copies.iter().filter(|&&(osd, copy)| {
            let Ok(ReadResult::Chunks(chunks)) = self.store(osd).read(copy, &read) else {
                unreachable!()
            };
            chunks.iter().flatten().any(|chunk| chunk.meta.version == version)
        });
        self.are_enough(pg, giving.map(|&(_, copy)| copy))
    }

    /// Enough of them lack nothing, and have no damage.
    pub(super) fn are_flawless(&self, pg: PgId, holders: &[Holder]) -> bool {
        let flawless = (holders.iter())
            .filter(|it| it.copy.missing.is_empty() && !self.store(it.osd).has_damage(it.copy.id));
        self.are_enough(pg, flawless.map(|it| it.copy.id))
    }

    pub(super) fn are_enough(&self, pg: PgId, copies: impl Iterator<Item = CopyId>) -> bool {
        BTreeSet::from_iter(copies.map(|it| it.shard)).len() >= Erasure::needed(self.erasure(pg))
    }

    fn store(&self, osd: u32) -> &MemoryStore {
        &self.cluster.osds[osd as usize].disk.store
    }
}
