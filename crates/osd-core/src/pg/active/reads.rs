//! Runs clients' reads.
//!
//! Reads take no lock and never queue behind writes. The disk may show a write that is not yet
//! committed everywhere, so the *answer* waits for whatever the read saw. Only a read in a snapshot
//! first waits for the writes before it to reach the disk, since some may belong in the snapshot.

use shoal_map::Version;
use shoal_protocol::client::{Answer, KeyRange, Op, Outcome, Refusal};
use shoal_protocol::object::{ByteRange, ObjectId, ObjectMeta, SnapshotId};
use shoal_protocol::pg::LogOp;
use shoal_store_model::{Read, ReadError, ReadResult};

use super::Active;
use super::lineage::Lineage;
use crate::Rare;
use crate::completion::ReadFor;
use crate::pg::Context;
use crate::pg::lease::Round;
use crate::shared::{Admitted, MAX_OBJECTS_PER_ROP};

#[derive(Debug)]
pub(super) struct Reading {
    pub(super) request: Admitted,
    /// The head, until a snapshot's read has found its clone. `None` for a listing.
    object: Option<ObjectId>,
    snapshot: Option<InSnapshot>,
    lease: Option<Round>,
    /// What was committed when it began.
    pub(super) since: Version,
    last_repair: Version,
}

#[derive(Debug)]
struct InSnapshot {
    id: SnapshotId,
    /// The log's head when the read began.
    sees: Version,
    lineage: Lineage,
}

impl Active {
    pub(super) fn read(
        &mut self,
        cx: &mut Context<'_>,
        object: Option<ObjectId>,
        request: Admitted,
    ) {
        let (since, last_repair) = (self.writes.committed, self.writes.last_repair);
        let snapshot = request.snapshot.as_deref().map(|name| cx.snapshot(name)).transpose();
        let lease = self.replies.lease.cover(cx);
        let mut reading = Reading { request, object, snapshot: None, lease, since, last_repair };
        if let Op::List(keys) = &reading.request.op
            && let Some(object) = self.hurry_listed(cx, keys, reading.request.snapshot.is_some())
        {
            return self.block(cx, object, reading.request);
        }
        let id = match snapshot {
            Ok(Some(id)) => id,
            Ok(None) => return self.read_object(cx, reading),
            Err(refusal) => {
                return self.conclude(cx, reading, Outcome::Refused(refusal), Version::ZERO);
            }
        };
        let (read, lineage) = match (&reading.request.op, &reading.object) {
            (Op::List(keys), _) => (Read::ListIn(id, keys.clone()), Lineage::default()),
            (_, Some(head)) => (Read::ClonesOf(head.clone()), Lineage::of_missing(cx.copy, head)),
            (_, None) => unreachable!("every other op names an object"),
        };
        reading.snapshot = Some(InSnapshot { id, sees: cx.copy.log.head(), lineage });
        let purpose = self.await_disk(cx, reading);
        cx.read_after_commits(read, purpose);
    }

    pub(super) fn read_own(&self, cx: &mut Context<'_>, read: Read, purpose: ReadFor) {
        if self.rops.is_storing() || self.writes.is_storing_repair() {
            // An object has just left the missing set, and the disk may still show its old copy.
            cx.read_after_commits(read, purpose);
        } else {
            cx.read(read, purpose);
        }
    }

    pub(super) fn on_client_read(
        &mut self,
        cx: &mut Context<'_>,
        id: u64,
        result: Result<ReadResult, ReadError>,
    ) {
        let Some(mut reading) = self.requests.reading.remove(&id) else { return };
        if self.is_outdated(cx, &reading) {
            return self.serve(cx, reading.request);
        }
        let lacks = |version| reading.snapshot.as_ref().is_some_and(|it| !it.id.follows(version));
        let (outcome, saw) = match result {
            Ok(ReadResult::Clones(page)) => {
                if let (Some(snapshot), Some(object)) = (&mut reading.snapshot, &mut reading.object)
                {
                    snapshot.lineage.add_stored(page.entries);
                    let clone = snapshot.lineage.candidate(snapshot.id);
                    object.snapshot = clone.map_or(SnapshotId::HEAD, |clone| clone.snapshot);
                }
                return self.read_object(cx, reading);
            }
            Ok(ReadResult::Object(Some((meta, data)))) if !lacks(meta.version) => {
                let range = match reading.request.op {
                    Op::Read { range, .. } => range.within(meta.whole_size()),
                    _ => unreachable!("only a read asks for data"),
                };
                if let (Some(object), Some(plan)) =
                    (reading.object.clone(), cx.scheme().to_gather(range.clone()))
                {
                    return self.gather(cx, reading, (object, meta), range, plan);
                }
                let version = meta.version;
                (Outcome::Done(Answer::Read { meta: as_whole(meta), data }), version)
            }
            Ok(ReadResult::Omap(Some((version, page)))) if !lacks(version) => {
                (Outcome::Done(Answer::Omap { version, page }), version)
            }
            Ok(ReadResult::Object(_) | ReadResult::Omap(_)) => {
                let maybe_deleted_at = reading.object.as_ref().map(|it| self.writes.latest_to(it));
                (Outcome::Refused(Refusal::NotFound), maybe_deleted_at.unwrap_or_default())
            }
            Ok(ReadResult::List(page)) => (Outcome::Done(Answer::Listed(page)), cx.copy.log.head()),
            Ok(other) => unreachable!("a client's read gave {other:?}"),
            Err(error)
                if reading
                    .object
                    .as_ref()
                    .is_some_and(|object| self.on_damage(cx, object, &error, reading.since)) =>
            {
                return self.serve(cx, reading.request);
            }
            Err(error) => (Outcome::Refused(Refusal::Damaged(error.cause)), Version::ZERO),
        };
        self.conclude(cx, reading, outcome, saw);
    }

    pub(super) fn conclude(
        &mut self,
        cx: &mut Context<'_>,
        reading: Reading,
        outcome: Outcome,
        saw: Version,
    ) {
        // An old version may be current only through a revert that can still be rewound.
        let rests_on = saw
            .max(self.writes.last_repair)
            .max(reading.snapshot.map(|it| it.sees).unwrap_or_default());
        self.reply(cx, reading.request.caller, outcome, rests_on, reading.lease);
    }

    fn read_object(&mut self, cx: &mut Context<'_>, reading: Reading) {
        let read = match (&reading.request.op, reading.object.clone()) {
            (_, Some(object)) if cx.copy.missing.contains_key(&object) => {
                return self.block(cx, object, reading.request);
            }
            (&Op::Read { range, .. }, Some(object)) => {
                // Of a shard, this says only which version to gather.
                let range = if cx.scheme().is_readable_alone() { range } else { ByteRange::NONE };
                Read::Object { object, range }
            }
            (Op::ReadOmap { keys, .. }, Some(object)) => Read::Omap { object, keys: keys.clone() },
            (Op::List(keys), _) => Read::List(keys.clone()),
            (op, _) => unreachable!("{op:?} is no read of an object"),
        };
        let purpose = self.await_disk(cx, reading);
        self.read_own(cx, read, purpose);
    }

    fn await_disk(&mut self, cx: &mut Context<'_>, reading: Reading) -> ReadFor {
        let read = cx.shared.new_id();
        self.requests.reading.insert(read, reading);
        ReadFor::Client { read }
    }

    /// Whether what the disk showed may mislead: a version that the operator has given up meanwhile, a
    /// snapshot that is being trimmed, or a head that has left the snapshot to a new clone.
    pub(super) fn is_outdated(&self, cx: &mut Context<'_>, reading: &Reading) -> bool {
        let (Some(InSnapshot { id, sees, .. }), Some(name)) =
            (&reading.snapshot, &reading.request.snapshot)
        else {
            return reading.last_repair != self.writes.last_repair;
        };
        let log = &cx.copy.log;
        let was_cloned = reading.object.as_ref().is_some_and(|object| {
            let mut later = log.after(*sees).filter(|entry| entry.object.name == object.name);
            object.is_head()
                && (!log.remembers_after(*sees)
                    || later.any(|it| matches!(it.op, LogOp::Clone { .. })))
        });
        if was_cloned {
            cx.reached(Rare::ClonedDuringRead);
        }
        was_cloned || reading.last_repair != self.writes.last_repair || cx.snapshot(name) != Ok(*id)
    }

    /// A listing must not leave out an object that the primary lacks. This hurries a batch of
    /// them, and returns one to wait for.
    fn hurry_listed(
        &mut self,
        cx: &Context<'_>,
        keys: &KeyRange,
        with_clones: bool,
    ) -> Option<ObjectId> {
        let lacking = cx.copy.missing.keys().filter(|object| keys.admits(&object.name));
        let batch =
            lacking.filter(|object| with_clones || object.is_head()).take(MAX_OBJECTS_PER_ROP);
        batch.inspect(|&object| self.backlog.hurry(object.clone())).last().cloned()
    }
}

/// As clients see it.
pub(super) fn as_whole(meta: ObjectMeta) -> ObjectMeta {
    ObjectMeta { size: meta.whole_size(), whole: None, ..meta }
}
