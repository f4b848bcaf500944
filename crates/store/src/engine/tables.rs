//! The tree's files at one moment.
//!
//! The tree holds a lock while it syncs its list of files, and its own reads wait for that. These do
//! not, so a commit never waits for a flush or a compaction to end.

use std::sync::Arc;

use lsm_tree::table::filter::standard_bloom::Builder as Bloom;
use lsm_tree::{AbstractTree, InternalValue, SeqNo};
use serde::de::DeserializeOwned;

use super::Engine;
use super::blobs::Pointer;
use super::place::Place;
use crate::error::Result;
use crate::files::PAGE_BYTES;
use crate::records::{damaged, decode, unseal};

type Find = dyn Fn(&[u8], SeqNo) -> Result<Option<InternalValue>> + Send + Sync;

/// They stay on disk for as long as this lives.
pub(crate) struct Tables {
    /// Later ones have higher numbers.
    pub number: u64,
    pub uncompacted_flushes: usize,
    pub bytes: u64,
    /// The tree does not export the type that this holds.
    find: Box<Find>,
}

impl Engine {
    pub(super) fn tables(&self) -> Arc<Tables> {
        let version = self.tree.current_version();
        let on_disk = |bytes: u64| bytes.next_multiple_of(PAGE_BYTES);
        Arc::new(Tables {
            number: version.id(),
            uncompacted_flushes: version.l0().run_count(),
            bytes: version.iter_tables().map(|table| on_disk(table.metadata.file_size)).sum(),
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
    pub(super) fn get(&self, key: &[u8], snapshot: SeqNo) -> Result<Option<Place>> {
        let found = (self.find)(key, snapshot)?.filter(|found| !found.is_tombstone());
        found.map(|found| Place::parse(key, found.value)).transpose()
    }

    pub(super) fn pointer(&self, key: &[u8], snapshot: SeqNo) -> Result<Option<Pointer>> {
        Ok(self.get(key, snapshot)?.and_then(Place::pointer))
    }

    /// One of the engine's own, which are never in a blob file.
    pub(super) fn record<T: DeserializeOwned>(&self, key: &[u8]) -> Result<Option<T>> {
        match self.get(key, SeqNo::MAX)? {
            Some(Place::Here(sealed)) => decode(key, unseal(key, &sealed)?).map(Some),
            Some(_) => Err(damaged(key, "is malformed")),
            None => Ok(None),
        }
    }
}
