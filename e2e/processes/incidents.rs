//! Failures that operators of similar systems have met.

mod backfill;

use shoal_protocol::api::{OsdMapView, Status};

use crate::harness::{Cluster, Http, POOL, eventually, only_if, random_objects};

#[tokio::test]
async fn everything_restarts_with_new_addresses_and_then_with_swapped_ones() {
    let mut cluster = Cluster::start(3, 4).await;
    let mut objects = random_objects("object-", 60, 1000);
    cluster.put_all(&objects).await;
    let uuids = |map: &OsdMapView| Vec::from_iter(map.osds.iter().map(|osd| osd.uuid));

    for round in ["new", "swapped", "swapped between roles"] {
        let before = cluster.map().await;
        cluster.kill_all();
        match round {
            "new" => {
                cluster.monitors = (3..6).map(|it| Http::new(cluster.site.monitor(it))).collect();
                cluster.osds = (4..8).map(|it| Http::new(cluster.site.osd(it))).collect();
            }
            "swapped" => {
                cluster.monitors.rotate_left(1);
                cluster.osds.rotate_left(1);
            }
            _ => cluster.monitors.swap_with_slice(&mut cluster.osds[..3]),
        }
        (0..4).for_each(|index| cluster.spawn_osd(index));
        (0..3).for_each(|index| cluster.spawn_monitor(index));

        let is_moved = |map: &OsdMapView| {
            let mut osds = map.osds.iter().zip(&cluster.osds);
            osds.all(|(osd, http)| osd.up && osd.address == http.address.to_string())
        };
        let after = cluster.map_where(round, is_moved).await;
        assert_eq!((after.cluster, uuids(&after)), (before.cluster, uuids(&before)));
        eventually("all three monitors", async || {
            let monitors = cluster.monitor().try_get::<Status>("/v1/status").await?.monitors;
            only_if(monitors, |it| (it.total, it.quorum.len()) == (3, 3))
                .map_err(|monitors| format!("{monitors:?}"))
        })
        .await;
        let more = random_objects(round, 20, 1000);
        cluster.put_all(&more).await;
        objects.extend(more);
        cluster.healed(&objects).await;
    }
}

#[cfg(target_os = "linux")]
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_frozen_primary_is_replaced_and_gives_no_stale_read_when_it_wakes() {
    use bytes::Bytes;
    use rustix::process::Signal;
    use serde_json::json;
    use shoal_protocol::api::Located;

    use crate::harness::{ADMIN_TOKEN, Wire};
    use crate::thrash::{Cut, Node, Rig};

    let rig = Rig::start(1, 3).await;
    rig.set("client_op_timeout", 2).await;
    rig.change(&format!("PUT /v1/pools/{POOL}"), json!({"pg_num": 1})).await;
    let pool = rig.pool().with_timeout(crate::harness::PATIENCE);
    let read = format!("GET /v1/pools/{POOL}/objects/object");

    // If it wakes cut off, nothing but its lease tells it that it may have been replaced.
    for wakes_cut_off in [false, true] {
        pool.put("object", "stale").await.unwrap();
        let route = format!("GET /v1/pools/{POOL}/locate/object");
        let index = eventually("a primary that serves", async || {
            let Located { up, acting, .. } = rig.monitors[0].call(&route).await.ok().json();
            let acting = only_if(acting, |it| it.len() == 3 && *it == up).map_err(|_| None)?;
            let index = acting[0].0 as usize;
            let reply = rig.osds[index].call(&read).await;
            only_if(reply, |reply| reply.body == "stale").map(|_| index).map_err(Some)
        })
        .await;
        let (primary, osd) = (Node::Osd(index), &rig.osds[index]);

        rig.signal(primary, Signal::STOP);
        let others = rig.daemons().filter(|&node| wakes_cut_off && node != primary);
        let partition = rig.network.partition(others.flat_map(|it| Cut::both_ways(primary, it)));
        pool.put("object", "fresh").await.unwrap();
        let bearer = format!("Authorization: Bearer {ADMIN_TOKEN}");
        let mut waiting = Wire::open(osd.address, &read, &["Connection: close", &bearer]).await;
        rig.signal(primary, Signal::CONT);

        let (status, body) = (waiting.status().await, Bytes::from(waiting.closed().await));
        let is_fresh = status == 200 && body == "fresh";
        assert!(status == 503 || (is_fresh && !wakes_cut_off), "{status}: {body:?}");
        drop(partition);
        let served = async || only_if(osd.call(&read).await, |reply| reply.status != 503);
        assert_eq!(eventually("the woken OSD to serve", served).await.ok().body, "fresh");
    }
    let (cluster, _proxies) = rig.into_cluster();
    cluster.healed(&[("object".to_owned(), Bytes::from("fresh"))].into()).await;
}

#[tokio::test]
async fn an_osd_that_returns_with_an_empty_disk_is_new_and_never_answers_for_the_old_one() {
    let mut cluster = Cluster::start(1, 3).await;
    cluster.put_all(&random_objects("object-", 40, 1000)).await;
    cluster.kill_osd(2).await;
    let objects = random_objects("object-", 40, 1000);
    cluster.put_all(&objects).await;
    cluster.set("client_op_timeout", 1).await;

    // Only osd.0 and osd.1 have the latest writes. The flag keeps osd.0 up in the map, so that
    // everyone goes on calling its address.
    cluster.kill_osd(1).await;
    cluster.change("PUT /v1/flags/nodown", "").await;
    cluster.kill("osd-0");
    std::fs::remove_dir_all(cluster.site.path("osd-0")).unwrap();
    cluster.osds.push(Http::new(cluster.osds[0].address));
    cluster.start_osd(3).await;
    cluster.start_osd(2).await;
    let map = cluster.map().await;
    assert!(map.osds[0].address == map.osds[3].address && map.osds[0].uuid != map.osds[3].uuid);

    // Had the newcomer said "I hold nothing" in its place, osd.2 would serve its old copies.
    let serves_nothing = async |cluster: &Cluster| {
        let reads = objects.keys().zip([2, 3].into_iter().cycle()).map(async |(name, index)| {
            let read = format!("GET /v1/pools/{POOL}/objects/{name}");
            cluster.osds[index].call(&read).await.refused(503);
        });
        futures_util::future::join_all(reads).await;
    };
    serves_nothing(&cluster).await;
    cluster.change("DELETE /v1/flags/nodown", "").await;
    cluster.pgs_where("every PG to be down", |pg| pg.state.contains("down")).await;
    serves_nothing(&cluster).await;

    cluster.start_osd(1).await;
    cluster.change("POST /v1/osds/0/out", "").await;
    cluster.healed(&objects).await;
    assert!(!cluster.map().await.osds[0].up);
}
