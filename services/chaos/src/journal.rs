//! One object in the run's pool, which lists what to undo and is also the lock on the cluster.
//!
//! Its owner rewrites it every second. Another run takes it over only after watching it stay the
//! same, so no clocks are compared, and every write is conditional, so an ousted run finds out.

use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use shoal_client::{Error, Keys, Pool, Version};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use crate::POOL;
use crate::failure::Cause;
use crate::timeline::Timeline;

pub(crate) const OBJECT: &str = "journal";
const VERSION: u32 = 1;
const BEAT: Duration = Duration::from_secs(1);
/// Well over the stall that a failed OSD causes.
const ABANDONED_AFTER: Duration = Duration::from_secs(15);
const CALL_TIMEOUT: Duration = Duration::from_secs(10);

/// A change to the cluster, recorded before it is made.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub(crate) enum Entry {
    Option { name: String, before: f64, set: f64 },
    Hold { seat: String, claim_uid: String, before: Option<String> },
    Wipe { seat: String, claim_uid: String },
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Record {
    version: u32,
    run: u64,
    undo: Vec<Entry>,
}

pub(crate) struct Journal {
    shared: Arc<Shared>,
    heartbeat: Option<AbortOnDropHandle<()>>,
}

struct Shared {
    pool: Pool,
    run: u64,
    undo: Mutex<Vec<Entry>>,
    /// Held across a write, so that an older list never replaces a newer one.
    writing: tokio::sync::Mutex<()>,
}

/// What a run that is no longer there has left in the pool.
pub(crate) struct Remains(Option<(Version, Record)>);

impl Journal {
    pub(crate) fn new(pool: &Pool) -> Self {
        let (pool, run) = (pool.with_timeout(CALL_TIMEOUT), fastrand::u64(..1 << 53));
        let (undo, writing) = Default::default();
        Self { shared: Arc::new(Shared { pool, run, undo, writing }), heartbeat: None }
    }

    /// For a pool that exists already. It fails if a run is alive, or if no run made the pool.
    pub(crate) async fn inspect(&self, timeline: &Timeline) -> Result<Remains> {
        // Listed first, since a run writes its journal before any other object.
        let is_empty = match self.shared.pool.list(Keys::all().limit(1)).await {
            Err(Error::NoSuchPool(_)) => return Err(another_run()),
            page => {
                page.with_context(|| format!("cannot list the pool {POOL}"))?.entries.is_empty()
            }
        };
        let found = self.shared.read().await?;
        if found.is_none() && !is_empty {
            return Err(foreign_pool());
        }
        timeline
            .line("chaos", format!("the pool {POOL} exists; watching whether its run is alive"));
        let deadline = Instant::now() + ABANDONED_AFTER;
        while Instant::now() < deadline {
            sleep(BEAT / 2).await;
            if self.shared.read().await? != found {
                return Err(another_run());
            }
        }
        Ok(Remains(found))
    }

    /// Takes the lock, and with it the duty to undo what `remains` lists.
    pub(crate) async fn acquire(&mut self, remains: Remains) -> Result<()> {
        let (version, record) = remains.0.unzip();
        let undo = record.map(|record| record.undo).unwrap_or_default();
        match self.shared.write(version, &undo).await {
            Err(Error::ConditionFailed { .. }) => return Err(another_run()),
            written => written.context("cannot write the journal")?,
        }
        *self.shared.undo() = undo;
        let shared = self.shared.clone();
        self.heartbeat = Some(AbortOnDropHandle::new(tokio::spawn(async move {
            while !shared.save().await.is_err_and(|it| Cause::of(&it) == Cause::AnotherRun) {
                sleep(BEAT).await;
            }
        })));
        Ok(())
    }

    /// Fails if another run has taken over.
    pub(crate) fn check(&self) -> Result<()> {
        match &self.heartbeat {
            Some(heartbeat) if heartbeat.is_finished() => Err(ousted()),
            _ => Ok(()),
        }
    }

    /// Whether the pool and what the journal lists are this run's to undo. It asks the cluster,
    /// since a run that was paused has yet to notice that it is ousted.
    pub(crate) async fn is_own(&self) -> Result<bool> {
        let is_own = async {
            let found = self.shared.read().await?;
            Ok(found.is_none_or(|(_, record)| record.run == self.shared.run))
        };
        if self.heartbeat.is_none() {
            return is_own.await;
        }
        self.check()?;
        // Options and holds must be undone even while the pool does not answer.
        match timeout(BEAT * 2, is_own).await {
            Ok(Ok(false)) => Err(ousted()),
            _ => Ok(true),
        }
    }

    /// Durable once it returns, and safe to repeat.
    pub(crate) async fn add(&self, entry: &Entry) -> Result<()> {
        self.remove(entry);
        self.shared.undo().push(entry.clone());
        self.shared.save().await
    }

    /// The next beat stores this. Until then the entry may be undone again, which does no harm.
    pub(crate) fn remove(&self, entry: &Entry) {
        self.shared.undo().retain(|other| other != entry);
    }

    pub(crate) fn entries(&self) -> Vec<Entry> {
        self.shared.undo().clone()
    }
}

impl Remains {
    pub(crate) const NONE: Self = Self(None);
}

impl Shared {
    fn undo(&self) -> MutexGuard<'_, Vec<Entry>> {
        self.undo.lock().expect("nothing panics while it holds the list")
    }

    async fn save(&self) -> Result<()> {
        let _turn = self.writing.lock().await;
        let undo = self.undo().clone();
        let (version, record) = self.read().await?.context("the journal is gone")?;
        if record.run != self.run {
            return Err(ousted());
        }
        self.write(Some(version), &undo).await.context("cannot write the journal")
    }

    async fn read(&self) -> Result<Option<(Version, Record)>> {
        match self.pool.get(OBJECT).await {
            Ok(object) => Ok(Some((object.metadata.version, parse(&object.data)?))),
            Err(Error::NotFound | Error::NoSuchPool(_)) => Ok(None),
            Err(error) => Err(error).context(format!("cannot read the journal in the pool {POOL}")),
        }
    }

    async fn write(&self, over: Option<Version>, undo: &[Entry]) -> Result<(), Error> {
        let record = Record { version: VERSION, run: self.run, undo: undo.into() };
        let put = self.pool.put(OBJECT, serde_json::to_vec(&record).expect("it has no map"));
        match over {
            Some(version) => put.if_version(version).await.map(drop),
            None => put.if_absent().await.map(drop),
        }
    }
}

fn parse(data: &[u8]) -> Result<Record> {
    let record = serde_json::from_slice(data).ok();
    record.filter(|record: &Record| record.version == VERSION).ok_or_else(foreign_pool)
}

fn another_run() -> anyhow::Error {
    Cause::AnotherRun.because("another experiment is running on this cluster; wait for it to end")
}

fn ousted() -> anyhow::Error {
    Cause::AnotherRun.because("another run took this one for dead, and has taken over")
}

fn foreign_pool() -> anyhow::Error {
    Cause::NotOurs.because(format!(
        "the pool {POOL} was not made by this version of `shoal chaos`; save what it holds, and \
         delete it"
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_form_stays_readable_and_no_other_is_trusted() {
        let stored = r#"{"version": 1, "run": 7, "undo": [
            {"kind": "option", "name": "osd_recovery_sleep", "before": 0, "set": 0.2},
            {"kind": "hold", "seat": "a-osd-0", "claim_uid": "u", "before": null},
            {"kind": "wipe", "seat": "a-osd-1", "claim_uid": "v"}]}"#;
        let undo = vec![
            Entry::Option { name: "osd_recovery_sleep".into(), before: 0.0, set: 0.2 },
            Entry::Hold { seat: "a-osd-0".into(), claim_uid: "u".into(), before: None },
            Entry::Wipe { seat: "a-osd-1".into(), claim_uid: "v".into() },
        ];
        assert_eq!(parse(stored.as_bytes()).unwrap(), Record { version: 1, run: 7, undo });
        for other in [r#"{"version": 2, "run": 7, "undo": []}"#, "Dear diary"] {
            assert_eq!(Cause::of(&parse(other.as_bytes()).unwrap_err()), Cause::NotOurs);
        }
    }
}
