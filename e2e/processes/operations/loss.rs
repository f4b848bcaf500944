//! Down PGs, unfound objects, and OSDs that are lost or purged.

use shoal_client::Error;
use shoal_protocol::api::PgActionDone;

use super::*;
use crate::harness::{Process, random_objects, shoal};

#[tokio::test]
async fn a_down_pg_starts_once_its_osd_is_lost_and_that_osds_return_is_repaired() {
    let mut cluster = with_one_pg(3, &[0, 1, 2]).await;
    let mut objects = random_objects("kept-", 5, 1000);
    cluster.put_all(&objects).await;
    cluster.kill_osd(1).await;
    cluster.kill_osd(2).await;
    cluster.put_all(&random_objects("kept-", 3, 500)).await;
    cluster.put_all(&random_objects("lost-", 3, 500)).await;
    cluster.run("osd lost 0 --confirm").await.fails("osd.0 is up");
    cluster.kill_osd(0).await;
    cluster.start_osd(1).await;
    cluster.start_osd(2).await;

    assert_eq!(pg_in(&cluster, PG, "down").await.blocked_by, ids(&[0]));
    health_says(&cluster, "PG_AVAILABILITY", "`shoal osd lost 0`").await;
    cluster.run("pg query 1.0").await.says("It waits for osd.0");
    cluster.run("osd lost 0").await.fails("1 PG (1.0) may be lost");
    cluster.monitor().call("POST /v1/osds/0/lost").await.refused(409);
    assert!(!cluster.map().await.osds[0].lost);

    order(&cluster, "osd lost 0 --confirm").await;
    cluster.run("osd tree").await.says("down, in, lost");
    let later = random_objects("kept-", 1, 700);
    cluster.put_all(&later).await;
    objects.extend(later);

    cluster.start_osd(0).await;
    cluster.healed(&objects).await;
    assert!(!cluster.map().await.osds[0].lost);
}

/// osd.0 alone overwrites `changed` and creates `created`. osd.1 gets the log, but not the data.
async fn with_unfound_objects() -> Cluster {
    let mut cluster = with_one_pg(3, &[0, 1]).await;
    let pool = cluster.pool();
    pool.put("changed", "old").await.unwrap();
    cluster.kill_osd(1).await;
    pool.put("changed", "new").await.unwrap();
    pool.put("created", "new").await.unwrap();
    order(&cluster, "osd set norecover").await;
    cluster.start_osd(1).await;
    pg_where(&cluster, PG, |pg| pg.state == "active+recovery_wait+degraded").await;
    cluster.kill_osd(0).await;
    place(&cluster, PG, &[1, 2]).await;
    order(&cluster, "osd unset norecover").await;

    let mut query = pg_in(&cluster, PG, "recovery_unfound").await;
    query.unfound.sort();
    assert_eq!(
        (query.unfound, query.blocked_by),
        (vec!["changed".into(), "created".into()], ids(&[0]))
    );
    cluster
}

#[tokio::test]
async fn unfound_objects_are_kept_while_a_holder_may_return_and_found_when_it_does() {
    let mut cluster = with_unfound_objects().await;
    health_says(&cluster, "OBJECT_UNFOUND", "waiting for osd.0").await;
    cluster.run("osd lost 0").await.fails("2 unfound objects");
    let reply = cluster.monitor().call("POST /v1/pgs/1.0/mark-unfound-lost?mode=delete").await;
    assert!(reply.refused(409).contains("osd.0 may still hold"));

    cluster.start_osd(0).await;
    cluster.clean().await;
    for name in ["changed", "created"] {
        assert_eq!(cluster.pool().get(name).await.unwrap().data, "new");
    }
}

#[tokio::test]
async fn unfound_objects_are_reverted_or_deleted() {
    for (mode, left) in [("revert", Ok("old".into())), ("delete", Err(Error::NotFound))] {
        let cluster = with_unfound_objects().await;
        order(&cluster, "osd lost 0 --confirm").await;
        health_says(&cluster, "OBJECT_UNFOUND", "shoal pg mark-unfound-lost 1.0").await;
        let line = format!("pg mark-unfound-lost 1.0 {mode}");
        cluster.run(&line).await.fails("\n  changed");
        assert_eq!(pg_in(&cluster, PG, "recovery_unfound").await.unfound.len(), 2);

        let done: PgActionDone =
            cluster.run(&format!("{line} --confirm --format json")).await.json();
        assert!(done.message.ends_with(if left.is_ok() { "1 deleted" } else { "2 deleted" }));
        cluster.clean().await;
        let pool = cluster.pool();
        assert_eq!(pool.get("changed").await.map(|object| object.data), left);
        assert_eq!(pool.get("created").await.err(), Some(Error::NotFound));
    }
}

#[tokio::test]
async fn a_purge_needs_confirmation_unless_it_is_safe_and_is_for_good() {
    let mut cluster = Cluster::start(1, 5).await;
    let objects = random_objects("object-", 40, 1000);
    cluster.put_all(&objects).await;
    cluster.run("osd purge 4 --confirm").await.fails("osd.4 is up");
    cluster.kill_osd(4).await;
    cluster.run("osd purge 4").await.fails("--confirm");
    order(&cluster, "osd purge 4 --confirm").await;
    cluster.healed(&objects).await;

    order(&cluster, "osd out 3").await;
    cluster.healed(&objects).await;
    // The monitors hear a little later that its copies are gone.
    let ask =
        async || only_if(cluster.run("osd safe-to-destroy 3").await, |it| it.status.success());
    eventually("osd.3 to be safe to destroy", ask).await;
    cluster.kill_osd(3).await;
    order(&cluster, "osd purge 3").await;
    assert_eq!(cluster.map().await.osds.len(), 3);
    cluster.monitor().call("POST /v1/osds/3/purge?confirm=true").await.refused(404);
    health_where(&cluster, <[_]>::is_empty).await;

    let (address, monitors) = (cluster.osds[3].address, cluster.monitor_list());
    let mut command = shoal(&format!("osd --listen {address} --monitors {monitors} --data"));
    command.arg(cluster.site.path("osd-3"));
    let mut purged = Process::spawn(&mut command, &cluster.site.path("purged.log"));
    assert!(!purged.exit().await.success());
    assert!(purged.output().contains("purged; start the OSD with an empty data folder"));
    cluster.healed(&objects).await;
}
