//! Orders clients' writes.
//!
//! Writes to one object are pipelined: each is judged against the state that the ones before it
//! will leave. If those are rolled back, so is it, as it comes later in the same log.

use std::collections::{BTreeMap, VecDeque};

use shoal_map::{Time, Version};
use shoal_protocol::client::{Answer, Condition, Op, Outcome, Refusal, Write};
use shoal_protocol::codec::Payload;
use shoal_protocol::object::{ByteRange, Mutation, ObjectId, ObjectMeta, SnapshotId};
use shoal_protocol::pg::{LogEntry, LogOp};
use shoal_store_model::{Read, ReadError, ReadResult};

use super::Active;
use super::credit::cost_of;
use super::decide::decide;
use super::lineage::{Kept, Lineage, newest_having};
use super::replicate::next_version;
use crate::Rare;
use crate::budget::{Budget, Share};
use crate::completion::ReadFor;
use crate::pg::Context;
use crate::pg::scheme::Split;
use crate::shared::{Admitted, Caller};

/// A participant whose disk has stalled thus ties up little, here or there.
const MAX_UNCOMMITTED_WRITES: usize = 1024;
const MAX_UNCOMMITTED_BYTES: usize = 64 << 20;

#[derive(Debug)]
pub(super) struct Writes {
    /// Every participant has the log up to here on disk.
    pub(super) committed: Version,
    pub(super) stored_locally: Version,
    /// The latest entry that deleted or reverted a missing object, in place of its recovery.
    pub(super) last_repair: Version,
    objects: BTreeMap<ObjectId, Written>,
    pub(super) uncommitted: VecDeque<Uncommitted>,
    pub(super) uncommitted_bytes: Budget,
    /// The counter up to which an idle PG has had its shards drop what undoes writes.
    pub(super) undo_dropped: u64,
    /// When a client's write last came, or else the PG was activated.
    pub(super) last_asked: Time,
}

#[derive(Debug)]
pub(super) struct Uncommitted {
    pub(super) version: Version,
    pub(super) object: ObjectId,
    pub(super) ordered: Time,
    pub(super) _share: Share,
    /// What its shards were made from. The daemon bounds its memory by holding room while this lives.
    pub(super) _coded: Option<Payload>,
}

/// An object that is being written.
#[derive(Debug)]
enum Written {
    /// In a pool that has snapshots its clones are read first, and then the head.
    Loading { waiting: Vec<Admitted>, lineage: Lineage },
    Known {
        /// As it will be after `latest`. `None` where only the disk will tell.
        state: Option<State>,
        latest: Version,
    },
}

#[derive(Clone, Debug, Default)]
struct State {
    meta: Option<ObjectMeta>,
    lineage: Lineage,
}

impl Writes {
    pub(super) fn new(now: Time, head: Version) -> Self {
        Self {
            committed: head,
            stored_locally: head,
            last_repair: Version::ZERO,
            objects: BTreeMap::new(),
            uncommitted: VecDeque::new(),
            uncommitted_bytes: Budget::default(),
            undo_dropped: 0,
            last_asked: now,
        }
    }

    /// The newest uncommitted write to the object, or zero.
    pub(super) fn latest_to(&self, object: &ObjectId) -> Version {
        match self.objects.get(object) {
            Some(Written::Known { latest, .. }) => *latest,
            _ => Version::ZERO,
        }
    }

    pub(super) fn latest_to_family(&self, object: &ObjectId) -> Version {
        let family = self.objects.range(object.family());
        family.map(|(relative, _)| self.latest_to(relative)).max().unwrap_or_default()
    }

    /// For an entry that no client asked for. Without snapshots, it can only be a delete.
    pub(super) fn note_own(&mut self, cx: &Context<'_>, object: ObjectId, latest: Version) {
        let state = cx.snapshots().is_empty().then(State::default);
        self.objects.insert(object, Written::Known { state, latest });
    }

    /// The oldest write that is not yet committed, and when it was ordered.
    pub(super) fn oldest(&self) -> Option<(Version, Time)> {
        self.uncommitted.front().map(|write| (write.version, write.ordered))
    }

    pub(super) fn is_storing_repair(&self) -> bool {
        self.stored_locally < self.last_repair
    }

    /// Until it is, a rollback could make the object missing again.
    pub(super) fn is_repair_committed(&self) -> bool {
        self.committed >= self.last_repair
    }

    pub(super) fn into_callers(self) -> impl Iterator<Item = Caller> {
        let loading = self.objects.into_values().filter_map(|written| match written {
            Written::Loading { waiting, .. } => Some(waiting),
            Written::Known { .. } => None,
        });
        loading.flatten().map(|request| request.caller)
    }

    /// The object, or its head.
    pub(super) fn is_writing(&self, object: &ObjectId) -> bool {
        self.objects.contains_key(object)
            || self.objects.contains_key(&object.relative(SnapshotId::HEAD))
    }
}

impl Active {
    pub(super) fn write(&mut self, cx: &mut Context<'_>, object: ObjectId, request: Admitted) {
        let Op::Write { id, condition, write, .. } = &request.op else { return };
        self.writes.last_asked = cx.now;
        let is_delete = *write == Write::Delete;
        let needs_old_object = !is_delete
            || *condition != Condition::default()
            || self.lacks_for_snapshot(cx, &object);
        // A resend waits here too: its first answer promises the data on every participant.
        if self.rops.is_moving(&object) || (needs_old_object && self.is_missing(cx, &object)) {
            return self.block(cx, object, request);
        }
        if self.replies.is_overtaken(request.caller.attempt) {
            return cx.reached(Rare::OvertakenAttempt);
        }
        if let Some(&LogEntry { op, version, size, .. }) = cx.copy.log.entry_of(*id) {
            // A later write may have left its data to a clone.
            if op != LogOp::Delete
                && let Some(clone) = self.missing_clone_since(cx, &object, version)
            {
                return self.block(cx, clone, request);
            }
            cx.reached(Rare::DuplicateRequest);
            let outcome =
                if is_delete == (op == LogOp::Delete) || matches!(write, Write::Rollback(_)) {
                    Outcome::Done(Answer::Written { version, size })
                } else {
                    let cause =
                        "this idempotency key was used for another kind of request; pick a new one";
                    Outcome::Refused(Refusal::Invalid(cause.into()))
                };
            // A delete may have ended that wait, and to rewind it would leave the data nowhere.
            let rests_on = version.max(self.writes.last_repair);
            return self.reply(cx, request.caller, outcome, rests_on, None);
        }

        if request.is_hollow {
            cx.reached(Rare::WriteAskedAgain);
            return cx.shared.answer(request.caller, Outcome::Busy);
        }

        let state = match (self.writes.objects.get_mut(&object), cx.copy.missing.get(&object)) {
            (Some(Written::Loading { waiting, .. }), _) => return waiting.push(request),
            (Some(Written::Known { state: Some(state), .. }), _) => state.clone(),
            (Some(Written::Known { state: None, .. }), _) => {
                return cx.shared.answer(request.caller, Outcome::Busy);
            }
            // Only a plain delete gets here, and the version is all that it needs.
            (None, Some(missing)) if cx.snapshots().is_empty() => {
                State { meta: Some(version_alone(missing.need)), ..State::default() }
            }
            (None, _) => {
                let (waiting, lineage) = (vec![request], Lineage::of_missing(cx.copy, &object));
                self.writes.objects.insert(object.clone(), Written::Loading { waiting, lineage });
                let purpose =
                    ReadFor::Writes { object: object.clone(), since: self.writes.committed };
                return match cx.snapshots() {
                    [] => self.read_own(cx, stat(object), purpose),
                    _ => self.read_own(cx, Read::ClonesOf(object), purpose),
                };
            }
        };
        self.apply(cx, object, state, request);
    }

    pub(super) fn on_object_loaded(
        &mut self,
        cx: &mut Context<'_>,
        object: ObjectId,
        since: Version,
        result: Result<ReadResult, ReadError>,
    ) {
        let Some(Written::Loading { mut waiting, mut lineage }) =
            self.writes.objects.remove(&object)
        else {
            return;
        };
        let meta = match result {
            Ok(ReadResult::Clones(page)) => {
                lineage.add_stored(page.entries);
                let Some(missing) = cx.copy.missing.get(&object) else {
                    self.writes
                        .objects
                        .insert(object.clone(), Written::Loading { waiting, lineage });
                    return self.read_own(
                        cx,
                        stat(object.clone()),
                        ReadFor::Writes { object, since },
                    );
                };
                Some(version_alone(missing.need))
            }
            Ok(ReadResult::Object(found)) => found.map(|(meta, _)| meta),
            Ok(other) => unreachable!("a stat gave {other:?}"),
            Err(error) if self.on_damage(cx, &object, &error, since) => {
                return waiting.into_iter().for_each(|request| self.serve(cx, request));
            }
            // What cannot be repaired can still be replaced or deleted, for which its version is enough.
            Err(ReadError { cause, version }) => {
                let needs_more = |request: &mut Admitted| {
                    version.is_none()
                        || matches!(request.op, Op::Write { write: Write::Patch(_), .. })
                };
                for request in waiting.extract_if(.., needs_more) {
                    self.refuse(cx, &object, request.caller, Refusal::Damaged(cause.clone()));
                }
                version.map(version_alone)
            }
        };
        let state = Some(State { meta, lineage });
        self.writes.objects.insert(object.clone(), Written::Known { state, latest: Version::ZERO });
        waiting.into_iter().for_each(|request| self.write(cx, object.clone(), request));
        self.forget_if_idle(&object);
    }

    /// Its state stays known while any write to it is uncommitted, or waits for credit.
    pub(super) fn forget_if_idle(&mut self, object: &ObjectId) {
        let committed = self.writes.committed;
        if matches!(self.writes.objects.get(object), Some(Written::Known { latest, .. }) if *latest <= committed)
            && self.awaiting_credit.iter().all(|waiter| waiter.object != *object)
        {
            self.writes.objects.remove(object);
        }
    }

    pub(super) fn refuse(
        &mut self,
        cx: &mut Context<'_>,
        object: &ObjectId,
        caller: Caller,
        why: Refusal,
    ) {
        self.replies.note_refusal(caller.attempt);
        let lease = self.replies.lease.cover(cx);
        let rests_on = self.writes.latest_to(object).max(self.writes.last_repair);
        self.reply(cx, caller, Outcome::Refused(why), rests_on, lease);
    }

    /// Whether some participant lacks a head that must be cloned before it is deleted.
    fn lacks_for_snapshot(&self, cx: &Context<'_>, head: &ObjectId) -> bool {
        (self.missing_sets(cx.copy).filter_map(|set| set.get(head)))
            .any(|it| newest_having(cx.snapshots(), it.need).is_some())
    }

    fn apply(
        &mut self,
        cx: &mut Context<'_>,
        object: ObjectId,
        mut state: State,
        request: Admitted,
    ) {
        let clone = state.meta.as_ref().and_then(|meta| {
            let snapshot = state.lineage.due(cx.snapshots(), meta.version)?;
            Some(Kept { snapshot, version: meta.version, size: Some(meta.whole_size()) })
        });
        clone.into_iter().for_each(|clone| state.lineage.add(clone));
        let restored = match &request.op {
            Op::Write { write: Write::Rollback(name), .. } => match cx.snapshot(name) {
                Ok(id) => state.lineage.candidate(id).filter(|kept| id.follows(kept.version)),
                Err(refusal) => return self.refuse(cx, &object, request.caller, refusal),
            },
            _ => None,
        };
        if let Some(Kept { snapshot, size, .. }) = restored {
            let source = object.relative(snapshot);
            if self.is_missing(cx, &source) {
                return self.block(cx, source, request);
            } else if size.is_none() {
                return cx.shared.answer(request.caller, Outcome::Busy);
            }
        }
        let is_few =
            self.writes.uncommitted.len() + self.awaiting_credit.len() < MAX_UNCOMMITTED_WRITES;
        let share = self.writes.uncommitted_bytes.take(request.op.bytes(), MAX_UNCOMMITTED_BYTES);
        let Some(share) = share.filter(|_| is_few) else {
            return cx.shared.answer(request.caller, Outcome::Busy);
        };
        let Some((Admitted { caller, op, .. }, share)) =
            self.require_room(cx, &object, request, share)
        else {
            return;
        };
        let cost = cost_of(cx, &op);
        let Op::Write { id: request, condition, write, .. } = op else { return };
        let current = state.meta.as_ref();
        let decided = decide(current, &condition, write, restored).and_then(|(mutation, size)| {
            let attributes = match &mutation {
                Mutation::Replace { attributes, .. } | Mutation::Patch { attributes, .. } => {
                    Some(attributes.clone())
                }
                _ => None,
            };
            Ok((cx.scheme().split(mutation, current)?, size, attributes))
        });
        let ((split, whole), size, attributes) = match decided {
            Ok(decided) => decided,
            Err(refusal) => return self.refuse(cx, &object, caller, refusal),
        };
        let prior_version = current.map_or(Version::ZERO, |meta| meta.version);
        let clone = clone.map(|it| self.log_clone(cx, object.relative(it.snapshot), it.version));
        let version = next_version(cx);
        let op = if matches!(split, Split::Alike(Mutation::Delete)) {
            LogOp::Delete
        } else {
            LogOp::Modify
        };
        state.meta = attributes.map(|attributes| ObjectMeta { version, size, attributes, whole });
        let state = restored.is_none().then_some(state);
        self.writes.objects.insert(object.clone(), Written::Known { state, latest: version });
        self.reply(cx, caller, Outcome::Done(Answer::Written { version, size }), version, None);
        let entry = LogEntry { op, object, version, prior_version, request, size };
        self.replicate(cx, clone, entry, Some(split), cost, share);
    }
}

fn stat(object: ObjectId) -> Read {
    Read::Object { object, range: ByteRange::NONE }
}

fn version_alone(version: Version) -> ObjectMeta {
    ObjectMeta { version, ..ObjectMeta::default() }
}
