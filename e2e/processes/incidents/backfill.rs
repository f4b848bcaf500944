//! Backfills that are preempted, lose an OSD, or have nothing to send.

use std::collections::BTreeMap;

use sha2::{Digest, Sha256};
use shoal_protocol::api::{PgQuery, PgSummary};

use crate::harness::{Cluster, Objects, eventually, only_if, random_bytes, random_objects};

const TARGET: usize = 2;
const WAITING_FOR_LOCAL: &str = "WaitLocalBackfillReserved";
const WAITING_FOR_REMOTE: &str = "WaitRemoteBackfillReserved";
const BACKFILLING: &str = "Backfilling";
/// Under these, a small object takes a moment and a large one takes minutes. So a backfill stays
/// at its large object, with its slots, until the test lets it go.
const THROTTLE: [(&str, &str); 3] = [
    ("osd_recovery_max_chunk", "1024"),
    ("osd_recovery_sleep", "0.2"),
    ("osd_recovery_max_active", "1"),
];
const LARGE_BYTES: usize = 512 << 10;
const OBJECTS_PER_PG: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Blow {
    Preempt,
    KillPrimary,
    KillTarget,
}

#[tokio::test]
async fn a_backfill_is_interrupted_while_it_waits_for_its_local_slot() {
    interrupt(WAITING_FOR_LOCAL, 0).await;
}

#[tokio::test]
async fn a_backfill_is_interrupted_while_it_waits_for_its_remote_slot() {
    interrupt(WAITING_FOR_REMOTE, 0).await;
}

#[tokio::test]
async fn a_backfill_is_interrupted_in_mid_scan() {
    interrupt(BACKFILLING, OBJECTS_PER_PG / 2).await;
}

#[tokio::test]
async fn a_backfill_is_interrupted_in_its_last_object() {
    interrupt(BACKFILLING, OBJECTS_PER_PG - 1).await;
}

#[tokio::test]
async fn a_backfill_of_only_deletions_ends() {
    let mut cluster = Cluster::start(1, 3).await;
    cluster.shorten_logs().await;
    cluster.set("osd_backfill_scan_max", 4).await;
    let mut objects = random_objects("object-", 300, 100);
    cluster.put_all(&objects).await;

    // The second round leaves the primaries nothing at all.
    for first_doomed in ["object-0150", ""] {
        cluster.kill_osd(TARGET).await;
        let pool = cluster.pool();
        for name in objects.split_off(first_doomed).keys() {
            pool.delete(name).await.unwrap();
        }
        cluster.change("PUT /v1/flags/nobackfill", "").await;
        cluster.start_osd(TARGET).await;
        cluster.pgs_where("every PG to need backfill", |pg| pg.state.contains("backfill")).await;
        assert_eq!(cluster.osds[TARGET].inventory().await.len(), objects.len() + 150);
        cluster.change("DELETE /v1/flags/nobackfill", "").await;
        cluster.healed(&objects).await;
        assert_eq!(cluster.osds[TARGET].received("backfill").await.1, 0);
    }
}

/// With one slot, one PG backfills, one of the other primary waits for the target's slot, and the
/// rest wait for their primary's. Each blow falls on one that is in `state`, once the running
/// backfill has moved `moved` objects.
async fn interrupt(state: &str, moved: usize) {
    let mut cluster = Cluster::start(1, 3).await;
    cluster.shorten_logs().await;
    cluster.set("osd_max_backfills", 1).await;
    cluster.set("osd_backfill_scan_max", 2).await;
    let names = names_in_backfill_order(&cluster).await;

    for blow in [Blow::Preempt, Blow::KillPrimary, Blow::KillTarget] {
        cluster.kill_osd(TARGET).await;
        let placed = names.values().flat_map(|names| names.iter().enumerate());
        let objects = Objects::from_iter(placed.map(|(place, name)| {
            (name.clone(), random_bytes(if place == moved { LARGE_BYTES } else { 100 }))
        }));
        cluster.put_all(&objects).await;
        for (option, value) in THROTTLE {
            cluster.set(option, value).await;
        }
        cluster.start_osd(TARGET).await;

        let (victim, rival) = eventually(state, async || {
            let pgs = views(&cluster).await?;
            let working = pgs.iter().find(|pg| is_in(pg, BACKFILLING)).ok_or("none backfills")?;
            let arrived = cluster.osds[TARGET].inventory().await.into_iter().filter(|copy| {
                let digest = hex::encode(Sha256::digest(&objects[&copy.name]));
                copy.pgid == working.pgid && copy.sha256 == Some(digest)
            });
            only_if(arrived.count(), |&count| count == moved)
                .map_err(|it| format!("{it} moved"))?;
            choose(&pgs, state).ok_or_else(|| format!("{pgs:?}"))
        })
        .await;

        let killed = match blow {
            Blow::Preempt => None,
            Blow::KillPrimary => Some(victim.acting[0].0 as usize),
            Blow::KillTarget => Some(TARGET),
        };
        match killed {
            Some(index) => cluster.kill_osd(index).await,
            None => preempt(&cluster, &victim, &rival).await,
        }
        for (option, _) in THROTTLE {
            cluster.change(&format!("DELETE /v1/config/{option}"), "").await;
        }
        if let Some(index) = killed {
            // Nothing may wait for the dead one to return.
            cluster.pgs_where("the two survivors to be level", is_level).await;
            no_slot_is_held(&cluster).await;
            cluster.start_osd(index).await;
        }
        cluster.healed(&objects).await;
    }
}

async fn names_in_backfill_order(cluster: &Cluster) -> BTreeMap<String, Vec<String>> {
    let candidates = random_objects("object-", 120, 1);
    cluster.put_all(&candidates).await;
    let (pool, mut names) = (cluster.pool(), BTreeMap::<_, Vec<_>>::new());
    for copy in cluster.osds[0].inventory().await {
        match names.entry(copy.pgid).or_default() {
            kept if kept.len() < OBJECTS_PER_PG => kept.push(copy.name),
            _ => _ = pool.delete(&copy.name).await.unwrap(),
        }
    }
    assert!(names.values().all(|names| names.len() == OBJECTS_PER_PG), "{names:?}");
    names
}

/// Each primary's own, once every PG is in one of the three states.
async fn views(cluster: &Cluster) -> Result<Vec<PgQuery>, String> {
    let mut views = Vec::new();
    for pg in cluster.monitor().try_get::<Vec<PgSummary>>("/v1/pgs").await? {
        let view = cluster.monitor().try_get(&format!("/v1/pgs/{}", pg.pgid)).await?;
        let states = [WAITING_FOR_LOCAL, WAITING_FOR_REMOTE, BACKFILLING];
        let view = only_if(view, |view| states.iter().any(|state| is_in(view, state)));
        views.push(view.map_err(|view| format!("{view:?}"))?);
    }
    Ok(views)
}

/// A PG in `state`, and another that waits for the same primary's slot.
fn choose(pgs: &[PgQuery], state: &str) -> Option<(PgQuery, PgQuery)> {
    pgs.iter().filter(|pg| is_in(pg, state)).find_map(|victim| {
        let mut waiting = pgs.iter().filter(|pg| is_in(pg, WAITING_FOR_LOCAL));
        let rival =
            waiting.find(|pg| pg.pgid != victim.pgid && pg.acting[0] == victim.acting[0])?;
        Some((victim.clone(), rival.clone()))
    })
}

/// The rival takes its primary's slot and the target's, from whichever PGs have them.
async fn preempt(cluster: &Cluster, victim: &PgQuery, rival: &PgQuery) {
    cluster.change(&format!("POST /v1/pgs/{}/force-backfill", rival.pgid), "").await;
    eventually("the forced PG to take over", async || {
        let pgs = views(cluster).await?;
        let shows = |id: &str, state| pgs.iter().any(|pg| pg.pgid == id && is_in(pg, state));
        let is_done = shows(&rival.pgid, BACKFILLING) && shows(&victim.pgid, WAITING_FOR_LOCAL);
        is_done.then_some(()).ok_or_else(|| format!("{pgs:?}"))
    })
    .await;
}

async fn no_slot_is_held(cluster: &Cluster) {
    for (_, osd) in cluster.running_osds() {
        eventually("empty reservers", async || {
            only_if(osd.reservers().await, |both| {
                both.iter().all(|dump| dump.in_progress.is_empty() && dump.queues.is_empty())
            })
        })
        .await;
    }
}

fn is_level(pg: &PgSummary) -> bool {
    pg.state.starts_with("active") && pg.acting.len() == 2 && !pg.state.contains("backfill")
}

fn is_in(pg: &PgQuery, state: &str) -> bool {
    pg.state_path.rsplit('/').next() == Some(state)
}
