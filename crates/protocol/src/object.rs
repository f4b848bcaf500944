//! Objects: their names, limits, and the forms in which they change and travel.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::fmt;
use std::ops::{Deref, Range, RangeInclusive};
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use shoal_map::{Epoch, ObjectHash, Version};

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

/// A snapshot, by the epoch of its creation. A clone has that of the newest snapshot when it was made.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SnapshotId(pub u64);

/// An object within a pool. The order is hash order, in which backfill scans.
///
/// A name's *family* is its head, and then its clones from the newest to the oldest.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ObjectId {
    pub hash: ObjectHash,
    pub name: ObjectName,
    pub snapshot: SnapshotId,
}

/// Names are lower-case HTTP tokens, and values have no control characters, so that every
/// attribute can be a header.
pub type Attributes = BTreeMap<String, String>;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ObjectMeta {
    pub version: Version,
    pub size: u64,
    pub attributes: Attributes,
    /// If this is a shard. No client sees one.
    pub whole: Option<Whole>,
}

/// What every shard records of the object that it is a part of.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Whole {
    pub size: u64,
    /// The bytes of a last stripe that is not full, so that an append need read no shard.
    pub tail: Vec<u8>,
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
    /// The object becomes a copy of another of its family, which is at `version`.
    Share {
        from: SnapshotId,
        version: Version,
    },
    /// Puts `data` in the place of all but the first `keeps` bytes of a shard, or creates it.
    Shard {
        keeps: u64,
        data: Payload,
        attributes: Attributes,
        whole: Whole,
    },
}

/// How far the transfer of one object has come: first its data, then its omap.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Progress {
    pub offset: u64,
    pub omap_after: Option<String>,
}

/// Asks a copy for the next chunk of an object.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Wanted {
    pub object: ObjectId,
    /// A copy that has another gives this version if an undo or a relative has it, and else its own.
    /// One that missed a clone's making may still have it as its head.
    pub version: Version,
    pub start: Progress,
    /// The receiver has the same family as the sender, but for these. With `None` it may have none.
    pub same_family_but: Option<Vec<SnapshotId>>,
}

/// The parts of a chunk that its receiver has already, at the same offsets of a relative.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Base {
    pub snapshot: SnapshotId,
    pub version: Version,
    /// In order.
    pub ranges: Vec<Range<u64>>,
}

/// A piece of an object on its way to another copy. A small object is a single chunk.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Chunk {
    pub object: ObjectId,
    pub meta: ObjectMeta,
    pub start: Progress,
    /// Without what `base` has.
    pub data: Payload,
    pub base: Option<Base>,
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

    /// Whether the write of this version came before the snapshot.
    pub fn follows(self, version: Version) -> bool {
        version.epoch.0 < self.0
    }
}

impl From<Epoch> for SnapshotId {
    fn from(created: Epoch) -> Self {
        Self(created.0)
    }
}

impl ObjectMeta {
    /// As clients see it.
    pub fn whole_size(&self) -> u64 {
        self.whole.as_ref().map_or(self.size, |whole| whole.size)
    }
}

impl Wanted {
    pub fn new(object: ObjectId, version: Version) -> Self {
        Self { object, version, start: Progress::default(), same_family_but: None }
    }

    /// The relative to base a chunk on: the nearest newer one, or else the nearest older.
    pub fn base_among(&self, family: impl Iterator<Item = SnapshotId>) -> Option<SnapshotId> {
        let (but, own) = (self.same_family_but.as_ref()?, self.object.snapshot);
        let held = family.filter(|it| *it != own && !but.contains(it));
        held.min_by_key(|it| (*it < own, it.0.abs_diff(own.0)))
    }
}

impl ObjectId {
    pub fn head(name: ObjectName) -> Self {
        Self { hash: ObjectHash::of(&name), name, snapshot: SnapshotId::HEAD }
    }

    pub fn is_head(&self) -> bool {
        self.snapshot == SnapshotId::HEAD
    }

    pub fn relative(&self, snapshot: SnapshotId) -> Self {
        Self { snapshot, ..self.clone() }
    }

    /// As `pg query` shows it.
    pub fn label(&self) -> String {
        match self.is_head() {
            true => self.name.to_string(),
            false => format!("{}@{}", &*self.name, self.snapshot.0),
        }
    }

    pub fn family(&self) -> RangeInclusive<Self> {
        self.relative(SnapshotId::HEAD)..=self.relative(SnapshotId(0))
    }
}

impl Ord for ObjectId {
    fn cmp(&self, other: &Self) -> Ordering {
        (self.hash, &self.name, other.snapshot).cmp(&(other.hash, &other.name, self.snapshot))
    }
}

impl PartialOrd for ObjectId {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl fmt::Debug for ObjectId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:08x}:{:?}", self.hash.0, self.name)?;
        if self.is_head() { Ok(()) } else { write!(f, "@{}", self.snapshot.0) }
    }
}

impl Base {
    /// What a chunk that starts at `from` and has `room` for data takes of an object's `shared`
    /// ranges, which are in order. Also gives the ranges that it must carry, and where it ends.
    pub fn cut(
        shared: impl IntoIterator<Item = Range<u64>>,
        Range { start: mut from, end: size }: Range<u64>,
        mut room: u64,
    ) -> (Vec<Range<u64>>, Vec<Range<u64>>, u64) {
        let (mut taken, mut carried) = (Vec::<Range<u64>>::new(), Vec::new());
        for next in shared.into_iter().chain(std::iter::once(size..size)) {
            let length = room.min(next.start.saturating_sub(from));
            carried.extend((length > 0).then_some(from..from + length));
            (from, room) = (from + length, room - length);
            if from < next.start {
                break;
            }
            match taken.last_mut() {
                _ if next.end <= from => continue,
                Some(last) if last.end == from => last.end = next.end,
                _ => taken.push(from..next.end),
            }
            from = next.end;
        }
        (taken, carried, from)
    }
}

impl ByteRange {
    pub const ALL: Self = Self::From { offset: 0, length: u64::MAX };
    pub const NONE: Self = Self::From { offset: 0, length: 0 };

    /// The offsets that exist in an object of `size` bytes; empty where the range is past its end.
    pub fn within(self, size: u64) -> Range<u64> {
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
    /// In order: the offsets of each part, and its data unless the base has it. `None` if they do not
    /// fit together.
    pub fn parts(&self) -> Option<Vec<(Range<u64>, Option<Bytes>)>> {
        let (mut offset, mut data, mut parts) =
            (self.start.offset, self.data.0.clone(), Vec::new());
        for shared in self.base.iter().flat_map(|base| &base.ranges) {
            let length = usize::try_from(shared.start.checked_sub(offset)?).ok()?;
            let before =
                (length <= data.len() && !shared.is_empty()).then(|| data.split_to(length))?;
            parts.extend([(offset..shared.start, Some(before)), (shared.clone(), None)]);
            offset = shared.end;
        }
        parts.push((offset..offset.checked_add(data.len() as u64)?, Some(data)));
        parts.retain(|(offsets, _)| !offsets.is_empty());
        Some(parts)
    }

    /// Of data and omap.
    pub fn bytes(&self) -> usize {
        self.data.len() + omap_bytes(&self.omap)
    }
}

fn omap_bytes(entries: &[OmapEntry]) -> usize {
    entries.iter().map(|(key, value)| key.len() + value.len()).sum()
}
