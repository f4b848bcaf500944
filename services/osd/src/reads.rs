//! Runs the core's reads away from its task.

use std::sync::Arc;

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

type Request = (CopyId, Read, AfterRead);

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

    pub(crate) fn start(self: &Arc<Self>, requests: Vec<Request>) {
        let mut small = Vec::new();
        for request in requests {
            match request.1 {
                Read::Object { .. } | Read::Omap { .. } => small.push(request),
                Read::List(_) => self.spawn_job(&self.large_threads, vec![request]),
                Read::Scan { .. } | Read::Digests { .. } | Read::Chunks { .. } => {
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
    }

    fn spawn_job(self: &Arc<Self>, threads: &Arc<Semaphore>, requests: Vec<Request>) {
        let (reads, threads) = (self.clone(), threads.clone());
        self.shared.spawn(async move {
            reads
                .on_thread(&threads, move |reads| {
                    requests
                        .into_iter()
                        .for_each(|request| reads.attempt(request, SMALL_BYTES, None));
                })
                .await;
        });
    }

    /// Blocks. A read that needs more than `max_bytes` starts over once the budget has room.
    fn attempt(self: &Arc<Self>, request: Request, max_bytes: usize, permit: Option<Permit>) {
        let (copy, read, after) = request;
        match self.reader.read_at_most(copy, &read, max_bytes) {
            Ok(Limited::Read(mut result)) => {
                permit.into_iter().for_each(|permit| charge(&mut result, permit));
                self.finish(after, Ok(result));
            }
            Ok(Limited::Needs(bytes)) => {
                let reads = self.clone();
                self.shared.spawn(async move {
                    let permit = Some(reads.shared.read_budget.reserve(bytes).await);
                    let again =
                        move |reads: &Arc<Self>| reads.attempt((copy, read, after), bytes, permit);
                    reads.on_thread(&reads.large_threads, again).await;
                });
            }
            Err(error) => {
                tracing::error!(pg = %copy.pg, ?read, "a read failed: {error}");
                self.finish(after, Err(error));
            }
        }
    }

    fn finish(&self, after: AfterRead, result: Result<ReadResult, ReadError>) {
        self.shared.inbox.finished(Input::Event(Event::Read(after, result)));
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
    use shoal_map::Version;
    use shoal_net::Budget;
    use shoal_protocol::object::ObjectMeta;

    use super::*;

    #[tokio::test]
    async fn room_comes_back_only_when_the_data_is_dropped() {
        let budget = Budget::new(100);
        let meta = ObjectMeta { version: Version::ZERO, size: 60, attributes: [].into() };
        let mut result = ReadResult::Object(Some((meta, vec![7; 60].into())));
        charge(&mut result, budget.reserve(60).await);
        let ReadResult::Object(Some((_, data))) = result else { unreachable!() };
        assert_eq!((&data[..], budget.available()), (&[7; 60][..], 40));
        drop(data);
        assert_eq!(budget.available(), 100);
    }
}
