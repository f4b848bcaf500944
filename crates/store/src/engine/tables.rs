//! The tree's files at one moment.
//!
//! The tree holds a lock while it syncs its list of files, and its own reads wait for that. These do
//! not, so a commit never waits for a flush or a compaction to end.

use std::path::PathBuf;
use std::sync::Arc;

use lsm_tree::coding::Encode;
use lsm_tree::table::filter::standard_bloom::Builder as Bloom;
use lsm_tree::{AbstractTree, InternalValue, SeqNo};

use super::Engine;
use crate::error::Result;
use crate::files::PAGE_BYTES;

type Find = dyn Fn(&[u8], SeqNo) -> Result<Option<InternalValue>> + Send + Sync;

/// They stay on disk for as long as this lives.
pub(crate) struct Tables {
    /// Later ones have higher numbers.
    pub number: u64,
    pub uncompacted_flushes: usize,
    pub(super) bytes: u64,
    /// Each with its id, and how many values it has.
    pub(super) blob_files: Vec<(u64, PathBuf, u64)>,
    pub(super) encoded_dead_values: Vec<u8>,
    /// The tree does not export the type that this holds.
    find: Box<Find>,
}

impl Engine {
    pub(super) fn tables(&self) -> Arc<Tables> {
        let version = self.tree.current_version();
        let on_disk = |bytes: u64| bytes.next_multiple_of(PAGE_BYTES);
        let blob_files = version.blob_files.iter();
        Arc::new(Tables {
            number: version.id(),
            uncompacted_flushes: version.l0().run_count(),
            bytes: version.iter_tables().map(|table| on_disk(table.metadata.file_size)).sum(),
            blob_files: blob_files
                .map(|file| (file.id(), file.path().into(), file.len()))
                .collect(),
            encoded_dead_values: version.gc_stats().encode_into_vec(),
            find: Box::new(move |key, snapshot| {
                let hash = Bloom::get_hash(key);
                let newest_first = version.iter_levels().flat_map(|level| level.iter());
                let mut tables = newest_first.filter_map(|run| run.get_for_key(key));
                Ok(tables
                    .find_map(|table| table.get(key, snapshot, hash).transpose())
                    .transpose()?)
            }),
        })
    }
}

impl Tables {
    /// A large value is only pointed to.
    pub(super) fn get(&self, key: &[u8], snapshot: SeqNo) -> Result<Option<InternalValue>> {
        Ok((self.find)(key, snapshot)?.filter(|found| !found.is_tombstone()))
    }
}
