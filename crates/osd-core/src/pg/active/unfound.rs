//! Objects with no source: whom to ask for them, and giving them up.

use std::collections::{BTreeMap, BTreeSet};

use shoal_map::{Epoch, Holder, Intervals, OsdMap, Version};
use shoal_protocol::object::ObjectId;
use shoal_protocol::peer::ToReplica;
use shoal_protocol::pg::{LogOp, LostMode, Missing, PgActionError};

use super::Active;
use crate::pg::Context;
use crate::pg::view::osds;
use crate::{Effect, Rare, Ticket};

#[derive(Debug, Default)]
pub(super) struct Search {
    /// These have said that they hold no copy.
    pub(super) empty_handed: BTreeSet<Holder>,
    /// Each with the epoch of its boot.
    asked: BTreeMap<Holder, Epoch>,
    /// The map under which every running one was last asked.
    epoch: Epoch,
    /// The operator's requests, each with its last entry and its answer.
    awaiting_commit: Vec<(Version, Ticket, String)>,
}

impl Active {
    /// The OSDs that may have held the PG since it was last clean, and have yet to say what they
    /// hold now.
    pub(super) fn unheard(&self, intervals: &Intervals, map: &OsdMap) -> BTreeSet<Holder> {
        let current = intervals.current();
        (intervals.past().iter().flat_map(|past| past.acting.iter().chain(&past.backfill_targets)))
            .filter(|&peer| {
                !self.strays.contains_key(peer) && !self.search.empty_handed.contains(peer)
            })
            .filter(|&&peer| {
                map.may_return(peer.osd) && current.sets.holders().all(|member| member != peer)
            })
            .copied()
            .collect()
    }

    pub(super) fn advance_search(&mut self, cx: &mut Context<'_>) {
        if !self.backlog.unfound.is_empty() && self.search.epoch < cx.map.epoch() {
            self.search.epoch = cx.map.epoch();
            for peer in self.unheard(cx.intervals, cx.map) {
                let boot = cx.running_since(peer);
                if boot.is_some_and(|boot| self.search.asked.insert(peer, boot) != Some(boot)) {
                    cx.send(peer, ToReplica::QueryInfo);
                }
            }
        }
        let committed = self.writes.committed;
        for (_, ticket, text) in
            self.search.awaiting_commit.extract_if(.., |(at, ..)| *at <= committed)
        {
            cx.shared.effects.push(Effect::Operator(ticket, Ok(text)));
        }
    }

    pub(in crate::pg) fn take_tickets(&mut self) -> impl Iterator<Item = Ticket> {
        self.search.awaiting_commit.drain(..).map(|(_, ticket, _)| ticket)
    }

    /// The answer follows once the entries are committed.
    pub(in crate::pg) fn mark_unfound_lost(
        &mut self,
        cx: &mut Context<'_>,
        ticket: Ticket,
        mode: LostMode,
    ) -> Result<(), PgActionError> {
        if !self.is_serving {
            let cause =
                "the PG is not active, so it can log nothing; wait for it to reach min_size";
            return Err(PgActionError::Refused(cause.into()));
        }
        if mode == LostMode::Revert && !cx.scheme().is_readable_alone() {
            let cause =
                "an erasure-coded pool keeps no older version to go back to; use the mode delete";
            return Err(PgActionError::Refused(cause.into()));
        }
        let unheard: Vec<String> =
            osds(self.unheard(cx.intervals, cx.map)).iter().map(ToString::to_string).collect();
        if !unheard.is_empty() && !self.backlog.unfound.is_empty() {
            return Err(PgActionError::Refused(format!(
                "{} may still hold these objects; start each, or declare it lost with `shoal osd lost`",
                unheard.join(", ")
            )));
        }
        let (mut reverted, mut deleted) = (0, 0);
        // Chosen beforehand, as an entry for a head makes its clones count as being written.
        let free = self.backlog.unfound.iter().filter(|object| self.may_log_own(object));
        let free = Vec::from_iter(free.cloned());
        // A write that went on between two entries would count on a clone that is about to go.
        let blocked = free.iter().flat_map(|object| self.unblock(object)).collect();
        for object in free {
            let Some(&missing) = cx.copy.missing.get(&object) else { continue };
            // Another version of a clone would not be what its snapshots had.
            let held = self.newest_held(cx, &object, missing).filter(|_| object.is_head());
            match held.filter(|_| mode == LostMode::Revert) {
                Some(to) => {
                    cx.reached(Rare::LostRevert);
                    self.log_own(cx, LogOp::LostRevert { to }, object, missing.need);
                    reverted += 1;
                }
                None => {
                    cx.reached(Rare::LostDelete);
                    self.log_own(
                        cx,
                        LogOp::LostDelete { held: held.unwrap_or_default() },
                        object,
                        missing.need,
                    );
                    deleted += 1;
                }
            }
        }
        let text = format!("PG {}: {reverted} unfound objects reverted, {deleted} deleted", cx.pg);
        self.search.awaiting_commit.push((cx.copy.log.head(), ticket, text));
        self.serve_again(cx, blocked);
        Ok(())
    }

    /// A version that the log shows to have been rewound, deleted or given up does not count.
    fn newest_held(
        &self,
        cx: &Context<'_>,
        object: &ObjectId,
        missing: Missing,
    ) -> Option<Version> {
        let on_replicas = self.replicas.values().filter_map(|replica| replica.missing.get(object));
        let elsewhere = (self.backlog.tried.get(object).into_iter().flatten())
            .filter(|(peer, _)| self.strays.contains_key(peer) || self.replicas.contains_key(peer))
            .filter_map(|(_, held)| *held);
        let log = &cx.copy.log;
        (on_replicas.chain([&missing]).map(|missing| missing.have).chain(elsewhere))
            .filter(|&held| Version::ZERO < held && held < missing.need)
            .filter(|&held| log.entry(held.counter).is_none_or(|entry| entry.version == held))
            .filter(|&held| {
                let mut later = log.after(held).filter(|entry| entry.object == *object);
                later.all(|entry| match entry.op {
                    LogOp::Modify => held <= entry.prior_version,
                    LogOp::LostRevert { to } => held <= to,
                    LogOp::Delete | LogOp::LostDelete { .. } | LogOp::Clone { .. } => false,
                })
            })
            .max()
    }
}
