use shoal_map::{HashRange, Version};
use shoal_protocol::client::KeyRange;
use shoal_protocol::codec::Payload;
use shoal_protocol::object::{
    ByteRange, Chunk, Digests, Listed, ObjectId, ObjectMeta, OmapEntry, Page, SnapshotId, Wanted,
};
use shoal_protocol::pg::Cursor;

/// A question about one copy of a PG. Each has the [`ReadResult`] that its name starts with.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Read {
    Object {
        object: ObjectId,
        range: ByteRange,
    },
    /// The page also ends before it would pass `MAX_OMAP_BATCH_BYTES`.
    Omap {
        object: ObjectId,
        keys: KeyRange,
    },
    /// Heads, in order of name.
    List(KeyRange),
    /// The same as a snapshot has them. For each name that is its oldest clone that is not older than
    /// the snapshot, or else its head, if the snapshot follows that one's version.
    ListIn(SnapshotId, KeyRange),
    /// Of one name, oldest first.
    ClonesOf(ObjectId),
    /// In order of name, and then oldest first.
    Clones {
        after: Option<ObjectId>,
        limit: usize,
    },
    /// In hash order. `hashes` is the copy's own range. It passes `limit` rather than split a family.
    Scan {
        hashes: HashRange,
        after: Cursor,
        limit: usize,
    },
    /// A scan with digests, read from the disk itself. A deep one also ends with the object that
    /// brings the sizes so far to `max_bytes`.
    Digests {
        hashes: HashRange,
        after: Cursor,
        limit: usize,
        max_bytes: u64,
        is_deep: bool,
    },
    /// The next chunk of the first object, then whole objects while they fit in `max_bytes` as
    /// [`Chunk::bytes`] counts. A chunk passes `max_bytes` only to hold a single omap entry.
    /// Nothing follows a chunk that is not its object's last.
    Chunks {
        objects: Vec<Wanted>,
        max_bytes: usize,
    },
}

/// `None` is an absent object.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ReadResult {
    Object(Option<(ObjectMeta, Payload)>),
    Omap(Option<(Version, Page<OmapEntry>)>),
    List(Page<Listed>),
    Clones(Page<(ObjectId, Listed)>),
    Scan(Page<(ObjectId, Version)>),
    Digests(Digests),
    /// For the first one or more of the objects. A damaged one is `None` too, so that it does not
    /// hold back the rest.
    Chunks(Vec<Option<Chunk>>),
}

/// The stored bytes failed their checksum, or could not be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{cause}")]
pub struct ReadError {
    pub cause: String,
    /// For a read of one object, its version, if the store can still tell.
    pub version: Option<Version>,
}
