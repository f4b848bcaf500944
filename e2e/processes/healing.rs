//! Log recovery and backfill.

use std::collections::BTreeMap;
use std::time::Instant;

use bytes::Bytes;
use serde_json::json;
use shoal_client::{Keys, Pool};
use shoal_map::OsdId;
use shoal_protocol::api::{Health, OsdMapView, PgSummary, Status};

use crate::harness::{Cluster, PATIENCE, eventually, only_if, random_bytes, random_objects};

#[tokio::test]
async fn a_lost_osd_goes_down_and_out_and_its_data_is_backfilled() {
    let mut cluster = Cluster::start(3, 4).await;
    cluster.shorten_logs().await;
    let mut objects = random_objects("before-", 200, 3000);
    cluster.put_all(&objects).await;
    cluster.healed(&objects).await;

    cluster.kill_osd(1).await;
    let down = cluster.map().await;
    assert!(down.osds[1].r#in);
    let status = eventually("degraded objects", async || {
        let status: Status = cluster.monitor().call("GET /v1/status").await.json();
        only_if(status, |status| status.objects.degraded > 0)
    })
    .await;
    assert!(
        status.health != Health::Ok && status.checks.iter().any(|check| check.code == "OSD_DOWN")
    );

    // The flag holds the PGs in the middle, so that clients are sure to write under pg_temp.
    cluster.change("PUT /v1/flags/nobackfill", "").await;
    cluster.set("mon_osd_down_out_interval", 1).await;
    cluster.map_where("out, and pg_temp", |map| !map.osds[1].r#in && !map.pg_temp.is_empty()).await;
    let (during, after) = (random_objects("before-", 50, 500), random_objects("late-", 100, 500));
    cluster.put_all(&during).await;
    tokio::join!(cluster.change("DELETE /v1/flags/nobackfill", ""), cluster.put_all(&after));
    objects.extend(during.into_iter().chain(after));
    cluster.healed(&objects).await;

    let mut backfilled = 0;
    for (_, osd) in cluster.running_osds() {
        backfilled += osd.received("backfill").await.0;
    }
    assert!(backfilled > 0);
    let past: OsdMapView =
        cluster.monitor().call(&format!("GET /v1/osdmap?epoch={}", down.epoch)).await.json();
    assert_eq!(past, down);

    // One that was marked out automatically is in again when it boots, and the strays go.
    cluster.start_osd(1).await;
    assert!(cluster.map().await.osds[1].r#in);
    cluster.healed(&objects).await;
    assert!(cluster.clean().await.iter().any(|pg| pg.acting.contains(&OsdId(1))));
}

#[tokio::test]
async fn an_osd_that_missed_100_overwrites_and_100_deletes_receives_only_those() {
    let mut cluster = Cluster::start(1, 3).await;
    let mut objects = random_objects("object-", 500, 4000);
    cluster.put_all(&objects).await;
    cluster.kill_osd(2).await;

    // Twice, as only the newest version should move.
    cluster.put_all(&random_objects("object-", 100, 2000)).await;
    let overwritten = random_objects("object-", 100, 1000);
    cluster.put_all(&overwritten).await;
    objects.extend(overwritten);
    let pool = cluster.pool();
    for name in objects.split_off("object-0400").keys() {
        pool.delete(name).await.unwrap();
    }

    cluster.start_osd(2).await;
    cluster.healed(&objects).await;
    assert_eq!(objects.len(), 400);
    for (index, osd) in cluster.running_osds() {
        let expected = if index == 2 { (100, 100 * 1000) } else { (0, 0) };
        assert_eq!(osd.received("recovery").await, expected, "osd.{index}");
        assert_eq!(osd.received("backfill").await, (0, 0), "osd.{index}");
    }
}

/// The most that any one OSD was seen to have.
#[derive(Debug, Default)]
struct Peaks {
    local_slots: u64,
    remote_slots: u64,
    queued: u64,
    rops: u64,
}

async fn sample(cluster: &Cluster, peaks: &mut Peaks) {
    for (_, osd) in cluster.running_osds() {
        let [local, remote] = osd.reservers().await;
        let sides =
            [(local, "local", &mut peaks.local_slots), (remote, "remote", &mut peaks.remote_slots)];
        for (dump, side, peak) in sides {
            let labels = [&format!("reserver=\"{side}\""), "state=\"granted\""];
            let granted = osd.metric("shoal_reservations", &labels).await;
            *peak = granted.max(dump.in_progress.len() as u64).max(*peak);
            peaks.queued = peaks.queued.max(dump.queues.len() as u64);
        }
        peaks.rops = peaks.rops.max(osd.metric("shoal_rops_active", &[]).await);
    }
}

#[tokio::test]
async fn slots_and_rops_reach_their_limits_and_never_pass_them() {
    const SLOTS: u64 = 2;
    const ROPS: u64 = 3;
    let mut cluster = Cluster::without_pool(1, 3).await;
    cluster.set_pool(json!({"pg_num": 16})).await;
    cluster.set("osd_max_backfills", SLOTS).await;
    cluster.set("osd_recovery_max_active", ROPS).await;
    cluster.set("osd_recovery_max_single_start", 8).await;
    // Small chunks make each object a long run of rops.
    cluster.set("osd_recovery_max_chunk", 4096).await;

    for kind in ["recovery", "backfill"] {
        if kind == "backfill" {
            cluster.shorten_logs().await;
        }
        cluster.kill_osd(0).await;
        let objects = random_objects("object-", 200, 64 << 10);
        cluster.put_all(&objects).await;
        cluster.start_osd(0).await;

        let (mut peaks, deadline) = (Peaks::default(), Instant::now() + 2 * PATIENCE);
        loop {
            sample(&cluster, &mut peaks).await;
            let pgs: Vec<PgSummary> = cluster.monitor().call("GET /v1/pgs").await.json();
            if pgs.iter().all(|pg| pg.state == "active+clean") {
                break;
            }
            assert!(Instant::now() < deadline, "{kind} did not end: {pgs:?}");
        }
        let seen = (peaks.local_slots, peaks.remote_slots, peaks.rops, peaks.queued > 0);
        assert_eq!(seen, (SLOTS, SLOTS, ROPS, true), "{kind}: {peaks:?}");
        cluster.healed(&objects).await;
        assert!(cluster.osds[0].received(kind).await.0 > 0);
    }
}

async fn whole_omap(pool: &Pool, name: &str) -> BTreeMap<String, Bytes> {
    let (mut omap, mut keys) = (BTreeMap::new(), Keys::all());
    loop {
        let (_, page) = pool.omap(name, keys).await.unwrap();
        omap.extend(page.entries.into_iter().map(|entry| (entry.key, entry.value)));
        let Some(last) = page.next else { return omap };
        keys = Keys::all().after(last);
    }
}

async fn large_objects_survive(kind: &str) {
    let mut cluster = Cluster::without_pool(1, 3).await;
    cluster.set_pool(json!({"pg_num": 2, "min_size": 1})).await;
    cluster.set("osd_recovery_max_chunk", 100_000).await;
    if kind == "backfill" {
        cluster.shorten_logs().await;
    }
    // The OSD that goes away is the primary of some PG, so that it pulls as well.
    let away = cluster.clean().await[0].acting[0].0 as usize;
    let pool = cluster.pool();
    let large = random_objects("large-", 6, (3 << 20) + 17);
    for name in large.keys() {
        pool.put(name, random_bytes(4 << 20)).attribute("stale", "yes").await.unwrap();
        pool.update(name).set_omap("stale", "yes").await.unwrap();
    }

    cluster.kill_osd(away).await;
    let omap = random_objects("key-", 1500, 300);
    let entries: Vec<_> = omap.clone().into_iter().collect();
    for (name, data) in &large {
        pool.put(name, data.clone()).attribute("name", name).await.unwrap();
        for batch in entries.chunks(500) {
            let set = batch
                .iter()
                .cloned()
                .fold(pool.update(name), |write, (key, value)| write.set_omap(key, value));
            set.await.unwrap();
        }
    }
    let mut objects = random_objects("filler-", 40, 10);
    cluster.put_all(&objects).await;
    objects.extend(large.clone());
    cluster.start_osd(away).await;
    cluster.healed(&objects).await;
    assert_eq!(cluster.osds[away].received(kind).await.0, objects.len() as u64);

    // Now every answer can only come from what it received.
    for other in (0..3).filter(|&other| other != away) {
        cluster.kill_osd(other).await;
    }
    for (name, data) in &large {
        let object = pool.get(name).await.unwrap();
        assert!(object.data == data);
        assert_eq!(object.metadata.attributes, [("name".to_owned(), name.clone())].into());
        assert!(whole_omap(&pool, name).await == omap);
    }
}

#[tokio::test]
async fn large_objects_keep_their_omap_and_attributes_through_log_recovery() {
    large_objects_survive("recovery").await;
}

#[tokio::test]
async fn large_objects_keep_their_omap_and_attributes_through_backfill() {
    large_objects_survive("backfill").await;
}
