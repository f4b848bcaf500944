//! One value in a blob file, which is nothing but a row of them. Numbers are little-endian.
//!
//! ```text
//! "BLOB" | hash u128 | key length u16 | value length u32 | key | the value and its seal
//! ```
//!
//! The hash covers all that follows it. It is seeded with the file's number and the offset, and no
//! listed file's number is used again, so an older value of the same key cannot pass for this one.

use bytes::{Buf, BufMut, Bytes};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_128_with_seed;

use super::Blob;
use crate::error::Result;
use crate::records::damaged;

const MAGIC: &[u8] = b"BLOB";
const HASHED_FROM: usize = 20;
const HEADER_BYTES: usize = 26;

/// What a table holds in the place of such a value.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(in crate::engine) struct Pointer {
    pub file: u64,
    pub offset: u64,
    pub value_bytes: u32,
}

impl Pointer {
    pub(in crate::engine) fn stored_bytes(&self, key: &[u8]) -> usize {
        HEADER_BYTES + key.len() + self.value_bytes as usize
    }

    fn hash(&self, stored: &[u8]) -> [u8; 16] {
        let seed = self.file.rotate_left(32) ^ self.offset;
        xxh3_128_with_seed(&stored[HASHED_FROM..], seed).to_le_bytes()
    }
}

pub(super) fn append(out: &mut Vec<u8>, pointer: &Pointer, key: &[u8], sealed: &[u8]) {
    let start = out.len();
    out.put_slice(MAGIC);
    out.put_u128_le(0);
    out.put_u16_le(u16::try_from(key.len()).expect("keys are short"));
    out.put_u32_le(pointer.value_bytes);
    out.put_slice(key);
    out.put_slice(sealed);
    let stored = &mut out[start..];
    let hash = pointer.hash(stored);
    stored[MAGIC.len()..HASHED_FROM].copy_from_slice(&hash);
}

/// `stored` has the length that the pointer gives. Returns the value and its seal.
pub(super) fn verify(key: &[u8], pointer: &Pointer, stored: Bytes) -> Result<Bytes> {
    let is_whole = parse(&stored).is_some_and(|(found, _)| found == key)
        && stored[MAGIC.len()..HASHED_FROM] == pointer.hash(&stored);
    let sealed = is_whole.then(|| stored.slice(HEADER_BYTES + key.len()..));
    sealed.ok_or_else(|| damaged(key, "fails its checksum"))
}

/// Past damage it looks for a header at every byte, so it may find what was never a value.
pub(super) fn search(file: u64, content: Bytes) -> impl Iterator<Item = Blob> {
    let mut next = 0;
    std::iter::from_fn(move || {
        let (offset, (key, sealed)) =
            (next..content.len()).find_map(|offset| Some((offset, parse(&content[offset..])?)))?;
        let pointer = Pointer { file, offset: offset as u64, value_bytes: sealed.len() as u32 };
        let stored = &content[offset..][..pointer.stored_bytes(key)];
        // A damaged length must not hide the values after it.
        let is_whole = stored[MAGIC.len()..HASHED_FROM] == pointer.hash(stored);
        next = offset + if is_whole { stored.len() } else { 1 };
        Some(Blob { key: key.to_vec(), sealed: content.slice_ref(sealed), is_whole, pointer })
    })
}

fn parse(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let mut rest = bytes.strip_prefix(MAGIC).and(bytes.get(HASHED_FROM..))?;
    let (key_bytes, value_bytes) = (rest.try_get_u16_le().ok()?, rest.try_get_u32_le().ok()?);
    let key = rest.split_off(..usize::from(key_bytes)).filter(|key| !key.is_empty())?;
    Some((key, rest.get(..value_bytes as usize)?))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn file_of_three() -> (Vec<u8>, [Pointer; 3]) {
        let mut content = Vec::new();
        let pointers = [b"a", b"b", b"c"].map(|key| {
            let pointer = Pointer { file: 7, offset: content.len() as u64, value_bytes: 5 };
            append(&mut content, &pointer, key, b"value");
            pointer
        });
        (content, pointers)
    }

    #[test]
    fn a_value_is_tied_to_its_bytes_its_key_and_its_place() {
        let (content, [pointer, ..]) = file_of_three();
        let stored = Bytes::from(content).slice(..pointer.stored_bytes(b"a"));
        assert_eq!(verify(b"a", &pointer, stored.clone()).unwrap(), "value");
        assert!(verify(b"b", &pointer, stored.clone()).is_err());
        for moved in [Pointer { file: 8, ..pointer }, Pointer { offset: 1, ..pointer }] {
            assert!(verify(b"a", &moved, stored.clone()).is_err());
        }
        for place in 0..stored.len() {
            let mut damaged = stored.to_vec();
            damaged[place] ^= 1;
            assert!(verify(b"a", &pointer, damaged.into()).is_err(), "byte {place}");
        }
    }

    #[test]
    fn damage_to_one_value_hides_no_other() {
        let (content, pointers) = file_of_three();
        for (place, bit) in (0..pointers[1].offset).flat_map(|at| (0..8).map(move |bit| (at, bit)))
        {
            let mut damaged = content.clone();
            damaged[place as usize] ^= 1 << bit;
            let found = Vec::from_iter(search(7, damaged.into()).map(|blob| blob.pointer));
            assert!(found.ends_with(&pointers[1..]), "bit {bit} of byte {place}");
        }
    }
}
