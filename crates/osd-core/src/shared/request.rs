//! A client's request while the OSD holds it, and the bounds on how many it holds.

use shoal_map::{Epoch, PgId, Time};
use shoal_protocol::client::{Answer, Attempt, Op, OsdToClient, Outcome, Patch, Request, Write};

use super::Shared;
use crate::budget::Share;
use crate::{Effect, Notice, RequestKind, RequestResult, Session};

const MAX_REQUESTS: usize = 16_384;
/// For each [`Wait`].
const MAX_PARKED_BYTES: usize = 32 << 20;
const PARKED_OVERHEAD_BYTES: usize = 8 << 10;
/// A larger write waits without its data, and is asked for again when its turn comes. So a stuck
/// PG holds little memory, and none of what lets other PGs' large writes in.
const MAX_PARKED_WRITE_BYTES: usize = 16 << 10;

/// Each has room of its own, so that requests which may wait long crowd out none that will not.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Wait {
    /// For recovery that this request will hurry.
    Brief,
    /// For a map, for peering, or for a source of an unfound object.
    Unknown,
}

#[derive(Debug)]
pub(crate) struct Admitted {
    pub(crate) caller: Caller,
    pub(crate) pg: PgId,
    pub(crate) op: Op,
    pub(crate) snapshot: Option<String>,
    /// It is a write that gave up its data to wait, and so cannot be run.
    pub(crate) is_hollow: bool,
}

/// Who waits for the answer.
#[derive(Debug)]
pub(crate) struct Caller {
    session: Session,
    pub(crate) attempt: Attempt,
    pub(crate) epoch: Epoch,
    pub(crate) arrived: Time,
    deadline: Time,
    kind: RequestKind,
    bytes: usize,
    _share: Share,
}

/// A request that cannot run yet.
#[derive(Debug)]
pub(crate) struct Parked {
    pub(crate) request: Admitted,
    _share: Share,
}

impl Shared {
    /// Answers the request itself if it is invalid or there is no room for it.
    pub(crate) fn admit(
        &mut self,
        now: Time,
        session: Session,
        request: Request,
    ) -> Option<Admitted> {
        self.turns.note_client(now);
        let Request { attempt, epoch, pg, patience, op, snapshot } = request;
        let outcome =
            match (op.validate_in(snapshot.as_deref()), self.requests.take(1, MAX_REQUESTS)) {
                (Err(refusal), _) => Outcome::Refused(refusal),
                (Ok(()), None) => Outcome::Busy,
                (Ok(()), Some(_share)) => {
                    let caller = Caller {
                        session,
                        attempt,
                        epoch,
                        arrived: now,
                        deadline: now + patience,
                        kind: if op.id().is_some() {
                            RequestKind::Write
                        } else {
                            RequestKind::Read
                        },
                        bytes: op.bytes(),
                        _share,
                    };
                    return Some(Admitted { caller, pg, op, snapshot, is_hollow: false });
                }
            };
        self.effects.push(Effect::Client(session, OsdToClient::Reply { attempt, outcome }));
        None
    }

    /// Answers the request itself if there is no room for it to wait.
    pub(crate) fn park(&mut self, mut request: Admitted, wait: Wait) -> Option<Parked> {
        if request.op.bytes() > MAX_PARKED_WRITE_BYTES
            && let Op::Write { write, .. } = &mut request.op
        {
            (*write, request.is_hollow) = (Write::Patch(Patch::default()), true);
        }
        let bytes = request.op.bytes() + PARKED_OVERHEAD_BYTES;
        let Some(_share) = self.parked_bytes[wait as usize].take(bytes, MAX_PARKED_BYTES) else {
            self.answer(request.caller, Outcome::Busy);
            return None;
        };
        Some(Parked { request, _share })
    }

    pub(crate) fn answer(&mut self, caller: Caller, outcome: Outcome) {
        let (result, bytes) = match &outcome {
            Outcome::Done(Answer::Read { data, .. }) => (RequestResult::Done, data.len()),
            Outcome::Done(_) => (RequestResult::Done, caller.bytes),
            Outcome::Refused(_) => (RequestResult::Refused, 0),
            Outcome::Resend(_) | Outcome::Busy => (RequestResult::Retry, 0),
        };
        let took = self.latest.since(caller.arrived);
        self.notify(Notice::Answered { kind: caller.kind, result, bytes: bytes as u64, took });
        let reply = OsdToClient::Reply { attempt: caller.attempt, outcome };
        self.effects.push(Effect::Client(caller.session, reply));
    }

    /// The client's map no longer leads here. It needs a newer one, of `epoch` at least.
    pub(crate) fn redirect(&mut self, caller: Caller, epoch: Epoch) {
        let epoch = epoch.max(Epoch(caller.epoch.0.saturating_add(1)));
        self.answer(caller, Outcome::Resend(epoch));
    }
}

impl Caller {
    pub(crate) fn still_waits(&self, now: Time) -> bool {
        now < self.deadline
    }
}

impl Parked {
    pub(crate) fn still_waits(&self, now: Time) -> bool {
        self.request.caller.still_waits(now)
    }
}
