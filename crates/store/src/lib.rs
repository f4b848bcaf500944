//! An OSD's transactional, checksummed local store.
//!
//! It keeps the contract of `shoal-store-model`. `docs/storage.md` describes the format.
//!
//! Three kinds of thread share a store. One *committer* merges the waiting transactions into a
//! group, syncs it, and then publishes a view of the result. Any number of *readers* use the
//! latest view. One *janitor* gives back the space that no view can reach any more.

mod committer;
mod digests;
mod engine;
mod error;
mod files;
mod folder;
mod group;
mod janitor;
mod keys;
mod manifest;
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
pub use room::{Quota, Space};
pub use store::{Committed, IfAbsent, Store};
pub use walk::{HeldObject, Walk};
