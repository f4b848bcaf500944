//! How the kernel shares the processors among an OSD's threads.

/// From here on, a thread that wakes takes an idle processor or waits for its turn. Otherwise it
/// would displace the one that woke it, in the middle of a batch of messages. Threads that are
/// started later inherit this. A policy that the operator chose stays.
#[cfg(target_os = "linux")]
#[allow(unsafe_code, reason = "the only pointer is to a local that outlives the call")]
pub(crate) fn finish_batches() {
    unsafe {
        if libc::sched_getscheduler(0) == libc::SCHED_OTHER {
            // A sandbox may refuse, which only costs speed.
            libc::sched_setscheduler(0, libc::SCHED_BATCH, &std::mem::zeroed());
        }
    }
}

#[cfg(not(target_os = "linux"))]
pub(crate) fn finish_batches() {}
