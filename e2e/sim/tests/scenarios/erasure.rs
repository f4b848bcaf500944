//! Erasure-coded pools.

use std::time::Duration;

use shoal_client_core::{Call, CallError};
use shoal_map::{Erasure, Flag};
use shoal_osd_core::{Notice, Rare};
use shoal_protocol::api::Cause;
use shoal_protocol::client::{Op, Patch, Position, Refusal, Write};
use shoal_protocol::object::OmapUpdate;
use shoal_protocol::pg::{LostMode, PgAction, PgActionError, RecoveryKind};
use shoal_sim::{Cluster, Node, POOL, Setup, append, delete, put, read};

use crate::explanations::expect;
use crate::{A_WHILE, PG, SHORT_LOG, scenario};

const ON: &[u32] = &[0, 1, 2, 3];

pub(crate) fn coded(k: u8, m: u8) -> Setup<'static> {
    let (osds, erasure) = ((k + m + 1).into(), Some(Erasure { k, m }));
    Setup { osds, size: k + m, min_size: k + 1, erasure, ..Setup::default() }
}

pub(crate) fn text(length: usize) -> String {
    (0..length).map(|at| char::from(b'a' + (at * at % 23) as u8)).collect()
}

pub(crate) fn has_reached(cluster: &Cluster, osd: u32, branch: Rare) -> bool {
    cluster.notices(osd).contains(&Notice::Rare(branch))
}

#[test]
fn appends_of_any_length_read_back_from_any_k_shards() {
    scenario(Setup { min_size: 2, ..coded(2, 2) }, ON, |cluster| {
        let (all, mut size) = (text(1000), 0);
        for length in [1, 126, 1, 0, 128, 300, 444] {
            cluster.write("object", append(&all[size..size + length]));
            size += length;
            assert_eq!(cluster.get("object").unwrap(), all[..size]);
        }
        assert_eq!(cluster.stored_objects(3, PG)["object"].meta.size, 512);
        for pair in [[0, 1], [1, 3], [0, 2]] {
            pair.iter().for_each(|&osd| cluster.kill_and_wait_down(osd));
            assert_eq!(cluster.get("object").unwrap(), all);
            pair.iter().for_each(|&osd| cluster.start(osd));
            cluster.wait_clean();
        }
    });
}

#[test]
fn omap_and_overwrites_in_place_are_refused_and_change_nothing() {
    scenario(coded(2, 2), ON, |cluster| {
        cluster.write("object", put("old"));
        let omap = OmapUpdate { clear: true, ..OmapUpdate::default() };
        let data = Some((Position::Offset(1), "x".into()));
        for (patch, word) in [
            (Patch { omap, ..Patch::default() }, "omap"),
            (Patch { data, ..Patch::default() }, "byte 3"),
        ] {
            let ticket = cluster.begin_write(0, "object", Write::Patch(patch));
            let result = cluster.finish(ticket);
            assert!(
                matches!(&result, Err(CallError::Refused(Refusal::Invalid(why))) if why.contains(word)),
                "{result:?}"
            );
        }
        assert_eq!(cluster.get("object").unwrap(), "old");
    });
}

#[test]
fn case_4_a_write_that_some_shards_lack_is_rolled_back_with_no_recovery() {
    for write in [put(text(700)), append("more"), delete()] {
        scenario(coded(2, 2), ON, |cluster| {
            cluster.write("object", put(text(300)));
            cluster.cut(Node::Osd(0), Node::Osd(3));
            let ticket = cluster.begin_write(1, "object", write.clone());
            cluster.wait_for("three shards", |c| {
                (0..3).all(|osd| c.stored_copy(osd, PG).unwrap().log.len() == 2)
            });
            cluster.give_up(ticket);
            cluster.kill(0);
            cluster.mend();
            cluster.wait_down(0);
            assert_eq!(cluster.get("object").unwrap(), text(300));
            cluster.start(0);
            cluster.wait_clean();
            assert!((0..3).all(|osd| has_reached(cluster, osd, Rare::DivergentRolledBack)));
            assert!((0..4).all(|osd| cluster.received(osd, RecoveryKind::Recovery).objects == 0));
        });
    }
}

#[test]
fn with_fewer_than_k_shards_it_says_so_and_waits() {
    scenario(coded(3, 1), ON, |cluster| {
        cluster.write("object", put(text(300)));
        cluster.kill(1);
        cluster.kill_and_wait_down(2);
        cluster.wait_state(PG, "down");
        expect(cluster, PG, Cause::Down, &[1, 2], &["2 of the 3 shards", "waiting for 1 of"]);
        cluster.start(1);
        cluster.mark_out(2);
        cluster.wait_clean();
        assert_eq!(cluster.get("object").unwrap(), text(300));
    });
}

#[test]
fn shards_change_places_through_pg_temp_while_an_osd_holds_two() {
    scenario(Setup { options: SHORT_LOG, ..coded(2, 2) }, ON, |cluster| {
        cluster.fill("object", 20, &text(500));
        cluster.set_flag(Flag::NoBackfill, true);
        cluster.place(PG, &[1, 0, 2, 4]);
        cluster.write("late", put(text(200)));
        assert_eq!(cluster.sets(PG), (vec![1, 0, 2, 4], ON.to_vec()));
        assert!(has_reached(cluster, 0, Rare::TwoShardsOnOneOsd));
        cluster.set_flag(Flag::NoBackfill, false);
        cluster.wait_clean();
        assert_eq!(cluster.received(2, RecoveryKind::Backfill).objects, 0);

        // One shard that only moves is copied, and no other is read.
        cluster.forget_notices();
        cluster.place(PG, &[1, 0, 2, 3]);
        cluster.wait_clean();
        assert_eq!(cluster.received(3, RecoveryKind::Backfill).objects, 21);
        assert!(!has_reached(cluster, 1, Rare::ShardRebuilt));
        assert_eq!(cluster.get("object7").unwrap(), text(500));
    });
}

#[test]
fn a_read_goes_around_damaged_shards_and_mends_them_and_so_does_a_repair() {
    scenario(coded(2, 2), ON, |cluster| {
        cluster.write("object", put(text(300)));
        [0, 1].into_iter().for_each(|osd| cluster.damage(osd, "object"));
        assert_eq!(cluster.get("object").unwrap(), text(300));
        cluster.run_for(A_WHILE);
        cluster.wait_clean();

        cluster.damage(3, "object");
        cluster.act(PG, PgAction::DeepScrub).unwrap();
        cluster.wait_state(PG, "active+clean+inconsistent");
        cluster.act(PG, PgAction::Repair).unwrap();
        cluster.wait_clean();
    });
}

#[test]
fn an_object_with_too_few_good_shards_is_never_guessed_at_and_can_be_given_up() {
    scenario(coded(2, 2), ON, |cluster| {
        cluster.fill("object", 2, &text(300));
        [1, 2, 3].into_iter().for_each(|osd| cluster.damage(osd, "object0"));
        let ticket = cluster.begin(0, shoal_sim::read("object0"));
        assert!(matches!(cluster.finish(ticket), Err(CallError::Refused(Refusal::Damaged(_)))));
        let stat = Op::Read {
            name: "object0".to_owned().try_into().unwrap(),
            range: shoal_protocol::object::ByteRange::NONE,
        };
        let ticket = cluster.begin(0, stat);
        assert!(cluster.finish(ticket).is_ok());

        cluster.place(PG, &[0, 1, 2, 4]);
        cluster.wait_for("it to be unfound", |cluster| cluster.state(PG).contains("unfound"));
        expect(cluster, PG, Cause::Unfound, &[], &["fewer than 2 shards", "1.0 delete`"]);
        let reverted = cluster.act(PG, PgAction::MarkUnfoundLost(LostMode::Revert));
        assert!(matches!(reverted, Err(PgActionError::Refused(_))));
        cluster.act(PG, PgAction::MarkUnfoundLost(LostMode::Delete)).unwrap();
        cluster.wait_clean();
        assert_eq!((cluster.get("object0"), cluster.get("object1")), (None, Some(text(300))));
    });
}

#[test]
fn a_stray_shard_stays_until_k_members_have_read_theirs() {
    scenario(Setup { options: SHORT_LOG, ..coded(2, 1) }, &[0, 1, 2], |cluster| {
        cluster.fill("object", 10, &text(300));
        cluster.damage(1, "object3");
        cluster.place(PG, &[0, 1, 3]);
        cluster.wait_clean();
        assert_eq!(cluster.received(1, RecoveryKind::Recovery).objects, 1);
    });
}

#[test]
fn reads_go_round_a_stalled_disk_once_one_has_timed_out() {
    scenario(coded(2, 2), ON, |cluster| {
        cluster.write("object", put(text(1000)));
        cluster.stall_disk(1, true);
        let timeout = Some(Duration::from_millis(100));
        let first = cluster.begin_call(0, Call { timeout, ..Call::new(POOL, read("object")) });
        assert!(cluster.finish(first).is_err());
        // The OSD notices at its next beat.
        cluster.run_for(3 * A_WHILE);
        assert_eq!(cluster.get("object").unwrap(), text(1000));

        // It is asked again once it has answered.
        cluster.stall_disk(1, false);
        cluster.damage(1, "object");
        cluster.run_for(A_WHILE);
        assert_eq!(cluster.get("object").unwrap(), text(1000));
        assert!(has_reached(cluster, 0, Rare::ReadAroundDamage));
    });
}

#[test]
fn two_shards_on_one_osd_count_once_towards_min_size() {
    scenario(coded(2, 2), ON, |cluster| {
        cluster.write("object", put(text(1000)));
        [3, 4].into_iter().for_each(|osd| cluster.kill_and_wait_down(osd));
        cluster.place(PG, &[4, 1, 2, 0]);
        cluster.wait_for("osd.0 to act twice", |it| it.sets(PG).1 == [0, 1, 2, 0]);
        assert_eq!(cluster.get("object").unwrap(), text(1000));
        cluster.wait_for("the report", |it| it.status().redundancy.fewest_copies == Some(2));
        assert!(cluster.state(PG).contains("degraded"));

        // A write taken now would go with osd.0 alone.
        cluster.kill_and_wait_down(1);
        cluster.wait_for("the PG to stop serving", |it| it.state(PG).contains("peered"));
        assert_eq!(cluster.sets(PG).1, [0, 2, 0]);
        cluster.wait_for("the report", |it| it.status().redundancy.fewest_copies == Some(1));
        [1, 4].into_iter().for_each(|osd| cluster.start(osd));
        cluster.wait_clean();
        assert_eq!(cluster.get("object").unwrap(), text(1000));
    });
}

#[test]
fn a_misplaced_shard_goes_on_acting_rather_than_have_an_osd_act_twice() {
    scenario(coded(2, 1), &[0, 1, 2], |cluster| {
        cluster.write("object", put(text(1000)));
        cluster.kill_and_wait_down(3);
        cluster.place(PG, &[3, 1, 0]);
        cluster.wait_for("its recovery", |it| it.received(0, RecoveryKind::Recovery).objects == 1);
        cluster.run_for(A_WHILE);
        assert_eq!(cluster.sets(PG).1, [0, 1, 2]);

        // The shard that waits to act has every write, and is not sent again.
        cluster.write("late", put(text(500)));
        cluster.start(3);
        cluster.wait_clean();
        assert_eq!(cluster.received(0, RecoveryKind::Recovery).objects, 1);
        assert_eq!(cluster.get("late").unwrap(), text(500));
    });
}

#[test]
fn a_pg_that_a_doubled_osd_keeps_from_serving_heals_despite_norebalance() {
    scenario(Setup { options: SHORT_LOG, ..coded(2, 1) }, &[0, 1, 2], |cluster| {
        cluster.fill("object", 20, &text(500));
        [2, 3].into_iter().for_each(|osd| cluster.kill_and_wait_down(osd));
        cluster.place(PG, &[3, 1, 0]);
        cluster.wait_for("osd.0 to act twice", |it| it.sets(PG).1 == [0, 1, 0]);
        cluster.wait_for("the PG to peer", |it| it.state(PG).contains("peered"));
        cluster.set_flag(Flag::NoRebalance, true);
        cluster.start(3);
        assert_eq!(cluster.get("object7").unwrap(), text(500));
    });
}

#[test]
fn shards_that_act_count_as_whole_while_their_osds_receive_others() {
    scenario(Setup { options: SHORT_LOG, ..coded(2, 2) }, ON, |cluster| {
        cluster.fill("object", 20, &text(500));
        cluster.set_flag(Flag::NoBackfill, true);
        cluster.place(PG, &[1, 0, 3, 2]);
        cluster.run_for(A_WHILE);
        assert_eq!(cluster.status().redundancy.fewest_copies, Some(3));
        cluster.set_flag(Flag::NoBackfill, false);
        cluster.wait_clean();
    });
}

#[test]
fn a_second_holder_of_one_shard_makes_up_for_no_other() {
    scenario(Setup { osds: 6, ..coded(2, 2) }, ON, |cluster| {
        cluster.write("object", put(text(1000)));
        [3, 4, 5].into_iter().for_each(|osd| cluster.kill_and_wait_down(osd));
        cluster.place(PG, &[4, 1, 0, 5]);
        cluster.run_for(A_WHILE);
        assert_eq!(cluster.sets(PG), (vec![1, 0], vec![0, 1, 2]));
        assert_eq!(cluster.status().objects.degraded, 1);
        [4, 5].into_iter().for_each(|osd| cluster.start(osd));
        cluster.wait_clean();
    });
}
