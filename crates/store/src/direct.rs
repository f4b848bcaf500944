//! Reads and writes that pass by the kernel's cache, where the file system allows that.
//!
//! Filling the cache costs far more processor time than the transfer itself, and data that must be
//! synced at once gains nothing by it.
//!
//! A disk gets a transfer as a list of its contiguous parts, and a virtual one may pay more for each
//! part than for its bytes. So transfers go through huge pages, even at the price of a copy.

use std::fs::{File, OpenOptions};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use bytes::Bytes;
use shoal_buffers::{Buffer, HUGE_PAGE_BYTES};

/// Of every direct transfer's address, offset and length.
pub(crate) const ALIGNMENT: usize = shoal_buffers::PAGE_BYTES;
/// A smaller read gains too little from a huge page to take one.
const SCATTERED_BYTES: usize = 128 << 10;

/// Gathers bytes of any alignment, and writes them in whole blocks.
pub(crate) struct Staged<'a> {
    stage: &'a mut Buffer,
    filled: usize,
    file: &'a File,
    offset: u64,
}

/// The file works either way, so a file system without direct I/O only costs speed.
pub(crate) fn open(options: &OpenOptions, path: &Path) -> io::Result<File> {
    #[cfg(target_os = "linux")]
    match options.clone().custom_flags(rustix::fs::OFlags::DIRECT.bits() as i32).open(path) {
        Err(error) if error.kind() == io::ErrorKind::InvalidInput => {}
        opened => return opened,
    }
    options.open(path)
}

/// Turns direct I/O on or off for an open file, with the same fallback.
pub(crate) fn switch(_file: &File, _is_direct: bool) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    {
        use rustix::fs::{OFlags, fcntl_getfl, fcntl_setfl};

        let mut flags = fcntl_getfl(_file)?;
        flags.set(OFlags::DIRECT, _is_direct);
        match fcntl_setfl(_file, flags) {
            Err(rustix::io::Errno::INVAL) if _is_direct => {}
            switched => switched?,
        }
    }
    Ok(())
}

/// Fills `out` as far as the file goes, and says how far that is.
pub(crate) fn read(file: &File, out: &mut [u8], offset: u64) -> io::Result<usize> {
    let mut length = 0;
    while length < out.len() && length % ALIGNMENT == 0 {
        match file.read_at(&mut out[length..], offset + length as u64) {
            Ok(0) => break,
            Ok(more) => length += more,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(length)
}

/// As [`read`], into memory of its own that is no larger than it need be.
pub(crate) fn fetch(file: &File, length: usize, offset: u64) -> io::Result<Bytes> {
    let unit = if length < SCATTERED_BYTES { ALIGNMENT } else { HUGE_PAGE_BYTES };
    let mut pages = Buffer::new(length.next_multiple_of(unit));
    let found = read(file, &mut pages[..length], offset)?;
    if pages.len() == length {
        return Ok(pages.freeze().slice(..found));
    }
    let mut fitting = Buffer::new(found);
    fitting.copy_from_slice(&pages[..found]);
    Ok(fitting.freeze())
}

/// For [`Staged`].
pub(crate) fn stage() -> Buffer {
    Buffer::new(HUGE_PAGE_BYTES)
}

impl<'a> Staged<'a> {
    /// `offset` is aligned.
    pub(crate) fn new(stage: &'a mut Buffer, file: &'a File, offset: u64) -> Self {
        Self { stage, filled: 0, file, offset }
    }

    pub(crate) fn put(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        if self.filled == 0 && bytes.as_ptr().align_offset(ALIGNMENT) == 0 {
            let blocks;
            (blocks, bytes) = bytes.split_at(bytes.len() - bytes.len() % HUGE_PAGE_BYTES);
            self.file.write_all_at(blocks, self.offset)?;
            self.offset += blocks.len() as u64;
        }
        while !bytes.is_empty() {
            let part;
            (part, bytes) = bytes.split_at(bytes.len().min(self.stage.len() - self.filled));
            self.stage[self.filled..][..part.len()].copy_from_slice(part);
            self.filled += part.len();
            if self.filled == self.stage.len() {
                self.write()?;
            }
        }
        Ok(())
    }

    /// Writes what is left, with zeros up to `end`, which is aligned.
    pub(crate) fn finish(mut self, end: u64) -> io::Result<()> {
        while self.offset < end {
            let length = self.stage.len().min((end - self.offset) as usize);
            self.stage[self.filled..length].fill(0);
            self.filled = length;
            self.write()?;
        }
        Ok(())
    }

    fn write(&mut self) -> io::Result<()> {
        self.file.write_all_at(&self.stage[..self.filled], self.offset)?;
        self.offset += std::mem::take(&mut self.filled) as u64;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_length_comes_back_whole_from_either_side_of_a_huge_page() {
        let folder = tempfile::tempdir().unwrap();
        let mut data = Buffer::new(3 * HUGE_PAGE_BYTES);
        data.iter_mut().enumerate().for_each(|(at, byte)| *byte = (at % 251) as u8);
        let near = |pages: usize| [-4096, -1, 0, 1].map(|by| (pages << 21).strict_add_signed(by));
        for (start, length) in [0, 1].into_iter().flat_map(|start| {
            [near(1), near(2)].into_iter().flatten().map(move |length| (start, length))
        }) {
            let (data, end) = (&data[start..][..length], length.next_multiple_of(ALIGNMENT));
            let path = folder.path().join(format!("{start}-{length}"));
            let file = open(File::options().read(true).write(true).create(true), &path).unwrap();
            let mut stage = stage();
            let mut out = Staged::new(&mut stage, &file, 0);
            out.put(data).and_then(|()| out.finish(end as u64)).unwrap();
            let padded = fetch(&file, end, 0).unwrap();
            assert!(padded.len() == end && padded[..length] == *data);
            assert!(padded[length..].iter().all(|byte| *byte == 0));
            file.set_len(length as u64).unwrap();
            assert!(fetch(&file, end, 0).unwrap() == data);
        }
    }
}
