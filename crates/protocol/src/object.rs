//! Objects: their names, limits, and the forms in which they change and travel.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use shoal_map::{ObjectHash, Version};

use crate::codec::Payload;
use crate::pg::Usage;

pub const MAX_NAME_BYTES: usize = 1024;
pub const MAX_OBJECT_BYTES: u64 = 64 << 20;
pub const MAX_ATTRIBUTES: usize = 64;
/// Names and values together, for one object.
pub const MAX_ATTRIBUTE_BYTES: usize = 16 << 10;
pub const MAX_OMAP_KEY_BYTES: usize = 1024;
pub const MAX_OMAP_VALUE_BYTES: usize = 64 << 10;
/// Keys and values together, in one request or one page.
pub const MAX_OMAP_BATCH_BYTES: usize = 4 << 20;
/// Names or omap keys in one page, and omap keys in one update.
pub const MAX_PAGE_ENTRIES: usize = 1000;

/// Any UTF-8 of 1 to 1,024 bytes.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct ObjectName(Arc<str>);

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("an object's name must be 1 to {MAX_NAME_BYTES} bytes long, not {0}")]
pub struct BadNameLength(usize);

/// Which snapshot's clone of an object is meant. Clones sort before their head.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SnapshotId(pub u64);

/// An object within a pool. The order is hash order, in which backfill scans.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ObjectId {
    pub hash: ObjectHash,
    pub name: ObjectName,
    pub snapshot: SnapshotId,
}

/// Names are lower-case HTTP tokens, and values have no control characters, so that every
/// attribute can be a header.
pub type Attributes = BTreeMap<String, String>;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ObjectMeta {
    pub version: Version,
    pub size: u64,
    pub attributes: Attributes,
}

/// A line of a listing.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listed {
    pub name: ObjectName,
    pub version: Version,
    pub size: u64,
}

/// Entries in order, and whether any follow them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Page<T> {
    pub entries: Vec<T>,
    pub more: bool,
}

pub type OmapEntry = (String, Payload);

/// Applied in the order of its fields.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct OmapUpdate {
    pub clear: bool,
    pub remove: Vec<String>,
    pub set: Vec<OmapEntry>,
}

/// The part of an object that a read wants.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ByteRange {
    /// At most `length` bytes.
    From { offset: u64, length: u64 },
    /// At most this many, at the end.
    Last(u64),
}

/// A write as the primary has decided it, which every copy applies alike.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Mutation {
    /// Nothing of the old object is left, its omap included.
    Replace {
        data: Payload,
        attributes: Attributes,
    },
    /// Changes the object, or creates it. `write` is an offset and data, and any gap before it
    /// reads as zeros. `attributes` is the whole new set.
    Patch {
        write: Option<(u64, Payload)>,
        attributes: Attributes,
        omap: OmapUpdate,
    },
    Delete,
}

/// How far the transfer of one object has come: first its data, then its omap.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Progress {
    pub offset: u64,
    pub omap_after: Option<String>,
}

/// A piece of an object on its way to another copy. A small object is a single chunk.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Chunk {
    pub object: ObjectId,
    pub meta: ObjectMeta,
    pub start: Progress,
    pub data: Payload,
    pub omap: Vec<OmapEntry>,
    /// Where the next chunk starts, unless this is the last.
    pub next: Option<Progress>,
}

impl Chunk {
    /// An object counts with its last chunk.
    pub fn usage(&self) -> Usage {
        Usage { objects: self.next.is_none().into(), bytes: self.bytes() as u64 }
    }
}

/// An object in brief, for a scrub to compare. It does not depend on how a store lays it out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Digest {
    pub version: Version,
    pub size: u64,
    /// Of its attributes; in a deep scrub, also of its data and omap.
    pub checksum: u64,
}

/// An object that fails its checksums.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Unreadable {
    /// If the store can still tell.
    pub version: Option<Version>,
}

/// In hash order.
pub type Digests = Page<(ObjectId, Result<Digest, Unreadable>)>;

impl ObjectName {
    pub fn new(name: &str) -> Result<Self, BadNameLength> {
        match name.len() {
            1..=MAX_NAME_BYTES => Ok(Self(name.into())),
            length => Err(BadNameLength(length)),
        }
    }
}

impl TryFrom<String> for ObjectName {
    type Error = BadNameLength;

    fn try_from(name: String) -> Result<Self, BadNameLength> {
        Self::new(&name)
    }
}

impl Deref for ObjectName {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for ObjectName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl SnapshotId {
    /// The live object.
    pub const HEAD: Self = Self(u64::MAX);
}

impl ObjectId {
    pub fn head(name: ObjectName) -> Self {
        Self { hash: ObjectHash::of(&name), name, snapshot: SnapshotId::HEAD }
    }
}

impl fmt::Debug for ObjectId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:08x}:{:?}", self.hash.0, self.name)
    }
}

impl ByteRange {
    pub const ALL: Self = Self::From { offset: 0, length: u64::MAX };
    pub const NONE: Self = Self::From { offset: 0, length: 0 };

    /// The offsets that exist in an object of `size` bytes; empty where the range is past its end.
    pub fn within(self, size: u64) -> std::ops::Range<u64> {
        match self {
            Self::From { offset, length } => {
                offset.min(size)..offset.saturating_add(length).min(size)
            }
            Self::Last(length) => size.saturating_sub(length)..size,
        }
    }
}

impl OmapUpdate {
    /// Of keys and values.
    pub fn bytes(&self) -> usize {
        omap_bytes(&self.set) + self.remove.iter().map(String::len).sum::<usize>()
    }
}

impl Chunk {
    /// Of data and omap.
    pub fn bytes(&self) -> usize {
        self.data.len() + omap_bytes(&self.omap)
    }
}

fn omap_bytes(entries: &[OmapEntry]) -> usize {
    entries.iter().map(|(key, value)| key.len() + value.len()).sum()
}
