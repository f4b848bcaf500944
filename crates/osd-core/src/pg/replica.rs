//! A PG on any OSD but its primary: it answers the primary, and stores what it is sent.

use std::time::Duration;

use shoal_map::{OsdId, PgId};
use shoal_protocol::peer::{PgMessage, ToPrimary, ToReplica};
use shoal_protocol::pg::{Cursor, PgInfo, RecoveryKind};
use shoal_store_model::{Read, ReadError, ReadResult, StoreOp};

use super::{Context, Host, lease};
use crate::completion::{Committed, ReadFor};

#[derive(Debug)]
pub(super) enum Replica {
    /// Not activated in this interval. Its copy stays as it is, so what it tells the primary
    /// stays true.
    Stray,
    Active(Slot),
    Deleting,
}

#[derive(Debug)]
pub(super) enum Slot {
    None,
    Queued { request: u64, kind: RecoveryKind },
    Held,
}

/// An OSD with no copy, and no part in the PG, may still be asked as a past member.
pub(crate) fn answer_without_copy(host: Host<'_>, pg: PgId, from: OsdId, message: PgMessage) {
    let answer = match message {
        PgMessage::ToReplica(ToReplica::QueryInfo) => ToPrimary::Info {
            info: PgInfo::empty(),
            lease_remaining: Duration::ZERO,
            holds_copy: false,
        },
        PgMessage::ToReplica(ToReplica::Pull { rop, objects }) => {
            ToPrimary::Pulled { rop, chunks: vec![None; objects.len()] }
        }
        _ => return,
    };
    host.send(pg, from, PgMessage::ToPrimary(answer));
}

impl Replica {
    pub(super) fn start(cx: &mut Context<'_>) -> Self {
        if cx.copy.is_stored() && cx.map.pool_of(cx.pg).is_none() {
            return Self::start_deleting(cx);
        }
        // The primary may not know of this copy, which can be a source, and must go in the end.
        if cx.copy.is_stored() && !cx.interval().sets.members().any(|member| member == cx.me) {
            send_info(cx);
        }
        Self::Stray
    }

    pub(super) fn on_message(&mut self, cx: &mut Context<'_>, message: ToReplica) {
        match (&mut *self, message) {
            (_, ToReplica::QueryInfo) => send_info(cx),
            (_, ToReplica::QueryLog { round, since }) => {
                let missing = cx.copy.missing.clone().into_iter().collect();
                cx.tell_primary(ToPrimary::Log { round, log: cx.copy.log.since(since), missing });
            }
            (_, ToReplica::Pull { rop, objects }) => {
                let max_bytes = cx.options().osd_recovery_max_chunk;
                cx.read(Read::Chunks { objects, max_bytes }, ReadFor::Rop { rop });
            }
            (Self::Stray, ToReplica::Activate(activation)) => match cx.copy.activate(activation) {
                Ok(ops) => {
                    cx.commit(ops, Committed::Activation);
                    *self = Self::Active(Slot::None);
                }
                Err(_) => cx.warn("the primary's log shares no entry with this copy's".into()),
            },
            (Self::Stray, ToReplica::RemoveCopy) if cx.copy.is_stored() => {
                *self = Self::start_deleting(cx);
            }
            (Self::Active(slot), message) => participate(cx, slot, message),
            (Self::Stray | Self::Deleting, _) => {}
        }
    }

    pub(super) fn on_remote_slot(&mut self, cx: &mut Context<'_>) {
        if let Self::Active(Slot::Queued { request, .. }) = *self {
            cx.tell_primary(ToPrimary::Reserved { request });
            *self = Self::Active(Slot::Held);
        }
    }

    pub(super) fn on_read(
        &mut self,
        cx: &mut Context<'_>,
        purpose: ReadFor,
        result: Result<ReadResult, ReadError>,
    ) {
        match purpose {
            ReadFor::Rop { rop } => {
                let chunks = match result {
                    Ok(ReadResult::Chunks(chunks)) => chunks,
                    _ => vec![None],
                };
                cx.tell_primary(ToPrimary::Pulled { rop, chunks });
            }
            ReadFor::Backfill { scan } => {
                if let Some(page) = cx.scanned(result) {
                    cx.tell_primary(ToPrimary::Scanned { scan, page });
                }
            }
            ReadFor::Deletion => delete_next_batch(cx, result),
            ReadFor::Writes(_) | ReadFor::Client { .. } => unreachable!("only a primary serves"),
        }
    }

    pub(super) fn path(&self) -> &'static str {
        match self {
            Self::Stray => "Started/Stray",
            Self::Deleting => "Started/Deleting",
            Self::Active(Slot::None) => "Started/ReplicaActive/RepNotRecovering",
            Self::Active(Slot::Queued { kind: RecoveryKind::Recovery, .. }) => {
                "Started/ReplicaActive/RepWaitRecoveryReserved"
            }
            Self::Active(Slot::Queued { kind: RecoveryKind::Backfill, .. }) => {
                "Started/ReplicaActive/RepWaitBackfillReserved"
            }
            Self::Active(Slot::Held) => "Started/ReplicaActive/RepRecovering",
        }
    }

    /// The mark comes first, so that a copy left half deleted is never taken for a whole one.
    fn start_deleting(cx: &mut Context<'_>) -> Self {
        let ops = cx.copy.mark_incomplete();
        cx.commit_then_scan(ops, Cursor::Start, ReadFor::Deletion);
        Self::Deleting
    }
}

/// The answer waits for the old interval's transactions, so that it describes the disk.
fn send_info(cx: &mut Context<'_>) {
    let info = ToPrimary::Info {
        info: cx.copy.info(),
        lease_remaining: cx.copy.granted_until.since(cx.now),
        holds_copy: cx.copy.is_stored(),
    };
    cx.commit(Vec::new(), Committed::Reply(info));
}

fn participate(cx: &mut Context<'_>, slot: &mut Slot, message: ToReplica) {
    let request_ids = cx.options().osd_pg_log_dups_tracked;
    match message {
        ToReplica::Replicate { entry, mutation, trim_to } => {
            let version = entry.version;
            let mut ops = cx.copy.write(entry, mutation);
            ops.extend(cx.copy.trim(trim_to, request_ids));
            cx.commit(ops, Committed::Write(version));
        }
        ToReplica::Update { history, trim_to } => {
            cx.copy.history.merge(history);
            let ops = cx.copy.trim(trim_to, request_ids).collect();
            cx.commit(ops, Committed::Nothing);
        }
        ToReplica::RequestLease { round } => {
            cx.copy.granted_until = cx.now + lease::GRANTED_FOR;
            cx.tell_primary(ToPrimary::LeaseGranted { round });
        }
        ToReplica::Reserve { request, kind, priority } => {
            cx.shared.remote_slots.release(cx.pg);
            cx.shared.remote_slots.request(cx.now, cx.pg, kind, priority);
            *slot = Slot::Queued { request, kind };
        }
        ToReplica::Release => {
            cx.shared.remote_slots.release(cx.pg);
            *slot = Slot::None;
        }
        ToReplica::Push { rop, kind, chunks, remove } => {
            let (mut ops, amount) = cx.copy.receive(chunks);
            ops.extend(remove.into_iter().map(StoreOp::RemoveObject));
            cx.commit(ops, Committed::Chunks { rop, kind, amount });
        }
        ToReplica::Scan { scan, after } => {
            cx.commit_then_scan(Vec::new(), after, ReadFor::Backfill { scan });
        }
        ToReplica::AdvanceCursor(cursor) => {
            let step = match cursor {
                Cursor::End => Committed::Reply(ToPrimary::Backfilled),
                _ => Committed::Nothing,
            };
            let op = cx.copy.advance_backfill(cursor);
            cx.commit(vec![op], step);
        }
        ToReplica::QueryInfo
        | ToReplica::QueryLog { .. }
        | ToReplica::Pull { .. }
        | ToReplica::Activate(_)
        | ToReplica::RemoveCopy => {}
    }
}

fn delete_next_batch(cx: &mut Context<'_>, result: Result<ReadResult, ReadError>) {
    let Some(page) = cx.scanned(result) else { return };
    let last = page.entries.last().filter(|_| page.more).map(|(object, _)| object.clone());
    let mut ops: Vec<StoreOp> =
        page.entries.into_iter().map(|(object, _)| StoreOp::RemoveObject(object)).collect();
    match last {
        Some(last) => cx.commit_then_scan(ops, Cursor::After(last), ReadFor::Deletion),
        None => {
            ops.push(cx.copy.remove());
            cx.commit(ops, Committed::Nothing);
        }
    }
}
