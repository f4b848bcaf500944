//! What an orchestrator relies on: seats, readiness, and asking before an OSD is taken away.

use shoal_protocol::api::{OsdView, Safety};

use crate::harness::{Cluster, Process, eventually, only_if, random_objects, shoal};

async fn start_in_seat(cluster: &mut Cluster, index: usize, folder: &str) {
    let (address, monitors) = (cluster.osds[index].address, cluster.monitor_list());
    let mut command = shoal(&format!(
        "osd --listen {address} --monitors {monitors} --host host-{index} --seat pod-{index}"
    ));
    command.args(["--capacity", "10GiB", "--data"]).arg(cluster.site.path(folder));
    let process = Process::spawn(&mut command, &cluster.site.path(&format!("{folder}.seat.log")));
    cluster.running.insert(format!("osd-{index}"), process);
    let is_seated = |osd: &OsdView| osd.up && !osd.seat.is_empty();
    cluster.map_where("a boot in the seat", |map| map.osds.iter().any(is_seated)).await;
}

#[tokio::test]
async fn an_osd_on_an_empty_folder_replaces_the_one_that_had_its_seat() {
    let mut cluster = Cluster::start(1, 3).await;
    let objects = random_objects("object-", 40, 1000);
    cluster.put_all(&objects).await;
    cluster.kill_osd(2).await;
    start_in_seat(&mut cluster, 2, "osd-2").await;
    cluster.kill_osd(2).await;

    start_in_seat(&mut cluster, 2, "empty").await;
    let map = cluster.map_where("the purge", |map| map.osds.iter().all(|osd| osd.id.0 != 2)).await;
    assert_eq!((map.osds[2].id.0, &*map.osds[2].seat), (3, "pod-2"));
    assert_eq!(cluster.osds[2].inventory().await.len(), objects.len());
    cluster.run("check").await.says("HEALTH_OK");
}

#[tokio::test]
async fn a_restarted_osd_is_not_caught_up_and_no_other_may_stop_until_it_has_what_it_missed() {
    let mut cluster = Cluster::start(1, 3).await;
    cluster.run("osd ok-to-stop 2").await.says("Yes");
    cluster.run("osd ok-to-stop 1 2").await.fails("not ok to stop");
    cluster.kill_osd(2).await;
    cluster.put_all(&random_objects("object-", 40, 1000)).await;
    cluster.change("PUT /v1/flags/norecover", "").await;
    cluster.start_osd(2).await;
    cluster.pgs_where("recovery to wait", |pg| pg.state.starts_with("active")).await;
    cluster.osds[2].call("GET /readyz").await.ok();
    cluster.osds[2].call("GET /readyz?caught_up=true").await.refused(503);
    cluster.run("osd ok-to-stop 0").await.fails("not ok to stop");
    cluster.run("check --wait 0s").await.fails("not healthy");

    cluster.change("DELETE /v1/flags/norecover", "").await;
    eventually("the OSD to catch up", async || {
        only_if(cluster.osds[2].call("GET /readyz?caught_up=true").await.is_success(), |&it| it)
    })
    .await;
    cluster.clean().await;
    cluster.run("osd ok-to-stop 0").await.says("Yes");
}

#[tokio::test]
async fn an_osd_is_safe_to_destroy_once_it_is_drained() {
    let cluster = Cluster::start(1, 4).await;
    cluster.put_all(&random_objects("object-", 40, 1000)).await;
    cluster.run("osd safe-to-destroy 3").await.fails("not safe to destroy");
    cluster.run("osd out 3").await.says("out");
    eventually("the OSD to be released", async || {
        only_if(
            cluster.monitor().call("GET /v1/safe-to-destroy?osds=3").await.json(),
            |it: &Safety| it.safe,
        )
    })
    .await;
    cluster.run("osd safe-to-destroy 3").await.says("Yes");
    cluster.monitor().call("GET /v1/safe-to-destroy?osds=9").await.refused(404);
    for query in ["", "?osds=", "?osds=1,,2", "?osds=x"] {
        cluster.monitor().call(&format!("GET /v1/ok-to-stop{query}")).await.refused(400);
    }
}
