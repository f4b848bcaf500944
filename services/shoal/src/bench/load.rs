//! Keeps requests in flight, and times each.

use std::num::NonZero;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::Result;
use tokio::task::JoinSet;

use super::figures::Timings;

/// The runtime's timers fire up to this late, which is no fault of the cluster's.
const TIMER_SLACK: Duration = Duration::from_millis(2);

#[derive(Clone, Copy)]
pub(super) struct Load {
    pub(super) concurrency: usize,
    pub(super) count: u64,
    pub(super) duration: Option<Duration>,
    pub(super) rate: Option<NonZero<u32>>,
}

struct Shared<F> {
    load: Load,
    request: F,
    started: Instant,
    next: AtomicU64,
    is_ended: AtomicBool,
}

impl Load {
    /// Requests are numbered from zero with no gaps, and each that starts is waited for.
    pub(super) async fn apply<F, R>(self, request: F) -> Result<Timings>
    where
        F: Fn(u64) -> R + Send + Sync + 'static,
        R: Future<Output = Result<()>> + Send + 'static,
    {
        let (next, is_ended) = Default::default();
        let mut interrupted = pin!(shoal_daemon::shutdown_signal());
        let shared =
            Arc::new(Shared { load: self, request, started: Instant::now(), next, is_ended });
        let mut workers: JoinSet<_> = (0..self.concurrency).map(|_| work(shared.clone())).collect();
        let mut all = Timings::default();
        loop {
            tokio::select! {
                worker = workers.join_next() => match worker {
                    Some(timings) => all.merge(timings??),
                    None => break,
                },
                _ = &mut interrupted, if !shared.is_ended.load(Relaxed) => {
                    shared.is_ended.store(true, Relaxed);
                }
            }
        }
        all.elapsed = shared.started.elapsed();
        Ok(all)
    }
}

async fn work<F, R>(shared: Arc<Shared<F>>) -> Result<Timings>
where
    F: Fn(u64) -> R,
    R: Future<Output = Result<()>>,
{
    let Shared { load, request, started, next, is_ended } = &*shared;
    let (mut timings, mut now) = (Timings::default(), Instant::now());
    while !is_ended.load(Relaxed) && load.duration.is_none_or(|limit| now - *started < limit) {
        let index = next.fetch_add(1, Relaxed);
        if index >= load.count {
            break;
        }
        let mut since = now;
        if let Some(rate) = load.rate {
            let due = *started + Duration::from_secs(index) / rate.get();
            since = due;
            if due > now {
                tokio::time::sleep_until(due.into()).await;
                since = Instant::now().min(due + TIMER_SLACK);
            }
        }
        request(index).await?;
        now = Instant::now();
        timings.record(now - since);
    }
    Ok(timings)
}
