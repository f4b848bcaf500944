//! Where an object can be had, and what its receiver need not be sent.
//!
//! A version names an object's contents, so any OSD that holds the needed version is a good
//! source. The primary simply asks the likely ones in turn, and checks what comes back.

use std::collections::BTreeSet;

use shoal_map::{Holder, Version};
use shoal_protocol::object::{ObjectId, SnapshotId};

use super::Active;
use super::rops::Item;
use crate::pg::Context;

impl Active {
    /// The participants that should have the object, the primary included.
    pub(super) fn holders_of<'a>(
        &'a self,
        cx: &Context<'_>,
        object: &'a ObjectId,
    ) -> impl Iterator<Item = Holder> + use<'a> {
        let replicas = self.replicas.iter().filter(|(_, replica)| {
            replica.last_backfill.covers(object) && !replica.missing.contains_key(object)
        });
        let me = Some(cx.me).filter(|_| !cx.copy.missing.contains_key(object));
        me.into_iter().chain(replicas.map(|(peer, _)| *peer))
    }

    /// In order: one copy that is like the targets', or else enough to rebuild theirs.
    ///
    /// The primary comes first, participants before strays, and a copy that is unlikely to have the
    /// version last. Equals take turns, unless one is `preferred`.
    pub(super) fn sources(
        &self,
        cx: &Context<'_>,
        object: &ObjectId,
        need: Version,
        targets: &[Holder],
        preferred: &[Holder],
    ) -> Option<Vec<Holder>> {
        let has_own = !cx.copy.missing.contains_key(object);
        if has_own && cx.scheme().is_readable_alone() {
            return Some(vec![cx.me]);
        }
        if self.backlog.short_of_shards.contains(object) {
            return None;
        }
        let replicas = (self.replicas.iter())
            .filter(|(_, replica)| !replica.missing.contains_key(object))
            .map(|(peer, replica)| (*peer, replica.last_backfill.covers(object), false));
        let strays =
            self.strays.iter().map(|(peer, stray)| (*peer, stray.should_have(object, need), true));
        let tried = self.backlog.tried.get(object);
        let mut untried: Vec<_> =
            (has_own.then_some((cx.me, true, false)).into_iter().chain(replicas).chain(strays))
                .filter(|(peer, ..)| {
                    tried.is_none_or(|tried| !tried.contains_key(peer)) && !targets.contains(peer)
                })
                .collect();
        untried.sort_by_key(|&(peer, is_likely, is_stray)| {
            let turn = (peer.osd.0 ^ object.hash.0).wrapping_mul(0x9e37_79b9);
            (!is_likely, is_stray, peer != cx.me, !preferred.contains(&peer), turn)
        });
        let alike =
            untried.iter().find(|(peer, ..)| targets.iter().all(|it| it.shard == peer.shard));
        let mut shards = BTreeSet::new();
        let different = untried.iter().map(|(peer, ..)| *peer).filter(|it| shards.insert(it.shard));
        let mut enough: Vec<Holder> = different.take(cx.scheme().needed()).collect();
        enough.sort_unstable();
        match alike {
            Some(&(peer, true, _)) => Some(vec![peer]),
            _ if enough.len() == cx.scheme().needed() => Some(enough),
            unlikely => unlikely.map(|&(peer, ..)| vec![peer]),
        }
    }

    /// The relatives on which the item's sources and targets may differ. `None` if it should go in full:
    /// a repair must not share what may be damaged too.
    pub(super) fn differing_relatives(
        &self,
        cx: &Context<'_>,
        item: &Item,
        sources: &[Holder],
    ) -> Option<Vec<SnapshotId>> {
        let object = &item.object;
        let sets = || self.missing_sets(cx.copy);
        let is_repair = || sets().filter_map(|set| set.get(object)).any(|it| it.have == it.need);
        if !cx.may_have_clones() || self.backlog.unshared.contains(object) || is_repair() {
            return None;
        }
        let mut differing: Vec<&ObjectId> =
            sets().flat_map(|set| set.range(object.family()).map(|(it, _)| it)).collect();
        differing.extend(
            self.backfill.iter().flat_map(|backfill| backfill.unfinished_relatives(object)),
        );
        for source in sources.iter().filter(|&&source| source != cx.me) {
            if let Some(replica) = self.replicas.get(source) {
                replica.last_backfill.covers(object).then_some(())?;
                continue;
            }
            let info = &self.strays.get(source)?.info;
            let is_behind =
                cx.copy.log.holds(info.last_update) && info.last_complete == info.last_update;
            (is_behind && info.last_backfill.covers(object)).then_some(())?;
            let later = cx.copy.log.after(info.last_update).map(|entry| &entry.object);
            differing.extend(later.filter(|it| it.hash == object.hash && it.name == object.name));
        }
        Some(BTreeSet::from_iter(differing.iter().map(|it| it.snapshot)).into_iter().collect())
    }
}
