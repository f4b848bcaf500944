//! What giving up an OSD would cost, by the PGs' reports.

use shoal_map::{Osd, OsdId};
use shoal_protocol::pg::PgState;

use crate::health::{counted, listed};
use crate::statistics::Statistics;
use crate::{Cluster, OperatorRequest, Request, rules};

/// The request as it goes into the log, where no report can be consulted.
pub(super) fn vouch(cluster: &Cluster, statistics: &Statistics, request: &Request) -> Request {
    match *request {
        Request::Operator(OperatorRequest::Purge { osd, confirmed: false })
            if risk(cluster, statistics, osd).is_none() =>
        {
            Request::SafePurge { osd, as_of: cluster.map().epoch() }
        }
        _ => request.clone(),
    }
}

/// An OSD whose seat another has taken is marked out at once, and purged once that is safe. It is
/// never declared lost.
pub(super) fn of_replaced(cluster: &Cluster, statistics: &Statistics) -> Vec<Request> {
    let map = cluster.map();
    let step = |osd: &Osd| match osd.is_in {
        true => Some(Request::Replaced(osd.id)),
        false => (risk(cluster, statistics, osd.id).is_none())
            .then_some(Request::SafePurge { osd: osd.id, as_of: map.epoch() }),
    };
    map.osds().filter(|osd| map.successor(osd).is_some()).filter_map(step).collect()
}

/// `None` if the OSD is safe to destroy.
pub(super) fn risk(cluster: &Cluster, statistics: &Statistics, osd: OsdId) -> Option<String> {
    let map = cluster.map();
    let (mut waiting, mut unfound, mut unclean, mut unreleased) =
        (Vec::new(), 0_u64, 0, Vec::new());
    for pg in map.pgs().map(|pg| statistics.pg(cluster, pg)) {
        if pg.blocked_by(map).contains(&osd) {
            waiting.push(pg.id);
            unfound = unfound.saturating_add(pg.count(|report| report.unfound));
        }
        unreleased.extend(pg.strays().contains(&osd).then_some(pg.id));
        unclean += u64::from(!pg.state.contains(PgState::ACTIVE | PgState::CLEAN));
    }
    if !waiting.is_empty() {
        let objects = match unfound {
            0 => String::new(),
            count => format!(" and {}", counted(count, "unfound object")),
        };
        let pgs = counted(waiting.len() as u64, "PG");
        Some(format!("the latest writes of {pgs} ({}){objects} may be lost", listed(&waiting)))
    } else if unclean > 0 {
        Some(format!("with {} not active and clean, some may be lost", counted(unclean, "PG")))
    } else if !rules::is_unused(map, osd) {
        Some(format!("it is still in, so data may be lost; `shoal osd out {}` releases it", osd.0))
    } else if !unreleased.is_empty() {
        Some(format!(
            "it keeps its copies of {} ({}) until those that stay have been read back",
            counted(unreleased.len() as u64, "PG"),
            listed(&unreleased)
        ))
    } else {
        None
    }
}
