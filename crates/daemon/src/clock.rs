use std::time::Duration;

use rustix::time::{ClockId, Timespec, clock_gettime};
use shoal_map::Time;

/// A lease must run out while the machine is suspended, and Linux's monotonic clock stands still
/// then. On macOS the monotonic clock does run through sleep.
#[cfg(target_os = "linux")]
const CLOCK: ClockId = ClockId::Boottime;
#[cfg(not(target_os = "linux"))]
const CLOCK: ClockId = ClockId::Monotonic;

/// Reads a clock that never goes back, and that runs through suspend.
pub fn now() -> Time {
    let elapsed = Duration::try_from(clock_gettime(CLOCK)).expect("time since boot is positive");
    Time::from_origin(elapsed)
}

/// What the kernel would date a file with now, where that clock is coarse.
pub(crate) fn file_time() -> Option<Timespec> {
    #[cfg(target_os = "linux")]
    return Some(clock_gettime(ClockId::RealtimeCoarse));
    #[cfg(not(target_os = "linux"))]
    None
}

/// Ends once [`now`] has reached `deadline`, and never before. A suspend can make it late.
pub async fn sleep_until(deadline: Time) {
    loop {
        match deadline.since(now()) {
            Duration::ZERO => return,
            remaining => tokio::time::sleep(remaining).await,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_sleep_never_ends_before_its_deadline() {
        let deadline = now() + Duration::from_millis(3);
        sleep_until(deadline).await;
        assert!(now() >= deadline);
    }

    #[tokio::test]
    async fn the_end_of_time_is_a_valid_deadline() {
        let never = sleep_until(Time::ZERO + Duration::MAX);
        assert!(tokio::time::timeout(Duration::ZERO, never).await.is_err());
    }
}
