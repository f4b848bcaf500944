//! The names of the pool's objects.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use ring::digest::{SHA256, digest};
use uuid::Uuid;

pub(super) const BUCKETS: &str = "b/";
pub(super) const KEYS: &str = "k/";
pub(super) const MARKERS: &str = "m/";
pub(super) const TOMBSTONES: &str = "x/";
/// Between an upload's key and its id. No key has it, and it sorts first.
pub(crate) const ID_SEPARATOR: char = '\0';

/// S3's keys are as long as Shoal's names, which leaves no room for a folder. So a path of this
/// many bytes or more is named by its *stem*, which is that much of it, and by its hash.
const STEM_BYTES: usize = 900;

pub(super) fn heads_of(bucket: Uuid) -> String {
    format!("o/{}/", bucket.simple())
}

pub(super) fn uploads_of(bucket: Uuid) -> String {
    format!("u/{}/", bucket.simple())
}

pub(super) fn stripes_of(blob: Uuid) -> String {
    format!("d/{}/", blob.simple())
}

pub(super) fn run(blob: Uuid, run: u64) -> String {
    format!("{}{run:016x}/", stripes_of(blob))
}

pub(super) fn stripe(blob: Uuid, run: u64, index: u64) -> String {
    format!("{}{index}", self::run(blob, run))
}

pub(super) fn run_of_stripe(name: &str) -> Option<u64> {
    u64::from_str_radix(name.split('/').nth(2)?, 16).ok()
}

pub(super) fn head(bucket: Uuid, key: &str) -> String {
    within(heads_of(bucket), key)
}

pub(super) fn upload(bucket: Uuid, key: &str, id: Uuid) -> String {
    within(uploads_of(bucket), &upload_path(key, id))
}

pub(super) fn upload_path(key: &str, id: Uuid) -> String {
    format!("{key}{ID_SEPARATOR}{}", id.simple())
}

pub(super) fn marker(blob: Uuid) -> String {
    format!("{MARKERS}{}", blob.simple())
}

pub(super) fn tombstone(bucket: Uuid) -> String {
    format!("{TOMBSTONES}{}", bucket.simple())
}

/// No stem starts with another, so names are in the order of their paths, except within one stem.
pub(super) fn stem(path: &str) -> &str {
    &path[..path.ceil_char_boundary(STEM_BYTES)]
}

pub(super) fn is_long(path: &str) -> bool {
    path.len() >= STEM_BYTES
}

fn within(mut folder: String, path: &str) -> String {
    folder.push_str(stem(path));
    if is_long(path) {
        BASE64_URL_SAFE_NO_PAD.encode_string(digest(&SHA256, path.as_bytes()), &mut folder);
    }
    folder
}
