//! Postcard records in raft-engine.
//!
//! Only its plain key-values are used: the read cache of its entry API is shared by every engine
//! in a process.

use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, Mutex};

use anyhow::{Context, bail, ensure};
use openraft::{AnyError, StorageIOError};
use raft_engine::{Config, Engine, LogBatch, ReadableSize};
use serde::Serialize;
use serde::de::DeserializeOwned;
use shoal_daemon::{Witness, WitnessError};
use tokio::sync::watch;
use tokio::task::spawn_blocking;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::files::Files;
use super::{LogId, StorageError};
use crate::monitor::lock;

/// Covers every record, and so the forms of `Command` and `ClusterState` too.
const FORMAT: u32 = 1;
const FORMAT_KEY: &[u8] = b"format";
const COMMITS_KEY: &[u8] = b"commits";
const GROUP: u64 = 1;

#[derive(Clone)]
pub(crate) struct Disk(Arc<Inner>);

struct Inner {
    engine: Engine<Files>,
    files: Arc<Files>,
    /// Held for each write, so that the count grows in the order of the log.
    commits: Mutex<u64>,
    witness: Witness,
    snapshots: watch::Sender<Snapshots>,
    closed: CancellationToken,
    /// After `engine`, so that it fires once the engine has let go of its folder.
    _on_drop: DropGuard,
}

/// What the log must know of the state machine's snapshots.
#[derive(Debug, Default)]
pub(super) struct Snapshots {
    pub(super) durable: Option<LogId>,
    pub(super) any_received: bool,
    /// The state machine is gone, so no more will be stored.
    pub(super) abandoned: bool,
}

/// Written atomically, and shown to readers in order.
#[derive(Default)]
pub(super) struct Batch(LogBatch);

impl Disk {
    /// Blocks on the disk.
    pub(crate) fn open(path: &Path, may_create: bool) -> anyhow::Result<Self> {
        const LOST: &str = "it is missing, and a monitor that has forgotten its votes must not \
                            vote again; start it with an empty data folder to join as a new monitor";
        if !may_create && !path.exists() {
            bail!(LOST);
        }
        let config = Config {
            dir: path.to_str().context("its path must be UTF-8")?.to_owned(),
            target_file_size: ReadableSize::mb(1),
            purge_threshold: ReadableSize::mb(4),
            enable_log_recycle: false,
            recovery_threads: 1,
            ..Config::default()
        };
        let files = Arc::new(Files::default());
        let engine = Engine::open_with_file_system(config, files.clone())?;
        files.check()?;
        // The engine syncs neither the names of its first files nor that of its folder.
        [path, &path.join("..")].iter().try_for_each(|it| std::fs::File::open(it)?.sync_all())?;
        let format = engine.get(GROUP, FORMAT_KEY).map(|bytes| decode(&bytes)).transpose()?;
        if let Some(other) = format.filter(|&format: &u32| format != FORMAT) {
            bail!("it has format {other}, not {FORMAT}; run the version that wrote it");
        }
        let commits = engine.get(GROUP, COMMITS_KEY).map_or(Ok(0), |bytes| decode(&bytes))?;
        let witness = match Witness::open(path, commits) {
            Err(lost @ WitnessError::CommitsLost { .. }) => bail!(
                "it is damaged: {lost}. A monitor that has forgotten its votes must not vote \
                 again; check its disk, and start it with an empty data folder to join as a new one"
            ),
            opened => opened?,
        };
        let (closed, commits) = (CancellationToken::new(), Mutex::new(commits));
        let (snapshots, _on_drop) = (watch::Sender::default(), closed.clone().drop_guard());
        let inner = Inner { engine, files, commits, witness, snapshots, closed, _on_drop };
        let disk = Self(Arc::new(inner));
        if format.is_none() {
            ensure!(may_create, LOST);
            let mut batch = Batch::default();
            batch.put(FORMAT_KEY, &FORMAT)?;
            disk.commit(batch, &mut lock(&disk.0.commits))?;
        }
        Ok(disk)
    }

    /// Ends when the last clone has been dropped.
    pub(crate) fn closed(&self) -> impl Future<Output = ()> + use<> {
        self.0.closed.clone().cancelled_owned()
    }

    pub(super) fn snapshots(&self) -> &watch::Sender<Snapshots> {
        &self.0.snapshots
    }

    /// Reads from memory, as does every read here.
    pub(super) fn get<T: DeserializeOwned>(&self, key: &[u8]) -> Result<Option<T>, StorageError> {
        self.0.engine.get(GROUP, key).map(|bytes| decode(&bytes)).transpose()
    }

    pub(super) fn scan(
        &self,
        keys: Range<Vec<u8>>,
        mut visit: impl FnMut(&[u8], &[u8]),
    ) -> Result<(), StorageError> {
        if keys.is_empty() {
            return Ok(());
        }
        let (start, end) = (Some(&keys.start[..]), Some(&keys.end[..]));
        let visit = |key: &[u8], value: &[u8]| {
            visit(key, value);
            true
        };
        self.0.engine.scan_raw_messages(GROUP, start, end, false, visit).map_err(cannot_read)
    }

    /// Always synced: the engine has no way to sync an earlier write.
    pub(super) async fn write(&self, batch: Batch) -> Result<(), StorageError> {
        self.off_thread(|disk| disk.commit(batch, &mut lock(&disk.0.commits))).await
    }

    pub(super) async fn put(&self, key: &[u8], value: &impl Serialize) -> Result<(), StorageError> {
        let mut batch = Batch::default();
        batch.put(key, value)?;
        self.write(batch).await
    }

    /// Writes all that lives once more, and deletes old files. Left to itself, the engine would
    /// move it to a second log, whose damage the witness does not see.
    pub(super) async fn reclaim(&self) -> Result<(), StorageError> {
        self.off_thread(|disk| {
            let (engine, mut commits) = (&disk.0.engine, lock(&disk.0.commits));
            let (mut batch, mut copied) = (Batch::default(), Ok(()));
            let copy = |key: &[u8], value: &[u8]| {
                copied = batch.0.put(GROUP, key.to_vec(), value.to_vec());
                copied.is_ok()
            };
            engine.scan_raw_messages(GROUP, None, None, false, copy).map_err(cannot_read)?;
            copied.map_err(cannot_write)?;
            disk.commit(batch, &mut commits)?;
            engine.purge_expired_files().map(drop).map_err(cannot_write)
        })
        .await
    }

    /// Blocks on the disk.
    fn commit(&self, mut batch: Batch, commits: &mut u64) -> Result<(), StorageError> {
        *commits += 1;
        batch.put(COMMITS_KEY, commits)?;
        self.0.engine.write(&mut batch.0, true).map_err(cannot_write)?;
        self.0.files.check().map_err(cannot_write)?;
        self.0.witness.record(*commits).map_err(cannot_write)
    }

    async fn off_thread(
        &self,
        work: impl FnOnce(&Self) -> Result<(), StorageError> + Send + 'static,
    ) -> Result<(), StorageError> {
        let disk = self.clone();
        spawn_blocking(move || work(&disk)).await.map_err(cannot_write)?
    }
}

impl Batch {
    pub(super) fn put(&mut self, key: &[u8], value: &impl Serialize) -> Result<(), StorageError> {
        self.0.put(GROUP, key.to_vec(), encode(value)?).map_err(cannot_write)
    }

    pub(super) fn delete(&mut self, key: &[u8]) {
        self.0.delete(GROUP, key.to_vec());
    }
}

pub(super) fn encode(value: &impl Serialize) -> Result<Vec<u8>, StorageError> {
    postcard::to_stdvec(value).map_err(cannot_write)
}

pub(super) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, StorageError> {
    postcard::from_bytes(bytes).map_err(cannot_read)
}

fn cannot_read(cause: impl ToString) -> StorageError {
    StorageIOError::read(AnyError::error(cause)).into()
}

pub(super) fn cannot_write(cause: impl ToString) -> StorageError {
    StorageIOError::write(AnyError::error(cause)).into()
}
