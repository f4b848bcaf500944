//! What each request changes in a given map. The leader asks before it proposes, to keep idle
//! repeats out of the log, and every monitor asks again when the command is applied.

mod boot;
mod operator;
mod tokens;

use std::collections::BTreeSet;
use std::time::Duration;

use shoal_map::{Change, Epoch, Flag, Osd, OsdId, OsdMap, OsdSet, PgId, Pool};
use shoal_protocol::monitor::Incarnation;

use crate::{Cluster, OperatorRequest, Request, RequestError};

pub(crate) use boot::check_text;

/// `map` is the cluster's latest, or the draft of its next.
pub(crate) fn judge(
    cluster: &Cluster,
    map: &OsdMap,
    request: &Request,
) -> Result<Vec<Change>, RequestError> {
    let change = match *request {
        Request::Boot(ref boot) => return boot::judge(cluster, map, boot),
        Request::Operator(ref request) => {
            operator::judge(map, cluster.map().epoch().next(), request)?
        }
        Request::SafePurge { osd, as_of } => {
            let confirmed = is_unused(map, osd)
                && map.pgs().all(|pg| has_same_interval(cluster, map, pg, as_of));
            operator::judge(map, map.epoch(), &OperatorRequest::Purge { osd, confirmed })?
        }
        Request::Down { target, reason } => (is_running(map, target)
            && !map.has_flag(Flag::NoDown))
        .then_some(Change::Down { osd: target.osd, reason }),
        Request::AutoOut { osd, down_at, down_for } => may_mark_out(map, osd, down_at, down_for)
            .then_some(Change::Out { osd, automatic: true }),
        Request::Replaced(id) => {
            let is_due = |osd: &Osd| osd.is_in && map.successor(osd).is_some_and(|new| new.is_in);
            (map.osd(id).is_some_and(is_due) && !map.has_flag(Flag::NoOut))
                .then_some(Change::Out { osd: id, automatic: true })
        }
        Request::UpThru { from, epoch } => {
            let epoch = epoch.min(cluster.map().epoch());
            let advances = map.osd(from.osd).is_some_and(|osd| osd.up_thru < epoch);
            (advances && is_running(map, from)).then_some(Change::UpThru { osd: from.osd, epoch })
        }
        Request::PgTemp { from, epoch, pg, ref osds } => {
            let entitled = is_running(map, from)
                && map.primary(pg) == Some(from.osd)
                && epoch <= cluster.map().epoch()
                && has_same_interval(cluster, map, pg, epoch);
            entitled.then(|| pg_temp(map, pg, osds)).flatten()
        }
    };
    Ok(change.into_iter().collect())
}

/// Whether proposing the request could have any effect, a refusal included.
pub(crate) fn matters(cluster: &Cluster, request: &Request) -> bool {
    !judge(cluster, cluster.map(), request).is_ok_and(|changes| changes.is_empty())
}

pub(crate) fn is_running(map: &OsdMap, incarnation: Incarnation) -> bool {
    map.running_since(incarnation.osd) == Some(incarnation.up_from)
}

pub(crate) fn drop_useless_pg_temp(map: &OsdMap) -> Vec<Change> {
    let useless = map.pg_temp().iter().filter(|(pg, osds)| is_useless_pg_temp(map, **pg, osds));
    useless.map(|(&pg, _)| Change::PgTemp { pg, osds: OsdSet::default() }).collect()
}

/// Whether the map puts no copy on the OSD. An upmap that names an OSD that is out has no effect.
pub(crate) fn is_unused(map: &OsdMap, id: OsdId) -> bool {
    map.osd(id).is_some_and(|osd| !osd.is_in)
        && !map.pg_temp().values().any(|osds| osds.contains(&id))
}

/// Whether placement can choose the OSD.
pub(crate) fn takes_data(osd: &Osd) -> bool {
    osd.is_in && osd.reweight > 0
}

/// Whether the PG is, in `map`, still in the interval that it had at `epoch`.
fn has_same_interval(cluster: &Cluster, map: &OsdMap, pg: PgId, epoch: Epoch) -> bool {
    (cluster.interval(pg)).is_some_and(|it| it.first <= epoch && it.successor(pg, map).is_none())
}

fn may_mark_out(map: &OsdMap, id: OsdId, down_at: Epoch, down_for: Duration) -> bool {
    let due = down_for >= map.options().mon_osd_down_out_interval
        && map.osd(id).is_some_and(|osd| osd.is_in && !osd.is_up && osd.down_at == down_at);
    due && bar_to_marking_out(map, id).is_none()
}

/// What keeps the monitors from marking an OSD out by themselves.
pub(crate) enum OutBar<'a> {
    Flag,
    PoolSize(&'a Pool),
    MinInRatio,
}

pub(crate) fn bar_to_marking_out(map: &OsdMap, id: OsdId) -> Option<OutBar<'_>> {
    let left_in = map.osds().filter(|osd| takes_data(osd) && osd.id != id).count();
    let ratio = left_in as f64 / map.osds().count() as f64;
    (map.pools().find(|pool| left_in < pool.size.into()).map(OutBar::PoolSize))
        .or(map.has_flag(Flag::NoOut).then_some(OutBar::Flag))
        .or((ratio < map.options().mon_osd_min_in_ratio).then_some(OutBar::MinInRatio))
}

fn pg_temp(map: &OsdMap, pg: PgId, wanted: &OsdSet) -> Option<Change> {
    let pool = map.pool_of(pg)?;
    // One OSD may act for two shards.
    let is_valid = match pool.erasure {
        Some(_) => {
            wanted.width() == usize::from(pool.size)
                && wanted.iter().all(|&it| map.osd(it).is_some())
        }
        None => {
            wanted.width() == wanted.len()
                && wanted.len() <= usize::from(Pool::MAX_SIZE)
                && are_distinct_osds(map, wanted)
        }
    };
    if !is_valid && !wanted.is_empty() {
        return None;
    }
    let wanted = Some(wanted).filter(|wanted| !is_useless_pg_temp(map, pg, wanted));
    (wanted != map.pg_temp().get(&pg))
        .then(|| Change::PgTemp { pg, osds: wanted.cloned().unwrap_or_default() })
}

fn is_useless_pg_temp(map: &OsdMap, pg: PgId, osds: &OsdSet) -> bool {
    !osds.iter().any(|&osd| map.is_up(osd)) || *osds == map.placed_set(pg)
}

fn are_distinct_osds(map: &OsdMap, osds: &[OsdId]) -> bool {
    let mut seen = BTreeSet::new();
    osds.iter().all(|&osd| map.osd(osd).is_some() && seen.insert(osd))
}
