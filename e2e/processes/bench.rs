//! `shoal bench`.

use futures_util::TryStreamExt;
use serde_json::Value;
use shoal_client::Keys;

use crate::harness::{Cluster, random_bytes};

#[tokio::test]
async fn a_read_run_checks_what_the_last_write_run_of_its_size_left() {
    let cluster = Cluster::start(1, 3).await;
    let pool = cluster.pool();
    let names = async || -> Vec<String> {
        pool.list_all(Keys::with_prefix("")).map_ok(|it| it.name).try_collect().await.unwrap()
    };
    pool.put("mine", "kept").await.unwrap();
    cluster.run("bench read --size 1KiB").await.fails("there is nothing to read");
    cluster.run("bench write --pool absent --count 1").await.fails("absent");

    for mode in ["write", "write", "read"] {
        let line = format!("bench {mode} --size 1KiB --concurrency 4 --count 20 --format json");
        let figures: Value = cluster.run(&line).await.json();
        let figure = |key: &str| figures[key].as_f64().unwrap();
        assert_eq!(figure("ops"), 20.0);
        assert!((figure("ops_per_second") / figure("mib_per_second") - 1024.0).abs() < 0.001);
        assert!(0.0 < figure("p50_ms") && figure("p50_ms") <= figure("p99_ms"));
    }
    let before = names().await;
    assert_eq!(before.len(), 2 * 20 + 2);

    cluster.run("bench write --size 2KiB --count 1").await.says("1 of 2");
    let mut added = names().await.into_iter().filter(|name| !before.contains(name));
    let only = added.find(|name| name.ends_with("/0")).unwrap();
    pool.put(&only, random_bytes(2048)).await.unwrap();
    cluster.run("bench read --size 2KiB --count 1").await.fails("is not what was written");
    pool.delete(&only).await.unwrap();
    cluster.run("bench read --size 2KiB --count 1").await.fails("is not there");
    cluster.run("bench read --size 1KiB --count 1").await.says("1 of 1");

    cluster.run("bench clean").await.says("Deleted 42 objects");
    assert_eq!(names().await, ["mine"]);
}
