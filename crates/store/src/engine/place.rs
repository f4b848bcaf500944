//! What the tree holds for a key: one byte that says where the value is, and what that needs.

use std::io::Read;

use bytes::Bytes;
use lsm_tree::Slice;

use super::blobs::Pointer;
use crate::error::Result;
use crate::records::{damaged, encode};

const HERE: u8 = 0;
const IN_BLOB_FILE: u8 = 1;
/// Only in a memtable.
const UNFLUSHED: u8 = 2;

#[derive(Clone)]
pub(super) enum Place {
    /// With its seal.
    Here(Bytes),
    InBlobFile(Pointer),
    Unflushed,
}

impl Place {
    pub(super) fn parse(key: &[u8], stored: Slice) -> Result<Self> {
        let place = match stored.split_first() {
            Some((&HERE, _)) => Some(Self::Here(Bytes::from_owner(stored).slice(1..))),
            Some((&IN_BLOB_FILE, rest)) => postcard::from_bytes(rest).ok().map(Self::InBlobFile),
            Some((&UNFLUSHED, [])) => Some(Self::Unflushed),
            _ => None,
        };
        place.ok_or_else(|| damaged(key, "is in no known place"))
    }

    pub(super) fn pointer(self) -> Option<Pointer> {
        match self {
            Self::InBlobFile(pointer) => Some(pointer),
            Self::Here(_) | Self::Unflushed => None,
        }
    }
}

pub(super) fn here(sealed: &[u8]) -> Slice {
    tagged(HERE, sealed)
}

pub(super) fn in_blob_file(pointer: &Pointer) -> Slice {
    tagged(IN_BLOB_FILE, &encode(pointer))
}

pub(super) fn unflushed() -> Slice {
    tagged(UNFLUSHED, &[])
}

fn tagged(tag: u8, rest: &[u8]) -> Slice {
    Slice::from_reader(&mut [tag].chain(rest), 1 + rest.len()).expect("it has that many bytes")
}
