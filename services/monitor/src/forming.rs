//! Forms a new cluster, and keeps a data folder out of any cluster but its own.

use std::collections::{BTreeMap, BTreeSet};
use std::future::pending;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::ensure;
use openraft::error::RaftError;
use shoal_daemon::{DataFolder, FolderError};
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep, timeout};

use crate::monitor::{Monitor, lock};
use crate::peers::{Round, answers};
use crate::raft::{Group, Member, RaftId};

const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(250);
/// A cluster that this monitor's `--peers` does not lead to has this many ticks to call it. They
/// are slept one by one, so that a stall of the process does not use them up.
const LISTENING_TICKS: u32 = 8;
const LISTENING_TICK: Duration = Duration::from_millis(50);
/// Monitors that start together wait for each other this long without a word.
const QUIET_WAIT: Duration = Duration::from_secs(1);

/// Ends once this monitor's log names the members, by its own doing or a leader's.
pub(crate) async fn become_member(monitor: &Monitor) -> anyhow::Result<()> {
    let (started, mut pause, mut logged) = (Instant::now(), FIRST_PAUSE, String::new());
    let mut links = monitor.peers.links();
    if monitor.log.last_id()?.is_none() {
        let reason = "this monitor is blank, and is looking for its cluster; try again";
        *lock(&monitor.waiting_because) = Some(reason.to_owned());
        for _ in 0..LISTENING_TICKS {
            sleep(LISTENING_TICK).await;
        }
    }
    while monitor.log.last_id()?.is_none() {
        match plan(monitor, &monitor.peers.survey_all().await) {
            Ok(members) => {
                let is_free = monitor.standing.enter(Group::FIRST).await?;
                ensure!(
                    is_free,
                    "this monitor began to join a cluster that is gone; empty its data folder"
                );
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
    let (mut links, addresses) = (monitor.peers.links(), &monitor.peers.seats().all);
    let mut warned = BTreeSet::new();
    links.mark_changed();
    loop {
        links.changed().await?;
        let Some(stored) = monitor.cluster_id() else { continue };
        let mut strangers = BTreeMap::new();
        for (address, offered) in monitor.peers.offered_clusters() {
            if offered == stored {
                continue;
            }
            if warned.insert(address.clone()) {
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

/// The members of the cluster that this blank monitor is to found, or why it must wait.
fn plan(monitor: &Monitor, round: &Round) -> Result<BTreeMap<RaftId, Member>, String> {
    let formed = answers(round).find(|(_, survey)| survey.last_log.is_some());
    let formed = formed.map(|(at, _)| at.clone()).or_else(|| monitor.peers.caller_with_cluster());
    if let Some(address) = formed {
        return Err(format!(
            "this monitor is blank, and waits for the leader of the cluster at {address} to take \
             it in, which needs a quorum, and no other cluster in --peers; if the quorum is lost \
             for good, see `shoal monitor recover --help`"
        ));
    }
    let mut seats = Vec::new();
    for address in &monitor.peers.seats().all {
        let survey = round.get(address).ok_or("waiting to connect to the other monitors")?;
        let survey = survey.as_ref().map_err(|reason| {
            format!(
                "a new cluster forms once every monitor in --peers answers; start {address} ({reason})"
            )
        })?;
        seats.push((address, survey));
    }
    let answers = || seats.iter().copied();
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
    if founder.is_none_or(|(_, founder)| founder.id != monitor.id) {
        return Err("waiting for another monitor to form the cluster".to_owned());
    }
    let member = |address: &String, uuid| Member { uuid, address: address.clone() };
    Ok(answers().map(|(address, survey)| (survey.id, member(address, survey.uuid))).collect())
}
