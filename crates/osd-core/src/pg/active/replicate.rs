//! Logs a change that has been decided, and commits it on every participant.

use shoal_map::{Epoch, Holder, OsdMap, Version};
use shoal_protocol::object::{Mutation, ObjectId, SnapshotId};
use shoal_protocol::peer::{Change, Content, ToReplica, Trim};
use shoal_protocol::pg::{LogEntry, LogOp, RequestId};
use shoal_store_model::StoreOp;

use super::Active;
use super::slots::Phase;
use super::writes::Uncommitted;
use crate::Rare;
use crate::budget::Share;
use crate::completion::Committed;
use crate::pg::Context;
use crate::pg::copy::revert;
use crate::pg::scheme::Split;

/// A clone that is logged in memory, and has yet to be stored and sent with its write.
#[must_use]
pub(super) struct NewClone {
    change: Change,
    ops: Vec<StoreOp>,
    /// The targets that get its entry alone.
    left_behind: Vec<Holder>,
}

impl NewClone {
    fn for_peer(&self, peer: Holder) -> Box<Change> {
        let mut change = Box::new(self.change.clone());
        if self.left_behind.contains(&peer) {
            change.content = Content::None;
        }
        change
    }
}

impl Active {
    /// `split` is `None` for a lost-revert. `cost` is the credit that each replica's part takes.
    pub(super) fn replicate(
        &mut self,
        cx: &mut Context<'_>,
        mut clone: Option<NewClone>,
        entry: LogEntry,
        split: Option<Split>,
        cost: u64,
        share: Share,
    ) {
        let (object, version) = (entry.object.clone(), entry.version);
        self.writes.uncommitted.push_back(Uncommitted {
            version,
            object: object.clone(),
            ordered: cx.now,
            _share: share,
            _coded: split.as_ref().and_then(Split::coded),
        });
        let is_repair = self.is_missing(cx, &object);
        let content = |peer: Holder| {
            split
                .as_ref()
                .map_or(Content::Revert, |it| Content::Mutation(it.of(peer.shard).clone()))
        };
        let mut ops = clone.as_mut().map(|it| std::mem::take(&mut it.ops)).unwrap_or_default();
        let change = Change { entry: entry.clone(), content: content(cx.me) };
        cx.copy.write(change, cx.scheme(), &mut ops);
        let trim_to = self.trim_point(cx);
        ops.extend(cx.copy.trim(trim_to, cx.options().osd_pg_log_dups_tracked));

        let source = match &split {
            Some(Split::Alike(Mutation::Share { from, .. })) => Some(*from),
            _ => None,
        };
        let left_behind = self.left_behind(&object, source);
        for (&peer, replica) in &mut self.replicas {
            let (content, space) = match left_behind.contains(&peer) {
                true => (Content::None, 0),
                false => (content(peer), cost),
            };
            match content {
                Content::Revert => _ = revert(&mut replica.missing, &entry),
                _ => _ = replica.missing.remove(&object),
            }
            replica.credit.bytes -= space;
            let clone = clone.as_ref().map(|it| it.for_peer(peer));
            let change = Change { entry: entry.clone(), content };
            cx.send(peer, ToReplica::Replicate { clone, change, space, trim_to });
        }
        cx.commit_into(cx.shared.space.pledge(cost), ops, Committed::Write(version));

        self.note_logged(cx, &entry, left_behind);
        if is_repair {
            if entry.op == LogOp::Delete {
                cx.reached(Rare::DeletedWhileMissing);
            }
            self.writes.last_repair = version;
            self.replan_backfill();
            self.requeue(cx, object.clone());
            self.wake(cx, &object);
        }
    }

    /// Of a head at the version `of`, which no participant lacks. Its write must be replicated next.
    pub(super) fn log_clone(
        &mut self,
        cx: &mut Context<'_>,
        object: ObjectId,
        of: Version,
    ) -> NewClone {
        debug_assert!(!self.is_missing(cx, &object), "a clone is made only where there is none");
        let entry = own_entry(cx, LogOp::Clone { of }, object.clone(), Version::ZERO);
        let left_behind = self.left_behind(&object, Some(SnapshotId::HEAD));
        self.writes.note_own(cx, object.clone(), entry.version);
        self.writes.uncommitted.push_back(Uncommitted {
            version: entry.version,
            object,
            ordered: cx.now,
            _share: self.writes.uncommitted_bytes.charge(0),
            _coded: None,
        });
        let content = Content::Mutation(Mutation::Share { from: SnapshotId::HEAD, version: of });
        let (change, mut ops) = (Change { entry, content }, Vec::new());
        cx.copy.write(change.clone(), cx.scheme(), &mut ops);
        self.note_logged(cx, &change.entry, left_behind.clone());
        NewClone { change, ops, left_behind }
    }

    pub(super) fn may_log_own(&self, object: &ObjectId) -> bool {
        !self.writes.is_writing(object) && !self.rops.is_moving(object)
    }

    /// Logs a delete or a revert that no client asked for.
    pub(super) fn log_own(
        &mut self,
        cx: &mut Context<'_>,
        op: LogOp,
        object: ObjectId,
        prior_version: Version,
    ) {
        let entry = own_entry(cx, op, object, prior_version);
        let split = match op {
            LogOp::Delete | LogOp::LostDelete { .. } => Some(Split::Alike(Mutation::Delete)),
            LogOp::LostRevert { .. } => None,
            LogOp::Modify | LogOp::Clone { .. } => unreachable!("only a client's write does that"),
        };
        if split.is_some() {
            self.writes.note_own(cx, entry.object.clone(), entry.version);
        }
        let share = self.writes.uncommitted_bytes.charge(0);
        self.replicate(cx, None, entry, split, 0, share);
    }

    /// The backfill targets that may lack the object, or the relative that is copied to it.
    fn left_behind(&self, object: &ObjectId, source: Option<SnapshotId>) -> Vec<Holder> {
        if self.is_backfilled(object)
            && source.is_none_or(|source| self.is_backfilled(&object.relative(source)))
        {
            return Vec::new();
        }
        let behind = self.replicas.iter().filter(|(_, it)| !it.last_backfill.covers(object));
        behind.map(|(peer, _)| *peer).collect()
    }

    fn note_logged(&mut self, cx: &mut Context<'_>, entry: &LogEntry, left_behind: Vec<Holder>) {
        if let Some(backfill) = &mut self.backfill {
            backfill.on_write(cx, entry, left_behind);
        }
        self.scrub.iter_mut().for_each(|scrub| scrub.pass_over(&entry.object));
        self.backlog.forget(&entry.object);
    }

    pub(super) fn on_stored(&mut self, cx: &mut Context<'_>, from: Holder, version: Version) {
        let writes = &mut self.writes;
        match self.replicas.get_mut(&from) {
            Some(replica) => replica.stored = version,
            None if from == cx.me => writes.stored_locally = version,
            None => return,
        }
        let stored = self.replicas.values().map(|replica| replica.stored);
        let committed = stored.fold(writes.stored_locally, Ord::min);
        writes.committed = committed;
        while let Some(write) = self.writes.uncommitted.pop_front_if(|it| it.version <= committed) {
            self.forget_if_idle(&write.object);
        }
        self.release_committed(cx);
    }

    /// Nothing is trimmed that could still be rolled back: not what some participant lacks, and
    /// nothing at all before the interval has started.
    pub(super) fn trim_point(&self, cx: &Context<'_>) -> Trim {
        let (log, options) = (&cx.copy.log, cx.options());
        let keep = match self.phase {
            Phase::Clean => options.osd_min_pg_log_entries.min(options.osd_max_pg_log_entries),
            _ => options.osd_max_pg_log_entries,
        };
        let counter =
            log.head().counter.saturating_sub(keep as u64).min(self.writes.committed.counter);
        let undo =
            if self.is_serving && cx.scheme().rolls_back() { self.read_past().counter } else { 0 };
        Trim {
            log: log.version_at(counter).filter(|_| self.is_serving).unwrap_or(log.tail()),
            undo,
        }
    }

    /// While writes flow, each lets the shards drop what undoes the ones before.
    pub(in crate::pg) fn drop_idle_undo(&mut self, cx: &mut Context<'_>) {
        let through = self.trim_point(cx).undo;
        if std::mem::replace(&mut self.writes.undo_dropped, through) < through {
            self.publish(cx);
        }
    }

    /// Every write of an earlier epoch is committed, and no other primary can make one.
    pub(in crate::pg) fn settled(&self, map: &OsdMap) -> Epoch {
        let oldest = self.writes.oldest().map_or(map.epoch(), |(version, _)| version.epoch);
        if self.is_serving { oldest } else { Epoch::ZERO }
    }

    /// Says whether the newest snapshot has just settled, which the monitor may be waiting to hear.
    pub(in crate::pg) fn confirm_snapshots(&mut self, cx: &Context<'_>) -> bool {
        let newest = cx.snapshots().last().map_or(Epoch::ZERO, |snapshot| snapshot.epoch);
        let has_settled = self.confirmed < newest && newest <= self.settled(cx.map);
        if has_settled {
            self.confirmed = newest;
        }
        has_settled
    }
}

pub(super) fn next_version(cx: &Context<'_>) -> Version {
    Version { epoch: cx.map.epoch(), counter: cx.copy.log.head().counter + 1 }
}

fn own_entry(cx: &Context<'_>, op: LogOp, object: ObjectId, prior_version: Version) -> LogEntry {
    let version = next_version(cx);
    let request = RequestId::of_call(version.epoch.0, version.counter);
    LogEntry { op, object, version, prior_version, request, size: 0 }
}
