//! `shoal monitor` and `shoal osd`, and what every daemon shares.

pub(crate) mod gateway;
mod monitors;

use std::io::{self, IsTerminal};
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Args;
use shoal_daemon::shutdown_signal;
use shoal_monitor::MonitorConfig;
use shoal_osd::OsdConfig;
use tracing_subscriber::EnvFilter;

pub(crate) use self::monitors::Command as MonitorCommand;
use crate::access::DaemonAccess;
use crate::parse;

/// openraft logs an error for every call to a monitor that is down, and raft-engine warns of
/// corruption after every kill. s3s logs whole requests, and an error for every absent key.
const QUIET_DEPENDENCIES: &str = "openraft=off,lsm_tree=warn,raft_engine=error,s3s=off";

#[derive(Args)]
#[group(skip)]
pub(crate) struct Monitor {
    /// The data folder, which is created if it is absent
    #[arg(long, value_name = "DIR", required = true)]
    data: Option<PathBuf>,
    /// The address to serve on
    #[arg(long, value_name = "HOST:PORT", value_parser = parse::monitor_address)]
    #[arg(default_value = "127.0.0.1:6789")]
    listen: String,
    /// Every monitor, this one included
    #[arg(long, value_name = "A,B,C", value_parser = parse::monitor_address)]
    #[arg(required = true, value_delimiter = ',')]
    peers: Vec<String>,
    /// This monitor's address in --peers, if it is not --listen
    #[arg(long, value_name = "HOST:PORT", value_parser = parse::monitor_address)]
    advertise: Option<String>,
    #[command(flatten)]
    process: Process,
    #[command(flatten)]
    access: DaemonAccess,
}

#[derive(Args)]
#[group(skip)]
pub(crate) struct Osd {
    /// The data folder, which is created if it is absent
    #[arg(long, value_name = "DIR", required = true)]
    data: Option<PathBuf>,
    /// The address to serve on
    #[arg(long, value_name = "HOST:PORT", value_parser = parse::osd_address)]
    #[arg(default_value = "127.0.0.1:6800")]
    listen: String,
    /// The address at which others reach this OSD, if it is not --listen
    #[arg(long, value_name = "HOST:PORT", value_parser = parse::osd_address)]
    advertise: Option<String>,
    /// The host that this OSD is on; an object's copies go to different hosts
    #[arg(long, value_name = "NAME")]
    host: Option<String>,
    /// The zone that its host is in; an object's copies go to different zones
    #[arg(long, value_name = "NAME")]
    zone: Option<String>,
    /// Its place in the deployment, such as a pod's name; on an empty folder, it replaces the OSD
    /// that had this seat
    #[arg(long, value_name = "NAME")]
    seat: Option<String>,
    /// Its size, which sets its share of the data [default: that of its file system]
    #[arg(long, value_name = "SIZE", value_parser = parse::capacity)]
    capacity: Option<u64>,
    #[command(flatten)]
    kube: crate::kube::Surroundings,
    #[command(flatten)]
    process: Process,
    #[command(flatten)]
    access: DaemonAccess,
}

#[derive(Args)]
pub(crate) struct Process {
    /// What to log to stderr: a level, or a list such as info,shoal_osd=debug
    #[arg(long, value_name = "FILTER", default_value = "info")]
    log: String,
    /// Exit when stdin closes, as it does when the parent process dies in any way
    #[arg(long, hide = true)]
    exit_with_stdin: bool,
}

impl Monitor {
    pub(crate) async fn run(self) -> Result<()> {
        let Self { data, listen, peers, advertise, process, access } = self;
        let data = data.context("a monitor needs --data")?;
        let credentials = access.credentials()?;
        process.set_up()?;
        let config = MonitorConfig { data, listen, advertise, peers, credentials };
        shoal_monitor::run(config, shutdown_signal()).await
    }
}

impl Osd {
    pub(crate) async fn run(self, monitors: Vec<String>) -> Result<()> {
        let Self { data, listen, advertise, host, zone, seat, capacity, kube, process, access } =
            self;
        let data = data.context("an OSD needs --data")?;
        let credentials = access.credentials()?;
        process.set_up()?;
        let mut config = OsdConfig {
            data,
            listen,
            advertise,
            monitors,
            host,
            zone,
            seat,
            capacity,
            credentials,
        };
        let shutdown = shutdown_signal();
        if !kube.complete(&mut config).await? {
            return Ok(());
        }
        shoal_osd::run(config, shutdown).await
    }
}

impl Process {
    pub(crate) fn set_up(self) -> Result<()> {
        let filter = EnvFilter::try_new(format!("{QUIET_DEPENDENCIES},{}", self.log))
            .with_context(|| format!("--log {:?} is not a filter such as `debug`", self.log))?;
        tracing_subscriber::fmt()
            .with_env_filter(filter)
            .with_writer(io::stderr)
            .with_ansi(io::stderr().is_terminal() && console::colors_enabled_stderr())
            // It would print them to the stderr that has just failed, and panic.
            .log_internal_errors(false)
            .init();
        tokio::spawn(crate::heap::trim_when_quiet());
        if self.exit_with_stdin {
            std::thread::spawn(|| {
                let _ = io::copy(&mut io::stdin(), &mut io::sink());
                // Whatever was acknowledged is on disk, and nobody is left to wait for more.
                std::process::exit(1);
            });
        }
        Ok(())
    }
}
