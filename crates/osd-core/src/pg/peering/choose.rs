//! Chooses the authoritative log and the acting set, from what the copies say of themselves.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use shoal_map::{Interval, OsdId, Version};
use shoal_protocol::pg::PgInfo;

pub(in crate::pg) type Infos = BTreeMap<OsdId, PgInfo>;

#[derive(Debug, PartialEq, Eq)]
pub(in crate::pg) struct Plan {
    pub(in crate::pg) authoritative: OsdId,
    /// The members of the up set that are left out of it are the backfill targets.
    pub(in crate::pg) acting: Vec<OsdId>,
}

/// `None` if no copy can be trusted to have every acknowledged write.
pub(in crate::pg) fn plan(infos: &Infos, interval: &Interval) -> Option<Plan> {
    let authoritative = authoritative(infos, interval.sets.primary())?;
    let tail = infos[&authoritative].log_tail;
    let can_act = |osd: &OsdId| {
        infos.get(osd).is_some_and(|info| info.is_backfilled() && log_reaches(info, tail))
    };
    let up = &interval.sets.up;

    let mut acting = vec![up.first().copied().filter(can_act).unwrap_or(authoritative)];
    // An OSD with an empty copy would gain nothing by acting where placement does not want it.
    let strays = infos.iter().filter(|(_, info)| info.last_update != Version::ZERO);
    for osd in up.iter().chain(&interval.sets.acting).chain(strays.map(|(osd, _)| osd)) {
        if acting.len() < interval.size.into() && can_act(osd) && !acting.contains(osd) {
            acting.push(*osd);
        }
    }
    Some(Plan { authoritative, acting })
}

/// For when no copy of the latest start is left. An older whole copy shows the PG as it once
/// was, so a partial one is taken only where the alternative is nothing.
pub(super) fn partial_copy_to_promote(infos: &Infos) -> Option<OsdId> {
    let with_data = || infos.iter().filter(|(_, info)| info.last_update != Version::ZERO);
    let best = with_data()
        .max_by_key(|(_, info)| (info.is_backfilled(), info.last_update, &info.last_backfill));
    let partial = best.filter(|(_, info)| !info.is_backfilled());
    // A PG must have some whole copy to go on from, if only an empty one.
    let needs_any = infos.values().all(|info| !info.is_backfilled());
    partial.or(infos.first_key_value().filter(|_| needs_any)).map(|(osd, _)| *osd)
}

/// Whether a log with this tail can bring the copy up to date.
pub(in crate::pg) fn log_reaches(info: &PgInfo, tail: Version) -> bool {
    info.last_update >= tail
}

/// A write is acknowledged only once every acting member has stored the interval's activation and
/// the write. So any whole copy that saw the latest activation has every acknowledged write.
///
/// A backfill target's own `last_epoch_started` does not count: it may be of an activation that
/// no acting member stored, and would then rule out every whole copy.
fn authoritative(infos: &Infos, primary: Option<OsdId>) -> Option<OsdId> {
    let whole = || infos.iter().filter(|(_, info)| info.is_backfilled());
    let latest_start = (infos.values().map(|info| info.history.last_epoch_started))
        .chain(whole().map(|(_, info)| info.last_epoch_started))
        .max()?;
    whole()
        .filter(|(_, info)| info.last_epoch_started >= latest_start)
        .max_by_key(|&(&osd, info)| {
            (info.last_update, Reverse(info.log_tail), Some(osd) == primary, Reverse(osd))
        })
        .map(|(osd, _)| *osd)
}

#[cfg(test)]
mod tests;
