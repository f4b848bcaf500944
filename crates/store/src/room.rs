//! How much the store may take, and what it leaves free so that it never meets a full disk.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::fs::{FallocateFlags, fallocate, statvfs};

const MIB: u64 = 1 << 20;
const BALLAST: &str = "ballast";
/// With more free than this, a ballast would only be in the way.
const BALLAST_BELOW_FREE_BYTES: u64 = 4096 * MIB;
/// Few of the store's files are smaller, so a free inode stands for at least this much.
const BYTES_PER_INODE: u64 = 64 << 10;
/// With room to spare, the capacity holds for this long, and a commit need not ask for it.
const AMPLE_CAPACITY_LASTS: Duration = Duration::from_millis(20);
const RECOUNT_SHARERS_AFTER: Duration = Duration::from_secs(1);

/// What the store takes, and the most that it can take in all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Space {
    pub used_bytes: u64,
    pub capacity_bytes: u64,
}

/// The store refuses no write: it tells its user how much more may be submitted. Both functions
/// are called as the store opens, and then on its own thread.
pub struct Quota {
    /// The file system may allow less.
    pub capacity_bytes: u64,
    /// How many stores draw on this file system, this one included. Each gets an equal part of
    /// what is free, so that they cannot all promise the same bytes.
    pub sharers: Box<dyn Fn() -> u64 + Send>,
    /// Hears of every change, and of a group's before that group is reported.
    pub report: Box<dyn FnMut(Space, Next) + Send>,
}

/// What follows a figure, so that one wake-up can pass on both.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Next {
    Report,
    Nothing,
}

pub(crate) struct Room {
    folder: PathBuf,
    quota: Quota,
    sharers: (u64, Instant),
    has_ballast: bool,
    measured: Instant,
    pub space: Space,
    /// This store's part of what the file system has free, the reserve included.
    pub free_bytes: u64,
}

struct FileSystem {
    total_bytes: u64,
    free_bytes: u64,
}

impl Default for Quota {
    fn default() -> Self {
        Self { capacity_bytes: u64::MAX, sharers: Box::new(|| 1), report: Box::new(|_, _| ()) }
    }
}

impl Space {
    pub(crate) fn left_bytes(self) -> u64 {
        self.capacity_bytes.saturating_sub(self.used_bytes)
    }
}

impl Room {
    /// It comes before the store is opened, which may need the ballast's room.
    pub(crate) fn new(folder: &Path, quota: Quota) -> Self {
        let mut room = Self {
            folder: folder.into(),
            sharers: ((quota.sharers)().max(1), Instant::now()),
            quota,
            has_ballast: holds_ballast(folder),
            measured: Instant::now(),
            space: Space::default(),
            free_bytes: 0,
        };
        room.prepare_to_write();
        room
    }

    /// Gives up the ballast if something else has eaten into the reserve.
    pub(crate) fn prepare_to_write(&mut self) {
        if self.has_ballast
            && let share = self.share()
            && share.free_bytes < share.reserve_bytes() / 2
        {
            tracing::warn!("the file system is nearly full; giving up the ballast");
            self.has_ballast = fs::remove_file(self.folder.join(BALLAST)).is_err();
        }
    }

    /// `all_table_bytes` is dearer, and includes what a compaction has written or left behind.
    pub(crate) fn measure(
        &mut self,
        used_bytes: u64,
        table_bytes: u64,
        all_table_bytes: impl FnOnce() -> u64,
        next: Next,
    ) {
        let is_ample = self.free_bytes > BALLAST_BELOW_FREE_BYTES + 2 * table_bytes;
        let mut space = Space { used_bytes, ..self.space };
        if !is_ample || self.measured.elapsed() >= AMPLE_CAPACITY_LASTS {
            space.capacity_bytes = self.capacity(used_bytes, table_bytes, all_table_bytes);
        }
        if space != self.space {
            self.space = space;
            (self.quota.report)(space, next);
        }
    }

    fn capacity(
        &mut self,
        used_bytes: u64,
        table_bytes: u64,
        all_table_bytes: impl FnOnce() -> u64,
    ) -> u64 {
        if self.sharers.1.elapsed() >= RECOUNT_SHARERS_AFTER {
            self.sharers = ((self.quota.sharers)().max(1), Instant::now());
            self.has_ballast = holds_ballast(&self.folder);
        }
        let mut share = self.share();
        let (reserve, ballast) = (share.reserve_bytes(), share.ballast_bytes());
        if !self.has_ballast
            && (reserve + ballast..BALLAST_BELOW_FREE_BYTES).contains(&share.free_bytes)
        {
            self.has_ballast = self.make_ballast(ballast);
            share = self.share();
        }
        // A compaction may write every table anew while an earlier one's inputs are still in use.
        let mut kept = reserve + table_bytes * 3 / 2 + if self.has_ballast { 0 } else { ballast };
        if share.free_bytes < kept + used_bytes / 4 {
            // What one has taken of that so far must not count twice, or writes would be refused.
            let taken = all_table_bytes().saturating_sub(table_bytes).min(table_bytes);
            kept -= taken / self.sharers.0;
            share = self.share();
        }
        let possible = used_bytes.saturating_add(share.free_bytes).saturating_sub(kept);
        (self.free_bytes, self.measured) = (share.free_bytes, Instant::now());
        possible.min(self.quota.capacity_bytes).max(1)
    }

    /// A file system that cannot allocate ahead goes without.
    fn make_ballast(&self, bytes: u64) -> bool {
        let path = self.folder.join(BALLAST);
        let made = File::create(&path)
            .and_then(|file| Ok(fallocate(file, FallocateFlags::empty(), 0, bytes)?));
        made.inspect_err(|_| _ = fs::remove_file(&path)).is_ok()
    }

    /// A file system that states no size sets no limit.
    fn share(&self) -> FileSystem {
        let Some(found) = statvfs(&self.folder).ok().filter(|found| found.f_blocks > 0) else {
            return FileSystem { total_bytes: u64::MAX, free_bytes: u64::MAX };
        };
        let mut free_bytes = found.f_bavail.saturating_mul(found.f_frsize);
        if found.f_files > 0 {
            free_bytes = free_bytes.min(found.f_favail.saturating_mul(BYTES_PER_INODE));
        }
        let total_bytes = found.f_blocks.saturating_mul(found.f_frsize);
        let (sharers, _) = self.sharers;
        FileSystem { total_bytes: total_bytes / sharers, free_bytes: free_bytes / sharers }
    }
}

/// A crash can leave the file without its room, and an operator may remove it.
fn holds_ballast(folder: &Path) -> bool {
    fs::metadata(folder.join(BALLAST)).is_ok_and(|ballast| ballast.len() > 0)
}

impl FileSystem {
    /// For a flush, a blob file being vacated, the copies that a ranged write makes, and deletes.
    fn reserve_bytes(&self) -> u64 {
        (self.total_bytes / 16).clamp(4 * MIB, 1024 * MIB)
    }

    /// Enough to flush what a restart finds in the journal, and to go on to delete.
    fn ballast_bytes(&self) -> u64 {
        (self.total_bytes / 16).clamp(MIB, 64 * MIB)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ballast_that_is_empty_or_gone_is_made_anew() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join(BALLAST);
        let found = statvfs(folder.path()).unwrap();
        // However large the file system, this store's part is small enough to want a ballast.
        let sharers = (found.f_bavail * found.f_frsize).div_ceil(3072 * MIB);
        let is_made = |room: &mut Room| {
            room.measure(0, 0, || 0, Next::Nothing);
            path.metadata().is_ok_and(|ballast| ballast.len() >= MIB)
        };
        File::create(&path).unwrap();
        let quota = Quota { sharers: Box::new(move || sharers), ..Quota::default() };
        let mut room = Room::new(folder.path(), quota);
        assert!(is_made(&mut room));
        fs::remove_file(&path).unwrap();
        room.sharers.1 -= RECOUNT_SHARERS_AFTER;
        assert!(is_made(&mut room));
    }
}
