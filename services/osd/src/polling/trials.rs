//! Finds out whether polling helps here, by trying writes with it and without.
//!
//! Some hypervisors keep an idle processor awake themselves, and some pause a guest that spins. A
//! client that keeps its own pace gains no writes from it either.
//!
//! One OSD that polls keeps a processor awake for all the others. So the trials follow the machine's
//! clock, and all of its OSDs make them together.

use std::collections::VecDeque;
use std::time::Duration;

use shoal_map::Time;

/// In units of `osd_write_poll_time`.
const TRIAL_WINDOWS: u32 = 8;
/// A round has one trial of each way, and then takes the better one for the rest of its length.
const ROUND_TRIALS: u128 = 16;
const LEAST_GAPS: usize = 8;
const MOST_GAPS: usize = 64;
/// Polling takes most of a processor, so it must shorten the gaps by more than one part in this many.
const WORTHWHILE_PARTS: u32 = 10;

#[derive(Default)]
pub(super) struct Trials {
    asleep: Gaps,
    polling: Gaps,
}

/// The latest times from one write to the next.
#[derive(Default)]
struct Gaps {
    all: VecDeque<Duration>,
    /// `None` while there are too few.
    median: Option<Duration>,
}

enum Phase {
    TryAsleep,
    TryPolling,
    TakeBetter,
}

impl Trials {
    /// Takes the starts of two writes in a row.
    pub(super) fn note(&mut self, earlier: Time, now: Time, window: Duration) {
        match (phase(earlier, window), phase(now, window)) {
            (Phase::TryAsleep, Phase::TryAsleep) => self.asleep.push(now.since(earlier)),
            (Phase::TryPolling, Phase::TryPolling) => self.polling.push(now.since(earlier)),
            _ => {}
        }
    }

    pub(super) fn call_for_polling(&self, now: Time, window: Duration) -> bool {
        match (phase(now, window), self.asleep.median.zip(self.polling.median)) {
            (Phase::TryAsleep, _) => false,
            (Phase::TryPolling, _) | (Phase::TakeBetter, None) => true,
            (Phase::TakeBetter, Some((asleep, polling))) => {
                polling < asleep - asleep / WORTHWHILE_PARTS
            }
        }
    }
}

impl Gaps {
    fn push(&mut self, gap: Duration) {
        if self.all.len() == MOST_GAPS {
            self.all.pop_front();
        }
        self.all.push_back(gap);
        let (mut all, count) = (Vec::from_iter(self.all.iter().copied()), self.all.len());
        self.median = (count >= LEAST_GAPS).then(|| *all.select_nth_unstable(count / 2).1);
    }
}

fn phase(time: Time, window: Duration) -> Phase {
    let trial = time.since(Time::ZERO).as_nanos().checked_div((window * TRIAL_WINDOWS).as_nanos());
    match trial.map(|number| number % ROUND_TRIALS) {
        Some(0) | None => Phase::TryAsleep,
        Some(1) => Phase::TryPolling,
        Some(_) => Phase::TakeBetter,
    }
}
