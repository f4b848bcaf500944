//! Measures how fast this OSD heals, so that a new leader of the monitors knows at once.

use std::collections::VecDeque;
use std::time::Duration;

use shoal_map::{Options, Time};
use shoal_protocol::pg::Usage;
use shoal_protocol::report::Pace;

use crate::budget::{Budget, Share};

/// A lap ends with a rop, so that long sleeps between rops do not make the pace swing.
const SHORTEST_LAP: Duration = Duration::from_secs(1);
/// Rops differ in what they carry, so the pace must rest on many.
const FEWEST_ROPS_PER_LAP: usize = 8;
const LAPS: usize = 16;
const RECEIVING_WINDOW: Duration = Duration::from_secs(4);

#[derive(Debug, Default)]
pub(crate) struct Pacer {
    working: Budget,
    busy_since: Option<Time>,
    lap: Pace,
    rops_in_lap: usize,
    laps: VecDeque<Pace>,
    /// The throttles that the laps were run under.
    throttles: (Duration, [usize; 3]),
    received: Usage,
    /// What had been received at each recent beat.
    samples: VecDeque<(Time, Usage)>,
    receiving: Usage,
}

impl Pacer {
    /// A PG holds this while it has all of its slots.
    pub(crate) fn start_work(&self) -> Share {
        self.working.charge(1)
    }

    /// To be called after every batch of events.
    pub(crate) fn tick(&mut self, now: Time, options: &Options) {
        if let Some(since) = self.busy_since {
            self.lap.busy += now.since(since);
        }
        self.busy_since = (self.working.used() > 0).then_some(now);
        let limits = [
            options.osd_recovery_max_active,
            options.osd_recovery_max_single_start,
            options.osd_recovery_max_chunk,
        ];
        let throttles = (options.osd_recovery_sleep, limits);
        if self.busy_since.is_some() && self.throttles != throttles {
            (self.throttles, self.lap, self.rops_in_lap) = (throttles, Pace::default(), 0);
            self.laps.clear();
        }
    }

    pub(crate) fn moved(&mut self, amount: Usage) {
        self.lap.work += amount.work();
        self.rops_in_lap += 1;
        if self.lap.busy >= SHORTEST_LAP && self.rops_in_lap >= FEWEST_ROPS_PER_LAP {
            self.rops_in_lap = 0;
            if self.laps.len() == LAPS {
                self.laps.pop_front();
            }
            self.laps.push_back(std::mem::take(&mut self.lap));
        }
    }

    pub(crate) fn received(&mut self, amount: Usage) {
        self.received = self.received + amount;
    }

    pub(crate) fn on_beat(&mut self, now: Time) {
        while self.samples.get(1).is_some_and(|(at, _)| now.since(*at) >= RECEIVING_WINDOW) {
            self.samples.pop_front();
        }
        let (since, before) = self.samples.front().copied().unwrap_or_default();
        let millis = now.since(since).as_millis().max(1000) as u64;
        let Usage { objects, bytes } = self.received.saturating_sub(before);
        let each_second = |amount: u64| amount.saturating_mul(1000).div_ceil(millis);
        self.receiving = Usage { objects: each_second(objects), bytes: each_second(bytes) };
        self.samples.push_back((now, self.received));
    }

    pub(crate) fn receiving(&self) -> Usage {
        self.receiving
    }

    pub(crate) fn pace(&self) -> Pace {
        let add =
            |sum: Pace, lap: &Pace| Pace { work: sum.work + lap.work, busy: sum.busy + lap.busy };
        self.laps.iter().fold(self.lap, add)
    }
}
