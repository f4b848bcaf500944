//! The tree's files at one moment.
//!
//! The tree holds a lock while it syncs its list of files, and its own reads wait for that. These do
//! not, so a commit never waits for a flush or a compaction to end.

use std::sync::Arc;

use lsm_tree::table::filter::standard_bloom::Builder as Bloom;
use lsm_tree::{AbstractTree, InternalValue, SeqNo, Slice, Table};
use serde::de::DeserializeOwned;

use super::Engine;
use super::blobs::Pointer;
use super::place::Place;
use crate::courtesy::Courtesy;
use crate::error::Result;
use crate::files::PAGE_BYTES;
use crate::keys::Key;
use crate::records::{damaged, decode, unseal};

/// A search for one key costs about as much as this many steps of a walk.
const STEPS_PER_KEY: usize = 8;

/// They stay on disk for as long as this lives.
pub(crate) struct Tables {
    /// Later ones have higher numbers.
    pub number: u64,
    pub uncompacted_flushes: usize,
    pub bytes: u64,
    /// Newest first. The tables of a run are in order of key, and do not overlap.
    runs: Vec<Vec<Table>>,
}

impl Engine {
    pub(super) fn tables(&self) -> Arc<Tables> {
        let version = self.tree.current_version();
        let on_disk = |bytes: u64| bytes.next_multiple_of(PAGE_BYTES);
        Arc::new(Tables {
            number: version.id(),
            uncompacted_flushes: version.l0().run_count(),
            bytes: version.iter_tables().map(|table| on_disk(table.metadata.file_size)).sum(),
            runs: (version.iter_levels().flat_map(|level| level.iter()))
                .map(|run| run.to_vec())
                .collect(),
        })
    }
}

impl Tables {
    pub(super) fn get(&self, key: &[u8], snapshot: SeqNo) -> Result<Option<Place>> {
        let hash = Bloom::get_hash(key);
        let mut tables = self.runs.iter().flat_map(|run| overlapping(run, key, key));
        let found = tables.find_map(|table| table.get(key, snapshot, hash).transpose());
        place_of(key, found.transpose()?)
    }

    /// As [`Self::get`] of each, by one walk through each run. The keys are in order, and distinct.
    /// `None` if too many others lie between them for that to pay.
    pub(super) fn get_all(
        &self,
        keys: &[Key],
        snapshot: SeqNo,
    ) -> Result<Option<Vec<Option<Place>>>> {
        let (Some(first), Some(last)) = (keys.first(), keys.last()) else { return Ok(None) };
        let span = Slice::from(&first[..])..=Slice::from(&last[..]);
        let (mut found, mut steps) = (vec![None; keys.len()], 0);
        let mut courtesy = Courtesy::new();
        for run in &self.runs {
            let mut slots = keys.iter().zip(&mut found).peekable();
            for entry in overlapping(run, first, last).flat_map(|table| table.range(span.clone())) {
                let entry = entry?;
                courtesy.step();
                steps += 1;
                if steps > STEPS_PER_KEY * keys.len() {
                    return Ok(None);
                }
                while slots.next_if(|(key, _)| key[..] < *entry.key.user_key).is_some() {}
                // A key's newer values come first.
                if let Some((key, slot @ None)) = slots.peek_mut()
                    && key[..] == *entry.key.user_key
                    && entry.key.seqno < snapshot
                {
                    **slot = Some(entry);
                }
            }
        }
        keys.iter().zip(found).map(|(key, found)| place_of(key, found).map(Some)).collect()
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

fn overlapping<'a>(
    run: &'a [Table],
    first: &[u8],
    last: &'a [u8],
) -> impl Iterator<Item = &'a Table> + use<'a> {
    let start = run.partition_point(|table| **table.metadata.key_range.max() < *first);
    run[start..].iter().take_while(move |table| **table.metadata.key_range.min() <= *last)
}

fn place_of(key: &[u8], found: Option<InternalValue>) -> Result<Option<Place>> {
    let value = found.filter(|found| !found.is_tombstone()).map(|found| found.value);
    value.map(|value| Place::parse(key, value)).transpose()
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;

    use super::*;
    use crate::engine::Recent;
    use crate::engine::blobs::Pace;
    use crate::records::seal;

    const KEYS: u32 = 6000;

    fn key(number: u32) -> Key {
        [&b"k"[..], &number.to_be_bytes()].concat()
    }

    /// Sets or removes half of the keys, and returns a snapshot that sees it.
    fn flush_changes(engine: &Engine, rng: &mut fastrand::Rng) -> SeqNo {
        let change = |key: Key| {
            let value = Bytes::from_iter(std::iter::repeat_with(|| rng.u8(..)).take(600));
            let sealed = (value[0] >= 64).then(|| seal(&key, value.clone()));
            (value[1] >= 128).then_some((key, sealed))
        };
        let recent = Recent::new(engine.tree.active_memtable());
        recent.add(&Vec::from_iter((0..KEYS).map(key).filter_map(change)), engine.sequence.next());
        recent.prepare_scan(b'k', SeqNo::MAX);
        engine.tree.rotate_memtable().unwrap();
        engine.flush(&recent, Pace::new().0).unwrap();
        engine.sequence.get()
    }

    fn value(place: Option<Place>) -> Option<Bytes> {
        place.map(|place| match place {
            Place::Here(sealed) => sealed,
            Place::InBlobFile(_) | Place::Unflushed => unreachable!(),
        })
    }

    #[test]
    fn a_walk_finds_what_searches_do_in_every_snapshot_or_gives_up() {
        let folder = tempfile::tempdir().unwrap();
        let engine = Engine::open_or_create(folder.path(), usize::MAX).unwrap();
        let (mut rng, mut snapshots) = (fastrand::Rng::with_seed(1), Vec::new());
        for flush in 0..5 {
            snapshots.push(flush_changes(&engine, &mut rng));
            if flush == 2 {
                engine.compact_all(0).unwrap();
            }
        }
        let tables = engine.tables();
        assert!(tables.runs.len() == 3 && tables.runs[2].len() > 1);
        for snapshot in snapshots {
            for span in [0..KEYS + 9, 1000..1030, KEYS..KEYS + 9] {
                let keys = Vec::from_iter(span.filter(|number| number % 3 > 0).map(key));
                let walked = tables.get_all(&keys, snapshot).unwrap().unwrap();
                let searched = keys.iter().map(|key| tables.get(key, snapshot).unwrap());
                assert!(walked.into_iter().map(value).eq(searched.map(value)));
            }
        }
        assert!(tables.get_all(&[key(0), key(KEYS)], SeqNo::MAX).unwrap().is_none());
    }
}
