//! A pool of 4 data and 2 parity shards.

use std::cell::{Cell, RefCell};

use futures_util::future::join_all;
use serde_json::{Value, json};
use shoal_client::{ByteRange, Error};
use shoal_map::Erasure;

use crate::harness::{Cluster, Objects, eventually, only_if, random_bytes, random_objects};

const CODE: Erasure = Erasure { k: 4, m: 2 };

async fn coded(osds: usize) -> Cluster {
    let cluster = Cluster::without_pool(1, osds).await;
    cluster.set_pool(json!({"erasure": CODE, "pg_num": 8})).await;
    cluster
}

#[tokio::test]
async fn it_takes_half_as_much_again_and_outlives_any_two_osds() {
    let mut cluster = coded(6).await;
    let mut objects = random_objects("large-", 8, 4 << 20);
    cluster.put_all(&objects).await;
    assert_eq!(cluster.extent_bytes(), 8 * (6 << 20));
    objects.extend(
        random_objects("small-", 30, 1001).into_iter().chain(random_objects("empty-", 1, 0)),
    );
    cluster.put_all(&objects).await;
    cluster.has_every_shard(CODE, &objects).await;

    // With just k shards left, a PG serves only if the operator allows it.
    cluster.set_pool(json!({"min_size": 4})).await;
    for first in 0..5 {
        cluster.kill_osd(first).await;
        for second in first + 1..6 {
            cluster.kill_osd(second).await;
            cluster.assert_holds(&objects).await;
            cluster.start_osd(second).await;
            // Until it has peered again, a PG needs all four of the shards that served alone.
            cluster.pgs_where("peering", |pg| pg.state.starts_with("active")).await;
        }
        cluster.start_osd(first).await;
        cluster.clean().await;
    }
}

#[tokio::test]
async fn two_lost_osds_are_rebuilt_by_the_log_and_by_backfill() {
    let mut cluster = coded(10).await;
    let mut objects = random_objects("large-", 6, (5 << 20) + 17);
    objects.extend(random_objects("small-", 100, 3000));
    cluster.put_all(&objects).await;
    for (pair, kind) in [([0, 1], "recovery"), ([2, 3], "backfill")] {
        if kind == "backfill" {
            cluster.shorten_logs().await;
            cluster.put_all(&random_objects("small-", 100, 0)).await;
            cluster.put_all(&objects).await;
        }
        for osd in pair {
            cluster.kill_osd(osd).await;
        }
        for osd in pair {
            cluster.change(&format!("POST /v1/osds/{osd}/out"), "").await;
        }
        cluster.has_every_shard(CODE, &objects).await;
        let received = join_all(cluster.running_osds().map(|(_, osd)| osd.received(kind))).await;
        assert!(received.iter().any(|&(objects, _)| objects > 0), "no {kind}");
    }
    // What is left of most objects now includes rebuilt shards.
    cluster.set_pool(json!({"min_size": 4})).await;
    cluster.kill_osd(4).await;
    cluster.kill_osd(5).await;
    cluster.assert_holds(&objects).await;
}

#[tokio::test]
async fn when_every_osd_is_killed_in_mid_write_each_object_is_old_or_new() {
    let mut cluster = coded(6).await;
    let objects = RefCell::new(Objects::new());
    for _ in 0..3 {
        let (acknowledged, osds) = (Cell::new(0), cluster.osds.clone());
        // Each ends with the one write whose outcome it does not know.
        let write = async |writer: usize| loop {
            let (name, data) = (
                format!("{writer}-{}", fastrand::u8(..2)),
                random_bytes(fastrand::usize(1..600_000)),
            );
            let old = objects.borrow().get(&name).cloned().filter(|_| fastrand::bool());
            let request = match old {
                Some(_) => format!("PUT /v1/pools/data/objects/{name}?append=true"),
                None => format!("PUT /v1/pools/data/objects/{name}"),
            };
            let new = bytes::Bytes::from([old.unwrap_or_default(), data.clone()].concat());
            let Ok(reply) = osds[writer % 6].try_send(&request, &[], data).await else {
                return (name, new);
            };
            reply.ok();
            objects.borrow_mut().insert(name, new);
            acknowledged.set(acknowledged.get() + 1);
        };
        let crash = async {
            eventually("writes", async || only_if(acknowledged.get(), |&writes| writes >= 60))
                .await;
            cluster.kill_all();
        };
        let (unknown, ()) = tokio::join!(join_all((0..12).map(&write)), crash);
        cluster.spawn_monitor(0);
        for index in 0..6 {
            cluster.start_osd(index).await;
        }

        let mut expected = objects.take();
        for (name, new) in unknown {
            let reply = cluster.osds[0].call(&format!("GET /v1/pools/data/objects/{name}")).await;
            let found = (reply.status != 404).then(|| reply.ok().body);
            assert!(
                found == Some(new) || found.as_ref() == expected.get(&name),
                "{name} is neither old nor new"
            );
            expected.extend(found.map(|data| (name, data)));
        }
        cluster.assert_holds(&expected).await;
        cluster.has_every_shard(CODE, &expected).await;
        objects.replace(expected);
    }
}

#[tokio::test]
async fn it_does_what_it_can_and_says_what_it_cannot() {
    let mut cluster = Cluster::without_pool(1, 3).await;
    cluster.run("pool create data --erasure 2+1 --pg-num 1 --min-size 2").await.text();
    cluster.clean().await;
    let (pool, data) = (cluster.pool(), random_bytes(100_000));
    pool.put("a", data.slice(..777)).attribute("colour", "red").await.unwrap();
    pool.append("a", data.slice(777..)).await.unwrap();
    for (offset, length) in [(0, 1), (127, 2), (700, 70_000), (99_999, 5)] {
        let object = pool.get_range("a", ByteRange::From { offset, length }).await.unwrap();
        assert!(object.data == data[offset as usize..100_000.min((offset + length) as usize)]);
        assert_eq!(
            (object.metadata.size, &*object.metadata.attributes["colour"]),
            (100_000, "red")
        );
    }
    for refused in [pool.write_at("a", 5, "x").await, pool.update("a").set_omap("k", "v").await] {
        assert!(
            matches!(&refused, Err(Error::Invalid(why)) if why.contains("erasure-coded")),
            "{refused:?}"
        );
    }
    for (body, status, cause) in [
        (json!({"erasure": {"k": 3, "m": 1}}), 409, "cannot change"),
        (json!({"size": 4}), 400, "k + m"),
        (json!({"min_size": 1}), 400, "from k to k + m"),
    ] {
        let reply = cluster.monitor().send("PUT /v1/pools/data", &[], body.to_string()).await;
        assert!(reply.refused(status).contains(cause), "{reply:?}");
    }
    cluster.run("pool create other --erasure 4").await.fails("4+2");
    cluster.run("pool create other --erasure 1+1").await.fails("a k from 2");

    let victim = cluster.clean().await[0].acting[1];
    cluster.kill_osd(victim.0 as usize).await;
    cluster.pgs_where("a hole", |pg| pg.state.starts_with("active+undersized")).await;
    let pgs: Value = cluster.monitor().call("GET /v1/pgs").await.json();
    assert!(pgs[0]["acting"][1].is_null() && pgs[0]["acting"][2].is_number(), "{pgs}");
    cluster.run("pg explain 1.0").await.says("at least 2 of 3 shards");
}
