//! A replica that has been activated: an acting member or a backfill target.

use shoal_protocol::object::{Chunk, ObjectId, SnapshotId};
use shoal_protocol::peer::{Lessee, ToPrimary, ToReplica};
use shoal_protocol::pg::{Cursor, RecoveryKind};
use shoal_store_model::StoreOp;

use crate::budget::Share;
use crate::completion::{Committed, ReadFor};
use crate::pg::Context;
use crate::pg::copy::{share, space_for};
use crate::{Notice, Rare};

#[derive(Debug)]
pub(in crate::pg) struct Member {
    slot: Option<Slot>,
    /// Room that is set aside for the primary's writes.
    credit: Share,
    /// How much of it the primary was last told that it may keep.
    standing: u64,
}

#[derive(Debug)]
struct Slot {
    request: u64,
    kind: RecoveryKind,
    bytes: u64,
    /// Once the slot is granted, what the backfill has yet to bring.
    granted: Option<Share>,
}

impl Member {
    pub(super) fn new(cx: &mut Context<'_>) -> Self {
        let mut member = Self { slot: None, credit: cx.shared.space.pledge(0), standing: 0 };
        member.top_up(cx);
        member
    }

    /// Calls in credit that the OSD can no longer afford, as its disk or its ratio has shrunk.
    pub(in crate::pg) fn review_credit(&mut self, cx: &mut Context<'_>) {
        if self.standing > 2 * standing_credit(cx) {
            self.grant(cx, 0, false);
        }
    }

    pub(super) fn on_message(&mut self, cx: &mut Context<'_>, message: ToReplica) {
        let request_ids = cx.options().osd_pg_log_dups_tracked;
        match message {
            ToReplica::Replicate { clone, change, space, trim_to } => {
                cx.shared.turns.note_client(cx.now);
                let (version, mut ops) = (change.entry.version, Vec::new());
                for change in clone.map(|it| *it).into_iter().chain([change]) {
                    cx.copy.write(change, cx.scheme(), &mut ops);
                }
                ops.extend(cx.copy.trim(trim_to, request_ids));
                cx.commit_into(self.credit.split(space as usize), ops, Committed::Write(version));
                if space > 0 {
                    self.top_up(cx);
                }
            }
            ToReplica::AskSpace { least, most } => {
                let room = cx.shared.space.room(cx.options().full_ratio);
                let wanted = most.saturating_add(standing_credit(cx));
                if room < least {
                    cx.shared.space.note_refusal(cx.now, least);
                }
                self.grant(cx, if room < least { 0 } else { wanted.min(room) }, true);
            }
            ToReplica::ReturnSpace(bytes) => drop(self.credit.split(bytes as usize)),
            ToReplica::Update { history, trim_to } => {
                cx.copy.history.follow(history);
                let ops = cx.copy.trim(trim_to, request_ids).collect();
                cx.commit(ops, Committed::Nothing);
            }
            ToReplica::RequestLease { round } => {
                let lessee =
                    cx.interval().sets.leader().map_or(Lessee::Unknown, |it| cx.lessee(it));
                cx.copy.grants.grant(cx.now, lessee);
                cx.tell_primary(ToPrimary::LeaseGranted { round });
            }
            ToReplica::Reserve { request, kind, priority, bytes } => {
                self.release(cx);
                cx.shared.remote_slots.request(cx.now, cx.pg, kind, priority);
                self.slot = Some(Slot { request, kind, bytes, granted: None });
                // So that it neither waits in vain, nor preempts another for nothing.
                self.reject_unless_room(cx);
            }
            ToReplica::Reprioritize(priority) => {
                cx.shared.remote_slots.reprioritize(cx.pg, priority)
            }
            ToReplica::Release => self.release(cx),
            ToReplica::Push { rop, kind, chunks, remove } => {
                self.receive(cx, rop, kind, chunks, remove)
            }
            ToReplica::DiscardPartial => {
                cx.commit(vec![StoreOp::DiscardPartial], Committed::Nothing)
            }
            ToReplica::Scan { scan, after } => {
                cx.commit_then_scan(Vec::new(), after, ReadFor::Backfill { scan });
            }
            ToReplica::OlderLog(older) => {
                let ops = cx.copy.take_older_log(older);
                cx.commit(ops, Committed::Nothing);
            }
            ToReplica::MakeClones(clones) => {
                let ops = clones.iter().map(|(it, version)| share(it, SnapshotId::HEAD, *version));
                cx.commit(ops.collect(), Committed::Nothing);
            }
            ToReplica::AdvanceCursor { cursor, missing } => {
                let step = match cursor {
                    Cursor::End => Committed::Reply(ToPrimary::Backfilled),
                    _ => Committed::Nothing,
                };
                let ops = cx.copy.advance_backfill(cursor, missing);
                cx.commit(ops, step);
            }
            ToReplica::Digest { round, after, is_deep } => {
                cx.read_digests(after, is_deep, ReadFor::Scrub { round })
            }
            ToReplica::QueryInfo
            | ToReplica::QueryLog { .. }
            | ToReplica::Pull { .. }
            | ToReplica::Reset(_)
            | ToReplica::Activate(_)
            | ToReplica::RemoveCopy => {}
        }
    }

    pub(in crate::pg) fn on_slot_granted(&mut self, cx: &mut Context<'_>) {
        if let Some(expected) = self.reject_unless_room(cx)
            && let Some(slot) = &mut self.slot
        {
            slot.granted = Some(expected);
            cx.tell_primary(ToPrimary::Reserved { request: slot.request });
        }
    }

    pub(in crate::pg) fn on_slot_preempted(&self, cx: &mut Context<'_>) {
        if let Some(Slot { request, .. }) = self.slot {
            cx.reached(Rare::RemoteSlotPreempted);
            cx.tell_primary(ToPrimary::Preempted { request });
        }
    }

    pub(super) fn path(&self) -> &'static str {
        match &self.slot {
            None => "Started/ReplicaActive/RepNotRecovering",
            Some(Slot { granted: Some(_), .. }) => "Started/ReplicaActive/RepRecovering",
            Some(Slot { kind: RecoveryKind::Recovery, .. }) => {
                "Started/ReplicaActive/RepWaitRecoveryReserved"
            }
            Some(Slot { kind: RecoveryKind::Backfill, .. }) => {
                "Started/ReplicaActive/RepWaitBackfillReserved"
            }
        }
    }

    /// Log recovery is never rejected.
    fn reject_unless_room(&mut self, cx: &mut Context<'_>) -> Option<Share> {
        let &Slot { request, kind, bytes, .. } = self.slot.as_ref()?;
        let expected = match kind {
            RecoveryKind::Recovery => Some(cx.shared.space.pledge(0)),
            RecoveryKind::Backfill => cx.shared.space.expect_backfill(bytes, cx.options()),
        };
        if expected.is_none() {
            self.release(cx);
            cx.reached(Rare::BackfillRejected);
            cx.shared.notify(Notice::SlotRejected);
            cx.tell_primary(ToPrimary::Rejected { request });
        }
        expected
    }

    fn release(&mut self, cx: &mut Context<'_>) {
        cx.shared.remote_slots.release(cx.pg);
        self.slot = None;
    }

    fn receive(
        &mut self,
        cx: &mut Context<'_>,
        rop: u64,
        kind: RecoveryKind,
        chunks: Vec<Chunk>,
        remove: Vec<ObjectId>,
    ) {
        let ratio = match kind {
            RecoveryKind::Recovery => cx.options().full_ratio,
            RecoveryKind::Backfill => cx.options().backfillfull_ratio.min(cx.options().full_ratio),
        };
        let Some(room) = cx.shared.space.pledge_within(space_for(&chunks), ratio) else {
            return cx.tell_primary(ToPrimary::PushRefused { rop });
        };
        let (mut ops, amount) = cx.copy.receive(chunks);
        if let Some(Slot { granted: Some(expected), .. }) = &mut self.slot {
            drop(expected.split(amount.bytes as usize));
        }
        ops.extend(remove.into_iter().map(StoreOp::RemoveObject));
        cx.commit_into(room, ops, Committed::Chunks { rop, kind, amount });
    }

    fn top_up(&mut self, cx: &mut Context<'_>) {
        let held = self.credit.amount() as u64;
        let granted = standing_credit(cx)
            .saturating_sub(held)
            .min(cx.shared.space.room(cx.options().full_ratio));
        if granted > held {
            self.grant(cx, granted, false);
        }
        self.review_credit(cx);
    }

    fn grant(&mut self, cx: &mut Context<'_>, granted: u64, is_answer: bool) {
        self.credit.merge(cx.shared.space.pledge(granted));
        self.standing = standing_credit(cx);
        cx.tell_primary(ToPrimary::Space { granted, standing: self.standing, is_answer });
    }
}

fn standing_credit(cx: &Context<'_>) -> u64 {
    cx.shared.space.standing_credit(cx.options())
}
