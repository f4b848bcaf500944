//! Forms a new cluster, and keeps a data folder out of any cluster but its own.

use std::collections::{BTreeMap, BTreeSet};
use std::future::pending;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::future::join_all;
use openraft::error::RaftError;
use shoal_daemon::{DataFolder, FolderError};
use tokio::task::spawn_blocking;
use tokio::time::{Instant, timeout};

use crate::monitor::{Monitor, lock};
use crate::peers::Survey;
use crate::raft::{Member, RaftId};

const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(250);
/// Monitors that start together wait for each other this long without a word.
const QUIET_WAIT: Duration = Duration::from_secs(1);

/// Ends once this monitor's log names the members, by its own doing or a leader's.
pub(crate) async fn become_member(monitor: &Monitor) -> anyhow::Result<()> {
    let (started, mut pause, mut logged) = (Instant::now(), FIRST_PAUSE, String::new());
    let mut links = monitor.peers.links();
    while monitor.log.last_id()?.is_none() {
        match plan(monitor.id, &survey_all(monitor).await) {
            Ok(members) => {
                tracing::info!(
                    monitors = members.len(),
                    "all monitors are blank; forming a cluster"
                );
                // Any other error means that a leader was here first.
                if let Err(RaftError::Fatal(error)) = monitor.raft.initialize(members).await {
                    return Err(error.into());
                }
            }
            Err(reason) => {
                if reason != logged && started.elapsed() > QUIET_WAIT {
                    tracing::warn!("{reason}");
                    logged.clone_from(&reason);
                }
                *lock(&monitor.waiting_because) = Some(reason);
            }
        }
        let _ = timeout(pause, links.changed()).await;
        pause = (pause * 2).min(LONGEST_PAUSE);
    }
    *lock(&monitor.waiting_because) = None;
    Ok(())
}

/// Ends only with an error.
pub(crate) async fn record_cluster(
    monitor: Arc<Monitor>,
    folder: Arc<Mutex<DataFolder>>,
) -> anyhow::Result<()> {
    let mut state = monitor.state.clone();
    let formed = state.wait_for(|state| state.cluster().is_some()).await;
    if let Some(id) = formed.ok().and_then(|state| Some(state.cluster()?.map().cluster())) {
        spawn_blocking(move || lock(&folder).join_cluster(id)).await??;
        monitor.peers.join_cluster(id);
        tracing::info!(cluster = %id, "this monitor is in its cluster");
    }
    pending().await
}

/// Ends with an error once most of the listed monitors are of one other cluster.
pub(crate) async fn refuse_other_cluster(
    monitor: Arc<Monitor>,
    folder: Arc<Mutex<DataFolder>>,
) -> anyhow::Result<()> {
    let (mut links, addresses) = (monitor.peers.links(), monitor.peers.addresses());
    let mut warned = BTreeSet::new();
    links.mark_changed();
    loop {
        links.changed().await?;
        let Some(stored) = monitor.cluster_id() else { continue };
        let mut strangers = BTreeMap::new();
        for (address, cluster) in addresses.iter().zip(monitor.peers.offered_clusters()) {
            let Some(offered) = cluster.filter(|&cluster| cluster != stored) else { continue };
            if warned.insert(address) {
                tracing::warn!(monitor = address, %offered, "a listed monitor is of another cluster");
            }
            let count = strangers.entry(offered).or_insert(0);
            *count += 1;
            if *count > addresses.len() / 2 {
                let path = lock(&folder).path().to_owned();
                return Err(FolderError::OtherCluster { path, stored, offered }.into());
            }
        }
    }
}

/// An address of `--peers`, and what answers there or why nothing does.
type Seat = (String, Result<Survey, String>);

async fn survey_all(monitor: &Monitor) -> Vec<Seat> {
    let links = monitor.peers.links().borrow().clone();
    let surveys = links.into_iter().map(|link| async {
        monitor.peers.survey(link?.identity.uuid).await.map_err(|error| error.to_string())
    });
    monitor.peers.addresses().iter().cloned().zip(join_all(surveys).await).collect()
}

/// The members of the cluster that this blank monitor is to found, or why it must wait.
fn plan(own_id: RaftId, seats: &[Seat]) -> Result<BTreeMap<RaftId, Member>, String> {
    let answers = || seats.iter().filter_map(|(address, it)| Some((address, it.as_ref().ok()?)));
    if let Some((address, formed)) = answers().find(|(_, survey)| survey.last_log.is_some()) {
        let own = answers().find(|(_, survey)| survey.id == own_id);
        let is_member = |(_, own): (_, &Survey)| formed.members.contains(&own.uuid);
        return Err(if formed.members.is_empty() || own.is_none_or(is_member) {
            "waiting for the leader of the new cluster to reach this monitor".to_owned()
        } else {
            format!(
                "this monitor is blank, and {address} is in a cluster that was formed without it, \
                 so it takes no part; start it with its original data folder"
            )
        });
    }
    if let Some((address, Err(reason))) = seats.iter().find(|(_, survey)| survey.is_err()) {
        return Err(format!(
            "a new cluster forms once every monitor in --peers answers; start {address} ({reason})"
        ));
    }
    let uuids: BTreeSet<_> = answers().map(|(_, survey)| survey.uuid).collect();
    if uuids.len() < seats.len() {
        return Err("two addresses in --peers lead to one monitor; list each once".to_owned());
    }
    if let Some((address, _)) = answers().find(|(_, it)| it.listed.as_ref() != Some(&uuids)) {
        return Err(format!(
            "waiting for {address} to reach the same monitors; give all the same --peers"
        ));
    }
    // One founder, so that there is one first entry. openraft lets none found that has voted.
    let founder = answers().filter(|(_, survey)| survey.term == 0).min_by_key(|(_, it)| it.id);
    if founder.is_none_or(|(_, founder)| founder.id != own_id) {
        return Err("waiting for another monitor to form the cluster".to_owned());
    }
    let member = |address: &String, uuid| Member { uuid, address: address.clone() };
    Ok(answers().map(|(address, survey)| (survey.id, member(address, survey.uuid))).collect())
}
