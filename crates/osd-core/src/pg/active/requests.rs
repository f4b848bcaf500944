//! Admits clients' requests, and holds those that must wait for recovery.

use std::collections::BTreeMap;

use shoal_map::Holder;
use shoal_protocol::client::{Op, Outcome, Refusal, Write};
use shoal_protocol::object::{ObjectId, SnapshotId};

use super::Active;
use super::gather::Gather;
use super::reads::Reading;
use crate::budget::{Budget, Share};
use crate::pg::Context;
use crate::shared::{Admitted, Caller, Parked, Wait};

#[derive(Debug)]
pub(super) struct Requests {
    /// For the PG to start serving.
    parked: Vec<Parked>,
    /// For the recovery of one object.
    pub(super) blocked: BTreeMap<ObjectId, Vec<Parked>>,
    pub(super) reading: BTreeMap<u64, Reading>,
    /// Oldest first.
    pub(super) gathers: BTreeMap<u64, Gather>,
    pub(super) gathering: Budget,
    /// The pulls that have outlived their gathers, each counted against its OSD.
    pub(super) overdue: BTreeMap<(u64, Holder), Share>,
}

impl Requests {
    pub(super) fn new(parked: Vec<Parked>) -> Self {
        let (blocked, reading, gathers, gathering, overdue) = Default::default();
        Self { parked, blocked, reading, gathers, gathering, overdue }
    }

    pub(super) fn waits_for_family(&self, object: &ObjectId) -> bool {
        self.blocked.range(object.family()).next().is_some()
    }
}

impl Active {
    pub(in crate::pg) fn serve(&mut self, cx: &mut Context<'_>, request: Admitted) {
        if !request.caller.still_waits(cx.now) {
            return;
        }
        if !self.is_serving {
            return self.requests.parked.extend(cx.shared.park(request, Wait::Unknown));
        }
        let object = request.op.name().cloned().map(ObjectId::head);
        if object.as_ref().is_some_and(|object| !cx.copy.hashes.contains(object.hash)) {
            let refusal = Refusal::Invalid(format!("the object does not belong in PG {}", cx.pg));
            return cx.shared.answer(request.caller, Outcome::Refused(refusal));
        }
        if let Err(refusal) = cx.scheme().admit(&request.op) {
            return cx.shared.answer(request.caller, Outcome::Refused(refusal));
        }
        match (&request.op, object) {
            (Op::Write { .. }, Some(object)) => self.write(cx, object, request),
            (_, object) => self.read(cx, object, request),
        }
    }

    pub(in crate::pg) fn expire_requests(&mut self, cx: &mut Context<'_>) {
        let now = cx.now;
        self.requests.parked.retain(|parked| parked.still_waits(now));
        self.requests.blocked.retain(|_, blocked| {
            blocked.retain(|parked| parked.still_waits(now));
            !blocked.is_empty()
        });
        self.expire_gathers(cx);
        self.replies.expire(now);
    }

    /// Everyone who still waits for an answer.
    pub(in crate::pg) fn into_callers(self) -> Vec<Caller> {
        let Requests { parked, blocked, reading, gathers, .. } = self.requests;
        (parked.into_iter().chain(blocked.into_values().flatten()))
            .map(|parked| parked.request.caller)
            .chain(
                reading
                    .into_values()
                    .chain(gathers.into_values().map(|it| it.reading))
                    .map(|reading| reading.request.caller),
            )
            .chain(self.awaiting_credit.into_iter().map(|waiter| waiter.request.caller))
            .chain(self.writes.into_callers())
            .chain(self.replies.into_callers())
            .collect()
    }

    pub(super) fn serve_parked(&mut self, cx: &mut Context<'_>) {
        let parked = std::mem::take(&mut self.requests.parked);
        self.serve_again(cx, parked);
    }

    /// Holds the request, and has the object recovered at once.
    pub(super) fn block(&mut self, cx: &mut Context<'_>, object: ObjectId, request: Admitted) {
        let wait = if self.backlog.unfound.contains(&object) { Wait::Unknown } else { Wait::Brief };
        if let Some(parked) = cx.shared.park(request, wait) {
            self.backlog.hurry(object.clone());
            self.requests.blocked.entry(object).or_default().push(parked);
        }
    }

    /// There is no room on `full` to recover the object, so the requests that need that fail.
    pub(super) fn refuse_blocked(&mut self, cx: &mut Context<'_>, object: &ObjectId, full: Holder) {
        for Parked { request, .. } in self.unblock(object) {
            // A delete needs no room, and a resend may have been applied.
            let is_delete = matches!(request.op, Op::Write { write: Write::Delete, .. });
            if is_delete || request.op.id().is_some_and(|id| cx.copy.log.entry_of(id).is_some()) {
                cx.shared.answer(request.caller, Outcome::Busy);
            } else {
                self.refuse(
                    cx,
                    &object.relative(SnapshotId::HEAD),
                    request.caller,
                    Refusal::Full(full.osd),
                );
            }
        }
    }

    /// The object's lot has changed, so the requests for its family look again.
    pub(super) fn wake(&mut self, cx: &mut Context<'_>, object: &ObjectId) {
        let blocked = self.unblock(object);
        self.serve_again(cx, blocked);
    }

    pub(super) fn unblock(&mut self, object: &ObjectId) -> Vec<Parked> {
        let blocked = self.requests.blocked.extract_if(object.family(), |_, _| true);
        blocked.flat_map(|(_, parked)| parked).collect()
    }

    pub(super) fn serve_again(&mut self, cx: &mut Context<'_>, parked: Vec<Parked>) {
        // All leave their places first, so that none is turned away for want of room.
        let requests: Vec<Admitted> = parked.into_iter().map(|parked| parked.request).collect();
        requests.into_iter().for_each(|request| self.serve(cx, request));
    }
}
