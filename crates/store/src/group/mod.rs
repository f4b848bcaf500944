//! Transactions on their way into one sync.

mod data;
mod objects;
mod omap_copy;
mod ops;
mod sharing;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;

use bytes::Bytes;
use serde::Serialize;
use shoal_map::ObjectHash;
use shoal_protocol::pg::CopyId;
use shoal_store_model::CopyRecord;

use self::omap_copy::OmapCopy;
use crate::error::Result;
use crate::files::{Files, Unsynced};
use crate::journal::Change;
use crate::keys::{self, Key, Kind, Span};
use crate::records::{Counters, Sealed, Totals, encode, seal};
use crate::tuning::Tuning;
use crate::view::{State, View};

/// About what a record takes in a table, apart from its key and any data.
const RECORD_BYTES: u64 = 48;

/// What the committer keeps in memory from one group to the next.
#[derive(Default)]
pub(crate) struct Ledger {
    pub counters: Counters,
    pub totals: BTreeMap<CopyId, Totals>,
    /// Those written since the store was opened. Most writes bring theirs unchanged.
    pub records: BTreeMap<CopyId, CopyRecord>,
    /// The keys of the partly received objects. Few chunks have one, and to look costs a search.
    pub partials: BTreeSet<Key>,
    pub omap_copy: Option<OmapCopy>,
}

/// Gathers changes on top of a view. After an error, neither it nor its ledger may be used.
pub(crate) struct Group<'a> {
    view: &'a View,
    ledger: &'a mut Ledger,
    tuning: &'a Tuning,
    /// `None` removes its key.
    changes: BTreeMap<Key, Option<Sealed>>,
    changed_totals: BTreeSet<CopyId>,
    unsynced: Unsynced,
    garbage: Garbage,
    engine_bytes: usize,
    file_bytes: usize,
    /// Of the object that is being written.
    hash: ObjectHash,
    /// Its data is unlikely to be read.
    is_cold: bool,
}

/// What a group left unreferenced. Each has a key of its own until it has been collected, so that
/// a restart finds it without a search.
#[derive(Default)]
pub(crate) struct Garbage {
    pub files: Vec<u64>,
    pub omaps: Vec<u64>,
}

impl<'a> Group<'a> {
    pub(crate) fn new(view: &'a View, ledger: &'a mut Ledger, tuning: &'a Tuning) -> Self {
        Self {
            view,
            ledger,
            tuning,
            changes: BTreeMap::new(),
            changed_totals: BTreeSet::new(),
            unsynced: Unsynced::default(),
            garbage: Garbage::default(),
            engine_bytes: 0,
            file_bytes: 0,
            hash: ObjectHash(0),
            is_cold: false,
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.changes.is_empty() && self.changed_totals.is_empty()
    }

    pub(crate) fn is_full(&self, max_engine_bytes: usize) -> bool {
        self.engine_bytes >= max_engine_bytes
            || self.engine_bytes + self.file_bytes >= self.tuning.group_bytes
    }

    pub(crate) fn engine_bytes(&self) -> usize {
        self.engine_bytes
    }

    pub(crate) fn changed_keys(&self) -> usize {
        self.changes.len()
    }

    /// Removes up to `limit` entries of a dropped omap, from `start` on, and takes them off `limit`.
    /// Returns where to go on, if anything may be left.
    pub(crate) fn collect_omap(
        &mut self,
        number: u64,
        start: Option<Key>,
        limit: &mut usize,
    ) -> Result<Option<Key>> {
        let (first, end) = keys::under(Kind::Omap.numbered(number));
        for entry in self.view.entries(Some((start.map_or(first, Bound::Included), end))) {
            let key = entry.key()?;
            if *limit == 0 {
                return Ok(Some(key));
            }
            *limit -= 1;
            self.remove_data(key)?;
        }
        self.remove(Kind::DeadOmap.numbered(number));
        Ok(None)
    }

    pub(crate) fn forget_dead_file(&mut self, number: u64) {
        self.remove(Kind::DeadFile.numbered(number));
    }

    /// Syncs the group's files, after which the changes that name them may be committed.
    pub(crate) fn finish(mut self) -> Result<(Vec<Change>, Garbage)> {
        for copy in std::mem::take(&mut self.changed_totals) {
            let key = Kind::Totals.of_copy(copy);
            let sealed = self.ledger.totals.get(&copy).map(|totals| seal(&key, encode(totals)));
            self.changes.insert(key, sealed);
        }
        self.put(Kind::Counters.alone(), encode(&self.ledger.counters));
        self.unsynced.sync()?;
        Ok((self.changes.into_iter().collect(), self.garbage))
    }

    fn totals(&mut self, copy: CopyId) -> &mut Totals {
        self.changed_totals.insert(copy);
        self.ledger.totals.entry(copy).or_default()
    }

    fn next_number(&mut self) -> u64 {
        self.ledger.counters.next_number += 1;
        self.ledger.counters.next_number - 1
    }

    fn put(&mut self, key: Key, value: impl Into<Bytes>) {
        let sealed = seal(&key, value);
        self.put_sealed(key, sealed);
    }

    fn put_sealed(&mut self, key: Key, sealed: Sealed) {
        self.engine_bytes += key.len() + sealed.value.len();
        self.changes.insert(key, Some(sealed));
    }

    fn put_record(&mut self, key: Key, record: &impl Serialize) {
        self.put(key, encode(record));
    }

    fn remove(&mut self, key: Key) {
        self.engine_bytes += key.len();
        self.count_dead(key.len());
        self.changes.insert(key, None);
    }

    /// For a record that is removed or replaced, of which these bytes are known.
    fn count_dead(&mut self, bytes: usize) {
        self.ledger.counters.dead_bytes += bytes as u64 + RECORD_BYTES;
    }

    /// A flush gives back the room of a value in a blob file, and a compaction that of any other.
    fn count_dead_value(&mut self, bytes: u64) {
        let counters = &mut self.ledger.counters;
        match bytes < self.tuning.blob_bytes as u64 {
            true => counters.dead_bytes += bytes,
            false => counters.unfreed_bytes += bytes,
        }
    }

    /// Counts the value as dead space too.
    fn remove_data(&mut self, key: Key) -> Result<()> {
        self.count_dead_value(self.view.snapshot.value_bytes(&key)?);
        self.remove(key);
        Ok(())
    }

    fn keys(&self, span: Span) -> Result<Vec<Key>> {
        let stored = self.view.entries(Some(span.clone())).map(|entry| entry.key());
        let mut keys: Vec<Key> = stored.collect::<Result<_>>()?;
        keys.retain(|key| !self.changes.contains_key(key));
        let pending = self.changes.range(span).filter(|(_, value)| value.is_some());
        keys.extend(pending.map(|(key, _)| key.clone()));
        Ok(keys)
    }

    fn remove_all(&mut self, span: Span) -> Result<()> {
        self.keys(span)?.into_iter().for_each(|key| self.remove(key));
        Ok(())
    }
}

impl State for Group<'_> {
    fn value(&self, key: &[u8]) -> Result<Option<Bytes>> {
        match self.changes.get(key) {
            Some(pending) => pending.clone().map(|sealed| sealed.verified(key)).transpose(),
            None => self.view.value(key),
        }
    }

    fn files(&self) -> &Files {
        &self.view.files
    }
}
