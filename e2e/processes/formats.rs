//! Data folders that released versions wrote must open, whole, in every later one.
//!
//! Never change or replace an archive in `formats/`. A new format gets one more, made by
//! `cargo test --test processes -- --ignored write_a_new_archive`.

use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;

use bytes::Bytes;
use rustix::process::Signal;
use serde_json::json;
use sha2::{Digest, Sha256};

use crate::harness::{Cluster, Http, Process, Site, eventually, shoal};

/// The monitors' folders name their addresses.
const SITE: &str = "127.0.0.1:9600";
const POOLS: [&str; 2] = ["data", "coded"];
/// In the manifest, in the engine, and in a file of its own.
const SIZES: [usize; 3] = [10, 5_000, 300_000];
const S3_SIZES: [usize; 2] = [100, 600_000];

/// It repeats, to keep the archive small.
fn contents(name: &str, size: usize) -> Bytes {
    Sha256::digest(name)[..31].iter().copied().cycle().take(size).collect()
}

fn tar(site: &Site, arguments: &[&str]) {
    assert!(
        Command::new("tar").current_dir(site.path("")).args(arguments).status().unwrap().success()
    );
}

fn archive(name: &str) -> String {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../e2e/processes/formats");
    format!("{}/{name}.tar.gz", folder.display())
}

async fn gateway(cluster: &Cluster) -> (Process, Http) {
    let address: SocketAddr = cluster.site.osd(10);
    let line = format!(
        "gateway --listen {address} --monitors {} --s3-pool-pg-num 1 --s3-buckets bucket=coded",
        cluster.monitor_list()
    );
    let (process, http) =
        (Process::spawn(&mut shoal(&line), &cluster.site.path("gateway.log")), Http::new(address));
    eventually("the gateway", async || {
        let reply =
            http.try_send("HEAD /bucket", &[], "").await.map_err(|error| error.to_string())?;
        reply.is_success().then_some(()).ok_or(format!("{reply:?}"))
    })
    .await;
    (process, http)
}

#[tokio::test]
#[ignore = "it makes a fixture"]
async fn write_a_new_archive() {
    let mut cluster = Cluster::on(Site::at(SITE.parse().unwrap()).await, 3, 3).await;
    cluster
        .change(
            "PUT /v1/pools/coded",
            json!({"erasure": {"k": 2, "m": 1}, "min_size": 2, "pg_num": 2}),
        )
        .await;
    cluster.set_pool(json!({"pg_num": 2})).await;
    cluster.set("osd_max_backfills", 3).await;
    for name in POOLS {
        let pool = cluster.client().pool(name);
        for size in SIZES {
            pool.put(&format!("é/{size}"), contents(name, size))
                .attribute("pool", name)
                .await
                .unwrap();
        }
        pool.put("deleted", "gone").await.unwrap();
        cluster.change(&format!("PUT /v1/pools/{name}/snapshots/before"), "").await;
        for size in SIZES {
            pool.append(&format!("é/{size}"), "more").await.unwrap();
        }
        pool.delete("deleted").await.unwrap();
    }
    // A clean stop leaves it all in tables. What follows is left in the journals.
    for index in 0..3 {
        cluster.stop(&format!("osd-{index}"), Signal::TERM).await;
        cluster.start_osd(index).await;
    }
    cluster.pool().update("index").set_omap("key", "value").await.unwrap();
    let (_gateway, s3) = gateway(&cluster).await;
    for size in S3_SIZES {
        s3.send(&format!("PUT /bucket/{size}"), &[("x-amz-meta-a", "b")], contents("s3", size))
            .await
            .ok();
    }
    cluster.kill_all();
    tar(
        &cluster.site,
        &["--exclude=*.log", "--owner=0", "--group=0", "--sparse", "-czf", &archive("new"), "."],
    );
}

#[tokio::test]
async fn format_1_opens_whole_and_takes_writes() {
    let mut cluster = Cluster::unstarted(Site::at(SITE.parse().unwrap()).await, 3);
    tar(&cluster.site, &["-xzf", &archive("1")]);
    (0..3).for_each(|index| cluster.spawn_monitor(index));
    for index in 0..3 {
        cluster.osds.push(cluster.site.http(cluster.site.osd(index)));
        cluster.start_osd(index).await;
    }
    cluster.clean().await;
    cluster.run("config get osd_max_backfills").await.says("3");
    for (_, osd) in cluster.running_osds() {
        assert!(osd.inventory().await.iter().all(|line| line.error.is_none()));
        // Nothing was mended from another OSD.
        assert_eq!([osd.received("recovery").await, osd.received("backfill").await], [(0, 0); 2]);
    }
    // So that parity is read too.
    cluster.kill_osd(0).await;
    for name in POOLS {
        let pool = cluster.client().pool(name);
        let before = pool.at_snapshot("before");
        for size in SIZES {
            let (object, old) = (format!("é/{size}"), contents(name, size));
            pool.append(&object, "!").await.unwrap();
            let head = pool.get(&object).await.unwrap();
            assert!(
                head.data == [&old[..], b"more!"].concat()
                    && head.metadata.attributes["pool"] == name
            );
            assert!(before.get(&object).await.unwrap().data == old);
        }
        assert_eq!(before.get("deleted").await.unwrap().data, "gone");
        assert!(pool.get("deleted").await.is_err());
    }
    assert_eq!(cluster.pool().omap_value("index", "key").await.unwrap().1.unwrap(), "value");
    let (_gateway, s3) = gateway(&cluster).await;
    for size in S3_SIZES {
        let reply = s3.call(&format!("GET /bucket/{size}")).await.ok();
        assert!(reply.body == contents("s3", size) && reply.header("x-amz-meta-a") == Some("b"));
    }
}
