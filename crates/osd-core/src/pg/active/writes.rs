//! Orders writes, and commits each on every participant.
//!
//! Writes to one object are pipelined: each is judged against the state that the ones before it
//! will leave. If those are rolled back, so is it, as it comes later in the same log.

use std::collections::{BTreeMap, VecDeque};

use shoal_map::{OsdId, Version};
use shoal_protocol::client::{
    Answer, Condition, Op, Outcome, Patch, Position, Refusal, Write, validate_attributes,
    validate_end,
};
use shoal_protocol::object::{Attributes, ByteRange, Mutation, ObjectId, ObjectMeta};
use shoal_protocol::peer::ToReplica;
use shoal_protocol::pg::{LogEntry, LogOp};
use shoal_store_model::{Read, ReadError, ReadResult};

use super::Active;
use super::slots::Phase;
use crate::budget::{Budget, Share};
use crate::completion::{Committed, ReadFor};
use crate::pg::Context;
use crate::shared::{Admitted, Caller};

/// A participant whose disk has stalled thus ties up little, here or there.
const MAX_UNCOMMITTED_WRITES: usize = 1024;
const MAX_UNCOMMITTED_BYTES: usize = 64 << 20;

#[derive(Debug)]
pub(super) struct Writes {
    /// Every participant has the log up to here on disk.
    pub(super) committed: Version,
    pub(super) stored_locally: Version,
    /// The latest write that deleted a missing object, and so stands in for its recovery.
    last_repair: Version,
    objects: BTreeMap<ObjectId, Written>,
    uncommitted: VecDeque<(Version, ObjectId, Share)>,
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

    fn forget_if_committed(&mut self, object: &ObjectId) {
        if matches!(self.objects.get(object), Some(Written::Known { latest, .. }) if *latest <= self.committed)
        {
            self.objects.remove(object);
        }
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
            return;
        }
        if let Some(&LogEntry { op, version, size, .. }) = cx.copy.log.entry_of(*id) {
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
            return cx.shared.answer(request.caller, Outcome::Busy);
        }

        let current = match (self.writes.objects.get_mut(&object), cx.copy.missing.get(&object)) {
            (Some(Written::Loading(waiting)), _) => return waiting.push(request),
            (Some(Written::Known { meta, .. }), _) => meta.clone(),
            // Only a plain delete gets here, and the version is all that it needs.
            (None, Some(missing)) => {
                Some(ObjectMeta { version: missing.need, size: 0, attributes: Attributes::new() })
            }
            (None, None) => {
                self.writes.objects.insert(object.clone(), Written::Loading(vec![request]));
                let stat = Read::Object { object: object.clone(), range: ByteRange::NONE };
                return cx.read(stat, ReadFor::Writes(object));
            }
        };
        self.apply(cx, object, current, request);
    }

    pub(super) fn on_object_loaded(
        &mut self,
        cx: &mut Context<'_>,
        object: ObjectId,
        result: Result<ReadResult, ReadError>,
    ) {
        let Some(Written::Loading(waiting)) = self.writes.objects.remove(&object) else { return };
        match result {
            Ok(ReadResult::Object(found)) => {
                let known =
                    Written::Known { meta: found.map(|(meta, _)| meta), latest: Version::ZERO };
                self.writes.objects.insert(object.clone(), known);
                waiting.into_iter().for_each(|request| self.write(cx, object.clone(), request));
                self.writes.forget_if_committed(&object);
            }
            Ok(other) => unreachable!("a stat gave {other:?}"),
            Err(error) => {
                cx.warn(format!("cannot load {object:?} to write it: {error}"));
                for request in waiting {
                    self.refuse(cx, &object, request.caller, Refusal::Damaged(error.0.clone()));
                }
            }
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
        while let Some((_, object, _)) =
            writes.uncommitted.pop_front_if(|(at, ..)| *at <= committed)
        {
            writes.forget_if_committed(&object);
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

    fn apply(
        &mut self,
        cx: &mut Context<'_>,
        object: ObjectId,
        current: Option<ObjectMeta>,
        Admitted { caller, op, .. }: Admitted,
    ) {
        let has_room = self.writes.uncommitted.len() < MAX_UNCOMMITTED_WRITES;
        let share = self.writes.uncommitted_bytes.take(op.bytes(), MAX_UNCOMMITTED_BYTES);
        let Some(share) = share.filter(|_| has_room) else {
            return cx.shared.answer(caller, Outcome::Busy);
        };
        let Op::Write { id: request, condition, write, .. } = op else { return };
        let prior_version = current.as_ref().map_or(Version::ZERO, |meta| meta.version);
        let (mutation, size) = match decide(current, &condition, write) {
            Ok(decided) => decided,
            Err(refusal) => return self.refuse(cx, &object, caller, refusal),
        };
        let version = Version { epoch: cx.map.epoch(), counter: cx.copy.log.head().counter + 1 };
        let meta = match &mutation {
            Mutation::Replace { attributes, .. } | Mutation::Patch { attributes, .. } => {
                Some(ObjectMeta { version, size, attributes: attributes.clone() })
            }
            Mutation::Delete => None,
        };
        let op = if meta.is_some() { LogOp::Modify } else { LogOp::Delete };
        self.writes.objects.insert(object.clone(), Written::Known { meta, latest: version });
        self.writes.uncommitted.push_back((version, object.clone(), share));
        self.reply(cx, caller, Outcome::Done(Answer::Written { version, size }), version, None);
        self.replicate(
            cx,
            LogEntry { op, object, version, prior_version, request, size },
            mutation,
        );
    }

    fn replicate(&mut self, cx: &mut Context<'_>, entry: LogEntry, mutation: Mutation) {
        let (object, version) = (entry.object.clone(), entry.version);
        let is_repair = self.is_missing(cx, &object);
        let mut ops = cx.copy.write(entry.clone(), Some(mutation.clone()));
        let trim_to = self.trim_point(cx);
        ops.extend(cx.copy.trim(trim_to, cx.options().osd_pg_log_dups_tracked));

        let is_backfilled =
            self.backfill.as_ref().is_some_and(|backfill| backfill.is_done(&object));
        let mut sent_entry_alone = Vec::new();
        for (&osd, replica) in &mut self.replicas {
            replica.missing.remove(&object);
            let in_full = is_backfilled || replica.last_backfill.covers(&object);
            sent_entry_alone.extend((!in_full).then_some(osd));
            let mutation = in_full.then(|| mutation.clone());
            cx.send(osd, ToReplica::Replicate { entry: entry.clone(), mutation, trim_to });
        }
        cx.commit(ops, Committed::Write(version));

        if let Some(backfill) = &mut self.backfill {
            backfill.on_write(&entry, sent_entry_alone);
        }
        if is_repair {
            self.writes.last_repair = version;
            self.backlog.forget(&object);
            self.wake(cx, &object);
        }
    }

    fn refuse(&mut self, cx: &mut Context<'_>, object: &ObjectId, caller: Caller, why: Refusal) {
        self.replies.note_refusal(caller.attempt);
        let lease = self.replies.lease.cover(cx);
        self.reply(cx, caller, Outcome::Refused(why), self.writes.latest_to(object), lease);
    }
}

/// What a write does to an object in this state, and the object's size afterwards.
fn decide(
    current: Option<ObjectMeta>,
    condition: &Condition,
    write: Write,
) -> Result<(Mutation, u64), Refusal> {
    let version = current.as_ref().map(|meta| meta.version);
    if !condition.holds(version) {
        return Err(Refusal::ConditionFailed { current: version });
    }
    match write {
        Write::Delete | Write::Patch(Patch { must_exist: true, .. }) if current.is_none() => {
            Err(Refusal::NotFound)
        }
        Write::Delete => Ok((Mutation::Delete, 0)),
        Write::Put { data, attributes } => {
            let size = data.len() as u64;
            Ok((Mutation::Replace { data, attributes }, size))
        }
        Write::Patch(Patch { data, remove_attributes, set_attributes, omap, .. }) => {
            let (mut size, mut attributes) =
                current.map(|meta| (meta.size, meta.attributes)).unwrap_or_default();
            for name in &remove_attributes {
                attributes.remove(name);
            }
            attributes.extend(set_attributes);
            validate_attributes(&attributes)?;
            let write = data.map(|(position, data)| match position {
                Position::Offset(offset) => (offset, data),
                Position::End => (size, data),
            });
            if let Some((offset, data)) = &write {
                size = size.max(validate_end(*offset, data)?);
            }
            Ok((Mutation::Patch { write, attributes, omap }, size))
        }
    }
}
