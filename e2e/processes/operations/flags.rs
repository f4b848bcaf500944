//! Each flag holds something back, and clearing it lets that go on.

use std::time::Duration;

use super::*;
use crate::harness::random_objects;

/// Only time shows that nothing happens. Less load makes this stricter, and more cannot fail it.
async fn let_time_pass() {
    tokio::time::sleep(Duration::from_millis(1500)).await;
}

async fn flag(cluster: &Cluster, name: &str, on: bool) {
    order(cluster, &format!("osd {} {name}", if on { "set" } else { "unset" })).await;
}

#[tokio::test]
async fn nodown_noout_noup_and_noin_hold_an_osd_where_it_is() {
    let mut cluster = Cluster::start(1, 4).await;
    for name in ["nodown", "noout", "noup", "noin"] {
        flag(&cluster, name, true).await;
    }
    health_says(&cluster, "OSDMAP_FLAGS", "shoal osd unset noin").await;
    cluster.set("mon_osd_down_out_interval", 0).await;
    let release = async |cluster: &Cluster, name, before, after| {
        let state = |map: &shoal_protocol::api::OsdMapView| (map.osds[3].up, map.osds[3].r#in);
        let_time_pass().await;
        assert_eq!(state(&cluster.map().await), before, "{name}");
        flag(cluster, name, false).await;
        cluster.map_where(name, |map| state(map) == after).await;
    };
    cluster.kill("osd-3");
    release(&cluster, "nodown", (true, true), (false, true)).await;
    release(&cluster, "noout", (false, true), (false, false)).await;
    cluster.set("mon_osd_down_out_interval", 600).await;
    cluster.spawn_osd(3);
    eventually("the OSD to listen", async || {
        cluster.osds[3].try_send("GET /healthz", &[], "").await
    })
    .await;
    // It was marked out automatically, so but for noin it would be in again.
    release(&cluster, "noup", (false, false), (true, false)).await;
}

#[tokio::test]
async fn norecover_nobackfill_norebalance_and_noscrub_pause_their_work() {
    let mut cluster = with_one_pg(4, &[0, 1, 2]).await;
    cluster.kill_osd(2).await;
    let objects = random_objects("object-", 20, 100);
    cluster.put_all(&objects).await;
    let stays = async |cluster: &Cluster, condition, osd: usize| {
        pg_in(cluster, PG, condition).await;
        let_time_pass().await;
        assert_eq!(cluster.osds[osd].inventory().await, []);
    };

    flag(&cluster, "norecover", true).await;
    cluster.start_osd(2).await;
    stays(&cluster, "recovery_wait", 2).await;
    order(&cluster, "pg force-recovery 1.0").await;
    pg_in(&cluster, PG, "forced_recovery").await;
    flag(&cluster, "norecover", false).await;
    cluster.healed(&objects).await;

    cluster.shorten_logs().await;
    for (name, target) in [("nobackfill", 3), ("norebalance", 2)] {
        cluster.put_all(&objects).await;
        flag(&cluster, name, true).await;
        place(&cluster, PG, &[0, 1, target]).await;
        stays(&cluster, "backfill_wait", target as usize).await;
        flag(&cluster, name, false).await;
        cluster.healed(&objects).await;
    }

    flag(&cluster, "noscrub", true).await;
    cluster.set("osd_scrub_min_interval", 0.1).await;
    let_time_pass().await;
    assert_eq!(pg_in(&cluster, PG, "clean").await.scrubs.count, 0);
    flag(&cluster, "noscrub", false).await;
    pg_where(&cluster, PG, |pg| pg.scrubs.count > 0).await;
}
