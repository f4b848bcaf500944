//! Whom a new primary must hear from.

use std::collections::BTreeSet;

use shoal_map::{Epoch, Intervals, OsdId, PastInterval};

/// The present members, and those of each interval since the PG last started. Up or down.
pub(super) fn to_ask(intervals: &Intervals, last_epoch_started: Epoch) -> BTreeSet<OsdId> {
    let past = since(intervals, last_epoch_started).flat_map(|past| past.acting.iter().copied());
    intervals.current().sets.members().chain(past).collect()
}

/// The members of each interval that may have taken writes, and of which nobody has answered.
/// Any one member will do, because every member had each write before it was acknowledged.
pub(super) fn blocked_by(
    intervals: &Intervals,
    last_epoch_started: Epoch,
    has_answered: impl Fn(OsdId) -> bool,
) -> BTreeSet<OsdId> {
    since(intervals, last_epoch_started)
        .filter(|past| past.may_have_written && !past.acting.iter().any(|&osd| has_answered(osd)))
        .flat_map(|past| past.acting.iter().copied())
        .collect()
}

fn since(intervals: &Intervals, epoch: Epoch) -> impl Iterator<Item = &PastInterval> {
    intervals.past().iter().filter(move |past| past.last >= epoch)
}
