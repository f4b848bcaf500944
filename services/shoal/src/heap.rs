//! The allocator, and giving its freed memory back to the system once a daemon has gone quiet.
//!
//! It and the stock of buffers keep what a burst used. To give that back at once would cost page
//! faults on every write, so they are asked only after the burst.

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

pub(crate) async fn trim_when_quiet() {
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

#[allow(unsafe_code, reason = "it takes no pointer, and may be called at any time from any thread")]
unsafe extern "C" {
    safe fn mi_collect(force: bool);
}
