//! Admits clients' requests, holds those that must wait for recovery, and runs the reads.
//!
//! Reads take no lock and never queue behind writes. The disk may show a write that is not yet
//! committed everywhere, so the *answer* waits for whatever the read saw.

use std::collections::BTreeMap;

use shoal_map::{Time, Version};
use shoal_protocol::client::{Answer, KeyRange, Op, Outcome, Refusal};
use shoal_protocol::object::ObjectId;
use shoal_store_model::{Read, ReadError, ReadResult};

use super::Active;
use super::rops::MAX_OBJECTS_PER_ROP;
use crate::completion::{Committed, ReadFor};
use crate::pg::Context;
use crate::pg::lease::Round;
use crate::shared::{Admitted, Caller, Parked, Wait};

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
    caller: Caller,
    /// `None` for a listing.
    object: Option<ObjectId>,
    lease: Option<Round>,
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
        self.requests.reading.insert(id, Reading { caller: request.caller, object, lease });
        let purpose = ReadFor::Client { read: id };
        if self.rops.is_storing() || self.writes.is_storing_repair() {
            // An object has just left the missing set, and the disk may still show its old copy.
            cx.commit(Vec::new(), Committed::ThenRead(read, purpose));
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
            .chain(reading.into_values().map(|reading| reading.caller))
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
        let Some(Reading { caller, object, lease }) = self.requests.reading.remove(&id) else {
            return;
        };
        let (outcome, saw) = match result {
            Ok(ReadResult::Object(Some((meta, data)))) => {
                let version = meta.version;
                (Outcome::Done(Answer::Read { meta, data }), version)
            }
            Ok(ReadResult::Omap(Some((version, page)))) => {
                (Outcome::Done(Answer::Omap { version, page }), version)
            }
            Ok(ReadResult::Object(None) | ReadResult::Omap(None)) => {
                let maybe_deleted_at = object.map(|object| self.writes.latest_to(&object));
                (Outcome::Refused(Refusal::NotFound), maybe_deleted_at.unwrap_or_default())
            }
            Ok(ReadResult::List(page)) => (Outcome::Done(Answer::Listed(page)), cx.copy.log.head()),
            Ok(other) => unreachable!("a client's read gave {other:?}"),
            Err(error) => {
                cx.warn(format!("a read failed: {error}"));
                (Outcome::Refused(Refusal::Damaged(error.0)), Version::ZERO)
            }
        };
        self.reply(cx, caller, outcome, saw, lease);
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
