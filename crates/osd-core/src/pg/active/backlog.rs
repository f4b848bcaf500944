//! Log recovery: which missing object moves next.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use shoal_map::{Holder, Time, Version};
use shoal_protocol::object::ObjectId;
use shoal_protocol::pg::{Missing, RecoveryKind};

use super::Active;
use super::rops::{Batch, Item, Route};
use crate::pg::copy::MissingSet;
use crate::pg::{Context, LocalCopy};
use crate::shared::Urgency;

/// An object may stay in a queue after it is recovered, and is passed over when its turn comes.
#[derive(Debug, Default)]
pub(super) struct Backlog {
    /// Oldest version first.
    pulls: VecDeque<ObjectId>,
    pushes: VecDeque<ObjectId>,
    hurried: BTreeSet<ObjectId>,
    /// Missing on the primary, with no source left to try.
    pub(super) unfound: BTreeSet<ObjectId>,
    /// The sources that failed, each with the version that it holds instead.
    pub(super) tried: BTreeMap<ObjectId, BTreeMap<Holder, Option<Version>>>,
    /// Doubted objects that no healing depends on.
    pub(super) wanted_only_by_clients: BTreeSet<ObjectId>,
    /// Doubted objects that can be read, but that a scrub has found to be wrong.
    pub(super) overruled: BTreeSet<ObjectId>,
    /// Doubted objects of which the primary has a good shard, and too few others do.
    pub(super) short_of_shards: BTreeSet<ObjectId>,
    /// Objects whose sources share them differently, so that they must go in full.
    pub(super) unshared: BTreeSet<ObjectId>,
    /// Damaged objects with no better copy, and when to look for one again.
    pub(super) unrepairable: BTreeMap<ObjectId, Time>,
    /// When to read again the copies of unfound objects that could not be read.
    pub(super) retry_at: Time,
}

impl Backlog {
    pub(super) fn has_work(&self) -> bool {
        !self.pulls.is_empty() || !self.pushes.is_empty()
    }

    pub(super) fn has_hurried(&self) -> bool {
        !self.hurried.is_empty()
    }

    pub(super) fn hurry(&mut self, object: ObjectId) {
        self.hurried.insert(object);
    }

    /// The OSD has started again, and its fault may have been mended.
    pub(super) fn give_another_chance(&mut self, source: Holder) {
        self.tried.values_mut().for_each(|sources| _ = sources.remove(&source));
    }

    /// The object has been recovered or written.
    pub(super) fn forget(&mut self, object: &ObjectId) {
        self.unfound.remove(object);
        self.tried.remove(object);
        self.wanted_only_by_clients.remove(object);
        self.overruled.remove(object);
        self.short_of_shards.remove(object);
        self.unshared.remove(object);
    }

    /// A head that arrives may bring a clone with it.
    pub(super) fn forget_found_relatives(&mut self, copy: &LocalCopy, head: &ObjectId) {
        let found = self.unfound.range(head.family()).filter(|it| !copy.missing.contains_key(it));
        Vec::from_iter(found.cloned()).iter().for_each(|clone| self.forget(clone));
    }

    fn pop(&mut self, urgency: Urgency) -> Option<ObjectId> {
        match urgency {
            Urgency::Client => self.hurried.pop_first(),
            Urgency::Background => self.pulls.pop_front().or_else(|| self.pushes.pop_front()),
        }
    }
}

impl Active {
    pub(super) fn has_missing(&self, copy: &LocalCopy) -> bool {
        !copy.missing.is_empty()
            || self.replicas.values().any(|replica| !replica.missing.is_empty())
    }

    /// On any participant.
    pub(super) fn is_missing(&self, cx: &Context<'_>, object: &ObjectId) -> bool {
        cx.copy.missing.contains_key(object)
            || self.replicas.values().any(|replica| replica.missing.contains_key(object))
    }

    /// Those of its family that any participant lacks, the head first.
    pub(super) fn missing_relatives(
        &self,
        cx: &Context<'_>,
        object: &ObjectId,
    ) -> BTreeSet<ObjectId> {
        let sets = self.missing_sets(cx.copy);
        sets.flat_map(|set| set.range(object.family())).map(|(it, _)| it.clone()).collect()
    }

    /// A clone of the head, at this version or a later one, that some participant lacks.
    pub(super) fn missing_clone_since(
        &self,
        cx: &Context<'_>,
        head: &ObjectId,
        version: Version,
    ) -> Option<ObjectId> {
        let mut family = self.missing_sets(cx.copy).flat_map(|set| set.range(head.family()));
        let clone = family.find(|(it, missing)| !it.is_head() && missing.need >= version);
        clone.map(|(it, _)| it.clone())
    }

    /// Those of all participants that lack anything.
    pub(super) fn missing_sets<'a>(
        &'a self,
        copy: &'a LocalCopy,
    ) -> impl Iterator<Item = &'a MissingSet> {
        let sets = self.replicas.values().map(|replica| &replica.missing).chain([&copy.missing]);
        sets.filter(|set| !set.is_empty())
    }

    /// For when the sources have changed.
    pub(super) fn rebuild_backlog(&mut self, cx: &mut Context<'_>) {
        let sets = self.missing_sets(cx.copy);
        let by_version: BTreeSet<(Version, ObjectId)> =
            sets.flatten().map(|(object, missing)| (missing.need, object.clone())).collect();
        self.backlog.pulls.clear();
        self.backlog.pushes.clear();
        self.backlog.unfound.clear();
        by_version.into_iter().rev().for_each(|(_, object)| self.requeue(cx, object));
        self.backlog.hurried.extend(self.requests.blocked.keys().cloned());
    }

    /// Puts the object first in the queue that it belongs in, if any.
    pub(super) fn requeue(&mut self, cx: &mut Context<'_>, object: ObjectId) {
        let Some((route, item)) =
            self.recovery_of(cx, &object).filter(|_| !self.rops.is_moving(&object))
        else {
            return;
        };
        let need = item.version.unwrap_or_default();
        match (route, self.sources(cx, &object, need, &item.targets, &[])) {
            (Route::Pull, Some(_)) => self.backlog.pulls.push_front(object),
            (Route::Push(_), Some(_)) => self.backlog.pushes.push_front(object),
            (Route::Push(_), None) => self.note_too_few_shards(cx, &object, need),
            (Route::Pull, None) if self.keep_damaged_copy(cx, &object) => self.wake(cx, &object),
            (Route::Pull, None) => _ = self.backlog.unfound.insert(object),
        }
    }

    /// The next objects that can travel together.
    pub(super) fn next_recovery_batch(
        &mut self,
        cx: &mut Context<'_>,
        urgency: Urgency,
    ) -> Option<Batch> {
        let mut batch: Option<Batch> = None;
        while let Some(object) = self.backlog.pop(urgency) {
            // A family goes from its head to its oldest clone, so that each can share with the last.
            let mut family = self.missing_relatives(cx, &object);
            if self.rops.is_moving(&object) || !family.contains(&object) {
                continue;
            }
            let preferred = batch.as_ref().map_or(&[][..], |batch| &batch.sources);
            let is_wanted = |route| {
                urgency == Urgency::Background
                    || route == Route::Pull
                    || self.requests.waits_for_family(&object)
            };
            let next = std::iter::from_fn(|| family.pop_first())
                .take_while(|it| *it <= object)
                .find_map(|it| {
                    let (route, item) =
                        self.recovery_of(cx, &it).filter(|(route, _)| is_wanted(*route))?;
                    Some((
                        route,
                        self.sources(cx, &it, item.version?, &item.targets, preferred)?,
                        item,
                    ))
                });
            let Some((route, sources, item)) = next else {
                if urgency == Urgency::Background {
                    self.requeue(cx, object);
                }
                continue;
            };
            let batch = batch.get_or_insert_with(|| Batch::new(route, urgency));
            if batch.route != route || !batch.try_add(cx, &mut self.rops, item, sources) {
                match urgency {
                    Urgency::Client => self.backlog.hurry(object),
                    Urgency::Background => self.requeue(cx, object),
                }
                break;
            }
        }
        batch
    }

    /// A participant that could not give the object gets it back.
    pub(super) fn on_object_moved(&mut self, object: &ObjectId, version: Version, is_pull: bool) {
        let tried = self.backlog.tried.remove(object);
        if is_pull || tried.is_some() {
            self.replan_backfill();
        }
        for peer in tried.into_iter().flat_map(BTreeMap::into_keys) {
            if let Some(replica) =
                self.replicas.get_mut(&peer).filter(|replica| replica.last_backfill.covers(object))
            {
                replica.missing.entry(object.clone()).or_insert(Missing::new(version, version));
            }
        }
        self.backlog.forget(object);
    }

    fn recovery_of(&self, cx: &Context<'_>, object: &ObjectId) -> Option<(Route, Item)> {
        if let Some(missing) = cx.copy.missing.get(object) {
            return Some((Route::Pull, Item::new(object, Some(missing.need), vec![cx.me])));
        }
        let lacking = self
            .replicas
            .iter()
            .filter_map(|(peer, replica)| Some((*peer, replica.missing.get(object)?.need)));
        let (targets, needs): (Vec<Holder>, Vec<Version>) = lacking.unzip();
        Some((
            Route::Push(RecoveryKind::Recovery),
            Item::new(object, Some(*needs.first()?), targets),
        ))
    }
}
