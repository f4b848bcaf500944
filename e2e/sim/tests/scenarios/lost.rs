//! OSDs that never return, and objects that nobody holds.

use shoal_map::{Flag, OsdId};
use shoal_monitor_core::OperatorRequest;
use shoal_protocol::api::PoolSettings;
use shoal_protocol::client::{Condition, Op};
use shoal_protocol::object::ObjectName;
use shoal_protocol::pg::{Cursor, LostMode, PgAction, PgActionError, RecoveryKind, RequestId};
use shoal_sim::{Cluster, Setup, append, delete, put, read};

use crate::{A_WHILE, PG, SHORT_LOG, scenario};

pub(crate) fn two_copies() -> Setup<'static> {
    Setup { osds: 5, size: 2, min_size: 1, ..Setup::default() }
}

pub(crate) fn declare_lost(cluster: &mut Cluster, osd: u32) {
    cluster.operate([OperatorRequest::Lost { osd: OsdId(osd), confirmed: true }]);
}

fn give_up(cluster: &mut Cluster, mode: LostMode) -> Result<String, PgActionError> {
    cluster.act(PG, PgAction::MarkUnfoundLost(mode))
}

fn blocked_by(cluster: &Cluster) -> Vec<u32> {
    let query = cluster.query(cluster.sets(PG).1[0], PG).unwrap();
    query.blocked_by.iter().map(|osd| osd.0).collect()
}

/// osd.0 makes `writes` alone. osd.1 learns of them but gets no data before osd.0 dies.
pub(crate) fn leave_unfound(cluster: &mut Cluster, writes: impl FnOnce(&mut Cluster)) {
    cluster.kill_and_wait_down(1);
    writes(cluster);
    cluster.set_flag(Flag::NoRecover, true);
    cluster.start(1);
    cluster.wait_state(PG, "active+recovery_wait+degraded");
    cluster.kill_and_wait_down(0);
    cluster.place(PG, &[1, 2]);
    cluster.set_flag(Flag::NoRecover, false);
    cluster.wait_state(PG, "active+recovery_unfound+degraded");
    cluster.run_for(A_WHILE);
}

#[test]
fn a_down_pg_starts_only_once_every_member_of_the_interval_is_lost() {
    scenario(two_copies(), &[0, 1], |cluster| {
        cluster.write("object", put("data"));
        cluster.kill(0);
        cluster.kill_and_wait_down(1);
        cluster.wait_down(0);
        cluster.place(PG, &[2, 3]);
        cluster.wait_state(PG, "down");
        assert_eq!(blocked_by(cluster), [0, 1]);

        declare_lost(cluster, 0);
        cluster.run_for(A_WHILE);
        assert_eq!((cluster.state(PG).as_str(), blocked_by(cluster)), ("down", vec![1]));
        cluster.operate([OperatorRequest::Purge { osd: OsdId(1), confirmed: true }]);
        cluster.wait_clean();
        assert_eq!(cluster.get("object"), None);
    });
}

#[test]
fn a_lost_osd_that_returns_after_all_gives_way_to_the_history_that_went_on() {
    for options in [&[], SHORT_LOG] {
        scenario(Setup { options, ..two_copies() }, &[0, 1], |cluster| {
            cluster.write("object", put("old"));
            cluster.kill_and_wait_down(1);
            (0..10).for_each(|_| _ = cluster.write("object", append(" lost")));
            cluster.write("created", put("lost"));
            cluster.kill_and_wait_down(0);
            cluster.start(1);
            cluster.wait_state(PG, "down");
            declare_lost(cluster, 0);
            cluster.write("object", append(" and new"));

            cluster.start(0);
            cluster.wait_for("osd.0 to rejoin", |cluster| cluster.sets(PG).1 == [0, 1]);
            cluster.wait_clean();
            assert_eq!(cluster.stored(0, "object").unwrap(), "old and new");
            assert_eq!(cluster.list(), ["object"]);
        });
    }
}

/// Leaves osd.0 dead with every object, osd.1 dead with all but `last`, and osd.2 with some.
pub(crate) fn lose_the_source_of_a_backfill(cluster: &mut Cluster) {
    cluster.fill("object", 40, "data");
    cluster.kill_and_wait_down(1);
    cluster.set_option("osd_recovery_sleep", 1.0);
    cluster.place(PG, &[0, 2]);
    cluster.write("last", put("data"));
    let cursor = |c: &Cluster| c.stored_copy(2, PG).map(|copy| copy.record.last_backfill);
    cluster.wait_for("a start", |c| matches!(cursor(c), Some(Cursor::After(_))));
    cluster.kill_and_wait_down(0);
    cluster.set_option("osd_recovery_sleep", 0.0);
    cluster.change_pool(PoolSettings { min_size: Some(2), ..PoolSettings::default() });
    cluster.place(PG, &[3, 2]);
    cluster.wait_state(PG, "down");
    assert_eq!(blocked_by(cluster), [0]);
    declare_lost(cluster, 0);
    cluster.wait_state(PG, "incomplete");
    assert_eq!(blocked_by(cluster), [1]);
}

#[test]
fn an_older_whole_copy_is_waited_for_and_preferred_to_a_partial_one() {
    scenario(Setup { options: SHORT_LOG, ..two_copies() }, &[0, 1], |cluster| {
        lose_the_source_of_a_backfill(cluster);
        cluster.start(1);
        cluster.wait_clean();
        assert_eq!((cluster.list().len(), cluster.get("last")), (40, None));
    });
}

#[test]
fn a_partial_copy_is_all_that_is_left_and_becomes_the_pg() {
    scenario(Setup { options: SHORT_LOG, ..two_copies() }, &[0, 1], |cluster| {
        lose_the_source_of_a_backfill(cluster);
        let salvaged: Vec<String> = cluster.stored_objects(2, PG).into_keys().collect();
        declare_lost(cluster, 1);
        cluster.wait_clean();
        assert!((1..40).contains(&salvaged.len()));
        assert_eq!(cluster.list(), salvaged);
    });
}

#[test]
fn a_lost_osd_that_returns_before_the_pg_has_started_brings_everything_back() {
    scenario(Setup { options: SHORT_LOG, ..two_copies() }, &[0, 1], |cluster| {
        lose_the_source_of_a_backfill(cluster);
        cluster.set_flag(Flag::NoBackfill, true);
        declare_lost(cluster, 1);
        cluster.wait_state(PG, "undersized+degraded+remapped+backfill_wait+peered");
        cluster.start(0);
        cluster.run_for(A_WHILE);
        cluster.set_flag(Flag::NoBackfill, false);
        cluster.wait_clean();
        assert_eq!(cluster.list().len(), 41);
    });
}

#[test]
fn an_incomplete_pg_names_the_backfill_target_that_may_have_more() {
    scenario(Setup { options: SHORT_LOG, ..two_copies() }, &[0, 1], |cluster| {
        cluster.fill("object", 20, "data");
        cluster.set_flag(Flag::NoBackfill, true);
        cluster.kill_and_wait_down(1);
        declare_lost(cluster, 1);
        cluster.place(PG, &[2, 3]);
        cluster.write("last", put("data"));
        cluster.kill(0);
        cluster.kill_and_wait_down(3);
        cluster.wait_down(0);
        declare_lost(cluster, 0);
        cluster.wait_state(PG, "incomplete");
        assert_eq!(blocked_by(cluster), [3]);

        cluster.set_flag(Flag::NoBackfill, false);
        cluster.start(3);
        cluster.wait_clean();
    });
}

#[test]
fn unfound_objects_are_not_given_up_while_a_holder_may_return() {
    scenario(two_copies(), &[0, 1], |cluster| {
        cluster.write("other", put("data"));
        leave_unfound(cluster, |cluster| _ = cluster.write("object", put("on osd.0 alone")));
        assert_eq!((blocked_by(cluster), cluster.status().objects.unfound), (vec![0], 1));
        assert_eq!(cluster.stored(2, "other").unwrap(), "data");
        let Err(PgActionError::Refused(cause)) = give_up(cluster, LostMode::Delete) else {
            panic!()
        };
        assert!(cause.starts_with("osd.0 may still hold"), "{cause}");
    });
}

#[test]
fn a_lost_delete_removes_the_object_and_frees_those_who_wait_for_it() {
    scenario(two_copies(), &[0, 1], |cluster| {
        cluster.write("object", put("old"));
        leave_unfound(cluster, |cluster| _ = cluster.write("object", put("lost")));
        let waiting = cluster.begin(1, read("object"));
        declare_lost(cluster, 0);
        cluster.run_for(A_WHILE);
        assert_eq!(
            give_up(cluster, LostMode::Delete).unwrap(),
            "PG 1.0: 0 unfound objects reverted, 1 deleted"
        );
        assert_eq!(cluster.finish_read(waiting), None);
        cluster.wait_clean();
        assert_eq!(cluster.stored(1, "object"), None);
    });
}

#[test]
fn a_lost_revert_to_the_version_held_fetches_nothing() {
    scenario(two_copies(), &[0, 1], |cluster| {
        cluster.fill("other", 3, "1 to 3");
        cluster.write("object", put("four"));
        cluster.write("other0", put("five"));
        leave_unfound(cluster, |cluster| {
            ["six", "seven"].into_iter().for_each(|text| _ = cluster.write("object", put(text)));
        });
        declare_lost(cluster, 0);
        cluster.run_for(A_WHILE);
        cluster.forget_notices();
        give_up(cluster, LostMode::Revert).unwrap();
        cluster.wait_clean();
        assert_eq!(cluster.get("object").unwrap(), "four");
        assert_eq!(cluster.stored_objects(1, PG)["object"].meta.version.counter, 4);
        assert_eq!(cluster.received(1, RecoveryKind::Recovery).objects, 0);
    });
}

#[test]
fn a_lost_revert_to_a_newer_version_fetches_it_from_the_stray_that_has_it() {
    scenario(two_copies(), &[0, 1], |cluster| {
        cluster.fill("other", 3, "1 to 3");
        cluster.write("object", put("four"));
        cluster.write("other0", put("five"));
        leave_unfound(cluster, |cluster| {
            cluster.place(PG, &[0, 3]);
            cluster.wait_clean();
            cluster.write("object", put("six"));
            cluster.kill_and_wait_down(3);
            cluster.write("object", put("seven"));
            cluster.place(PG, &[0, 1]);
        });
        declare_lost(cluster, 0);
        cluster.run_for(A_WHILE);
        assert_eq!(blocked_by(cluster), [3]);
        cluster.start(3);
        cluster.run_for(A_WHILE);

        give_up(cluster, LostMode::Revert).unwrap();
        cluster.wait_clean();
        assert_eq!(cluster.get("object").unwrap(), "six");
        assert_eq!(cluster.stored_objects(1, PG)["object"].meta.version.counter, 6);
    });
}

#[test]
fn a_lost_revert_deletes_an_object_that_nobody_ever_held() {
    scenario(two_copies(), &[0, 1], |cluster| {
        leave_unfound(cluster, |cluster| _ = cluster.write("object", put("lost")));
        declare_lost(cluster, 0);
        cluster.run_for(A_WHILE);
        assert_eq!(
            give_up(cluster, LostMode::Revert).unwrap(),
            "PG 1.0: 0 unfound objects reverted, 1 deleted"
        );
        cluster.wait_clean();
    });
}

#[test]
fn a_client_can_delete_an_unfound_object() {
    scenario(two_copies(), &[0, 1], |cluster| {
        leave_unfound(cluster, |cluster| _ = cluster.write("object", put("lost")));
        cluster.write("object", delete());
        cluster.wait_clean();
    });
}

#[test]
fn a_resent_write_that_was_given_up_runs_afresh() {
    for mode in [LostMode::Revert, LostMode::Delete] {
        scenario(two_copies(), &[0, 1], |cluster| {
            cluster.write("object", put("old"));
            let name = ObjectName::new("object").unwrap();
            let (id, condition) = (RequestId::of_key(&name, b"key"), Condition::default());
            let op = Op::Write { name, id, condition, write: put("resent") };
            leave_unfound(cluster, |cluster| {
                let first = cluster.begin(1, op.clone());
                cluster.finish_write(first);
            });
            let again = cluster.begin(1, op);
            declare_lost(cluster, 0);
            cluster.run_for(A_WHILE);
            give_up(cluster, mode).unwrap();
            cluster.finish_write(again);
            assert_eq!(cluster.get("object").unwrap(), "resent");
        });
    }
}

#[test]
fn backfill_goes_past_an_unfound_object_and_so_restores_min_size() {
    scenario(Setup { options: SHORT_LOG, ..two_copies() }, &[0, 1], |cluster| {
        cluster.fill("object", 20, "old");
        cluster.set_flag(Flag::NoBackfill, true);
        cluster.kill_and_wait_down(1);
        cluster.write("object7", put("lost"));
        cluster.set_flag(Flag::NoRecover, true);
        cluster.start(1);
        cluster.wait_state(PG, "active+recovery_wait+degraded");
        cluster.kill_and_wait_down(0);
        cluster.change_pool(PoolSettings { min_size: Some(2), ..PoolSettings::default() });
        cluster.place(PG, &[2, 1]);
        cluster.set_flag(Flag::NoRecover, false);
        cluster.set_flag(Flag::NoBackfill, false);
        cluster.wait_state(PG, "active+recovery_unfound+degraded");
        assert_eq!((cluster.sets(PG).1, cluster.stored_objects(2, PG).len()), (vec![2, 1], 19));

        declare_lost(cluster, 0);
        cluster.run_for(A_WHILE);
        give_up(cluster, LostMode::Revert).unwrap();
        cluster.wait_clean();
        assert_eq!(cluster.stored(2, "object7").unwrap(), "old");
    });
}

#[test]
fn a_lost_revert_never_goes_back_past_a_delete() {
    scenario(two_copies(), &[0, 1], |cluster| {
        cluster.write("object", put("deleted"));
        cluster.place(PG, &[0, 3]);
        cluster.wait_clean();
        cluster.kill_and_wait_down(3);
        cluster.place(PG, &[0, 1]);
        cluster.write("object", delete());
        leave_unfound(cluster, |cluster| _ = cluster.write("object", put("lost")));
        declare_lost(cluster, 0);
        cluster.start(3);
        cluster.run_for(A_WHILE);
        assert_eq!(cluster.stored(3, "object").unwrap(), "deleted");
        give_up(cluster, LostMode::Revert).unwrap();
        assert_eq!(cluster.get("object"), None);
    });
}

#[test]
fn a_finished_backfill_target_is_waited_for_when_the_acting_set_is_lost() {
    scenario(Setup { options: SHORT_LOG, ..two_copies() }, &[0, 1], |cluster| {
        cluster.fill("object", 20, "data");
        cluster.place(PG, &[0, 3]);
        let cursor = |c: &Cluster| c.stored_copy(3, PG).map(|copy| copy.record.last_backfill);
        cluster.wait_for("the backfill to end", |c| cursor(c) == Some(Cursor::End));
        [0, 1, 3].into_iter().for_each(|osd| cluster.kill(osd));
        [0, 1, 3].into_iter().for_each(|osd| cluster.wait_down(osd));
        cluster.place(PG, &[2, 4]);
        [0, 1].into_iter().for_each(|osd| declare_lost(cluster, osd));
        cluster.wait_state(PG, "incomplete");
        assert_eq!(blocked_by(cluster), [3]);

        cluster.start(3);
        cluster.wait_clean();
        assert_eq!(cluster.list().len(), 20);
    });
}
