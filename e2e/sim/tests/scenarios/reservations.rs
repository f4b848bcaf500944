//! Slots and rops. That no limit is ever passed is checked at every step of every scenario.

use std::time::Duration;

use shoal_map::Flag;
use shoal_osd_core::Notice;
use shoal_protocol::api::ReserverDump;
use shoal_protocol::pg::RecoveryKind;
use shoal_protocol::pg::ReserverKind;
use shoal_sim::{Cluster, Setup, put};

use crate::{A_WHILE, PG, SHORT_LOG, scenario};

fn many_pgs() -> Setup<'static> {
    Setup { pg_num: 16, options: SHORT_LOG, ..Setup::default() }
}

fn claims(dump: &ReserverDump) -> usize {
    dump.in_progress.len() + dump.queues.iter().map(|queue| queue.items.len()).sum::<usize>()
}

fn all_claims(cluster: &Cluster) -> usize {
    let dumps = (0..4).filter_map(|osd| cluster.reservations(osd));
    dumps.map(|dump| claims(&dump.local_reservations) + claims(&dump.remote_reservations)).sum()
}

#[test]
fn many_pgs_heal_through_one_slot_and_one_rop_without_deadlock() {
    scenario(many_pgs(), &[0, 1, 2], |cluster| {
        cluster.set_option("osd_max_backfills", 1.0);
        cluster.set_option("osd_recovery_max_active", 1.0);
        cluster.fill("object", 70, "data");
        cluster.set_flag(Flag::NoRecover, true);
        cluster.set_flag(Flag::NoBackfill, true);
        cluster.kill_and_wait_down(3);
        cluster.mark_out(3);
        cluster.run_for(A_WHILE);
        assert_eq!(all_claims(cluster), 0);

        cluster.set_option("osd_recovery_sleep", 0.1);
        cluster.set_flag(Flag::NoRecover, false);
        cluster.set_flag(Flag::NoBackfill, false);
        cluster.wait_for("a queue", |c| {
            !c.reservations(0).unwrap().local_reservations.queues.is_empty()
        });
        cluster.wait_clean();
        assert_eq!(all_claims(cluster), 0);
        for kind in [RecoveryKind::Recovery, RecoveryKind::Backfill] {
            assert!((0..3).any(|osd| cluster.received(osd, kind).objects > 0), "no {kind:?}");
        }
    });
}

#[test]
fn the_local_slot_comes_first_then_remote_ones_in_order_of_id() {
    scenario(Setup::default(), &[1, 2, 0], |cluster| {
        cluster.kill_and_wait_down(2);
        cluster.wait_state(PG, "active+undersized+degraded");
        cluster.write("object", put("missed"));
        cluster.start(2);
        let holds = |cluster: &Cluster, osd| {
            cluster.notices(osd).iter().any(|notice| matches!(notice, Notice::SlotGranted { .. }))
        };
        for held in [[false, true, false], [true, true, false], [true, true, true]] {
            cluster.wait_for("the next slot", |c| [0, 1, 2].map(|osd| holds(c, osd)) == held);
        }
        let slot = &cluster.reservations(1).unwrap().local_reservations.in_progress[0];
        assert_eq!(
            (slot.item.as_str(), slot.prio, slot.kind),
            ("1.0", 190, RecoveryKind::Recovery)
        );
        assert_eq!(cluster.query(2, PG).unwrap().state_path, "Started/ReplicaActive/RepRecovering");
    });
}

#[test]
fn log_recovery_comes_before_backfill_and_hands_it_the_local_slot() {
    scenario(Setup { options: SHORT_LOG, ..Setup::default() }, &[0, 1, 2], |cluster| {
        cluster.fill("object", 20, "data");
        cluster.kill_and_wait_down(1);
        cluster.write("object0", put("missed"));
        cluster.set_option("osd_max_backfills", 0.0);
        cluster.place(PG, &[0, 1, 3]);
        cluster.start(1);
        cluster.wait_state(PG, "active+recovery_wait+degraded+remapped");
        cluster.run_for(A_WHILE);
        cluster.forget_notices();

        cluster.set_option("osd_max_backfills", 1.0);
        cluster.wait_clean();
        assert_eq!(
            cluster.states(0, PG)[1..4],
            [
                "active+recovering+degraded+remapped",
                "active+remapped+backfill_wait",
                "active+remapped+backfilling"
            ]
        );
        let is_local =
            |n: &&Notice| matches!(n, Notice::SlotGranted { reserver: ReserverKind::Local, .. });
        assert_eq!(cluster.notices(0).iter().filter(is_local).count(), 1);
    });
}

#[test]
fn work_below_the_minimum_priority_stays_queued() {
    scenario(Setup { options: SHORT_LOG, ..Setup::default() }, &[0, 1, 2], |cluster| {
        cluster.fill("object", 20, "data");
        cluster.set_option("osd_min_recovery_priority", 140.0);
        cluster.place(PG, &[0, 1, 3]);
        cluster.run_for(5 * A_WHILE);
        let local = cluster.reservations(0).unwrap().local_reservations;
        assert_eq!((local.in_progress.len(), local.queues[0].priority), (0, 110));

        cluster.kill(2);
        cluster.wait_clean();
    });
}

#[test]
fn a_new_interval_frees_every_slot() {
    scenario(Setup { options: SHORT_LOG, ..Setup::default() }, &[0, 1, 2], |cluster| {
        cluster.fill("object", 40, "data");
        cluster.set_option("osd_recovery_sleep", 3600.0);
        cluster.place(PG, &[0, 1, 3]);
        cluster.wait_state(PG, "active+remapped+backfilling");
        assert_eq!(all_claims(cluster), 2);
        cluster.place(PG, &[0, 1, 2]);
        cluster.wait_clean();
        assert_eq!(all_claims(cluster), 0);
    });
}

#[test]
fn a_scan_takes_the_place_of_a_rop_only_on_a_busy_osd() {
    for (pause, places) in [(Duration::ZERO, 1), (A_WHILE, 0)] {
        scenario(Setup { options: SHORT_LOG, ..Setup::default() }, &[0, 1, 2], |cluster| {
            cluster.fill("object", 20, "data");
            cluster.run_for(pause);
            cluster.place(PG, &[0, 1, 3]);
            let mut most_before_any_rop = 0;
            cluster.wait_for("the first rop", |cluster| {
                let has_started = cluster.notices(0).contains(&Notice::RopStarted);
                if !has_started {
                    most_before_any_rop = cluster.rops_active(0).max(most_before_any_rop);
                }
                has_started
            });
            assert_eq!(most_before_any_rop, places);
        });
    }
}

#[test]
fn turns_are_a_sleep_apart_and_start_no_more_than_allowed() {
    let options = &[
        ("osd_recovery_max_chunk", 1024.0),
        ("osd_recovery_max_single_start", 2.0),
        ("osd_recovery_busy_max_active", 8.0),
        ("osd_recovery_sleep", 1.0),
    ];
    scenario(Setup { options, ..Setup::default() }, &[0, 1, 2], |cluster| {
        cluster.fill("object", 6, &"x".repeat(1000));
        cluster.place(PG, &[0, 1, 3]);
        let started =
            |c: &Cluster| c.notices(0).iter().filter(|n| **n == Notice::RopStarted).count();
        let turns = [2, 4, 6].map(|total| {
            cluster.wait_for("a turn", |cluster| started(cluster) > total - 2);
            assert_eq!(started(cluster), total);
            cluster.now()
        });
        assert_eq!(
            [turns[1].since(turns[0]), turns[2].since(turns[1])],
            [Duration::from_secs(1); 2]
        );
    });
}
