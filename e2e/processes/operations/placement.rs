//! Moving data by hand, and choosing what moves first.

use rustix::process::Signal;
use shoal_protocol::api::ReserverDump;

use super::*;
use crate::harness::random_objects;

#[tokio::test]
async fn reweight_and_upmap_move_data() {
    let cluster = Cluster::start(1, 4).await;
    let objects = random_objects("object-", 80, 1000);
    cluster.put_all(&objects).await;
    assert!(!cluster.osds[3].inventory().await.is_empty());

    order(&cluster, "osd reweight 3 0").await;
    cluster.healed(&objects).await;
    assert_eq!(cluster.osds[3].inventory().await, []);

    order(&cluster, "osd pg-upmap 1.0 3 osd.1 2").await;
    cluster.healed(&objects).await;
    assert_eq!(cluster.map().await.pg_upmap[0].osds, ids(&[3, 1, 2]));
    let moved = cluster.osds[3].inventory().await;
    assert!(!moved.is_empty() && moved.iter().all(|copy| copy.pgid == PG));

    order(&cluster, "osd rm-pg-upmap 1.0").await;
    cluster.healed(&objects).await;
    assert_eq!(cluster.osds[3].inventory().await, []);

    order(&cluster, "osd reweight 3 0.75").await;
    cluster.run("osd tree").await.says("0.75");
    cluster.healed(&objects).await;
    assert!(!cluster.osds[3].inventory().await.is_empty());
}

/// Waits until osd.0's one local slot is with `running`, and `queued` waits for it.
async fn slots_are(cluster: &Cluster, running: (&str, u8), queued: (&str, u8)) {
    let shows = |dump: &ReserverDump| {
        let all = dump.in_progress.iter().chain(dump.queues.iter().flat_map(|queue| &queue.items));
        dump.in_progress.len() == 1 && all.map(|it| (&*it.item, it.prio)).eq([running, queued])
    };
    eventually("the slot to be given", async || {
        let [local, _] = cluster.osds[0].reservers().await;
        only_if(local, shows)
    })
    .await;
}

#[tokio::test]
async fn a_forced_backfill_preempts_another() {
    let cluster = Cluster::without_pool(1, 4).await;
    cluster.set_pool(json!({"pg_num": 2})).await;
    cluster.shorten_logs().await;
    for pg in ["1.0", "1.1"] {
        place(&cluster, pg, &[0, 1, 2]).await;
    }
    let objects = random_objects("object-", 60, 1000);
    cluster.put_all(&objects).await;
    cluster.healed(&objects).await;
    cluster.set("osd_max_backfills", 1).await;
    cluster.set("osd_recovery_max_single_start", 1).await;
    // Each turn moves one object, and is followed by a long pause.
    cluster.set("osd_recovery_max_chunk", 1024).await;
    cluster.set("osd_recovery_sleep", 3600).await;

    place(&cluster, "1.0", &[0, 1, 3]).await;
    pg_in(&cluster, "1.0", "backfilling").await;
    place(&cluster, "1.1", &[0, 1, 3]).await;
    slots_are(&cluster, ("1.0", 110), ("1.1", 110)).await;

    order(&cluster, "pg force-backfill 1.1").await;
    slots_are(&cluster, ("1.1", 254), ("1.0", 110)).await;
    pg_in(&cluster, "1.1", "forced_backfill").await;
    order(&cluster, "pg cancel-force-backfill 1.1").await;
    pg_where(&cluster, "1.1", |pg| !pg.state.contains("forced")).await;

    cluster.set("osd_recovery_sleep", 0).await;
    cluster.healed(&objects).await;
    cluster.run("pg force-recovery 1.1").await.says("needs no recovery");
}

#[tokio::test]
async fn any_monitor_relays_an_action_past_a_dead_or_frozen_primary() {
    let mut cluster = Cluster::start(3, 3).await;
    place(&cluster, PG, &[0, 1, 2]).await;
    cluster.clean().await;
    for monitor in &cluster.monitors {
        monitor.call("POST /v1/pgs/1.0/cancel-force-recovery").await.ok();
    }
    cluster.kill("osd-0");
    cluster.monitors[1].call("POST /v1/pgs/1.0/scrub").await.ok();
    pg_where(&cluster, PG, |pg| pg.acting == ids(&[1, 2]) && pg.scrubs.count == 1).await;

    cluster.start_osd(0).await;
    cluster.clean().await;
    cluster.signal("osd-0", Signal::STOP);
    cluster.monitors[2].call("POST /v1/pgs/1.0/deep-scrub").await.ok();
    pg_where(&cluster, PG, |pg| pg.scrubs.count == 2).await;
}
