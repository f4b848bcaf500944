//! Spreads a flush's writes over time.
//!
//! The tree leaves a blob file in the kernel's cache until it syncs it. Every commit would then wait
//! behind megabytes on the disk. So the file is sent on in pieces, with a pause after each.

use std::fs::{self, File};
use std::path::PathBuf;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

use crate::kernel_cache::start_writing;

const PIECE_BYTES: usize = 256 << 10;
const PAUSE: Duration = Duration::from_millis(8);

/// A flush pauses only while this lives.
pub(super) struct Patience {
    _open: Sender<()>,
}

pub(super) struct Pace {
    folder: PathBuf,
    /// The number of the newest blob file, once it has been looked for.
    file: Option<u64>,
    unsent_bytes: usize,
    patience: Receiver<()>,
}

impl Pace {
    pub(super) fn new(folder: PathBuf) -> (Self, Patience) {
        let (open, patience) = mpsc::channel();
        (Self { folder, file: None, unsent_bytes: 0, patience }, Patience { _open: open })
    }

    /// Before a value of this size goes to a blob file.
    pub(super) fn step(&mut self, bytes: usize) {
        if self.unsent_bytes >= PIECE_BYTES {
            self.unsent_bytes = 0;
            // The tree still syncs the file, so a failure here only costs time.
            if let Some(file) = self.newest_file().and_then(|path| File::open(path).ok()) {
                start_writing(&file);
            }
            let _ = self.patience.recv_timeout(PAUSE);
        }
        self.unsent_bytes += bytes;
    }

    /// Only flushes make blob files, and number them in order.
    fn newest_file(&mut self) -> Option<PathBuf> {
        let path = |number: u64| self.folder.join(number.to_string());
        let known = self.file.or_else(|| {
            let entries = fs::read_dir(&self.folder).ok()?.flatten();
            entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).max()
        })?;
        self.file = (known..).find(|number| !path(number + 1).exists());
        self.file.map(path)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_follows_the_flush_from_one_file_to_the_next() {
        let folder = tempfile::tempdir().unwrap();
        let path = |name| folder.path().join(name);
        let (mut pace, _) = Pace::new(folder.path().into());
        assert_eq!(pace.newest_file(), None);
        for (made, newest) in [(&["3", "9", "12"][..], "12"), (&[], "12"), (&["13", "14"], "14")] {
            made.iter().for_each(|name| fs::write(path(*name), "").unwrap());
            assert_eq!(pace.newest_file(), Some(path(newest)));
        }
    }
}
