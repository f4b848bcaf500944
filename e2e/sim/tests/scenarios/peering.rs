//! When a PG may start, and when it must not.

use std::time::Duration;

use shoal_map::{Flag, OsdId};
use shoal_monitor_core::OperatorRequest;
use shoal_protocol::pg::RecoveryKind;
use shoal_sim::{Node, POOL, Setup, put, read};

use crate::{A_WHILE, PG, SHORT_LOG, scenario};

fn two_copies() -> Setup<'static> {
    Setup { size: 2, min_size: 1, ..Setup::default() }
}

#[test]
fn a_pg_stays_down_until_the_osd_that_wrote_alone_returns() {
    scenario(two_copies(), &[0, 1], |cluster| {
        cluster.write("object", put("old"));
        cluster.kill_and_wait_down(1);
        cluster.write("object", put("written alone"));
        cluster.kill_and_wait_down(0);
        cluster.start(1);
        cluster.wait_state(PG, "down");
        assert_eq!(cluster.query(1, PG).unwrap().blocked_by, [OsdId(0)]);
        let ticket = cluster.begin(1, read("object"));
        cluster.run_for(A_WHILE);
        assert!(cluster.result(ticket).is_none());

        cluster.start(0);
        assert_eq!(cluster.finish_read(ticket).unwrap(), "written alone");
        cluster.wait_clean();
    });
}

#[test]
fn an_interval_whose_primary_never_got_up_thru_blocks_nothing() {
    scenario(two_copies(), &[0, 1], |cluster| {
        cluster.write("object", put("old"));
        cluster.kill(0);
        cluster.kill_and_wait_down(1);
        cluster.wait_down(0);
        // osd.0 leads an interval alone, but its wish for up_thru never reaches the monitors.
        cluster.start(0);
        cluster.wait_for("osd.0 to boot", |cluster| cluster.map().is_up(OsdId(0)));
        cluster.cut_one_way(Node::Osd(0), Node::Monitor);
        let ticket = cluster.begin_write(1, "object", put("too early"));
        cluster.run_for(A_WHILE);
        assert_eq!(cluster.query(0, PG).unwrap().state_path, "Started/Primary/Peering/WaitUpThru");
        cluster.give_up(ticket);
        cluster.kill_and_wait_down(0);

        cluster.start(1);
        assert_eq!(cluster.get("object").unwrap(), "old");
    });
}

#[test]
fn below_min_size_a_pg_recovers_but_serves_nothing_and_records_no_start() {
    scenario(Setup { options: SHORT_LOG, ..Setup::default() }, &[0, 1, 2], |cluster| {
        cluster.fill("object", 20, "data");
        cluster.set_option("osd_recovery_sleep", 1.0);
        cluster.kill(1);
        cluster.kill_and_wait_down(2);
        cluster.wait_state(PG, "undersized+degraded+peered");
        let started = cluster.stored_copy(0, PG).unwrap().record.last_epoch_started;
        let ticket = cluster.begin(1, read("object0"));

        cluster.place(PG, &[0, 3, 2]);
        cluster.wait_state(PG, "undersized+degraded+remapped+backfilling+peered");
        assert_eq!(cluster.reservations(0).unwrap().local_reservations.in_progress[0].prio, 231);
        assert_eq!(cluster.stored_copy(0, PG).unwrap().record.last_epoch_started, started);
        assert!(cluster.result(ticket).is_none());

        assert_eq!(cluster.finish_read(ticket).unwrap(), "data");
        assert_eq!(cluster.stored_objects(3, PG).len(), 20);
    });
}

#[test]
fn a_primary_that_was_itself_backfilled_below_min_size_takes_in_the_next_target() {
    let setup = Setup { osds: 5, min_size: 3, options: SHORT_LOG, ..Setup::default() };
    scenario(setup, &[0, 1, 2], |cluster| {
        cluster.fill("object", 20, "data");
        [0, 1, 4].into_iter().for_each(|osd| cluster.kill_and_wait_down(osd));
        cluster.place(PG, &[3, 2, 4]);
        cluster.wait_for("osd.3 to lead", |cluster| {
            cluster.sets(PG).1 == [3, 2] && cluster.state(PG) == "undersized+degraded+peered"
        });
        cluster.start(4);
        cluster.wait_clean();
    });
}

#[test]
fn a_primary_that_missed_the_last_start_heals_its_way_back_to_min_size() {
    let setup = Setup { osds: 6, size: 4, min_size: 3, options: SHORT_LOG, ..Setup::default() };
    scenario(setup, &[0, 1, 2, 3], |cluster| {
        cluster.fill("object", 20, "data");
        cluster.kill_and_wait_down(0);
        cluster.write("missed", put("data"));
        cluster.kill_and_wait_down(2);
        cluster.kill_and_wait_down(3);
        cluster.start(0);
        cluster.wait_for("osd.0 to lead", |cluster| cluster.sets(PG).1 == [0, 1]);
        cluster.place(PG, &[0, 1, 4, 5]);
        cluster.wait_clean();
    });
}

#[test]
fn a_primary_passes_on_no_entry_that_its_own_crash_could_erase() {
    scenario(two_copies(), &[0, 1], |cluster| {
        cluster.write("object", put("old"));
        cluster.kill_and_wait_down(1);
        cluster.wait_state(PG, "active+undersized+degraded");
        cluster.stall_disk(0, true);
        let unsynced = cluster.begin_write(1, "object", put("unsynced"));
        cluster.run_for(A_WHILE);
        cluster.give_up(unsynced);
        cluster.start(1);
        cluster.run_for(A_WHILE);

        cluster.kill(0);
        cluster.start(0);
        assert_eq!(cluster.get("object").unwrap(), "old");
    });
}

#[test]
fn peering_starts_again_when_an_asked_stray_dies() {
    scenario(Setup { osds: 5, ..two_copies() }, &[0, 1], |cluster| {
        cluster.write("object", put("data"));
        cluster.freeze(1);
        cluster.place(PG, &[2, 3]);
        cluster.run_for(A_WHILE);
        let query = cluster.query(2, PG).unwrap();
        assert_eq!((query.state.as_str(), query.blocked_by), ("peering", vec![OsdId(1)]));

        cluster.kill(1);
        assert_eq!(cluster.get("object").unwrap(), "data");
        assert_eq!(cluster.query(2, PG).unwrap().same_interval_since, query.same_interval_since);
    });
}

#[test]
fn a_returning_stray_fills_the_acting_set_during_a_backfill() {
    scenario(Setup { options: SHORT_LOG, ..Setup::default() }, &[0, 1, 2], |cluster| {
        cluster.fill("object", 20, "data");
        cluster.kill_and_wait_down(0);
        cluster.set_flag(Flag::NoBackfill, true);
        cluster.place(PG, &[3, 1, 2]);
        cluster.wait_state(PG, "active+undersized+degraded+remapped+backfill_wait");

        cluster.start(0);
        cluster.wait_state(PG, "active+remapped+backfill_wait");
        assert_eq!(cluster.sets(PG).1, [1, 2, 0]);
        let objects = cluster.status().objects;
        assert_eq!((objects.total, objects.degraded, objects.misplaced), (20, 0, 20));
        cluster.set_flag(Flag::NoBackfill, false);
        cluster.wait_clean();
    });
}

#[test]
fn an_osd_rejoins_after_its_maps_have_been_trimmed() {
    let options = &[("mon_min_osdmap_epochs", 2.0)];
    scenario(Setup { options, ..Setup::default() }, &[0, 1, 2], |cluster| {
        cluster.write("object", put("old"));
        cluster.isolate(0);
        cluster.wait_down(0);
        let left_at = cluster.map().epoch();
        cluster.place(PG, &[3, 1, 2]);
        cluster.write("object", put("new"));
        (0..10).for_each(|turn| cluster.set_flag(Flag::NoScrub, turn % 2 == 0));
        cluster.wait_for("maps to be trimmed", |c| c.oldest_map().epoch().0 > left_at.0 + 5);

        cluster.place(PG, &[0, 1, 2]);
        cluster.mend();
        cluster.wait_clean();
        assert_eq!(cluster.stored(0, "object").unwrap(), "new");
    });
}

#[test]
fn maps_are_kept_while_a_pg_is_not_clean() {
    let options = &[("mon_min_osdmap_epochs", 2.0)];
    scenario(Setup { options, ..Setup::default() }, &[0, 1, 2], |cluster| {
        cluster.kill_and_wait_down(0);
        let left_at = cluster.map().epoch();
        (0..10).for_each(|turn| cluster.set_flag(Flag::NoScrub, turn % 2 == 0));
        cluster.run_for(Duration::from_secs(10));
        assert!(cluster.oldest_map().epoch() < left_at);
    });
}

#[test]
fn nothing_acknowledged_is_lost_when_everything_loses_power() {
    scenario(Setup::default(), &[0, 1, 2], |cluster| {
        let tickets: Vec<_> =
            (0..30).map(|n| cluster.begin_write(0, &format!("o{n}"), put("data"))).collect();
        cluster.wait_for("an acknowledgement", |c| tickets.iter().any(|t| c.result(*t).is_some()));
        let acknowledged: Vec<usize> =
            (0..30).filter(|&n| cluster.result(tickets[n]).is_some()).collect();
        tickets.into_iter().for_each(|ticket| cluster.give_up(ticket));
        cluster.stop_monitors();
        (0..4).for_each(|osd| cluster.kill(osd));

        (0..4).for_each(|osd| cluster.start(osd));
        cluster.start_monitors();
        for n in acknowledged {
            assert_eq!(cluster.get(&format!("o{n}")).unwrap(), "data");
        }
        cluster.wait_clean();
        assert_eq!(
            (0..4).map(|osd| cluster.received(osd, RecoveryKind::Backfill).objects).sum::<u64>(),
            0
        );
    });
}

#[test]
fn a_deleted_pool_leaves_nothing_even_on_an_osd_that_was_away() {
    scenario(Setup { options: SHORT_LOG, ..Setup::default() }, &[0, 1, 2], |cluster| {
        cluster.fill("object", 20, "data");
        cluster.kill_and_wait_down(2);
        cluster.operate([OperatorRequest::DeletePool(POOL.into())]);
        cluster.start(2);
        cluster
            .wait_for("the copies to go", |c| (0..4).all(|osd| c.stored_copy(osd, PG).is_none()));
    });
}
