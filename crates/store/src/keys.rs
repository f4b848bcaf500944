//! The engine's keys. The first byte tells the kind, and numbers are big-endian so that they sort.

use std::ops::Bound::{self, Excluded, Included};

use shoal_map::{HashRange, ObjectHash, PgId, PoolId};
use shoal_protocol::client::KeyRange;
use shoal_protocol::object::{ObjectId, ObjectName, SnapshotId};
use shoal_protocol::pg::{CopyId, Cursor, Shard};

use crate::error::{Result, StoreError};
use crate::manifest::ExtentId;

/// Enough for 100,000 extents a second over 80 years.
pub(crate) const COUNTER_BITS: u32 = 48;

pub(crate) type Key = Vec<u8>;
/// Never inverted.
pub(crate) type Span = (Bound<Key>, Bound<Key>);

#[derive(Clone, Copy)]
#[repr(u8)]
pub(crate) enum Kind {
    Separated = b'a',
    BlobFile = b'b',
    Record = b'c',
    Extent = b'e',
    DeadFile = b'f',
    DeadOmap = b'g',
    Omap = b'k',
    Log = b'l',
    Missing = b'm',
    Name = b'n',
    Object = b'o',
    Partial = b'p',
    Owners = b'r',
    Clone = b's',
    Totals = b't',
    Undo = b'u',
    Flushed = b'y',
    Counters = b'z',
}

pub(crate) const COPY_PREFIX_BYTES: usize = 10;
pub(crate) const NUMBER_PREFIX_BYTES: usize = 9;
const SHARD_PREFIX_BYTES: usize = 6;

impl Kind {
    pub(crate) fn alone(self) -> Key {
        vec![self as u8]
    }

    pub(crate) fn numbered(self, number: u64) -> Key {
        [&[self as u8][..], &number.to_be_bytes()].concat()
    }

    pub(crate) fn of_copy(self, copy: CopyId) -> Key {
        followed(self.of_shard(copy), &copy.pg.seed.to_be_bytes())
    }

    pub(crate) fn of_copy_and_object(self, copy: CopyId, object: &ObjectId) -> Key {
        with_object(self.of_copy(copy), object)
    }

    fn of_shard(self, copy: CopyId) -> Key {
        let mut key = Vec::with_capacity(96);
        key.push(self as u8);
        key.extend(copy.pg.pool.0.to_be_bytes());
        key.push(copy.shard.0);
        key
    }
}

/// It does not name the PG, so that a PG is only a range of these keys, and can split in place.
pub(crate) fn object(copy: CopyId, object: &ObjectId) -> Key {
    with_object(Kind::Object.of_shard(copy), object)
}

pub(crate) fn name(copy: CopyId, name: &str) -> Key {
    followed(Kind::Name.of_copy(copy), name.as_bytes())
}

/// The object's place in the index by name. Heads have one index, and clones another.
pub(crate) fn index(copy: CopyId, object: &ObjectId) -> Key {
    match object.is_head() {
        true => name(copy, &object.name),
        false => followed(clones_of(copy, &object.name), &object.snapshot.0.to_be_bytes()),
    }
}

pub(crate) fn clones_of(copy: CopyId, name: &str) -> Key {
    followed(with_name(Kind::Clone.of_copy(copy), name), &[0])
}

/// The keys of the clones whose names are within `range`; `None` if there can be none.
pub(crate) fn clones(copy: CopyId, range: &KeyRange) -> Option<Span> {
    let after = range.after.as_ref().map(|name| past(clones_of(copy, name)));
    let first = with_name(Kind::Clone.of_copy(copy), &range.prefix);
    let (end, first) = (past(first.clone()), first.max(after.unwrap_or_default()));
    between(first, None, end)
}

pub(crate) fn undo(copy: CopyId, object: &ObjectId, counter: u64) -> Key {
    followed(Kind::Undo.of_copy_and_object(copy, object), &counter.to_be_bytes())
}

/// Files are numbered apart from values and omaps.
pub(crate) fn owners(of: ExtentId) -> Key {
    match of {
        ExtentId::Value(number) => Kind::Owners.numbered(number),
        ExtentId::File(number) => followed(Kind::Owners.numbered(number), b"f"),
    }
}

pub(crate) fn omap_owners(number: u64) -> Key {
    Kind::Owners.numbered(number)
}

pub(crate) fn log(copy: CopyId, counter: u64) -> Key {
    followed(Kind::Log.of_copy(copy), &counter.to_be_bytes())
}

pub(crate) fn omap(number: u64, key: &str) -> Key {
    followed(Kind::Omap.numbered(number), key.as_bytes())
}

/// Every key that starts with `prefix`.
pub(crate) fn under(prefix: Key) -> Span {
    let end = Excluded(past(prefix.clone()));
    (Included(prefix), end)
}

/// The keys that are `prefix` and then a text within `range`; `None` if there can be none.
pub(crate) fn texts(prefix: Key, range: &KeyRange) -> Option<Span> {
    let after = range.after.as_ref().map(|after| followed(prefix.clone(), after.as_bytes()));
    let first = followed(prefix, range.prefix.as_bytes());
    between(first.clone(), after, past(first))
}

/// The keys of the copy's objects that lie past `after`; `None` if there can be none.
pub(crate) fn objects(copy: CopyId, hashes: HashRange, after: &Cursor) -> Option<Span> {
    let at = |hash: ObjectHash| followed(Kind::Object.of_shard(copy), &hash.0.to_be_bytes());
    let after = match after {
        Cursor::Start => None,
        Cursor::After(last) => Some(object(copy, last)),
        Cursor::End => return None,
    };
    between(at(hashes.first), after, past(at(hashes.last)))
}

pub(crate) fn parse_copy(key: &[u8]) -> Result<CopyId> {
    let pool = PoolId(u32::from_be_bytes(field(key, 1)?));
    let [shard] = field(key, SHARD_PREFIX_BYTES - 1)?;
    let seed = u32::from_be_bytes(field(key, SHARD_PREFIX_BYTES)?);
    Ok(CopyId { pg: PgId { pool, seed }, shard: Shard(shard) })
}

pub(crate) fn parse_number(key: &[u8]) -> Result<u64> {
    field(key, 1).map(u64::from_be_bytes)
}

/// What the store's counter was when it numbered this key's extent or omap.
pub(crate) fn count_in(key: &[u8]) -> Option<u64> {
    let is_numbered = [Kind::Extent as u8, Kind::Omap as u8].contains(key.first()?);
    is_numbered.then(|| Some(parse_number(key).ok()? % (1 << COUNTER_BITS)))?
}

/// Of a key from [`object`] or [`Kind::of_copy_and_object`].
pub(crate) fn parse_object(key: &[u8]) -> Result<ObjectId> {
    let is_manifest = key.first() == Some(&(Kind::Object as u8));
    let start = if is_manifest { SHARD_PREFIX_BYTES } else { COPY_PREFIX_BYTES };
    let hash = ObjectHash(u32::from_be_bytes(field(key, start)?));
    let (name, inverted) = parse_name_and_number(key, start + 4)?;
    Ok(ObjectId { hash, name, snapshot: SnapshotId(!inverted) })
}

/// Of a key from [`undo`].
pub(crate) fn parse_undo(key: &[u8]) -> Result<(u64, ObjectId)> {
    let counter = field(key, key.len().saturating_sub(8)).map(u64::from_be_bytes)?;
    Ok((counter, parse_object(key)?))
}

/// Of a clone's key from [`index`].
pub(crate) fn parse_clone(key: &[u8]) -> Result<ObjectId> {
    let (name, snapshot) = parse_name_and_number(key, COPY_PREFIX_BYTES)?;
    Ok(ObjectId { snapshot: SnapshotId(snapshot), ..ObjectId::head(name) })
}

fn parse_name_and_number(key: &[u8], start: usize) -> Result<(ObjectName, u64)> {
    let name: Vec<u8> = key.iter().skip(start).map_while(|byte| byte.checked_sub(1)).collect();
    Ok((parse_name(&name, 0)?, u64::from_be_bytes(field(key, start + name.len() + 1)?)))
}

pub(crate) fn parse_name(key: &[u8], start: usize) -> Result<ObjectName> {
    ObjectName::new(parse_text(key, start)?).map_err(|_| malformed(key))
}

pub(crate) fn parse_text(key: &[u8], start: usize) -> Result<&str> {
    key.get(start..).and_then(|text| str::from_utf8(text).ok()).ok_or_else(|| malformed(key))
}

/// The snapshot is inverted, so that a head comes first.
fn with_object(key: Key, object: &ObjectId) -> Key {
    let mut key = with_name(followed(key, &object.hash.0.to_be_bytes()), &object.name);
    key.push(0);
    followed(key, &(!object.snapshot.0).to_be_bytes())
}

/// UTF-8 has no byte 0xff, so adding one to each byte frees zero to end the name. A name then
/// sorts before its extensions, even those with NUL.
fn with_name(mut key: Key, name: &str) -> Key {
    key.extend(name.bytes().map(|byte| byte + 1));
    key
}

pub(crate) fn followed(mut key: Key, bytes: &[u8]) -> Key {
    key.extend_from_slice(bytes);
    key
}

/// The first key after all that start with `prefix`.
fn past(mut prefix: Key) -> Key {
    while prefix.pop_if(|byte| *byte == u8::MAX).is_some() {}
    *prefix.last_mut().expect("no kind is 0xff") += 1;
    prefix
}

fn between(first: Key, after: Option<Key>, end: Key) -> Option<Span> {
    match after.filter(|after| *after >= first) {
        Some(after) => (after < end).then_some((Excluded(after), Excluded(end))),
        None => (first < end).then_some((Included(first), Excluded(end))),
    }
}

fn field<const BYTES: usize>(key: &[u8], start: usize) -> Result<[u8; BYTES]> {
    key.get(start..).and_then(<[u8]>::first_chunk).copied().ok_or_else(|| malformed(key))
}

fn malformed(key: &[u8]) -> StoreError {
    StoreError::Damaged(format!("the key {} is malformed", key.escape_ascii()))
}
