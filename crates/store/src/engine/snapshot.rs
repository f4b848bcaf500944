//! The engine between two commits.

use std::ops::Bound::{Excluded, Included, Unbounded};
use std::sync::Arc;

use bytes::Bytes;
use lsm_tree::{AbstractTree, Guard, SeqNo, Slice};

use super::blobs::{Blob, Pointer, Via};
use super::place::Place;
use super::{Engine, Recent, Tables};
use crate::courtesy::Courtesy;
use crate::error::Result;
use crate::keys::{Key, Span};
use crate::records::damaged;

/// To begin a walk costs as much as a few searches.
const FEWEST_LOCATED: usize = 16;

/// Every value that it gives ends with its seal. Its blob files stay only while a view holds it.
pub(crate) struct Snapshot {
    pub engine: Engine,
    pub sequence: SeqNo,
    /// That of the newest commits, and that of a flush that was under way.
    pub(super) recent: [Option<Arc<Recent>>; 2],
    /// They have all earlier commits.
    pub tables: Arc<Tables>,
}

/// A key that a scan has found. Its value is fetched only if it is asked for.
pub(crate) struct Scanned<'a> {
    pub key: Slice,
    place: Slice,
    snapshot: &'a Snapshot,
}

/// What one snapshot's tables have for some keys.
#[derive(Default)]
pub(crate) struct Located {
    keys: Vec<Key>,
    places: Vec<Option<Place>>,
}

impl Snapshot {
    /// `located` is of this snapshot. It only saves time, and need not have the key.
    pub(crate) fn get(&self, key: &[u8], via: Via, located: &Located) -> Result<Option<Bytes>> {
        if let Some(sealed) = self.unflushed(key, Bytes::copy_from_slice) {
            return Ok(sealed);
        }
        let place = match located.keys.binary_search_by(|it| it[..].cmp(key)) {
            Ok(index) => located.places[index].clone(),
            Err(_) => self.tables.get(key, self.sequence)?,
        };
        place.map(|place| self.fetch(key, place, via)).transpose()
    }

    /// Finds keys that lie close together. Damage is left for the reads that it concerns to meet.
    pub(crate) fn locate(&self, mut keys: Vec<Key>) -> Located {
        keys.sort_unstable();
        keys.dedup();
        if keys.len() >= FEWEST_LOCATED
            && let Ok(Some(places)) = self.tables.get_all(&keys, self.sequence)
        {
            return Located { keys, places };
        }
        Located::default()
    }

    /// Zero if it is absent. It does not fetch a large value.
    pub(crate) fn value_bytes(&self, key: &[u8]) -> Result<u64> {
        if let Some(bytes) = self.unflushed(key, <[u8]>::len) {
            return Ok(bytes.unwrap_or(0) as u64);
        }
        Ok(match self.tables.get(key, self.sequence)? {
            Some(Place::Here(sealed)) => sealed.len() as u64,
            Some(Place::InBlobFile(pointer)) => pointer.value_bytes.into(),
            Some(Place::Unflushed) | None => 0,
        })
    }

    /// The span lies within one kind of key.
    pub(crate) fn range(&self, span: Span) -> impl Iterator<Item = Result<Scanned<'_>>> {
        let kind = match &span.0 {
            Included(first) | Excluded(first) => first[0],
            Unbounded => unreachable!("a span has a first key"),
        };
        self.recent.iter().flatten().for_each(|recent| recent.prepare_scan(kind, self.sequence));
        self.engine.tree.range(span, self.sequence, None).map(|found| {
            let (key, place) = found.into_inner()?;
            Ok(Scanned { key, place, snapshot: self })
        })
    }

    /// Blocks for as long as it takes to read the whole file.
    pub(crate) fn live_blobs(&self, file: u64) -> Result<Vec<Blob>> {
        let (mut live, mut courtesy) = (Vec::new(), Courtesy::new());
        for blob in self.engine.blobs.all_in(file)? {
            courtesy.step();
            if self.has(&blob)? {
                live.push(blob);
            }
        }
        Ok(live)
    }

    /// False once its key has been written or removed.
    pub(crate) fn has(&self, blob: &Blob) -> Result<bool> {
        Ok(self.pointer(&blob.key)? == Some(blob.pointer))
    }

    #[cfg(test)]
    pub(crate) fn blob_file_of(&self, key: &[u8]) -> Option<u64> {
        self.pointer(key).unwrap().map(|pointer| pointer.file)
    }

    fn fetch(&self, key: &[u8], place: Place, via: Via) -> Result<Bytes> {
        match place {
            Place::Here(sealed) => Ok(sealed),
            Place::InBlobFile(pointer) => self.engine.blobs.read(key, &pointer, via),
            Place::Unflushed => (self.unflushed(key, Bytes::copy_from_slice).flatten())
                .ok_or_else(|| damaged(key, "is missing")),
        }
    }

    fn pointer(&self, key: &[u8]) -> Result<Option<Pointer>> {
        match self.unflushed(key, |_| ()) {
            Some(_) => Ok(None),
            None => self.tables.pointer(key, self.sequence),
        }
    }

    fn unflushed<T>(&self, key: &[u8], take: impl Fn(&[u8]) -> T) -> Option<Option<T>> {
        self.recent.iter().flatten().find_map(|recent| recent.get(key, self.sequence, &take))
    }
}

impl Scanned<'_> {
    pub(crate) fn sealed(&self) -> Result<Bytes> {
        self.snapshot.fetch(&self.key, Place::parse(&self.key, self.place.clone())?, Via::Onward)
    }
}
