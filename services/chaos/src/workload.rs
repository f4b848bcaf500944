//! The client that writes and reads throughout a run.

use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use anyhow::{Result, ensure};
use bytes::Bytes;
use fastrand::Rng;
use futures_util::{StreamExt, TryStreamExt, stream};
use shoal_admin::pg_of;
use shoal_client::{Condition, Error, Pool, Versions};
use shoal_map::PgId;
use shoal_protocol::api::PoolView;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use crate::ledger::{Ledger, Write};
use crate::report::{Operations, Report, seconds};

const LANES: usize = 4;
const OBJECTS_PER_LANE: usize = 48;
/// Written once, so that they must outlast every fault.
const COLD_OBJECTS: usize = 64;
/// Leaves the disks to the cluster's users: this is a witness, not a benchmark.
const PAUSE: Duration = Duration::from_millis(25);
const MAX_WRITE_BYTES: usize = 8 << 10;
const MAX_OBJECT_BYTES: usize = 32 << 10;
const CALL_TIMEOUT: Duration = Duration::from_secs(30);

pub(crate) struct Workload {
    client: Client,
    view: PoolView,
    random: Rng,
    lanes: JoinSet<Result<()>>,
    stop: CancellationToken,
}

/// Checks each answer against the ledger.
#[derive(Clone)]
struct Client {
    pool: Pool,
    books: Arc<Mutex<Books>>,
}

#[derive(Default)]
pub(crate) struct Books {
    pub(crate) ledger: Ledger,
    operations: Operations,
    stalls: Stalls,
}

/// A stall lasts from a lane's first try at a write to its next acknowledgement.
#[derive(Default)]
struct Stalls {
    since: [Option<Instant>; LANES],
    longest: Duration,
}

impl Workload {
    pub(crate) fn new(pool: &Pool, view: PoolView, seed: u64) -> Self {
        let client = Client { pool: pool.with_timeout(CALL_TIMEOUT), books: Arc::default() };
        let (lanes, stop) = Default::default();
        Self { client, view, random: Rng::with_seed(seed), lanes, stop }
    }

    pub(crate) async fn start(&mut self) -> Result<()> {
        let names = (0..COLD_OBJECTS).map(|number| format!("cold/{number}")).collect();
        self.store(names, MAX_WRITE_BYTES).await?;
        for lane in 0..LANES {
            self.lanes.spawn(self.client.clone().churn(
                lane,
                self.random.fork(),
                self.stop.clone(),
            ));
        }
        Ok(())
    }

    /// Writes, in each of these PGs, an object that the lanes leave alone.
    pub(crate) async fn plant(&mut self, kind: &str, pgs: &[PgId], bytes: usize) -> Result<()> {
        let name_in = |pg: &PgId| {
            let mut names = (0_u64..).map(|number| format!("{kind}/{number}"));
            names.find(|name| pg_of(&self.view, name) == *pg)
        };
        self.store(pgs.iter().filter_map(name_in).collect(), bytes).await
    }

    /// Fails if a lane has.
    pub(crate) fn check(&mut self) -> Result<()> {
        self.lanes.try_join_next().unwrap_or(Ok(Ok(())))?
    }

    /// Stops the lanes, and reads back every object that was ever written or deleted.
    pub(crate) async fn finish(&mut self) -> Result<usize> {
        self.stop.cancel();
        while let Some(lane) = self.lanes.join_next().await {
            lane??;
        }
        let names = self.books().ledger.names();
        let read = async |name: &String| {
            ensure!(self.client.read(name).await?, "{name} cannot be read back in time");
            Ok(())
        };
        stream::iter(&names).map(Ok).try_for_each_concurrent(LANES, read).await?;
        Ok(names.len())
    }

    pub(crate) fn books(&self) -> MutexGuard<'_, Books> {
        self.client.books()
    }

    pub(crate) fn account(&self, report: &mut Report) {
        let books = self.books();
        report.operations = books.operations.clone();
        report.longest_write_stall_seconds = Some(seconds(books.stalls.longest(Instant::now())));
        report.record_losses(books.ledger.losses());
    }

    async fn store(&mut self, names: Vec<String>, bytes: usize) -> Result<()> {
        let (client, random) = (&self.client, &mut self.random);
        let writes = names.into_iter().map(|name| {
            let write = Write::Put(noise(random, bytes));
            async move {
                let is_stored = client.is_writable(&name) && client.write(&name, write).await?;
                ensure!(is_stored, "the write of {name} was not acknowledged");
                Ok(())
            }
        });
        stream::iter(writes).buffer_unordered(LANES).try_collect().await
    }
}

impl Client {
    /// Each lane has names of its own and one call in flight, so each object's last write is known.
    async fn churn(self, lane: usize, mut random: Rng, stop: CancellationToken) -> Result<()> {
        let mut fresh = (0_u64..).map(|serial| (format!("live/{lane}-{serial}"), 0));
        let mut objects: Vec<(String, usize)> = fresh.by_ref().take(OBJECTS_PER_LANE).collect();
        while !stop.is_cancelled() {
            sleep(PAUSE).await;
            let object = &mut objects[random.usize(..OBJECTS_PER_LANE)];
            if !self.is_writable(&object.0) {
                *object = fresh.next().expect("the names never end");
            }
            let (name, size) = object;
            let bytes = random.usize(1..=MAX_WRITE_BYTES);
            let (write, new_size) = match random.u8(..10) {
                0..3 => {
                    self.read(name).await?;
                    continue;
                }
                3 if *size > 0 => (Write::Delete, 0),
                4..7 if *size + bytes <= MAX_OBJECT_BYTES => {
                    (Write::Append(noise(&mut random, bytes)), *size + bytes)
                }
                _ => (Write::Put(noise(&mut random, bytes)), bytes),
            };
            self.books().stalls.begin(lane, Instant::now());
            if self.write(name, write).await? {
                self.books().stalls.end(lane, Instant::now());
                *size = new_size;
            }
        }
        Ok(())
    }

    /// Whether it was acknowledged. It is made on condition of the last acknowledged version, so
    /// that it cannot cover up a loss.
    async fn write(&self, name: &str, write: Write<Bytes>) -> Result<bool> {
        let version = self.books().ledger.version(name);
        let condition = Condition {
            if_match: version.map(|version| Versions::OneOf(vec![version])),
            if_none_match: version.is_none().then_some(Versions::Any),
        };
        self.books().ledger.begin(name, &write);
        let answer = match &write {
            Write::Put(data) => self.pool.put(name, data.clone()).condition(condition).await,
            Write::Append(data) => self.pool.append(name, data.clone()).condition(condition).await,
            Write::Delete => self.pool.delete(name).condition(condition).await,
        };
        let Books { ledger, operations, .. } = &mut *self.books();
        match &answer {
            Ok(written) => {
                ledger.acknowledge(name, written.version);
                *match (write, version) {
                    (_, None) => &mut operations.creates,
                    (Write::Put(_), _) => &mut operations.overwrites,
                    (Write::Append(_), _) => &mut operations.appends,
                    (Write::Delete, _) => &mut operations.deletes,
                } += 1;
            }
            Err(Error::OutcomeUnknown(_)) => operations.unknown += 1,
            Err(Error::Unavailable(_)) => {
                ledger.withdraw(name);
                operations.timed_out += 1;
            }
            Err(Error::ConditionFailed { current }) => {
                ledger.withdraw(name);
                ledger.contradict(name, *current);
            }
            Err(Error::NotFound) => ledger.contradict(name, None),
            Err(error) => anyhow::bail!("a write to {name} was refused: {error}"),
        }
        Ok(answer.is_ok())
    }

    /// Whether it was answered.
    async fn read(&self, name: &str) -> Result<bool> {
        let answer = self.pool.get(name).await;
        let Books { ledger, operations, .. } = &mut *self.books();
        match answer {
            Ok(object) => ledger.check_read(name, Some((object.metadata.version, &object.data))),
            Err(Error::NotFound) => ledger.check_read(name, None),
            Err(Error::Damaged(reason)) => ledger.lose(name, format!("is damaged: {reason}")),
            Err(Error::Unavailable(_)) => {
                operations.timed_out += 1;
                return Ok(false);
            }
            Err(error) => anyhow::bail!("a read of {name} was refused: {error}"),
        }
        operations.reads += 1;
        Ok(true)
    }

    fn is_writable(&self, name: &str) -> bool {
        self.books().ledger.is_writable(name)
    }

    fn books(&self) -> MutexGuard<'_, Books> {
        self.books.lock().expect("nothing panics while it holds the books")
    }
}

impl Stalls {
    fn begin(&mut self, lane: usize, now: Instant) {
        self.since[lane].get_or_insert(now);
    }

    fn end(&mut self, lane: usize, now: Instant) {
        self.longest = self.longest(now);
        self.since[lane] = None;
    }

    fn longest(&self, now: Instant) -> Duration {
        self.since.iter().flatten().map(|&since| now - since).fold(self.longest, Duration::max)
    }
}

fn noise(random: &mut Rng, bytes: usize) -> Bytes {
    let mut data = vec![0; bytes];
    random.fill(&mut data);
    data.into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stall_spans_failed_tries_and_counts_before_it_ends() {
        let (mut stalls, start) = (Stalls::default(), Instant::now());
        let at = |seconds| start + Duration::from_secs(seconds);
        stalls.begin(0, at(0));
        stalls.begin(0, at(30));
        stalls.end(0, at(31));
        assert_eq!(stalls.longest(at(100)).as_secs(), 31);
        stalls.begin(1, at(100));
        assert_eq!(stalls.longest(at(140)).as_secs(), 40);
    }
}
