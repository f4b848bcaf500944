//! Decides when to call an election.
//!
//! openraft would call one on every timeout, so a monitor that was paused or cut off would come
//! back with a higher term and depose a sound leader. This asks the others first, as Raft's
//! pre-vote does.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::{Instant, sleep, sleep_until};

use crate::forming;
use crate::monitor::Monitor;
use crate::raft::{ELECTION_MS, LEADER_SILENCE, is_quorum};

/// Ends only with an error.
pub(crate) async fn keep_a_leader(monitor: Arc<Monitor>) -> anyhow::Result<()> {
    forming::become_member(&monitor).await?;
    // After a restart the last leader resumes its term, so it gets the usual time to show itself.
    let started = Instant::now();
    let due = || monitor.contact.last_led().unwrap_or(started) + LEADER_SILENCE;
    loop {
        sleep_until(due()).await;
        sleep(Duration::from_millis(fastrand::u64(50..350))).await;
        let is_needed = || due() <= Instant::now() && !monitor.believes_it_leads();
        if is_needed() && could_win(&monitor).await? && is_needed() {
            tracing::info!("no leader is heard; calling an election");
            monitor.raft.trigger().elect().await?;
            sleep(Duration::from_millis(ELECTION_MS)).await;
        }
    }
}

/// Whether a majority hears no leader either, and has no newer log than this monitor.
async fn could_win(monitor: &Monitor) -> anyhow::Result<bool> {
    if !monitor.is_voter() {
        return Ok(false);
    }
    let (membership, last_log) = (monitor.membership(), monitor.log.last_id()?);
    let others = membership.nodes().filter(|(id, _)| **id != monitor.id);
    let mut surveys: FuturesUnordered<_> =
        others.map(|(_, member)| monitor.peers.survey(member.uuid)).collect();
    let mut supporters = BTreeSet::from([monitor.id]);
    while !is_quorum(&membership, |id| supporters.contains(&id)) {
        let Some(survey) = surveys.next().await else { return Ok(false) };
        let supporter = survey.filter(|it| !it.is_in_touch && it.last_log <= last_log);
        supporters.extend(supporter.map(|it| it.id));
    }
    Ok(true)
}
