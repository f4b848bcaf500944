//! Disks with little room.

use shoal_client_core::CallError;
use shoal_map::OsdId;
use shoal_protocol::client::Refusal;
use shoal_sim::{Cluster, Setup, delete, put};

use crate::{A_WHILE, PG, SHORT_LOG, scenario};

const CAPACITY: u64 = 1_000_000;

fn full(osd: u32) -> CallError {
    CallError::Refused(Refusal::Full(OsdId(osd)))
}

fn shrink(cluster: &mut Cluster, osd: u32) {
    cluster.set_capacity(osd, CAPACITY);
    cluster.run_for(A_WHILE / 9);
}

fn try_put(cluster: &mut Cluster, name: &str, bytes: usize) -> Result<(), CallError> {
    let ticket = cluster.begin_write(0, name, put("x".repeat(bytes)));
    cluster.finish(ticket).map(drop)
}

#[test]
fn many_primaries_at_once_fill_a_replica_to_its_ratio_and_no_further() {
    scenario(Setup { pg_num: 8, ..Setup::default() }, &[0, 1, 2], |cluster| {
        shrink(cluster, 2);
        let write = |n: usize| put("x".repeat([500, 30_000][n % 2]));
        let tickets: Vec<_> =
            (0..200).map(|n| cluster.begin_write(n % 3, &format!("o{n}"), write(n))).collect();
        let results: Vec<_> = tickets.into_iter().map(|ticket| cluster.finish(ticket)).collect();
        assert!(results.contains(&Err(full(2))));
        assert!(cluster.used_bytes(2) <= CAPACITY * 95 / 100);
        for (n, result) in results.into_iter().enumerate() {
            assert_eq!(cluster.get(&format!("o{n}")).is_some(), result.is_ok());
        }
        // Credit that was out during the rush has come back.
        (0..).find(|n| try_put(cluster, &format!("late{n}"), 5_000).is_err());
        assert!((CAPACITY * 93 / 100..=CAPACITY * 95 / 100).contains(&cluster.used_bytes(2)));
        cluster.wait_clean();
    });
}

#[test]
fn a_full_cluster_restarts_reads_deletes_and_then_writes_again() {
    for osd in [0, 2] {
        scenario(Setup::default(), &[0, 1, 2], |cluster| {
            shrink(cluster, osd);
            (0..9).for_each(|n| try_put(cluster, &format!("o{n}"), 100_000).unwrap());
            assert_eq!(try_put(cluster, "more", 100_000), Err(full(osd)));
            cluster.wait_for("the alarm", |c| {
                c.status().checks.iter().any(|check| check.code == "OSD_FULL")
            });
            (0..4).for_each(|osd| cluster.kill(osd));
            (0..4).for_each(|osd| cluster.start(osd));

            assert_eq!(cluster.get("o8").unwrap().len(), 100_000);
            assert_eq!(try_put(cluster, "more", 100_000), Err(full(osd)));
            cluster.write("o0", delete());
            assert_eq!(try_put(cluster, "more", 100_000), Ok(()));
        });
    }
}

#[test]
fn a_write_that_is_too_large_holds_back_no_smaller_one() {
    scenario(Setup::default(), &[0, 1, 2], |cluster| {
        shrink(cluster, 2);
        let sizes = [2 * CAPACITY as usize, 800_000];
        let [large, small] =
            sizes.map(|bytes| cluster.begin_write(0, &format!("o{bytes}"), put("x".repeat(bytes))));
        assert_eq!(cluster.finish(large), Err(full(2)));
        cluster.finish_write(small);
    });
}

#[test]
fn a_lowered_full_ratio_applies_at_once() {
    scenario(Setup::default(), &[0, 1, 2], |cluster| {
        shrink(cluster, 2);
        try_put(cluster, "object", 500_000).unwrap();
        cluster.set_option("full_ratio", 0.4);
        cluster.run_for(A_WHILE / 9);
        assert_eq!(try_put(cluster, "tiny", 1), Err(full(2)));
        cluster.set_option("full_ratio", 0.95);
        cluster.run_for(A_WHILE / 9);
        assert_eq!(try_put(cluster, "tiny", 1), Ok(()));
    });
}

#[test]
fn a_backfill_that_would_not_fit_is_rejected_frees_its_slots_and_is_retried() {
    scenario(Setup { options: SHORT_LOG, ..Setup::default() }, &[0, 1, 2], |cluster| {
        (0..10).for_each(|n| try_put(cluster, &format!("o{n}"), 92_000).unwrap());
        cluster.set_capacity(3, CAPACITY);
        cluster.place(PG, &[0, 1, 3]);
        cluster.run_for(20 * A_WHILE);
        cluster.wait_state(PG, "active+remapped+backfill_toofull");
        assert_eq!(cluster.reservations(0).unwrap().local_reservations.in_progress, []);
        assert_eq!(cluster.used_bytes(3), 0);

        cluster.write("o0", delete());
        cluster.wait_clean();
    });
}

#[test]
fn a_backfill_stops_when_its_target_fills_under_it() {
    scenario(Setup { options: SHORT_LOG, ..Setup::default() }, &[0, 1, 2], |cluster| {
        (0..40).for_each(|n| try_put(cluster, &format!("o{n}"), 40_000).unwrap());
        cluster.set_option("osd_recovery_sleep", 0.5);
        cluster.place(PG, &[0, 1, 3]);
        cluster.wait_state(PG, "active+remapped+backfilling");
        cluster.set_capacity(3, CAPACITY);
        cluster.wait_state(PG, "active+remapped+backfill_toofull");
        assert!(cluster.used_bytes(3) <= CAPACITY * 9 / 10);
        cluster.set_capacity(3, 10 * CAPACITY);
        cluster.wait_clean();
    });
}

#[test]
fn log_recovery_pauses_on_a_full_osd_and_deletes_still_make_room() {
    for osd in [0, 2] {
        scenario(Setup::default(), &[0, 1, 2], |cluster| {
            try_put(cluster, "ballast", 900_000).unwrap();
            cluster.kill_and_wait_down(osd);
            ["a", "b"].into_iter().for_each(|name| try_put(cluster, name, 60_000).unwrap());
            cluster.set_capacity(osd, CAPACITY);
            cluster.start(osd);
            cluster.wait_state(PG, "active+recovery_toofull+degraded");
            assert_eq!(cluster.reservations(0).unwrap().local_reservations.in_progress, []);

            assert_eq!(cluster.get("a").unwrap().len(), 60_000);
            assert_eq!(try_put(cluster, "b", 1), Err(full(osd)));
            cluster.write("ballast", delete());
            cluster.wait_clean();
        });
    }
}
