//! Runs the core's reads: small ones in its own task while they come from memory, and all others on
//! threads.

use std::sync::Arc;
use std::time::{Duration, Instant};

use shoal_net::Permit;
use shoal_osd_core::{AfterRead, Event};
use shoal_protocol::pg::CopyId;
use shoal_store::{Limited, Reader};
use shoal_store_model::{Read, ReadError, ReadResult};
use tokio::sync::Semaphore;

use crate::inbox::Input;
use crate::shared::Shared;

/// A read of no more than this takes nothing from the budget, and shares its job with others.
const SMALL_BYTES: usize = 32 << 10;
const READS_PER_JOB: usize = 32;
const THREADS_PER_KIND: usize = 4;

/// A read that takes longer has probably waited for the disk.
const SLOW: Duration = Duration::from_micros(250);
/// Reads leave the core's task once more than one in this many is slow, for a few in a row.
const SLOW_ONE_IN: u32 = 32;
const SLOW_TOLERATED: u32 = 4;
/// After this they try it again, which may cost the core one read's time.
const ON_THREADS_FOR: Duration = Duration::from_millis(250);

pub(crate) type Request = (CopyId, Read, AfterRead);

/// Whether small reads have lately come from memory. To hand one to a thread and back costs
/// several times as much as such a read, but the core must not wait for a disk.
#[derive(Default)]
pub(crate) struct Cached {
    debt: u32,
    doubted_until: Option<Instant>,
}

/// Each kind of read has threads of its own, so that a small one never waits for a large one.
pub(crate) struct Reads {
    reader: Reader,
    small_threads: Arc<Semaphore>,
    large_threads: Arc<Semaphore>,
    /// Rops bound the memory of these reads, so recovery never waits for a slow client.
    recovery_threads: Arc<Semaphore>,
    shared: Arc<Shared>,
}

impl Reads {
    pub(crate) fn new(reader: Reader, shared: Arc<Shared>) -> Arc<Self> {
        let [small_threads, large_threads, recovery_threads] =
            std::array::from_fn(|_| Arc::new(Semaphore::new(THREADS_PER_KIND)));
        Arc::new(Self { reader, small_threads, large_threads, recovery_threads, shared })
    }

    /// Returns the results that are ready at once. The others come through the inbox.
    pub(crate) fn start(
        self: &Arc<Self>,
        requests: Vec<Request>,
        cached: &mut Cached,
    ) -> Vec<Event> {
        let (mut small, mut finished) = (Vec::new(), Vec::new());
        for request in requests {
            if matches!(request.1, Read::Object { .. })
                && let began = Instant::now()
                && cached.is_likely(began)
            {
                let read = self.reader.try_read(request.0, &request.1, SMALL_BYTES);
                // One that gave up may have waited for its keys.
                cached.note(began, Instant::now());
                if let Some(read) = read {
                    finished.extend(self.conclude(request, Ok(read), None));
                    continue;
                }
            }
            match request.1 {
                Read::Object { .. } | Read::Omap { .. } | Read::ClonesOf(_) => small.push(request),
                Read::List(_) | Read::ListIn(..) => {
                    self.spawn_job(&self.large_threads, vec![request])
                }
                Read::Scan { .. }
                | Read::Clones { .. }
                | Read::Digests { .. }
                | Read::Chunks { .. } => {
                    self.spawn_job(&self.recovery_threads, vec![request]);
                }
            }
            if small.len() == READS_PER_JOB {
                self.spawn_job(&self.small_threads, std::mem::take(&mut small));
            }
        }
        if !small.is_empty() {
            self.spawn_job(&self.small_threads, small);
        }
        finished
    }

    fn spawn_job(self: &Arc<Self>, threads: &Arc<Semaphore>, requests: Vec<Request>) {
        let (reads, threads) = (self.clone(), threads.clone());
        self.shared.spawn(async move {
            reads
                .on_thread(&threads, move |reads| {
                    requests.into_iter().for_each(|it| reads.attempt(it, SMALL_BYTES, None));
                })
                .await;
        });
    }

    /// Blocks.
    fn attempt(self: &Arc<Self>, request: Request, max_bytes: usize, permit: Option<Permit>) {
        let read = self.reader.read_at_most(request.0, &request.1, max_bytes);
        if let Some(event) = self.conclude(request, read, permit) {
            self.shared.inbox.finished(Input::Event(event));
        }
    }

    /// A read that needs more memory starts over once the budget has room.
    fn conclude(
        self: &Arc<Self>,
        (copy, read, after): Request,
        result: Result<Limited, ReadError>,
        permit: Option<Permit>,
    ) -> Option<Event> {
        match result {
            Ok(Limited::Read(mut result)) => {
                permit.into_iter().for_each(|permit| charge(&mut result, permit));
                Some(Event::Read(after, Ok(result)))
            }
            Ok(Limited::Needs(bytes)) => {
                let reads = self.clone();
                self.shared.spawn(async move {
                    let permit = Some(reads.shared.read_budget.reserve(bytes).await);
                    let again =
                        move |reads: &Arc<Self>| reads.attempt((copy, read, after), bytes, permit);
                    reads.on_thread(&reads.large_threads, again).await;
                });
                None
            }
            Err(error) => {
                tracing::error!(pg = %copy.pg, ?read, "a read failed: {error}");
                Some(Event::Read(after, Err(error)))
            }
        }
    }

    /// The core waits for every read, so one that is lost must stop the daemon.
    async fn on_thread(
        self: &Arc<Self>,
        threads: &Arc<Semaphore>,
        work: impl FnOnce(&Arc<Self>) + Send + 'static,
    ) {
        let reads = self.clone();
        if let Err(error) = self.shared.on_thread(threads, move || work(&reads)).await {
            self.shared.inbox.finished(Input::Failed(error.context("a read did not finish")));
        }
    }
}

impl Cached {
    fn is_likely(&self, now: Instant) -> bool {
        self.doubted_until.is_none_or(|until| until <= now)
    }

    fn note(&mut self, began: Instant, ended: Instant) {
        let limit = SLOW_TOLERATED * SLOW_ONE_IN;
        if ended - began < SLOW {
            self.debt = self.debt.saturating_sub(1);
        } else if self.debt < limit {
            self.debt += SLOW_ONE_IN;
        } else {
            self.doubted_until = Some(ended + ON_THREADS_FOR);
        }
    }
}

/// Holds the permit for as long as the result's largest payload lives.
fn charge(result: &mut ReadResult, permit: Permit) {
    let largest = match result {
        ReadResult::Object(Some((_, data))) => Some(data),
        ReadResult::Omap(Some((_, page))) => {
            page.entries.iter_mut().map(|(_, value)| value).max_by_key(|value| value.len())
        }
        _ => None,
    };
    if let Some(payload) = largest {
        payload.0 = permit.attach(std::mem::take(&mut payload.0));
    }
}

#[cfg(test)]
mod tests {
    use shoal_net::Budget;
    use shoal_protocol::object::ObjectMeta;

    use super::*;

    #[test]
    fn reads_leave_the_core_when_many_are_slow_and_then_try_it_one_at_a_time() {
        let (mut cached, start) = (Cached::default(), Instant::now());
        for index in 0..10_000 {
            cached.note(start, start + if index % 100 == 0 { SLOW } else { Duration::ZERO });
            assert!(cached.is_likely(start));
        }
        (0..=SLOW_TOLERATED + 1).for_each(|_| cached.note(start, start + SLOW));
        let later = start + SLOW + ON_THREADS_FOR;
        assert!(!cached.is_likely(start + SLOW) && cached.is_likely(later));
        cached.note(later, later + SLOW);
        assert!(!cached.is_likely(later + SLOW));
    }

    #[tokio::test]
    async fn room_comes_back_only_when_the_data_is_dropped() {
        let budget = Budget::new(100);
        let meta = ObjectMeta { size: 60, ..ObjectMeta::default() };
        let mut result = ReadResult::Object(Some((meta, vec![7; 60].into())));
        charge(&mut result, budget.reserve(60).await);
        let ReadResult::Object(Some((_, data))) = result else { unreachable!() };
        assert_eq!((&data[..], budget.available()), (&[7; 60][..], 40));
        drop(data);
        assert_eq!(budget.available(), 100);
    }
}
