//! One state of the store, and the reads that both readers and the committer make.

use std::convert::Infallible;
use std::ops::Range;
use std::sync::mpsc;

use bytes::Bytes;
use fjall::{Guard, Keyspace, Readable, Slice, Snapshot};
use serde::de::DeserializeOwned;

use crate::error::Result;
use crate::files::Files;
use crate::keys::{Key, Kind, Span};
use crate::manifest::{ExtentId, Manifest, Source, length_of};
use crate::records::{damaged, decode, unseal};

/// The store between two groups, all of it synced.
pub(crate) struct View {
    pub snapshot: Snapshot,
    pub keyspace: Keyspace,
    pub files: Files,
    pub file_bytes: u64,
    /// Nothing is ever sent. The janitor keeps this view's files until the channel closes.
    pub _keeps_files: mpsc::Sender<Infallible>,
}

/// A [`View`], or a view with a group's changes on top.
pub(crate) trait State {
    fn value(&self, key: &[u8]) -> Result<Option<Bytes>>;

    fn files(&self) -> &Files;

    fn record<T: DeserializeOwned>(&self, key: &[u8]) -> Result<Option<T>> {
        self.value(key)?.map(|value| decode(key, &value)).transpose()
    }

    /// `range` must lie within the object.
    fn data(&self, manifest: &Manifest, range: Range<u64>) -> Result<Bytes> {
        let mut data = Vec::new();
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
                    let out = &mut zeroed(&mut data, &range)[place];
                    self.files().read(number, &manifest.extents[&id], part.start, out)?;
                    continue;
                }
            };
            if span == range {
                return Ok(part);
            }
            zeroed(&mut data, &range)[place].copy_from_slice(&part);
        }
        zeroed(&mut data, &range);
        Ok(data.into())
    }
}

impl View {
    /// In order of key. A value is fetched and verified only when its entry is taken.
    pub(crate) fn entries(&self, span: Option<Span>) -> impl Iterator<Item = Entry> + use<> {
        span.map(|span| self.snapshot.range(&self.keyspace, span)).into_iter().flatten().map(Entry)
    }

    /// Zero if it is absent. It does not fetch a large value.
    pub(crate) fn value_bytes(&self, key: &[u8]) -> Result<u64> {
        Ok(self.snapshot.size_of(&self.keyspace, key)?.map_or(0, u64::from))
    }
}

impl State for View {
    fn value(&self, key: &[u8]) -> Result<Option<Bytes>> {
        self.snapshot.get(&self.keyspace, key)?.map(|sealed| verified(key, sealed)).transpose()
    }

    fn files(&self) -> &Files {
        &self.files
    }
}

pub(crate) struct Entry(Guard);

impl Entry {
    pub(crate) fn key(self) -> Result<Key> {
        Ok(self.0.key()?.to_vec())
    }

    pub(crate) fn pair(self) -> Result<(Slice, Bytes)> {
        let (key, sealed) = self.0.into_inner()?;
        let value = verified(&key, sealed)?;
        Ok((key, value))
    }

    pub(crate) fn record<T: DeserializeOwned>(self) -> Result<(Slice, T)> {
        let (key, value) = self.pair()?;
        let record = decode(&key, &value)?;
        Ok((key, record))
    }
}

fn verified(key: &[u8], sealed: Slice) -> Result<Bytes> {
    let length = unseal(key, &sealed)?.len();
    Ok(Bytes::from_owner(sealed).slice(..length))
}

/// Allocates on first use, in one step, so that the zeros are the allocator's own.
fn zeroed<'a>(data: &'a mut Vec<u8>, range: &Range<u64>) -> &'a mut [u8] {
    if data.is_empty() {
        *data = vec![0; length_of(range) as usize];
    }
    data
}
