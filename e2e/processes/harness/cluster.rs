//! A cluster whose daemons a test starts, stops and kills.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::process::Command;

use futures_util::{StreamExt, stream};
use rustix::process::Signal;
use serde_json::{Value, json};
use shoal_client::{Client, Pool};
use shoal_protocol::api::OsdMapView;

use super::{Http, Objects, Process, Run, Site, eventually, only_if, shoal};

pub(crate) const POOL: &str = "data";

pub(crate) struct Cluster {
    /// By name, such as `osd-2`. First, so that they die before their folders go.
    pub(crate) running: BTreeMap<String, Process>,
    pub(crate) monitors: Vec<Http>,
    pub(crate) osds: Vec<Http>,
    pub(crate) site: Site,
}

impl Cluster {
    /// With a clean pool of size 3 and 8 PGs.
    pub(crate) async fn start(monitors: usize, osds: usize) -> Self {
        let cluster = Self::without_pool(monitors, osds).await;
        cluster.set_pool(json!({"pg_num": 8})).await;
        cluster
    }

    /// OSD `n` gets id `n`.
    pub(crate) async fn without_pool(monitors: usize, osds: usize) -> Self {
        Self::on(Site::new().await, monitors, osds).await
    }

    pub(crate) fn unstarted(site: Site, monitors: usize) -> Self {
        let monitors = (0..monitors).map(|index| site.http(site.monitor(index))).collect();
        Self { running: BTreeMap::new(), monitors, osds: Vec::new(), site }
    }

    /// As [`Self::without_pool`], with the site's credentials and variables.
    pub(crate) async fn on(site: Site, monitors: usize, osds: usize) -> Self {
        let mut cluster = Self::unstarted(site, monitors);
        (0..cluster.monitors.len()).for_each(|index| cluster.spawn_monitor(index));
        cluster.map().await;
        for index in 0..osds {
            cluster.osds.push(cluster.site.http(cluster.site.osd(index)));
            cluster.start_osd(index).await;
        }
        cluster
    }

    pub(crate) fn monitor_list(&self) -> String {
        self.monitors
            .iter()
            .map(|monitor| monitor.address.to_string())
            .collect::<Vec<_>>()
            .join(",")
    }

    pub(crate) fn spawn_monitor(&mut self, index: usize) {
        let (address, peers) = (self.monitors[index].address, self.monitor_list());
        self.spawn(
            format!("mon-{index}"),
            shoal(&format!("monitor --listen {address} --peers {peers}")),
        );
    }

    pub(crate) fn spawn_osd(&mut self, index: usize) {
        let (address, monitors) = (self.osds[index].address, self.monitor_list());
        let line = format!(
            "osd --listen {address} --monitors {monitors} --host host-{index} --capacity 10GiB"
        );
        self.spawn(format!("osd-{index}"), shoal(&line));
    }

    /// Waits for the map to show this boot.
    pub(crate) async fn start_osd(&mut self, index: usize) {
        let before = self.map().await.epoch;
        self.spawn_osd(index);
        self.map_where("a boot", |map| {
            map.osds.get(index).is_some_and(|osd| osd.up && osd.up_from > before)
        })
        .await;
    }

    /// Waits for the map to show it down.
    pub(crate) async fn kill_osd(&mut self, index: usize) {
        self.kill(&format!("osd-{index}"));
        self.map_where("an OSD to be marked down", |map| !map.osds[index].up).await;
    }

    pub(crate) fn kill(&mut self, name: &str) {
        let mut process = self.running.remove(name).unwrap();
        assert_eq!(process.status(), None, "{name} had already ended");
    }

    pub(crate) fn signal(&self, name: &str, signal: Signal) {
        self.running[name].signal(signal);
    }

    /// All are signalled before any is waited for.
    pub(crate) fn kill_all(&mut self) {
        self.running.values().for_each(|process| process.signal(Signal::KILL));
        self.running.clear();
    }

    pub(crate) async fn stop(&mut self, name: &str, signal: Signal) {
        let mut process = self.running.remove(name).unwrap();
        process.signal(signal);
        let status = process.exit().await;
        assert!(status.success(), "{name} ended with {status}");
    }

    /// The first that is running.
    pub(crate) fn monitor(&self) -> &Http {
        let is_running = |index: &usize| self.running.contains_key(&format!("mon-{index}"));
        &self.monitors[(0..self.monitors.len()).find(is_running).unwrap()]
    }

    /// Repeats a change until a quorum takes it.
    pub(crate) async fn change(&self, request: &str, body: impl Display) {
        let send = async || {
            only_if(self.monitor().send(request, &[], body.to_string()).await, |reply| {
                reply.status != 503
            })
        };
        eventually(request, send).await.ok();
    }

    pub(crate) async fn set(&self, option: &str, value: impl Display) {
        self.change(&format!("PUT /v1/config/{option}"), value).await;
    }

    /// So that an OSD that misses a few writes needs backfill.
    pub(crate) async fn shorten_logs(&self) {
        self.set("osd_min_pg_log_entries", 2).await;
        self.set("osd_max_pg_log_entries", 2).await;
    }

    pub(crate) async fn set_pool(&self, settings: Value) {
        self.change(&format!("PUT /v1/pools/{POOL}"), settings).await;
        self.clean().await;
    }

    pub(crate) async fn map(&self) -> OsdMapView {
        eventually("a map", async || self.monitor().try_get("/v1/osdmap").await).await
    }

    pub(crate) async fn map_where(
        &self,
        what: &str,
        holds: impl Fn(&OsdMapView) -> bool,
    ) -> OsdMapView {
        eventually(what, async || only_if(self.map().await, &holds)).await
    }

    pub(crate) fn client(&self) -> Client {
        self.site.client(self.monitor_list().split(',').map(str::to_owned).collect())
    }

    /// Through a new client.
    pub(crate) fn pool(&self) -> Pool {
        self.client().pool(POOL)
    }

    pub(crate) async fn put_all(&self, objects: &Objects) {
        let pool = self.pool();
        let put = async |(name, data): (&String, &bytes::Bytes)| {
            pool.put(name, data.clone()).await.unwrap();
        };
        stream::iter(objects).for_each_concurrent(16, put).await;
    }

    /// An operator's command for this cluster, which runs in the site's folder.
    pub(crate) fn command(&self, line: &str) -> Command {
        let mut command = shoal(line);
        command.env("SHOAL_MONITORS", self.monitor_list()).current_dir(self.site.path(""));
        command.envs(self.site.token.map(|token| ("SHOAL_TOKEN", token)));
        command
    }

    pub(crate) async fn run(&self, line: &str) -> Run {
        Run::of(self.command(line), b"").await
    }

    fn spawn(&mut self, name: String, mut command: Command) {
        command.arg("--data").arg(self.site.path(&name));
        self.site.configure(&mut command);
        let process = Process::spawn(&mut command, &self.site.path(&format!("{name}.log")));
        assert!(self.running.insert(name, process).is_none());
    }
}

/// Whatever else a test shows, no daemon may have ended or panicked in it.
impl Drop for Cluster {
    fn drop(&mut self) {
        if std::thread::panicking() {
            return;
        }
        for (name, process) in &mut self.running {
            assert_eq!(process.status(), None, "{name} ended");
            assert!(!process.output().contains("panicked"), "{name} panicked");
        }
    }
}
