//! Deletes the clones that no snapshot has any more, a batch at a time, while no healing runs.
//!
//! It does not wait for healing that cannot run, which may need the very space that it frees.

use shoal_map::{Epoch, Time, Version};
use shoal_protocol::object::ObjectId;
use shoal_protocol::pg::{LogOp, PgState};
use shoal_store_model::{Read, ReadError, ReadResult};

use super::Active;
use super::lineage::is_in_any;
use super::slots::Phase;
use crate::Rare;
use crate::budget::Share;
use crate::completion::ReadFor;
use crate::pg::Context;

/// A client's write waits behind at most this many deletes.
const CLONES_PER_BATCH: usize = 64;

/// One pass over the PG's clones.
#[derive(Debug)]
pub(super) struct Trimming {
    /// The latest removal when it began.
    through: Epoch,
    step: Step,
    /// The last batch's deletes end here.
    rests_on: Version,
    /// Of `osd_max_trimming_pgs`. It is given up while the PG heals or pauses.
    share: Option<Share>,
}

#[derive(Debug)]
enum Step {
    /// Those that the primary lacks go first, as no listing has them.
    Missing,
    ListAfter(Option<ObjectId>),
    /// With the log's head when the read began.
    Listing(Option<ObjectId>, Version),
    Done,
}

/// Each delete takes a place among the entries whose request ids the log keeps. While a client may still
/// send a write again, deletes get only half of those places.
#[derive(Debug, Default)]
pub(super) struct Allowance {
    since: Time,
    used: usize,
}

impl Active {
    pub(super) fn advance_trimming(&mut self, cx: &mut Context<'_>) {
        let committed = self.writes.committed;
        // A clone that the operator has given up comes back if that is rewound.
        let is_over = |it: &mut Trimming| {
            matches!(it.step, Step::Done) && it.rests_on.max(self.writes.last_repair) <= committed
        };
        if let Some(Trimming { through, .. }) = self.trimming.take_if(is_over) {
            cx.copy.history.trimmed_through = cx.copy.history.trimmed_through.max(through);
            self.publish(cx);
        }
        let Some(through) = cx.untrimmed_removal().filter(|_| self.is_serving) else {
            return self.trimming = None;
        };
        let new = Trimming { through, step: Step::Missing, rests_on: Version::ZERO, share: None };
        let mut trimming = self.trimming.take().unwrap_or(new);
        if matches!(trimming.step, Step::Missing | Step::ListAfter(_)) {
            let (slots, limit) = (cx.options().osd_max_trimming_pgs, self.trim_limit(cx));
            if !self.may_trim() || slots == 0 || limit == 0 {
                trimming.share = None;
            } else if cx.shared.trims.hold(cx.pg, &mut trimming.share, slots)
                && trimming.rests_on <= committed
            {
                self.start_batch(cx, &mut trimming, limit);
            }
        }
        self.trimming = Some(trimming);
    }

    pub(super) fn on_clones_listed(
        &mut self,
        cx: &mut Context<'_>,
        result: Result<ReadResult, ReadError>,
    ) {
        let Some(page) = cx.clones(result) else { return };
        let Some(mut trimming) = self.trimming.take() else { return };
        if let Step::Listing(after, since) = trimming.step {
            trimming.step = Step::ListAfter(after);
            if self.may_trim() && self.writes.last_repair <= since {
                let last = page.entries.last().filter(|_| page.more);
                trimming.step =
                    last.map_or(Step::Done, |(last, _)| Step::ListAfter(Some(last.clone())));
                for (clone, listed) in page.entries {
                    if !is_in_any(cx.snapshots(), clone.snapshot, listed.version) {
                        self.trim_clone(cx, &mut trimming, clone, listed.version);
                    }
                }
            }
        }
        self.trimming = Some(trimming);
    }

    fn start_batch(&mut self, cx: &mut Context<'_>, trimming: &mut Trimming, limit: usize) {
        let after = match &trimming.step {
            Step::ListAfter(after) => after.clone(),
            _ => {
                let dead = (cx.copy.missing.iter().map(|(object, missing)| (object, missing.need)))
                    .filter(|&(it, need)| {
                        !it.is_head() && !is_in_any(cx.snapshots(), it.snapshot, need)
                    });
                let dead =
                    Vec::from_iter(dead.take(limit).map(|(clone, need)| (clone.clone(), need)));
                if !dead.is_empty() {
                    return dead
                        .into_iter()
                        .for_each(|(clone, need)| self.trim_clone(cx, trimming, clone, need));
                }
                None
            }
        };
        cx.read_after_commits(Read::Clones { after: after.clone(), limit }, ReadFor::Trim);
        trimming.step = Step::Listing(after, cx.copy.log.head());
    }

    fn trim_clone(
        &mut self,
        cx: &mut Context<'_>,
        trimming: &mut Trimming,
        clone: ObjectId,
        version: Version,
    ) {
        cx.reached(Rare::CloneTrimmed);
        self.log_own(cx, LogOp::Delete, clone, version);
        self.trim_allowance.used += 1;
        trimming.rests_on = cx.copy.log.head();
    }

    /// For the next batch. With zero, the PG is woken when that ends.
    fn trim_limit(&mut self, cx: &mut Context<'_>) -> usize {
        let (options, allowance) = (cx.options(), &mut self.trim_allowance);
        let ends = allowance.since.min(self.writes.last_asked) + options.client_op_timeout;
        if ends <= cx.now {
            *allowance = Allowance { since: cx.now, used: 0 };
        }
        let left = options.osd_pg_log_dups_tracked.div_ceil(2).saturating_sub(allowance.used);
        if left == 0 {
            cx.shared.alarms.insert((ends, cx.pg));
        }
        left.min(CLONES_PER_BATCH)
    }

    fn may_trim(&self) -> bool {
        !matches!(self.phase, Phase::Activating { .. } | Phase::Healing(_)) && self.rops.is_idle()
    }
}

impl Trimming {
    pub(super) fn state(&self) -> PgState {
        if self.share.is_some() { PgState::SNAPTRIM } else { PgState::SNAPTRIM_WAIT }
    }
}
