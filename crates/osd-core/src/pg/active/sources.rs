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
use crate::pg::copy::MissingSet;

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
        let is_untried = |peer: &Holder| tried.is_none_or(|tried| !tried.contains_key(peer));
        let mut untried: Vec<_> =
            (has_own.then_some((cx.me, true, false)).into_iter().chain(replicas).chain(strays))
                .filter(|(peer, ..)| is_untried(peer) && !targets.contains(peer))
                .collect();
        untried.sort_by_key(|&(peer, is_likely, is_stray)| {
            let turn = (peer.osd.0 ^ object.hash.0).wrapping_mul(0x9e37_79b9);
            (!is_likely, is_stray, peer != cx.me, !preferred.contains(&peer), turn)
        });
        let mut untried =
            Vec::from_iter(untried.into_iter().map(|(peer, is_likely, _)| (peer, is_likely)));
        choose(&untried, targets, cx.scheme().needed()).or_else(|| {
            let last_resorts = self.holders_as_clone(cx, object, need, true);
            untried.extend(last_resorts.into_iter().filter(is_untried).map(|peer| (peer, false)));
            choose(&untried, targets, cx.scheme().needed())
        })
    }

    /// The participants that lack a head, and have its version in a clone. A log can end between a
    /// clone's entry and the write that called for it, and that write is then rewound. Where the log no
    /// longer tells, a guess gives all that lack it.
    pub(super) fn holders_as_clone(
        &self,
        cx: &Context<'_>,
        head: &ObjectId,
        need: Version,
        may_guess: bool,
    ) -> Vec<Holder> {
        if !head.is_head() || !cx.may_have_clones() {
            return Vec::new();
        }
        let is_guess = may_guess && !cx.copy.log.remembers_after(need);
        let has_it = |missing: &MissingSet| {
            let mut clones = self.backlog.logged_clones.range(head.family());
            // A copy that is only to be repaired has been read in vain already.
            missing.get(head).is_some_and(|it| it.have != it.need)
                && (is_guess
                    || clones.any(|(clone, of)| *of == need && !missing.contains_key(clone)))
        };
        let replicas = self.replicas.iter().map(|(peer, replica)| (*peer, &replica.missing));
        let all = [(cx.me, &cx.copy.missing)].into_iter().chain(replicas);
        all.filter(|(_, missing)| has_it(missing)).map(|(peer, _)| peer).collect()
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
        // It would share all of its own clone, which is unread or has failed to be read.
        let tried = self.backlog.tried.get(object);
        let is_asked =
            |it| sources.contains(it) || tried.is_some_and(|tried| tried.contains_key(it));
        let is_own_source = || item.targets.iter().any(is_asked);
        if !cx.may_have_clones()
            || self.backlog.unshared.contains(object)
            || is_repair()
            || is_own_source()
        {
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

/// `candidates` are in order, each with whether it is likely to have the version.
fn choose(candidates: &[(Holder, bool)], targets: &[Holder], needed: usize) -> Option<Vec<Holder>> {
    let alike = candidates.iter().find(|(peer, _)| targets.iter().all(|it| it.shard == peer.shard));
    let mut shards = BTreeSet::new();
    let different = candidates.iter().map(|(peer, _)| *peer).filter(|it| shards.insert(it.shard));
    let mut enough: Vec<Holder> = different.take(needed).collect();
    enough.sort_unstable();
    match alike {
        Some(&(peer, true)) => Some(vec![peer]),
        _ if enough.len() == needed => Some(enough),
        unlikely => unlikely.map(|&(peer, _)| vec![peer]),
    }
}
