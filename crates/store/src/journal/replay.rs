//! Finds the commits that no table has, and tells a torn one from a damaged one.
//!
//! Each commit is synced before the next is written, so only the last can be torn, and only if the
//! witness has not seen it.

use std::collections::BTreeMap;
use std::os::unix::fs::FileExt;
use std::path::Path;

use shoal_buffers::Buffer;
use shoal_daemon::{Witness, WitnessError};

use super::Half;
use super::frame::{Change, Header};
use crate::direct::{ALIGNMENT, read};
use crate::error::{At, Result, StoreError};

const SEARCH_BYTES: usize = 1 << 20;

struct Found {
    header: Header,
    half: usize,
    offset: u64,
}

/// Returns the number of the last commit, and leaves the file that has it first.
pub(super) fn run(
    store: &Path,
    halves: &mut [Half; 2],
    seed: u64,
    flushed: u64,
    mut apply: impl FnMut(Vec<Change>),
) -> Result<(u64, Witness)> {
    let (mut frames, mut twice) = (BTreeMap::new(), None);
    for (index, half) in halves.iter().enumerate() {
        // An earlier process may have died between wiping a torn frame and its sync.
        half.file.sync_data().at(&half.path)?;
        search(half, seed, |header, offset| {
            let found = Found { header, half: index, offset };
            if header.number > flushed && frames.insert(header.number, found).is_some() {
                twice = Some(header.number);
            }
        })?;
    }
    if let Some(number) = twice {
        return Err(StoreError::Damaged(format!("the journal has commit {number} twice")));
    }
    let (mut commits, mut last_whole, mut torn) = (flushed, None, None);
    while let Some((number, found)) = frames.pop_first() {
        let path = &halves[found.half].path;
        let damaged =
            |number| StoreError::Damaged(format!("commit {number} in {path:?} cannot be read"));
        if number != commits + 1 {
            return Err(damaged(commits + 1));
        }
        let mut frame = Buffer::new(found.header.frame_bytes());
        let length = read(&halves[found.half].file, &mut frame, found.offset).at(path)?;
        frame[length..].fill(0);
        let changes = found.header.changes(&frame, seed);
        if !changes.as_deref().is_some_and(|it| found.header.has_values_of(it, seed)) {
            let was_synced =
                matches!(Witness::open(store, commits), Err(WitnessError::CommitsLost { .. }));
            if frames.is_empty() && !was_synced {
                tracing::warn!(?path, number, "dropping a commit that a power cut left unfinished");
                let mut blank = Buffer::new(ALIGNMENT);
                blank.fill(0);
                torn = Some((found, blank));
                break;
            }
            tracing::error!(?path, number, "a commit in the journal is damaged");
        }
        apply(changes.ok_or_else(|| damaged(number))?);
        halves[found.half].live = found.offset + frame.len() as u64;
        (commits, last_whole) = (number, Some((found, frame)));
    }
    // Nothing is written before the journal has been shown to be whole.
    let witness = Witness::open(store, commits)?;
    let current = last_whole.as_ref().map_or(0, |(found, _)| found.half);
    // The last sync may have failed, and left that commit in a cache alone. A torn frame is wiped,
    // since its number will be given out again.
    for (Found { half, offset, .. }, bytes) in last_whole.into_iter().chain(torn) {
        let Half { path, file, length, .. } = &mut halves[half];
        file.write_all_at(&bytes, offset).and_then(|()| file.sync_data()).at(path)?;
        *length = (offset + bytes.len() as u64).max(*length);
    }
    halves.swap(0, current);
    Ok((commits, witness))
}

/// Looks at every block, so that a lost frame hides none after it.
fn search(half: &Half, seed: u64, mut found: impl FnMut(Header, u64)) -> Result<()> {
    let mut blocks = Buffer::new(SEARCH_BYTES);
    for start in (0..half.length).step_by(SEARCH_BYTES) {
        let length = read(&half.file, &mut blocks, start).at(&half.path)?;
        for (block, offset) in blocks[..length].chunks(ALIGNMENT).zip((start..).step_by(ALIGNMENT))
        {
            Header::parse(block, seed).into_iter().for_each(|header| found(header, offset));
        }
    }
    Ok(())
}
