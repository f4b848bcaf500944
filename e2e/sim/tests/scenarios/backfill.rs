//! Backfill, and the removal of strays.

use shoal_map::Flag;
use shoal_protocol::pg::{Cursor, RecoveryKind};
use shoal_sim::{Cluster, Setup, append, delete, put};

use crate::{A_WHILE, PG, SHORT_LOG, scenario};

fn short_log() -> Setup<'static> {
    Setup { options: SHORT_LOG, ..Setup::default() }
}

fn cursor(cluster: &Cluster, osd: u32) -> Cursor {
    cluster.stored_copy(osd, PG).map_or(Cursor::Start, |copy| copy.record.last_backfill)
}

/// Leaves osd.3 with part of 40 objects, and backfill paused. Returns a name on each side of its
/// cursor.
fn pause_halfway(cluster: &mut Cluster) -> (String, String) {
    cluster.fill("object", 40, "old");
    cluster.set_option("osd_recovery_sleep", 1.0);
    cluster.place(PG, &[0, 1, 3]);
    cluster.wait_for("the cursor to move", |c| matches!(cursor(c, 3), Cursor::After(_)));
    cluster.set_flag(Flag::NoBackfill, true);
    cluster.wait_state(PG, "active+remapped+backfill_wait");
    cluster.set_option("osd_recovery_sleep", 0.0);
    cluster.run_for(A_WHILE);
    let (at, objects) = (cursor(cluster, 3), cluster.stored_objects(0, PG));
    let name = |before: bool| {
        objects.iter().find(|(_, o)| at.covers(&o.object) == before).unwrap().0.clone()
    };
    (name(true), name(false))
}

fn resume(cluster: &mut Cluster) {
    cluster.set_flag(Flag::NoBackfill, false);
    cluster.wait_clean();
}

#[test]
fn an_old_copy_keeps_what_is_the_same_and_loses_what_was_deleted() {
    scenario(short_log(), &[0, 1, 2], |cluster| {
        ["kept", "changed", "deleted"]
            .into_iter()
            .for_each(|prefix| cluster.fill(prefix, 10, "old"));
        cluster.kill_and_wait_down(2);
        cluster.fill("changed", 10, "new");
        cluster.fill("created", 10, "new");
        (0..10).for_each(|n| _ = cluster.write(&format!("deleted{n}"), delete()));
        cluster.start(2);
        cluster.wait_clean();
        assert_eq!(cluster.received(2, RecoveryKind::Backfill).objects, 20);
        assert_eq!(cluster.stored_objects(2, PG).len(), 30);
    });
}

#[test]
fn a_backfill_of_nothing_but_deletions_ends() {
    scenario(short_log(), &[0, 1, 2], |cluster| {
        cluster.fill("object", 30, "old");
        cluster.kill_and_wait_down(2);
        (0..30).for_each(|n| _ = cluster.write(&format!("object{n}"), delete()));
        cluster.start(2);
        cluster.wait_clean();
        assert_eq!(cluster.stored_objects(2, PG).len(), 0);
    });
}

#[test]
fn a_write_goes_in_full_before_the_cursor_and_as_an_entry_after_it() {
    scenario(short_log(), &[0, 1, 2], |cluster| {
        let (before, after) = pause_halfway(cluster);
        cluster.write(&before, append("er"));
        let last = cluster.write(&after, append("er"));
        assert_eq!(cluster.stored(3, &before).unwrap(), "older");
        assert_ne!(cluster.stored(3, &after).as_deref(), Some("older"));
        assert_eq!(cluster.stored_copy(3, PG).unwrap().log.last().unwrap().version, last);
        resume(cluster);
    });
}

#[test]
fn a_write_waits_for_the_backfill_target_too() {
    scenario(short_log(), &[0, 1, 2], |cluster| {
        let (_, after) = pause_halfway(cluster);
        cluster.stall_disk(3, true);
        let ticket = cluster.begin_write(0, &after, put("new"));
        cluster.run_for(A_WHILE);
        assert!(cluster.result(ticket).is_none());
    });
}

#[test]
fn a_target_that_was_briefly_away_gets_log_recovery_and_goes_on_from_its_cursor() {
    scenario(short_log(), &[0, 1, 2], |cluster| {
        let (before, after) = pause_halfway(cluster);
        let (at, held) = (cursor(cluster, 3), cluster.stored_objects(3, PG).len() as u64);
        cluster.set_option("osd_max_pg_log_entries", 100.0);
        cluster.kill_and_wait_down(3);
        cluster.write(&before, append("er"));
        cluster.write(&after, append("er"));
        let was_sent_early = u64::from(cluster.stored(3, &after).is_some());
        cluster.forget_notices();

        cluster.start(3);
        cluster.wait_for("log recovery", |c| c.stored(3, &before).unwrap() == "older");
        assert_eq!(cursor(cluster, 3), at);
        resume(cluster);
        assert_eq!(cluster.received(3, RecoveryKind::Recovery).objects, 1);
        assert_eq!(cluster.received(3, RecoveryKind::Backfill).objects, 40 - held + was_sent_early);
    });
}

#[test]
fn a_target_that_the_log_has_left_behind_starts_over() {
    scenario(short_log(), &[0, 1, 2], |cluster| {
        let (before, _) = pause_halfway(cluster);
        cluster.kill_and_wait_down(3);
        cluster.write(&before, put("changed"));
        cluster.fill("other", 10, "data");
        cluster.start(3);
        cluster.wait_for("the new log", |c| {
            c.stored_copy(3, PG).unwrap().record.log_tail.counter == 51
        });
        assert_eq!(cursor(cluster, 3), Cursor::Start);
        resume(cluster);
        assert_eq!(cluster.stored_copy(3, PG).unwrap().log.len(), 51);
        assert_eq!(cluster.stored(3, &before).unwrap(), "changed");
    });
}

#[test]
fn two_targets_end_level_under_writes_to_every_object() {
    scenario(Setup { osds: 5, ..short_log() }, &[0, 1, 2], |cluster| {
        cluster.fill("object", 60, "old");
        cluster.set_option("osd_recovery_sleep", 0.005);
        cluster.place(PG, &[3, 4, 2]);
        let mut rounds = 0;
        while cluster.state(PG) != "active+clean" {
            rounds += 1;
            let write = |n: usize| [append("+"), put("new"), delete()][(n + rounds) % 3].clone();
            let tickets: Vec<_> = (0..70)
                .map(|n| cluster.begin_write(n % 3, &format!("object{n}"), write(n)))
                .collect();
            tickets.into_iter().for_each(|ticket| _ = cluster.finish(ticket));
        }
        assert!(cluster.received(4, RecoveryKind::Backfill).objects > 0);
        cluster.wait_clean();
    });
}

#[test]
fn norebalance_pauses_only_pgs_that_have_all_their_copies() {
    scenario(short_log(), &[0, 1, 2], |cluster| {
        cluster.fill("object", 20, "data");
        cluster.set_flag(Flag::NoRebalance, true);
        cluster.place(PG, &[0, 1, 3]);
        cluster.run_for(5 * A_WHILE);
        assert_eq!(cluster.state(PG), "active+remapped+backfill_wait");
        cluster.kill(2);
        cluster.wait_clean();
    });
}

#[test]
fn a_stray_that_is_wanted_back_while_half_deleted_is_backfilled() {
    scenario(short_log(), &[0, 1, 2], |cluster| {
        cluster.fill("object", 60, "data");
        cluster.place(PG, &[0, 1, 3]);
        cluster.wait_for("a partial deletion", |c| c.stored_objects(2, PG).len() < 60);
        cluster.kill(2);
        assert_eq!(cursor(cluster, 2), Cursor::Start);
        let left = cluster.stored_objects(2, PG).len() as u64;
        cluster.place(PG, &[2, 0, 1]);
        cluster.start(2);
        cluster.wait_clean();
        assert_eq!(cluster.received(2, RecoveryKind::Backfill).objects, 60 - left);
    });
}

#[test]
fn a_target_gets_the_older_log_as_its_backfill_goes_on_even_after_a_restart() {
    scenario(short_log(), &[0, 1, 2], |cluster| {
        let (before, _) = pause_halfway(cluster);
        let written = cluster.write(&before, append("er"));
        let log = |c: &Cluster, osd| c.stored_copy(osd, PG).unwrap().log;
        let (whole, so_far) = (log(cluster, 0), log(cluster, 3));
        assert_eq!(so_far.last().unwrap().version, written);
        assert!(whole.ends_with(&so_far) && (2..whole.len()).contains(&so_far.len()));

        cluster.kill_and_wait_down(3);
        cluster.start(3);
        resume(cluster);
        cluster.run_for(A_WHILE);
        assert!(log(cluster, 0).len() > 10);
        assert_eq!(log(cluster, 3), log(cluster, 0));
        let tail = |osd| cluster.stored_copy(osd, PG).unwrap().record.log_tail;
        assert_eq!(tail(3), tail(0));
    });
}
