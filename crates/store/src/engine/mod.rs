//! The ordered keys: an LSM tree, driven so that its sharp edges stay out of reach.
//!
//! The tree has no log and no threads of its own. `writer` gives it both.

mod arena;
mod blobs;
mod displace;
mod flush;
mod job;
mod listing;
mod place;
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
    AbstractTree, AnyTree, Cache, Config, DescriptorTable, SeqNo, SequenceNumberCounter,
};
use xxhash_rust::xxh3::xxh3_128;

use self::blobs::Blobs;
pub(crate) use self::blobs::{Blob, BlobFile, Census, Via};
pub(crate) use self::job::{Job, Waker};
use self::listing::Listing;
use self::recent::Recent;
pub(crate) use self::snapshot::{Located, Scanned, Snapshot};
pub(crate) use self::tables::Tables;
pub(crate) use self::writer::Writer;
use crate::error::{At, Result, StoreError};
use crate::folder::{missing, sync_folder};

const TREE: &str = "engine";
const BLOBS: &str = "blobs";
const CACHE_BYTES: u64 = 8 << 20;
const OPEN_FILES: usize = 256;
/// Small tables keep each compaction short.
const TABLE_BYTES: u64 = 2 << 20;
/// A flush spans all keys, so each compaction of flushes rewrites the whole next level.
const FLUSHES_PER_COMPACTION: u8 = 6;

/// Cheap to clone.
#[derive(Clone)]
pub(crate) struct Engine(Arc<Shared>);

pub(crate) struct Shared {
    pub tree: AnyTree,
    listing: Listing,
    path: PathBuf,
    blobs: Blobs,
    /// A value of this size or more goes to a blob file.
    blob_bytes: usize,
    /// Numbers both the commits and the tree's own versions.
    sequence: SequenceNumberCounter,
    is_checkpoint_wished: AtomicBool,
}

impl Engine {
    /// In the place of what an earlier try has left.
    pub(crate) fn create(store: &Path) -> Result<()> {
        let (tree, blobs) = (store.join(TREE), store.join(BLOBS));
        if tree.exists() {
            fs::remove_dir_all(&tree).at(&tree)?;
        }
        fs::create_dir_all(&blobs).at(&blobs)?;
        Self::open_or_create(store, usize::MAX).map(drop)
    }

    /// The tree makes whatever it does not find, and would pass off a lost store as an empty one.
    pub(crate) fn open(store: &Path, blob_bytes: usize) -> Result<Self> {
        verify_file_list(&store.join(TREE))?;
        // The tree removes the files that this list lacks, so no crash may bring an older one back.
        sync_folder(&store.join(TREE))?;
        Self::open_or_create(store, blob_bytes)
    }

    pub(crate) fn wish_for_checkpoint(&self) {
        self.is_checkpoint_wished.store(true, Ordering::Relaxed);
    }

    pub(crate) fn take_checkpoint_wish(&self) -> bool {
        self.is_checkpoint_wished.swap(false, Ordering::Relaxed)
    }

    /// Drops removed values from the tables, where they otherwise stay until later writes happen
    /// to push them out.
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

    /// No view may be left that could read them.
    pub(crate) fn remove_blob_files(&self, numbers: &[u64]) -> Result<()> {
        numbers.iter().try_for_each(|number| self.blobs.remove(*number))
    }

    fn open_or_create(store: &Path, blob_bytes: usize) -> Result<Self> {
        let path = store.join(TREE);
        let (sequence, listing) = (SequenceNumberCounter::default(), Listing::default());
        let descriptors = Arc::new(DescriptorTable::new(OPEN_FILES));
        let tree = Config::new(&path, sequence.clone(), SequenceNumberCounter::default())
            .use_cache(Arc::new(Cache::with_capacity_bytes(CACHE_BYTES)))
            .use_descriptor_table(Some(descriptors.clone()))
            // The deeper levels' are in parts, which the cache holds.
            .filter_block_pinning_policy(PinningPolicy::new([true, true, true, false]))
            .index_block_pinning_policy(PinningPolicy::new([true, true, true, false]))
            .with_compaction_filter_factory(Some(Arc::new(listing.clone())))
            .open()?;
        sequence.set(tree.get_highest_persisted_seqno().unwrap_or(0) + 1);
        sync_folder(&path)?;
        Ok(Self(Arc::new(Shared {
            tree,
            listing,
            path,
            blobs: Blobs::new(store.join(BLOBS), descriptors),
            blob_bytes,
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
