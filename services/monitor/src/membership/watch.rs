//! What each monitor learns from the others: where they are, and whether it has a place.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;

use crate::monitor::{Monitor, lock};
use crate::peers::{Lineage, Round, answers};
use crate::raft::Dismissal;

const SETTLED_PAUSE: Duration = Duration::from_secs(1);
const UNSETTLED_PAUSE: Duration = Duration::from_millis(200);

/// Ends with an error once this monitor has no place in its cluster.
pub(crate) async fn keep_watch(monitor: Arc<Monitor>) -> anyhow::Result<()> {
    let mut links = monitor.peers.links();
    loop {
        let round = monitor.peers.survey_all().await;
        let lineage = monitor.lineage();
        let is_new = lineage.is_none() && !monitor.is_voter();
        let found = is_new.then(|| newest_lineage(&round)).flatten();
        // A newcomer may have entered a group, or been dropped, before it learnt the cluster's id.
        let group = monitor.standing.group();
        let own = lineage.or(found.map(|it| Lineage { group: group.unwrap_or(it.group), ..it }));
        if let Some(dismissal) = own.and_then(|own| dismissal(own, &round)) {
            monitor.standing.dismiss(dismissal).await?;
            return Err(dismissal.into());
        }
        let joining = found.filter(|_| found == own);
        *lock(&monitor.joining) = joining;

        let kin = answers(&round)
            .filter(|(_, it)| it.lineage.is_some() && it.lineage == lineage.or(joining));
        let learnt = kin.flat_map(|(_, it)| it.member_addresses.iter().cloned());
        monitor.peers.want(learnt.chain(monitor.member_addresses()).collect());
        *lock(&monitor.last_round) = round;

        let pause = if monitor.is_in_touch() { SETTLED_PAUSE } else { UNSETTLED_PAUSE };
        let _ = timeout(pause, links.changed()).await;
    }
}

/// One monitor's word is enough, since it speaks only of what is committed.
fn dismissal(own: Lineage, round: &Round) -> Option<Dismissal> {
    answers(round).find_map(|(_, survey)| {
        let theirs = survey.lineage.filter(|it| it.cluster == own.cluster)?;
        if theirs.group > own.group {
            return Some(Dismissal::Superseded(theirs.group));
        }
        (theirs == own && survey.has_retired_caller).then_some(Dismissal::Retired)
    })
}

/// The newest group of the one cluster in sight.
fn newest_lineage(round: &Round) -> Option<Lineage> {
    let mut found = answers(round).filter_map(|(_, survey)| survey.lineage);
    let newest = found.clone().max_by_key(|lineage| lineage.group)?;
    found.all(|it| it.cluster == newest.cluster).then_some(newest)
}
