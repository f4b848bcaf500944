//! The threads that a command runs on, and how the kernel shares the processors among them.

use std::io;
use std::num::NonZero;

use tokio::runtime::{Builder, Runtime};

const MAX_WORKERS: usize = 4;
const MAX_GATEWAY_WORKERS: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Work {
    Osd,
    Gateway,
    Bench,
    Other,
}

impl Work {
    pub(crate) fn runtime(self) -> io::Result<Runtime> {
        if self == Self::Osd {
            finish_batches();
        }
        let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
        let workers = match self {
            // Its workers hash every byte that is uploaded.
            Self::Gateway => cores.min(MAX_GATEWAY_WORKERS),
            // Disks have threads of their own, and to wake a second worker for a small message
            // costs more than the message.
            _ => (cores / 2).clamp(1, MAX_WORKERS),
        };
        let mut builder = match (self, workers) {
            // It has less to do for each message, but suits only work that never blocks.
            (Self::Osd | Self::Bench, 1) => Builder::new_current_thread(),
            _ => Builder::new_multi_thread(),
        };
        builder.worker_threads(workers).enable_all().build()
    }
}

/// From here on, a thread that wakes takes an idle processor or waits for its turn. Otherwise it
/// would displace the one that woke it, in the middle of a batch of messages. Threads that are
/// started later inherit this. A policy that the operator chose stays.
#[cfg(target_os = "linux")]
#[allow(unsafe_code, reason = "the only pointer is to a local that outlives the call")]
fn finish_batches() {
    unsafe {
        if libc::sched_getscheduler(0) == libc::SCHED_OTHER {
            // A sandbox may refuse, which only costs speed.
            libc::sched_setscheduler(0, libc::SCHED_BATCH, &std::mem::zeroed());
        }
    }
}

#[cfg(not(target_os = "linux"))]
fn finish_batches() {}
