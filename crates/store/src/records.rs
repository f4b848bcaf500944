//! The engine's values, apart from manifests. Each is in postcard, followed by a checksum.
//!
//! `CopyRecord`, `LogEntry`, `Missing` and `Progress` are stored as they are; golden tests pin
//! their bytes.

use std::ops::RangeInclusive;

use bytes::Bytes;
use crc_fast::crc32_iscsi as crc32c;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use shoal_map::Version;
use shoal_protocol::object::{Listed, ObjectName, Progress};
use shoal_protocol::pg::Usage;

use crate::error::{Result, StoreError};
use crate::manifest::Manifest;

pub(crate) const SEAL_BYTES: usize = 4;
const USUAL_RECORD_BYTES: usize = 128;

/// A value and its checksum, apart, so that to seal a payload does not copy it.
#[derive(Clone)]
pub(crate) struct Sealed {
    pub value: Bytes,
    pub seal: [u8; SEAL_BYTES],
    /// A flush should keep it out of the kernel's cache. This is not stored.
    pub is_cold: bool,
}

/// Of the whole store. Every group writes them.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Counters {
    /// A file with this number or a later one belongs to a group that never committed.
    pub next_file: u64,
    /// For omaps, and for extents within the engine.
    pub next_number: u64,
    /// On disk, of the files that manifests name.
    pub file_bytes: u64,
    /// Of the data removed from the tables since they were last compacted as a whole.
    pub dead_bytes: u64,
    /// Of the values removed from blob files since the last flush began.
    pub unfreed_bytes: u64,
}

/// Of one copy.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Totals {
    pub objects: u64,
    /// The sizes of its objects, and of what is kept to undo changes.
    pub bytes: u64,
    /// Each extent's length, for each of its owners but one.
    pub shared_bytes: u64,
    /// No log entry lies outside these counters, so nothing need step over trimmed ones.
    pub log: Option<RangeInclusive<u64>>,
}

/// What the index by name holds, so that a listing needs no manifest.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Named {
    pub version: Version,
    pub size: u64,
    /// If it is a shard.
    pub whole_size: Option<u64>,
}

/// An object that is being received.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Partial {
    pub manifest: Manifest,
    pub next: Progress,
}

impl Sealed {
    /// It is not verified.
    pub(crate) fn split(key: &[u8], mut stored: Bytes) -> Result<Self> {
        let seal = *stored.last_chunk().ok_or_else(|| damaged(key, "fails its checksum"))?;
        stored.truncate(stored.len() - SEAL_BYTES);
        Ok(Self { value: stored, seal, is_cold: false })
    }

    /// For a value that is known to be wrong, whatever its seal says.
    pub(crate) fn broken(self, key: &[u8]) -> Self {
        Self { seal: checksum(key, &self.value).map(|byte| !byte), ..self }
    }

    pub(crate) fn verified(self, key: &[u8]) -> Result<Bytes> {
        let is_whole = self.seal == checksum(key, &self.value);
        is_whole.then_some(self.value).ok_or_else(|| damaged(key, "fails its checksum"))
    }

    pub(crate) fn to_vec(&self) -> Vec<u8> {
        [&self.value[..], &self.seal].concat()
    }
}

impl Totals {
    pub(crate) fn usage(&self) -> Usage {
        Usage { objects: self.objects, bytes: self.bytes.saturating_sub(self.shared_bytes) }
    }
}

impl Named {
    pub(crate) fn listed(self, name: ObjectName) -> Listed {
        Listed { name, version: self.version, size: self.whole_size.unwrap_or(self.size) }
    }
}

pub(crate) fn encode(record: &impl Serialize) -> Vec<u8> {
    postcard::to_extend(record, Vec::with_capacity(USUAL_RECORD_BYTES))
        .expect("every record has a postcard form")
}

pub(crate) fn decode<T: DeserializeOwned>(key: &[u8], value: &[u8]) -> Result<T> {
    match postcard::take_from_bytes(value) {
        Ok((record, [])) => Ok(record),
        _ => Err(damaged(key, "is malformed")),
    }
}

/// The engine checks a block only as it comes from disk. This checksum also covers the way
/// through the engine's memory and compactions, and ties the value to its key.
pub(crate) fn seal(key: &[u8], value: impl Into<Bytes>) -> Sealed {
    let value = value.into();
    Sealed { seal: checksum(key, &value), value, is_cold: false }
}

pub(crate) fn unseal<'a>(key: &[u8], sealed: &'a [u8]) -> Result<&'a [u8]> {
    match sealed.split_last_chunk() {
        Some((value, stored)) if *stored == checksum(key, value) => Ok(value),
        _ => Err(damaged(key, "fails its checksum")),
    }
}

pub(crate) fn damaged(key: &[u8], problem: &str) -> StoreError {
    StoreError::Damaged(format!("the value of key {} {problem}", key.escape_ascii()))
}

fn checksum(key: &[u8], value: &[u8]) -> [u8; 4] {
    (crc32c(key).rotate_left(16) ^ crc32c(value)).to_le_bytes()
}
