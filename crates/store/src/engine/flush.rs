//! Puts recent commits in a table, and their larger values in blob files.
//!
//! The same table says how much of each blob file is still live, so a crash cannot part the two.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use lsm_tree::{AbstractTree, InternalValue, SeqNo, ValueType};
use serde::{Deserialize, Serialize};

use super::blobs::{BlobFile, BlobWriter, Pace};
use super::displace::displace;
use super::recent::Latest;
use super::{Engine, Recent, Tables, place};
use crate::courtesy::Courtesy;
use crate::error::{Result, StoreError};
use crate::keys::{Key, Kind};
use crate::records::{encode, seal};

/// Nothing else is ever put in a blob file.
const SEPARABLE: [u8; 5] = [
    Kind::Extent as u8,
    Kind::Omap as u8,
    Kind::Object as u8,
    Kind::Partial as u8,
    Kind::Undo as u8,
];

/// What has gone to blob files so far.
#[derive(Default, Serialize, Deserialize)]
struct Separated {
    next_file: u64,
    /// No change to another kind of key need look for what it replaces.
    kinds: BTreeSet<u8>,
}

pub(super) struct Flushed {
    pub tables: Arc<Tables>,
    /// Those that are new, or have lost values.
    pub blob_files: BTreeMap<u64, BlobFile>,
}

impl Engine {
    /// The tables must have every earlier commit.
    pub(super) fn flush(&self, recent: &Recent, pace: Pace) -> Result<Flushed> {
        let sorted = recent.sorted();
        let changes: Vec<Latest> = sorted.changes().collect();
        let sequence = changes.iter().map(|change| change.sequence).max().unwrap_or(0);
        let tables = self.tables();
        let Separated { next_file: first_file, mut kinds } =
            tables.record(&Kind::Separated.alone())?.unwrap_or_default();
        let mut blob_files = displace(&tables, &changes, &kinds)?;
        // A compaction may replace them while this pauses.
        drop(tables);

        let mut separated: Vec<_> = (changes.iter().enumerate())
            .filter_map(|(index, change)| Some((index, change, self.separated(change)?)))
            .collect();
        // The cold values come first, together, so that whole pieces can pass by the kernel's cache.
        separated.sort_by_key(|(_, change, _)| !change.is_cold);
        let mut pointers = vec![None; changes.len()];
        let mut out = BlobWriter::new(&self.blobs, first_file, pace);
        let put = separated.into_iter().try_for_each(|(index, change, sealed)| {
            kinds.insert(change.key[0]);
            pointers[index] = Some(out.put(change.key, sealed, change.is_cold)?);
            Ok(())
        });
        let written = put.and_then(|()| out.finish()).inspect_err(|_| out.discard())?;
        let next_file = first_file + written.len() as u64;
        blob_files.extend(written);

        let counter = (next_file > first_file).then(|| {
            record(Kind::Separated.alone(), Some(&Separated { next_file, kinds }), sequence)
        });
        let listed = blob_files.iter().map(|(number, file)| {
            record(Kind::BlobFile.numbered(*number), Some(file).filter(|it| it.is_live()), sequence)
        });
        let mut courtesy = Courtesy::new();
        let changed = changes.iter().zip(&pointers).map(|(change, pointer)| {
            courtesy.step();
            change.for_tree(|sealed| match pointer {
                Some(pointer) => place::in_blob_file(pointer),
                None => place::here(sealed),
            })
        });
        // The first two kinds of key sort before all others.
        let all = counter.into_iter().chain(listed).chain(changed);
        let made = self.tree.flush_to_tables(all.map(Ok)).map_err(StoreError::from);
        if let Some((tables, _)) = made.inspect_err(|_| out.discard())? {
            let flushed = [recent.memtable.id()];
            self.listing.change(|| self.tree.register_tables(&tables, None, None, &flushed, 0))?;
        }
        Ok(Flushed { tables: self.tables(), blob_files })
    }

    fn separated<'a>(&self, change: &Latest<'a>) -> Option<&'a [u8]> {
        change
            .sealed
            .filter(|sealed| sealed.len() >= self.blob_bytes && SEPARABLE.contains(&change.key[0]))
    }
}

fn record(key: Key, record: Option<&impl Serialize>, sequence: SeqNo) -> InternalValue {
    match record.map(|record| seal(&key, encode(record)).to_vec()) {
        Some(sealed) => {
            InternalValue::from_components(key, place::here(&sealed), sequence, ValueType::Value)
        }
        None => InternalValue::new_tombstone(key, sequence),
    }
}
