//! A bit that flips in an extent's file.

use std::fs::File;
use std::os::unix::fs::FileExt;

use super::*;
use crate::harness::{Objects, random_objects};

const NAME: &str = "large-0000";

/// One object is large enough for a file of its own, and the rest are past a short log.
async fn with_a_large_object() -> (Cluster, Objects) {
    let cluster = with_one_pg(4, &[0, 1, 2]).await;
    cluster.shorten_logs().await;
    let mut objects = random_objects("large-", 1, 200_000);
    cluster.put_all(&objects).await;
    let small = random_objects("small-", 20, 100);
    cluster.put_all(&small).await;
    objects.extend(small);
    cluster.healed(&objects).await;
    (cluster, objects)
}

async fn flip_a_bit(cluster: &Cluster, osd: usize) {
    let folder = walkdir::WalkDir::new(cluster.site.path(&format!("osd-{osd}/store/extents")));
    let has_data =
        |entry: &walkdir::DirEntry| entry.metadata().is_ok_and(|it| it.is_file() && it.len() > 0);
    for entry in folder.into_iter().flatten().filter(has_data) {
        // One that a repair has replaced may be gone by now.
        if let Ok(file) = File::options().read(true).write(true).open(entry.path()) {
            let mut byte = [0];
            file.read_exact_at(&mut byte, 100_000).unwrap();
            file.write_all_at(&[byte[0] ^ 1], 100_000).unwrap();
        }
    }
    assert!(!is_whole(cluster, osd).await);
}

async fn is_whole(cluster: &Cluster, osd: usize) -> bool {
    cluster.osds[osd].inventory().await.iter().any(|copy| copy.name == NAME && copy.error.is_none())
}

async fn mended(cluster: &Cluster, osd: usize) {
    eventually("a repair", async || only_if(is_whole(cluster, osd).await, |whole| *whole)).await;
}

async fn scrub(cluster: &Cluster, action: &str) -> PgQuery {
    let before = pg_in(cluster, PG, "clean").await.scrubs.count;
    order(cluster, &format!("pg {action} {PG}")).await;
    pg_where(cluster, PG, |pg| pg.scrubs.count > before).await
}

#[tokio::test]
async fn a_read_of_a_damaged_copy_is_served_right_and_repairs_it() {
    let (cluster, objects) = with_a_large_object().await;
    flip_a_bit(&cluster, 0).await;
    let reply = cluster.osds[1].call(&format!("GET /v1/pools/data/objects/{NAME}")).await.ok();
    assert!(reply.body == objects[NAME]);
    mended(&cluster, 0).await;
    cluster.healed(&objects).await;
}

#[tokio::test]
async fn a_deep_scrub_reports_a_damaged_replica_and_a_repair_or_the_schedule_mends_it() {
    let (cluster, objects) = with_a_large_object().await;
    flip_a_bit(&cluster, 1).await;
    assert_eq!(scrub(&cluster, "scrub").await.inconsistent, []);
    let found = scrub(&cluster, "deep-scrub").await.inconsistent;
    assert!(found.len() == 1 && found[0].name == NAME, "{found:?}");
    assert!(found[0].copies.contains(&(OsdId(1), "damaged".to_owned())), "{found:?}");
    health_says(&cluster, "PG_DAMAGED", "`shoal pg repair 1.0`").await;
    health_says(&cluster, "OSD_SCRUB_ERRORS", "1 inconsistent").await;
    cluster.run("pg query 1.0").await.says("osd.1  damaged");
    assert!(!is_whole(&cluster, 1).await);

    assert_eq!(scrub(&cluster, "repair").await.scrubs.errors, 0);
    cluster.healed(&objects).await;
    health_where(&cluster, <[_]>::is_empty).await;

    flip_a_bit(&cluster, 2).await;
    cluster.set("osd_deep_scrub_interval", 0.5).await;
    mended(&cluster, 2).await;
    cluster.set("osd_deep_scrub_interval", 3600).await;
    cluster.healed(&objects).await;
}

#[tokio::test]
async fn backfill_from_a_damaged_primary_spreads_nothing() {
    let (cluster, objects) = with_a_large_object().await;
    flip_a_bit(&cluster, 0).await;
    place(&cluster, PG, &[0, 1, 3]).await;
    cluster.healed(&objects).await;
    assert!(cluster.osds[3].received("backfill").await.0 > 0);
}
