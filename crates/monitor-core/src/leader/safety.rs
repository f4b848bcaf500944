//! Whether the cluster can do without some OSDs, by the PGs' reports.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use shoal_map::{OsdId, OsdMap};
use shoal_protocol::api::Safety;
use shoal_protocol::pg::PgState;

use super::removal;
use crate::health::{counted, listed};
use crate::statistics::{PgStatus, Statistics};
use crate::{Cluster, RequestError};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Absence {
    /// For a while, all at once.
    Stopped,
    /// For good, with their data.
    Destroyed,
}

pub(super) fn judge(
    cluster: &Cluster,
    statistics: &Statistics,
    absence: Absence,
    osds: &BTreeSet<OsdId>,
) -> Result<Safety, RequestError> {
    if let Some(&unknown) = osds.iter().find(|&&osd| cluster.map().osd(osd).is_none()) {
        return Err(RequestError::NoSuchOsd(unknown));
    }
    let names = listed(&Vec::from_iter(osds));
    let (risk, otherwise) = match absence {
        Absence::Stopped => (
            risk_of_stopping(cluster, statistics, osds)
                .map(|risk| format!("without {names}, {risk}")),
            format!("every PG can serve without {names}"),
        ),
        Absence::Destroyed => (
            osds.iter().find_map(|&osd| {
                let risk = removal::risk(cluster, statistics, osd)?;
                Some(format!("writes may depend on {osd}: {risk}"))
            }),
            format!("every PG is clean without {names}"),
        ),
    };
    Ok(Safety { safe: risk.is_none(), reason: risk.unwrap_or(otherwise) })
}

fn risk_of_stopping(
    cluster: &Cluster,
    statistics: &Statistics,
    osds: &BTreeSet<OsdId>,
) -> Option<String> {
    let map = cluster.map();
    let running: BTreeSet<OsdId> = osds.iter().copied().filter(|&osd| map.is_up(osd)).collect();
    let at_risk = (map.pgs().map(|pg| statistics.pg(cluster, pg)))
        .filter_map(|pg| Some((danger(map, &pg, &running)?, pg.id)));
    let at_risk: Vec<_> = at_risk.collect();
    let worst = at_risk.iter().map(|(danger, _)| *danger).min()?;
    let pgs: Vec<_> = at_risk.iter().filter(|(it, _)| *it == worst).map(|(_, pg)| pg).collect();
    let fate = match worst {
        Danger::BelowMinSize => "would be below min_size",
        Danger::Inactive => "that are not active might not become so",
        Danger::Recovering => "that are recovering might have no source for some objects",
    };
    Some(format!("{} ({}) {fate}", counted(pgs.len() as u64, "PG"), listed(&pgs)))
}

/// The worst first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Danger {
    BelowMinSize,
    Inactive,
    Recovering,
}

fn danger(map: &OsdMap, pg: &PgStatus<'_>, stopping: &BTreeSet<OsdId>) -> Option<Danger> {
    let staying = pg.sets.acting.iter().filter(|osd| !stopping.contains(osd)).count();
    let is_member = staying < pg.sets.acting.len();
    let is_recovering = [PgState::RECOVERY_WAIT, PgState::RECOVERING, PgState::RECOVERY_TOOFULL]
        .into_iter()
        .any(|state| pg.state.contains(state));
    let may_be_source =
        is_member || pg.sets.up.iter().chain(pg.strays()).any(|osd| stopping.contains(osd));
    match () {
        () if stopping.is_empty() => None,
        () if is_member && staying < map.pool_of(pg.id)?.min_size.into() => {
            Some(Danger::BelowMinSize)
        }
        () if is_member && !pg.state.contains(PgState::ACTIVE) => Some(Danger::Inactive),
        // It may be asking any OSD that once held it.
        () if pg.state.contains(PgState::PEERING) => Some(Danger::Inactive),
        () => (is_recovering && may_be_source).then_some(Danger::Recovering),
    }
}
