//! One incarnation of the OSD: its PGs, and the follow-up pass that moves them on.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use shoal_map::{Epoch, Holder, Intervals, MapHistory, OsdId, OsdMap, PgId, Shard, Time};
use shoal_protocol::monitor::Incarnation;
use shoal_protocol::peer::{PeerBody, PgMessage, ToReplica};
use shoal_protocol::pg::{CopyId, ReserverKind};

use super::heartbeat::Heartbeats;
use super::reporter::Reporter;
use crate::pg::{Host, LocalCopy, Pg, answer_without_copy};
use crate::shared::{Letter, Shared, Urgency};
use crate::{Notice, Rare};

#[derive(Debug)]
pub(super) struct Running {
    pub(super) me: Incarnation,
    pub(super) map: Arc<OsdMap>,
    /// Those that it holds a copy of, or is a member of.
    pub(super) pgs: BTreeMap<CopyId, Pg>,
    pub(super) heartbeats: Heartbeats,
    pub(super) reporter: Reporter,
    touched: BTreeSet<CopyId>,
}

impl Running {
    pub(super) fn new(
        now: Time,
        me: Incarnation,
        maps: &MapHistory,
        copies: BTreeMap<CopyId, LocalCopy>,
        shared: &mut Shared,
    ) -> Self {
        let mut running = Self {
            me,
            map: maps.latest().clone(),
            pgs: BTreeMap::new(),
            heartbeats: Heartbeats::new(now),
            reporter: Reporter::default(),
            touched: BTreeSet::new(),
        };
        running.update_membership(now, maps, maps.latest().pgs(), copies, shared);
        running
    }

    pub(super) fn end(self, epoch: Epoch, shared: &mut Shared) -> BTreeMap<CopyId, LocalCopy> {
        shared.links.close_unless(|_| false, &mut shared.effects);
        shared.own_letters.clear();
        let copies = self.pgs.into_iter().map(|(id, pg)| (id, pg.into_copy(epoch, shared)));
        copies.filter(|(_, copy)| copy.is_stored()).collect()
    }

    pub(super) fn is_current(&self, osd: Incarnation, map: &OsdMap) -> bool {
        map.running_since(osd.osd) == Some(osd.up_from)
    }

    /// Every map counts for intervals, even one that is out of date as it arrives.
    pub(super) fn pass_through(&mut self, map: &OsdMap, can_end_intervals: bool) {
        self.pgs.values_mut().for_each(|pg| pg.pass_through(map, can_end_intervals));
    }

    /// Only the latest map is acted on.
    pub(super) fn act_on(
        &mut self,
        now: Time,
        maps: &MapHistory,
        members_may_differ: bool,
        shared: &mut Shared,
    ) {
        let earlier = std::mem::replace(&mut self.map, maps.latest().clone());
        shared.links.close_unless(|peer| self.is_current(peer, &self.map), &mut shared.effects);
        for (id, pg) in &mut self.pgs {
            pg.on_map(Host { now, me: self.me, map: &self.map, shared });
            self.touched.insert(*id);
        }
        // Now, before one is asked a question whose answer would be dropped with it.
        self.pgs.retain(|_, pg| !pg.is_gone(self.me.osd));
        if members_may_differ {
            let moved = self.map.pgs_moved_since(&earlier);
            self.update_membership(now, maps, moved, BTreeMap::new(), shared);
        }
    }

    /// Of this OSD's copies of the PG, the primary or else any.
    pub(super) fn foremost(&self, pg: PgId) -> Option<CopyId> {
        self.copies_of(pg).min_by_key(|(_, copy)| !copy.is_primary()).map(|(id, _)| *id)
    }

    /// As [`Self::with_copy`], on the foremost.
    pub(super) fn with_pg<R>(
        &mut self,
        now: Time,
        pg: PgId,
        shared: &mut Shared,
        work: impl FnOnce(&mut Pg, Host<'_>) -> R,
    ) -> Option<R> {
        self.with_copy(now, self.foremost(pg)?, shared, work)
    }

    /// `sent_at` is the sender's epoch, which this OSD has reached.
    pub(super) fn deliver(
        &mut self,
        now: Time,
        osd: OsdId,
        sent_at: Epoch,
        letter: Letter,
        shared: &mut Shared,
    ) {
        let (Letter { to, message, .. }, from) = (&letter, Holder { osd, shard: letter.from });
        if self.pgs.contains_key(to) {
            self.with_copy(now, letter.to, shared, |pg, host| {
                pg.on_message(host, from, sent_at, letter.message)
            });
        } else {
            answer_without_copy(
                Host { now, me: self.me, map: &self.map, shared },
                *to,
                from,
                message,
            );
        }
    }

    /// Runs `work` on a copy, if it is here, and marks it for the follow-up pass.
    pub(super) fn with_copy<R>(
        &mut self,
        now: Time,
        id: CopyId,
        shared: &mut Shared,
        work: impl FnOnce(&mut Pg, Host<'_>) -> R,
    ) -> Option<R> {
        let pg = self.pgs.get_mut(&id)?;
        self.touched.insert(id);
        Some(work(pg, Host { now, me: self.me, map: &self.map, shared }))
    }

    pub(super) fn follow_up(&mut self, now: Time, shared: &mut Shared, is_beat: bool) {
        if is_beat {
            for (id, pg) in &mut self.pgs {
                if pg.on_beat(Host { now, me: self.me, map: &self.map, shared }) {
                    self.touched.insert(*id);
                }
            }
        }
        while let Some(&(_, pg)) = shared.alarms.first().filter(|(at, _)| *at <= now) {
            shared.alarms.pop_first();
            self.touched.extend(self.foremost(pg));
        }
        loop {
            self.settle_touched(now, shared);
            let has_moved = self.deliver_own_letters(now, shared)
                || self.grant_slot(now, shared)
                || self.preempt_slot(now, shared)
                || self.give_turn(now, shared)
                || self.wake_waiter(shared);
            if !has_moved {
                break;
            }
        }
        for peer in self.heartbeats.due_pings(now, self.map.options()) {
            if let Some(link) = shared.links.to(self.me, peer, &self.map, &mut shared.effects) {
                shared.effects.push(link.unnumbered(self.map.epoch(), PeerBody::Ping));
            }
        }
        shared.links.run_timers(now, self.map.epoch(), &mut shared.effects);
    }

    pub(super) fn next_deadline(&self, shared: &Shared) -> Time {
        let options = self.map.options();
        let others = [
            shared.links.next_deadline(),
            shared.alarms.first().map(|(at, _)| *at),
            shared.turns.next_background_turn(shared.latest, options, shared.load()),
        ];
        others.into_iter().flatten().fold(self.heartbeats.next_deadline(options), Time::min)
    }

    /// Starts a PG for each of `copies`, and for each of `moved` that this OSD has become a member of.
    fn update_membership(
        &mut self,
        now: Time,
        maps: &MapHistory,
        moved: impl IntoIterator<Item = PgId>,
        mut copies: BTreeMap<CopyId, LocalCopy>,
        shared: &mut Shared,
    ) {
        let Self { me, map, pgs, touched, .. } = self;
        for id in moved.into_iter().filter(|id| map.is_member(*id, me.osd)) {
            let (Some(pool), sets) = (map.pool_of(id), map.sets(id)) else { continue };
            for Holder { shard, .. } in sets.holders().filter(|holder| holder.osd == me.osd) {
                let copy = CopyId { pg: id, shard };
                if !pgs.contains_key(&copy) {
                    copies
                        .entry(copy)
                        .or_insert_with(|| LocalCopy::empty(pool.hash_range(id.seed)));
                }
            }
        }
        let intervals = Intervals::replay(maps, &Vec::from_iter(copies.keys().map(|id| id.pg)));
        for (id, copy) in copies {
            let host = Host { now, me: *me, map, shared };
            pgs.insert(id, Pg::new(id, intervals[&id.pg].clone(), copy, host));
            touched.insert(id);
        }
        shared.space.pgs = pgs.len();
        let partners = pgs.values().filter(|pg| pg.is_member(me.osd)).flat_map(Pg::members);
        self.heartbeats.choose_peers(me.osd, map, partners);
    }

    fn copies_of(&self, pg: PgId) -> impl Iterator<Item = (&CopyId, &Pg)> {
        self.pgs.range(CopyId { pg, shard: Shard(0) }..=CopyId::whole(pg))
    }

    fn deliver_own_letters(&mut self, now: Time, shared: &mut Shared) -> bool {
        let Some((sent_at, letter)) = shared.own_letters.pop_front() else { return false };
        if matches!(letter.message, PgMessage::ToReplica(ToReplica::Activate(_))) {
            shared.notify(Notice::Rare(Rare::TwoShardsOnOneOsd));
        }
        self.deliver(now, self.me.osd, sent_at, letter, shared);
        true
    }

    /// A PG has one claim on each reserver, and only the copy that made it heeds the news.
    fn tell_claimant(
        &mut self,
        now: Time,
        pg: PgId,
        reserver: ReserverKind,
        shared: &mut Shared,
        news: fn(&mut Pg, Host<'_>, ReserverKind),
    ) {
        for id in Vec::from_iter(self.copies_of(pg).map(|(id, _)| *id)) {
            self.with_copy(now, id, shared, |pg, host| news(pg, host, reserver));
        }
    }

    fn settle_touched(&mut self, now: Time, shared: &mut Shared) {
        while let Some(id) = self.touched.pop_first() {
            let Some(pg) = self.pgs.get_mut(&id) else { continue };
            if pg.settle(Host { now, me: self.me, map: &self.map, shared }) {
                self.reporter.state_changed(id);
            }
            if pg.is_gone(self.me.osd) {
                self.pgs.remove(&id);
            }
        }
    }

    fn grant_slot(&mut self, now: Time, shared: &mut Shared) -> bool {
        let options = self.map.options();
        let local = shared.local_slots.grant(now, options).map(|slot| (ReserverKind::Local, slot));
        let remote = || Some((ReserverKind::Remote, shared.remote_slots.grant(now, options)?));
        let Some((reserver, (pg, waited))) = local.or_else(remote) else { return false };
        shared.notify(Notice::SlotGranted { pg, reserver, waited });
        self.tell_claimant(now, pg, reserver, shared, Pg::on_slot_granted);
        true
    }

    fn preempt_slot(&mut self, now: Time, shared: &mut Shared) -> bool {
        let options = self.map.options();
        let local = shared.local_slots.preempt(options).map(|pg| (ReserverKind::Local, pg));
        let remote = || Some((ReserverKind::Remote, shared.remote_slots.preempt(options)?));
        let Some((reserver, pg)) = local.or_else(remote) else { return false };
        shared.notify(Notice::SlotPreempted { reserver });
        self.tell_claimant(now, pg, reserver, shared, Pg::on_slot_preempted);
        true
    }

    fn wake_waiter(&mut self, shared: &mut Shared) -> bool {
        let options = self.map.options();
        let woken = (shared.scrubs.next_to_wake(options.osd_max_scrubs))
            .or_else(|| shared.trims.next_to_wake(options.osd_max_trimming_pgs));
        self.touched.extend(woken.and_then(|pg| self.foremost(pg)));
        woken.is_some()
    }

    fn give_turn(&mut self, now: Time, shared: &mut Shared) -> bool {
        let options = self.map.options();
        let Some((pg, urgency)) = shared.turns.next(now, options, shared.load()) else {
            return false;
        };
        let started = self.with_pg(now, pg, shared, |pg, host| pg.start_rops(host, urgency));
        if started == Some(true) && urgency == Urgency::Background {
            shared.turns.took_background_turn(now);
        }
        true
    }
}
