//! The files in which the engine keeps larger values, where compactions and scans do not touch them.
//!
//! The tree has such files too. But it writes them in small pieces, learns that a value is dead only
//! by compacting, and fails for good at the first damaged one.

mod census;
mod layout;
mod writer;

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use lsm_tree::{DescriptorTable, GlobalTableId};

pub(crate) use self::census::{BlobFile, Census};
pub(super) use self::layout::Pointer;
pub(super) use self::writer::{BlobWriter, Pace, Patience};
use crate::direct::{self, ALIGNMENT};
use crate::error::{At, Result, StoreError};
use crate::folder::missing;
use crate::journal::Change;
use crate::kernel_cache::{evict, read_cached, read_no_further, read_once, read_onward};
use crate::keys::Key;
use crate::records::Sealed;

pub(super) struct Blobs {
    folder: PathBuf,
    /// The tree's too, so that one bound covers both.
    descriptors: Arc<DescriptorTable>,
}

/// Where a value in a blob file may come from.
#[derive(Clone, Copy)]
pub(crate) enum Via {
    Either,
    /// The same, for a reader that will go on to the values after it.
    Onward,
    /// And for one that will not come back to them.
    Once,
    /// The read fails if the kernel's cache lacks it.
    Memory,
    Disk,
}

/// A value as it was found in a blob file.
pub(crate) struct Blob {
    pub key: Key,
    sealed: Bytes,
    /// Whether it has the hash of its place.
    is_whole: bool,
    pub(super) pointer: Pointer,
}

impl Blob {
    /// A damaged one moves with a seal that gives it away. Its own may fit: it could be an older
    /// value of the same key.
    pub(crate) fn moved(self) -> Result<Change> {
        let sealed = Sealed::split(&self.key, self.sealed)?;
        let sealed = if self.is_whole { sealed } else { sealed.broken(&self.key) };
        Ok((self.key, Some(sealed)))
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.sealed.len() as u64
    }
}

impl Blobs {
    pub(super) fn new(folder: PathBuf, descriptors: Arc<DescriptorTable>) -> Self {
        Self { folder, descriptors }
    }

    /// The value, with its seal.
    pub(super) fn read(&self, key: &[u8], pointer: &Pointer, via: Via) -> Result<Bytes> {
        let stored = self.fetch(pointer, pointer.stored_bytes(key), via);
        let stored = stored.map_err(|cause| match StoreError::of_engine_io(cause) {
            StoreError::Engine(cause) => {
                StoreError::Engine(format!("{:?}: {cause}", self.path(pointer.file)))
            }
            exhausted => exhausted,
        })?;
        layout::verify(key, pointer, stored)
    }

    /// Live or dead. It reads the whole file.
    pub(super) fn all_in(&self, file: u64) -> Result<impl Iterator<Item = Blob>> {
        let path = self.path(file);
        Ok(layout::search(file, fs::read(&path).at(&path)?.into()))
    }

    /// This needs no sync: a file that a crash brings back is no longer listed.
    pub(super) fn remove(&self, file: u64) -> Result<()> {
        self.descriptors.remove_for_blob_file(&descriptor_id(file));
        match fs::remove_file(self.path(file)) {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error).at(&self.path(file)),
            _ => Ok(()),
        }
    }

    /// Refuses a folder that lacks a listed file, and otherwise removes the files that are not listed.
    pub(super) fn match_list(&self, listed: &BTreeMap<u64, BlobFile>) -> Result<()> {
        for path in listed.keys().map(|file| self.path(*file)).chain([self.folder.clone()]) {
            if !path.try_exists().at(&path)? {
                return Err(missing(&path));
            }
        }
        for entry in fs::read_dir(&self.folder).at(&self.folder)? {
            let name = entry.at(&self.folder)?.file_name();
            let file = name.to_str().and_then(|name| name.parse().ok());
            file.filter(|file| !listed.contains_key(file)).map_or(Ok(()), |it| self.remove(it))?;
        }
        Ok(())
    }

    fn fetch(&self, pointer: &Pointer, length: usize, via: Via) -> io::Result<Bytes> {
        let read = match via {
            Via::Either => File::read_exact_at,
            Via::Onward => read_onward,
            Via::Once => read_once,
            Via::Memory => read_cached,
            Via::Disk => return self.fetch_uncached(pointer, length),
        };
        let mut stored = vec![0; length];
        read(&*self.open(pointer.file)?, &mut stored, pointer.offset)?;
        Ok(stored.into())
    }

    fn fetch_uncached(&self, pointer: &Pointer, length: usize) -> io::Result<Bytes> {
        // An older descriptor would still read a file that has been removed.
        let file = direct::open(File::options().read(true), &self.path(pointer.file))?;
        let skipped = (pointer.offset % ALIGNMENT as u64) as usize;
        let (start, end) = (pointer.offset - skipped as u64, skipped + length);
        // For a file system that has no direct reads.
        evict(&file, start..start + end as u64);
        let pages = direct::fetch(&file, end.next_multiple_of(ALIGNMENT), start)?;
        (end <= pages.len())
            .then(|| pages.slice(skipped..end))
            .ok_or(ErrorKind::UnexpectedEof.into())
    }

    fn open(&self, file: u64) -> io::Result<Arc<File>> {
        if let Some(open) = self.descriptors.access_for_blob_file(&descriptor_id(file)) {
            return Ok(open);
        }
        let open = Arc::new(File::open(self.path(file))?);
        read_no_further(&open);
        self.descriptors.insert_for_blob_file(descriptor_id(file), open.clone());
        Ok(open)
    }

    fn path(&self, file: u64) -> PathBuf {
        self.folder.join(file.to_string())
    }
}

fn descriptor_id(file: u64) -> GlobalTableId {
    (0, file).into()
}
