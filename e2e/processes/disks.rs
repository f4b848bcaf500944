//! Disks that fill up, by `--capacity` and for real.

mod file_systems;
mod growth;

use std::cell::Cell;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use serde_json::json;

use crate::harness::{
    Cluster, Http, Objects, POOL, Process, eventually, only_if, random_bytes, random_objects, shoal,
};

const MIB: u64 = 1 << 20;
const WRITERS: usize = 32;

#[tokio::test]
async fn a_cluster_full_of_large_objects_restarts_and_takes_writes_again_after_deletes() {
    fills_and_empties_within(32 * MIB, 1 << 20).await;
}

#[tokio::test]
async fn a_cluster_full_of_small_objects_restarts_and_takes_writes_again_after_deletes() {
    fills_and_empties_within(16 * MIB, 12_000).await;
}

async fn fills_and_empties_within(capacity: u64, object_bytes: usize) {
    let mut cluster = Cluster::without_pool(1, 0).await;
    let start = async |cluster: &mut Cluster| {
        for index in 0..3 {
            start_with_capacity(cluster, index, capacity).await;
        }
    };
    start(&mut cluster).await;
    cluster.set_pool(json!({"pg_num": 8})).await;

    let watch = async {
        loop {
            for (index, osd) in cluster.running_osds() {
                let used = osd.metric("shoal_store_used_bytes", &[]).await;
                assert!(used <= capacity, "osd.{index} uses {used} bytes");
            }
            tokio::time::sleep(std::time::Duration::from_millis(20)).await;
        }
    };
    let objects = tokio::select! {
        objects = fill(&cluster, "first", object_bytes) => objects,
        never = watch => never,
    };
    let stored = (objects.len() * object_bytes) as u64;
    assert!((capacity * 3 / 4..capacity).contains(&stored), "{stored} bytes were taken");
    for index in 0..3 {
        let folder = cluster.site.path(&format!("osd-{index}"));
        let fits = async || only_if(bytes_under(&folder), |&bytes| bytes <= capacity);
        eventually("the folder to be within the capacity", fits).await;
    }
    restarts_and_empties(&mut cluster, objects, start).await;
}

#[tokio::test]
async fn backfill_waits_for_room_and_then_ends() {
    let mut cluster = small_cluster().await;
    cluster.shorten_logs().await;
    let objects = random_objects("object-", 80, 100_000);
    cluster.put_all(&objects).await;
    // The new OSD has room for half.
    start_with_capacity(&mut cluster, 2, 4 * MIB).await;
    cluster.change(&format!("PUT /v1/pools/{POOL}"), json!({"size": 3})).await;
    waits_for_deletes(&cluster, "backfill_toofull", objects).await;
}

#[tokio::test]
async fn recovery_waits_for_room_and_then_ends() {
    let mut cluster = small_cluster().await;
    start_with_capacity(&mut cluster, 2, 4 * MIB).await;
    cluster.set_pool(json!({"size": 3})).await;
    cluster.kill_osd(2).await;
    let objects = random_objects("object-", 80, 100_000);
    cluster.put_all(&objects).await;
    start_with_capacity(&mut cluster, 2, 4 * MIB).await;
    waits_for_deletes(&cluster, "recovery_toofull", objects).await;
}

/// Two OSDs, each with a copy of everything.
async fn small_cluster() -> Cluster {
    let cluster = Cluster::without_pool(1, 2).await;
    cluster.set("osd_backfill_retry_interval", 0.2).await;
    cluster.set_pool(json!({"pg_num": 8, "size": 2, "min_size": 2})).await;
    cluster
}

async fn waits_for_deletes(cluster: &Cluster, state: &str, mut objects: Objects) {
    eventually(state, async || {
        let pgs = cluster.pgs_where("the PGs", |_| true).await;
        only_if(pgs, |pgs| pgs.iter().any(|pg| pg.state.contains(state)))
    })
    .await;
    read_all(cluster, &objects).await;
    assert!(cluster.osds[2].metric("shoal_store_used_bytes", &[]).await <= 4 * MIB);
    delete_all(cluster, &objects.split_off("object-0020")).await;
    cluster.healed(&objects).await;
}

/// What a full cluster promises. `start` starts its three OSDs.
async fn restarts_and_empties(
    cluster: &mut Cluster,
    mut objects: Objects,
    start: impl AsyncFn(&mut Cluster),
) {
    for index in 0..3 {
        cluster.kill(&format!("osd-{index}"));
    }
    start(cluster).await;
    cluster.clean().await;
    read_all(cluster, &objects).await;
    let (count, size) = (objects.len(), objects.values().next().unwrap().len());
    let too_much = random_bytes(count * size / 2);
    cluster.osds[0].send(&put_request("more"), &[], too_much).await.refused(507);

    // Every other one, so that no file of small objects dies whole.
    let mut is_doomed = [true, false].into_iter().cycle();
    let doomed = objects.extract_if(.., |_, _| is_doomed.next().unwrap()).collect();
    delete_all(cluster, &doomed).await;
    let again = random_objects("again-", count / 3, size);
    let put = async |(name, data): (&String, &bytes::Bytes)| {
        eventually("room for a write", async || {
            let reply = cluster.osds[1].send(&put_request(name), &[], data.clone()).await;
            only_if(reply, |reply| reply.status != 507)
        })
        .await
        .ok();
    };
    stream::iter(&again).for_each_concurrent(WRITERS, put).await;
    objects.extend(again);
    cluster.healed(&objects).await;
}

/// Writes through every OSD at once, until each writer has been refused, and then alone.
async fn fill(cluster: &Cluster, prefix: &str, object_bytes: usize) -> Objects {
    let next = Cell::new(0);
    let write = async |writer: usize| {
        let (osd, mut written) = (&cluster.osds[writer % cluster.osds.len()], Objects::new());
        loop {
            let name = format!("{prefix}-{:06}", next.replace(next.get() + 1));
            let data = random_bytes(object_bytes);
            let reply = osd.send(&put_request(&name), &[], data.clone()).await;
            if !reply.is_success() {
                reply.refused(507);
                return written;
            }
            written.insert(name, data);
        }
    };
    let mut objects: Objects =
        join_all((0..WRITERS).map(write)).await.into_iter().flatten().collect();
    // Writers that come together can each hold room on one OSD, and so refuse one another.
    objects.extend(write(0).await);
    objects
}

async fn read_all(cluster: &Cluster, objects: &Objects) {
    let read = async |(name, data): (&String, &bytes::Bytes)| {
        let reply = cluster.osds[0].call(&format!("GET /v1/pools/{POOL}/objects/{name}")).await;
        assert!(reply.ok().body == data, "{name} has changed");
    };
    stream::iter(objects).for_each_concurrent(WRITERS, read).await;
}

async fn delete_all(cluster: &Cluster, objects: &Objects) {
    let pool = cluster.pool();
    let delete = async |name: &String| _ = pool.delete(name).await.unwrap();
    stream::iter(objects.keys()).for_each_concurrent(WRITERS, delete).await;
}

fn put_request(name: &str) -> String {
    format!("PUT /v1/pools/{POOL}/objects/{name}")
}

async fn start_with_capacity(cluster: &mut Cluster, index: usize, capacity: u64) {
    let data = cluster.site.path(&format!("osd-{index}"));
    start_osd(cluster, index, shoal(&format!("osd --capacity {capacity}")), &data).await;
}

/// Completes `command`, and waits for the map to show its boot.
async fn start_osd(cluster: &mut Cluster, index: usize, mut command: Command, data: &Path) {
    let (address, before) = (cluster.site.osd(index), cluster.map().await.epoch);
    if index == cluster.osds.len() {
        cluster.osds.push(Http::new(address));
    }
    let line =
        format!("--listen {address} --monitors {} --host host-{index}", cluster.monitor_list());
    command.args(line.split(' ')).arg("--data").arg(data);
    let process = Process::spawn(&mut command, &cluster.site.path(&format!("osd-{index}.log")));
    cluster.running.insert(format!("osd-{index}"), process);
    cluster
        .map_where("a boot", |map| {
            map.osds.get(index).is_some_and(|osd| osd.up && osd.up_from > before)
        })
        .await;
}

fn sized(variable: &str, default: u64) -> u64 {
    std::env::var(variable).map_or(default, |value| value.parse().expect(variable))
}

/// Without the ballast, which a store keeps only if its file system is nearly full.
fn bytes_under(folder: &Path) -> u64 {
    let entries = walkdir::WalkDir::new(folder).into_iter().flatten();
    let own = entries.filter(|entry| entry.file_name() != "ballast");
    own.filter_map(|entry| entry.metadata().ok()).map(|found| found.blocks() * 512).sum()
}
