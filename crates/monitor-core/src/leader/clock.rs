//! The leader's own time, which stands still while its process does.

use std::time::Duration;

use shoal_map::Time;

/// The leader asks to be polled at least this often, so a much longer gap is a pause.
const PULSE: Duration = Duration::from_millis(500);
const LONGEST_STEP: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(super) struct Clock {
    /// The caller's latest reading.
    outside: Time,
    awake: Time,
    alarm: Time,
}

impl Clock {
    pub(super) fn new(now: Time) -> Self {
        Self { outside: now, awake: Time::ZERO, alarm: Time::ZERO }
    }

    pub(super) fn advance(&mut self, now: Time) {
        self.awake += now.since(self.outside).min(LONGEST_STEP);
        self.outside = self.outside.max(now);
    }

    pub(super) fn now(&self) -> Time {
        self.awake
    }

    pub(super) fn reset_alarm(&mut self) {
        self.alarm = self.awake + PULSE;
    }

    /// If not, the alarm goes off no later than then.
    pub(super) fn has_reached(&mut self, time: Time) -> bool {
        if time > self.awake {
            self.alarm = self.alarm.min(time);
        }
        time <= self.awake
    }

    /// On the caller's clock.
    pub(super) fn alarm(&self) -> Time {
        self.outside + self.alarm.since(self.awake)
    }
}
