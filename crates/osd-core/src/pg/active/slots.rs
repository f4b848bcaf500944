//! Which healing runs, and the slots that it holds.
//!
//! The phase follows from what is left to do and from the flags, looked at afresh each time. So
//! no missed event can leave a PG waiting with a slot in hand.
//!
//! The local slot is taken first, then remote ones one at a time in order of OSD id. Every PG
//! takes them in that same order, so no cycle of waiting can form.

use std::collections::BTreeSet;

use shoal_map::{Flag, Interval, OsdId};
use shoal_protocol::peer::ToReplica;
use shoal_protocol::pg::RecoveryKind;
use shoal_store_model::StoreOp;

use super::Active;
use super::backfill::Backfill;
use crate::completion::Committed;
use crate::pg::Context;

#[derive(Debug)]
pub(super) enum Phase {
    Activating {
        awaiting: BTreeSet<OsdId>,
    },
    Healing(Healing),
    /// Log recovery is paused, or has only unfound objects left.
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
    /// The replicas asked for a slot, in order.
    pub(super) asked: Vec<OsdId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Step {
    WaitLocal,
    WaitRemote {
        request: u64,
    },
    Working,
    /// The work is done or paused, and its last rops are ending.
    Draining,
}

impl Active {
    pub(in crate::pg) fn on_local_slot(&mut self, cx: &mut Context<'_>) {
        self.take_next_remote_slot(cx);
    }

    pub(super) fn on_remote_slot(&mut self, cx: &mut Context<'_>, request: u64) {
        if matches!(&self.phase, Phase::Healing(healing) if healing.step == Step::WaitRemote { request })
        {
            self.take_next_remote_slot(cx);
        }
    }

    /// The work that may start rops now.
    pub(super) fn working_on(&self) -> Option<RecoveryKind> {
        match self.phase {
            Phase::Healing(Healing { kind, step: Step::Working, .. }) => Some(kind),
            _ => None,
        }
    }

    pub(super) fn advance_phase(&mut self, cx: &mut Context<'_>) {
        let needed = self.needed(cx);
        let runnable = needed.filter(|&kind| self.can_run(cx, kind));
        let mut holds_local_slot = false;
        match &mut self.phase {
            Phase::Activating { .. } => return,
            Phase::Healing(healing) if runnable == Some(healing.kind) => {
                if healing.step == Step::Draining {
                    healing.step = Step::Working;
                }
                return;
            }
            Phase::Healing(healing) if self.rops.any_under_slot() => {
                healing.step = Step::Draining;
                return;
            }
            Phase::Healing(healing) => {
                holds_local_slot = healing.step != Step::WaitLocal;
                healing.asked.iter().for_each(|&osd| cx.send(osd, ToReplica::Release));
                self.backfill = None;
                if runnable.is_none() {
                    cx.shared.local_slots.release(cx.pg);
                }
            }
            _ => {}
        }
        match (runnable, needed) {
            (Some(kind), _) => {
                cx.shared.local_slots.request(cx.now, cx.pg, kind, priority_of(cx, kind));
                self.phase =
                    Phase::Healing(Healing { kind, step: Step::WaitLocal, asked: Vec::new() });
                if holds_local_slot {
                    self.take_next_remote_slot(cx);
                }
            }
            (None, Some(RecoveryKind::Recovery)) => self.phase = Phase::NotRecovering,
            (None, Some(RecoveryKind::Backfill)) => self.phase = Phase::NotBackfilling,
            (None, None) => self.finish_healing(cx),
        }
    }

    /// Log recovery comes before backfill.
    fn needed(&self, cx: &Context<'_>) -> Option<RecoveryKind> {
        if self.has_missing(cx.copy) || self.rops.any_recovering() {
            Some(RecoveryKind::Recovery)
        } else {
            self.replicas
                .values()
                .any(|replica| replica.needs_backfill)
                .then_some(RecoveryKind::Backfill)
        }
    }

    fn can_run(&self, cx: &Context<'_>, kind: RecoveryKind) -> bool {
        match kind {
            RecoveryKind::Recovery => {
                !cx.map.has_flag(Flag::NoRecover)
                    && (self.backlog.has_work() || self.rops.any_recovering())
            }
            RecoveryKind::Backfill => {
                let only_rebalances = copies_short(cx.interval()) == 0;
                !(cx.map.has_flag(Flag::NoBackfill)
                    || (only_rebalances && cx.map.has_flag(Flag::NoRebalance)))
            }
        }
    }

    fn take_next_remote_slot(&mut self, cx: &mut Context<'_>) {
        let Phase::Healing(healing) = &mut self.phase else { return };
        let kind = healing.kind;
        let next = self.replicas.iter().find(|&(osd, replica)| {
            (kind == RecoveryKind::Recovery || replica.needs_backfill)
                && healing.asked.last().is_none_or(|last| osd > last)
        });
        if let Some((&osd, _)) = next {
            let request = cx.shared.new_id();
            cx.send(osd, ToReplica::Reserve { request, kind, priority: priority_of(cx, kind) });
            healing.asked.push(osd);
            healing.step = Step::WaitRemote { request };
        } else {
            healing.step = Step::Working;
            self.backfill = (kind == RecoveryKind::Backfill).then(|| Backfill::new(&self.replicas));
        }
    }

    fn finish_healing(&mut self, cx: &mut Context<'_>) {
        if !matches!(self.phase, Phase::Recovered | Phase::Clean) {
            self.phase = Phase::Recovered;
            // A pull that was cut short by a delete leaves a part of its object behind.
            cx.commit(vec![StoreOp::DiscardPartial], Committed::Nothing);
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

pub(super) fn copies_short(interval: &Interval) -> u8 {
    interval.size.saturating_sub(interval.sets.acting.len() as u8)
}

fn priority_of(cx: &Context<'_>, kind: RecoveryKind) -> u8 {
    let pool_priority = cx.map.pool_of(cx.pg).map_or(0, |pool| pool.recovery_priority);
    priority(kind, cx.interval(), pool_priority)
}

/// Work that restores service comes first, then work that restores copies.
fn priority(kind: RecoveryKind, interval: &Interval, pool_priority: i8) -> u8 {
    let below_min_size = interval.min_size.saturating_sub(interval.sets.acting.len() as u8);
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
    use shoal_map::{Epoch, PgSets};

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
            let sets = PgSets { up: Vec::new(), acting: (0..acting).map(OsdId).collect() };
            let interval = Interval { first: Epoch(1), sets, size: 10, min_size };
            assert_eq!(priority(kind, &interval, pool), expected);
        }
    }
}
