//! Repairs the one kind of torn write that fjall does not.
//!
//! A power cut can keep the end of an unsynced batch and lose a page in its middle. fjall then
//! finds a whole batch with a wrong checksum, and refuses to open. Every batch is synced before
//! the next is written, so such a batch is torn only if nothing follows it.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use bytes::Buf;
use xxhash_rust::xxh3::xxh3_64;

use crate::error::{At, Result};

const START: u8 = 1;
const ITEM: u8 = 2;
const END: u8 = 3;

/// Cuts off the newest journal's last batch if it alone fails its checksum, and says if it did.
pub(crate) fn drop_torn_batch(engine: &Path) -> Result<bool> {
    let Some(path) = newest(engine)? else { return Ok(false) };
    let journal = fs::read(&path).at(&path)?;
    let mut rest = &journal[..];
    loop {
        let start = journal.len() - rest.len();
        match take_batch(&mut rest) {
            Some(Batch::Intact) => {}
            Some(Batch::Wrong) if rest.iter().all(|&byte| byte == 0) => {
                tracing::warn!(?path, start, "dropping a commit that a power cut left unfinished");
                let file = File::options().write(true).open(&path).at(&path)?;
                file.set_len(start as u64).and_then(|()| file.sync_all()).at(&path)?;
                return Ok(true);
            }
            _ => return Ok(false),
        }
    }
}

enum Batch {
    Intact,
    Wrong,
}

/// Follows format 3 of fjall's journal. `None` for anything else.
fn take_batch(rest: &mut &[u8]) -> Option<Batch> {
    take_tag(rest, START)?;
    let (count, _sequence) = (rest.try_get_u32_le().ok()?, rest.try_get_u64_le().ok()?);
    let items = *rest;
    for _ in 0..count {
        take_tag(rest, ITEM)?;
        let _type_compression_and_keyspace = rest.split_off(..10)?;
        let key_bytes = usize::from(rest.try_get_u16_le().ok()?);
        let _uncompressed_bytes = rest.split_off(..4)?;
        let value_bytes = rest.try_get_u32_le().ok()? as usize;
        rest.split_off(..key_bytes + value_bytes)?;
    }
    let checksum = xxh3_64(&items[..items.len() - rest.len()]);
    take_tag(rest, END)?;
    let (stored, _magic) = (rest.try_get_u64_le().ok()?, rest.split_off(..4)?);
    Some(if stored == checksum { Batch::Intact } else { Batch::Wrong })
}

fn take_tag(rest: &mut &[u8], tag: u8) -> Option<()> {
    (*rest.split_off_first()? == tag).then_some(())
}

fn newest(engine: &Path) -> Result<Option<PathBuf>> {
    let mut journals = Vec::new();
    for entry in fs::read_dir(engine).at(engine)? {
        let path = entry.at(engine)?.path();
        let stem = path.file_name().and_then(|name| name.to_str()?.strip_suffix(".jnl"));
        let number = stem.and_then(|stem| stem.parse::<u64>().ok());
        journals.extend(number.map(|number| (number, path)));
    }
    Ok(journals.into_iter().max().map(|(_, path)| path))
}
