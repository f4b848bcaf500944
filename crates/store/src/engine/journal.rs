//! Mends the journal before fjall reads it.
//!
//! fjall refuses a whole batch with a wrong checksum. A power cut can leave one, by losing a page
//! in its middle, and that batch is dropped. One that was synced has been damaged since. If the
//! damage lies within objects, the batch is let through, and those values go on failing their own
//! checksums.
//!
//! No checksum covers a batch's sequence number, and a wrong one would let older values win. So
//! each batch also holds the least number that it can have, which orders it just as well.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use bytes::Buf;
use shoal_daemon::{Witness, WitnessError};
use shoal_protocol::object::ObjectId;
use xxhash_rust::xxh3::xxh3_64;

use crate::error::{At, Result, StoreError};
use crate::keys::{self, COPY_PREFIX_BYTES, Kind, NUMBER_PREFIX_BYTES};
use crate::records::{Counters, unseal};

const START: u8 = 1;
const ITEM: u8 = 2;
const END: u8 = 3;
/// A batch starts with a tag and a count.
const SEQUENCE_OFFSET: usize = 5;
/// What follows a batch's last tag: its checksum, and a magic number.
const TRAILER_BYTES: usize = 12;

struct Batch<'a> {
    sequence: u64,
    /// Sealed, by key. Removals are left out.
    values: Vec<(&'a [u8], &'a [u8])>,
    checksum: u64,
    is_intact: bool,
}

pub(super) fn mend(path: &Path, store: &Path) -> Result<()> {
    let journal = fs::read(path).at(path)?;
    let file = File::options().write(true).open(path).at(path)?;
    let put = |number: u64, place: usize| file.write_all_at(&number.to_le_bytes(), place as u64);
    let mut rest = &journal[..];
    while let (start, Some(batch)) = (journal.len() - rest.len(), take_batch(&mut rest)) {
        let end = journal.len() - rest.len();
        // Every batch is synced before the next is written.
        if rest.iter().all(|&byte| byte == 0) {
            if !batch.is_intact && !batch.is_witnessed(store) {
                tracing::warn!(?path, start, "dropping a commit that a power cut left unfinished");
                return file.set_len(start as u64).at(path);
            }
            // After a failed sync Linux keeps the pages as clean, and no later sync writes them.
            file.write_all_at(&journal[start..end], start as u64).at(path)?;
        }
        if !batch.is_intact {
            if !batch.has_only_damaged_objects() {
                return Err(StoreError::Damaged(format!(
                    "the commit at byte {start} of {path:?} fails its checksum"
                )));
            }
            tracing::error!(?path, start, "the journal holds a damaged object");
            put(batch.checksum, end - TRAILER_BYTES).at(path)?;
        }
        let least = batch.value(Kind::Sequence).and_then(|mut value| value.try_get_u64_le().ok());
        if let Some(least) = least.filter(|&least| least != batch.sequence) {
            put(least, start + SEQUENCE_OFFSET).at(path)?;
        }
    }
    // fjall syncs the journal as it opens.
    Ok(())
}

pub(super) fn empty(path: &Path) -> Result<()> {
    let file = File::options().write(true).open(path).at(path)?;
    file.set_len(0).and_then(|()| file.sync_all()).at(path)
}

pub(super) fn newest(engine: &Path) -> Result<Option<PathBuf>> {
    let mut journals = Vec::new();
    for entry in fs::read_dir(engine).at(engine)? {
        let path = entry.at(engine)?.path();
        let stem = path.file_name().and_then(|name| name.to_str()?.strip_suffix(".jnl"));
        let number = stem.and_then(|stem| stem.parse::<u64>().ok());
        journals.extend(number.map(|number| (number, path)));
    }
    Ok(journals.into_iter().max().map(|(_, path)| path))
}

impl Batch<'_> {
    fn is_witnessed(&self, store: &Path) -> bool {
        let counters = self.value(Kind::Counters).map(postcard::from_bytes::<Counters>);
        counters.and_then(|counters| counters.ok()).is_some_and(|found| {
            let without_it = Witness::open(store, found.groups.saturating_sub(1));
            matches!(without_it, Err(WitnessError::CommitsLost { .. }))
        })
    }

    fn has_only_damaged_objects(&self) -> bool {
        let mut damaged =
            self.values.iter().filter(|(key, sealed)| unseal(key, sealed).is_err()).peekable();
        damaged.peek().is_some() && damaged.all(|(key, _)| self.hides_nothing(key))
    }

    /// The damage may be in the key, and the true key would then keep an older value. An extent
    /// has no other value, and a manifest's key is borne out by the index by name.
    fn hides_nothing(&self, key: &[u8]) -> bool {
        let is_manifest_of = |name_key: &[u8]| {
            let (copy, name) =
                (keys::parse_copy(name_key).ok()?, keys::parse_name(name_key, COPY_PREFIX_BYTES));
            Some(keys::object(copy, &ObjectId::head(name.ok()?)) == key)
        };
        let mut names = self.intact().filter(|(key, _)| key.first() == Some(&(Kind::Name as u8)));
        (key.len() == NUMBER_PREFIX_BYTES && key[0] == Kind::Extent as u8)
            || names.any(|(name_key, _)| is_manifest_of(name_key) == Some(true))
    }

    fn value(&self, kind: Kind) -> Option<&[u8]> {
        let (key, sealed) = self.values.iter().find(|(key, _)| *key == [kind as u8])?;
        unseal(key, sealed).ok()
    }

    fn intact(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.values.iter().filter_map(|&(key, sealed)| Some((key, unseal(key, sealed).ok()?)))
    }
}

/// Follows format 3 of fjall's journal. `None` for anything else.
fn take_batch<'a>(rest: &mut &'a [u8]) -> Option<Batch<'a>> {
    take_tag(rest, START)?;
    let (count, sequence) = (rest.try_get_u32_le().ok()?, rest.try_get_u64_le().ok()?);
    let (items, mut values) = (*rest, Vec::new());
    for _ in 0..count {
        take_tag(rest, ITEM)?;
        let _type_compression_and_keyspace = rest.split_off(..10)?;
        let key_bytes = usize::from(rest.try_get_u16_le().ok()?);
        let _uncompressed_bytes = rest.split_off(..4)?;
        let value_bytes = rest.try_get_u32_le().ok()? as usize;
        let (key, value) = (rest.split_off(..key_bytes)?, rest.split_off(..value_bytes)?);
        values.extend((!value.is_empty()).then_some((key, value)));
    }
    let checksum = xxh3_64(&items[..items.len() - rest.len()]);
    take_tag(rest, END)?;
    let stored = rest.split_off(..TRAILER_BYTES)?.get_u64_le();
    Some(Batch { sequence, values, checksum, is_intact: stored == checksum })
}

fn take_tag(rest: &mut &[u8], tag: u8) -> Option<()> {
    (*rest.split_off_first()? == tag).then_some(())
}
