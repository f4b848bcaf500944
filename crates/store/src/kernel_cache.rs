//! Steering the kernel's cache of files, as far as Linux allows. Elsewhere it goes its own way.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

/// Asks the kernel to forget these synced bytes, so that the next read goes to the disk.
#[cfg(target_os = "linux")]
pub(crate) fn evict(file: &File, range: Range<u64>) {
    use crate::files::PAGE_BYTES;

    let start = range.start - range.start % PAGE_BYTES;
    let length = std::num::NonZeroU64::new(range.end.next_multiple_of(PAGE_BYTES) - start);
    // It is only advice, and the read is verified either way.
    let _ = rustix::fs::fadvise(file, start, length, rustix::fs::Advice::DontNeed);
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

/// Has the kernel begin to write the file out. It waits for nothing, and makes nothing durable.
#[cfg(target_os = "linux")]
#[allow(unsafe_code, reason = "it takes no pointer, and the descriptor is open")]
pub(crate) fn start_writing(file: &File) {
    let descriptor = std::os::fd::AsRawFd::as_raw_fd(file);
    unsafe { libc::sync_file_range(descriptor, 0, 0, libc::SYNC_FILE_RANGE_WRITE) };
}

#[cfg(not(target_os = "linux"))]
pub(crate) fn start_writing(_: &File) {}
