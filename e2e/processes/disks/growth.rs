//! Memory and disk over many epochs and much data.

use super::*;

/// `SHOAL_JOIN_EPOCHS` and `SHOAL_JOIN_MEMORY_MIB` size it.
#[tokio::test]
#[cfg_attr(not(target_os = "linux"), ignore = "it reads /proc")]
async fn an_osd_joins_after_many_epochs_and_backfills_ten_times_its_memory() {
    let (epochs, limit) =
        (sized("SHOAL_JOIN_EPOCHS", 200), sized("SHOAL_JOIN_MEMORY_MIB", 64) * MIB);
    let mut cluster = Cluster::without_pool(1, 0).await;
    start_with_capacity(&mut cluster, 0, 20 * limit).await;
    cluster.set("mon_min_osdmap_epochs", 20).await;
    // The chunks in flight are most of what backfill holds, and must suit the limit.
    cluster.set("osd_recovery_max_chunk", (limit / 64).min(4 * MIB)).await;
    cluster.shorten_logs().await;
    cluster.set_pool(json!({"pg_num": 8, "size": 1, "min_size": 1})).await;
    let (data, count) = (random_bytes(MIB as usize), 10 * limit / MIB);
    cluster.put_all(&(0..count).map(|index| (index.to_string(), data.clone())).collect()).await;
    advance_to(&cluster, epochs).await;
    eventually("the first maps to be trimmed", async || {
        only_if(cluster.monitor().call("GET /v1/osdmap?epoch=2").await, |reply| reply.status == 404)
    })
    .await;

    start_with_capacity(&mut cluster, 1, 20 * limit).await;
    cluster.change(&format!("PUT /v1/pools/{POOL}"), json!({"size": 2})).await;
    // However much there is, only a standstill fails the test.
    let mut moved = 0;
    while moved < 10 * limit {
        let received =
            async || only_if(cluster.osds[1].received("backfill").await.1, |&now| now > moved);
        moved = eventually("more backfill", received).await;
    }
    cluster.pgs_where("two copies", |pg| pg.state == "active+clean" && pg.acting.len() == 2).await;
    // How much of the program itself is mapped depends on the kernel's cache. It has the other half.
    let [peak, program] = ["VmHWM", "RssFile"].map(|it| memory(&cluster.running["osd-1"], it));
    println!("it received {} MiB with at most {} MiB of memory", moved / MIB, peak / MIB);
    assert!(peak - program <= limit / 2, "it took {peak} bytes, {program} for its program");
    assert!(cluster.pool().get("0").await.unwrap().data == data);
}

/// `SHOAL_LONG_EPOCHS` and `SHOAL_LONG_WRITES` size it.
#[tokio::test]
#[ignore = "it takes many minutes"]
async fn memory_and_disk_stay_flat() {
    let (epochs, writes) =
        (sized("SHOAL_LONG_EPOCHS", 100_000), sized("SHOAL_LONG_WRITES", 1_000_000));
    let cluster = Cluster::start(3, 3).await;
    let (pool, data) = (cluster.pool(), random_bytes(4096));
    let mut rows = Vec::new();
    print!("{:>8} {:>8}", "epoch", "writes");
    cluster.running.keys().for_each(|name| print!(" {:>15}", format!("{name} RSS/disk")));
    println!(" (MiB)");
    for tenth in 1..=10 {
        let put = async |index: u64| {
            _ = pool.put(&(index % 1000).to_string(), data.clone()).await.unwrap()
        };
        let overwrite = stream::iter(0..writes / 10).for_each_concurrent(64, put);
        tokio::join!(overwrite, advance_to(&cluster, epochs * tenth / 10));
        let measure = |(name, process): (&String, &Process)| {
            [memory(process, "VmRSS"), bytes_under(&cluster.site.path(name))]
        };
        let row: Vec<_> = cluster.running.iter().map(measure).collect();
        print!("{:>8} {:>8}", cluster.map().await.epoch.0, writes / 10 * tenth);
        row.iter().for_each(|[memory, disk]| {
            print!(" {:>15}", format!("{}/{}", memory / MIB, disk / MIB))
        });
        println!();
        rows.push(row);
    }
    // Journals fill and empty, so it is the lows of two stretches that are compared.
    for (index, name) in cluster.running.keys().enumerate() {
        for (column, what, slack) in [(0, "memory", 16 * MIB), (1, "disk", 64 * MIB)] {
            let low =
                |rows: &[Vec<[u64; 2]>]| rows.iter().map(|row| row[index][column]).min().unwrap();
            let (early, late) = (low(&rows[2..5]), low(&rows[7..]));
            assert!(late <= early + slack, "the {what} of {name} grew from {early} to {late}");
        }
    }
}

async fn advance_to(cluster: &Cluster, epoch: u64) {
    while let missing @ 1.. = epoch.saturating_sub(cluster.map().await.epoch.0) {
        for change in 0..missing {
            cluster.set("osd_scrub_chunk_max", 100 + change % 2).await;
        }
        cluster.set("osd_scrub_chunk_max", 256).await;
    }
}

fn memory(process: &Process, field: &str) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", process.id())).unwrap();
    let line = status.lines().find(|line| line.starts_with(field)).unwrap();
    line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() << 10
}
