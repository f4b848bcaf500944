//! Explanations and forecasts, held against what real daemons then do.

use std::time::{Duration, Instant};

use shoal_protocol::api::{Cause, Explanation, OsdUsage, Status, WhatIf};

use crate::harness::{Cluster, Objects, eventually, only_if, random_objects};

impl Cluster {
    async fn explained(&self, pgid: &str, cause: Cause) -> Explanation {
        eventually(&format!("PG {pgid} to wait for {cause:?}"), async || {
            let path = format!("/v1/pgs/{pgid}/explain");
            let found: Explanation = self.monitor().try_get(&path).await?;
            only_if(found, |it| it.cause == cause).map_err(|it| format!("{it:?}"))
        })
        .await
    }

    /// Returns once the monitors count them all.
    async fn put_and_report(&self, objects: &Objects) {
        self.put_all(objects).await;
        eventually("the objects to be reported", async || {
            only_if(self.status().await.objects.total, |total| *total == objects.len() as u64)
        })
        .await;
    }

    async fn status(&self) -> Status {
        self.monitor().try_get("/v1/status").await.unwrap()
    }
}

#[tokio::test]
async fn what_if_changes_nothing_and_its_bytes_and_fullness_come_true() {
    let mut cluster = Cluster::start(1, 5).await;
    cluster.shorten_logs().await;
    let mut objects = random_objects("small-", 300, 3000);
    objects.extend(random_objects("large-", 120, 300_000));
    cluster.put_and_report(&objects).await;

    let epoch = cluster.map().await.epoch;
    let forecast: WhatIf = cluster.monitor().try_get("/v1/what-if?down=1&out=1,3").await.unwrap();
    assert_eq!(
        (cluster.map().await.epoch, forecast.pgs_inactive, forecast.pgs_lost),
        (epoch, 0, 0)
    );
    assert!(forecast.ok_to_stop.safe && forecast.pgs_degraded > 0, "{forecast:?}");

    cluster.kill_osd(1).await;
    cluster.change("POST /v1/osds/1/out", "").await;
    cluster.change("POST /v1/osds/3/out", "").await;
    cluster.healed(&objects).await;
    let mut moved = 0;
    for (_, osd) in cluster.running_osds() {
        moved += osd.metric("shoal_recovered_bytes_total", &[]).await;
    }
    assert!(forecast.bytes_to_move.abs_diff(moved) <= moved / 20, "{moved} of {forecast:?}");

    let whole: u64 = objects.values().map(|data| data.len() as u64).sum();
    eventually("each OSD to be as full as foretold", async || {
        let osds: Vec<OsdUsage> = cluster.monitor().try_get("/v1/osds").await.unwrap();
        let pairs =
            osds.iter().zip(&forecast.osds).map(|(is, told)| (is.used_bytes, told.used_bytes));
        only_if(Vec::from_iter(pairs), |pairs| {
            pairs.iter().all(|it| it.0.abs_diff(it.1) < whole / 10)
        })
    })
    .await;
}

#[tokio::test]
async fn a_pg_is_explained_from_a_dead_osd_to_clean() {
    let mut cluster = Cluster::start(1, 4).await;
    cluster.shorten_logs().await;
    cluster.put_and_report(&random_objects("object-", 300, 100)).await;
    let pg = cluster.clean().await.remove(0);
    let dead = pg.acting[1];

    cluster.kill_osd(dead.0 as usize).await;
    assert_eq!(cluster.explained(&pg.pgid, Cause::OsdDown).await.osds, [dead]);
    cluster.change("PUT /v1/flags/nobackfill", "").await;
    cluster.change(&format!("POST /v1/osds/{}/out", dead.0), "").await;
    let paused = cluster.explained(&pg.pgid, Cause::PausedByFlag).await;
    assert_eq!(paused.advice, ["Run `shoal osd unset nobackfill`."]);
    assert_eq!(paused.bytes_remaining, pg.bytes);
    cluster.change("DELETE /v1/flags/nobackfill", "").await;
    cluster.explained(&pg.pgid, Cause::Clean).await;
}

/// `SHOAL_BACKFILL_MIB` is the data to store, and `SHOAL_BACKFILL_SLEEP` the throttle.
#[tokio::test]
#[ignore = "a measurement, of a minute or more"]
async fn the_time_left_is_printed_beside_the_truth() {
    let setting = |name, usual: f64| std::env::var(name).map_or(usual, |it| it.parse().unwrap());
    let mut cluster = Cluster::start(1, 4).await;
    cluster.shorten_logs().await;
    let count = setting("SHOAL_BACKFILL_MIB", 256.0) as usize * 16;
    cluster.put_and_report(&random_objects("object-", count, 64 << 10)).await;
    cluster.set("osd_recovery_max_chunk", 256 << 10).await;
    cluster.set("osd_recovery_sleep", setting("SHOAL_BACKFILL_SLEEP", 0.5)).await;
    cluster.kill_osd(3).await;
    cluster.change("POST /v1/osds/3/out", "").await;

    let (start, mut told) = (Instant::now(), Vec::new());
    loop {
        let status = cluster.status().await;
        if status.pgs.by_state.get("active+clean") == Some(&status.pgs.total) {
            break;
        }
        told.push((start.elapsed().as_secs_f64(), status.recovery.eta_seconds));
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
    let whole = start.elapsed().as_secs_f64();
    for share in [0.1, 0.25, 0.5, 0.75] {
        let (at, eta) = told.iter().find(|(at, _)| *at >= whole * share).unwrap();
        println!("at {at:.1} s of {whole:.1}: told {:.1} s, truly {:.1}", eta.unwrap(), whole - at);
    }
}
