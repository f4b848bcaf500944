//! One commit in the journal. Numbers are little-endian.
//!
//! ```text
//! header  number u64 | lengths u32 and hashes u64 of the index and the values | header hash u64
//! index   for each change: key length u16 | value length u32 | the value's seal | key
//! values  in the index's order
//! ```
//!
//! Every key and seal is under the index's hash, so damage to a value is confined to that value. The
//! values' hash tells whether the frame was written whole. Seals cannot: all values of one length
//! that end with their own CRC have the same CRC. The hashes are seeded with a secret of this store,
//! so that no object's data can pass for a frame.

use std::io;

use bytes::{Buf, BufMut, Bytes};
use xxhash_rust::xxh3::xxh3_64_with_seed as hash;

use crate::direct::{ALIGNMENT, Staged};
use crate::keys::Key;
use crate::records::{SEAL_BYTES, Sealed};

const HEADER_BYTES: usize = 40;
const HASHED_HEADER_BYTES: usize = 32;
/// In the place of a value's length.
const REMOVAL: u32 = u32::MAX;

/// `None` removes the key.
pub(crate) type Change = (Key, Option<Sealed>);

#[derive(Clone, Copy)]
pub(super) struct Header {
    pub number: u64,
    index_bytes: usize,
    values_bytes: usize,
    index_hash: u64,
    values_hash: u64,
}

/// Fills `head` with the header and the index, and returns the frame's length on disk.
pub(super) fn begin(head: &mut Vec<u8>, seed: u64, number: u64, changes: &[Change]) -> u64 {
    head.clear();
    head.resize(HEADER_BYTES, 0);
    let mut values_bytes = 0;
    for (key, sealed) in changes {
        let (value, seal) =
            sealed.as_ref().map_or((&[][..], [0; SEAL_BYTES]), |it| (&it.value, it.seal));
        head.put_u16_le(u16::try_from(key.len()).expect("keys are short"));
        head.put_u32_le(if sealed.is_some() { value.len() as u32 } else { REMOVAL });
        head.put_slice(&seal);
        head.put_slice(key);
        values_bytes += value.len();
    }
    let (header, index) = head.split_at_mut(HEADER_BYTES);
    let (fields, own_hash) = header.split_at_mut(HASHED_HEADER_BYTES);
    let mut out = &mut *fields;
    out.put_u64_le(number);
    out.put_u32_le(u32::try_from(index.len()).expect("a group is bounded"));
    out.put_u32_le(u32::try_from(values_bytes).expect("a group is bounded"));
    out.put_u64_le(hash(index, seed));
    out.put_u64_le(hash_values(changes, seed));
    own_hash.copy_from_slice(&hash(fields, seed).to_le_bytes());
    (head.len() + values_bytes).next_multiple_of(ALIGNMENT) as u64
}

pub(super) fn put_values(out: &mut Staged<'_>, changes: &[Change]) -> io::Result<()> {
    values(changes).try_for_each(|value| out.put(value))
}

impl Header {
    pub(super) fn parse(block: &[u8], seed: u64) -> Option<Self> {
        let (mut fields, mut own_hash) = block.get(..HEADER_BYTES)?.split_at(HASHED_HEADER_BYTES);
        (hash(fields, seed) == own_hash.get_u64_le()).then(|| Self {
            number: fields.get_u64_le(),
            index_bytes: fields.get_u32_le() as usize,
            values_bytes: fields.get_u32_le() as usize,
            index_hash: fields.get_u64_le(),
            values_hash: fields.get_u64_le(),
        })
    }

    pub(super) fn frame_bytes(self) -> usize {
        (HEADER_BYTES + self.index_bytes + self.values_bytes).next_multiple_of(ALIGNMENT)
    }

    /// `None` if its keys cannot be trusted.
    pub(super) fn changes(self, frame: &[u8], seed: u64) -> Option<Vec<Change>> {
        let (mut index, mut values) =
            frame.get(HEADER_BYTES..)?.split_at_checked(self.index_bytes)?;
        if hash(index, seed) != self.index_hash {
            return None;
        }
        let mut changes = Vec::new();
        while !index.is_empty() {
            let (key_bytes, value_bytes) =
                (index.try_get_u16_le().ok()?, index.try_get_u32_le().ok()?);
            let (seal, key) =
                (index.split_off(..SEAL_BYTES)?, index.split_off(..key_bytes.into())?);
            let sealed = match value_bytes {
                REMOVAL => None,
                length => Some(Sealed {
                    is_cold: false,
                    value: Bytes::copy_from_slice(values.split_off(..length as usize)?),
                    seal: seal.try_into().ok()?,
                }),
            };
            changes.push((key.into(), sealed));
        }
        Some(changes)
    }

    pub(super) fn has_values_of(self, changes: &[Change], seed: u64) -> bool {
        hash_values(changes, seed) == self.values_hash
    }
}

fn hash_values(changes: &[Change], seed: u64) -> u64 {
    values(changes).fold(seed, |so_far, value| hash(value, so_far))
}

fn values(changes: &[Change]) -> impl Iterator<Item = &[u8]> {
    changes.iter().filter_map(|(_, sealed)| Some(&sealed.as_ref()?.value[..]))
}
