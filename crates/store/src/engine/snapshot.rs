//! The engine between two commits.

use std::ops::Bound::{Excluded, Included, Unbounded};
use std::sync::Arc;

use bytes::Bytes;
use lsm_tree::{AbstractTree, IterGuardImpl, SeqNo, Slice, ValueType};

use super::blobs::{Pointer, Via};
use super::{Engine, Recent, Tables};
use crate::error::Result;
use crate::keys::Span;

pub(crate) struct Snapshot {
    pub engine: Engine,
    pub sequence: SeqNo,
    /// That of the newest commits, and that of a flush that was under way.
    pub(super) recent: [Option<Arc<Recent>>; 2],
    /// They have all earlier commits.
    pub tables: Arc<Tables>,
}

impl Snapshot {
    /// The value is sealed.
    pub(crate) fn get(&self, key: &[u8], via: Via) -> Result<Option<Bytes>> {
        if let Some(sealed) = self.unflushed(key) {
            return Ok(sealed.map(Bytes::from_owner));
        }
        match self.tables.get(key, self.sequence)? {
            Some(found) if found.key.value_type == ValueType::Indirection => {
                self.read_blob(key, &Pointer::parse(key, &found.value)?, via).map(Some)
            }
            found => Ok(found.map(|found| Bytes::from_owner(found.value))),
        }
    }

    /// Zero if it is absent. It does not fetch a large value.
    pub(crate) fn value_bytes(&self, key: &[u8]) -> Result<u64> {
        Ok(match self.unflushed(key) {
            Some(sealed) => sealed.map_or(0, |sealed| sealed.len() as u64),
            None => self.engine.tree.size_of(key, self.sequence)?.map_or(0, u64::from),
        })
    }

    /// The span lies within one kind of key.
    pub(crate) fn range(&self, span: Span) -> impl Iterator<Item = IterGuardImpl> + use<> {
        let kind = match &span.0 {
            Included(first) | Excluded(first) => first[0],
            Unbounded => unreachable!("a span has a first key"),
        };
        self.recent.iter().flatten().for_each(|recent| recent.prepare_scan(kind, self.sequence));
        self.engine.tree.range(span, self.sequence, None)
    }

    pub(super) fn unflushed(&self, key: &[u8]) -> Option<Option<Slice>> {
        self.recent.iter().flatten().find_map(|recent| recent.get(key, self.sequence))
    }
}
