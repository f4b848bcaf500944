//! Scrub: compares the copies of each object, a stretch of hash order at a time.
//!
//! It never holds back a write. An object that is written while its stretch is being read is
//! passed over, as its copies may rightly differ. To repair a copy is to mark it missing: recovery
//! does the rest, and the scrub waits for that before it goes on.

mod judge;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use shoal_map::{Flag, Holder, Options, PgId, Time, Version};
use shoal_protocol::api::Inconsistency;
use shoal_protocol::object::{Digest, Digests, ObjectId};
use shoal_protocol::peer::ToReplica;
use shoal_protocol::pg::{Cursor, LogOp, Missing, PgState, Scrubs};

use self::judge::{Held, judge};
use super::slots::Phase;
use super::{Active, end_of};
use crate::Rare;
use crate::budget::Share;
use crate::completion::ReadFor;
use crate::pg::Context;
use crate::pg::copy::Depth;

const MAX_LISTED: usize = 100;

#[derive(Debug)]
pub(super) struct Scrub {
    depth: Depth,
    is_scheduled: bool,
    done_to: Cursor,
    round: Option<Round>,
    rests_until: Time,
    errors: u64,
    listed: Vec<Inconsistency>,
    /// Of `osd_max_scrubs`. It is given up while the PG heals.
    share: Option<Share>,
}

#[derive(Debug)]
struct Round {
    id: u64,
    pages: BTreeMap<Holder, Option<Digests>>,
    changed: BTreeSet<ObjectId>,
}

/// The scrub that the schedule calls for. Each PG's intervals are stretched by up to a quarter, so
/// that PGs made together drift apart.
fn due(pg: PgId, scrubs: Scrubs, unix_ms: u64, options: &Options) -> Option<Depth> {
    let stretch =
        1.0 + f64::from(pg.seed.wrapping_add(pg.pool.0).reverse_bits()) / f64::from(u32::MAX) / 4.0;
    let has_passed = |since: u64, interval: Duration| {
        Duration::from_millis(unix_ms.abs_diff(since)) >= interval.mul_f64(stretch)
    };
    if has_passed(scrubs.last_deep_unix_ms, options.osd_deep_scrub_interval) {
        Some(Depth::Deep)
    } else {
        has_passed(scrubs.last_unix_ms, options.osd_scrub_min_interval).then_some(Depth::Shallow)
    }
}

impl Active {
    /// Says whether a scrub has just fallen due. Healing on this OSD comes first.
    pub(in crate::pg) fn consider_scrub(&mut self, cx: &mut Context<'_>) -> bool {
        let is_free = matches!(self.phase, Phase::Clean)
            && self.scrub.is_none()
            && cx.copy.orders.scrub.is_none();
        if is_free && !cx.map.has_flag(Flag::NoScrub) && cx.shared.rops.used() == 0 {
            let depth = due(cx.pg, cx.copy.history.scrubs, cx.shared.unix_ms(cx.now), cx.options());
            self.scrub = depth.map(|depth| Scrub::new(depth, true));
        }
        is_free && self.scrub.is_some()
    }

    /// An order is for the PG as it is from now on, so a scrub under way starts over.
    pub(in crate::pg) fn restart_scrub(&mut self) {
        self.scrub = None;
    }

    pub(super) fn on_digests(&mut self, from: Holder, id: u64, page: Digests) {
        let round = self.scrub.as_mut().and_then(|scrub| scrub.round.as_mut());
        if let Some(slot) =
            round.filter(|round| round.id == id).and_then(|r| r.pages.get_mut(&from))
        {
            *slot = Some(page);
        }
    }

    pub(super) fn advance_scrub(&mut self, cx: &mut Context<'_>) {
        let ordered = || cx.copy.orders.scrub.map(|depth| Scrub::new(depth, false));
        let Some(mut scrub) = self.scrub.take().or_else(ordered) else { return };
        if scrub.is_scheduled && cx.map.has_flag(Flag::NoScrub) {
            return;
        }
        if let Some(round) = scrub.round.take_if(|round| round.pages.values().all(Option::is_some))
        {
            self.compare(cx, &mut scrub, round);
            self.advance_phase(cx);
        }
        if scrub.round.is_none() {
            if !self.is_serving || !matches!(self.phase, Phase::Recovered | Phase::Clean) {
                scrub.share = None;
            } else if scrub.done_to == Cursor::End {
                return self.finish_scrub(cx, scrub);
            } else {
                self.start_round(cx, &mut scrub);
            }
        }
        self.scrub = Some(scrub);
    }

    fn start_round(&self, cx: &mut Context<'_>, scrub: &mut Scrub) {
        if !cx.hold_scrub_share(&mut scrub.share) {
            return;
        }
        if cx.now < scrub.rests_until {
            cx.shared.alarms.insert((scrub.rests_until, cx.pg));
        } else {
            let (round, is_deep) = (cx.shared.new_id(), scrub.depth >= Depth::Deep);
            for &peer in self.replicas.keys() {
                cx.send(peer, ToReplica::Digest { round, after: scrub.done_to.clone(), is_deep });
            }
            cx.read_digests(scrub.done_to.clone(), is_deep, ReadFor::Scrub { round });
            let pages = self.replicas.keys().chain([&cx.me]).map(|&peer| (peer, None)).collect();
            scrub.round = Some(Round { id: round, pages, changed: BTreeSet::new() });
        }
    }

    fn compare(&mut self, cx: &mut Context<'_>, scrub: &mut Scrub, round: Round) {
        let end = round.pages.values().flatten().map(end_of).min().unwrap_or(Cursor::End);
        let nowhere: BTreeMap<Holder, Held> =
            round.pages.keys().map(|&peer| (peer, Held::Absent)).collect();
        let mut objects: BTreeMap<ObjectId, BTreeMap<Holder, Held>> = BTreeMap::new();
        for (peer, page) in round.pages {
            for (object, digest) in page.into_iter().flat_map(|page| page.entries) {
                if end.covers(&object)
                    && !round.changed.contains(&object)
                    && !self.is_missing(cx, &object)
                {
                    let copies = objects.entry(object).or_insert_with(|| nowhere.clone());
                    copies.insert(peer, digest.map_or(Held::Damaged, Held::Whole));
                }
            }
        }
        for (object, copies) in objects {
            if copies.values().any(|held| *held == Held::Damaged || *held != copies[&cx.me]) {
                self.on_inconsistent(cx, scrub, object, copies);
            }
        }
        scrub.done_to = end;
        if scrub.is_scheduled {
            scrub.rests_until = cx.now + cx.options().osd_scrub_sleep;
        }
    }

    fn on_inconsistent(
        &mut self,
        cx: &mut Context<'_>,
        scrub: &mut Scrub,
        object: ObjectId,
        copies: BTreeMap<Holder, Held>,
    ) {
        let logged = cx.copy.log.after(Version::ZERO).rfind(|entry| entry.object == object);
        let held: Vec<Held> = copies.values().copied().collect();
        let is_enough = |truth: &Held| {
            let agreeing = copies.iter().filter(|(_, it)| *it == truth).map(|(peer, _)| *peer);
            *truth == Held::Absent || Holder::count(agreeing) >= cx.scheme().needed()
        };
        let truth = judge(&held, logged.map(|entry| entry.object_version())).filter(is_enough);
        // Unasked, a scrub overrules no copy whose checksums hold.
        let may_repair = |truth: &Held| {
            let only_damage = held.iter().all(|held| held == truth || *held == Held::Damaged);
            scrub.depth == Depth::Repair
                || (scrub.is_scheduled && only_damage && cx.options().osd_scrub_auto_repair == 1)
        };
        let views = copies.iter().map(|(peer, held)| (peer.osd, held.to_string())).collect();
        let found = Inconsistency { name: object.label(), copies: views };
        let Some(truth) = truth.filter(may_repair).filter(|_| self.may_log_own(&object)) else {
            cx.warn(format!("scrub found {found:?}"));
            scrub.errors += 1;
            scrub.listed.extend((scrub.listed.len() < MAX_LISTED).then_some(found));
            return;
        };
        cx.reached(Rare::ScrubRepaired);
        cx.warn(format!("scrub repairs {found:?}"));
        let Held::Whole(Digest { version, .. }) = truth else {
            return self.log_own(cx, LogOp::Delete, object, Version::ZERO);
        };
        for (peer, held) in copies.into_iter().filter(|(_, held)| *held != truth) {
            match self.replicas.get_mut(&peer) {
                Some(replica) => {
                    _ = replica.missing.insert(object.clone(), Missing::new(version, version))
                }
                None => {
                    self.backlog.overruled.extend((held != Held::Damaged).then(|| object.clone()));
                    self.doubt_own_copy(cx, &object, version);
                }
            }
        }
        self.requeue(cx, object);
    }

    fn finish_scrub(&mut self, cx: &mut Context<'_>, scrub: Scrub) {
        let (unix_ms, scrubs) = (cx.shared.unix_ms(cx.now), &mut cx.copy.history.scrubs);
        (scrubs.count, scrubs.last_unix_ms) = (scrubs.count + 1, unix_ms);
        // A shallow scrub cannot clear what a deep one found.
        if scrub.depth >= Depth::Deep || scrub.errors > scrubs.errors {
            (scrubs.errors, self.inconsistent) = (scrub.errors, scrub.listed);
        }
        if scrub.depth >= Depth::Deep {
            scrubs.last_deep_unix_ms = unix_ms;
        }
        cx.copy.orders.scrub = None;
        self.publish(cx);
    }
}

impl Scrub {
    fn new(depth: Depth, is_scheduled: bool) -> Self {
        Self {
            depth,
            is_scheduled,
            done_to: Cursor::Start,
            round: None,
            rests_until: Time::ZERO,
            errors: 0,
            listed: Vec::new(),
            share: None,
        }
    }

    /// The object's copies have changed, by a write or by recovery.
    pub(super) fn pass_over(&mut self, object: &ObjectId) {
        if let Some(round) = &mut self.round {
            round.changed.insert(object.clone());
        }
    }

    /// A scheduled scrub shows only while it runs, and an ordered one from the moment of the order.
    pub(super) fn state(&self) -> PgState {
        if self.is_scheduled && self.share.is_none() {
            return PgState::default();
        }
        (PgState::SCRUBBING.with_if(PgState::DEEP, self.depth >= Depth::Deep))
            .with_if(PgState::REPAIR, self.depth == Depth::Repair)
    }
}
