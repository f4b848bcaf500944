//! The monitor daemon: openraft, raft-engine and axum around `shoal-monitor-core`.

mod ask;
mod election;
mod figures;
mod forming;
mod http;
mod leading;
mod membership;
mod monitor;
mod page;
mod peers;
mod raft;
mod recover;
mod subscriber;
#[cfg(test)]
mod tests;

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Context;
use shoal_daemon::{DataFolder, Role};
use shoal_net::{Credentials, Dialer, Gate, Premises};
use tokio::sync::watch;
use tokio::task::{JoinSet, spawn_blocking};

use crate::monitor::Monitor;
use crate::peers::Seats;
use crate::raft::{Compaction, Disk};
pub use crate::recover::{Consent, Recovery, recover};

#[derive(Clone, Debug)]
pub struct MonitorConfig {
    pub data: PathBuf,
    pub listen: String,
    /// This monitor's entry in `peers`, if that is not `listen`.
    pub advertise: Option<String>,
    /// Where the monitors should be, this one included. Empty stands for this one alone.
    pub peers: Vec<String>,
    /// With none it is open to all, and listens only on loopback.
    pub credentials: Option<Credentials>,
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
    let MonitorConfig { listen, advertise, credentials, .. } = config.clone();
    let listener =
        shoal_net::http::bind(&listen, advertise.as_deref(), credentials.as_ref()).await?;
    let bound = listener.local_addr()?;
    let seats = Seats::of(config, bound).await?;
    let (folder, id, disk) = spawn_blocking(|| open_log(folder)).await??;
    let closed = disk.closed();
    let folder = Arc::new(std::sync::Mutex::new(folder));

    let (addresses, dialer) =
        (vec![listen, seats.own.clone()], Dialer::of_daemon(credentials.as_ref()));
    let monitor = Monitor::start(id, &folder, disk, seats, dialer, compaction).await?;
    tracing::info!(address = %bound, uuid = %monitor.uuid, "the monitor is listening");
    let ((latest_map, maps), named) = (watch::channel(None), monitor.clone());
    let identity = Box::new(move || named.identity());
    let gate =
        Gate::new(Premises { credentials, addresses, audiences: http::AUDIENCES, identity, maps });
    let router = http::router(monitor.clone(), gate.clone()).merge(page::router());
    let mut duties = JoinSet::new();
    duties.spawn(monitor.clone().publish_maps(latest_map));
    duties.spawn(peers::keep_connected(monitor.peers.clone()));
    duties.spawn(forming::refuse_other_cluster(monitor.clone(), folder.clone()));
    duties.spawn(forming::record_cluster(monitor.clone(), folder.clone()));
    duties.spawn(membership::keep_watch(monitor.clone()));
    duties.spawn(election::keep_a_leader(monitor.clone()));
    duties.spawn(figures::keep_recent(monitor.clone()));
    duties.spawn(leading::lead_when_elected(monitor.clone()));

    let mut result = Ok(());
    shoal_net::http::serve(listener, router, gate, async {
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
    // A write of the identity outlives the task that asked for it, and keeps the folder locked.
    while Arc::strong_count(&folder) > 1 {
        tokio::time::sleep(std::time::Duration::from_millis(1)).await;
    }
    result
}

/// The log is made before the id is stored, and the id before anyone is answered. So an id
/// without a log has lost its votes, and must never vote again.
fn open_log(mut folder: DataFolder) -> anyhow::Result<(DataFolder, u64, Disk)> {
    let path = recover::raft_folder(&folder)?;
    let disk = Disk::open(&path, folder.id().is_none())
        .with_context(|| format!("cannot open the Raft log in {path:?}"))?;
    let id = folder.id().unwrap_or(raft::id_of(folder.uuid()));
    folder.set_id(id)?;
    Ok((folder, id, disk))
}
