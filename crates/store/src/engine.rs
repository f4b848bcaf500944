//! fjall, set up and driven so that its sharp edges stay out of reach.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use fjall::compaction::Leveled;
use fjall::{
    AbstractTree, Database, Keyspace, KeyspaceCreateOptions, KvSeparationOptions, PersistMode,
    Snapshot,
};

use crate::error::Result;
use crate::folder::{missing, sync_folder};
use crate::journal::drop_torn_batch;
use crate::keys::Key;
use crate::records::seal;
use crate::store::IfAbsent;

const KEYSPACE: &str = "store";
const CACHE_BYTES: u64 = 8 << 20;
/// Small tables keep each compaction short, and flushes wait behind it.
const TABLE_BYTES: u64 = 4 << 20;
/// A larger value is kept beside the tree, where compactions and scans do not touch it.
const SEPARATE_VALUE_BYTES: u32 = 1 << 10;
/// The least that fjall allows. It bounds what an open must replay.
const JOURNAL_BYTES: u64 = 64 << 20;
const MAX_OPEN_FILES: usize = 256;

/// A value of `None` removes its key. One batch must not name a key twice, and a map cannot.
pub(crate) type Changes = BTreeMap<Key, Option<Bytes>>;

#[derive(Clone)]
pub(crate) struct Engine {
    path: PathBuf,
    pub keyspace: Keyspace,
    database: Database,
}

impl Engine {
    pub(crate) fn open(path: &Path, if_absent: IfAbsent) -> Result<Self> {
        // fjall makes whatever it does not find, and would pass off a lost store as an empty one.
        let require = |exists: bool, part: &str| match if_absent {
            IfAbsent::Refuse if !exists => Err(missing(&path.join(part))),
            _ => Ok(()),
        };
        require(path.join("version").exists(), "version")?;
        let database = match open_database(path) {
            Err(fjall::Error::JournalRecovery(_)) if drop_torn_batch(path)? => open_database(path),
            opened => opened,
        }?;
        require(database.keyspace_exists(KEYSPACE), "keyspaces")?;
        let keyspace = database.keyspace(KEYSPACE, keyspace_options)?;
        sync_folder(&path.join("keyspaces"))?;
        Ok(Self { path: path.into(), keyspace, database })
    }

    /// Applies the changes atomically, and syncs them.
    pub(crate) fn commit(&self, changes: Changes) -> Result<()> {
        let mut batch = self.database.batch().durability(Some(PersistMode::SyncData));
        for (key, value) in changes {
            match value.map(|value| seal(&key, &value)) {
                Some(sealed) => batch.insert(&self.keyspace, key, sealed),
                None => batch.remove(&self.keyspace, key),
            }
        }
        Ok(batch.commit()?)
    }

    /// Only for the thread that commits. A flush or a compaction that ends while a batch is being
    /// applied moves fjall's visible sequence number past that batch, so a snapshot taken by any
    /// other thread could hold half of it.
    pub(crate) fn snapshot(&self) -> Snapshot {
        self.database.snapshot()
    }

    /// Starts to write out the memtable if it is larger than `bytes`. Files and memtables that no
    /// snapshot uses are let go of at the same time.
    pub(crate) fn flush_if_over(&self, bytes: u64) -> Result<()> {
        if self.keyspace.tree.active_memtable().size() > bytes {
            self.keyspace.rotate_memtable()?;
        }
        Ok(())
    }

    /// Drops removed values, which otherwise stay until later writes happen to push them out.
    pub(crate) fn compact(&self) -> Result<()> {
        // fjall has no signal for the end of a flush, and its own wait hangs if the flush fails.
        while self.keyspace.sealed_memtable_count() > 0 {
            self.database.persist(PersistMode::Buffer)?;
            std::thread::sleep(Duration::from_millis(10));
        }
        // The first pass finds out which separate values are dead, and the second drops them.
        self.keyspace.major_compact()?;
        Ok(self.keyspace.major_compact()?)
    }

    pub(crate) fn table_bytes(&self) -> u64 {
        self.keyspace.disk_space()
    }

    /// fjall's own figure counts the unwritten part of a sparse journal, and waits for any sync.
    pub(crate) fn journal_bytes(&self) -> u64 {
        let entries = fs::read_dir(&self.path).into_iter().flatten().flatten();
        let files = entries.filter_map(|entry| entry.metadata().ok()).filter(fs::Metadata::is_file);
        files.map(|file| file.blocks() * 512).sum()
    }
}

fn open_database(path: &Path) -> fjall::Result<Database> {
    Database::builder(path)
        // With two workers, one spins for as long as the other compacts.
        .worker_threads(1)
        .cache_size(CACHE_BYTES)
        .max_journaling_size(JOURNAL_BYTES)
        .max_cached_files(Some(MAX_OPEN_FILES))
        .open()
}

fn keyspace_options() -> KeyspaceCreateOptions {
    let separation = KvSeparationOptions::default()
        .separation_threshold(SEPARATE_VALUE_BYTES)
        .file_target_size(4 * TABLE_BYTES)
        .staleness_threshold(0.33)
        .age_cutoff(1.0);
    KeyspaceCreateOptions::default()
        // Never reached, as `flush_if_over` comes first. Past its own limit fjall queues a request
        // with every batch, and a worker that then finds its own queue full blocks for ever.
        .max_memtable_size(u64::MAX)
        .compaction_strategy(Arc::new(Leveled::default().with_table_target_size(TABLE_BYTES)))
        .with_kv_separation(Some(separation))
}
