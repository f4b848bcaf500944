//! Pool snapshots.

use shoal_map::Flag;
use shoal_monitor_core::OperatorRequest;
use shoal_osd_core::Rare;
use shoal_protocol::client::{Op, Patch, Position, Write};
use shoal_protocol::pg::{RecoveryKind, RequestId};
use shoal_sim::{Cluster, Node, POOL, Setup, append, delete, put};

use crate::erasure::{coded, has_reached, text};
use crate::{A_WHILE, PG, SHORT_LOG, for_seeds, scenario};

pub(crate) fn write_at(offset: u64, data: &'static str) -> Write {
    Write::Patch(Patch { data: Some((Position::Offset(offset), data.into())), ..Patch::default() })
}

#[test]
fn each_snapshot_keeps_what_was_there_and_an_object_can_go_back_to_it() {
    for setup in [Setup::default(), coded(2, 1)] {
        scenario(setup, &[0, 1, 2], |cluster| {
            cluster.create_snapshot("empty");
            cluster.write("object", put("one"));
            ["first", "same"].into_iter().for_each(|name| cluster.create_snapshot(name));
            cluster.write("object", append(" two"));
            cluster.create_snapshot("second");
            cluster.write("object", delete());
            cluster.create_snapshot("gone");
            let all = ["empty", "first", "same", "second", "gone"];
            let expected = [None, Some("one"), Some("one"), Some("one two"), None]
                .map(|it| it.map(String::from));
            for (name, expected) in [("first", "one"), ("second", "one two")] {
                cluster.write("object", Write::Rollback(name.into()));
                cluster.write("object", append("!"));
                assert_eq!(cluster.get("object").unwrap(), format!("{expected}!"));
            }
            cluster.write("object", Write::Rollback("gone".into()));
            assert_eq!(cluster.get("object"), None);
            assert_eq!(all.map(|name| cluster.get_in(name, "object")), expected);

            ["first", "second"].into_iter().for_each(|name| cluster.remove_snapshot(name));
            cluster.run_for(A_WHILE);
            cluster.wait_clean();
            assert_eq!(cluster.stored_objects(1, PG).len(), 1);
            assert_eq!(cluster.get_in("same", "object").unwrap(), "one");
        });
    }
}

#[test]
fn a_primary_that_learns_of_it_last_puts_no_later_write_in_it() {
    scenario(Setup::default(), &[0, 1, 2], |cluster| {
        cluster.write("object", put("before"));
        cluster.delay(Node::Monitor, Node::Osd(0), A_WHILE);
        cluster.cut(Node::Monitor, Node::Client(0));
        cluster.create_snapshot("name");
        cluster.write("object", put("after"));
        cluster.mend();
        assert_eq!(cluster.get_in("name", "object").unwrap(), "before");
    });
}

#[test]
fn healing_sends_only_what_a_clone_does_not_share() {
    for (options, kind) in [(&[][..], RecoveryKind::Recovery), (SHORT_LOG, RecoveryKind::Backfill)]
    {
        scenario(Setup { options, min_size: 1, ..Setup::default() }, &[0, 1, 2], |cluster| {
            cluster.kill_and_wait_down(2);
            cluster.write("object", put(text(64_000)));
            for (name, offset) in [("a", 0), ("b", 6400), ("c", 32_000)] {
                cluster.create_snapshot(name);
                cluster.write("object", write_at(offset, "!"));
            }
            cluster.start(2);
            cluster.wait_for("it to rejoin", |cluster| cluster.is_up(2));
            cluster.wait_clean();
            let received = cluster.received(2, kind);
            assert_eq!((received.objects, received.bytes), (4, 64_000 + 3 * 64));
            [0, 1].into_iter().for_each(|osd| cluster.kill_and_wait_down(osd));
            assert_eq!(cluster.get_in("a", "object").unwrap(), text(64_000));
        });
    }
}

#[test]
fn a_member_that_learns_of_a_delete_by_peering_keeps_the_snapshots_data() {
    scenario(Setup::default(), &[0, 1, 2], |cluster| {
        cluster.write("object", put("kept"));
        cluster.create_snapshot("name");
        cluster.set_flag(Flag::NoRecover, true);
        [1, 2].into_iter().for_each(|osd| cluster.cut(Node::Osd(0), Node::Osd(osd)));
        let ticket = cluster.begin_write(1, "object", delete());
        cluster.wait_for("the lone delete", |cluster| cluster.stored(0, "object").is_none());
        cluster.give_up(ticket);
        cluster.mend();
        cluster.kill(0);
        cluster.operate([OperatorRequest::Down(cluster.id(1).unwrap())]);
        cluster.start(0);
        cluster.run_for(3 * A_WHILE);
        cluster.kill_and_wait_down(0);
        assert_eq!(cluster.get_in("name", "object").unwrap(), "kept");
        assert_eq!(cluster.get("object").is_none(), has_reached(cluster, 2, Rare::ClonedInMerge));
    });
}

#[test]
fn trimming_keeps_to_its_limit_and_gives_the_space_back() {
    for_seeds(0..4, |seed| {
        let options = &[("osd_max_trimming_pgs", 0.0)];
        let mut cluster =
            Cluster::new(Setup { seed, osds: 3, pg_num: 8, options, ..Setup::default() });
        cluster.fill("object", 700, "data");
        cluster.create_snapshot("name");
        (0..700).for_each(|number| _ = cluster.write(&format!("object{number}"), delete()));
        cluster
            .operate([OperatorRequest::RemoveSnapshot { pool: POOL.into(), name: "name".into() }]);
        (0..8).for_each(|seed| cluster.wait_state(Cluster::pg(seed), "active+clean+snaptrim_wait"));
        assert_eq!(cluster.used_bytes(0), 2800);

        cluster.set_option("osd_max_trimming_pgs", 1.0);
        let mut most = 0;
        cluster.wait_for("the space", |cluster| {
            let is_trimming = |osd, seed| {
                cluster
                    .query(osd, Cluster::pg(seed))
                    .is_some_and(|it| it.state.ends_with("snaptrim"))
            };
            most = (0..3)
                .map(|osd| (0..8).filter(|&seed| is_trimming(osd, seed)).count())
                .fold(most, Ord::max);
            (0..3).all(|osd| cluster.used_bytes(osd) == 0)
        });
        assert_eq!(most, 1);
        cluster.wait_clean();
    });
}

#[test]
fn a_pg_that_is_too_full_to_heal_still_trims() {
    scenario(Setup { options: SHORT_LOG, ..Setup::default() }, &[0, 1, 2], |cluster| {
        cluster.fill("object", 20, &text(5000));
        cluster.create_snapshot("name");
        (1..20).for_each(|number| _ = cluster.write(&format!("object{number}"), delete()));
        cluster.set_capacity(3, 30_000);
        cluster.kill_and_wait_down(2);
        cluster.mark_out(2);
        cluster.wait_for("no room", |cluster| cluster.state(PG).contains("backfill_toofull"));
        cluster.remove_snapshot("name");
        cluster.wait_clean();
        assert_eq!(cluster.used_bytes(3), 5000);
    });
}

#[test]
fn trimming_leaves_a_recent_request_id_in_the_log() {
    let options = &[("osd_pg_log_dups_tracked", 20.0), ("osd_min_pg_log_entries", 1.0)];
    scenario(Setup { options, ..Setup::default() }, &[0, 1, 2], |cluster| {
        cluster.fill("object", 50, "old");
        cluster.create_snapshot("name");
        cluster.fill("object", 50, "new");
        let (name, id) = ("log".to_owned().try_into().unwrap(), RequestId::of_call(9, 9));
        let op = Op::Write { name, id, condition: Default::default(), write: append("once") };
        let first = cluster.begin(0, op.clone());
        let version = cluster.finish_write(first);
        cluster.remove_snapshot("name");
        cluster.run_for(20 * A_WHILE);
        let again = cluster.begin(0, op);
        assert_eq!(cluster.finish_write(again), version);
        cluster.wait_clean();
    });
}
