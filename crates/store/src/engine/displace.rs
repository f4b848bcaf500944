//! Takes the values that a flush replaces or removes off the counts of their blob files.
//!
//! A mistake or damage here leaves a count too high, which only keeps its file.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};

use lsm_tree::SeqNo;

use super::Tables;
use super::blobs::BlobFile;
use super::recent::Latest;
use crate::courtesy::Courtesy;
use crate::error::{Result, StoreError};
use crate::keys::{self, Kind};
use crate::records::{Counters, damaged};

/// The files that lose values, as they will be afterwards. Only keys of `kinds` are in any.
pub(super) fn displace(
    tables: &Tables,
    changes: &[Latest],
    kinds: &BTreeSet<u8>,
) -> Result<BTreeMap<u64, BlobFile>> {
    let counters = tables.record::<Counters>(&Kind::Counters.alone()).ok().flatten();
    let is_new = |key| counters.zip(keys::count_in(key)).is_some_and(|(it, n)| n >= it.next_number);
    let (mut files, mut courtesy, mut damage) = (BTreeMap::new(), Courtesy::new(), None);
    for Latest { key, .. } in
        changes.iter().filter(|it| kinds.contains(&it.key[0]) && !is_new(it.key))
    {
        courtesy.step();
        // There is no later chance, and the disk's error may be a passing one.
        match subtract(tables, key, &mut files).or_else(|_| subtract(tables, key, &mut files)) {
            Err(error @ StoreError::Exhausted(_)) => return Err(error),
            // To fail would stop the store at every start, since the change stays in the journal.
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
