//! Going on from an old map, when the monitors that held the later ones are gone.
//!
//! Nothing is known of the lost epochs. Any OSD may have taken writes in them, and ids may have
//! been given out.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::{Change, DownReason, Epoch, Flag, OsdId, OsdMap, PoolId};

/// More than the lost epochs can have given out, of OSD ids and of pool ids.
const SKIPPED_IDS: u32 = 10_000;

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
        map.next_osd = OsdId(self.next_osd.0.saturating_add(SKIPPED_IDS));
        map.next_pool = PoolId(self.next_pool.0.saturating_add(SKIPPED_IDS));
        let (osds, pools) = (self.next_osd..map.next_osd, self.next_pool..map.next_pool);
        map.gaps.push(Gap { end: epoch, osds, pools });
        for osd in self.osds() {
            map.apply_change(&Change::Down { osd: osd.id, reason: DownReason::Operator });
        }
        // One that was declared lost may have come back since.
        map.osds.values_mut().for_each(|osd| osd.is_lost = false);
        map.flags.extend([Flag::NoUp, Flag::NoOut]);
        map
    }

    /// Whether an OSD that claims this id, and is not in the map, may have got it in lost epochs.
    pub fn may_have_forgotten_osd(&self, id: OsdId) -> bool {
        self.gaps.iter().any(|gap| gap.osds.contains(&id))
    }

    /// Such a pool is not in the map, but nobody deleted it, so its copies stay on disk.
    pub fn may_have_forgotten_pool(&self, id: PoolId) -> bool {
        self.gaps.iter().any(|gap| gap.pools.contains(&id))
    }
}
