//! Runs the binary.

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use serde::de::DeserializeOwned;
use tokio::io::AsyncWriteExt;

use super::{PATIENCE, eventually, only_if};

/// A `shoal` process that runs beside the test, and is killed with it.
pub(crate) struct Process {
    child: Child,
    /// Kills `child` if the test's process dies without unwinding, which closes its stdin.
    watchdog: Child,
    log: PathBuf,
}

/// A `shoal` command that has ended.
#[derive(Debug)]
pub(crate) struct Run {
    pub(crate) status: ExitStatus,
    pub(crate) stdout: Vec<u8>,
    pub(crate) stderr: String,
}

/// The binary, with the words of `line` and none of the user's variables. `SHOAL_TEST_BINARY` names
/// another one to test, such as a release build.
pub(crate) fn shoal(line: &str) -> Command {
    let binary = std::env::var_os("SHOAL_TEST_BINARY");
    let mut command = Command::new(binary.unwrap_or(env!("CARGO_BIN_EXE_shoal").into()));
    for (variable, _) in std::env::vars_os() {
        if variable.as_encoded_bytes().starts_with(b"SHOAL_") && variable != "SHOAL_LOG" {
            command.env_remove(variable);
        }
    }
    command.args(line.split_whitespace());
    command
}

impl Process {
    /// Its stdout and stderr go to the end of `log`.
    pub(crate) fn spawn(command: &mut Command, log: &Path) -> Self {
        let output = || File::options().create(true).append(true).open(log).unwrap();
        let child =
            command.stdin(Stdio::piped()).stdout(output()).stderr(output()).spawn().unwrap();
        let watchdog = Command::new("sh")
            .args(["-c", &format!("trap '' INT; read _; kill -9 {}", child.id())])
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn();
        Self { child, watchdog: watchdog.unwrap(), log: log.to_owned() }
    }

    pub(crate) fn id(&self) -> u32 {
        self.child.id()
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub(crate) fn type_line(&mut self, line: &str) {
        writeln!(self.child.stdin.as_mut().unwrap(), "{line}").unwrap();
    }

    pub(crate) fn close_stdin(&mut self) {
        self.child.stdin = None;
    }

    pub(crate) fn status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().unwrap()
    }

    pub(crate) async fn exit(&mut self) -> ExitStatus {
        eventually("the process to exit", async || self.status().ok_or("it is running")).await
    }

    pub(crate) fn output(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(&self.log).unwrap()).into_owned()
    }

    pub(crate) async fn prints(&mut self, text: &str) -> String {
        eventually(text, async || {
            let status = self.status();
            only_if(self.output(), |output| output.contains(text))
                .inspect_err(|_| assert_eq!(status, None, "it ended without printing {text:?}"))
        })
        .await
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        for child in [&mut self.watchdog, &mut self.child] {
            let _ = child.kill();
            let _ = child.wait();
        }
    }
}

impl Run {
    pub(crate) async fn of(command: Command, stdin: &[u8]) -> Self {
        let mut command = tokio::process::Command::from(command);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.kill_on_drop(true).spawn().unwrap();
        let mut pipe = child.stdin.take().unwrap();
        let feed = async move { pipe.write_all(stdin).await };
        let both = async { tokio::join!(child.wait_with_output(), feed).0.unwrap() };
        let output = tokio::time::timeout(2 * PATIENCE, both).await;
        let output = output.unwrap_or_else(|_| panic!("{command:?} did not end"));
        let stderr = String::from_utf8(output.stderr).unwrap();
        Self { status: output.status, stdout: output.stdout, stderr }
    }

    /// The stdout of a command that must have succeeded.
    #[track_caller]
    pub(crate) fn text(&self) -> String {
        let stdout = String::from_utf8_lossy(&self.stdout);
        assert!(self.status.success(), "{}\n{stdout}\n{}", self.status, self.stderr);
        stdout.into_owned()
    }

    #[track_caller]
    pub(crate) fn json<T: DeserializeOwned>(&self) -> T {
        serde_json::from_str(&self.text()).unwrap()
    }

    #[track_caller]
    pub(crate) fn says(&self, expected: &str) {
        let text = self.text();
        assert!(text.contains(expected), "{expected:?} is not in:\n{text}");
    }

    /// It ended with an error of its own making, which gives `reason`.
    #[track_caller]
    pub(crate) fn fails(&self, reason: &str) {
        assert!(matches!(self.status.code(), Some(1 | 2)), "{}\n{}", self.status, self.stderr);
        assert!(self.stderr.contains(reason), "{reason:?} is not in:\n{}", self.stderr);
    }
}

/// For a process that is not our child. An orphan that nobody has reaped is not running.
pub(crate) fn is_running(pid: Pid) -> bool {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).unwrap_or_default();
    rustix::process::test_kill_process(pid).is_ok() && !stat.contains(") Z ")
}
