//! A copy that fails its checksum is *doubted*: it counts as missing, so that recovery fetches a
//! good one before any request sees it.

use std::time::Duration;

use shoal_map::{Holder, Version};
use shoal_protocol::object::ObjectId;
use shoal_protocol::pg::Missing;
use shoal_protocol::pg::RecoveryKind::Backfill;
use shoal_store_model::ReadError;

use super::Active;
use super::slots::{Healing, Phase};
use crate::Rare;
use crate::pg::Context;

/// A repair that has failed is not tried again for this long.
const REPAIR_RETRY: Duration = Duration::from_secs(10);

impl Active {
    /// For a request whose read failed. `since` was committed when the read began. True if the
    /// request should be served again, and false if it must be told of the damage.
    pub(super) fn on_damage(
        &mut self,
        cx: &mut Context<'_>,
        object: &ObjectId,
        error: &ReadError,
        since: Version,
    ) -> bool {
        let Some(read) = error.version.filter(|_| !self.backlog.unrepairable.contains_key(object))
        else {
            return false;
        };
        cx.warn(format!("cannot read {object:?}, so it is fetched from another copy: {error}"));
        self.fetch_again(cx, object, read, since);
        true
    }

    /// For an object that could not be read at version `read`. False if the log no longer tells
    /// what has become of it since, so that it must be read again.
    fn fetch_again(
        &mut self,
        cx: &mut Context<'_>,
        object: &ObjectId,
        read: Version,
        since: Version,
    ) -> bool {
        let (is_known, need) = version_now(cx, object, read, since);
        if let Some(need) = need.filter(|_| is_known && !cx.copy.missing.contains_key(object)) {
            self.doubt_own_copy(cx, object, need);
            self.backlog.wanted_only_by_clients.insert(object.clone());
            self.requeue(cx, object.clone());
        }
        is_known
    }

    /// As [`Self::fetch_again`], for any participant's copy.
    pub(super) fn repair_copy(
        &mut self,
        cx: &mut Context<'_>,
        peer: Holder,
        object: &ObjectId,
        read: Version,
        since: Version,
    ) -> bool {
        let Some(replica) = self.replicas.get_mut(&peer) else {
            return self.fetch_again(cx, object, read, since);
        };
        let (is_known, need) = version_now(cx, object, read, since);
        if let Some(need) = need.filter(|_| is_known && replica.last_backfill.covers(object)) {
            replica.missing.entry(object.clone()).or_insert(Missing::new(need, need));
            self.requeue(cx, object.clone());
        }
        is_known
    }

    /// The primary has its shard, but too few others do to rebuild one. It counts as missing here too,
    /// which makes it unfound.
    pub(super) fn note_too_few_shards(
        &mut self,
        cx: &mut Context<'_>,
        object: &ObjectId,
        need: Version,
    ) {
        cx.reached(Rare::TooFewShards);
        cx.copy.doubt(object, need);
        self.backlog.short_of_shards.insert(object.clone());
        self.backlog.unfound.insert(object.clone());
        self.replan_backfill();
    }

    pub(super) fn look_again_for_shards(&mut self, cx: &mut Context<'_>) {
        for object in std::mem::take(&mut self.backlog.short_of_shards) {
            cx.copy.drop_doubt(&object);
            self.replan_backfill();
            self.wake(cx, &object);
        }
    }

    pub(super) fn doubt_own_copy(
        &mut self,
        cx: &mut Context<'_>,
        object: &ObjectId,
        need: Version,
    ) {
        cx.reached(Rare::OwnCopyDamaged);
        cx.copy.doubt(object, need);
        self.replan_backfill();
    }

    /// With no better copy to be had, the damaged one stays in use: its other parts can be read,
    /// and it can be replaced. False if healing needs the object, which is then unfound.
    pub(super) fn keep_damaged_copy(&mut self, cx: &mut Context<'_>, object: &ObjectId) -> bool {
        let lacking = self.replicas.values().any(|replica| replica.missing.contains_key(object));
        if !self.backlog.wanted_only_by_clients.contains(object) || lacking {
            return false;
        }
        cx.reached(Rare::DamageUnrepairable);
        cx.warn(format!("no OSD has a good copy of {object:?}"));
        self.keep_strays_for(cx, object);
        cx.copy.drop_doubt(object);
        self.backlog.forget(object);
        self.backlog.unrepairable.insert(object.clone(), cx.now + REPAIR_RETRY);
        true
    }

    /// A read can fail for a passing reason, so no failed read is final. Says whether any unfound
    /// object is tried again.
    pub(in crate::pg) fn retry_damaged(&mut self, cx: &mut Context<'_>) -> bool {
        self.backlog.unrepairable.retain(|_, until| cx.now < *until);
        if self.backlog.unfound.is_empty() {
            self.backlog.retry_at = cx.now + REPAIR_RETRY;
        }
        // Each retry would make a backfill start its present objects over, perhaps for ever.
        let is_backfilling = matches!(self.phase, Phase::Healing(Healing { kind: Backfill, .. }));
        if cx.now < self.backlog.retry_at || is_backfilling {
            return false;
        }
        self.backlog.retry_at = cx.now + REPAIR_RETRY;
        let mut has_retried = false;
        for object in self.backlog.unfound.clone() {
            let should_have = |peer: &Holder, held: &mut Option<Version>| {
                let replica = self.replicas.get(peer).map(|replica| &replica.last_backfill);
                let stray = self.strays.get(peer).map(|stray| &stray.info.last_backfill);
                held.is_none() && replica.or(stray).is_some_and(|cursor| cursor.covers(&object))
            };
            let failed = self
                .backlog
                .tried
                .get_mut(&object)
                .map_or(0, |tried| tried.extract_if(.., should_have).count());
            let rereads = !self.backlog.overruled.contains(&object) && cx.copy.drop_doubt(&object);
            if rereads {
                self.backlog.forget(&object);
            }
            if rereads || failed > 0 {
                has_retried = true;
                self.backlog.unfound.remove(&object);
                self.replan_backfill();
                self.requeue(cx, object.clone());
                self.wake(cx, &object);
            }
        }
        has_retried
    }
}

/// The object may have been written since it was read, and only its newest version is to be had. Also
/// says whether the log still tells.
fn version_now(
    cx: &Context<'_>,
    object: &ObjectId,
    read: Version,
    since: Version,
) -> (bool, Option<Version>) {
    let log = &cx.copy.log;
    let newest = log.after(since).rfind(|entry| entry.object == *object);
    (log.remembers_after(since), newest.map_or(Some(read), |entry| entry.object_version()))
}
