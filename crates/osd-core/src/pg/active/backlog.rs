//! Log recovery: which missing object moves next, and where it can be had.
//!
//! A version names an object's contents, so any OSD that holds the needed version is a good
//! source. The primary simply asks the likely ones in turn, and checks what comes back.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use shoal_map::{OsdId, Time, Version};
use shoal_protocol::object::ObjectId;
use shoal_protocol::pg::{Missing, RecoveryKind};

use super::Active;
use super::rops::{Batch, Item, Route};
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
    pub(super) tried: BTreeMap<ObjectId, BTreeMap<OsdId, Option<Version>>>,
    /// Doubted objects that no healing depends on.
    pub(super) wanted_only_by_clients: BTreeSet<ObjectId>,
    /// Doubted objects that can be read, but that a scrub has found to be wrong.
    pub(super) overruled: BTreeSet<ObjectId>,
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
    pub(super) fn give_another_chance(&mut self, source: OsdId) {
        self.tried.values_mut().for_each(|sources| _ = sources.remove(&source));
    }

    /// The primary no longer lacks the object.
    pub(super) fn forget(&mut self, object: &ObjectId) {
        self.unfound.remove(object);
        self.tried.remove(object);
        self.wanted_only_by_clients.remove(object);
        self.overruled.remove(object);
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

    /// For when the sources have changed.
    pub(super) fn rebuild_backlog(&mut self, cx: &mut Context<'_>) {
        let sets = self.replicas.values().map(|replica| &replica.missing).chain([&cx.copy.missing]);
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
        match cx.copy.missing.get(&object) {
            _ if self.rops.is_moving(&object) => {}
            Some(missing) if self.source(&object, missing.need, None).is_none() => {
                if self.keep_damaged_copy(cx, &object) {
                    self.wake(cx, &object);
                } else {
                    self.backlog.unfound.insert(object);
                }
            }
            Some(_) => self.backlog.pulls.push_front(object),
            None if self.is_missing(cx, &object) => self.backlog.pushes.push_front(object),
            None => {}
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
            let Some((route, item)) = self.recovery_of(cx, &object, batch.as_ref()) else {
                continue;
            };
            let is_push = matches!(route, Route::Push(_));
            if urgency == Urgency::Client && is_push && !self.requests.blocked.contains_key(&object)
            {
                continue;
            }
            let batch = batch.get_or_insert_with(|| Batch::new(route, urgency));
            if batch.route != route || !batch.try_add(cx, &mut self.rops, item) {
                match urgency {
                    Urgency::Client => self.backlog.hurry(object),
                    Urgency::Background => self.requeue(cx, object),
                }
                break;
            }
        }
        batch
    }

    fn recovery_of(
        &self,
        cx: &Context<'_>,
        object: &ObjectId,
        batch: Option<&Batch>,
    ) -> Option<(Route, Item)> {
        if self.rops.is_moving(object) {
            return None;
        }
        if let Some(missing) = cx.copy.missing.get(object) {
            let source =
                self.source(object, missing.need, batch.and_then(|batch| batch.route.source()))?;
            let item = Item::new(object, Some(missing.need), Vec::new());
            return Some((Route::Pull { source }, item));
        }
        let lacking = self
            .replicas
            .iter()
            .filter_map(|(osd, replica)| Some((*osd, replica.missing.get(object)?.need)));
        let (targets, needs): (Vec<OsdId>, Vec<Version>) = lacking.unzip();
        Some((
            Route::Push(RecoveryKind::Recovery),
            Item::new(object, Some(*needs.first()?), targets),
        ))
    }

    /// Participants come before strays, and a copy that is unlikely to have the version comes last.
    /// Equals take turns, unless one is `preferred`.
    fn source(&self, object: &ObjectId, need: Version, preferred: Option<OsdId>) -> Option<OsdId> {
        let replicas = (self.replicas.iter())
            .filter(|(_, replica)| !replica.missing.contains_key(object))
            .map(|(osd, replica)| (*osd, replica.last_backfill.covers(object), false));
        let strays =
            self.strays.iter().map(|(osd, stray)| (*osd, stray.should_have(object, need), true));
        let tried = self.backlog.tried.get(object);
        let untried = replicas
            .chain(strays)
            .filter(|(osd, ..)| tried.is_none_or(|tried| !tried.contains_key(osd)));
        let best = untried.min_by_key(|&(osd, is_likely, is_stray)| {
            let turn = (osd.0 ^ object.hash.0).wrapping_mul(0x9e37_79b9);
            (!is_likely, is_stray, Some(osd) != preferred, turn)
        });
        best.map(|(osd, ..)| osd)
    }

    /// The primary has the object again. A participant that could not give it gets it back.
    pub(super) fn on_object_pulled(&mut self, object: &ObjectId, version: Version) {
        for osd in self.backlog.tried.remove(object).into_iter().flat_map(BTreeMap::into_keys) {
            if let Some(replica) =
                self.replicas.get_mut(&osd).filter(|replica| replica.last_backfill.covers(object))
            {
                replica.missing.entry(object.clone()).or_insert(Missing::new(version, version));
            }
        }
        self.replan_backfill();
        self.backlog.forget(object);
    }
}
