//! What the cluster leaves to a person: giving up on OSDs and objects, and ending a restore.

use shoal_map::{Flag, OsdId, PgId};
use shoal_monitor_core::OperatorRequest;
use shoal_protocol::api::PgQuery;
use shoal_protocol::pg::{LogOp, LostMode, PgAction, PgState};

use super::Run;

impl Run {
    pub(super) fn tend(&mut self) {
        self.collect();
        self.review_damage();
        if self.is_restoring {
            self.end_restore();
        }
        for pg in self.pgs() {
            let state = self.cluster.state(pg);
            if state == "stale" {
                self.cluster.world.coverage.state(PgState::STALE);
            }
            let is_stuck = ["down", "incomplete", "unfound"].iter().any(|it| state.contains(it));
            if is_stuck
                && let Some(primary) = self.cluster.primary(pg)
                && let Some(query) = self.cluster.query(primary, pg)
            {
                self.unblock(primary, pg, &query);
            }
        }
    }

    /// Gives up only when the PG names nobody who can return.
    fn unblock(&mut self, primary: u32, pg: PgId, query: &PgQuery) {
        let is_gone =
            |id: &OsdId| self.cluster.number(*id).is_some_and(|it| self.gone.contains(&it));
        if !query.blocked_by.iter().all(is_gone) {
            return;
        }
        for &osd in &query.blocked_by {
            self.tally("OSDs declared lost to unblock a PG");
            self.request(OperatorRequest::Lost { osd, confirmed: true });
        }
        let is_frozen = self.cluster.is_frozen(primary);
        let is_released =
            |label: &String| self.is_released(pg, label.split('@').next().unwrap_or(label));
        // A coded PG has enough shards of all that is not released.
        let may_be_lost = match self.erasure(pg) {
            Some(_) => query.unfound.iter().all(is_released),
            None => !self.has_unfound_clone(primary, pg, &query.unfound),
        };
        if query.blocked_by.is_empty() && !query.unfound.is_empty() && !is_frozen && may_be_lost {
            self.give_up_unfound(primary, pg, query);
        }
    }

    fn give_up_unfound(&mut self, primary: u32, pg: PgId, query: &PgQuery) {
        let checked: Vec<usize> = (0..self.objects.len())
            .filter(|&it| query.unfound.iter().any(|name| **name == *self.objects[it].id.name))
            .filter(|&it| self.objects[it].released.is_none())
            .collect();
        // What is still to be had, the cluster must find by itself.
        if checked.iter().any(|&object| self.has_what_is_needed(primary, object)) {
            return;
        }
        let (to_revert, to_delete): (Vec<usize>, Vec<usize>) =
            (checked.iter()).partition(|&&it| self.has_good_copy(it));
        to_delete.iter().for_each(|&object| self.require_delete_was_sent(object));
        if !to_revert.is_empty() && !to_delete.is_empty() {
            // One order covers the whole PG, so those that must not be reverted go first.
            self.tally("unfound objects deleted by hand before a revert");
            // A head that is in a snapshot cannot be deleted before it is found.
            self.remove_every_snapshot();
            return to_delete.into_iter().for_each(|object| self.delete(object));
        }
        let should_revert = if checked.is_empty() { self.rng.bool() } else { to_delete.is_empty() };
        let mode = if should_revert && self.erasure(pg).is_none() {
            LostMode::Revert
        } else {
            LostMode::Delete
        };
        let ticket = self.cluster.order(primary, pg, PgAction::MarkUnfoundLost(mode));
        if !self.cluster.osds[primary as usize].answers.contains_key(&ticket) {
            let name = "objects unfound for a write that was never acknowledged";
            checked.iter().for_each(|_| self.tally(name));
            // A member that misses the entries must come to the same result by merging them.
            let member = self.rng.choice(self.cluster.sets(pg).1).filter(|_| self.rng.bool());
            member.into_iter().for_each(|osd| self.restart(&[osd]));
        }
    }

    /// Only a client's delete, acknowledged or not, may take an object's last good copy.
    fn require_delete_was_sent(&self, object: usize) {
        let (id, Some(told)) = (&self.objects[object].id, self.told(object)) else { return };
        let mut entries = self.cluster.world.journal.entries.values();
        assert!(
            entries.any(|it| it.op == LogOp::Delete && it.object == *id && it.version > told),
            "{id:?} is unfound, and the cluster has itself dropped every copy of {told}"
        );
    }

    fn end_restore(&mut self) {
        let is_known = |osd: u32| {
            self.cluster.osds[osd as usize].id.is_none() || self.cluster.id(osd).is_some()
        };
        if self.living().into_iter().all(is_known) && self.cluster.monitor.leader.is_some() {
            self.is_restoring = false;
            self.request(OperatorRequest::SetFlag { flag: Flag::NoUp, on: false });
        }
    }
}
