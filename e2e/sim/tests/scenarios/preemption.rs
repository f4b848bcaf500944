//! Healing that is interrupted, by more urgent work or by a death, at every step of its way.

use std::collections::BTreeSet;

use shoal_map::{Flag, PgId};
use shoal_osd_core::{Notice, Rare};
use shoal_protocol::pg::{PgAction, RecoveryKind};
use shoal_sim::{Cluster, Setup};

use crate::{A_WHILE, PG, for_seeds};

const OPTIONS: &[(&str, f64)] = &[
    ("osd_max_pg_log_entries", 2.0),
    ("osd_backfill_scan_max", 3.0),
    ("osd_max_backfills", 1.0),
    ("osd_recovery_max_chunk", 1024.0),
];

fn rival() -> PgId {
    Cluster::pg(1)
}

/// Two PGs on `[0, 1]` and `[rival_primary, 1]`, each about to be backfilled to osd.3.
fn two_paused_backfills(seed: u64, rival_primary: u32) -> Cluster {
    let mut cluster = Cluster::new(Setup {
        seed,
        size: 2,
        min_size: 1,
        pg_num: 2,
        options: OPTIONS,
        ..Setup::default()
    });
    cluster
        .operate([Cluster::placing(PG, &[0, 1]), Cluster::placing(rival(), &[rival_primary, 1])]);
    cluster.fill("object", 14, &"x".repeat(1500));
    cluster.wait_clean();
    cluster.set_flag(Flag::NoBackfill, true);
    cluster
        .operate([Cluster::placing(PG, &[0, 3]), Cluster::placing(rival(), &[rival_primary, 3])]);
    cluster.run_for(A_WHILE);
    cluster.forget_notices();
    cluster
}

fn force(cluster: &mut Cluster, pg: PgId, on: bool) {
    cluster.act(pg, PgAction::Force { kind: RecoveryKind::Backfill, on }).unwrap();
}

fn holder(cluster: &Cluster, osd: u32) -> Option<(String, u8)> {
    let slot = cluster.reservations(osd)?.remote_reservations.in_progress.pop()?;
    Some((slot.item, slot.prio))
}

/// Replays one run again and again, with `fault` one event later each time, until the backfills
/// end before it. Returns the states that the first PG was in when the fault came.
fn at_every_step(seed: u64, rival_primary: u32, fault: impl Fn(&mut Cluster)) -> BTreeSet<String> {
    let mut states = BTreeSet::new();
    for step in 0.. {
        let mut cluster = two_paused_backfills(seed, rival_primary);
        cluster.set_flag(Flag::NoBackfill, false);
        let mut events = 0..step;
        cluster.wait_for("the step", |_| events.next().is_none());
        let state = cluster.query(0, PG).unwrap().state_path;
        states.insert(state.rsplit('/').next().unwrap().to_owned());
        if state.ends_with("/Clean") {
            break;
        }
        fault(&mut cluster);
        cluster.wait_clean();
        assert_eq!(cluster.list().len(), 14);
    }
    states
}

fn assert_covers_a_backfill(states: &BTreeSet<String>) {
    for state in ["WaitRemoteBackfillReserved", "Backfilling", "Recovered", "Activating"] {
        assert!(states.contains(state), "{state} is not among {states:?}");
    }
}

#[test]
fn a_forced_backfill_takes_the_slot_of_one_that_is_running() {
    for (rival_primary, branch) in [(0, Rare::LocalSlotPreempted), (2, Rare::RemoteSlotPreempted)] {
        for_seeds(0..6, |seed| {
            let mut cluster = two_paused_backfills(seed, rival_primary);
            cluster.set_option("osd_recovery_sleep", 10.0);
            cluster.set_flag(Flag::NoBackfill, false);
            cluster.run_for(A_WHILE);
            let (first, priority) = holder(&cluster, 3).unwrap();
            let other = if first == PG.to_string() { rival() } else { PG };
            assert_eq!(priority, 110);

            force(&mut cluster, other, true);
            cluster.run_for(A_WHILE);
            assert_eq!(holder(&cluster, 3), Some((other.to_string(), 254)));
            assert_eq!(cluster.state(other), "active+remapped+backfilling+forced_backfill");
            assert!([0, 3].iter().any(|&osd| cluster.notices(osd).contains(&Notice::Rare(branch))));

            force(&mut cluster, other, false);
            cluster.run_for(A_WHILE);
            assert_eq!(holder(&cluster, 3), Some((other.to_string(), 110)));
            cluster.set_option("osd_recovery_sleep", 0.0);
            cluster.wait_clean();
        });
    }
}

#[test]
fn a_lowered_limit_takes_slots_back_at_once() {
    for_seeds(0..6, |seed| {
        let mut cluster = two_paused_backfills(seed, 2);
        cluster.set_option("osd_recovery_sleep", 10.0);
        cluster.set_option("osd_max_backfills", 2.0);
        cluster.set_flag(Flag::NoBackfill, false);
        for limit in [2, 1, 0] {
            cluster.set_option("osd_max_backfills", limit as f64);
            cluster.run_for(A_WHILE);
            assert_eq!(
                cluster.reservations(3).unwrap().remote_reservations.in_progress.len(),
                limit
            );
        }
    });
}

#[test]
fn a_backfill_that_is_preempted_at_any_step_ends() {
    for rival_primary in [0, 2] {
        for_seeds(0..1, |seed| {
            // The rival may be between two intervals, and so refuse.
            let order = PgAction::Force { kind: RecoveryKind::Backfill, on: true };
            assert_covers_a_backfill(&at_every_step(seed, rival_primary, |cluster| {
                _ = cluster.act(rival(), order)
            }));
        });
    }
}

#[test]
fn a_backfill_whose_primary_or_target_dies_at_any_step_ends() {
    for dying in [0, 3] {
        for_seeds(0..1, |seed| {
            assert_covers_a_backfill(&at_every_step(seed, 2, |cluster| {
                cluster.kill_and_wait_down(dying);
                cluster.mark_out(dying);
            }));
        });
    }
}
