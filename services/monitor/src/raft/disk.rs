//! Postcard records in raft-engine.
//!
//! Only its plain key-values are used: the read cache of its entry API is shared by every engine
//! in a process.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, bail};
use openraft::{AnyError, StorageIOError};
use raft_engine::{Config, Engine, LogBatch, ReadableSize};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::watch;
use tokio::task::spawn_blocking;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::{LogId, StorageError};

/// Covers every record, and so the forms of `Command` and `ClusterState` too.
const FORMAT: u32 = 1;
const FORMAT_KEY: &[u8] = b"format";
const GROUP: u64 = 1;

#[derive(Clone)]
pub(crate) struct Disk(Arc<Inner>);

struct Inner {
    engine: Engine,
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
                            vote again; restore the whole data folder";
        if !may_create && !path.exists() {
            bail!(LOST);
        }
        let engine = Engine::open(Config {
            dir: path.to_str().context("its path must be UTF-8")?.to_owned(),
            target_file_size: ReadableSize::mb(1),
            purge_threshold: ReadableSize::mb(4),
            enable_log_recycle: false,
            recovery_threads: 1,
            ..Config::default()
        })?;
        let closed = CancellationToken::new();
        let (snapshots, _on_drop) = (watch::Sender::default(), closed.clone().drop_guard());
        let disk = Self(Arc::new(Inner { engine, snapshots, closed, _on_drop }));
        match disk.get(FORMAT_KEY)? {
            Some(FORMAT) => {}
            Some(other) => bail!("it has format {other}, not {FORMAT}; run a newer version"),
            None if may_create => {
                let mut batch = Batch::default();
                batch.put(FORMAT_KEY, &FORMAT)?;
                disk.write_blocking(batch)?;
            }
            None => bail!(LOST),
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
        self.off_thread(|disk| disk.write_blocking(batch)).await
    }

    pub(super) async fn put(&self, key: &[u8], value: &impl Serialize) -> Result<(), StorageError> {
        let mut batch = Batch::default();
        batch.put(key, value)?;
        self.write(batch).await
    }

    /// Rewrites what still lives in old files, and deletes them.
    pub(super) async fn reclaim(&self) -> Result<(), StorageError> {
        self.off_thread(|disk| disk.0.engine.purge_expired_files().map(drop).map_err(cannot_write))
            .await
    }

    fn write_blocking(&self, mut batch: Batch) -> Result<(), StorageError> {
        self.0.engine.write(&mut batch.0, true).map(drop).map_err(cannot_write)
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
