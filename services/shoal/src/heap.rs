//! The allocator, and giving its freed memory back to the system once a daemon has gone quiet.
//!
//! It and the stock of buffers keep what a burst used. To give that back at once would cost page
//! faults on every write, so the last of it goes only after the burst.

use std::ffi::{c_int, c_long};
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

/// Most of what a write allocates is freed on another thread, which glibc's own is slow at.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// Less processor time than this in one interval is quiet.
const QUIET: Duration = Duration::from_millis(30);
/// Processor time between two trims, so that an idle daemon seldom pays for one.
const WORTH_TRIMMING: Duration = Duration::from_millis(50);

/// The allocator's option for how many milliseconds it keeps an unused page, and its default.
const PURGE_DELAY: (c_int, c_long) = (15, 1000);
/// In a second, a backfill goes through tens of MiB.
const SHORTER_PURGE_DELAY: c_long = 50;

pub(crate) async fn trim_when_quiet() {
    // Otherwise `MIMALLOC_PURGE_DELAY` has set it.
    if mi_option_get(PURGE_DELAY.0) == PURGE_DELAY.1 {
        mi_option_set(PURGE_DELAY.0, SHORTER_PURGE_DELAY);
    }
    let (mut checked, mut trimmed) = (Duration::ZERO, Duration::ZERO);
    loop {
        tokio::time::sleep(CHECK_INTERVAL).await;
        let used = processor_time();
        if used.saturating_sub(checked) < QUIET && used.saturating_sub(trimmed) > WORTH_TRIMMING {
            shoal_buffers::release_stock();
            mi_collect(true);
            trimmed = used;
        }
        checked = used;
    }
}

fn processor_time() -> Duration {
    clock_gettime(ClockId::ProcessCPUTime).try_into().unwrap_or_default()
}

#[allow(
    unsafe_code,
    reason = "they take no pointer, and may be called at any time from any thread"
)]
unsafe extern "C" {
    safe fn mi_collect(force: bool);
    safe fn mi_option_get(option: c_int) -> c_long;
    safe fn mi_option_set(option: c_int, value: c_long);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_allocator_still_has_its_purge_delay_under_that_number() {
        assert_eq!(mi_option_get(PURGE_DELAY.0), PURGE_DELAY.1);
    }
}
