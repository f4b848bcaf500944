//! Tells damage to a log from a crash.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use crc_fast::crc32_iscsi as crc32c;
use rustix::time::Timespec;

/// A file beside a log, which counts the commits that were synced.
///
/// Storage engines take a damaged record for the torn end of their log, and drop all that follows.
/// The witness shows that loss. It is written after each sync and is never synced itself, so it
/// may lag but cannot run ahead.
#[derive(Debug)]
pub struct Witness {
    path: PathBuf,
    file: File,
    /// By the clock that dates files.
    touched: Option<Timespec>,
}

#[derive(Debug, thiserror::Error)]
pub enum WitnessError {
    #[error("{synced} commits were synced in {folder:?}, and only {found} can be read back")]
    CommitsLost { folder: PathBuf, synced: u64, found: u64 },
    #[error("I/O on {path:?} failed: {cause}")]
    Io { path: PathBuf, cause: io::Error },
}

impl Witness {
    /// Fails if fewer commits were `found` in the log than were once synced. A witness that is
    /// absent or torn proves nothing.
    pub fn open(folder: &Path, found: u64) -> Result<Self, WitnessError> {
        let (path, mut stored) = (folder.join("witness"), Vec::new());
        let file =
            (File::options().create(true).truncate(false).read(true).write(true).open(&path))
                .and_then(|mut file| file.read_to_end(&mut stored).map(|_| file))
                .map_err(|cause| WitnessError::Io { path: path.clone(), cause })?;
        match stored.first_chunk().copied().map(u64::from_le_bytes) {
            Some(synced) if synced > found && stored == sealed(synced) => {
                Err(WitnessError::CommitsLost { folder: folder.into(), synced, found })
            }
            _ => Ok(Self { path, file, touched: None }),
        }
    }

    /// Optional, before a write to the log; `commits` are synced already.
    ///
    /// The first write to a file in each tick of the kernel's clock changes its inode, and the two
    /// inodes tend to share a block. This lets one sync carry both changes, rather than two.
    pub fn prepare(&mut self, commits: u64) -> Result<(), WitnessError> {
        let tick = crate::clock::file_time();
        if std::mem::replace(&mut self.touched, tick) == tick {
            Ok(())
        } else {
            self.record(commits)
        }
    }

    /// Call it only once that many commits are synced.
    pub fn record(&self, commits: u64) -> Result<(), WitnessError> {
        let written = self.file.write_all_at(&sealed(commits), 0);
        written.map_err(|cause| WitnessError::Io { path: self.path.clone(), cause })
    }
}

fn sealed(commits: u64) -> Vec<u8> {
    let count = commits.to_le_bytes();
    [&count[..], &crc32c(&count).to_le_bytes()].concat()
}
