//! Puts recent commits in a table, and their larger values in blob files.
//!
//! The same table says how much of each blob file is still live, so a crash cannot part the two.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;

use lsm_tree::{AbstractTree, InternalValue, SeqNo, ValueType};
use serde::Serialize;

use super::blobs::{BlobFile, BlobWriter, Pace};
use super::recent::Latest;
use super::{Engine, Recent, Tables, place};
use crate::courtesy::Courtesy;
use crate::error::{Result, StoreError};
use crate::keys::{Key, Kind};
use crate::records::{damaged, encode, seal};

/// Nothing else is ever put in a blob file, so no other change need look for what it replaces.
const SEPARABLE: [u8; 5] = [
    Kind::Extent as u8,
    Kind::Omap as u8,
    Kind::Object as u8,
    Kind::Partial as u8,
    Kind::Undo as u8,
];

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
        let mut blob_files = displace(&tables, &changes)?;
        let first_file = tables.record(&Kind::NextBlobFile.alone())?.unwrap_or(0);
        // A compaction may replace them while this pauses.
        drop(tables);

        let discard = |_: &_| self.blobs.remove_from(first_file);
        let mut pointers = Vec::new();
        let mut out = BlobWriter::new(&self.blobs, first_file, pace);
        let put = changes.iter().try_for_each(|change| {
            let pointer = self.separated(change).map(|sealed| out.put(change.key, sealed));
            pointer.transpose().map(|pointer| pointers.extend(pointer))
        });
        let written = put.and_then(|()| out.finish()).inspect_err(discard)?;
        let next_file = first_file + written.len() as u64;
        blob_files.extend(written);

        let counter = (next_file > first_file)
            .then(|| record(Kind::NextBlobFile.alone(), Some(&next_file), sequence));
        let listed = blob_files.iter().map(|(number, file)| {
            record(Kind::BlobFile.numbered(*number), Some(file).filter(|it| it.is_live()), sequence)
        });
        let (mut pointers, mut courtesy) = (pointers.iter(), Courtesy::new());
        let changed = changes.iter().map(|change| {
            courtesy.step();
            change.for_tree(|sealed| match self.separated(change) {
                Some(_) => place::in_blob_file(pointers.next().expect("each has been written")),
                None => place::here(sealed),
            })
        });
        // The first two kinds of key sort before all others.
        let all = counter.into_iter().chain(listed).chain(changed);
        let made = self.tree.flush_to_tables(all.map(Ok)).map_err(StoreError::from);
        if let Some((tables, _)) = made.inspect_err(discard)? {
            let flushed = [recent.memtable.id()];
            self.listing.change(|| self.tree.register_tables(&tables, None, None, &flushed, 0))?;
        }
        Ok(Flushed { tables: self.tables(), blob_files })
    }

    fn separated<'a>(&self, change: &Latest<'a>) -> Option<&'a [u8]> {
        change.sealed.filter(|sealed| sealed.len() >= self.blob_bytes && is_separable(change.key))
    }
}

/// The blob files whose values these changes replace or remove, as they will be afterwards.
///
/// Damage leaves a count too high, which only keeps its file. To fail would stop the store at every
/// start, since the change stays in the journal.
fn displace(tables: &Tables, changes: &[Latest]) -> Result<BTreeMap<u64, BlobFile>> {
    let (mut files, mut courtesy, mut damage) = (BTreeMap::new(), Courtesy::new(), None);
    for Latest { key, .. } in changes.iter().filter(|change| is_separable(change.key)) {
        courtesy.step();
        match subtract(tables, key, &mut files) {
            Err(error @ StoreError::Exhausted(_)) => return Err(error),
            counted => damage = damage.or(counted.err()),
        }
    }
    if let Some(error) = damage {
        tracing::error!("cannot get back the space of some small objects: {error}");
    }
    Ok(files)
}

fn subtract(tables: &Tables, key: &[u8], files: &mut BTreeMap<u64, BlobFile>) -> Result<()> {
    let Some(pointer) = tables.pointer(key, SeqNo::MAX)? else { return Ok(()) };
    let uncounted = || damaged(key, "is not counted in its blob file");
    let file = match files.entry(pointer.file) {
        Entry::Occupied(known) => known.into_mut(),
        Entry::Vacant(new) => new
            .insert(tables.record(&Kind::BlobFile.numbered(pointer.file))?.ok_or_else(uncounted)?),
    };
    file.live_bytes =
        file.live_bytes.checked_sub(pointer.stored_bytes(key) as u64).ok_or_else(uncounted)?;
    Ok(())
}

fn is_separable(key: &[u8]) -> bool {
    SEPARABLE.contains(&key[0])
}

fn record(key: Key, record: Option<&impl Serialize>, sequence: SeqNo) -> InternalValue {
    match record.map(|record| seal(&key, encode(record)).to_vec()) {
        Some(sealed) => {
            InternalValue::from_components(key, place::here(&sealed), sequence, ValueType::Value)
        }
        None => InternalValue::new_tombstone(key, sequence),
    }
}
