//! Whom a new primary must hear from.

use std::collections::BTreeSet;

use shoal_map::{Epoch, Holder, Intervals, OsdMap, PastInterval};
use shoal_protocol::report::SilentInterval;

use crate::pg::scheme::Scheme;
use crate::pg::view::osds;

const MAX_REPORTED_INTERVALS: usize = 8;

/// The present members, and those of each interval since the PG last started. Up or down.
pub(super) fn to_ask(intervals: &Intervals, last_epoch_started: Epoch) -> BTreeSet<Holder> {
    let past = since(intervals, last_epoch_started)
        .flat_map(|past| past.acting.iter().chain(&past.backfill_targets).copied());
    intervals.current().sets.holders().chain(past).collect()
}

/// The members of the intervals since then that have not answered.
#[derive(Debug, Default)]
pub(super) struct Silent {
    /// Those of each interval that may have taken writes, and of which too few have answered. Any
    /// one member or k shards will do, because every member had each write before it was acknowledged.
    pub(super) blocking: BTreeSet<Holder>,
    /// The latest of those intervals that have a member which may return.
    pub(super) blocking_intervals: Vec<SilentInterval>,
    /// Of all the intervals, backfill targets included.
    pub(super) may_return: BTreeSet<Holder>,
    /// Every other member of such an interval has been declared lost, and its writes with them.
    pub(super) has_lost_interval: bool,
    has_lost_member: bool,
}

impl Silent {
    pub(super) fn among(
        intervals: &Intervals,
        map: &OsdMap,
        last_epoch_started: Epoch,
        has_answered: impl Fn(Holder) -> bool,
    ) -> Self {
        let mut silent = Self::default();
        for past in since(intervals, last_epoch_started) {
            let may_return = |peer: &Holder| !has_answered(*peer) && map.may_return(peer.osd);
            let members = || past.acting.iter().chain(&past.backfill_targets).copied();
            silent.may_return.extend(members().filter(may_return));
            silent.has_lost_member |= members().any(|peer| !map.may_return(peer.osd));
            let answered = past.acting.iter().filter(|&&peer| has_answered(peer)).count();
            let lacking = Scheme::of(intervals.current()).needed().saturating_sub(answered);
            if past.may_have_written && lacking > 0 && answered < past.acting.len() {
                let is_lost = !past.acting.iter().any(may_return);
                silent.has_lost_interval |= is_lost;
                if !is_lost {
                    if silent.blocking_intervals.len() == MAX_REPORTED_INTERVALS {
                        silent.blocking_intervals.remove(0);
                    }
                    let (first, last, acting) = (past.first, past.last, osds(past.acting.clone()));
                    silent.blocking_intervals.push(SilentInterval { first, last, acting, lacking });
                }
                silent.blocking.extend(past.acting.iter().copied().filter(may_return));
            }
        }
        silent
    }

    /// Whether the operator has accepted that no better copy will turn up.
    pub(super) fn have_all_been_given_up(&self) -> bool {
        self.has_lost_member && self.may_return.is_empty()
    }
}

fn since(intervals: &Intervals, epoch: Epoch) -> impl Iterator<Item = &PastInterval> {
    intervals.past().iter().filter(move |past| past.last >= epoch)
}
