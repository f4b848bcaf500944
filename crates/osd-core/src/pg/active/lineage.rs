//! Which of an object's versions each snapshot has.
//!
//! A snapshot is named by the epoch of its creation, and a version has the epoch of its write. So a
//! head is in every snapshot that is newer than its version, and a clone in those of them up to its own
//! id. The clones are all the record that it takes, and they outlive their head.

use std::collections::BTreeMap;

use shoal_map::{Snapshot, Version};
use shoal_protocol::object::{Listed, ObjectId, SnapshotId};

use crate::pg::LocalCopy;

/// The clones of one name.
#[derive(Clone, Debug, Default)]
pub(super) struct Lineage(BTreeMap<SnapshotId, Kept>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Kept {
    pub(super) snapshot: SnapshotId,
    pub(super) version: Version,
    /// Unknown if the primary lacked the clone.
    pub(super) size: Option<u64>,
}

impl Lineage {
    /// Those that the primary lacks. Take them before the disk is read, as one may arrive meanwhile.
    pub(super) fn of_missing(copy: &LocalCopy, head: &ObjectId) -> Self {
        let clones = copy.missing.range(head.family()).filter(|(object, _)| !object.is_head());
        let kept = clones.map(|(it, missing)| Kept {
            snapshot: it.snapshot,
            version: missing.need,
            size: None,
        });
        Self(kept.map(|kept| (kept.snapshot, kept)).collect())
    }

    pub(super) fn add_stored(&mut self, clones: Vec<(ObjectId, Listed)>) {
        for (ObjectId { snapshot, .. }, Listed { version, size, .. }) in clones {
            self.0.entry(snapshot).or_insert(Kept { snapshot, version, size: Some(size) });
        }
    }

    pub(super) fn add(&mut self, kept: Kept) {
        self.0.insert(kept.snapshot, kept);
    }

    /// The only clone that the snapshot can have. If there is none, it can only have the head.
    pub(super) fn candidate(&self, snapshot: SnapshotId) -> Option<Kept> {
        self.0.range(snapshot..).next().map(|(_, kept)| *kept)
    }

    /// The clone to make before a head at this version changes.
    pub(super) fn due(&self, snapshots: &[Snapshot], head: Version) -> Option<SnapshotId> {
        newest_having(snapshots, head).filter(|&newest| self.candidate(newest).is_none())
    }
}

/// The newest snapshot, if a head at this version is in it.
pub(super) fn newest_having(snapshots: &[Snapshot], head: Version) -> Option<SnapshotId> {
    snapshots.last().map(|it| SnapshotId::from(it.epoch)).filter(|newest| newest.follows(head))
}

pub(super) fn is_in_any(snapshots: &[Snapshot], clone: SnapshotId, version: Version) -> bool {
    snapshots
        .iter()
        .map(|it| SnapshotId::from(it.epoch))
        .any(|it| it <= clone && it.follows(version))
}
