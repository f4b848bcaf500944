//! `shoal demo`: a cluster stores real files, loses an OSD twice, heals, and is checked.

mod acts;
mod files;
mod ledger;
mod stage;
mod timeline;
mod writer;

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use clap::Args;

use self::files::Files;
use self::stage::Stage;
use crate::cli::examples;
use crate::local::{LocalCluster, MONITORS};
use crate::output::bytes;
use shoal_admin::{Interrupted, Signals};

const OSDS: usize = 4;
const PG_NUM: u32 = 16;
const MIN_OSD_CAPACITY: u64 = 10 << 30;
/// Below those that the kernel gives to outgoing connections, so that none takes the port of an
/// OSD while it is down.
const PORTS: Range<u16> = 20_000..32_000;

/// Watch a temporary cluster store files, lose an OSD and heal; then check every copy
#[derive(Args)]
#[command(after_help = examples!("shoal demo", "shoal demo ~/Pictures"))]
pub(crate) struct Demo {
    /// The files to store, which are only read [default: Shoal's own sources]
    folder: Option<PathBuf>,
}

impl Demo {
    pub(crate) async fn run(self) -> Result<()> {
        let began = Instant::now();
        let files = Files::find(self.folder.as_deref())?;
        let mut signals = Signals::catch()?;
        let folder = tempfile::Builder::new().prefix("shoal-demo-").tempdir();
        let folder =
            folder.context("cannot create a temporary folder; set TMPDIR to a place for one")?;
        require_room(folder.path(), files.bytes())?;
        let capacity = MIN_OSD_CAPACITY.max(2 * files.bytes());
        let mut cluster = LocalCluster::new(folder.path(), &free_addresses()?, capacity)?;

        acts::introduce();
        let show = async { Stage::open(&mut cluster, began).await?.play(&files).await };
        let result = signals.guard(show).await;
        cluster.stop().await;
        match result {
            Err(error) if !error.is::<Interrupted>() => {
                let logs = keep_only_logs(folder.keep());
                Err(error.context(format!(
                    "the demo failed; the daemons' logs are in {}",
                    logs.display()
                )))
            }
            result => result,
        }
    }
}

/// The disk of the OSD that dies is never emptied, so at worst every OSD holds everything.
fn require_room(folder: &Path, stored: u64) -> Result<()> {
    let disk = rustix::fs::statvfs(folder)?;
    let (free, needed) =
        (disk.f_bavail.saturating_mul(disk.f_frsize), stored * OSDS as u64 + (256 << 20));
    ensure!(
        free >= needed,
        "the demo needs {} for temporary files, and {} is free; name a smaller folder, or set \
         TMPDIR to a larger disk",
        bytes(needed),
        bytes(free)
    );
    Ok(())
}

fn free_addresses() -> Result<Vec<SocketAddr>> {
    let first = fastrand::u16(PORTS);
    let ports = (first..PORTS.end).chain(PORTS.start..first);
    let addresses = ports.map(|port| SocketAddr::from((Ipv4Addr::LOCALHOST, port)));
    let free: Vec<_> = addresses
        .filter(|address| TcpListener::bind(address).is_ok())
        .take(MONITORS + OSDS)
        .collect();
    ensure!(free.len() == MONITORS + OSDS, "too few loopback ports in {PORTS:?} are free");
    Ok(free)
}

fn keep_only_logs(folder: PathBuf) -> PathBuf {
    let logs = folder.join("logs");
    let entries = std::fs::read_dir(folder).into_iter().flatten().flatten();
    for data in entries.map(|entry| entry.path()).filter(|path| *path != logs) {
        let _ = std::fs::remove_dir_all(data);
    }
    logs
}
