//! Which OSD has which shard, in erasure-coded pools.
//!
//! The draws choose a PG's OSDs, but not their positions: no function of the present OSDs alone
//! leaves every other position as it was whenever one OSD goes. So the map keeps the positions, and
//! a newcomer takes one that is free.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::candidates::Candidates;
use crate::{OsdId, OsdMap, OsdSet};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Seating {
    pub(crate) osds: OsdSet,
    /// Who left each hole, and gets it back on its return.
    absent: Vec<(OsdId, u8)>,
}

impl OsdMap {
    /// Call this at each change to an OSD's weight, place or being in, and to a pool.
    pub(crate) fn place_anew(&mut self) {
        self.placement.outdate();
        let mut candidates = None;
        for pool in self.pools.values().filter(|pool| pool.erasure.is_some()) {
            let candidates = candidates
                .get_or_insert_with(|| Candidates::new(self.osds.values().map(Arc::as_ref)));
            let (old, size) = (self.seatings.entry(pool.id).or_default(), pool.size.into());
            let seat = |pg: crate::PgId| {
                let old = old.get(pg.seed as usize).cloned().unwrap_or_default();
                old.with(candidates.spread(pg, size), size)
            };
            let new: Vec<Seating> = pool.pgs().map(seat).collect();
            if **old != new {
                *old = Arc::new(new);
            }
        }
    }
}

impl Seating {
    fn with(mut self, mut chosen: Vec<OsdId>, size: usize) -> Self {
        let mut positions = vec![None; size];
        let seated = self.osds.holders(true).map(|holder| (holder.osd, holder.shard.0));
        self.absent.extend(seated);
        self.absent.retain(|&(osd, shard)| {
            let place = chosen.iter().position(|&other| other == osd);
            positions[usize::from(shard)] = place.map(|place| chosen.remove(place));
            place.is_none()
        });
        let holes = positions.iter_mut().filter(|osd| osd.is_none());
        holes.zip(chosen).for_each(|(hole, osd)| *hole = Some(osd));
        self.absent.retain(|&(_, shard)| positions[usize::from(shard)].is_none());
        Self { osds: positions.into(), absent: self.absent }
    }
}
