//! Clones that are rewound, given up, or left on too few disks.

use std::time::Duration;

use shoal_map::Flag;
use shoal_monitor_core::OperatorRequest;
use shoal_protocol::client::{Op, Write};
use shoal_protocol::pg::{LostMode, PgAction, RequestId};
use shoal_sim::{Cluster, Node, POOL, Setup, append, delete, put};

use crate::erasure::{coded, text};
use crate::lost::{declare_lost, leave_unfound, two_copies};
use crate::rewound_heads::after_a_lone_write;
use crate::snapshots::write_at;
use crate::{A_WHILE, PG, SHORT_LOG, scenario};

/// In a 2+1 pool, one is damaged and one lost. `write` makes the clone, and may share that damage.
fn lose_two_shards_of_a_clone(cluster: &mut Cluster, write: Write, unfound: usize) {
    cluster.write("object", put(text(300)));
    cluster.damage(1, "object");
    cluster.create_snapshot("name");
    cluster.write("object", write);
    cluster.kill_and_wait_down(2);
    declare_lost(cluster, 2);
    cluster.place(PG, &[0, 1, 3]);
    cluster.wait_for("unfound objects", |cluster| {
        cluster.query(0, PG).is_some_and(|it| it.unfound.len() == unfound)
    });
}

#[test]
fn one_order_gives_up_an_unfound_head_and_its_clones() {
    scenario(coded(2, 1), &[0, 1, 2], |cluster| {
        lose_two_shards_of_a_clone(cluster, append("more"), 2);
        let answer = cluster.act(PG, PgAction::MarkUnfoundLost(LostMode::Delete)).unwrap();
        assert!(answer.ends_with("2 deleted"), "{answer}");
        cluster.wait_clean();
    });
}

#[test]
fn a_clone_that_is_given_up_and_comes_back_by_a_rewind_is_still_trimmed() {
    scenario(coded(2, 1), &[0, 1, 2], |cluster| {
        lose_two_shards_of_a_clone(cluster, put("new"), 1);
        cluster.run_for(A_WHILE);

        [1, 3].into_iter().for_each(|osd| cluster.stall_disk(osd, true));
        cluster.order(0, PG, PgAction::MarkUnfoundLost(LostMode::Delete));
        cluster.remove_snapshot("name");
        cluster.run_for(A_WHILE);
        for osd in [1, 3] {
            cluster.kill(osd);
            cluster.stall_disk(osd, false);
        }
        [1, 3].into_iter().for_each(|osd| cluster.start(osd));
        cluster.run_for(A_WHILE);
        cluster.wait_clean();
        assert_eq!([0, 1, 3].map(|osd| cluster.stored_objects(osd, PG).len()), [1; 3]);
        assert_eq!(cluster.get("object").unwrap(), "new");
    });
}

#[test]
fn a_resend_whose_data_is_now_in_a_clone_is_answered_only_once_every_member_has_that() {
    scenario(Setup { min_size: 1, ..Setup::default() }, &[0, 1, 2], |cluster| {
        cluster.set_flag(Flag::NoRecover, true);
        [1, 2].into_iter().for_each(|osd| cluster.stall_disk(osd, true));
        let (name, id) = ("object".to_owned().try_into().unwrap(), RequestId::of_call(9, 9));
        let op = Op::Write { name, id, condition: Default::default(), write: put("kept") };
        let unanswered = cluster.begin(1, op.clone());
        cluster.wait_for("the write", |it| it.stored(0, "object").is_some());
        cluster.give_up(unanswered);
        cluster.request(OperatorRequest::CreateSnapshot { pool: POOL.into(), name: "name".into() });
        cluster.run_for(A_WHILE);
        let unanswered = cluster.begin_write(0, "object", put("later"));
        cluster.wait_for("its clone", |it| it.stored_objects(0, PG).len() == 2);
        cluster.give_up(unanswered);
        for osd in [1, 2] {
            cluster.kill(osd);
            cluster.stall_disk(osd, false);
        }
        [1, 2].into_iter().for_each(|osd| cluster.start(osd));
        cluster.wait_state(PG, "active+recovery_wait+degraded");

        let again = cluster.begin(1, op);
        cluster.finish_write(again);
        cluster.kill_and_wait_down(0);
        assert_eq!([1, 2].map(|osd| cluster.stored_objects(osd, PG).len()), [2; 2]);
        assert_eq!(cluster.get_in("name", "object").unwrap(), "kept");
    });
}

#[test]
fn a_clone_is_found_in_the_head_of_an_osd_that_never_learned_of_it() {
    for (options, returns_to) in [(&[][..], [2, 3]), (SHORT_LOG, [2, 1])] {
        scenario(Setup { options, ..two_copies() }, &[0, 1], |cluster| {
            cluster.write("object", put("kept"));
            cluster.kill_and_wait_down(1);
            cluster.create_snapshot("name");
            cluster.write("object", put("later"));
            cluster.set_flag(Flag::NoRecover, true);
            cluster.place(PG, &[0, 2]);
            cluster.wait_state(PG, "active+recovery_wait+degraded");
            (0..8).for_each(|_| _ = cluster.write("object", append("!")));
            cluster.kill_and_wait_down(0);
            declare_lost(cluster, 0);
            cluster.place(PG, &returns_to);
            cluster.set_flag(Flag::NoRecover, false);
            cluster.wait_for("the clone to be unfound", |it| it.state(PG).contains("unfound"));
            (0..8).for_each(|_| _ = cluster.write("object", append("!")));

            cluster.start(1);
            cluster.wait_for("it to rejoin", |cluster| cluster.is_up(1));
            cluster.wait_clean();
            assert_eq!(cluster.get_in("name", "object").unwrap(), "kept");
        });
    }
}

#[test]
fn a_write_that_waits_for_a_revert_leaves_the_reverted_version_in_its_snapshot() {
    scenario(two_copies(), &[0, 1], |cluster| {
        cluster.write("object", put("kept"));
        leave_unfound(cluster, |cluster| {
            cluster.write("object", put("lost"));
            cluster.create_snapshot("name");
            cluster.write("object", put("lost too"));
        });
        // A member that lacks the old version would hold the write back for longer.
        cluster.kill_and_wait_down(2);
        [0, 2].into_iter().for_each(|osd| declare_lost(cluster, osd));
        let waiting = cluster.begin_write(0, "object", put("new"));
        cluster.run_for(A_WHILE);
        let answer = cluster.act(PG, PgAction::MarkUnfoundLost(LostMode::Revert)).unwrap();
        assert!(answer.ends_with("1 unfound objects reverted, 1 deleted"), "{answer}");
        cluster.finish_write(waiting);
        cluster.place(PG, &[1, 3]);
        cluster.wait_clean();
        assert_eq!(cluster.get_in("name", "object").as_deref(), Some("kept"));
    });
}

#[test]
fn a_resent_delete_waits_for_no_clone() {
    scenario(two_copies(), &[0, 1], |cluster| {
        cluster.write("object", put("old"));
        let (name, id) = ("object".to_owned().try_into().unwrap(), RequestId::of_call(9, 9));
        let op = Op::Write { name, id, condition: Default::default(), write: delete() };
        let first = cluster.begin(0, op.clone());
        let version = cluster.finish_write(first);
        leave_unfound(cluster, |cluster| {
            cluster.write("object", put("lost"));
            cluster.create_snapshot("name");
            cluster.write("object", delete());
        });
        let again = cluster.begin(0, op);
        assert_eq!(cluster.finish_write(again), version);
        cluster.start(0);
        cluster.wait_clean();
    });
}

/// Starts `osd`, waits for healing, reads the snapshot, and then mends what damage is left.
fn read_after_return(cluster: &mut Cluster, osd: u32, snapshot: &str) -> Option<String> {
    cluster.start(osd);
    cluster.wait_for("it to rejoin", |cluster| cluster.is_up(osd));
    cluster.wait_state(PG, "active+clean");
    let found = cluster.get_in(snapshot, "object");
    cluster.act(PG, PgAction::Repair).unwrap();
    cluster.run_for(A_WHILE);
    cluster.wait_clean();
    found
}

#[test]
fn a_backfill_target_keeps_its_old_head_as_the_clone_that_the_others_cannot_read() {
    for setup in [two_copies(), Setup { min_size: 2, ..coded(2, 1) }] {
        let members = &[0, 1, 2][..setup.size.into()];
        scenario(Setup { options: SHORT_LOG, ..setup }, members, |cluster| {
            cluster.write("object", put(text(300)));
            cluster.kill_and_wait_down(1);
            cluster.damage(0, "object");
            cluster.create_snapshot("name");
            (0..10).for_each(|_| _ = cluster.write("object", put("later")));
            assert_eq!(read_after_return(cluster, 1, "name"), Some(text(300)));
        });
    }
}

#[test]
fn a_backfill_target_clones_its_old_head_for_a_write_that_comes_after_the_scan() {
    scenario(
        Setup { osds: 4, min_size: 1, options: SHORT_LOG, ..Setup::default() },
        &[0, 1, 2],
        |cluster| {
            cluster.write("object", put(text(300)));
            [1, 2].into_iter().for_each(|osd| cluster.kill_and_wait_down(osd));
            cluster.fill("other", 20, &text(1000));
            cluster.create_snapshot("name");
            cluster.set_option("osd_recovery_max_chunk", 1024.0);
            cluster.set_option("osd_recovery_sleep", 0.1);
            cluster.set_option("osd_backfill_scan_max", 100.0);
            cluster.start(1);
            cluster.wait_for("it to rejoin", |cluster| cluster.is_up(1));
            cluster.place(PG, &[0, 1, 3]);
            cluster.wait_for("the first push", |it| !it.stored_objects(3, PG).is_empty());
            assert_eq!(cluster.stored(3, "object"), None);
            cluster.damage(0, "object");
            cluster.write("object", put("later"));
            cluster.wait_state(PG, "active+clean");
            assert_eq!(cluster.get_in("name", "object"), Some(text(300)));
        },
    );
}

#[test]
fn a_member_that_rewinds_a_write_keeps_the_old_version_for_a_later_snapshot() {
    after_a_lone_write(&[], |cluster, _| {
        cluster.damage(1, "object");
        cluster.create_snapshot("second");
        cluster.write("object", put("later"));
        assert_eq!(read_after_return(cluster, 0, "second"), Some(text(300)));
    });
}

#[test]
fn a_head_that_is_reverted_to_its_clones_version_brings_that_clone_with_it() {
    scenario(two_copies(), &[0, 1], |cluster| {
        cluster.write("object", put("kept"));
        cluster.kill_and_wait_down(1);
        cluster.create_snapshot("name");
        cluster.write("object", put("lost"));
        cluster.set_flag(Flag::NoRecover, true);
        cluster.place(PG, &[0, 2]);
        cluster.wait_state(PG, "active+recovery_wait+degraded");
        cluster.kill_and_wait_down(0);
        declare_lost(cluster, 0);
        cluster.place(PG, &[2, 3]);
        cluster.start(1);
        // Only what a client waits for is recovered, which is the head.
        let waiting = cluster.begin_write(1, "object", append("!"));
        cluster.wait_for("the old head to be seen", |cluster| {
            cluster.is_up(1) && cluster.query(2, PG).is_some_and(|it| it.unfound == ["object"])
        });
        cluster.run_for(A_WHILE);
        let answer = cluster.act(PG, PgAction::MarkUnfoundLost(LostMode::Revert)).unwrap();
        assert!(answer.ends_with("1 unfound objects reverted, 0 deleted"), "{answer}");
        cluster.finish_write(waiting);

        cluster.kill_and_wait_down(1);
        declare_lost(cluster, 1);
        cluster.set_flag(Flag::NoRecover, false);
        cluster.wait_clean();
        assert_eq!(cluster.get("object").unwrap(), "kept!");
        assert_eq!(cluster.get_in("name", "object").unwrap(), "kept");
    });
}

#[test]
fn a_backfilled_head_shares_nothing_with_the_targets_old_one() {
    scenario(Setup { options: SHORT_LOG, ..two_copies() }, &[0, 1], |cluster| {
        cluster.write("object", put(text(300)));
        cluster.kill_and_wait_down(1);
        cluster.damage(1, "object");
        cluster.create_snapshot("name");
        (0..10).for_each(|_| _ = cluster.write("object", write_at(0, "!")));
        let expected = cluster.get("object");
        cluster.start(1);
        cluster.wait_for("it to rejoin", |cluster| cluster.is_up(1));
        cluster.wait_state(PG, "active+clean");
        assert_eq!(cluster.stored(1, "object"), expected);
        cluster.remove_snapshot("name");
        cluster.run_for(A_WHILE);
        cluster.wait_clean();
    });
}

#[test]
fn a_clone_that_is_made_during_a_read_back_is_read_too_before_strays_go() {
    scenario(coded(2, 1), &[0, 1, 2], |cluster| {
        cluster.write("object", put(text(300)));
        cluster.create_snapshot("name");
        cluster.damage(1, "object");
        cluster.delay(Node::Osd(1), Node::Osd(0), Duration::from_millis(200));
        cluster.place(PG, &[0, 1, 3]);
        cluster.wait_for("the move", |it| {
            it.sets(PG).1 == [0, 1, 3] && it.stored(3, "object").is_some()
        });
        cluster.wait_for("it to be clean", |it| {
            it.query(0, PG).is_some_and(|it| it.state == "active+clean")
        });
        cluster.damage(3, "object");
        cluster.write("object", put("later"));
        cluster.wait_for("the stray to go", |it| it.stored_copy(2, PG).is_none());
        assert_eq!(cluster.get_in("name", "object"), Some(text(300)));
    });
}

#[test]
fn a_pg_that_goes_back_to_an_older_copy_trims_that_copys_clones() {
    scenario(Setup { options: SHORT_LOG, ..two_copies() }, &[0, 1], |cluster| {
        cluster.write("object", put("old"));
        cluster.create_snapshot("name");
        (0..10).for_each(|_| _ = cluster.write("object", put("new")));
        cluster.kill_and_wait_down(1);
        cluster.set_flag(Flag::NoBackfill, true);
        cluster.remove_snapshot("name");
        cluster.wait_for("the trim", |it| it.stored_objects(0, PG).len() == 1);
        cluster.run_for(A_WHILE);
        cluster.place(PG, &[0, 2]);
        cluster.run_for(A_WHILE);
        cluster.kill_and_wait_down(0);
        cluster.start(1);
        cluster.place(PG, &[1, 2]);
        declare_lost(cluster, 0);
        cluster.set_flag(Flag::NoBackfill, false);
        cluster.run_for(A_WHILE);
        cluster.wait_clean();
        assert_eq!([1, 2].map(|osd| cluster.stored_objects(osd, PG).len()), [1; 2]);
    });
}

#[test]
fn a_lost_primary_that_returns_does_not_take_its_rewound_trims_for_done() {
    scenario(two_copies(), &[0, 1], |cluster| {
        cluster.write("object", put("old"));
        cluster.create_snapshot("name");
        cluster.write("object", put("new"));
        cluster.kill_and_wait_down(1);
        cluster.remove_snapshot("name");
        cluster.wait_for("the trim", |it| it.stored_objects(0, PG).len() == 1);
        cluster.run_for(A_WHILE);
        cluster.kill_and_wait_down(0);
        cluster.set_option("osd_max_trimming_pgs", 0.0);
        declare_lost(cluster, 0);
        cluster.start(1);
        cluster.write("other", put("data"));

        cluster.start(0);
        cluster.wait_for("it to rejoin", |cluster| cluster.is_up(0));
        cluster.place(PG, &[0, 1]);
        cluster.run_for(A_WHILE);
        cluster.set_option("osd_max_trimming_pgs", 1.0);
        cluster.run_for(A_WHILE);
        cluster.wait_clean();
        assert_eq!([0, 1].map(|osd| cluster.stored_objects(osd, PG).len()), [2; 2]);
    });
}
