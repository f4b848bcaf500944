//! Which PGs a run of epochs can have touched, so that the others need no second look.

use std::collections::BTreeSet;

use crate::{OsdId, OsdMap, PgId, Pool};

impl OsdMap {
    /// At least those of this map's PGs whose placement or `pg_temp` is not as in `earlier`. No
    /// other can have become the business of an OSD that has been up all along.
    pub fn pgs_moved_since(&self, earlier: &Self) -> Vec<PgId> {
        if !self.placement.is_shared_with(&earlier.placement) {
            return self.pgs().collect();
        }
        let mut moved = BTreeSet::new();
        for (old, new) in [(&earlier.pg_temp, &self.pg_temp), (&earlier.pg_upmap, &self.pg_upmap)] {
            moved.extend(old.keys().filter(|pg| !new.contains_key(pg)));
            moved.extend(new.iter().filter(|(pg, it)| old.get(pg) != Some(it)).map(|(pg, _)| pg));
        }
        moved.into_iter().filter(|&pg| self.pool_of(pg).is_some()).collect()
    }

    /// At least those of this map's PGs that start an interval, given the map just before it.
    pub fn pgs_disturbed_since(&self, previous: &Self) -> Vec<PgId> {
        let came_or_went: BTreeSet<OsdId> = (self.osds.keys().chain(previous.osds.keys()).copied())
            .filter(|&osd| self.running_since(osd) != previous.running_since(osd))
            .collect();
        if came_or_went.is_empty() && self.placement.is_shared_with(&previous.placement) {
            return self.pgs_moved_since(previous);
        }
        let is_disturbed = |&pg: &PgId| {
            let (placed, temp) = (self.placed(pg), self.pg_temp.get(&pg));
            (placed, temp) != (previous.placed(pg), previous.pg_temp.get(&pg))
                || self.listed(pg) != previous.listed(pg)
                || (placed.iter().chain(temp.iter().flat_map(|osds| osds.iter())))
                    .any(|osd| came_or_went.contains(osd))
        };
        let shape = |pool: &Pool| (pool.size, pool.min_size, pool.pg_num);
        let mut disturbed = Vec::new();
        for pool in self.pools() {
            let is_reshaped = previous.pool(pool.id).map(shape) != Some(shape(pool));
            disturbed.extend(pool.pgs().filter(|pg| is_reshaped || is_disturbed(pg)));
        }
        disturbed
    }
}
