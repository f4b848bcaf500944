//! One daemon as a child process.

use std::ffi::OsString;
use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::net::{SocketAddr, TcpListener};
use std::path::PathBuf;
use std::process::{ExitStatus, Stdio};
use std::time::Duration;
use std::{env, io};

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, kill_process};
use tokio::process::{Child, ChildStdin, Command};

use crate::output::escape;

/// A daemon that takes longer to stop is killed, which loses nothing.
const STOP_TIMEOUT: Duration = Duration::from_secs(3);
const LOG_TAIL_BYTES: u64 = 4096;
const LOG_TAIL_LINES: usize = 4;

pub(crate) struct Daemon {
    /// Such as `mon.0` or `osd.2`.
    pub(crate) name: String,
    pub(crate) address: SocketAddr,
    pub(crate) log: PathBuf,
    arguments: Vec<OsString>,
    process: Option<Process>,
}

struct Process {
    child: Child,
    /// The daemon exits when this closes, which the kernel sees to however this process ends.
    _lifeline: Option<ChildStdin>,
}

impl Daemon {
    pub(super) fn new(
        name: String,
        address: SocketAddr,
        log: PathBuf,
        arguments: Vec<OsString>,
    ) -> Self {
        Self { name, address, log, arguments, process: None }
    }

    /// While it runs.
    pub(crate) fn pid(&self) -> Option<u32> {
        self.process.as_ref()?.child.id()
    }

    pub(crate) fn start(&mut self) -> Result<()> {
        ensure!(self.process.is_none(), "{} is already running", self.name);
        self.require_free_port()?;
        let log = File::options().create(true).append(true).open(&self.log);
        let log = log.with_context(|| format!("cannot open {}", self.log.display()))?;
        let mut command = Command::new(program()?);
        if let Some(name) = env::args_os().next() {
            command.arg0(name);
        }
        // A variable meant for another cluster, such as SHOAL_ADVERTISE, must not reach this one.
        for (variable, _) in env::vars_os() {
            let starts = |start: &str| variable.as_encoded_bytes().starts_with(start.as_bytes());
            if starts("SHOAL_") && !starts("SHOAL_S3_") && variable != "SHOAL_LOG" {
                command.env_remove(variable);
            }
        }
        command.args(&self.arguments).arg("--listen").arg(self.address.to_string());
        command.arg("--exit-with-stdin").stdin(Stdio::piped()).stdout(Stdio::null()).stderr(log);
        // In a group of its own it gets no Ctrl-C, so that the daemons can be stopped in order.
        command.process_group(0).kill_on_drop(true);
        let mut child = command.spawn().with_context(|| format!("cannot start {}", self.name))?;
        self.process = Some(Process { _lifeline: child.stdin.take(), child });
        Ok(())
    }

    /// Lets it tell the monitors that it is stopping.
    pub(crate) async fn stop(&mut self) {
        if let Some(pid) = self.pid().and_then(|pid| Pid::from_raw(pid.try_into().ok()?)) {
            let _ = kill_process(pid, Signal::TERM);
            let _ = tokio::time::timeout(STOP_TIMEOUT, self.exit()).await;
        }
        self.kill().await;
    }

    pub(crate) async fn kill(&mut self) {
        if let Some(process) = &mut self.process {
            let _ = process.child.kill().await;
        }
        self.process = None;
    }

    pub(super) fn require_free_port(&self) -> Result<()> {
        let bound = TcpListener::bind(self.address);
        bound.map(drop).with_context(|| format!("{} cannot listen on {}", self.name, self.address))
    }

    /// Waits for it to end by itself, and says how. One that is not running never does.
    pub(super) async fn death(&mut self) -> String {
        let how =
            self.exit().await.map_or_else(|error| error.to_string(), |status| status.to_string());
        let tail = self.log_tail().unwrap_or_default();
        format!("{} died ({how}); {} ends:{tail}", self.name, self.log.display())
    }

    async fn exit(&mut self) -> io::Result<ExitStatus> {
        let Some(process) = &mut self.process else { return std::future::pending().await };
        let status = process.child.wait().await;
        self.process = None;
        status
    }

    fn log_tail(&self) -> io::Result<String> {
        let (mut log, mut tail) = (File::open(&self.log)?, Vec::new());
        log.seek(SeekFrom::Start(log.metadata()?.len().saturating_sub(LOG_TAIL_BYTES)))?;
        log.read_to_end(&mut tail)?;
        let tail = String::from_utf8_lossy(&tail);
        let earlier = tail.lines().count().saturating_sub(LOG_TAIL_LINES);
        Ok(tail.lines().skip(earlier).map(|line| format!("\n    {}", escape(line))).collect())
    }
}

/// This very program. On Linux it is still there when a rebuild has replaced its file.
fn program() -> Result<PathBuf> {
    let path = env::current_exe().context("cannot find this program's own file")?;
    Ok(if path.exists() { path } else { "/proc/self/exe".into() })
}
