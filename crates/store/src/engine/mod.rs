//! fjall, set up and driven so that its sharp edges stay out of reach.

mod blobs;
mod journal;

use std::collections::BTreeMap;
use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::{Buf, Bytes};
use fjall::compaction::Leveled;
use fjall::{
    AbstractTree, Database, Keyspace, KeyspaceCreateOptions, KvSeparationOptions, PersistMode,
    SeqNo, Slice, Snapshot,
};
use xxhash_rust::xxh3::xxh3_128;

pub(crate) use self::blobs::{BlobFile, Census};
use crate::error::{At, Result, StoreError};
use crate::folder::{missing, sync_folder};
use crate::keys::{Key, Kind};
use crate::records::seal;
use crate::store::IfAbsent;

const KEYSPACE: &str = "store";
const CACHE_BYTES: u64 = 8 << 20;
/// Small tables keep each compaction short, and flushes wait behind it.
const TABLE_BYTES: u64 = 4 << 20;
/// A larger value is kept beside the tree, where compactions and scans do not touch it.
const SEPARATE_VALUE_BYTES: u32 = 1 << 10;
/// The least that fjall allows. The store empties the journal long before.
const JOURNAL_BYTES: u64 = 64 << 20;
const MAX_OPEN_FILES: usize = 256;

/// A value of `None` removes its key. One batch must not name a key twice, and a map cannot.
pub(crate) type Changes = BTreeMap<Key, Option<Bytes>>;

#[derive(Clone)]
pub(crate) struct Engine {
    path: PathBuf,
    pub keyspace: Keyspace,
    database: Database,
    /// The journal that fjall found on opening. It appends to that one, so it can be cut short.
    journal: Option<PathBuf>,
    is_checkpoint_wished: Arc<AtomicBool>,
}

impl Engine {
    /// The engine is left closed, as only a journal that fjall finds on opening can be emptied.
    pub(crate) fn create(path: &Path) -> Result<()> {
        Self::open(path, IfAbsent::Create)?;
        journal::newest(path)?.iter().try_for_each(|journal| journal::empty(journal))
    }

    pub(crate) fn open(path: &Path, if_absent: IfAbsent) -> Result<Self> {
        // fjall makes whatever it does not find, and would pass off a lost store as an empty one.
        let require = |exists: bool, part: &str| match if_absent {
            IfAbsent::Refuse if !exists => Err(missing(&path.join(part))),
            _ => Ok(()),
        };
        require(path.join("version").exists(), "version")?;
        if if_absent == IfAbsent::Refuse {
            verify_file_lists(&path.join("keyspaces"))?;
        }
        let journal = if path.exists() { journal::newest(path)? } else { None };
        require(journal.is_some(), "*.jnl")?;
        journal.iter().try_for_each(|journal| journal::mend(journal, &path.join("..")))?;
        let database = open_database(path)?;
        require(database.keyspace_exists(KEYSPACE), "keyspaces")?;
        let keyspace = database.keyspace(KEYSPACE, keyspace_options)?;
        sync_folder(&path.join("keyspaces"))?;
        Ok(Self {
            path: path.into(),
            keyspace,
            database,
            journal,
            is_checkpoint_wished: Arc::default(),
        })
    }

    /// Applies the changes atomically, and syncs them.
    pub(crate) fn commit(&self, changes: Changes) -> Result<()> {
        self.commit_sealed(changes.into_iter().map(|(key, value)| {
            let sealed = value.map(|value| seal(&key, &value).into());
            (key, sealed)
        }))
    }

    pub(crate) fn commit_sealed(
        &self,
        changes: impl IntoIterator<Item = (Key, Option<Slice>)>,
    ) -> Result<()> {
        let mut batch = self.database.batch().durability(Some(PersistMode::SyncData));
        let key = Kind::Sequence.alone();
        batch.insert(&self.keyspace, &key, seal(&key, &self.database.seqno().to_le_bytes()));
        for (key, sealed) in changes {
            match sealed {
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

    /// Only for the thread that commits. Writes out the memtable if it is larger than `bytes`.
    pub(crate) fn flush_if_over(&self, bytes: u64) -> Result<()> {
        if self.keyspace.tree.active_memtable().size() <= bytes {
            return Ok(());
        }
        // This wakes fjall's worker, which finds nothing left to flush, and goes on to compact.
        self.flush(|| Ok(self.keyspace.rotate_memtable()?))
    }

    /// Only for the thread that commits. Writes out every memtable, and then empties the journal,
    /// which fjall itself keeps until it has 64 MB.
    pub(crate) fn checkpoint(&self) -> Result<()> {
        self.flush_if_over(0)?;
        self.checkpoint_alone()
    }

    /// A checkpoint that sets off no compaction.
    pub(crate) fn checkpoint_alone(&self) -> Result<()> {
        // This fails if a flush or a sync has, after which the journal may be all there is.
        self.database.persist(PersistMode::Buffer)?;
        self.flush(|| Ok(self.keyspace.tree.rotate_memtable().is_some()))?;
        self.journal.iter().filter(|path| path.exists()).try_for_each(|path| journal::empty(path))
    }

    pub(crate) fn wish_for_checkpoint(&self) {
        self.is_checkpoint_wished.store(true, Ordering::Relaxed);
    }

    pub(crate) fn take_checkpoint_wish(&self) -> bool {
        self.is_checkpoint_wished.swap(false, Ordering::Relaxed)
    }

    /// Drops removed values from the tables, where they otherwise stay until later writes happen
    /// to push them out, and the blob files that earlier compactions found to be dead.
    pub(crate) fn compact(&self, oldest_snapshot: SeqNo) -> Result<()> {
        Ok(self.keyspace.tree.major_compact(TABLE_BYTES, oldest_snapshot)?)
    }

    pub(crate) fn is_compacting(&self) -> bool {
        self.database.active_compactions() + self.database.outstanding_flushes() > 0
    }

    /// Lets go of the files and memtables that only older snapshots could use. fjall itself does
    /// so only when it starts a flush.
    pub(crate) fn release(&self, oldest_snapshot: SeqNo) -> Result<()> {
        let mut versions = self.keyspace.tree.get_version_history_lock();
        Ok(versions.maintenance(self.keyspace.path(), oldest_snapshot)?)
    }

    /// fjall's own figure counts the unwritten part of a sparse journal, and waits for any sync.
    pub(crate) fn journal_bytes(&self) -> u64 {
        bytes_in(&self.path, ".jnl")
    }

    pub(crate) fn all_table_bytes(&self) -> u64 {
        bytes_in(&self.keyspace.path().join("tables"), "")
    }

    /// False once one batch was so large that fjall began a journal of its own.
    pub(crate) fn can_empty_journal(&self) -> bool {
        self.journal.as_ref().is_some_and(|path| path.exists())
    }

    /// fjall's own flush lists new blob files without having synced their folder.
    fn flush(&self, seal_memtable: impl FnOnce() -> Result<bool>) -> Result<()> {
        let tree = &self.keyspace.tree;
        let lock = tree.get_flush_lock();
        // What fjall sealed as it opened is older, and must go first.
        tree.flush(&lock, 0)?;
        let memtable = tree.active_memtable();
        if !seal_memtable()? {
            return Ok(());
        }
        // A key's newest value comes first. Older snapshots keep the memtable itself.
        let mut last = None;
        let newest = memtable.iter().filter(|item| {
            last.replace(item.key.user_key.clone()).is_none_or(|last| last != item.key.user_key)
        });
        if let Some((tables, blob_files)) = tree.flush_to_tables(newest.map(Ok))? {
            sync_folder(&self.keyspace.path().join("blobs"))?;
            tree.register_tables(&tables, blob_files.as_deref(), None, &[memtable.id()], 0)?;
        }
        Ok(())
    }
}

fn bytes_in(folder: &Path, suffix: &str) -> u64 {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let wanted =
        entries.filter(|entry| entry.file_name().as_encoded_bytes().ends_with(suffix.as_bytes()));
    wanted.filter_map(|entry| entry.metadata().ok()).map(|file| file.blocks() * 512).sum()
}

/// fjall keeps a checksum of each keyspace's list of files, and never looks at it. A damaged list
/// could reorder the tables, or have good files removed as strays.
fn verify_file_lists(keyspaces: &Path) -> Result<()> {
    let read = |path: &Path| match fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Err(missing(path)),
        read => read.at(path),
    };
    for entry in fs::read_dir(keyspaces).at(keyspaces)? {
        let folder = entry.at(keyspaces)?.path();
        if !folder.is_dir() {
            continue;
        }
        let damaged =
            || StoreError::Damaged(format!("the list of files in {folder:?} fails its checksum"));
        let current = read(&folder.join("current"))?;
        let (number, mut rest) = current.split_first_chunk().ok_or_else(damaged)?;
        let list = read(&folder.join(format!("v{}", u64::from_le_bytes(*number))))?;
        if rest.try_get_u128_le().ok() != Some(xxh3_128(&list)) {
            return Err(damaged());
        }
    }
    Ok(())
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
        .file_target_size(TABLE_BYTES)
        // fjall then copies no blob file.
        .age_cutoff(0.0);
    KeyspaceCreateOptions::default()
        // Never reached, as `flush_if_over` comes first. Past its own limit fjall queues a request
        // with every batch, and a worker that then finds its own queue full blocks for ever.
        .max_memtable_size(u64::MAX)
        .compaction_strategy(Arc::new(Leveled::default().with_table_target_size(TABLE_BYTES)))
        .with_kv_separation(Some(separation))
}
