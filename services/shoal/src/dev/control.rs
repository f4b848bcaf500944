//! Orders for a running `shoal dev`, typed in its terminal or sent from another shell.

use std::io::{self, BufRead, IsTerminal, Read};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::Subcommand;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::mpsc;

use crate::cli::examples;
use crate::local::LocalCluster;
use crate::output::table;

/// Relative to the data folder, which both ends enter, as a socket's path holds only 100 bytes.
const SOCKET: &str = "control.sock";
const MAX_ORDER_BYTES: u64 = 1024;
const ORDER_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Subcommand, Serialize, Deserialize)]
pub(super) enum Order {
    /// Stop one daemon of the running cluster cleanly
    #[command(after_help = examples!("shoal dev stop osd.2"))]
    Stop {
        /// Such as osd.2 or mon.0
        daemon: String,
    },
    /// Kill one daemon of the running cluster, as a crash would
    #[command(after_help = examples!("shoal dev kill mon.0"))]
    Kill {
        /// Such as osd.2 or mon.0
        daemon: String,
    },
    /// Start one daemon of the running cluster again
    #[command(after_help = examples!("shoal dev start osd.2"))]
    Start {
        /// Such as osd.2 or mon.0
        daemon: String,
    },
    /// List the daemons of the running cluster
    #[command(after_help = examples!("shoal dev ls --data /tmp/cluster"))]
    Ls,
}

type Reply = Result<String, String>;

/// The socket that other shells send orders to.
pub(super) struct Control(UnixListener);

impl Order {
    pub(super) fn typed(line: &str) -> Result<Self> {
        Ok(match *line.split_whitespace().collect::<Vec<_>>() {
            ["stop", daemon] => Self::Stop { daemon: daemon.to_owned() },
            ["kill", daemon] => Self::Kill { daemon: daemon.to_owned() },
            ["start", daemon] => Self::Start { daemon: daemon.to_owned() },
            ["ls"] => Self::Ls,
            _ => bail!("type `stop osd.2`, `kill osd.2`, `start osd.2`, `ls` or `quit`"),
        })
    }

    pub(super) async fn obey(&self, cluster: &mut LocalCluster) -> Result<String> {
        match self {
            Self::Stop { daemon: name } | Self::Kill { daemon: name } => {
                let daemon = cluster.daemon(name)?;
                ensure!(daemon.pid().is_some(), "{name} is not running");
                if matches!(self, Self::Stop { .. }) {
                    daemon.stop().await;
                    Ok(format!("Stopped {name}."))
                } else {
                    daemon.kill().await;
                    Ok(format!("Killed {name}."))
                }
            }
            Self::Start { daemon: name } => {
                cluster.daemon(name)?.start()?;
                Ok(format!("Started {name}."))
            }
            Self::Ls => Ok(daemons(cluster)),
        }
    }

    pub(super) async fn send(&self, folder: &Path) -> Result<String> {
        let connect = async {
            std::env::set_current_dir(folder)?;
            UnixStream::connect(SOCKET).await
        };
        let mut stream = connect.await.with_context(|| {
            let folder = folder.display();
            format!(
                "no `shoal dev` is running on {folder}; start one, or name its folder with --data"
            )
        })?;
        stream.write_all(&serde_json::to_vec(self)?).await?;
        stream.shutdown().await?;
        let mut reply = Vec::new();
        let read = stream.read_to_end(&mut reply).await;
        let reply = read.ok().and_then(|_| serde_json::from_slice::<Reply>(&reply).ok());
        reply.context("`shoal dev` ended before it answered")?.map_err(|message| anyhow!(message))
    }
}

impl Control {
    /// The caller holds the folder's lock, so a socket that is there is a dead run's.
    pub(super) fn open(folder: &Path) -> Result<Self> {
        let bind = || {
            std::env::set_current_dir(folder)?;
            let _ = std::fs::remove_file(SOCKET);
            UnixListener::bind(SOCKET)
        };
        bind().map(Self).with_context(|| format!("cannot create {}", folder.join(SOCKET).display()))
    }

    pub(super) async fn accept(&self) -> Result<UnixStream> {
        Ok(self.0.accept().await.context("cannot take orders from other shells")?.0)
    }
}

impl Drop for Control {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(SOCKET);
    }
}

/// Obeys the order of another shell, and gives the account of any change that it made.
pub(super) async fn serve(mut stream: UnixStream, cluster: &mut LocalCluster) -> Option<String> {
    let (mut json, mut bounded) = (Vec::new(), (&mut stream).take(MAX_ORDER_BYTES));
    tokio::time::timeout(ORDER_TIMEOUT, bounded.read_to_end(&mut json)).await.ok()?.ok()?;
    let order = serde_json::from_slice::<Order>(&json);
    let reply: Reply = match &order {
        Ok(order) => order.obey(cluster).await.map_err(|error| format!("{error:#}")),
        Err(_) => Err("`shoal dev` does not know that order; see `shoal dev --help`".to_owned()),
    };
    let json = serde_json::to_vec(&reply).ok()?;
    let _ = tokio::time::timeout(ORDER_TIMEOUT, stream.write_all(&json)).await;
    reply.ok().filter(|_| !matches!(order, Ok(Order::Ls)))
}

/// The lines of stdin. A thread reads them, because a read of a terminal cannot be cancelled.
pub(super) fn typed_lines() -> mpsc::Receiver<String> {
    let (sender, receiver) = mpsc::channel(1);
    std::thread::spawn(move || {
        let mut stdin = io::stdin().lock();
        loop {
            // The terminal would stop `shoal dev &` for reading it.
            while is_in_background() {
                std::thread::sleep(Duration::from_millis(500));
            }
            let mut line = Vec::new();
            let read = (&mut stdin).take(MAX_ORDER_BYTES).read_until(b'\n', &mut line);
            let line = String::from_utf8_lossy(&line).trim().to_owned();
            if !matches!(read, Ok(1..)) || (!line.is_empty() && sender.blocking_send(line).is_err())
            {
                return;
            }
        }
    });
    receiver
}

pub(super) fn daemons(cluster: &LocalCluster) -> String {
    let rows = cluster.daemons().iter().map(|daemon| {
        let pid = daemon.pid().map_or("stopped".to_owned(), |pid| pid.to_string());
        [daemon.name.clone(), daemon.address.to_string(), pid]
    });
    table(["DAEMON", "ADDRESS", "PID"], rows)
}

fn is_in_background() -> bool {
    let foreground = || rustix::termios::tcgetpgrp(io::stdin());
    io::stdin().is_terminal() && foreground().is_ok_and(|group| group != rustix::process::getpgrp())
}
