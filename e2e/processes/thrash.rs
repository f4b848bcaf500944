//! The thrasher: faults at random under concurrent clients, and then the checks that
//! `docs/thrasher.md` lists.

#![cfg(target_os = "linux")]

mod clients;
mod faults;
mod history;
mod limits;
mod network;
pub(crate) mod preload;
mod rig;
mod snapshots;
mod workload;

use std::cell::Cell;
use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;
use futures_util::future::join_all;
use serde_json::json;
use shoal_map::Erasure;

use self::clients::{Client, OP_TIMEOUT};
use self::faults::{Faults, Role, note};
use self::limits::Limits;
pub(crate) use self::limits::most;
pub(crate) use self::network::{Cut, Node};
pub(crate) use self::rig::Rig;
use self::workload::Workload;
use crate::harness::{Cluster, POOL, eventually, only_if};

const MONITORS: usize = 3;
const OSDS: usize = 5;
const CLIENTS: usize = 12;
/// Each is one fault at a time, so two OSDs and a monitor can be in trouble at once.
const LANES: [Role; 3] = [Role::Osd, Role::Osd, Role::Monitor];
/// The least successes of each kind, for every 10 s. A sound cluster has many times more.
const LEAST_SUCCESSES: u64 = 2;
const SUCCESSES: [&str; 7] =
    ["read", "put", "conditional put", "append", "delete", "written by Rust", "written by HTTP"];

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn nothing_is_lost_or_stale_under_random_faults() {
    thrash(None).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn nor_is_anything_in_a_coded_pool() {
    thrash(Some(Erasure { k: 2, m: 2 })).await;
}

async fn thrash(erasure: Option<Erasure>) {
    let seconds = setting("SHOAL_THRASH_SECONDS").unwrap_or(30);
    let seed = setting("SHOAL_THRASH_SEED").unwrap_or_else(|| fastrand::u64(..1_000_000));
    let mut rng = Rng::with_seed(seed);
    let limits = Limits { slots: rng.u64(1..=2), rops: rng.u64(1..=4) };
    let rig = Rig::start(MONITORS, OSDS).await;
    note(format_args!("SHOAL_THRASH_SEED={seed} SHOAL_THRASH_SECONDS={seconds}, {limits:?}"));
    configure(&rig, limits, erasure).await;

    let (workload, is_over) = (Workload::new(), Cell::new(false));
    let faults = Faults::new(&rig, Duration::from_secs(seconds));
    let rust = || Client::Rust(rig.pool().with_timeout(OP_TIMEOUT));
    let http =
        || Client::Http((0..OSDS).map(|id| rig.osds[id].at(rig.front(Node::Osd(id)))).collect());
    let clients = join_all((0..CLIENTS).map(|index| {
        workload.run(if index % 2 == 0 { rust() } else { http() }, rng.fork(), &is_over)
    }));
    let dead = rng.usize(..OSDS);
    let thrash = async {
        faults.set_log_length(&mut rng).await;
        join_all(LANES.map(|role| faults.run(role, rng.fork()))).await;
        let under_faults = workload.tally.borrow().clone();
        shorten_logs(&rig, &workload).await;
        note(format_args!("the faults are over, and osd-{dead} dies for good"));
        rig.change("DELETE /v1/config/osd_heartbeat_grace", "").await;
        rig.kill(Node::Osd(dead));
        rig.change(&format!("POST /v1/osds/{dead}/out"), "").await;
        // The clients and the sampling go on through the largest backfill of all.
        eventually("every PG to be clean", async || rig.monitors[0].shows_clean().await).await;
        is_over.set(true);
        under_faults
    };
    let (under_faults, peaks, ..) = tokio::join!(
        thrash,
        limits::watch(&rig, limits, &is_over),
        clients,
        snapshots::run(&rig, &workload, &is_over),
        workload.tidy(rust(), &is_over)
    );

    let (inflicted, (held, refused)) = (faults.tally.take(), rig.network.interference());
    let last_reader = rust();
    let (cluster, _proxies) = rig.into_cluster();
    snapshots::remove_all(&cluster).await;
    cluster.clean().await;
    let contents = workload.finish(last_reader).await;
    match erasure {
        Some(erasure) => cluster.has_every_shard(erasure, &contents).await,
        None => cluster.healed(&contents).await,
    }
    assert_versions_agree(&cluster).await;

    println!("seed {seed}, {seconds} s, {} epochs", cluster.map().await.epoch);
    println!("faults: {inflicted:?}");
    println!("proxies: held bytes {held} times, refused {refused} connections");
    println!("operations: {:?}", workload.tally.borrow());
    println!("{limits:?}, {peaks:?}");
    println!("clean without osd.{dead}, with every copy or shard of {} objects", contents.len());
    for role in [Role::Monitor, Role::Osd] {
        for fault in role.faults() {
            assert!(inflicted.contains_key(&(role, fault)), "no {fault:?} of a {role:?}");
        }
    }
    for kind in SUCCESSES {
        let count = under_faults.get(kind).copied().unwrap_or(0);
        assert!(count >= LEAST_SUCCESSES * seconds.div_ceil(10), "only {count} of {kind:?}");
    }
    assert!(workload.tally.borrow().contains_key("read in a snapshot"), "no snapshot was read");
    assert!(held > 0 && refused > 0, "the partitions cut nothing");
    assert!(peaks.samples > 0 && peaks.backfilled > 0, "no backfill was seen");
}

/// So that the last loss is healed by backfill, however few writes the faults let through.
async fn shorten_logs(rig: &Rig, workload: &Workload) {
    rig.set("osd_min_pg_log_entries", 3).await;
    rig.set("osd_max_pg_log_entries", 3).await;
    let appends = || workload.tally.borrow().get("append").copied().unwrap_or(0);
    let enough = appends() + 50;
    eventually("writes to trim the logs", async || only_if(appends(), |&it| it >= enough)).await;
}

/// A number from the environment.
pub(crate) fn setting(variable: &str) -> Option<u64> {
    let text = std::env::var(variable).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{variable} must be a number, not {text:?}")))
}

async fn configure(rig: &Rig, limits: Limits, erasure: Option<Erasure>) {
    for (option, value) in [
        ("osd_max_backfills", json!(limits.slots)),
        ("osd_recovery_max_active", json!(limits.rops)),
        ("osd_recovery_max_chunk", json!(32 << 10)),
        ("osd_backfill_scan_max", json!(4)),
        ("osd_heartbeat_interval", json!(0.25)),
        ("osd_heartbeat_grace", json!(1)),
        ("client_op_timeout", json!(OP_TIMEOUT.as_secs())),
    ] {
        rig.set(option, value).await;
    }
    rig.change(&format!("PUT /v1/pools/{POOL}"), json!({"pg_num": 8, "erasure": erasure})).await;
}

async fn assert_versions_agree(cluster: &Cluster) {
    let mut versions = BTreeMap::new();
    for (index, osd) in cluster.running_osds() {
        for copy in osd.inventory().await {
            let first = versions.entry(copy.name.clone()).or_insert_with(|| copy.version.clone());
            assert_eq!(*first, copy.version, "osd.{index}: {copy:?}");
        }
    }
}
