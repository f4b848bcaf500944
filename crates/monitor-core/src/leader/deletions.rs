//! Holds back what follows a pool's deletion until no OSD that is up still serves the pool.
//!
//! Requests name a pool by its name, so an OSD with an older map would take those for a new pool
//! of that name into the old one.

use std::collections::BTreeMap;

use shoal_map::{Change, Epoch, Increment, MapHistory, OsdId, OsdMap, PoolId};

use crate::OperatorRequest;

#[derive(Debug)]
pub(super) struct Deletions {
    names: BTreeMap<PoolId, String>,
    /// The epoch of each deletion that some OSD may not know of.
    spreading: BTreeMap<String, Epoch>,
    reported: BTreeMap<OsdId, Epoch>,
}

impl Deletions {
    /// An earlier leader's deletions count as spreading until the OSDs report to this one.
    pub(super) fn new(history: &MapHistory) -> Self {
        let oldest = history.oldest();
        let names = oldest.pools().map(|pool| (pool.id, pool.name.clone())).collect();
        let mut deletions = Self { names, spreading: BTreeMap::new(), reported: BTreeMap::new() };
        history.increments_after(oldest.epoch()).for_each(|it| deletions.observe(it));
        deletions
    }

    pub(super) fn observe(&mut self, increment: &Increment) {
        for change in &increment.changes {
            match change {
                Change::SetPool(pool) => _ = self.names.insert(pool.id, pool.name.clone()),
                Change::RemovePool(id) => {
                    self.spreading.extend(self.names.remove(id).map(|it| (it, increment.epoch)));
                }
                Change::Purge { osd } => _ = self.reported.remove(osd),
                _ => {}
            }
        }
    }

    pub(super) fn reported(&mut self, osd: OsdId, epoch: Epoch) {
        let known = self.reported.entry(osd).or_insert(epoch);
        *known = epoch.max(*known);
    }

    /// An OSD serves nothing before it has the map that marked it up.
    pub(super) fn forget_spread(&mut self, map: &OsdMap) {
        self.spreading.retain(|_, deleted| {
            map.osds().any(|osd| {
                osd.is_up && osd.up_from < *deleted && self.reported.get(&osd.id) < Some(deleted)
            })
        });
    }

    /// Whether it names a pool whose deletion is still spreading.
    pub(super) fn holds(&self, request: &OperatorRequest) -> bool {
        request.pool().is_some_and(|name| self.spreading.contains_key(name))
    }
}
