//! The ordered keys: an LSM tree, driven so that its sharp edges stay out of reach.
//!
//! The tree has no log and no threads of its own. `writer` gives it both.

mod blobs;
mod job;
mod listing;
mod pace;
mod recent;
mod snapshot;
mod tables;
mod writer;

use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Buf;
use lsm_tree::compaction::Leveled;
use lsm_tree::config::PinningPolicy;
use lsm_tree::{
    AbstractTree, AnyTree, Cache, CompressionType, Config, DescriptorTable, InternalValue,
    KvSeparationOptions, SeqNo, SequenceNumberCounter,
};
use xxhash_rust::xxh3::xxh3_128;

pub(crate) use self::blobs::{BlobFile, Census, LiveValue, Via};
pub(crate) use self::job::{Job, Waker};
use self::listing::Listing;
use self::pace::{Pace, Patience};
use self::recent::Recent;
pub(crate) use self::snapshot::Snapshot;
pub(crate) use self::tables::Tables;
pub(crate) use self::writer::Writer;
use crate::courtesy::Courtesy;
use crate::error::{At, Result, StoreError};
use crate::folder::{missing, sync_folder};

const CACHE_BYTES: u64 = 8 << 20;
const OPEN_FILES: usize = 256;
/// Small tables keep each compaction short.
const TABLE_BYTES: u64 = 2 << 20;
/// A flush spans all keys, so each compaction of flushes rewrites the whole next level.
const FLUSHES_PER_COMPACTION: u8 = 6;
/// A larger value is kept beside the tree, where compactions and scans do not touch it.
const SEPARATE_VALUE_BYTES: u32 = 1 << 10;
const BLOB_FILE_BYTES: u64 = 8 << 20;

/// Cheap to clone.
#[derive(Clone)]
pub(crate) struct Engine(Arc<Shared>);

pub(crate) struct Shared {
    pub tree: AnyTree,
    listing: Listing,
    path: PathBuf,
    descriptors: Arc<DescriptorTable>,
    /// Numbers both the commits and the tree's own versions.
    sequence: SequenceNumberCounter,
    is_checkpoint_wished: AtomicBool,
}

impl Engine {
    pub(crate) fn create(path: &Path) -> Result<()> {
        Self::open_or_create(path).map(drop)
    }

    /// The tree makes whatever it does not find, and would pass off a lost store as an empty one.
    pub(crate) fn open(path: &Path) -> Result<Self> {
        verify_file_list(path)?;
        // The tree removes the files that this list lacks, so no crash may bring an older one back.
        sync_folder(path)?;
        Self::open_or_create(path)
    }

    pub(crate) fn wish_for_checkpoint(&self) {
        self.is_checkpoint_wished.store(true, Ordering::Relaxed);
    }

    pub(crate) fn take_checkpoint_wish(&self) -> bool {
        self.is_checkpoint_wished.swap(false, Ordering::Relaxed)
    }

    /// Drops removed values from the tables, where they otherwise stay until later writes happen
    /// to push them out, and the blob files that earlier compactions found to be dead.
    pub(crate) fn compact_all(&self, oldest_snapshot: SeqNo) -> Result<Arc<Tables>> {
        self.listing.change(|| self.tree.major_compact(TABLE_BYTES, oldest_snapshot))?;
        Ok(self.tables())
    }

    /// Takes one step, if there is one to take.
    pub(crate) fn compact_a_level(&self, oldest_snapshot: SeqNo) -> Result<Option<Arc<Tables>>> {
        let levels = Leveled::default()
            .with_table_target_size(TABLE_BYTES)
            .with_l0_threshold(FLUSHES_PER_COMPACTION);
        let before = self.tree.current_version().id();
        self.listing.change(|| self.tree.compact(Arc::new(levels), oldest_snapshot))?;
        Ok(Some(self.tables()).filter(|tables| tables.number != before))
    }

    /// Lets go of the files and memtables that only older snapshots could use.
    pub(crate) fn release(&self, oldest_snapshot: SeqNo) -> Result<()> {
        if self.tree.version_free_list_len() > 0 {
            self.listing.change(|| {
                self.tree.get_version_history_lock().maintenance(&self.path, oldest_snapshot)
            })?;
        }
        Ok(())
    }

    pub(crate) fn all_table_bytes(&self) -> u64 {
        let entries = fs::read_dir(self.path.join("tables")).into_iter().flatten().flatten();
        entries.filter_map(|entry| entry.metadata().ok()).map(|file| file.blocks() * 512).sum()
    }

    fn pace(&self) -> (Pace, Patience) {
        Pace::new(self.path.join("blobs"))
    }

    /// The tree's own flush lists new blob files without having synced their folder.
    fn flush(&self, recent: &Recent, mut pace: Pace) -> Result<Arc<Tables>> {
        let mut courtesy = Courtesy::new();
        let step = |entry: &InternalValue| {
            courtesy.step();
            if entry.value.len() >= SEPARATE_VALUE_BYTES as usize {
                pace.step(entry.value.len());
            }
        };
        let written = recent.sorted(|all| self.tree.flush_to_tables(all.inspect(step).map(Ok)))?;
        if let Some((tables, blob_files)) = written {
            sync_folder(&self.path.join("blobs"))?;
            self.listing.change(|| {
                let flushed = [recent.memtable.id()];
                self.tree.register_tables(&tables, blob_files.as_deref(), None, &flushed, 0)
            })?;
        }
        Ok(self.tables())
    }

    fn open_or_create(path: &Path) -> Result<Self> {
        let separation = KvSeparationOptions::default()
            .separation_threshold(SEPARATE_VALUE_BYTES)
            .file_target_size(BLOB_FILE_BYTES)
            // `blobs` reads these files itself.
            .compression(CompressionType::None)
            // The tree then copies no blob file.
            .age_cutoff(0.0);
        let (sequence, listing) = (SequenceNumberCounter::default(), Listing::default());
        let descriptors = Arc::new(DescriptorTable::new(OPEN_FILES));
        let tree = Config::new(path, sequence.clone(), SequenceNumberCounter::default())
            .use_cache(Arc::new(Cache::with_capacity_bytes(CACHE_BYTES)))
            .use_descriptor_table(Some(descriptors.clone()))
            // The deeper levels' are in parts, which the cache holds.
            .filter_block_pinning_policy(PinningPolicy::new([true, true, true, false]))
            .index_block_pinning_policy(PinningPolicy::new([true, true, true, false]))
            .with_kv_separation(Some(separation))
            .with_compaction_filter_factory(Some(Arc::new(listing.clone())))
            .open()?;
        sequence.set(tree.get_highest_persisted_seqno().unwrap_or(0) + 1);
        sync_folder(path)?;
        Ok(Self(Arc::new(Shared {
            tree,
            listing,
            path: path.into(),
            descriptors,
            sequence,
            is_checkpoint_wished: false.into(),
        })))
    }
}

impl std::ops::Deref for Engine {
    type Target = Shared;

    fn deref(&self) -> &Shared {
        &self.0
    }
}

/// The tree keeps a checksum of its list of files, and never looks at it. A damaged list could
/// reorder the tables, or have good files removed as strays.
fn verify_file_list(folder: &Path) -> Result<()> {
    let read = |path: &Path| match fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Err(missing(path)),
        read => read.at(path),
    };
    let damaged =
        || StoreError::Damaged(format!("the list of files in {folder:?} fails its checksum"));
    let current = read(&folder.join("current"))?;
    let (number, mut rest) = current.split_first_chunk().ok_or_else(damaged)?;
    let list = read(&folder.join(format!("v{}", u64::from_le_bytes(*number))))?;
    (rest.try_get_u128_le().ok() == Some(xxh3_128(&list))).then_some(()).ok_or_else(damaged)
}
