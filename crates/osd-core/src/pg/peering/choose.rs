//! Chooses the authoritative log and the acting set, from what the copies say of themselves.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use shoal_map::{Holder, Interval, OsdSet, PgSets, Shard, Version};
use shoal_protocol::pg::PgInfo;

use crate::pg::scheme::Scheme;
use crate::pg::view::osds;

pub(in crate::pg) type Infos = BTreeMap<Holder, PgInfo>;

#[derive(Debug, PartialEq, Eq)]
pub(in crate::pg) struct Plan {
    pub(in crate::pg) authoritative: Holder,
    /// A member of the up set is left out if it needs backfill, or its OSD acts for another shard.
    pub(in crate::pg) acting: OsdSet,
}

/// `None` if no copy can be trusted to have every acknowledged write.
pub(in crate::pg) fn plan(infos: &Infos, interval: &Interval) -> Option<Plan> {
    let (sets, size) = (&interval.sets, interval.size);
    let authoritative = authoritative(infos, sets.leader(), Scheme::of(interval))?;
    let tail = infos[&authoritative].log_tail;
    let can_act = |peer: &Holder| {
        infos.get(peer).is_some_and(|info| info.is_backfilled() && log_reaches(info, tail))
    };
    // An OSD with an empty copy would gain nothing by acting where placement does not want it.
    let strays = infos.iter().filter(|(_, info)| info.last_update != Version::ZERO);
    let able =
        (sets.up_holders().chain(sets.acting_holders()).chain(strays.map(|(peer, _)| *peer)))
            .filter(can_act);
    let acting = if sets.is_coded {
        acting_shards(&Vec::from_iter(able), sets, size)
    } else {
        let primary = sets.up_holders().next().filter(can_act).unwrap_or(authoritative);
        osds([primary].into_iter().chain(able)).into_iter().take(size.into()).collect()
    };
    Some(Plan { authoritative, acting })
}

/// An OSD acts for two shards only where no other can take one. The present set stays unless the new
/// one is better, so that choices of equal merit never take turns.
fn acting_shards(able: &[Holder], sets: &PgSets, size: u8) -> OsdSet {
    let apart = Holder::spread(able.iter().copied());
    let holder_of = |shard| apart.iter().chain(able).find(|it| it.shard == Shard(shard));
    let chosen: OsdSet = (0..size).map(|shard| Some(holder_of(shard)?.osd)).collect();
    let merit = |set: &OsdSet| {
        let in_place = set.holders(true).filter(|it| sets.up_holders().any(|up| up == *it));
        (set.count_osds(), set.len(), in_place.count())
    };
    let may_stay = sets.acting_holders().all(|it| able.contains(&it));
    if may_stay && merit(&sets.acting) >= merit(&chosen) { sets.acting.clone() } else { chosen }
}

/// For when no copy of the latest start is left. An older whole copy shows the PG as it once
/// was, so a partial one is taken only where the alternative is nothing.
pub(super) fn partial_copy_to_promote(infos: &Infos) -> Option<Holder> {
    let with_data = || infos.iter().filter(|(_, info)| info.last_update != Version::ZERO);
    let best = with_data()
        .max_by_key(|(_, info)| (info.is_backfilled(), info.last_update, &info.last_backfill));
    let partial = best.filter(|(_, info)| !info.is_backfilled());
    // A PG must have some whole copy to go on from, if only an empty one.
    let needs_any = infos.values().all(|info| !info.is_backfilled());
    partial.or(infos.first_key_value().filter(|_| needs_any)).map(|(peer, _)| *peer)
}

/// Whether a log with this tail can bring the copy up to date.
pub(in crate::pg) fn log_reaches(info: &PgInfo, tail: Version) -> bool {
    info.last_update >= tail
}

/// A write is acknowledged only once every acting member has stored the interval's activation and
/// the write. So any whole copy that saw the latest activation has every acknowledged write. Of
/// shards, the oldest has only writes that all the others have too.
///
/// A backfill target's own `last_epoch_started` does not count: it may be of an activation that
/// no acting member stored, and would then rule out every whole copy.
fn authoritative(infos: &Infos, primary: Option<Holder>, scheme: Scheme) -> Option<Holder> {
    let whole = || infos.iter().filter(|(_, info)| info.is_backfilled());
    let latest_start = (infos.values().map(|info| info.history.last_epoch_started))
        .chain(whole().map(|(_, info)| info.last_epoch_started))
        .max()?;
    whole()
        .filter(|(_, info)| info.last_epoch_started >= latest_start)
        .max_by_key(|&(&peer, info)| {
            let oldest = scheme.rolls_back().then_some(Reverse(info.last_update));
            (oldest, info.last_update, Reverse(info.log_tail), Some(peer) == primary, Reverse(peer))
        })
        .map(|(peer, _)| *peer)
}

#[cfg(test)]
mod tests;
