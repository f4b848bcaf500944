//! `shoal bench`: load through the client crate, and what it achieved.

mod figures;
mod load;
mod run;

use std::num::NonZero;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use clap::{Args, ValueEnum};
use shoal_admin::Api;
use shoal_client::{Error, Pool};
use shoal_protocol::object::MAX_OBJECT_BYTES;

use self::figures::Figures;
use self::load::Load;
use self::run::{Contents, Run};
use crate::cli::examples;
use crate::output::{self, Format};
use crate::parse;

const USUAL_DURATION: Duration = Duration::from_secs(10);

/// Measure how fast the cluster writes or reads
///
/// Each write run makes new objects of incompressible data, under `shoal-bench/`, and leaves them.
/// A read run picks at random among those of the last write run of that size, and checks every byte.
#[derive(Args)]
#[command(after_help = examples!(
    "shoal bench write --size 4KiB --concurrency 16 --count 50000",
    "shoal bench read --size 4KiB --duration 10s --format json",
    "shoal bench clean",
))]
pub(crate) struct Bench {
    /// What to do
    mode: Mode,
    /// The pool to use
    #[arg(long, default_value = "data", value_parser = parse::pool_name)]
    pool: String,
    /// The size of each object
    #[arg(long, default_value = "4KiB", value_parser = object_size)]
    size: usize,
    /// How many requests are in flight
    #[arg(long, default_value_t = 16, value_parser = clap::value_parser!(u16).range(1..=4096))]
    concurrency: u16,
    /// Stop after this many requests
    #[arg(long)]
    count: Option<NonZero<u64>>,
    /// Stop after this long; 10s if there is no --count either
    #[arg(long, value_name = "TIME", value_parser = parse::duration)]
    duration: Option<Duration>,
    /// Start this many requests a second. One that starts late is timed from when it was due
    #[arg(long)]
    rate: Option<NonZero<u32>>,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Mode {
    Write,
    Read,
    /// Delete the objects of every run
    Clean,
}

impl Bench {
    /// Ctrl-C ends a run early, with the figures so far.
    pub(crate) async fn run(self, api: &Api, format: Format) -> Result<()> {
        let pool = api.client().pool(&self.pool);
        let load = Load {
            concurrency: self.concurrency.into(),
            count: self.count.map_or(u64::MAX, NonZero::get),
            duration: self.duration.or(self.count.is_none().then_some(USUAL_DURATION)),
            rate: self.rate,
        };
        let figures = match self.mode {
            Mode::Write => self.write(pool, load).await?,
            Mode::Read => self.read(pool, load).await?,
            Mode::Clean => {
                let deleted = run::delete_all(&pool, load.concurrency).await?;
                let text = format!("Deleted {}.", output::count(deleted, "object"));
                return format.show(&serde_json::json!({"deleted": deleted}), |_| text);
            }
        };
        format.show(&figures, Figures::in_words)
    }

    async fn write(&self, pool: Pool, load: Load) -> Result<Figures> {
        // This also finds the pool, so that connecting to the monitors is not timed.
        Run::last(&pool, self.size).await?;
        let mut run = Run { id: fastrand::u64(..), size: self.size, count: 0 };
        let (contents, target) = (Contents::of(run), pool.clone());
        let write = move |index| {
            let writing = target.put(&run.name(index), contents.object(index));
            async move { Ok(writing.await.map(drop)?) }
        };
        let timings = load.apply(write).await?;
        run.count = timings.count();
        run.record(&pool).await?;
        Ok(timings.figures(self.size, load.concurrency))
    }

    async fn read(&self, pool: Pool, load: Load) -> Result<Figures> {
        let run = Run::last(&pool, self.size).await?.filter(|run| run.count > 0);
        let run = run.with_context(|| {
            let (pool, size) = (&self.pool, self.size);
            format!("there is nothing to read; run `shoal bench write --pool {pool} --size {size}`")
        })?;
        let contents = Contents::of(run);
        let read = move |_| {
            let index = fastrand::u64(..run.count);
            let (pool, name, expected) = (pool.clone(), run.name(index), contents.object(index));
            async move {
                match pool.get(&name).await {
                    Err(Error::NotFound) => bail!("{name} was written, and is not there"),
                    read => ensure!(read?.data == expected, "{name} is not what was written"),
                }
                Ok(())
            }
        };
        Ok(load.apply(read).await?.figures(self.size, load.concurrency))
    }
}

fn object_size(text: &str) -> Result<usize, String> {
    let bytes = Some(parse::size(text)?).filter(|bytes| *bytes <= MAX_OBJECT_BYTES);
    bytes.map(|bytes| bytes as usize).ok_or_else(|| "an object holds at most 64MiB".to_owned())
}
