//! Orders writes, and commits each on every participant.
//!
//! Writes to one object are pipelined: each is judged against the state that the ones before it
//! will leave. If those are rolled back, so is it, as it comes later in the same log.

use std::collections::{BTreeMap, VecDeque};

use shoal_map::{OsdId, Time, Version};
use shoal_protocol::client::{Answer, Condition, Op, Outcome, Refusal, Write};
use shoal_protocol::object::{Attributes, ByteRange, Mutation, ObjectId, ObjectMeta};
use shoal_protocol::peer::{Content, ToReplica};
use shoal_protocol::pg::{LogEntry, LogOp, RequestId};
use shoal_store_model::{Read, ReadError, ReadResult};

use super::Active;
use super::credit::cost_of;
use super::decide::decide;
use super::slots::Phase;
use crate::Rare;
use crate::budget::{Budget, Share};
use crate::completion::{Committed, ReadFor};
use crate::pg::Context;
use crate::pg::copy::revert;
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
    uncommitted: VecDeque<(Version, ObjectId, Time, Share)>,
    uncommitted_bytes: Budget,
}

/// An object that is being written.
#[derive(Debug)]
enum Written {
    Loading(Vec<Admitted>),
    /// As it will be after `latest`.
    Known {
        meta: Option<ObjectMeta>,
        latest: Version,
    },
}

impl Writes {
    pub(super) fn new(head: Version) -> Self {
        Self {
            committed: head,
            stored_locally: head,
            last_repair: Version::ZERO,
            objects: BTreeMap::new(),
            uncommitted: VecDeque::new(),
            uncommitted_bytes: Budget::default(),
        }
    }

    /// The newest uncommitted write to the object, or zero.
    pub(super) fn latest_to(&self, object: &ObjectId) -> Version {
        match self.objects.get(object) {
            Some(Written::Known { latest, .. }) => *latest,
            _ => Version::ZERO,
        }
    }

    /// The oldest write that is not yet committed, and when it was ordered.
    pub(super) fn oldest(&self) -> Option<(Version, Time)> {
        self.uncommitted.front().map(|&(version, _, at, _)| (version, at))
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
            Written::Loading(requests) => Some(requests),
            Written::Known { .. } => None,
        });
        loading.flatten().map(|request| request.caller)
    }

    pub(super) fn is_writing(&self, object: &ObjectId) -> bool {
        self.objects.contains_key(object)
    }
}

impl Active {
    pub(super) fn write(&mut self, cx: &mut Context<'_>, object: ObjectId, request: Admitted) {
        let Op::Write { id, condition, write, .. } = &request.op else { return };
        let is_delete = *write == Write::Delete;
        let needs_old_object = !is_delete || *condition != Condition::default();
        // A resend waits here too: its first answer promises the data on every participant.
        if self.rops.is_moving(&object) || (needs_old_object && self.is_missing(cx, &object)) {
            return self.block(cx, object, request);
        }
        if self.replies.is_overtaken(request.caller.attempt) {
            return cx.reached(Rare::OvertakenAttempt);
        }
        if let Some(&LogEntry { op, version, size, .. }) = cx.copy.log.entry_of(*id) {
            cx.reached(Rare::DuplicateRequest);
            let outcome = if is_delete == (op == LogOp::Delete) {
                Outcome::Done(Answer::Written { version, size })
            } else {
                let cause =
                    "this idempotency key was used for another kind of request; pick a new one";
                Outcome::Refused(Refusal::Invalid(cause.into()))
            };
            return self.reply(cx, request.caller, outcome, version, None);
        }

        if request.is_hollow {
            cx.reached(Rare::WriteAskedAgain);
            return cx.shared.answer(request.caller, Outcome::Busy);
        }

        let current = match (self.writes.objects.get_mut(&object), cx.copy.missing.get(&object)) {
            (Some(Written::Loading(waiting)), _) => return waiting.push(request),
            (Some(Written::Known { meta, .. }), _) => meta.clone(),
            // Only a plain delete gets here, and the version is all that it needs.
            (None, Some(missing)) => Some(version_alone(missing.need)),
            (None, None) => {
                self.writes.objects.insert(object.clone(), Written::Loading(vec![request]));
                let stat = Read::Object { object: object.clone(), range: ByteRange::NONE };
                return self.read_own(
                    cx,
                    stat,
                    ReadFor::Writes { object, since: self.writes.committed },
                );
            }
        };
        self.apply(cx, object, current, request);
    }

    pub(super) fn on_object_loaded(
        &mut self,
        cx: &mut Context<'_>,
        object: ObjectId,
        since: Version,
        result: Result<ReadResult, ReadError>,
    ) {
        let Some(Written::Loading(mut waiting)) = self.writes.objects.remove(&object) else {
            return;
        };
        let meta = match result {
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
        self.writes.objects.insert(object.clone(), Written::Known { meta, latest: Version::ZERO });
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

    pub(super) fn on_stored(&mut self, cx: &mut Context<'_>, from: OsdId, version: Version) {
        let writes = &mut self.writes;
        match self.replicas.get_mut(&from) {
            Some(replica) => replica.stored = version,
            None if from == cx.me => writes.stored_locally = version,
            None => return,
        }
        let stored = self.replicas.values().map(|replica| replica.stored);
        let committed = stored.fold(writes.stored_locally, Ord::min);
        writes.committed = committed;
        while let Some((_, object, ..)) =
            self.writes.uncommitted.pop_front_if(|(at, ..)| *at <= committed)
        {
            self.forget_if_idle(&object);
        }
        self.release_committed(cx);
    }

    /// Nothing is trimmed that could still be rolled back: not what some participant lacks, and
    /// nothing at all before the interval has started.
    pub(super) fn trim_point(&self, cx: &Context<'_>) -> Version {
        let (log, options) = (&cx.copy.log, cx.options());
        let keep = match self.phase {
            Phase::Clean => options.osd_min_pg_log_entries.min(options.osd_max_pg_log_entries),
            _ => options.osd_max_pg_log_entries,
        };
        let counter =
            log.head().counter.saturating_sub(keep as u64).min(self.writes.committed.counter);
        log.version_at(counter).filter(|_| self.is_serving).unwrap_or(log.tail())
    }

    /// Logs a change that no client asked for.
    pub(super) fn log_own(
        &mut self,
        cx: &mut Context<'_>,
        op: LogOp,
        object: ObjectId,
        prior_version: Version,
        content: Content,
    ) {
        let version = next_version(cx);
        if matches!(content, Content::Mutation(Mutation::Delete)) {
            self.writes
                .objects
                .insert(object.clone(), Written::Known { meta: None, latest: version });
        }
        let share = self.writes.uncommitted_bytes.charge(0);
        let request = RequestId::of_call(version.epoch.0, version.counter);
        let entry = LogEntry { op, object, version, prior_version, request, size: 0 };
        self.replicate(cx, entry, content, 0, share);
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

    fn apply(
        &mut self,
        cx: &mut Context<'_>,
        object: ObjectId,
        current: Option<ObjectMeta>,
        request: Admitted,
    ) {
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
        let cost = cost_of(&op);
        let Op::Write { id: request, condition, write, .. } = op else { return };
        let prior_version = current.as_ref().map_or(Version::ZERO, |meta| meta.version);
        let (mutation, size) = match decide(current, &condition, write) {
            Ok(decided) => decided,
            Err(refusal) => return self.refuse(cx, &object, caller, refusal),
        };
        let version = next_version(cx);
        let meta = match &mutation {
            Mutation::Replace { attributes, .. } | Mutation::Patch { attributes, .. } => {
                Some(ObjectMeta { version, size, attributes: attributes.clone() })
            }
            Mutation::Delete => None,
        };
        let op = if meta.is_some() { LogOp::Modify } else { LogOp::Delete };
        self.writes.objects.insert(object.clone(), Written::Known { meta, latest: version });
        self.reply(cx, caller, Outcome::Done(Answer::Written { version, size }), version, None);
        let entry = LogEntry { op, object, version, prior_version, request, size };
        self.replicate(cx, entry, Content::Mutation(mutation), cost, share);
    }

    fn replicate(
        &mut self,
        cx: &mut Context<'_>,
        entry: LogEntry,
        content: Content,
        cost: u64,
        share: Share,
    ) {
        let (object, version) = (entry.object.clone(), entry.version);
        self.writes.uncommitted.push_back((version, object.clone(), cx.now, share));
        let is_repair = self.is_missing(cx, &object);
        let mut ops = cx.copy.write(entry.clone(), content.clone());
        let trim_to = self.trim_point(cx);
        ops.extend(cx.copy.trim(trim_to, cx.options().osd_pg_log_dups_tracked));

        let is_backfilled = self.is_backfilled(&object);
        let mut sent_entry_alone = Vec::new();
        for (&osd, replica) in &mut self.replicas {
            let (content, space) = if is_backfilled || replica.last_backfill.covers(&object) {
                (content.clone(), cost)
            } else {
                sent_entry_alone.push(osd);
                (Content::None, 0)
            };
            match content {
                Content::Revert => _ = revert(&mut replica.missing, &entry),
                _ => _ = replica.missing.remove(&object),
            }
            replica.credit.bytes -= space;
            cx.send(osd, ToReplica::Replicate { entry: entry.clone(), content, space, trim_to });
        }
        cx.commit_into(cx.shared.space.pledge(cost), ops, Committed::Write(version));

        if let Some(backfill) = &mut self.backfill {
            backfill.on_write(cx, &entry, sent_entry_alone);
        }
        self.scrub.iter_mut().for_each(|scrub| scrub.pass_over(&object));
        if is_repair {
            if entry.op == LogOp::Delete {
                cx.reached(Rare::DeletedWhileMissing);
            }
            self.writes.last_repair = version;
            self.replan_backfill();
            self.backlog.forget(&object);
            self.requeue(cx, object.clone());
            self.wake(cx, &object);
        }
    }
}

fn next_version(cx: &Context<'_>) -> Version {
    Version { epoch: cx.map.epoch(), counter: cx.copy.log.head().counter + 1 }
}

fn version_alone(version: Version) -> ObjectMeta {
    ObjectMeta { version, size: 0, attributes: Attributes::new() }
}
