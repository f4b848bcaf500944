//! The retained run of osdmaps, as monitors and OSDs hold and exchange it.

use std::collections::VecDeque;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{Epoch, Increment, OsdMap};

/// Every map from the oldest retained one to the latest.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MapHistory {
    oldest: OsdMap,
    increments: VecDeque<Arc<Increment>>,
    latest: Arc<OsdMap>,
}

/// Brings a subscriber's maps forward.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MapUpdate {
    /// A whole map to start from, when the sender cannot or need not bridge from the subscriber's.
    pub base: Option<Arc<OsdMap>>,
    /// Consecutive.
    pub increments: Vec<Arc<Increment>>,
    /// The sender's oldest retained epoch. No PG needs a map before it.
    pub oldest: Epoch,
    /// The sender's latest epoch. If the increments stop short of it, more follow.
    pub latest: Epoch,
}

impl MapHistory {
    /// Bounds the size of one [`MapUpdate`].
    const MAX_UPDATE_INCREMENTS: usize = 1024;

    pub fn new(oldest: OsdMap) -> Self {
        let increments = VecDeque::new();
        Self { oldest: oldest.without_placement(), increments, latest: Arc::new(oldest) }
    }

    pub fn latest(&self) -> &Arc<OsdMap> {
        &self.latest
    }

    pub fn oldest(&self) -> &OsdMap {
        &self.oldest
    }

    /// The retained increments for epochs after `epoch`, oldest first.
    pub fn increments_after(&self, epoch: Epoch) -> impl Iterator<Item = &Arc<Increment>> {
        let known = epoch.0.saturating_sub(self.oldest.epoch.0).min(self.increments.len() as u64);
        self.increments.range(known as usize..)
    }

    /// # Panics
    /// If the increment is not for the next epoch.
    pub fn push(&mut self, increment: Arc<Increment>) {
        Arc::make_mut(&mut self.latest).apply(&increment);
        self.increments.push_back(increment);
    }

    /// As [`Self::push`], for the increment's author, who has applied it to a copy of the latest
    /// map and worked out placements there.
    pub fn push_applied(&mut self, increment: Arc<Increment>, map: OsdMap) {
        let next = self.latest.epoch.next();
        assert_eq!((increment.epoch, map.epoch), (next, next), "increments apply in order");
        self.latest = Arc::new(map);
        self.increments.push_back(increment);
    }

    /// Rebuilds a retained map.
    pub fn at(&self, epoch: Epoch) -> Option<OsdMap> {
        (self.oldest.epoch..=self.latest.epoch).contains(&epoch).then(|| {
            let mut map = self.oldest.clone();
            let earlier = self.increments.iter().take_while(|increment| increment.epoch <= epoch);
            earlier.for_each(|increment| map.apply(increment));
            // Most PGs were where they are now, which is cheaper to confirm than to work out.
            map.placement = self.latest.placement.clone();
            map.placement.outdate();
            map
        })
    }

    /// Forgets the maps before `epoch`, but never the latest.
    pub fn trim_to(&mut self, epoch: Epoch) {
        while let Some(increment) = self.increments.pop_front_if(|next| next.epoch <= epoch) {
            self.oldest.apply(&increment);
        }
    }

    /// The next update for an OSD, which needs every retained epoch after the one it has.
    pub fn update_since(&self, have: Epoch) -> MapUpdate {
        MapUpdate {
            base: (have < self.oldest.epoch).then(|| Arc::new(self.oldest.clone())),
            increments: (self.increments_after(have).take(Self::MAX_UPDATE_INCREMENTS).cloned())
                .collect(),
            oldest: self.oldest.epoch,
            latest: self.latest.epoch,
        }
    }

    /// The next update for a client, which needs only the latest map.
    pub fn shortcut_since(&self, have: Epoch) -> MapUpdate {
        const MAX_WORTHWHILE_INCREMENTS: u64 = 16;
        let behind = self.latest.epoch.0.saturating_sub(have.0);
        if have >= self.oldest.epoch && behind <= MAX_WORTHWHILE_INCREMENTS {
            return self.update_since(have);
        }
        MapUpdate { base: Some(self.latest.clone()), ..self.update_since(self.latest.epoch) }
    }
}

impl MapUpdate {
    /// The epoch that a subscriber reaches by applying this, if it holds any map at all.
    pub fn reaches(&self) -> Option<Epoch> {
        let last = self.increments.last().map(|increment| increment.epoch);
        last.or(self.base.as_ref().map(|base| base.epoch))
    }
}
