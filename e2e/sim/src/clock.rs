//! One node's clock, which starts anywhere and runs at its own rate.

use std::time::Duration;

use shoal_map::Time;

/// No clock is slower than true time, so this is also the most by which two can differ. Read
/// leases allow 250 ms to 220 ms.
pub const MAX_DRIFT_PERCENT: u64 = 13;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Clock {
    pub(crate) offset: Duration,
    pub(crate) fast_by_percent: u64,
}

impl Clock {
    pub(crate) fn read(self, now: Time) -> Time {
        let elapsed = nanoseconds(now) * (100 + self.fast_by_percent) / 100;
        Time::from_origin(self.offset + Duration::from_nanos(elapsed))
    }

    /// The first true time at which it shows `reading`.
    pub(crate) fn when(self, reading: Time) -> Time {
        let elapsed = reading.since(Time::from_origin(self.offset)).as_nanos() as u64;
        let elapsed = elapsed.saturating_mul(100).div_ceil(100 + self.fast_by_percent);
        Time::from_origin(Duration::from_nanos(elapsed))
    }
}

fn nanoseconds(time: Time) -> u64 {
    time.since(Time::ZERO).as_nanos() as u64
}
