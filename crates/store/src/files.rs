//! Large extents, each a file that is written once and named by its number.
//!
//! Consecutive numbers share a folder, so what a crash left behind is found in the newest folders
//! alone.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use shoal_buffers::{BlockChecksums, Buffer, crc32c};
use xxhash_rust::xxh3::xxh3_64_with_seed as hash;

use crate::direct::{self, ALIGNMENT, Staged};
use crate::error::{At, Result, StoreError};
use crate::folder::sync_folder;
use crate::kernel_cache::evict;
use crate::manifest::Extent;

pub(crate) const PAGE_BYTES: u64 = 4096;
/// From this size on, a transfer passes by the kernel's cache, unless it is often read.
const DIRECT_BYTES: usize = 256 << 10;
/// The kernel's cache is read and checksummed in pieces that the processor's cache holds.
const PIECE_BYTES: usize = 256 << 10;
const REMEMBERED_READS: usize = 1024;
/// To fill the cache costs about as much as a direct read, so a second read does not yet pay for it.
const DIRECT_READS: u64 = 2;
const COUNT_BITS: u32 = 2;
const FILES_PER_FOLDER: u64 = 4096;
/// Files are made empty, so many at a time, to share the sync of their folder.
const FILES_MADE_TOGETHER: u64 = 16;
/// Bounds the descriptors that one group holds.
const MAX_UNSYNCED_FILES: usize = 64;

#[derive(Clone, Debug)]
pub(crate) struct Files {
    root: Arc<Path>,
    is_uncached: bool,
    /// Hashes of large reads, each in the place that it picks, with a count in its lowest bits.
    recent_reads: Arc<[AtomicU64]>,
}

/// What has been written and is not yet safe from a power cut.
#[derive(Default)]
pub(crate) struct Unsynced {
    files: Vec<(PathBuf, File)>,
    folders: BTreeSet<PathBuf>,
    stage: Option<Buffer>,
}

impl Files {
    pub(crate) fn new(root: PathBuf) -> Self {
        let recent_reads = (0..REMEMBERED_READS).map(|_| AtomicU64::new(0)).collect();
        Self { root: root.into(), is_uncached: false, recent_reads }
    }

    /// The same files, read from the disk itself.
    pub(crate) fn uncached(&self) -> Self {
        Self { is_uncached: true, ..self.clone() }
    }

    pub(crate) fn write(
        &self,
        number: u64,
        data: &[u8],
        block_bytes: usize,
        unsynced: &mut Unsynced,
    ) -> Result<Extent> {
        let path = self.path(number);
        let stage = &mut unsynced.stage;
        let file = match fill(&path, data, stage) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                self.make_from(number, &mut unsynced.folders)?;
                fill(&path, data, stage)
            }
            filled => filled,
        };
        let file = file.at(&path)?;
        unsynced.files.push((path, file));
        if unsynced.files.len() == MAX_UNSYNCED_FILES {
            unsynced.sync_files()?;
        }
        let checksums = data.chunks(block_bytes).map(checksum).collect();
        Ok(Extent { length: data.len() as u64, block_bytes: block_bytes as u64, checksums })
    }

    /// Only the blocks that `part` touches are read, and each is verified.
    pub(crate) fn read(&self, number: u64, extent: &Extent, part: Range<u64>) -> Result<Bytes> {
        let (path, block) = (self.path(number), extent.block_bytes);
        let blocks =
            part.start - part.start % block..part.end.next_multiple_of(block).min(extent.length);
        let pages =
            blocks.start - blocks.start % PAGE_BYTES..blocks.end.next_multiple_of(PAGE_BYTES);
        let length = (pages.end - pages.start) as usize;
        let is_direct =
            self.is_uncached || (length >= DIRECT_BYTES && !self.note_read(number, pages.start));
        let file = match is_direct {
            true => direct::open(File::options().read(true), &path).at(&path)?,
            false => File::open(&path).at(&path)?,
        };
        if self.is_uncached {
            // For a file system that has no direct reads.
            evict(&file, pages.clone());
        }
        let mut checksums = BlockChecksums::starting_at((blocks.start - pages.start) as usize);
        let memory = match is_direct {
            true => direct::fetch(&file, length, pages.start),
            false => fetch_cached(&file, length, pages.start, &mut checksums),
        };
        let memory = checksums.attach(memory.at(&path)?);
        let within = |span: &Range<u64>| {
            (span.start - pages.start) as usize..(span.end - pages.start) as usize
        };
        let damaged =
            |problem| StoreError::Damaged(format!("{problem} of {path:?} fails its checksum"));
        let read = memory.get(within(&blocks)).ok_or_else(|| damaged("the end".to_owned()))?;
        for (index, block) in ((blocks.start / block) as usize..).zip(read.chunks(block as usize)) {
            if extent.checksums.get(index) != Some(&checksum(block)) {
                return Err(damaged(format!("block {index}")));
            }
        }
        Ok(memory.slice(within(&part)))
    }

    /// Removes these files for good, and any folder that they leave empty and that will get no
    /// file from `next_file` on.
    pub(crate) fn remove(&self, numbers: &[u64], next_file: u64) -> Result<()> {
        for path in numbers.iter().map(|&number| self.path(number)) {
            fs::remove_file(&path).or_else(ignore(ErrorKind::NotFound)).at(&path)?;
        }
        let folders: BTreeSet<PathBuf> =
            numbers.iter().map(|&number| self.folder(number)).collect();
        for folder in folders.iter().filter(|folder| folder.exists()) {
            sync_folder(folder)?;
            if *folder != self.folder(next_file) {
                fs::remove_dir(folder).or_else(ignore(ErrorKind::DirectoryNotEmpty)).at(folder)?;
            }
        }
        Ok(())
    }

    /// Removes the files of a group that never committed.
    pub(crate) fn remove_uncommitted(&self, next_file: u64) -> Result<()> {
        let mut numbers = Vec::new();
        for folder in numbers_from(&self.root, next_file / FILES_PER_FOLDER)? {
            numbers.extend(numbers_from(&self.root.join(format!("{folder:x}")), next_file)?);
        }
        self.remove(&numbers, next_file)
    }

    /// An empty file is always of a folder that is synced, or about to be: a store removes those of
    /// its last run.
    fn make_from(&self, first: u64, unsynced: &mut BTreeSet<PathBuf>) -> Result<()> {
        let folder = self.folder(first);
        if first.is_multiple_of(FILES_PER_FOLDER) {
            fs::create_dir_all(&folder).at(&folder)?;
            unsynced.insert(self.root.to_path_buf());
        }
        for path in
            (first..(first + 1).next_multiple_of(FILES_MADE_TOGETHER)).map(|it| self.path(it))
        {
            File::create_new(&path).at(&path)?;
        }
        unsynced.insert(folder);
        Ok(())
    }

    /// Says whether it has been repeated often enough to be worth caching.
    fn note_read(&self, number: u64, start: u64) -> bool {
        let read = hash(&number.to_le_bytes(), start);
        let place = &self.recent_reads[read as usize % REMEMBERED_READS];
        let earlier = place.load(Relaxed).wrapping_sub(read << COUNT_BITS);
        let count = if earlier <= DIRECT_READS { earlier } else { 0 };
        place.store(read << COUNT_BITS | (count + 1).min(DIRECT_READS), Relaxed);
        count == DIRECT_READS
    }

    fn path(&self, number: u64) -> PathBuf {
        self.folder(number).join(format!("{number:x}"))
    }

    fn folder(&self, number: u64) -> PathBuf {
        self.root.join(format!("{:x}", number / FILES_PER_FOLDER))
    }
}

impl Unsynced {
    pub(crate) fn sync(mut self) -> Result<()> {
        self.sync_files()?;
        self.folders.iter().try_for_each(|folder| sync_folder(folder))
    }

    fn sync_files(&mut self) -> Result<()> {
        self.files.drain(..).try_for_each(|(path, file)| file.sync_data().at(&path))
    }
}

/// What a file of this length takes on a common file system.
pub(crate) fn bytes_on_disk(extent: &Extent) -> u64 {
    extent.length.next_multiple_of(PAGE_BYTES)
}

fn fill(path: &Path, data: &[u8], stage: &mut Option<Buffer>) -> io::Result<File> {
    if data.len() < DIRECT_BYTES {
        let mut file = File::options().write(true).open(path)?;
        return file.write_all(data).map(|()| file);
    }
    let file = direct::open(File::options().write(true), path)?;
    let mut out = Staged::new(stage.get_or_insert_with(direct::stage), &file, 0);
    out.put(data)?;
    out.finish(data.len().next_multiple_of(ALIGNMENT) as u64)?;
    if !data.len().is_multiple_of(ALIGNMENT) {
        file.set_len(data.len() as u64)?;
    }
    Ok(file)
}

fn fetch_cached(
    file: &File,
    length: usize,
    offset: u64,
    checksums: &mut BlockChecksums,
) -> io::Result<Bytes> {
    let (mut memory, mut filled) = (Buffer::new(length), 0);
    while filled < length {
        let end = length.min(filled + PIECE_BYTES);
        filled += direct::read(file, &mut memory[filled..end], offset + filled as u64)?;
        if filled < end {
            break;
        }
        checksums.catch_up(&memory[..filled]);
    }
    Ok(memory.freeze().slice(..filled))
}

fn checksum(block: &[u8]) -> [u8; 4] {
    crc32c(block).to_le_bytes()
}

fn numbers_from(folder: &Path, first: u64) -> Result<Vec<u64>> {
    let mut numbers = Vec::new();
    for entry in fs::read_dir(folder).at(folder)? {
        let name = entry.at(folder)?.file_name();
        let number = name.to_str().and_then(|name| u64::from_str_radix(name, 16).ok());
        numbers.extend(number.filter(|&number| number >= first));
    }
    Ok(numbers)
}

fn ignore(kind: ErrorKind) -> impl FnOnce(std::io::Error) -> std::io::Result<()> {
    move |error| if error.kind() == kind { Ok(()) } else { Err(error) }
}

#[cfg(test)]
mod tests {
    use shoal_buffers::BLOCK_BYTES;

    use super::*;

    #[test]
    fn a_repeated_large_read_is_remembered_and_still_verified() {
        let root = tempfile::tempdir().unwrap();
        let (files, data) = (Files::new(root.path().into()), vec![7; 2 * DIRECT_BYTES]);
        let extent = files.write(0, &data, 1 << 16, &mut Unsynced::default()).unwrap();
        let read = || files.read(0, &extent, 0..extent.length);
        assert_eq!([read().unwrap(), read().unwrap()], [&data[..]; 2]);
        assert!(files.note_read(0, 0));
        assert_eq!([1; 4].map(|number| files.note_read(number, 0)), [false, false, true, true]);
        fs::write(files.path(0), vec![8; data.len()]).unwrap();
        assert!(read().is_err());
    }

    #[test]
    fn a_flipped_bit_fails_just_its_block_whether_on_disk_or_before_the_write() {
        let root = tempfile::tempdir().unwrap();
        let files = Files::new(root.path().into());
        let good = Vec::from_iter((0..3 * PIECE_BYTES + 5).map(|at| (at % 251) as u8));
        let (mut bad, flipped) = (good.clone(), PIECE_BYTES + BLOCK_BYTES);
        bad[flipped] ^= 1;
        let write = |number, data: &[u8]| {
            files.write(number, data, BLOCK_BYTES, &mut Unsynced::default()).unwrap()
        };
        let extent = write(0, &good);
        fs::write(files.path(0), &bad).unwrap();
        let mut checksums = BlockChecksums::starting_at(0);
        checksums.catch_up(&good);
        assert_eq!(write(1, &checksums.attach(bad.into())).checksums, extent.checksums);

        // Directly at first, and then through the kernel's cache.
        for number in [0, 1].repeat(DIRECT_READS as usize + 1) {
            let read = |part: Range<usize>| {
                files.read(number, &extent, part.start as u64..part.end as u64)
            };
            for part in [1..flipped, flipped + BLOCK_BYTES..good.len()] {
                assert!(read(part.clone()).unwrap() == good[part]);
            }
            assert!(read(BLOCK_BYTES..good.len()).unwrap_err().to_string().contains("block 5 of"));
        }
    }

    #[test]
    fn a_folder_goes_once_it_is_empty_and_will_get_no_more_files() {
        let root = tempfile::tempdir().unwrap();
        let files = Files::new(root.path().into());
        let write = |number| files.write(number, b"data", 2, &mut Unsynced::default()).unwrap();
        let folders = || BTreeSet::from_iter(numbers_from(root.path(), 0).unwrap());
        let first_folder = Vec::from_iter(0..FILES_MADE_TOGETHER);
        for &number in first_folder.iter().chain([&FILES_PER_FOLDER]) {
            write(number);
        }
        files.remove(&[0, FILES_PER_FOLDER], FILES_PER_FOLDER + 1).unwrap();
        assert_eq!(folders(), [0, 1].into());
        write(FILES_PER_FOLDER + 1);
        // A restart may ask again for what is already gone.
        for _ in 0..2 {
            files.remove(&first_folder, FILES_PER_FOLDER + 2).unwrap();
            assert_eq!(folders(), [1].into());
        }
    }
}
