//! The primary's side of room on disk: no write is ordered until every OSD that will store it has
//! set room aside. `shared::space` has the other side.

use std::collections::VecDeque;

use shoal_map::Holder;
use shoal_protocol::client::{Op, Refusal, Write};
use shoal_protocol::object::ObjectId;
use shoal_protocol::peer::ToReplica;

use super::Active;
use crate::Rare;
use crate::budget::Share;
use crate::pg::Context;
use crate::pg::copy::space_for_object;
use crate::shared::Admitted;

/// What one replica has set aside.
#[derive(Debug, Default)]
pub(super) struct Credit {
    pub(super) bytes: u64,
    standing: u64,
    /// The cost of the write that it is being asked to cover.
    asked_for: Option<u64>,
}

/// Writes in order of arrival, so that small ones cannot starve a large one.
pub(super) type AwaitingCredit = VecDeque<Waiter>;

#[derive(Debug)]
pub(super) struct Waiter {
    pub(super) object: ObjectId,
    pub(super) request: Admitted,
    /// Its place among the PG's uncommitted writes.
    _share: Share,
}

/// A write that frees space, or is needed for that, costs nothing, so a full cluster takes it.
pub(super) fn cost_of(cx: &Context<'_>, op: &Op) -> u64 {
    match op {
        Op::Write { name, write: Write::Put { data, attributes }, .. } => {
            space_for_object(name, attributes, cx.scheme().stored_bytes(data.len()))
        }
        Op::Write { name, write: Write::Patch(patch), .. } => {
            let adds = patch.data.is_some()
                || !patch.omap.set.is_empty()
                || !patch.set_attributes.is_empty()
                // To remove a key from an omap that a clone shares copies the rest.
                || (!patch.omap.remove.is_empty() && !patch.omap.clear && cx.may_have_clones());
            let may_create = !patch.must_exist;
            if (adds || may_create) && !patch.despite_full {
                space_for_object(name, &patch.set_attributes, cx.scheme().stored_bytes(op.bytes()))
            } else {
                0
            }
        }
        _ => 0,
    }
}

impl Active {
    /// Gives the request back if it may go ahead now. Otherwise it waits, or is refused.
    pub(super) fn require_room(
        &mut self,
        cx: &mut Context<'_>,
        object: &ObjectId,
        request: Admitted,
        share: Share,
    ) -> Option<(Admitted, Share)> {
        let cost = cost_of(cx, &request.op);
        let is_note =
            matches!(&request.op, Op::Write { write: Write::Patch(it), .. } if it.despite_full);
        if cost > cx.shared.space.room(cx.options().full_ratio)
            || (is_note && cx.shared.space.room(1.0) == 0)
        {
            cx.reached(Rare::WriteRefusedFull);
            cx.shared.space.note_refusal(cx.now, cost.max(1));
            self.refuse(cx, object, request.caller, Refusal::Full(cx.me.osd));
            return None;
        }
        if cost == 0 || (self.awaiting_credit.is_empty() && self.short_of(object, cost).is_empty())
        {
            return Some((request, share));
        }
        self.awaiting_credit.push_back(Waiter { object: object.clone(), request, _share: share });
        None
    }

    pub(super) fn on_space(
        &mut self,
        cx: &mut Context<'_>,
        from: Holder,
        granted: u64,
        standing: u64,
        is_answer: bool,
    ) {
        let Some(replica) = self.replicas.get_mut(&from) else { return };
        let credit = &mut replica.credit;
        (credit.bytes, credit.standing) = (credit.bytes + granted, standing);
        let asked_for = credit.asked_for.take_if(|_| is_answer);
        let Some(too_much) = asked_for.filter(|&cost| cost > credit.bytes) else { return };
        let mut refused = Vec::new();
        for waiter in std::mem::take(&mut self.awaiting_credit) {
            let cost = cost_of(cx, &waiter.request.op);
            let may_be_done =
                waiter.request.op.id().is_some_and(|id| cx.copy.log.entry_of(id).is_some());
            if granted == 0
                && cost >= too_much
                && !may_be_done
                && self.short_of(&waiter.object, cost).contains(&from)
            {
                cx.reached(Rare::WriteRefusedFull);
                self.refuse(cx, &waiter.object, waiter.request.caller, Refusal::Full(from.osd));
                refused.push(waiter.object);
            } else {
                self.awaiting_credit.push_back(waiter);
            }
        }
        refused.iter().for_each(|object| self.forget_if_idle(object));
    }

    /// Lets waiting writes go ahead, asks for what the next one needs, and gives back any surplus.
    pub(super) fn advance_credit(&mut self, cx: &mut Context<'_>) {
        if self.replicas.values().any(|replica| replica.credit.asked_for.is_some()) {
            return;
        }
        let waiting = std::mem::take(&mut self.awaiting_credit);
        let (objects, requests): (Vec<ObjectId>, Vec<Admitted>) =
            waiting.into_iter().map(|waiter| (waiter.object, waiter.request)).unzip();
        requests.into_iter().for_each(|request| self.serve(cx, request));
        objects.iter().for_each(|object| self.forget_if_idle(object));

        let Some(first) = self.awaiting_credit.front() else {
            for (&peer, replica) in &mut self.replicas {
                let surplus = replica.credit.bytes.saturating_sub(replica.credit.standing);
                if surplus > 0 {
                    replica.credit.bytes -= surplus;
                    cx.send(peer, ToReplica::ReturnSpace(surplus));
                }
            }
            return;
        };
        cx.reached(Rare::WriteAwaitedSpace);
        let cost = cost_of(cx, &first.request.op);
        let total: u64 =
            self.awaiting_credit.iter().map(|waiter| cost_of(cx, &waiter.request.op)).sum();
        for peer in self.short_of(&first.object, cost) {
            let Some(replica) = self.replicas.get_mut(&peer) else { continue };
            let held = replica.credit.bytes;
            replica.credit.asked_for = Some(cost);
            cx.send(peer, ToReplica::AskSpace { least: cost - held, most: total - held });
        }
    }

    /// The replicas that would store a write to the object, and lack the credit for it.
    fn short_of(&self, object: &ObjectId, cost: u64) -> Vec<Holder> {
        let is_backfilled = self.is_backfilled(object);
        (self.replicas.iter())
            .filter(|(_, replica)| replica.credit.bytes < cost)
            .filter(|(_, replica)| is_backfilled || replica.last_backfill.covers(object))
            .map(|(peer, _)| *peer)
            .collect()
    }
}
