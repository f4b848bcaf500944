//! A PG on any OSD but its primary: it answers the primary, and stores what it is sent.

mod member;

use shoal_map::Holder;
use shoal_protocol::peer::{PgMessage, ToPrimary, ToReplica};
use shoal_protocol::pg::{CopyId, Cursor, PgInfo};
use shoal_store_model::{Read, ReadError, ReadResult, StoreOp};

use self::member::Member;
use super::{Context, Host, chunks_of};
use crate::Rare;
use crate::completion::{Committed, ReadFor};

#[derive(Debug)]
pub(super) enum Replica {
    /// Not activated in this interval. Its copy stays as it is, so what it tells the primary
    /// stays true.
    Stray,
    Active(Member),
    Deleting,
}

/// An OSD with no copy, and no part in the PG, may still be asked as a past member.
pub(crate) fn answer_without_copy(host: Host<'_>, copy: CopyId, from: Holder, message: &PgMessage) {
    let answer = match message {
        PgMessage::ToReplica(ToReplica::QueryInfo) => {
            ToPrimary::Info { info: PgInfo::empty(), leases: Vec::new(), holds_copy: false }
        }
        PgMessage::ToReplica(ToReplica::Pull { rop, objects, .. }) => {
            ToPrimary::Pulled { rop: *rop, chunks: vec![None; objects.len()] }
        }
        _ => return,
    };
    host.send(copy, from, PgMessage::ToPrimary(answer));
}

impl Replica {
    pub(super) fn start(cx: &mut Context<'_>) -> Self {
        let is_deleted =
            cx.map.pool_of(cx.pg).is_none() && !cx.map.may_have_forgotten_pool(cx.pg.pool);
        if cx.copy.is_stored() && is_deleted {
            return Self::start_deleting(cx);
        }
        // The primary may not know of this copy, which can be a source, and must go in the end.
        if cx.copy.is_stored() && !cx.interval().sets.holders().any(|member| member == cx.me) {
            send_info(cx);
        }
        Self::Stray
    }

    pub(super) fn on_message(&mut self, cx: &mut Context<'_>, message: ToReplica) {
        match (&mut *self, message) {
            (_, ToReplica::QueryInfo) => send_info(cx),
            (_, ToReplica::QueryLog { round, since }) => {
                let missing = cx.copy.missing.clone().into_iter().collect();
                let (log, undo) =
                    (cx.copy.log.since(since), cx.copy.undo.clone().into_iter().collect());
                cx.tell_primary(ToPrimary::Log { round, log, missing, undo });
            }
            (_, ToReplica::Pull { rop, objects, max_bytes }) => {
                cx.read_after_commits(Read::Chunks { objects, max_bytes }, ReadFor::Rop { rop });
            }
            (Self::Stray, ToReplica::Activate(activation)) => match cx.activate(activation) {
                Ok(()) => *self = Self::Active(Member::new(cx)),
                Err(_) => cx.warn("the primary's log shares no entry with this copy's".into()),
            },
            (Self::Stray, ToReplica::Reset(reset)) => {
                let ops = cx.copy.reset(reset, cx.map.epoch());
                cx.commit(ops, Committed::Reply(ToPrimary::WasReset(cx.copy.info())));
            }
            (Self::Stray, ToReplica::RemoveCopy) if cx.copy.is_stored() => {
                *self = Self::start_deleting(cx);
            }
            (Self::Active(member), message) => member.on_message(cx, message),
            (Self::Stray | Self::Deleting, _) => {}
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
                cx.tell_primary(ToPrimary::Pulled { rop, chunks: chunks_of(result) });
            }
            ReadFor::Backfill { scan } => {
                if let Some(page) = cx.scanned(result) {
                    cx.tell_primary(ToPrimary::Scanned { scan, page });
                }
            }
            ReadFor::Scrub { round } => {
                if let Some(page) = cx.digested(result) {
                    cx.tell_primary(ToPrimary::Digests { round, page });
                }
            }
            ReadFor::Deletion => delete_next_batch(cx, result),
            ReadFor::Writes { .. }
            | ReadFor::Client { .. }
            | ReadFor::Gather { .. }
            | ReadFor::Trim
            | ReadFor::ReadBack => {
                unreachable!("only a primary serves")
            }
        }
    }

    pub(super) fn path(&self) -> &'static str {
        match self {
            Self::Stray => "Started/Stray",
            Self::Deleting => "Started/Deleting",
            Self::Active(member) => member.path(),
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
        leases: cx.copy.grants.remaining(cx.now),
        holds_copy: cx.copy.is_stored(),
    };
    cx.commit(Vec::new(), Committed::Reply(info));
}

fn delete_next_batch(cx: &mut Context<'_>, result: Result<ReadResult, ReadError>) {
    let Some(page) = cx.scanned(result) else { return };
    let last = page.entries.last().filter(|_| page.more).map(|(object, _)| object.clone());
    let mut ops: Vec<StoreOp> =
        page.entries.into_iter().map(|(object, _)| StoreOp::RemoveObject(object)).collect();
    match last {
        Some(last) => cx.commit_then_scan(ops, Cursor::After(last), ReadFor::Deletion),
        None => {
            cx.reached(Rare::StrayDeleted);
            ops.push(cx.copy.remove());
            cx.commit(ops, Committed::Nothing);
        }
    }
}
