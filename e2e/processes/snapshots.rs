//! Pool snapshots, through each way in.

use futures_util::TryStreamExt;
use serde_json::{Value, json};
use shoal_client::{Error, Keys};

use crate::harness::{Cluster, eventually, only_if, random_bytes, random_objects};

const MIB: u64 = 1 << 20;

#[tokio::test]
async fn a_small_change_to_a_large_object_costs_little_even_after_a_backfill() {
    let mut cluster = Cluster::without_pool(1, 4).await;
    cluster.set_pool(json!({"pg_num": 1})).await;
    cluster.shorten_logs().await;
    let (pool, old, change) = (cluster.pool(), random_bytes(32 << 20), random_bytes(4096));
    pool.put("large", old.clone()).await.unwrap();
    let before = cluster.extent_bytes();
    cluster.run("snapshot create monday").await.text();
    pool.write_at("large", 5_000_000, change.clone()).await.unwrap();
    assert_eq!(cluster.extent_bytes(), before);
    cluster.put_all(&random_objects("filler-", 10, 10)).await;

    let acting = cluster.clean().await.remove(0).acting;
    let target = (0..4).find(|&index| acting.iter().all(|osd| osd.0 as usize != index)).unwrap();
    cluster.kill_osd(acting[0].0 as usize).await;
    cluster.change(&format!("POST /v1/osds/{}/out", acting[0].0), "").await;
    cluster.pgs_where("a backfill", |pg| pg.state == "active+clean" && pg.acting != acting).await;
    let (objects, bytes) = cluster.osds[target].received("backfill").await;
    assert_eq!((objects, bytes), (12, 32 * MIB + 4096 + 100));
    assert!(
        cluster.extent_bytes() < before + MIB,
        "{} is far over {before}",
        cluster.extent_bytes()
    );

    // Only what was backfilled is left to answer.
    cluster.set_pool(json!({"min_size": 1})).await;
    for osd in &acting[1..] {
        cluster.kill_osd(osd.0 as usize).await;
    }
    let new = [&old[..5_000_000], &change, &old[5_004_096..]].concat();
    assert!(pool.get("large").await.unwrap().data == new);
    pool.delete("large").await.unwrap();
    assert!(pool.at_snapshot("monday").get("large").await.unwrap().data == old);
    cluster.run("snapshot rm monday").await.text();
    eventually("the space", async || only_if(cluster.extent_bytes(), |&bytes| bytes < MIB)).await;
}

#[tokio::test]
async fn objects_are_read_listed_and_rolled_back_as_a_snapshot_has_them() {
    let cluster = Cluster::start(1, 3).await;
    let (pool, osd, monitor) = (cluster.pool(), &cluster.osds[0], cluster.monitor());
    pool.put("changed", "old").attribute("age", "old").await.unwrap();
    pool.update("changed").set_omap("key", "old").await.unwrap();
    pool.put("deleted", "gone").await.unwrap();
    monitor.call("PUT /v1/pools/data/snapshots/monday").await.ok();
    pool.update("changed").attribute("age", "new").set_omap("key", "new").await.unwrap();
    pool.append("changed", " and new").await.unwrap();
    pool.delete("deleted").await.unwrap();
    pool.put("added", "late").await.unwrap();
    // To ask again changes nothing.
    monitor.call("PUT /v1/pools/data/snapshots/monday").await.ok();

    let then = pool.at_snapshot("monday");
    let listed: Vec<_> = then
        .list_all(Keys::all().limit(1))
        .map_ok(|it| (it.name, it.size))
        .try_collect()
        .await
        .unwrap();
    assert_eq!(listed, [("changed".to_owned(), 3), ("deleted".to_owned(), 4)]);
    assert_eq!(then.omap_value("changed", "key").await.unwrap().1.unwrap(), "old");
    assert_eq!(then.stat("changed").await.unwrap().attributes["age"], "old");
    assert!(matches!(then.put("changed", "x").await, Err(Error::Invalid(_))));
    assert_eq!(
        osd.call("GET /v1/pools/data/objects/deleted?snapshot=monday").await.ok().text(),
        "gone"
    );
    assert_eq!(cluster.run("get changed - --snapshot monday").await.text(), "old");
    assert_eq!(cluster.run("snapshot ls --format json").await.json::<Value>()[0]["name"], "monday");
    for (request, status, cause) in [
        ("GET /v1/pools/data/objects/added?snapshot=monday", 404, "does not exist"),
        ("GET /v1/pools/data/objects/added?snapshot=friday", 404, "no snapshot"),
        ("GET /v1/pools/data/objects?snapshot=a%2Fb", 400, "a snapshot's name"),
        ("DELETE /v1/pools/data/objects/changed?snapshot=monday", 400, "snapshot"),
        ("PUT /v1/pools/data/objects/changed?snapshot=monday", 400, "snapshot"),
        ("POST /v1/pools/data/rollback/changed", 400, "snapshot"),
    ] {
        let reply = osd.call(request).await;
        assert!(reply.refused(status).contains(cause), "{reply:?}");
    }
    monitor.call("DELETE /v1/pools/data/snapshots/friday").await.refused(404);

    osd.call("POST /v1/pools/data/rollback/changed?snapshot=monday").await.ok();
    cluster.run("snapshot rollback monday deleted added").await.text();
    cluster.run("snapshot rm monday").await.text();
    assert!(matches!(then.get("changed").await, Err(Error::NoSuchSnapshot(_))));
    assert_eq!(pool.omap_value("changed", "key").await.unwrap().1.unwrap(), "old");
    eventually("the clones to go", async || only_if(osd.inventory().await, |all| all.len() == 2))
        .await;
    cluster
        .assert_holds(&[("changed".into(), "old".into()), ("deleted".into(), "gone".into())].into())
        .await;
}
