//! What the monitor foretells is compared with what then happens.

use std::time::Duration;

use shoal_map::{Flag, OsdId};
use shoal_protocol::api::{WhatIf, WhatIfParameters};
use shoal_protocol::pg::RecoveryKind;
use shoal_sim::{Cluster, Setup};

use crate::{A_WHILE, for_seeds};

const OBJECTS: usize = 1500;

fn filled(seed: u64, osds: u32, log_entries: f64) -> Cluster {
    filled_as(Setup { seed, osds, ..Setup::default() }, log_entries)
}

fn filled_as(setup: Setup<'_>, log_entries: f64) -> Cluster {
    let options = &[("osd_max_pg_log_entries", log_entries)];
    let mut cluster = Cluster::new(Setup { pg_num: 32, options, ..setup });
    cluster.fill("small", OBJECTS * 2 / 3, &"x".repeat(1500));
    cluster.fill("large", OBJECTS / 3, &"x".repeat(9000));
    cluster.run_for(2 * A_WHILE);
    cluster.forget_notices();
    cluster
}

fn what_if(cluster: &Cluster, down: &[u32], out: &[u32]) -> WhatIf {
    let list = |osds: &[u32]| {
        let names: Vec<_> = osds.iter().map(u32::to_string).collect();
        (!osds.is_empty()).then(|| names.join(","))
    };
    let parameters = WhatIfParameters { down: list(down), out: list(out), ..Default::default() };
    cluster.insight().what_if(&parameters).unwrap()
}

fn received(cluster: &Cluster, osd: OsdId) -> u64 {
    let by = |kind| cluster.received(osd.0, kind).bytes;
    by(RecoveryKind::Recovery) + by(RecoveryKind::Backfill)
}

fn throttle(cluster: &mut Cluster, slots: f64) {
    cluster.set_option("osd_max_backfills", slots);
    cluster.set_option("osd_recovery_max_chunk", 16_384.0);
    cluster.set_option("osd_recovery_max_single_start", 1.0);
    cluster.set_option("osd_recovery_sleep", 1.0);
}

fn is_clean(cluster: &Cluster) -> bool {
    cluster.status().pgs.by_state.get("active+clean") == Some(&32)
}

#[track_caller]
fn assert_near(foretold: f64, truth: f64, tolerance: f64) {
    assert!(
        (foretold - truth).abs() <= truth * tolerance,
        "foretold {foretold}, but it was {truth}"
    );
}

#[test]
fn the_bytes_that_would_move_and_each_osds_fullness_come_true() {
    for (down, out) in [(&[][..], &[1][..]), (&[1], &[1]), (&[4], &[0, 4]), (&[2], &[3])] {
        for_seeds(0..2, |seed| {
            // The long log heals by log recovery, and the short one by backfill.
            let mut cluster = filled(seed, 6, [4.0, 1000.0][seed as usize % 2]);
            let (epoch, forecast) = (cluster.map().epoch(), what_if(&cluster, down, out));
            assert_eq!(
                (cluster.map().epoch(), forecast.pgs_inactive, forecast.pgs_lost),
                (epoch, 0, 0)
            );
            down.iter().for_each(|&osd| cluster.kill_and_wait_down(osd));
            cluster.operate(
                out.iter().map(|&osd| shoal_monitor_core::OperatorRequest::Out(OsdId(osd))),
            );
            cluster.run_for(30 * A_WHILE);
            let moved: u64 = forecast.osds.iter().map(|osd| received(&cluster, osd.id)).sum();
            assert!(moved > 0);
            assert_near(forecast.bytes_to_move as f64, moved as f64, 0.01);
            let fullest = (0..6).map(|osd| cluster.used_bytes(osd)).max().unwrap();
            for osd in forecast.osds {
                assert_eq!(osd.bytes_to_receive, received(&cluster, osd.id));
                assert!(
                    osd.used_bytes.abs_diff(cluster.used_bytes(osd.id.0)) < fullest / 20,
                    "{osd:?}"
                );
            }
        });
    }
}

#[test]
fn in_a_coded_pool_it_is_shards_that_move_and_that_count() {
    for_seeds(0..2, |seed| {
        let mut cluster = filled_as(Setup { seed, osds: 7, ..crate::erasure::coded(3, 2) }, 4.0);
        let with_all = |cluster: &Cluster, osds: &[u32]| {
            let has_all = |&seed: &u32| {
                osds.iter().all(|osd| cluster.sets(Cluster::pg(seed)).1.contains(osd))
            };
            (0..32).filter(has_all).count() as u64
        };
        let (two, three) = (what_if(&cluster, &[0, 1], &[]), what_if(&cluster, &[0, 1, 2], &[]));
        assert_eq!((two.pgs_inactive as u64, two.pgs_lost), (with_all(&cluster, &[0, 1]), 0));
        assert_eq!(three.pgs_lost as u64, with_all(&cluster, &[0, 1, 2]));

        let forecast = what_if(&cluster, &[1], &[1]);
        cluster.kill_and_wait_down(1);
        cluster.mark_out(1);
        cluster.wait_clean();
        assert!(forecast.bytes_to_move > 0);
        for osd in forecast.osds {
            assert_eq!(osd.bytes_to_receive, received(&cluster, osd.id));
        }
    });
}

#[test]
fn in_mid_recovery_what_is_still_to_move_counts_too() {
    for_seeds(0..2, |seed| {
        let mut cluster = filled(seed, 6, 4.0);
        throttle(&mut cluster, 1.0);
        cluster.mark_out(0);
        cluster.run_for(20 * A_WHILE);
        cluster.set_flag(Flag::NoBackfill, true);
        cluster.run_for(3 * A_WHILE);
        let forecast = what_if(&cluster, &[], &[1]);
        cluster.forget_notices();
        cluster.mark_out(1);
        cluster.set_option("osd_recovery_sleep", 0.0);
        cluster.set_flag(Flag::NoBackfill, false);
        cluster.wait_clean();
        let moved: u64 = forecast.osds.iter().map(|osd| received(&cluster, osd.id)).sum();
        assert_near(forecast.bytes_to_move as f64, moved as f64, 0.05);
    });
}

#[test]
fn the_pgs_that_would_stop_or_be_lost_are_those_that_do() {
    for down in [&[0][..], &[0, 3], &[1, 2, 4]] {
        for_seeds(0..1, |seed| {
            let mut cluster = filled(seed, 5, 4.0);
            let forecast = what_if(&cluster, down, &[]);
            assert_eq!((forecast.bytes_to_move, forecast.ok_to_stop.safe), (0, down.len() == 1));
            down.iter().for_each(|&osd| cluster.kill(osd));
            cluster.run_for(15 * A_WHILE);
            let pgs = cluster.insight().pgs();
            let count =
                |word| pgs.iter().filter(|pg| pg.state.split('+').any(|it| it == word)).count();
            assert_eq!(
                (forecast.pgs_inactive, forecast.pgs_degraded, forecast.pgs_lost),
                (32 - count("active"), count("degraded"), count("stale"))
            );
            assert_eq!(forecast.pgs_lost > 0, down.len() == 3);
        });
    }
}

#[test]
fn a_copy_that_is_still_healing_does_not_count() {
    for_seeds(0..2, |seed| {
        let mut cluster = Cluster::new(Setup { seed, osds: 3, ..Setup::default() });
        cluster.kill_and_wait_down(2);
        cluster.fill("object", 5, "data");
        cluster.set_flag(Flag::NoRecover, true);
        cluster.start(2);
        cluster.run_for(3 * A_WHILE);
        let lost = |down| what_if(&cluster, down, &[]).pgs_lost;
        assert_eq!((lost(&[0, 1]), lost(&[0, 2])), (1, 0));
    });
}

#[test]
fn data_that_would_not_fit_is_said_to_and_gets_no_time() {
    let mut cluster = filled(0, 4, 4.0);
    cluster.set_capacity(2, cluster.used_bytes(2) * 5 / 4);
    cluster.run_for(2 * A_WHILE);
    let forecast = what_if(&cluster, &[0], &[0]);
    let line = "The data would not fit: osd.2 would pass backfillfull_ratio, 90%.".to_owned();
    assert!(forecast.summary.contains(&line) && forecast.eta_seconds.is_none(), "{forecast:#?}");
    cluster.kill_and_wait_down(0);
    cluster.mark_out(0);
    cluster.wait_for("the refusal", |it| {
        it.status().checks.iter().any(|it| it.code == "PG_BACKFILL_FULL")
    });
}

/// Returns the seconds until every PG is clean, and the time left as it was told at half of that.
fn heal(cluster: &mut Cluster) -> (f64, f64) {
    let mut told = Vec::new();
    while told.len() < 4 || !is_clean(cluster) {
        cluster.run_for(Duration::from_millis(500));
        // A new leader must know as much as the old one did.
        if told.len() == 50 {
            cluster.fail_over();
        }
        told.push(cluster.status().recovery.eta_seconds);
    }
    (told.len() as f64 / 2.0, told[told.len() / 2].unwrap())
}

#[test]
fn the_time_left_at_halfway_is_within_a_quarter_of_the_truth() {
    for (osds, slots) in [(4, 1.0), (4, 4.0), (6, 1.0), (6, 4.0)] {
        for_seeds(0..3, |seed| {
            let mut cluster = filled(seed, osds, 4.0);
            throttle(&mut cluster, slots);
            cluster.kill_and_wait_down(1);
            cluster.mark_out(1);
            let (seconds, told) = heal(&mut cluster);
            assert!(seconds >= 50.0, "{seconds}");
            assert_near(told, seconds / 2.0, 0.25);

            cluster.add_osd();
            let (seconds, told) = heal(&mut cluster);
            assert_near(told, seconds / 2.0, 0.25);

            cluster.wait_clean();
            let foretold = what_if(&cluster, &[], &[0]).eta_seconds.unwrap();
            cluster.mark_out(0);
            assert_near(foretold, heal(&mut cluster).0, 0.25);
        });
    }
}

#[test]
fn marking_every_osd_out_stops_every_pg_and_a_peering_pg_is_not_vouched_for() {
    let mut cluster = Cluster::new(Setup::default());
    assert_eq!(what_if(&cluster, &[], &[0, 1, 2, 3]).pgs_inactive, 1);
    let primary = cluster.primary(Cluster::pg(0)).unwrap();
    cluster.stall_disk(primary, true);
    cluster.mark_out(cluster.sets(Cluster::pg(0)).1[1]);
    cluster.run_for(2 * A_WHILE);
    let forecast = what_if(&cluster, &[primary], &[]);
    assert_eq!(forecast.summary[0], "Nothing is sure for 1 PG still peering; ask again.");
}

#[test]
fn a_replica_that_failed_a_pull_is_no_whole_copy() {
    for_seeds(0..4, |seed| {
        let mut cluster = Cluster::new(Setup { seed, ..crate::lost::two_copies() });
        cluster.place(Cluster::pg(0), &[0, 1]);
        cluster.wait_clean();
        cluster.kill_and_wait_down(0);
        cluster.fill("object", 1, "data");
        cluster.damage(1, "object0");
        cluster.start(0);
        cluster.wait_state(Cluster::pg(0), "active+recovery_unfound+degraded");
        let forecast = what_if(&cluster, &[4], &[]);
        assert_eq!((forecast.pgs_lost, &forecast.pgs[0].whole_copies[..]), (1, &[][..]));
        assert_eq!(cluster.status().redundancy.fewest_copies, Some(0));
    });
}
