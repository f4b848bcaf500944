//! Going on from an old map, when the monitors that held the later ones are gone.
//!
//! Nothing is known of the lost epochs. Any OSD may have taken writes in them, and ids may have
//! been given out.

use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{Change, DownReason, Epoch, Flag, OsdId, OsdMap, PoolId};

/// More than the lost epochs can have given out, of OSD ids and of pool ids.
const SKIPPED_IDS: u32 = 10_000;
/// An id this far past the next is damage, and believing it could use up all ids.
const BELIEVABLE_IDS: u32 = 100 * SKIPPED_IDS;

/// Ids that lost epochs may have given out. One loss has several, if it was widened.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Gap {
    /// The first epoch after it.
    pub(crate) end: Epoch,
    pub(crate) osds: Range<OsdId>,
    pools: Range<PoolId>,
}

impl OsdMap {
    /// The map that starts a new history at `epoch`, which must be past any that an OSD has seen.
    ///
    /// Every OSD is down, and `noup` keeps it so until the operator has seen that those which
    /// joined in the lost epochs are in the map again. No PG starts before it has heard from
    /// every OSD that may return.
    pub fn after_lost_epochs(&self, epoch: Epoch) -> Self {
        assert!(epoch > self.epoch, "the new history must start after the old one");
        let mut map = self.clone();
        map.epoch = epoch;
        map.pg_temp.clear();
        map.skip_ids(epoch, Some(self.next_osd), Some(self.next_pool));
        for osd in self.osds() {
            map.apply_change(&Change::Down { osd: osd.id, reason: DownReason::Operator });
        }
        // One that was declared lost may have come back since.
        map.osds.values_mut().for_each(|osd| Arc::make_mut(osd).is_lost = false);
        // So that the clones of forgotten snapshots are trimmed.
        map.pools.values_mut().for_each(|pool| pool.snapshot_removed = epoch);
        map.flags.extend([Flag::NoUp, Flag::NoOut]);
        map
    }

    /// Whether epochs were lost after this one.
    pub fn has_gap_after(&self, epoch: Epoch) -> bool {
        self.gaps.last().is_some_and(|gap| epoch < gap.end)
    }

    /// Whether an OSD that claims this id, and is not in the map, may have got it in lost epochs.
    pub fn may_have_forgotten_osd(&self, id: OsdId) -> bool {
        self.gaps.iter().any(|gap| gap.osds.contains(&id))
    }

    /// Such a pool is not in the map, but nobody deleted it, so its copies stay on disk.
    pub fn may_have_forgotten_pool(&self, id: PoolId) -> bool {
        id >= self.next_pool || self.gaps.iter().any(|gap| gap.pools.contains(&id))
    }

    /// The change to make if an OSD holds an id that this map has yet to give out. The lost epochs
    /// then held an earlier recovery, which skipped the same ids and went on past them.
    pub fn widening_for(&self, osd: Option<OsdId>, pool: Option<PoolId>) -> Option<Change> {
        self.gaps.last()?;
        let is_ahead = |id: u32, next| id.checked_sub(next).is_some_and(|by| by < BELIEVABLE_IDS);
        let osd = osd.filter(|id| is_ahead(id.0, self.next_osd.0));
        let pool = pool.filter(|id| is_ahead(id.0, self.next_pool.0));
        (osd.is_some() || pool.is_some()).then_some(Change::WidenGap { osd, pool })
    }

    /// The ids given out since the gap stay outside it.
    pub(crate) fn widen_gap(&mut self, osd: Option<OsdId>, pool: Option<PoolId>) {
        if let Some(gap) = self.gaps.last() {
            self.skip_ids(gap.end, osd, pool);
        }
    }

    fn skip_ids(&mut self, end: Epoch, osd: Option<OsdId>, pool: Option<PoolId>) {
        let past = |id: Option<u32>, next: u32| {
            id.map_or(next, |id| id.saturating_add(SKIPPED_IDS).max(next))
        };
        let osds = self.next_osd..OsdId(past(osd.map(|id| id.0), self.next_osd.0));
        let pools = self.next_pool..PoolId(past(pool.map(|id| id.0), self.next_pool.0));
        (self.next_osd, self.next_pool) = (osds.end, pools.end);
        self.gaps.push(Gap { end, osds, pools });
    }
}
