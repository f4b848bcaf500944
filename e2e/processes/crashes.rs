//! What goes on, and what is kept, when monitors or whole clusters die.

use std::cell::{Cell, RefCell};

use futures_util::future::join_all;
use rustix::process::Signal;
use shoal_map::Flag;
use shoal_protocol::api::{OsdMapView, Status};

use crate::harness::{Cluster, Http, Objects, eventually, only_if, random_bytes, random_objects};

async fn status(monitor: &Http, quorum: usize) -> Status {
    eventually("a quorum", async || {
        let status: Status = monitor.try_get("/v1/status").await?;
        only_if(status, |status| status.monitors.quorum.len() == quorum)
            .map_err(|status| format!("{status:?}"))
    })
    .await
}

#[tokio::test]
async fn epochs_go_on_after_the_leader_is_killed() {
    let mut cluster = Cluster::start(3, 4).await;
    let objects = random_objects("object-", 20, 1000);
    cluster.put_all(&objects).await;
    let before = cluster.map().await;
    let leader = status(cluster.monitor(), 3).await.monitors.leader.unwrap();
    let index =
        cluster.monitors.iter().position(|monitor| monitor.address.to_string() == leader).unwrap();
    cluster.kill(&format!("mon-{index}"));

    // One change from an operator, and one that the OSDs must report to the new leader.
    cluster.change("PUT /v1/flags/noscrub", "").await;
    cluster.kill_osd(3).await;
    cluster.change("POST /v1/osds/3/out", "").await;
    cluster.healed(&objects).await;
    assert_ne!(status(cluster.monitor(), 2).await.monitors.leader.unwrap(), leader);
    let after = cluster.map().await;
    assert!(after.epoch > before.epoch && after.flags == [Flag::NoScrub], "{after:?}");

    cluster.spawn_monitor(index);
    status(&cluster.monitors[index], 3).await;
    for monitor in &cluster.monitors {
        for map in [&before, &after] {
            let path = format!("/v1/osdmap?epoch={}", map.epoch);
            let kept: OsdMapView = eventually(&path, async || monitor.try_get(&path).await).await;
            assert_eq!(kept, *map);
        }
    }
}

#[tokio::test]
async fn objects_are_served_with_no_monitor_quorum() {
    let mut cluster = Cluster::start(3, 3).await;
    cluster.set("client_op_timeout", 5).await;
    let mut objects = random_objects("before-", 16, 1000);
    let pool = cluster.pool();
    for (name, data) in &objects {
        pool.put(name, data.clone()).await.unwrap();
    }
    // Each OSD's own client has a map by the time it has served a request.
    for osd in &cluster.osds {
        osd.call("GET /v1/pools/data/objects").await.ok();
    }

    for doomed in [&["mon-0", "mon-1"][..], &["mon-2"]] {
        doomed.iter().for_each(|name| cluster.kill(name));
        if doomed.len() == 2 {
            cluster.monitor().call("PUT /v1/flags/noscrub").await.refused(503);
        }
        for (index, (name, data)) in random_objects(doomed[0], 16, 1000).into_iter().enumerate() {
            let request = format!("PUT /v1/pools/data/objects/{name}");
            cluster.osds[index % 3].send(&request, &[], data.clone()).await.ok();
            pool.put(&format!("{name}-twin"), data.clone()).await.unwrap();
            objects.extend([(format!("{name}-twin"), data.clone()), (name, data)]);
        }
        for (index, (name, data)) in objects.iter().enumerate() {
            let reply =
                cluster.osds[index % 3].call(&format!("GET /v1/pools/data/objects/{name}")).await;
            assert_eq!(reply.ok().body, data);
            assert_eq!(pool.get(name).await.unwrap().data, data);
        }
    }

    (0..3).for_each(|index| cluster.spawn_monitor(index));
    cluster.healed(&objects).await;
}

#[tokio::test]
async fn nothing_acknowledged_is_lost_when_every_process_is_killed_at_once() {
    const WRITERS: usize = 8;
    let mut cluster = Cluster::start(3, 4).await;
    let objects = RefCell::new(Objects::new());
    for round in 0..3 {
        let acknowledged = Cell::new(0);
        let osds = cluster.osds.clone();
        // Each ends with the one write whose outcome it does not know.
        let write = async |writer: usize| loop {
            let name = format!("{round}-{writer}-{}", fastrand::u8(..10));
            let delete = objects.borrow().contains_key(&name) && fastrand::u8(..4) == 0;
            let length = if fastrand::u8(..8) == 0 { 300_000 } else { 2000 };
            let data = (!delete).then(|| random_bytes(length));
            let request =
                format!("{} /v1/pools/data/objects/{name}", if delete { "DELETE" } else { "PUT" });
            let Ok(reply) =
                osds[writer % 4].try_send(&request, &[], data.clone().unwrap_or_default()).await
            else {
                return (name, data);
            };
            reply.ok();
            match data {
                Some(data) => objects.borrow_mut().insert(name, data),
                None => objects.borrow_mut().remove(&name),
            };
            acknowledged.set(acknowledged.get() + 1);
        };
        let crash = async {
            eventually("writes", async || only_if(acknowledged.get(), |&writes| writes >= 200))
                .await;
            let epoch = cluster.map().await.epoch;
            cluster.kill_all();
            epoch
        };
        let (unknown, epoch) = tokio::join!(join_all((0..WRITERS).map(&write)), crash);

        // Daemons wait for each other, in any order.
        (0..4).for_each(|index| cluster.spawn_osd(index));
        (0..3).for_each(|index| cluster.spawn_monitor(index));
        assert!(cluster.map().await.epoch >= epoch);
        cluster
            .map_where("every OSD to boot", |map| {
                map.osds.iter().all(|osd| osd.up && osd.up_from > epoch)
            })
            .await;

        let mut expected = objects.take();
        for (name, data) in unknown {
            let reply = cluster.osds[0].call(&format!("GET /v1/pools/data/objects/{name}")).await;
            let found = (reply.status != 404).then(|| reply.ok().body);
            assert!(
                found == data || found.as_ref() == expected.get(&name),
                "{name} is neither old nor new"
            );
            expected.remove(&name);
            expected.extend(found.map(|data| (name, data)));
        }
        cluster.healed(&expected).await;
        objects.replace(expected);
    }
}

#[tokio::test]
async fn daemons_exit_cleanly_on_a_signal_and_an_osd_says_so_first() {
    let mut cluster = Cluster::start(1, 3).await;
    cluster.stop("osd-0", Signal::TERM).await;
    assert!(!cluster.map().await.osds[0].up);
    cluster.stop("osd-1", Signal::INT).await;
    cluster.stop("mon-0", Signal::TERM).await;
    // With nobody left to tell, it still goes.
    cluster.stop("osd-2", Signal::TERM).await;
}

#[tokio::test]
async fn a_pg_below_min_size_serves_nothing_and_says_so() {
    let mut cluster = Cluster::start(1, 3).await;
    let objects = random_objects("object-", 1, 1000);
    cluster.put_all(&objects).await;
    cluster.set("client_op_timeout", 1).await;
    cluster.kill_osd(1).await;
    cluster.kill_osd(2).await;
    cluster.pgs_where("no PG to be active", |pg| !pg.state.contains("active")).await;

    let (osd, route) = (&cluster.osds[0], "/v1/pools/data/objects/object-0000");
    osd.call(&format!("GET {route}")).await.refused(503);
    let message =
        osd.send(&format!("PUT {route}"), &[], objects["object-0000"].clone()).await.refused(503);
    assert!(message.contains("unknown"), "{message}");

    cluster.start_osd(1).await;
    cluster.start_osd(2).await;
    cluster.healed(&objects).await;
}
