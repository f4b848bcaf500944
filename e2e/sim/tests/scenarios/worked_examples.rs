//! The standard stories of a lost OSD, from start to clean. Backfill's comparison of five targets
//! is a unit test beside that code.

use shoal_map::{Change, Flag, OsdId};
use shoal_monitor_core::OperatorRequest;
use shoal_protocol::pg::{RecoveryKind, Usage};
use shoal_sim::{Cluster, Setup, put};

use crate::{A_WHILE, PG, SHORT_LOG, scenario};

fn two_copies() -> Setup<'static> {
    Setup { osds: 8, size: 2, min_size: 1, ..Setup::default() }
}

/// Marks osd.0 out, with placement then giving `osds`.
fn mark_out_to(cluster: &mut Cluster, osds: &[u32]) {
    cluster.operate([OperatorRequest::Out(OsdId(0)), Cluster::placing(PG, osds)]);
}

fn has_had_pg_temp(cluster: &Cluster) -> bool {
    cluster.changes().any(|change| matches!(change, Change::PgTemp { .. }))
}

#[test]
fn the_replica_takes_over_and_an_empty_osd_gets_log_recovery() {
    scenario(two_copies(), &[0, 3], |cluster| {
        cluster.fill("object", 5, "data");
        cluster.kill_and_wait_down(0);
        cluster.wait_state(PG, "active+undersized+degraded");
        assert_eq!(cluster.sets(PG), (vec![3], vec![3]));
        assert_eq!(
            cluster.query(3, PG).unwrap().past_intervals.last().unwrap().acting,
            [OsdId(0), OsdId(3)]
        );

        cluster.forget_notices();
        mark_out_to(cluster, &[3, 2]);
        cluster.wait_clean();
        assert_eq!(
            cluster.states(3, PG),
            [
                "peering",
                "activating+degraded",
                "active+recovery_wait+degraded",
                "active+recovering+degraded",
                "active+clean"
            ]
        );
        assert_eq!(cluster.received(2, RecoveryKind::Recovery), Usage { objects: 5, bytes: 20 });
        assert!(!has_had_pg_temp(cluster));
        assert_eq!(cluster.query(3, PG).unwrap().past_intervals, []);
    });
}

#[test]
fn when_both_copies_move_the_stray_is_the_source_and_stays_until_clean() {
    scenario(two_copies(), &[0, 3], |cluster| {
        cluster.fill("object", 5, "data");
        cluster.kill_and_wait_down(0);
        cluster.set_flag(Flag::NoRecover, true);
        mark_out_to(cluster, &[5, 7]);
        cluster.wait_state(PG, "active+recovery_wait+degraded");
        cluster.run_for(A_WHILE);
        assert_eq!(cluster.sets(PG), (vec![5, 7], vec![5, 7]));
        assert_eq!(cluster.stored_objects(3, PG).len(), 5);

        cluster.set_flag(Flag::NoRecover, false);
        cluster.wait_for("the stray to start deleting", |c| {
            c.stored_copy(3, PG).is_none_or(|copy| copy.log.is_empty())
        });
        assert_eq!([5, 7].map(|osd| cluster.stored_objects(osd, PG).len()), [5, 5]);
        cluster.wait_clean();
        assert_eq!(cluster.stored_copy(3, PG), None);
    });
}

#[test]
fn a_primary_that_stays_peers_again_each_time() {
    scenario(two_copies(), &[3, 0], |cluster| {
        cluster.fill("object", 5, "data");
        cluster.kill_and_wait_down(0);
        cluster.wait_state(PG, "active+undersized+degraded");
        mark_out_to(cluster, &[3, 6]);
        cluster.wait_clean();
        assert_eq!(cluster.sets(PG), (vec![3, 6], vec![3, 6]));
        assert_eq!(cluster.states(3, PG).iter().filter(|state| *state == "peering").count(), 2);
        assert_eq!(cluster.stored(6, "object4").unwrap(), "data");
    });
}

#[test]
fn a_pg_elsewhere_has_no_new_interval_and_no_pause() {
    scenario(two_copies(), &[3, 7], |cluster| {
        let since = cluster.query(3, PG).unwrap().same_interval_since;
        cluster.kill_and_wait_down(0);
        cluster.write("between", put("data"));
        cluster.mark_out(0);
        cluster.run_for(A_WHILE);
        assert_eq!(cluster.query(3, PG).unwrap().same_interval_since, since);
        assert_eq!(cluster.states(3, PG), [""; 0]);
        assert_eq!(cluster.state(PG), "active+clean");
    });
}

#[test]
fn an_empty_new_primary_is_backfilled_behind_a_pg_temp() {
    scenario(Setup { options: SHORT_LOG, ..Setup::default() }, &[0, 1, 2], |cluster| {
        cluster.fill("object", 20, "data");
        cluster.kill_and_wait_down(0);
        cluster.set_flag(Flag::NoBackfill, true);
        mark_out_to(cluster, &[3, 1, 2]);
        cluster.wait_state(PG, "active+undersized+degraded+remapped+backfill_wait");
        assert_eq!(cluster.map().pg_temp()[&PG], [OsdId(1), OsdId(2)]);
        assert_eq!(cluster.query(1, PG).unwrap().backfill_targets, [OsdId(3)]);
        assert_eq!(cluster.status().objects.degraded, 20);

        cluster.set_flag(Flag::NoBackfill, false);
        cluster.wait_clean();
        assert_eq!(cluster.sets(PG), (vec![3, 1, 2], vec![3, 1, 2]));
        assert_eq!(cluster.received(3, RecoveryKind::Backfill), Usage { objects: 20, bytes: 80 });
    });
}

#[test]
fn of_three_missed_versions_only_the_newest_is_fetched() {
    scenario(Setup::default(), &[0, 1, 2], |cluster| {
        cluster.fill("other", 3, "1 to 3");
        assert_eq!(cluster.write("object", put("4")).counter, 4);
        cluster.write("other0", put("5"));
        cluster.kill_and_wait_down(2);
        let versions = ["six", "seven", "eighth"].map(|text| cluster.write("object", put(text)));
        assert_eq!(versions.map(|version| version.counter), [6, 7, 8]);

        cluster.set_flag(Flag::NoRecover, true);
        cluster.start(2);
        cluster.wait_state(PG, "active+recovery_wait+degraded");
        let [(_, missing)] = cluster.stored_copy(2, PG).unwrap().missing.try_into().unwrap();
        assert_eq!((missing.have.counter, missing.need), (4, versions[2]));

        cluster.set_flag(Flag::NoRecover, false);
        cluster.wait_clean();
        assert_eq!(cluster.received(2, RecoveryKind::Recovery), Usage { objects: 1, bytes: 6 });
    });
}
