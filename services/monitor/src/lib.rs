//! The monitor daemon: openraft, raft-engine and axum around `shoal-monitor-core`.

mod ask;
mod election;
mod forming;
mod http;
mod leading;
mod monitor;
mod peers;
mod raft;
mod subscriber;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use shoal_daemon::{DataFolder, Role};
use tokio::net::lookup_host;
use tokio::task::{JoinSet, spawn_blocking};

use crate::monitor::Monitor;
use crate::raft::{Compaction, Disk};

const MAX_MONITORS: usize = 15;

#[derive(Clone, Debug)]
pub struct MonitorConfig {
    pub data: PathBuf,
    pub listen: String,
    /// This monitor's entry in `peers`, if that is not `listen`.
    pub advertise: Option<String>,
    /// Every monitor, this one included. Empty stands for this one alone.
    pub peers: Vec<String>,
}

/// Runs a monitor until `shutdown`, or until it cannot go on.
pub async fn run(
    config: MonitorConfig,
    shutdown: impl Future<Output = ()> + Send,
) -> anyhow::Result<()> {
    run_with(config, Compaction::DEFAULT, shutdown).await
}

async fn run_with(
    config: MonitorConfig,
    compaction: Compaction,
    shutdown: impl Future<Output = ()> + Send,
) -> anyhow::Result<()> {
    // The folder comes first, so that a second process on it is told so, whatever its port.
    let data = config.data.clone();
    let folder = spawn_blocking(|| DataFolder::open(data, Role::Monitor)).await??;
    let listener = shoal_net::http::bind(&config.listen).await?;
    let bound = listener.local_addr()?;
    let addresses = listed_monitors(config, bound).await?;
    let (folder, id, disk) = spawn_blocking(|| open_log(folder)).await??;
    let closed = disk.closed();
    let folder = Arc::new(std::sync::Mutex::new(folder));

    let monitor = Monitor::start(id, &folder, disk, addresses, compaction).await?;
    tracing::info!(address = %bound, uuid = %monitor.uuid, "the monitor is listening");
    let router = http::router(monitor.clone())?;
    let mut duties = JoinSet::new();
    duties.spawn(peers::keep_connected(monitor.peers.clone()));
    duties.spawn(forming::refuse_other_cluster(monitor.clone(), folder.clone()));
    duties.spawn(forming::record_cluster(monitor.clone(), folder.clone()));
    duties.spawn(election::keep_a_leader(monitor.clone()));
    duties.spawn(leading::lead_when_elected(monitor.clone()));

    let mut result = Ok(());
    shoal_net::http::serve(listener, router, async {
        tokio::select! {
            () = shutdown => {}
            Some(ended) = duties.join_next() => {
                result = ended.context("a task of the monitor failed").flatten();
            }
        }
    })
    .await;
    duties.shutdown().await;
    monitor.raft.shutdown().await?;
    drop(monitor);
    closed.await;
    result
}

/// The log is made before the id is stored, and the id before anyone is answered. So an id
/// without a log has lost its votes, and must never vote again.
fn open_log(mut folder: DataFolder) -> anyhow::Result<(DataFolder, u64, Disk)> {
    let path = folder.path().join("raft");
    let disk = Disk::open(&path, folder.id().is_none())
        .with_context(|| format!("cannot open the Raft log in {path:?}"))?;
    let (high, low) = folder.uuid().as_u64_pair();
    let id = folder.id().unwrap_or(high ^ low);
    folder.set_id(id)?;
    Ok((folder, id, disk))
}

async fn listed_monitors(config: MonitorConfig, bound: SocketAddr) -> anyhow::Result<Vec<String>> {
    let MonitorConfig { listen, advertise, peers, .. } = config;
    if peers.is_empty() {
        return Ok(vec![advertise.unwrap_or_else(|| bound.to_string())]);
    }
    ensure!(peers.len() <= MAX_MONITORS, "--peers takes at most {MAX_MONITORS} monitors");
    let mut seen = BTreeSet::new();
    for peer in &peers {
        let port = peer.rsplit_once(':').and_then(|(_, port)| port.parse::<u16>().ok());
        ensure!(port.is_some_and(|port| port > 0), "{peer:?} in --peers is not HOST:PORT");
        ensure!(seen.insert(peer), "--peers has {peer:?} twice; list each monitor once");
    }
    let own = advertise.unwrap_or(listen);
    if peers.contains(&own) {
        return Ok(peers);
    }
    for peer in &peers {
        if lookup_host(peer).await.is_ok_and(|mut found| found.any(|found| found == bound)) {
            return Ok(peers.clone());
        }
    }
    bail!("--peers must list every monitor, and lacks this one; add {own:?}, or set --advertise")
}
