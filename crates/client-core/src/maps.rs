//! Follows the osdmap, and finds out from the monitors whether it is current.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use shoal_map::{Epoch, MapUpdate, OsdMap, Time};
use shoal_protocol::monitor::ToMonitor;

use crate::Effect;

/// A monitor with no quorum drops a question, so one that is not answered is asked again.
pub(crate) const QUESTION_RETRY: Duration = Duration::from_millis(500);

#[derive(Debug, Default)]
pub(crate) struct Maps {
    latest: Option<Arc<OsdMap>>,
    /// The number of the last [`ToMonitor::LatestEpoch`] sent.
    asked: u64,
    /// The highest question whose answer some call waits for.
    wanted: u64,
    /// Set while a wanted answer is lacking.
    ask_again_at: Option<Time>,
}

impl Maps {
    pub(crate) fn latest(&self) -> Option<&Arc<OsdMap>> {
        self.latest.as_ref()
    }

    pub(crate) fn epoch(&self) -> Epoch {
        self.latest.as_ref().map_or(Epoch::ZERO, |map| map.epoch())
    }

    pub(crate) fn next_deadline(&self) -> Option<Time> {
        self.ask_again_at
    }

    pub(crate) fn monitor_connected(&mut self, now: Time, effects: &mut VecDeque<Effect>) {
        self.subscribe(effects);
        if self.ask_again_at.is_some() {
            self.ask(now, effects);
        }
    }

    /// Takes a map that is newer than the present one, and of the same cluster.
    pub(crate) fn adopt(&mut self, map: Arc<OsdMap>) {
        let supersedes =
            |old: &Arc<OsdMap>| map.epoch() > old.epoch() && map.cluster() == old.cluster();
        if self.latest.as_ref().is_none_or(supersedes) {
            self.latest = Some(map);
        }
    }

    pub(crate) fn update(&mut self, update: MapUpdate, effects: &mut VecDeque<Effect>) {
        let (before, has_base) = (self.epoch(), update.base.is_some());
        if let Some(base) = update.base {
            self.adopt(base);
        }
        if let Some(map) = &mut self.latest {
            for increment in &update.increments {
                if increment.epoch == map.epoch().next() {
                    Arc::make_mut(map).apply(increment);
                }
            }
        }
        // The monitor is ahead and this did not help, so an earlier update was lost.
        if self.epoch() == before && before < update.latest && !has_base {
            self.subscribe(effects);
        }
    }

    /// Gives the first question whose answer covers everything committed before now. One that is
    /// already on its way does not, so the calls that arrive behind it share the next.
    pub(crate) fn want_latest_epoch(&mut self, now: Time, effects: &mut VecDeque<Effect>) -> u64 {
        self.wanted = self.asked + 1;
        if self.ask_again_at.is_none() {
            self.ask(now, effects);
        }
        self.wanted
    }

    pub(crate) fn answered(&mut self, now: Time, question: u64, effects: &mut VecDeque<Effect>) {
        if question >= self.wanted {
            self.stop_asking();
        } else if question == self.asked && self.ask_again_at.is_some() {
            self.ask(now, effects);
        }
    }

    pub(crate) fn ask(&mut self, now: Time, effects: &mut VecDeque<Effect>) {
        self.asked += 1;
        self.ask_again_at = Some(now + QUESTION_RETRY);
        effects.push_back(Effect::Monitor(ToMonitor::LatestEpoch { question: self.asked }));
    }

    pub(crate) fn stop_asking(&mut self) {
        self.ask_again_at = None;
    }

    fn subscribe(&self, effects: &mut VecDeque<Effect>) {
        let subscribe = ToMonitor::Subscribe { have: self.epoch(), every_epoch: false };
        effects.push_back(Effect::Monitor(subscribe));
    }
}
