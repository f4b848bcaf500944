//! One state of the store, and the reads that both readers and the committer make.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use lsm_tree::Slice;
use serde::de::DeserializeOwned;
use shoal_buffers::Buffer;
use shoal_protocol::object::ObjectId;
use shoal_protocol::pg::CopyId;

use crate::engine::{Located, Scanned, Snapshot, Via};
use crate::error::{Result, StoreError};
use crate::files::Files;
use crate::keys::{self, Key, Kind, Span};
use crate::manifest::{ExtentId, Manifest, Source, length_of};
use crate::records::{Named, Sealed, damaged, decode};

/// The store between two groups, all of it synced.
pub(crate) struct View {
    pub snapshot: Snapshot,
    pub files: Files,
    /// What it names stays on disk until this is set.
    pub dropped: Arc<OnceLock<()>>,
}

/// A view that reads blob files in this way.
pub(crate) struct Through<'a>(pub &'a View, pub Via);

/// A view for a backfill, which reads each value once and has looked for many of them together.
pub(crate) struct Sweep<'a>(&'a View, Located);

/// What can be told of an object.
pub(crate) enum Stored {
    Whole(Manifest),
    /// Its manifest cannot be read, and this is what the index by name has.
    Damaged(Named),
}

/// A [`View`], or a view with a group's changes on top.
pub(crate) trait State {
    fn value(&self, key: &[u8]) -> Result<Option<Bytes>>;

    fn files(&self) -> &Files;

    fn record<T: DeserializeOwned>(&self, key: &[u8]) -> Result<Option<T>> {
        self.value(key)?.map(|value| decode(key, &value)).transpose()
    }

    fn stored(&self, copy: CopyId, object: &ObjectId) -> Result<Option<Stored>> {
        match self.record(&keys::object(copy, object)) {
            Ok(manifest) => Ok(manifest.map(Stored::Whole)),
            // A write would give up for good a manifest that is whole.
            Err(error @ StoreError::Exhausted(_)) => Err(error),
            Err(error) => {
                Ok(self.record(&keys::index(copy, object)).map_err(|_| error)?.map(Stored::Damaged))
            }
        }
    }

    /// `range` must lie within the object.
    fn data(&self, manifest: &Manifest, range: Range<u64>) -> Result<Bytes> {
        let (mut data, mut filled) = (None, 0);
        for piece in manifest.within(range.clone()) {
            let span = piece.span();
            let place = (span.start - range.start) as usize..(span.end - range.start) as usize;
            let part = match piece.source {
                Source::Inline(part) => part,
                Source::Extent(ExtentId::Value(number), part) => {
                    let key = Kind::Extent.numbered(number);
                    let value = self.value(&key)?.filter(|value| value.len() as u64 >= part.end);
                    let value = value.ok_or_else(|| damaged(&key, "is missing or too short"))?;
                    value.slice(part.start as usize..part.end as usize)
                }
                Source::Extent(id @ ExtentId::File(number), part) => {
                    self.files().read(number, &manifest.extents[&id], part)?
                }
            };
            if span == range {
                return Ok(part);
            }
            let data = data.get_or_insert_with(|| Buffer::new(length_of(&range) as usize));
            data[filled..place.start].fill(0);
            filled = place.end;
            data[place].copy_from_slice(&part);
        }
        if range.is_empty() {
            return Ok(Bytes::new());
        }
        let mut data = data.unwrap_or_else(|| Buffer::new(length_of(&range) as usize));
        data[filled..].fill(0);
        Ok(data.freeze())
    }
}

impl Stored {
    pub(crate) fn named(&self) -> Named {
        match self {
            Self::Whole(manifest) => manifest.named(),
            Self::Damaged(named) => *named,
        }
    }
}

impl View {
    /// The version and size of an object that is known to exist, from whichever record is whole.
    pub(crate) fn named(&self, copy: CopyId, object: &ObjectId) -> Result<Named> {
        let named = match self.stored(copy, object) {
            Err(_) => self.record(&keys::index(copy, object))?,
            stored => stored?.map(|stored| stored.named()),
        };
        named.ok_or_else(|| damaged(&keys::object(copy, object), "is in only one of two indexes"))
    }

    /// In order of key. A value is fetched and verified only when its entry is taken.
    pub(crate) fn entries(&self, span: Option<Span>) -> impl Iterator<Item = Entry<'_>> {
        span.map(|span| self.snapshot.range(span)).into_iter().flatten().map(Entry)
    }

    pub(crate) fn value_via(&self, key: &[u8], via: Via) -> Result<Option<Bytes>> {
        self.value_among(key, via, &Located::default())
    }

    pub(crate) fn sweep(&self, keys: impl Iterator<Item = Key>) -> Sweep<'_> {
        Sweep(self, self.snapshot.locate(keys.collect()))
    }

    fn value_among(&self, key: &[u8], via: Via, located: &Located) -> Result<Option<Bytes>> {
        self.snapshot.get(key, via, located)?.map(|sealed| verified(key, sealed)).transpose()
    }
}

impl Drop for View {
    fn drop(&mut self) {
        self.dropped.get_or_init(|| ());
    }
}

impl State for View {
    fn value(&self, key: &[u8]) -> Result<Option<Bytes>> {
        self.value_via(key, Via::Either)
    }

    fn files(&self) -> &Files {
        &self.files
    }
}

impl State for Through<'_> {
    fn value(&self, key: &[u8]) -> Result<Option<Bytes>> {
        self.0.value_via(key, self.1)
    }

    fn files(&self) -> &Files {
        &self.0.files
    }
}

impl State for Sweep<'_> {
    fn value(&self, key: &[u8]) -> Result<Option<Bytes>> {
        self.0.value_among(key, Via::Once, &self.1)
    }

    fn files(&self) -> &Files {
        &self.0.files
    }
}

pub(crate) struct Entry<'a>(Result<Scanned<'a>>);

impl Entry<'_> {
    pub(crate) fn key(self) -> Result<Key> {
        Ok(self.0?.key.to_vec())
    }

    /// Gives the key even if the value is damaged.
    pub(crate) fn key_and_value(self) -> Result<(Slice, Result<Bytes>)> {
        let found = self.0?;
        let value = found.sealed().and_then(|sealed| verified(&found.key, sealed));
        Ok((found.key, value))
    }

    pub(crate) fn pair(self) -> Result<(Slice, Bytes)> {
        let (key, value) = self.key_and_value()?;
        Ok((key, value?))
    }

    pub(crate) fn record<T: DeserializeOwned>(self) -> Result<(Slice, T)> {
        let (key, value) = self.pair()?;
        let record = decode(&key, &value)?;
        Ok((key, record))
    }
}

fn verified(key: &[u8], sealed: Bytes) -> Result<Bytes> {
    Sealed::split(key, sealed)?.verified(key)
}
