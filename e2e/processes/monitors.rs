//! Monitors are replaced, added and removed while a client writes, and quorum is lost for good.

use std::collections::BTreeSet;
use std::fs;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use shoal_protocol::api::{MonitorRole, MonitorView, Status};
use tokio::task::JoinHandle;

use crate::harness::{Cluster, Http, Objects, eventually, only_if, random_bytes, random_objects};

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_wiped_follower_and_a_wiped_leader_are_replaced() {
    let mut cluster = Cluster::start(3, 3).await;
    let writer = Writer::start(&cluster);
    for role in [MonitorRole::Follower, MonitorRole::Leader] {
        let (index, old) = cluster.monitor_with(role).await;
        cluster.kill(&format!("mon-{index}"));
        fs::rename(cluster.site.path(&format!("mon-{index}")), cluster.site.path(&old.id)).unwrap();
        cluster.spawn_monitor(index);
        cluster.all_monitors_vote(Some(&old)).await;
        cluster.needs_a_new_map(&writer).await;

        let (spare, peers) = (cluster.site.monitor(5), cluster.monitor_list());
        let line = format!("monitor --data {} --listen {spare} --peers {peers},{spare}", old.id);
        cluster.run(&line).await.fails("empty data folder");
    }
    cluster.has(&writer.finish().await).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn one_monitor_grows_to_three_and_five_and_shrinks_again() {
    let mut cluster = Cluster::start(1, 3).await;
    let writer = Writer::start(&cluster);
    for count in [3, 5] {
        let old = cluster.monitors.len();
        cluster.monitors.extend((old..count).map(|index| Http::new(cluster.site.monitor(index))));
        (old..count).for_each(|index| cluster.spawn_monitor(index));
        cluster.all_monitors_vote(None).await;
        // The rolling change of --peers, and of one OSD's --monitors.
        for index in 0..old {
            cluster.kill(&format!("mon-{index}"));
            cluster.spawn_monitor(index);
            cluster.all_monitors_vote(None).await;
        }
        cluster.needs_a_new_map(&writer).await;
    }
    let objects = writer.finish().await;
    for index in 1..3 {
        cluster.kill_osd(index).await;
        cluster.start_osd(index).await;
    }

    let writer = Writer::start(&cluster);
    for (role, left) in [(MonitorRole::Leader, 4), (MonitorRole::Follower, 3)] {
        let (index, removed) = cluster.monitor_with(role).await;
        cluster.run(&format!("monitor rm {}", removed.id)).await.says("Removed");
        let mut process = cluster.running.remove(&format!("mon-{index}")).unwrap();
        assert_eq!(process.exit().await.code(), Some(1));
        assert!(process.output().contains("was removed"));
        let status: Status = cluster.run("status --format json").await.json();
        assert_eq!(status.monitors.total, left);
        assert!(!cluster.run("monitor ls").await.text().contains(&removed.id));
    }
    cluster.needs_a_new_map(&writer).await;
    cluster.has(&writer.finish().await).await;
    cluster.has(&objects).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn one_stale_survivor_brings_back_every_acknowledged_write() {
    let mut cluster = Cluster::start(3, 5).await;
    let mut objects = random_objects("early", 40, 3000);
    cluster.put_all(&objects).await;
    cluster.kill("mon-0");

    // The survivor knows nothing of this: a new OSD, and data that moves off three of the old.
    cluster.osds.push(Http::new(cluster.site.osd(5)));
    cluster.start_osd(5).await;
    for osd in 0..3 {
        cluster.change(&format!("POST /v1/osds/{osd}/out"), "").await;
    }
    cluster.healed(&objects).await;
    objects.extend(random_objects("early", 20, 2000));
    objects.extend(random_objects("late", 40, 3000));
    cluster.put_all(&objects).await;
    let (writer, last) = (Writer::start(&cluster), cluster.map().await);
    writer.writes_more().await;
    cluster.kill("mon-1");
    cluster.kill("mon-2");
    writer.writes_more().await;
    objects.extend(writer.finish().await);
    // Some OSDs run on through the recovery, one starts again, and one is gone for good.
    cluster.kill("osd-3");
    cluster.kill("osd-4");

    cluster.run("monitor recover --data mon-0").await.fails("--confirm");
    cluster.run("monitor recover --data mon-0 --confirm").await.says("unset noup");
    cluster.spawn_monitor(0);
    let first = cluster.map().await;
    assert!(first.cluster == last.cluster && first.epoch.0 > last.epoch.0 + 900_000);
    let (old, peers) = (cluster.monitors[1].address, cluster.monitor_list());
    let line = format!("monitor --data mon-1 --listen {old} --peers {peers}");
    cluster.run(&line).await.fails("recovered without this monitor");
    for index in 1..3 {
        fs::remove_dir_all(cluster.site.path(&format!("mon-{index}"))).unwrap();
        cluster.spawn_monitor(index);
    }
    cluster.all_monitors_vote(None).await;

    cluster.spawn_osd(3);
    cluster.map_where("the forgotten OSD", |map| map.osds.len() == 6).await;
    cluster.run("osd tree").await.says("host-5");
    cluster.run("osd unset noup").await.text();
    cluster.map_where("boots", |map| map.osds.iter().filter(|osd| osd.up).count() == 5).await;
    cluster.pgs_where("PGs to wait for osd.4", |pg| pg.state.contains("down")).await;
    for line in ["osd lost 4 --confirm", "osd out 4", "osd unset noout"] {
        cluster.run(line).await.text();
    }
    cluster.has(&objects).await;
    cluster.clean().await;
    cluster.has(&objects).await;
}

/// Writes new objects, one after another. Every write must succeed.
struct Writer {
    /// `None` tells it to stop.
    acknowledged: Arc<Mutex<Option<Objects>>>,
    task: JoinHandle<()>,
}

impl Writer {
    fn start(cluster: &Cluster) -> Self {
        let acknowledged = Arc::new(Mutex::new(Some(Objects::new())));
        let (pool, shared) = (cluster.pool(), acknowledged.clone());
        let task = tokio::spawn(async move {
            loop {
                let (name, data) = (format!("w{}", fastrand::u64(..)), random_bytes(1000));
                pool.put(&name, data.clone()).await.unwrap();
                match &mut *shared.lock().unwrap() {
                    Some(objects) => objects.insert(name, data),
                    None => return,
                };
                // Leaves the cores to the daemons.
                tokio::time::sleep(Duration::from_millis(40)).await;
            }
        });
        Self { acknowledged, task }
    }

    async fn writes_more(&self) {
        let count = || self.acknowledged.lock().unwrap().as_ref().unwrap().len();
        let before = count();
        eventually("more writes", async || only_if(count(), |&now| now >= before + 10)).await;
    }

    async fn finish(self) -> Objects {
        let objects = self.acknowledged.lock().unwrap().take().unwrap();
        self.task.await.unwrap();
        objects
    }
}

impl Cluster {
    async fn members(&self) -> Result<Vec<MonitorView>, String> {
        self.monitor().try_get("/v1/monitors").await
    }

    async fn monitor_with(&self, role: MonitorRole) -> (usize, MonitorView) {
        let members = eventually("the monitors", async || self.members().await).await;
        let found = members.into_iter().find(|member| member.role == role).unwrap();
        let index = self.monitors.iter().position(|it| it.address.to_string() == found.address);
        (index.unwrap(), found)
    }

    /// Each address has a voter that is up, and there is no other member.
    async fn all_monitors_vote(&self, retired: Option<&MonitorView>) {
        let seats: BTreeSet<_> = self.monitors.iter().map(|it| it.address.to_string()).collect();
        let votes = |it: &MonitorView| {
            it.up && it.role != MonitorRole::Joining && retired.is_none_or(|old| old.id != it.id)
        };
        eventually("every monitor to vote", async || {
            for monitor in &self.monitors {
                monitor.try_get::<serde_json::Value>("/readyz").await?;
            }
            let members = self.members().await?;
            let found: BTreeSet<_> = members.iter().map(|it| it.address.clone()).collect();
            let holds = members.len() == seats.len() && found == seats && members.iter().all(votes);
            if holds { Ok(()) } else { Err(format!("{members:?}")) }
        })
        .await;
    }

    /// Restarts an OSD, after which writes go on only if the monitors work.
    async fn needs_a_new_map(&mut self, writer: &Writer) {
        self.kill_osd(0).await;
        writer.writes_more().await;
        self.start_osd(0).await;
    }

    async fn has(&self, objects: &Objects) {
        let pool = self.pool();
        for (name, data) in objects {
            assert_eq!(pool.get(name).await.unwrap().data, data, "{name}");
        }
    }
}
