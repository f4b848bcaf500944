//! One placement group on one OSD.
//!
//! Within an interval it is the primary, first `peering` and then `active`, or else a `replica`.
//! A new interval drops the role whole, and with it everything that was under way. Only the
//! `copy`, which mirrors the disk, lives on.

mod active;
mod context;
mod copy;
mod lease;
mod operator;
mod peering;
mod replica;
mod scheme;
mod view;

use std::collections::VecDeque;

use shoal_map::{Epoch, Holder, Intervals, OsdId, OsdMap};
use shoal_protocol::object::Chunk;
use shoal_protocol::peer::{PgMessage, ToPrimary};
use shoal_protocol::pg::{CopyId, PgActionError, ReserverKind, Usage};
use shoal_store_model::{ReadError, ReadResult};

use self::active::Active;
use self::context::Context;
pub(crate) use self::context::Host;
pub(crate) use self::copy::LocalCopy;
use self::copy::Orders;
use self::peering::Peering;
use self::replica::Replica;
pub(crate) use self::replica::answer_without_copy;
use self::view::Observed;
use crate::completion::{Committed, Owner};
use crate::shared::{Admitted, Shared, Urgency, Wait};
use crate::{AfterCommit, AfterRead, Effect, Lag};

#[derive(Debug)]
pub(crate) struct Pg {
    owner: Owner,
    intervals: Intervals,
    /// The role belongs to an interval that has ended.
    is_outdated: bool,
    role: Role,
    copy: LocalCopy,
    states: VecDeque<Observed>,
}

#[derive(Debug)]
enum Role {
    Peering(Peering),
    Active(Box<Active>),
    Replica(Replica),
}

impl Pg {
    pub(crate) fn new(id: CopyId, intervals: Intervals, copy: LocalCopy, host: Host<'_>) -> Self {
        let mut pg = Self {
            owner: Owner { copy: id, generation: 0 },
            intervals,
            is_outdated: true,
            role: Role::Replica(Replica::Stray),
            copy,
            states: VecDeque::new(),
        };
        pg.on_map(host);
        pg
    }

    pub(crate) fn into_copy(mut self, epoch: Epoch, shared: &mut Shared) -> LocalCopy {
        self.end_role(epoch, shared);
        self.copy
    }

    pub(crate) fn lag(&self, me: OsdId) -> Lag {
        match self.role {
            _ if !self.is_member(me) => Lag::None,
            _ if !self.copy.is_whole() => Lag::Healing,
            Role::Peering(_) | Role::Replica(Replica::Stray) => Lag::Peering,
            _ => Lag::None,
        }
    }

    pub(crate) fn members(&self) -> impl Iterator<Item = OsdId> {
        self.intervals.current().sets.members()
    }

    pub(crate) fn is_member(&self, me: OsdId) -> bool {
        self.intervals.current().sets.holders().any(|holder| holder == self.holder(me))
    }

    pub(crate) fn is_primary(&self) -> bool {
        !matches!(self.role, Role::Replica(_))
    }

    /// Whether this OSD has nothing more to do with the PG.
    pub(crate) fn is_gone(&self, me: OsdId) -> bool {
        !self.copy.is_stored() && !self.is_member(me)
    }

    pub(crate) fn pass_through(&mut self, map: &OsdMap, can_end_intervals: bool) {
        self.is_outdated |= self.intervals.advance(map, can_end_intervals);
    }

    pub(crate) fn on_map(&mut self, host: Host<'_>) {
        if std::mem::take(&mut self.is_outdated) {
            return self.start_interval(host);
        }
        match self.enter(host) {
            (Role::Peering(peering), mut cx) => peering.on_map(&mut cx),
            (Role::Active(active), mut cx) => active.on_map(&mut cx),
            (Role::Replica(Replica::Active(member)), mut cx) => member.review_credit(&mut cx),
            (Role::Replica(_), _) => {}
        }
    }

    /// `sent_at` is the sender's epoch, which this OSD has reached.
    pub(crate) fn on_message(
        &mut self,
        host: Host<'_>,
        from: Holder,
        sent_at: Epoch,
        message: PgMessage,
    ) {
        let (role, mut cx) = self.enter(host);
        if sent_at < cx.interval().first {
            return;
        }
        match (role, message) {
            (Role::Replica(replica), PgMessage::ToReplica(message))
                if cx.interval().sets.leader() == Some(from) =>
            {
                replica.on_message(&mut cx, message);
            }
            (Role::Peering(peering), PgMessage::ToPrimary(message)) => {
                peering.on_message(&mut cx, from, message);
            }
            (Role::Active(active), PgMessage::ToPrimary(message)) => {
                active.on_message(&mut cx, from, message);
            }
            _ => {}
        }
    }

    /// A request from before this interval is never run, even by the same primary: its client
    /// may since have been given a final answer to another attempt.
    pub(crate) fn on_request(&mut self, host: Host<'_>, request: Admitted) {
        let (role, mut cx) = self.enter(host);
        let is_current = request.caller.epoch >= cx.interval().first;
        match role {
            Role::Active(active) if is_current => active.serve(&mut cx, request),
            Role::Peering(peering) if is_current => {
                peering.parked.extend(cx.shared.park(request, Wait::Unknown))
            }
            _ => cx.shared.redirect(request.caller, cx.map.epoch()),
        }
    }

    pub(crate) fn on_committed(&mut self, host: Host<'_>, after: AfterCommit, usage: Usage) {
        self.copy.usage = usage;
        if after.owner != self.owner {
            return;
        }
        let (role, mut cx) = self.enter(host);
        let news = match after.step {
            Committed::Nothing => return,
            Committed::ThenRead(read, purpose) => return cx.read(read, purpose),
            Committed::Drained => {
                if let Role::Peering(peering) = role {
                    peering.is_drained = true;
                }
                return;
            }
            Committed::Reply(message) => message,
            Committed::Activation => ToPrimary::Activated { usage },
            Committed::Write(version) => ToPrimary::Stored(version),
            Committed::Chunks { rop, .. } => ToPrimary::Pushed { rop, usage },
        };
        // The primary hears from its own disk as it does from a replica's.
        match role {
            Role::Active(active) => {
                let me = cx.me;
                active.on_message(&mut cx, me, news);
            }
            Role::Replica(_) => cx.tell_primary(news),
            Role::Peering(_) => {}
        }
    }

    pub(crate) fn on_read(
        &mut self,
        host: Host<'_>,
        after: AfterRead,
        result: Result<ReadResult, ReadError>,
    ) {
        if after.owner != self.owner {
            return;
        }
        match self.enter(host) {
            (Role::Active(active), mut cx) => active.on_read(&mut cx, after.purpose, result),
            (Role::Replica(replica), mut cx) => replica.on_read(&mut cx, after.purpose, result),
            (Role::Peering(_), _) => {}
        }
    }

    /// A primary claims only a local slot, and a replica only a remote one.
    pub(crate) fn on_slot_granted(&mut self, host: Host<'_>, reserver: ReserverKind) {
        match self.enter(host) {
            (Role::Active(active), mut cx) if reserver == ReserverKind::Local => {
                active.on_local_slot(&mut cx)
            }
            (Role::Replica(Replica::Active(member)), mut cx)
                if reserver == ReserverKind::Remote =>
            {
                member.on_slot_granted(&mut cx)
            }
            _ => {}
        }
    }

    pub(crate) fn on_slot_preempted(&mut self, host: Host<'_>, reserver: ReserverKind) {
        match self.enter(host) {
            (Role::Active(active), mut cx) if reserver == ReserverKind::Local => {
                active.on_local_slot_preempted(&mut cx)
            }
            (Role::Replica(Replica::Active(member)), mut cx)
                if reserver == ReserverKind::Remote =>
            {
                member.on_slot_preempted(&mut cx)
            }
            _ => {}
        }
    }

    /// Takes one turn, and says whether it started any rop.
    pub(crate) fn start_rops(&mut self, host: Host<'_>, urgency: Urgency) -> bool {
        match self.enter(host) {
            (Role::Active(active), mut cx) => active.start_rops(&mut cx, urgency),
            _ => false,
        }
    }

    /// Takes every step that has become possible, and says whether the PG's state changed.
    pub(crate) fn settle(&mut self, mut host: Host<'_>) -> bool {
        let (role, mut cx) = self.enter(host.reborrow());
        if let Role::Peering(peering) = role
            && let Some(outcome) = peering.advance(&mut cx)
        {
            *role = Role::Active(Box::new(Active::activate(&mut cx, outcome)));
        }
        let mut has_news = false;
        if let Role::Active(active) = role {
            active.settle(&mut cx);
            has_news = active.confirm_snapshots(&cx);
        }
        self.intervals.forget_before(self.copy.history.last_epoch_clean);
        self.observe(host) || has_news
    }

    /// Drops requests that nobody waits for, and says whether any work has fallen due.
    pub(crate) fn on_beat(&mut self, host: Host<'_>) -> bool {
        match self.enter(host) {
            (Role::Peering(peering), cx) => {
                peering.parked.retain(|parked| parked.still_waits(cx.now))
            }
            (Role::Active(active), mut cx) => {
                active.expire_requests(&mut cx);
                active.drop_idle_undo(&mut cx);
                return active.retry_damaged(&mut cx) | active.consider_scrub(&mut cx);
            }
            (Role::Replica(Replica::Active(member)), mut cx) => member.review_credit(&mut cx),
            (Role::Replica(_), _) => {}
        }
        false
    }

    fn start_interval(&mut self, host: Host<'_>) {
        self.end_role(host.map.epoch(), host.shared);
        self.owner.generation = host.shared.new_id();
        let (role, mut cx) = self.enter(host);
        *role = if cx.interval().sets.leader() == Some(cx.me) {
            Role::Peering(Peering::new(&mut cx))
        } else {
            cx.copy.orders = Orders::default();
            Role::Replica(Replica::start(&mut cx))
        };
    }

    fn end_role(&mut self, epoch: Epoch, shared: &mut Shared) {
        let callers = match std::mem::replace(&mut self.role, Role::Replica(Replica::Stray)) {
            Role::Peering(peering) => {
                peering.parked.into_iter().map(|p| p.request.caller).collect()
            }
            Role::Active(mut active) => {
                let interrupted =
                    |ticket| Effect::Operator(ticket, Err(PgActionError::Interrupted));
                shared.effects.extend(active.take_tickets().map(interrupted));
                active.into_callers()
            }
            Role::Replica(_) => Vec::new(),
        };
        callers.into_iter().for_each(|caller| shared.redirect(caller, epoch));
        self.copy.drop_doubts();
        shared.local_slots.release(self.owner.copy.pg);
        shared.remote_slots.release(self.owner.copy.pg);
        shared.wishes.withdraw_pg_temp(self.owner.copy.pg);
    }

    fn holder(&self, me: OsdId) -> Holder {
        Holder { osd: me, shard: self.owner.copy.shard }
    }

    fn enter<'a>(&'a mut self, host: Host<'a>) -> (&'a mut Role, Context<'a>) {
        (&mut self.role, Context::new(host, self.owner, &self.intervals, &mut self.copy))
    }
}

/// A read that failed as a whole counts against its first object.
fn chunks_of(result: Result<ReadResult, ReadError>) -> Vec<Option<Chunk>> {
    match result {
        Ok(ReadResult::Chunks(chunks)) => chunks,
        _ => vec![None],
    }
}
