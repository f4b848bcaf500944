//! Which healing runs, and the slots that it holds.
//!
//! The phase follows from what is left to do and from the flags, looked at afresh each time. So
//! no missed event can leave a PG waiting with a slot in hand.
//!
//! The local slot is taken first, then remote ones one at a time in order of OSD id. Every PG
//! takes them in that same order, so no cycle of waiting can form. One slot serves all of a PG's
//! shards on an OSD.

use std::collections::BTreeSet;

use shoal_map::{Flag, Holder, Interval, Time};
use shoal_protocol::peer::ToReplica;
use shoal_protocol::pg::RecoveryKind;

use super::Active;
use super::backfill::Backfill;
use crate::Rare;
use crate::budget::Share;
use crate::pg::{Context, LocalCopy};

#[derive(Debug)]
pub(super) enum Phase {
    Activating {
        awaiting: BTreeSet<Holder>,
    },
    Healing(Healing),
    /// Log recovery is paused, has no room, or has only unfound objects left.
    NotRecovering,
    NotBackfilling,
    /// Nothing is left to move, but the PG is short of members or has a `pg_temp`.
    Recovered,
    Clean,
}

#[derive(Debug)]
pub(super) struct Healing {
    pub(super) kind: RecoveryKind,
    pub(super) step: Step,
    pub(super) priority: u8,
    request: u64,
    /// The replicas asked for a slot, in order.
    pub(super) asked: Vec<Holder>,
    /// It gives up all of its slots once its rops have ended, and queues again.
    must_end: bool,
    _working: Option<Share>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Step {
    WaitLocal,
    WaitRemote,
    Working,
    /// The work is done or must stop, and its last rops are ending.
    Draining,
}

/// Work that found no room. It shows until a rop has succeeded again.
#[derive(Debug)]
pub(super) struct TooFull {
    pub(super) kind: RecoveryKind,
    pub(super) peer: Holder,
    pub(super) retry_at: Time,
}

impl Active {
    pub(in crate::pg) fn on_local_slot(&mut self, cx: &mut Context<'_>) {
        self.take_next_remote_slot(cx);
    }

    pub(in crate::pg) fn on_local_slot_preempted(&mut self, cx: &mut Context<'_>) {
        if let Phase::Healing(healing) = &mut self.phase {
            cx.reached(Rare::LocalSlotPreempted);
            healing.must_end = true;
        }
    }

    pub(super) fn on_remote_slot(&mut self, cx: &mut Context<'_>, request: u64) {
        if self.healing(request).is_some() {
            self.take_next_remote_slot(cx);
        }
    }

    pub(super) fn on_remote_slot_preempted(&mut self, request: u64) {
        self.healing(request).into_iter().for_each(|healing| healing.must_end = true);
    }

    pub(super) fn on_rejected(&mut self, cx: &mut Context<'_>, by: Holder, request: u64) {
        if let Some(healing) = self.healing(request) {
            // Whatever else happens before the next look at the phase, this request is over.
            healing.must_end = true;
            self.pause_too_full(cx, RecoveryKind::Backfill, by);
        }
    }

    /// What the primary lacks has changed, so the backfill's plan no longer holds.
    pub(super) fn replan_backfill(&mut self) {
        if let (Phase::Healing(healing), Some(_)) = (&mut self.phase, &self.backfill) {
            (healing.must_end, healing.step) = (true, Step::Draining);
        }
    }

    pub(super) fn pause_too_full(
        &mut self,
        cx: &mut Context<'_>,
        kind: RecoveryKind,
        peer: Holder,
    ) {
        let retry_at = cx.now + cx.options().osd_backfill_retry_interval;
        self.too_full = Some(TooFull { kind, peer, retry_at });
        cx.shared.alarms.insert((retry_at, cx.pg));
    }

    /// The work that may start rops now.
    pub(super) fn working_on(&self) -> Option<RecoveryKind> {
        match self.phase {
            Phase::Healing(Healing { kind, step: Step::Working, .. }) => Some(kind),
            _ => None,
        }
    }

    pub(in crate::pg) fn needs(&self, copy: &LocalCopy, kind: RecoveryKind) -> bool {
        match kind {
            RecoveryKind::Recovery => self.has_missing(copy) || self.rops.any_recovering(),
            RecoveryKind::Backfill => self.replicas.values().any(|replica| replica.needs_backfill),
        }
    }

    pub(super) fn advance_phase(&mut self, cx: &mut Context<'_>) {
        if matches!(self.phase, Phase::Activating { .. }) {
            return;
        }
        if !self.may_go_on(cx) {
            self.abandon_unfinished_under_slot(cx);
        }
        let needed = self.needed(cx);
        self.too_full.take_if(|too_full| Some(too_full.kind) != needed);
        let (runnable, may_go_on) =
            (needed.filter(|&kind| self.can_run(cx, kind)), self.may_go_on(cx));
        let mut keeps_local_slot = false;
        match &mut self.phase {
            Phase::Healing(healing) if may_go_on => return healing.go_on(cx),
            Phase::Healing(healing) if self.rops.any_under_slot() => {
                return healing.step = Step::Draining;
            }
            Phase::Healing(healing) => {
                keeps_local_slot =
                    healing.step != Step::WaitLocal && !healing.must_end && runnable.is_some();
                healing.asked.iter().for_each(|&peer| cx.send(peer, ToReplica::Release));
                self.backfill = None;
                if !keeps_local_slot {
                    cx.shared.local_slots.release(cx.pg);
                }
            }
            _ => {}
        }
        for kind in [RecoveryKind::Recovery, RecoveryKind::Backfill] {
            if !self.needs(cx.copy, kind) {
                cx.copy.orders.forced.remove(&kind);
            }
        }
        match (runnable, needed) {
            (Some(kind), _) => {
                self.phase = Phase::Healing(Healing::start(cx, kind));
                if keeps_local_slot {
                    self.take_next_remote_slot(cx);
                }
            }
            (None, Some(RecoveryKind::Recovery)) => {
                if !matches!(
                    std::mem::replace(&mut self.phase, Phase::NotRecovering),
                    Phase::NotRecovering
                ) {
                    self.reconsider_acting(cx);
                }
            }
            (None, Some(RecoveryKind::Backfill)) => self.phase = Phase::NotBackfilling,
            (None, None) => self.finish_healing(cx),
        }
    }

    fn healing(&mut self, request: u64) -> Option<&mut Healing> {
        match &mut self.phase {
            Phase::Healing(healing) if healing.request == request => Some(healing),
            _ => None,
        }
    }

    fn may_go_on(&self, cx: &Context<'_>) -> bool {
        matches!(&self.phase, Phase::Healing(Healing { kind, must_end: false, .. })
            if self.needed(cx) == Some(*kind) && self.can_run(cx, *kind))
    }

    /// Log recovery comes before backfill, but for objects that it has no source for.
    fn needed(&self, cx: &Context<'_>) -> Option<RecoveryKind> {
        let needs = |kind| self.needs(cx.copy, kind).then_some(kind);
        let recovery = needs(RecoveryKind::Recovery);
        recovery.filter(|_| self.can_recover_any()).or(needs(RecoveryKind::Backfill)).or(recovery)
    }

    pub(super) fn can_recover_any(&self) -> bool {
        self.backlog.has_work() || self.rops.any_recovering()
    }

    fn can_run(&self, cx: &Context<'_>, kind: RecoveryKind) -> bool {
        let is_paused = |flag| cx.map.has_flag(flag);
        match kind {
            _ if self
                .too_full
                .as_ref()
                .is_some_and(|full| full.kind == kind && cx.now < full.retry_at) =>
            {
                false
            }
            RecoveryKind::Recovery => !is_paused(Flag::NoRecover) && self.can_recover_any(),
            RecoveryKind::Backfill => {
                let only_rebalances = copies_short(cx.interval()) == 0;
                !(is_paused(Flag::NoBackfill) || (only_rebalances && is_paused(Flag::NoRebalance)))
            }
        }
    }

    fn take_next_remote_slot(&mut self, cx: &mut Context<'_>) {
        let Phase::Healing(healing) = &mut self.phase else { return };
        let Healing { kind, priority, request, .. } = *healing;
        let next = self.replicas.iter().find(|&(peer, replica)| {
            (kind == RecoveryKind::Recovery || replica.needs_backfill)
                && healing.asked.last().is_none_or(|last| peer.osd > last.osd)
        });
        if let Some((&peer, replica)) = next {
            let bytes = cx.copy.usage.bytes.saturating_sub(replica.usage.bytes);
            cx.send(peer, ToReplica::Reserve { request, kind, priority, bytes });
            healing.asked.push(peer);
            healing.step = Step::WaitRemote;
        } else {
            (healing.step, healing._working) = (Step::Working, Some(cx.shared.pacer.start_work()));
            self.backfill = (kind == RecoveryKind::Backfill).then(|| Backfill::new(&self.replicas));
        }
    }

    fn finish_healing(&mut self, cx: &mut Context<'_>) {
        if !matches!(self.phase, Phase::Recovered | Phase::Clean) {
            self.phase = Phase::Recovered;
            self.reconsider_acting(cx);
        }
        let sets = &cx.interval().sets;
        // Clean lets strays delete their copies, so nothing that it rests on may be rolled back.
        if matches!(self.phase, Phase::Recovered)
            && sets.acting == sets.up
            && copies_short(cx.interval()) == 0
            && self.writes.is_repair_committed()
        {
            self.phase = Phase::Clean;
            cx.copy.history.last_epoch_clean = cx.map.epoch();
            self.publish(cx);
        }
    }
}

impl Healing {
    fn start(cx: &mut Context<'_>, kind: RecoveryKind) -> Self {
        let (priority, request) = (priority_of(cx, kind), cx.shared.new_id());
        cx.shared.local_slots.request(cx.now, cx.pg, kind, priority);
        Self {
            kind,
            step: Step::WaitLocal,
            priority,
            request,
            asked: Vec::new(),
            must_end: false,
            _working: None,
        }
    }

    fn go_on(&mut self, cx: &mut Context<'_>) {
        if self.step == Step::Draining {
            self.step = Step::Working;
        }
        let priority = priority_of(cx, self.kind);
        if std::mem::replace(&mut self.priority, priority) != priority {
            cx.shared.local_slots.reprioritize(cx.pg, priority);
            self.asked.iter().for_each(|&peer| cx.send(peer, ToReplica::Reprioritize(priority)));
        }
    }
}

/// A second shard on one OSD is as good as absent.
pub(super) fn copies_short(interval: &Interval) -> u8 {
    interval.size.saturating_sub(interval.sets.acting.count_osds() as u8)
}

fn priority_of(cx: &Context<'_>, kind: RecoveryKind) -> u8 {
    let pool_priority = cx.map.pool_of(cx.pg).map_or(0, |pool| pool.recovery_priority);
    match (kind, cx.copy.orders.forced.contains(&kind)) {
        (RecoveryKind::Recovery, true) => 255,
        (RecoveryKind::Backfill, true) => 254,
        (_, false) => priority(kind, cx.interval(), pool_priority),
    }
}

/// Work that restores service comes first, then work that restores copies.
fn priority(kind: RecoveryKind, interval: &Interval, pool_priority: i8) -> u8 {
    let below_min_size = interval.min_size.saturating_sub(interval.sets.acting.count_osds() as u8);
    let (band, urgency) = match (kind, copies_short(interval)) {
        _ if below_min_size > 0 => (220..=253, below_min_size),
        (RecoveryKind::Recovery, _) => (180..=219, 0),
        (RecoveryKind::Backfill, 0) => (100..=139, 0),
        (RecoveryKind::Backfill, short) => (140..=179, short),
    };
    let priority: u8 = band.start() + urgency;
    priority.saturating_add_signed(10 + pool_priority).min(*band.end())
}

#[cfg(test)]
mod tests {
    use RecoveryKind::{Backfill, Recovery};
    use shoal_map::{Epoch, OsdId, PgSets};

    use super::*;

    #[test]
    fn priorities_fall_in_their_bands() {
        for (kind, acting, min_size, pool, expected) in [
            (Backfill, 10, 2, 0, 110),
            (Backfill, 10, 2, -10, 100),
            (Backfill, 9, 2, 0, 151),
            (Backfill, 8, 2, 10, 162),
            (Recovery, 8, 2, 0, 190),
            (Recovery, 1, 2, 0, 231),
            (Backfill, 1, 10, 10, 249),
        ] {
            let sets = PgSets { acting: (0..acting).map(OsdId).collect(), ..PgSets::default() };
            let interval = Interval { first: Epoch(1), sets, size: 10, min_size, erasure: None };
            assert_eq!(priority(kind, &interval, pool), expected);
        }
    }
}
