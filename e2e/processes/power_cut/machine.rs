//! Some monitors and perhaps an OSD, with their data in one folder, which all lose power at once.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::time::Instant;

use rustix::process::Signal;

use super::trace::Moment;
use crate::harness::{Http, PATIENCE, Process, Site, eventually, only_if, shoal};
use crate::thrash::preload;

pub(super) const OSD: &str = "osd";
/// The addresses that each machine has, for up to three monitors and the OSD.
const ADDRESSES: usize = 4;

pub(super) struct Machine {
    running: BTreeMap<String, Process>,
    pub(super) monitors: Vec<Http>,
    pub(super) osd: Http,
    /// Has `data` and the logs.
    home: PathBuf,
    environment: Vec<(&'static str, PathBuf)>,
}

impl Machine {
    /// Its folder is yet to be made. No two at a time may have the same `place`.
    pub(super) fn new(site: &Site, place: usize, monitors: usize) -> Self {
        let http = |index| Http::new(site.osd(place * ADDRESSES + index));
        let home = site.path("").canonicalize().unwrap().join(format!("machine-{place}"));
        let _ = fs::remove_dir_all(&home);
        fs::create_dir(&home).unwrap();
        let (monitors, osd) = ((0..monitors).map(http).collect(), http(ADDRESSES - 1));
        Self { running: BTreeMap::new(), monitors, osd, home, environment: Vec::new() }
    }

    /// In place 0, with an empty folder whose changes are traced.
    pub(super) fn recording(site: &Site, monitors: usize) -> Self {
        let mut machine = Self::new(site, 0, monitors);
        fs::create_dir(machine.data()).unwrap();
        fs::write(machine.trace(), "").unwrap();
        machine.environment = vec![
            ("LD_PRELOAD", preload::compile(site, include_str!("recorder.c"))),
            ("TRACE_ROOT", machine.data()),
            ("TRACE_FILE", machine.trace()),
            ("TRACE_FAIL", machine.home.join("fail")),
        ];
        machine
    }

    pub(super) fn data(&self) -> PathBuf {
        self.home.join("data")
    }

    pub(super) fn trace(&self) -> PathBuf {
        self.home.join("trace")
    }

    pub(super) fn now(&self) -> Moment {
        fs::metadata(self.trace()).unwrap().len()
    }

    pub(super) fn fail_next_sync(&self, pattern: &str) {
        fs::write(self.home.join("fail"), pattern).unwrap();
    }

    pub(super) fn spawn_monitor(&mut self, index: usize) {
        let (address, peers) = (self.monitors[index].address, self.monitor_list());
        self.spawn(&monitor(index), &format!("monitor --listen {address} --peers {peers}"));
    }

    pub(super) fn spawn_osd(&mut self) {
        let (address, monitors) = (self.osd.address, self.monitor_list());
        self.spawn(OSD, &format!("osd --listen {address} --monitors {monitors} --capacity 10GiB"));
    }

    pub(super) fn output(&self, name: &str) -> String {
        self.running[name].output()
    }

    pub(super) fn take(&mut self, name: &str) -> Process {
        self.running.remove(name).unwrap()
    }

    /// A kill could come between a change and its record.
    pub(super) async fn stop(&mut self, name: &str) {
        let mut process = self.take(name);
        process.signal(Signal::TERM);
        assert!(process.exit().await.success(), "{}", process.output());
    }

    pub(super) async fn stop_all(&mut self) {
        while let Some(name) = self.running.keys().next_back().cloned() {
            self.stop(&name).await;
        }
    }

    /// Waits for `check`, unless a daemon ends first.
    pub(super) async fn wait<T>(
        &mut self,
        mut check: impl AsyncFnMut() -> Result<T, String>,
    ) -> Result<T, String> {
        let deadline = Instant::now() + PATIENCE / 2;
        eventually("a verdict", async || {
            for (name, process) in &mut self.running {
                if let Some(status) = process.status() {
                    return Ok(Err(format!("{name} ended with {status}:\n{}", process.output())));
                }
            }
            only_if(check().await, |result| result.is_ok() || Instant::now() > deadline)
                .map_err(drop)
        })
        .await
    }

    fn monitor_list(&self) -> String {
        Vec::from_iter(self.monitors.iter().map(|monitor| monitor.address.to_string())).join(",")
    }

    fn spawn(&mut self, name: &str, line: &str) {
        let mut command = shoal(line);
        command.arg("--data").arg(self.data().join(name)).envs(self.environment.clone());
        let process = Process::spawn(&mut command, &self.home.join(format!("{name}.log")));
        assert!(self.running.insert(name.to_owned(), process).is_none());
    }
}

pub(super) fn monitor(index: usize) -> String {
    format!("mon-{index}")
}
