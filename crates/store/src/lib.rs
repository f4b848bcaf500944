//! An OSD's transactional, checksummed local store.
//!
//! It keeps the contract of `shoal-store-model`. `docs/storage.md` describes the format.
//!
//! One *committer* merges the waiting transactions into a group, syncs it, and then publishes a
//! view of the result. Any number of *readers* use the latest view. The committer starts a thread
//! for each flush and compaction, and one *janitor* removes the files that no view can reach.

mod chunks;
mod committer;
mod courtesy;
mod digests;
mod direct;
mod engine;
mod error;
mod files;
mod folder;
mod group;
mod janitor;
mod journal;
mod kernel_cache;
mod keys;
mod manifest;
mod names;
mod read;
mod records;
mod room;
mod store;
#[cfg(test)]
mod tests;
mod tuning;
mod view;
mod walk;

pub use error::StoreError;
pub use read::{Limited, Reader};
pub use room::{Next, Quota, Space};
pub use store::{Committed, IfAbsent, Store};
pub use walk::{HeldObject, Walk};
