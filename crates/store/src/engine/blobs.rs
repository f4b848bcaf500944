//! The files in which the engine keeps larger values, beside its tables.
//!
//! The tree can empty such files itself, but it copies all stale ones at once, which a full disk has
//! no room for, and it fails for good at the first damaged value, even a dead one. So the store
//! writes the live values of one file anew, and the tree drops the file unread once all are dead.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use lsm_tree::{AbstractTree, ValueType};
use serde::Deserialize;
use xxhash_rust::xxh3::xxh3_128;

use super::{Snapshot, Tables};
use crate::courtesy::Courtesy;
use crate::error::{At, Result, StoreError};
use crate::files::PAGE_BYTES;
use crate::kernel_cache::{evict, read_cached};
use crate::keys::{Key, NUMBER_PREFIX_BYTES};
use crate::records::damaged;

const MAGIC: &[u8] = b"BLOB";
const HEADER_BYTES: usize = 38;

/// What the engine's current tables and blob files take.
#[derive(Default)]
pub(crate) struct Census {
    version: Option<u64>,
    pub table_bytes: u64,
    pub blob_bytes: u64,
    /// Of the blob files with no live value, which the next compaction drops.
    pub dead_file_bytes: u64,
    blob_files: BTreeMap<u64, BlobFile>,
    /// The files that are partly dead and not vacated, the one with the largest dead part last.
    stale: Vec<u64>,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct BlobFile {
    pub id: u64,
    pub bytes: u64,
    /// Only what compactions have found out so far.
    pub dead_bytes: u64,
    /// Its live values have been written anew, or it has none.
    is_vacated: bool,
}

pub(crate) struct LiveValue {
    pub key: Key,
    /// It is not verified, so that a damaged one moves with the checksum that gives it away.
    pub sealed: Bytes,
    file: u64,
    offset: usize,
}

/// What a table holds in the place of such a value.
#[derive(Deserialize)]
pub(super) struct Pointer {
    offset: u64,
    file: u64,
    value_bytes: u32,
}

/// Where a value in a blob file may come from.
#[derive(Clone, Copy)]
pub(crate) enum Via {
    Either,
    /// The read fails if the kernel's cache lacks it.
    Memory,
    Disk,
}

struct Blob<'a> {
    checksum: u128,
    key: &'a [u8],
    value_bytes: usize,
}

impl BlobFile {
    pub(crate) fn live_bytes(self) -> u64 {
        self.bytes.saturating_sub(self.dead_bytes)
    }
}

impl Census {
    /// Of the files that still have live values, the one with the largest dead part.
    pub(crate) fn stalest(&self) -> Option<BlobFile> {
        self.stale.last().map(|id| self.blob_files[id])
    }

    /// That file is not offered again, so that one which cannot be read holds back no other.
    pub(crate) fn mark_stalest_vacated(&mut self) {
        if let Some(file) = self.stale.pop().and_then(|id| self.blob_files.get_mut(&id)) {
            file.is_vacated = true;
        }
    }

    pub(crate) fn offer_again(&mut self, id: u64) {
        if let Some(file) = self.blob_files.get_mut(&id) {
            (file.is_vacated, self.version) = (false, None);
        }
    }

    /// It costs nothing unless a flush or a compaction has ended since.
    pub(crate) fn update(&mut self, tables: &Tables) {
        if self.version == Some(tables.number) {
            return;
        }
        let mut next =
            Self { version: Some(tables.number), table_bytes: tables.bytes, ..Self::default() };
        let dead = parse_dead_values(&tables.encoded_dead_values);
        for (id, path, values) in &tables.blob_files {
            let mut file = self.blob_files.get(id).copied().unwrap_or_default();
            if file.bytes == 0 {
                let length = fs::metadata(path).map_or(0, |metadata| metadata.len());
                file.id = *id;
                file.bytes = length.next_multiple_of(PAGE_BYTES);
            }
            let (count, bytes) = dead.get(id).copied().unwrap_or_default();
            file.dead_bytes = bytes + count * (HEADER_BYTES + NUMBER_PREFIX_BYTES) as u64;
            if count == *values {
                file.is_vacated = true;
                next.dead_file_bytes += file.bytes;
            }
            next.blob_bytes += file.bytes;
            next.blob_files.insert(*id, file);
        }
        let is_stale = |file: &BlobFile| !file.is_vacated && file.dead_bytes > 0;
        next.stale
            .extend(next.blob_files.iter().filter(|(_, file)| is_stale(file)).map(|(id, _)| id));
        next.stale.sort_by_cached_key(|id| {
            next.blob_files[id].dead_bytes * 1024 / next.blob_files[id].bytes.max(1)
        });
        *self = next;
    }
}

impl Snapshot {
    /// Blocks for as long as it takes to read the whole file.
    pub(crate) fn live_values(&self, file: u64) -> Result<Vec<LiveValue>> {
        let path = self.blob_path(file);
        let content = Bytes::from(fs::read(&path).at(&path)?);
        let (mut live, mut offset, mut courtesy) = (Vec::new(), 0, Courtesy::new());
        while offset < content.len() {
            courtesy.step();
            // Past a damaged header, this searches for the next one.
            let Some(Blob { key, value_bytes, .. }) = parse_blob(&content[offset..]) else {
                offset += 1;
                continue;
            };
            let start = offset + HEADER_BYTES + key.len();
            let sealed = content.slice(start..start + value_bytes);
            let value = LiveValue { key: key.to_vec(), sealed, file, offset };
            if self.has(&value)? {
                live.push(value);
            }
            offset = start + value_bytes;
        }
        Ok(live)
    }

    /// False once its key has been written or removed.
    pub(crate) fn has(&self, value: &LiveValue) -> Result<bool> {
        let LiveValue { key, sealed, file, offset } = value;
        Ok(self.pointer(key)?.is_some_and(|pointer| pointer.is_to(*file, *offset, sealed.len())))
    }

    /// The sealed value from the disk itself, if it is in a blob file.
    pub(crate) fn read_uncached(&self, key: &[u8]) -> Result<Option<Bytes>> {
        self.pointer(key)?.map(|pointer| self.read_blob(key, &pointer, Via::Disk)).transpose()
    }

    /// The tree's own read would take its locks, and push blocks of keys out of its cache.
    pub(super) fn read_blob(&self, key: &[u8], pointer: &Pointer, via: Via) -> Result<Bytes> {
        let mut stored = vec![0; HEADER_BYTES + key.len() + pointer.value_bytes as usize];
        self.fetch(pointer, &mut stored, via).map_err(|cause| {
            match StoreError::of_engine_io(cause) {
                StoreError::Engine(cause) => {
                    StoreError::Engine(format!("{:?}: {cause}", self.blob_path(pointer.file)))
                }
                exhausted => exhausted,
            }
        })?;
        let checksum = xxh3_128(&stored[HEADER_BYTES..]);
        parse_blob(&stored)
            .filter(|blob| blob.key == key && blob.checksum == checksum)
            .ok_or_else(|| damaged(key, "fails its checksum"))?;
        Ok(Bytes::from(stored).slice(HEADER_BYTES + key.len()..))
    }

    fn fetch(&self, pointer: &Pointer, out: &mut [u8], via: Via) -> io::Result<()> {
        let Pointer { file: number, offset, .. } = *pointer;
        match via {
            Via::Either => self.blob_file(number)?.read_exact_at(out, offset),
            Via::Memory => read_cached(&*self.blob_file(number)?, out, offset),
            Via::Disk => {
                // An older descriptor would still read a file that has been removed.
                let file = File::open(self.blob_path(number))?;
                evict(&file, offset..offset + out.len() as u64);
                file.read_exact_at(out, offset)
            }
        }
    }

    /// From the tree's own stock of descriptors, which lets go of a file when that is removed.
    fn blob_file(&self, number: u64) -> io::Result<Arc<File>> {
        let (descriptors, id) = (&self.engine.descriptors, (self.engine.tree.id(), number).into());
        if let Some(file) = descriptors.access_for_blob_file(&id) {
            return Ok(file);
        }
        let file = Arc::new(File::open(self.blob_path(number))?);
        descriptors.insert_for_blob_file(id, file.clone());
        Ok(file)
    }

    fn pointer(&self, key: &[u8]) -> Result<Option<Pointer>> {
        if self.unflushed(key).is_some() {
            return Ok(None);
        }
        let entry = self.tables.get(key, self.sequence)?;
        let entry = entry.filter(|entry| entry.key.value_type == ValueType::Indirection);
        entry.map(|entry| Pointer::parse(key, &entry.value)).transpose()
    }

    fn blob_path(&self, file: u64) -> PathBuf {
        self.engine.path.join("blobs").join(file.to_string())
    }
}

impl Pointer {
    pub(super) fn parse(key: &[u8], value: &[u8]) -> Result<Self> {
        postcard::from_bytes(value).map_err(|_| damaged(key, "has a malformed pointer"))
    }

    fn is_to(&self, file: u64, offset: usize, value_bytes: usize) -> bool {
        (self.file, self.offset, self.value_bytes as usize) == (file, offset as u64, value_bytes)
    }
}

fn parse_blob(bytes: &[u8]) -> Option<Blob<'_>> {
    let mut rest = bytes.strip_prefix(MAGIC)?;
    let (checksum, _sequence) = (rest.try_get_u128_le().ok()?, rest.try_get_u64_le().ok()?);
    let (key_bytes, _uncompressed) = (rest.try_get_u16_le().ok()?, rest.try_get_u32_le().ok()?);
    let value_bytes = rest.try_get_u32_le().ok()? as usize;
    let key = rest.split_off(..usize::from(key_bytes))?;
    (value_bytes <= rest.len()).then_some(Blob { checksum, key, value_bytes })
}

/// The count and the bytes of each file's dead values, which the engine shows only when encoded.
fn parse_dead_values(encoded: &[u8]) -> BTreeMap<u64, (u64, u64)> {
    let entry = |mut entry: &[u8]| {
        (entry.get_u64_le(), (u64::from(entry.get_u32_le()), entry.get_u64_le()))
    };
    encoded[4..].chunks_exact(28).map(entry).collect()
}
