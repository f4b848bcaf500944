//! Steering the kernel's cache of files, as far as Linux allows. Elsewhere it goes its own way.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

#[cfg(target_os = "linux")]
use {
    rustix::fs::{Advice, fadvise},
    std::num::NonZero,
};

use crate::files::PAGE_BYTES;

const AHEAD_BYTES: u64 = 128 << 10;

/// Asks the kernel to forget these synced bytes, so that the next read goes to the disk.
#[cfg(target_os = "linux")]
pub(crate) fn evict(file: &File, range: Range<u64>) {
    let start = range.start - range.start % PAGE_BYTES;
    let length = NonZero::new(range.end.next_multiple_of(PAGE_BYTES) - start);
    // It is only advice, and the read is verified either way.
    let _ = fadvise(file, start, length, Advice::DontNeed);
}

#[cfg(not(target_os = "linux"))]
pub(crate) fn evict(_: &File, _: Range<u64>) {}

/// Fails rather than wait for the disk, on a file system that offers the choice.
pub(crate) fn read_cached(file: &File, out: &mut [u8], offset: u64) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    {
        use rustix::io::{Errno, ReadWriteFlags, preadv2};

        match preadv2(file, &mut [io::IoSliceMut::new(out)], offset, ReadWriteFlags::NOWAIT) {
            Ok(length) if length == out.len() => return Ok(()),
            Ok(_) | Err(Errno::AGAIN) => return Err(io::ErrorKind::WouldBlock.into()),
            Err(_) => {}
        }
    }
    file.read_exact_at(out, offset)
}

/// Turns off the kernel's own reading ahead. A backfill wants one stretch of each blob file at a
/// time, and the kernel would read as much again beyond it.
pub(crate) fn read_no_further(_file: &File) {
    #[cfg(target_os = "linux")]
    let _ = fadvise(_file, 0, None, Advice::Random);
}

/// If the cache lacks these bytes, it is filled with some more too.
pub(crate) fn read_onward(file: &File, out: &mut [u8], offset: u64) -> io::Result<()> {
    read_cached(file, out, offset).or_else(|_| read_ahead(file, out, offset))
}

/// As [`read_onward`], in the place of what was last read ahead. So a backfill of cold data pushes
/// little else out of the cache, and keeps using the same memory.
pub(crate) fn read_once(file: &File, out: &mut [u8], offset: u64) -> io::Result<()> {
    read_cached(file, out, offset).or_else(|_| {
        let end = offset - offset % PAGE_BYTES;
        if end > 0 {
            evict(file, end.saturating_sub(AHEAD_BYTES + 2 * PAGE_BYTES)..end);
        }
        read_ahead(file, out, offset)
    })
}

fn read_ahead(file: &File, out: &mut [u8], offset: u64) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    let _ = fadvise(file, offset, NonZero::new(out.len() as u64 + AHEAD_BYTES), Advice::WillNeed);
    file.read_exact_at(out, offset)
}

/// Has the kernel begin to write the file out. It waits for nothing, and makes nothing durable.
#[cfg(target_os = "linux")]
#[allow(unsafe_code, reason = "it takes no pointer, and the descriptor is open")]
pub(crate) fn start_writing(file: &File) {
    let descriptor = std::os::fd::AsRawFd::as_raw_fd(file);
    unsafe { libc::sync_file_range(descriptor, 0, 0, libc::SYNC_FILE_RANGE_WRITE) };
}

#[cfg(not(target_os = "linux"))]
pub(crate) fn start_writing(_: &File) {}
