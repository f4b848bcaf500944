//! Admits clients' requests, holds those that must wait for recovery, and runs the reads.
//!
//! Reads take no lock and never queue behind writes. The disk may show a write that is not yet
//! committed everywhere, so the *answer* waits for whatever the read saw.

use std::collections::BTreeMap;

use shoal_map::{OsdId, Time, Version};
use shoal_protocol::client::{Answer, KeyRange, Op, Outcome, Refusal, Write};
use shoal_protocol::object::ObjectId;
use shoal_store_model::{Read, ReadError, ReadResult};

use super::Active;
use crate::completion::ReadFor;
use crate::pg::Context;
use crate::pg::lease::Round;
use crate::shared::{Admitted, Caller, MAX_OBJECTS_PER_ROP, Parked, Wait};

#[derive(Debug)]
pub(super) struct Requests {
    /// For the PG to start serving.
    parked: Vec<Parked>,
    /// For the recovery of one object.
    pub(super) blocked: BTreeMap<ObjectId, Vec<Parked>>,
    reading: BTreeMap<u64, Reading>,
}

#[derive(Debug)]
struct Reading {
    request: Admitted,
    /// `None` for a listing.
    object: Option<ObjectId>,
    lease: Option<Round>,
    /// What was committed when it began.
    since: Version,
    last_repair: Version,
}

impl Requests {
    pub(super) fn new(parked: Vec<Parked>) -> Self {
        Self { parked, blocked: BTreeMap::new(), reading: BTreeMap::new() }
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
        let read = match (&request.op, object.clone()) {
            (Op::Write { .. }, Some(object)) => return self.write(cx, object, request),
            (_, Some(object)) if cx.copy.missing.contains_key(&object) => {
                return self.block(cx, object, request);
            }
            (Op::Read { range, .. }, Some(object)) => Read::Object { object, range: *range },
            (Op::ReadOmap { keys, .. }, Some(object)) => Read::Omap { object, keys: keys.clone() },
            (Op::List(keys), _) => match self.hurry_listed(cx, keys) {
                Some(object) => return self.block(cx, object, request),
                None => Read::List(keys.clone()),
            },
            (_, None) => unreachable!("every other op names an object"),
        };

        let (id, lease) = (cx.shared.new_id(), self.replies.lease.cover(cx));
        let (since, last_repair) = (self.writes.committed, self.writes.last_repair);
        self.requests.reading.insert(id, Reading { request, object, lease, since, last_repair });
        self.read_own(cx, read, ReadFor::Client { read: id });
    }

    pub(super) fn read_own(&self, cx: &mut Context<'_>, read: Read, purpose: ReadFor) {
        if self.rops.is_storing() || self.writes.is_storing_repair() {
            // An object has just left the missing set, and the disk may still show its old copy.
            cx.read_after_commits(read, purpose);
        } else {
            cx.read(read, purpose);
        }
    }

    pub(in crate::pg) fn expire_requests(&mut self, now: Time) {
        self.requests.parked.retain(|parked| parked.still_waits(now));
        self.requests.blocked.retain(|_, blocked| {
            blocked.retain(|parked| parked.still_waits(now));
            !blocked.is_empty()
        });
        self.replies.expire(now);
    }

    /// Everyone who still waits for an answer.
    pub(in crate::pg) fn into_callers(self) -> Vec<Caller> {
        let Requests { parked, blocked, reading } = self.requests;
        (parked.into_iter().chain(blocked.into_values().flatten()))
            .map(|parked| parked.request.caller)
            .chain(reading.into_values().map(|reading| reading.request.caller))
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
    pub(super) fn refuse_blocked(&mut self, cx: &mut Context<'_>, object: &ObjectId, full: OsdId) {
        for Parked { request, .. } in self.requests.blocked.remove(object).into_iter().flatten() {
            // A delete needs no room, and a resend may have been applied.
            let is_delete = matches!(request.op, Op::Write { write: Write::Delete, .. });
            if is_delete || request.op.id().is_some_and(|id| cx.copy.log.entry_of(id).is_some()) {
                cx.shared.answer(request.caller, Outcome::Busy);
            } else {
                self.refuse(cx, object, request.caller, Refusal::Full(full));
            }
        }
    }

    /// The object's lot has changed, so its requests look again.
    pub(super) fn wake(&mut self, cx: &mut Context<'_>, object: &ObjectId) {
        if let Some(blocked) = self.requests.blocked.remove(object) {
            self.serve_again(cx, blocked);
        }
    }

    pub(super) fn on_client_read(
        &mut self,
        cx: &mut Context<'_>,
        id: u64,
        result: Result<ReadResult, ReadError>,
    ) {
        let Some(Reading { request, object, lease, since, last_repair }) =
            self.requests.reading.remove(&id)
        else {
            return;
        };
        // The disk may still have shown a version that the operator has given up meanwhile.
        if last_repair != self.writes.last_repair {
            return self.serve(cx, request);
        }
        let (outcome, saw) = match result {
            Ok(ReadResult::Object(Some((meta, data)))) => {
                let version = meta.version;
                (Outcome::Done(Answer::Read { meta, data }), version)
            }
            Ok(ReadResult::Omap(Some((version, page)))) => {
                (Outcome::Done(Answer::Omap { version, page }), version)
            }
            Ok(ReadResult::Object(None) | ReadResult::Omap(None)) => {
                let maybe_deleted_at = object.as_ref().map(|object| self.writes.latest_to(object));
                (Outcome::Refused(Refusal::NotFound), maybe_deleted_at.unwrap_or_default())
            }
            Ok(ReadResult::List(page)) => (Outcome::Done(Answer::Listed(page)), cx.copy.log.head()),
            Ok(other) => unreachable!("a client's read gave {other:?}"),
            Err(error)
                if object
                    .as_ref()
                    .is_some_and(|object| self.on_damage(cx, object, &error, since)) =>
            {
                return self.serve(cx, request);
            }
            Err(error) => (Outcome::Refused(Refusal::Damaged(error.cause)), Version::ZERO),
        };
        // An old version may be current only through a revert that can still be rewound.
        self.reply(cx, request.caller, outcome, saw.max(self.writes.last_repair), lease);
    }

    fn serve_again(&mut self, cx: &mut Context<'_>, parked: Vec<Parked>) {
        // All leave their places first, so that none is turned away for want of room.
        let requests: Vec<Admitted> = parked.into_iter().map(|parked| parked.request).collect();
        requests.into_iter().for_each(|request| self.serve(cx, request));
    }

    /// A listing must not leave out an object that the primary lacks. This hurries a batch of
    /// them, and returns one to wait for.
    fn hurry_listed(&mut self, cx: &Context<'_>, keys: &KeyRange) -> Option<ObjectId> {
        let lacking = cx.copy.missing.keys().filter(|object| keys.admits(&object.name));
        let batch = lacking.take(MAX_OBJECTS_PER_ROP);
        batch.inspect(|&object| self.backlog.hurry(object.clone())).last().cloned()
    }
}
