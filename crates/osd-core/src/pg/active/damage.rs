//! A copy that fails its checksum is *doubted*: it counts as missing, so that recovery fetches a
//! good one before any request sees it.

use std::time::Duration;

use shoal_map::{Time, Version};
use shoal_protocol::object::ObjectId;
use shoal_store_model::ReadError;

use super::Active;
use crate::Rare;
use crate::pg::Context;

/// For this long after a repair has failed, requests get the error without another try.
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
        // The object may have been written since, and only its newest version is to be had.
        let log = &cx.copy.log;
        let is_known = log.head() == since || log.entry(since.counter + 1).is_some();
        let newest = log.after(since).rfind(|entry| entry.object == *object);
        let need = newest.map_or(Some(read), |entry| entry.object_version());
        if let Some(need) = need.filter(|_| is_known && !cx.copy.missing.contains_key(object)) {
            cx.warn(format!("cannot read {object:?}, so it is fetched from another copy: {error}"));
            self.doubt_own_copy(cx, object, need);
            self.backlog.wanted_only_by_clients.insert(object.clone());
            self.requeue(cx, object.clone());
        }
        true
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
        cx.copy.drop_doubt(object);
        self.backlog.forget(object);
        self.backlog.unrepairable.insert(object.clone(), cx.now + REPAIR_RETRY);
        true
    }

    pub(super) fn expire_damage(&mut self, now: Time) {
        self.backlog.unrepairable.retain(|_, until| now < *until);
    }
}
