//! What backfill must do about each object in one stretch of hash order.

use std::collections::{BTreeMap, BTreeSet};

use shoal_map::{Holder, Version};
use shoal_protocol::object::{ObjectId, SnapshotId};
use shoal_protocol::pg::Cursor;

pub(super) type Listing = BTreeMap<ObjectId, Version>;

pub(super) struct Target<'a> {
    pub(super) peer: Holder,
    pub(super) last_backfill: &'a Cursor,
    pub(super) holds: Listing,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Task {
    /// The version to push, or `None` to remove the object.
    pub(super) version: Option<Version>,
    pub(super) targets: Vec<Holder>,
}

impl Target<'_> {
    /// Those of `needed` that it lacks and that its heads still are. From here on it counts as holding
    /// them. A head may be the last good copy of its version, and is about to be replaced.
    pub(super) fn adopt_clones<'a>(
        &mut self,
        needed: impl Iterator<Item = (&'a ObjectId, Version)>,
    ) -> Vec<(ObjectId, Version)> {
        let adopted = needed.filter(|&(clone, version)| {
            !clone.is_head()
                && !self.last_backfill.covers(clone)
                && self.holds.get(clone) != Some(&version)
                && self.holds.get(&clone.relative(SnapshotId::HEAD)) == Some(&version)
        });
        let adopted: Listing = adopted.map(|(clone, version)| (clone.clone(), version)).collect();
        self.holds.extend(adopted.clone());
        adopted.into_iter().collect()
    }
}

/// An object that a target has at the primary's version is kept, and gets no task.
pub(super) fn compare(primary: &Listing, targets: &[Target<'_>]) -> BTreeMap<ObjectId, Task> {
    let listings = targets.iter().map(|target| &target.holds).chain([primary]);
    let objects: BTreeSet<&ObjectId> = listings.flat_map(Listing::keys).collect();
    let task = |object: &ObjectId| {
        let version = primary.get(object);
        let differing: Vec<Holder> = (targets.iter())
            .filter(|target| !target.last_backfill.covers(object))
            .filter(|target| target.holds.get(object) != version)
            .map(|target| target.peer)
            .collect();
        let task = Task { version: version.copied(), targets: differing };
        (!task.targets.is_empty()).then(|| (object.clone(), task))
    };
    objects.into_iter().filter_map(task).collect()
}

#[cfg(test)]
mod tests {
    use shoal_map::{ObjectHash, OsdId};
    use shoal_protocol::object::ObjectName;

    use super::*;

    /// Its letter is its place in hash order.
    fn object(letter: char) -> ObjectId {
        let name = ObjectName::new(&letter.to_string()).unwrap();
        ObjectId { hash: ObjectHash(letter.into()), ..ObjectId::head(name) }
    }

    fn listing(objects: &[(char, u64)]) -> Listing {
        objects
            .iter()
            .map(|&(letter, counter)| (object(letter), Version::new(1, counter)))
            .collect()
    }

    #[test]
    fn five_targets_each_get_only_what_differs() {
        let (start, at_e) = (Cursor::Start, Cursor::After(object('e')));
        let target = |peer, last_backfill, holds: &[(char, u64)]| Target {
            peer: Holder::whole(OsdId(peer)),
            last_backfill,
            holds: listing(holds),
        };
        let targets = [
            target(0, &start, &[('d', 1), ('e', 4), ('f', 10)]),
            target(1, &start, &[('e', 3)]),
            target(2, &start, &[('d', 1), ('f', 4)]),
            target(3, &at_e, &[('e', 4), ('f', 1), ('g', 8)]),
            target(4, &start, &[('e', 4), ('f', 10)]),
        ];
        let task = |letter, counter: Option<u64>, osds: &[u32]| {
            let version = counter.map(|counter| Version::new(1, counter));
            (
                object(letter),
                Task {
                    version,
                    targets: osds.iter().copied().map(OsdId).map(Holder::whole).collect(),
                },
            )
        };
        assert_eq!(
            compare(&listing(&[('e', 4), ('f', 10)]), &targets),
            BTreeMap::from([
                task('d', None, &[0, 2]),
                task('e', Some(4), &[1, 2]),
                task('f', Some(10), &[1, 2, 3]),
                task('g', None, &[3]),
            ])
        );
    }

    #[test]
    fn an_object_before_the_cursor_is_not_sent_though_the_scan_left_it_out() {
        let at_e = Cursor::After(object('e'));
        let target =
            Target { peer: Holder::whole(OsdId(3)), last_backfill: &at_e, holds: Listing::new() };
        assert_eq!(compare(&listing(&[('d', 1), ('e', 4)]), &[target]), BTreeMap::new());
    }
}
