//! What clients are promised.

use shoal_client_core::CallError;
use shoal_map::{Flag, OsdId};
use shoal_monitor_core::OperatorRequest;
use shoal_protocol::client::{Condition, Op, Refusal, Versions};
use shoal_protocol::object::ObjectName;
use shoal_protocol::pg::RequestId;
use shoal_sim::{Cluster, Node, Setup, append, delete, put, read};

use crate::erasure::coded;
use crate::{A_WHILE, PG, SHORT_LOG, scenario};

/// Client 1 can then reach only osd.0, which no longer hears from anyone else.
fn strand_with_old_primary(cluster: &mut Cluster) {
    cluster.isolate(0);
    cluster.cut(Node::Client(1), Node::Monitor);
    cluster.operate([OperatorRequest::Down(OsdId(0))]);
}

fn keyed_append(text: &str) -> Op {
    let name = ObjectName::new("object").unwrap();
    let id = RequestId::of_key(&name, b"key");
    Op::Write { name, id, condition: Condition::default(), write: append(text) }
}

#[test]
fn a_copy_is_standby_only_if_no_read_comes_from_it() {
    for (setup, standby) in [(Setup::default(), [false, true, true]), (coded(2, 1), [false; 3])] {
        scenario(setup, &[0, 1, 2], |cluster| {
            cluster.write("object", put("data"));
            assert_eq!([0, 1, 2].map(|osd| cluster.was_last_commit_standby(osd)), standby);
        });
    }
}

#[test]
fn a_write_is_neither_acknowledged_nor_seen_until_every_disk_has_it() {
    for slow in [0, 2] {
        scenario(Setup::default(), &[0, 1, 2], |cluster| {
            cluster.write("object", put("old"));
            cluster.stall_disk(slow, true);
            let write = cluster.begin_write(0, "object", put("new"));
            cluster.run_for(A_WHILE);
            let early_read = cluster.begin(1, read("object"));
            cluster.run_for(A_WHILE);
            assert!(cluster.result(write).is_none());
            if cluster.result(early_read).is_some() {
                assert_eq!(cluster.finish_read(early_read).unwrap(), "old");
            }
            cluster.stall_disk(slow, false);
            cluster.finish_write(write);
            assert_eq!(cluster.get("object").unwrap(), "new");
        });
    }
}

#[test]
fn neither_absence_nor_a_refusal_rests_on_an_uncommitted_delete() {
    scenario(Setup::default(), &[0, 1, 2], |cluster| {
        cluster.write("object", put("old"));
        cluster.stall_disk(2, true);
        cluster.begin_write(0, "object", delete());
        cluster.run_for(A_WHILE);
        let tickets =
            [cluster.begin(1, read("object")), cluster.begin_write(1, "object", delete())];
        cluster.run_for(A_WHILE);
        assert_eq!(tickets.map(|ticket| cluster.result(ticket).is_some()), [false; 2]);
        cluster.stall_disk(2, false);
        for ticket in tickets {
            assert_eq!(cluster.finish(ticket), Err(CallError::Refused(Refusal::NotFound)));
        }
    });
}

#[test]
fn a_deposed_primary_with_a_fresh_lease_serves_no_stale_read() {
    scenario(Setup::default(), &[0, 1, 2], |cluster| {
        cluster.write("object", put("old"));
        let warm_up = cluster.begin(1, read("object"));
        cluster.finish_read(warm_up);
        strand_with_old_primary(cluster);
        cluster.wait_for("a new primary", |c| c.state(PG).starts_with("active+undersized"));
        cluster.write("object", put("new"));

        let late = cluster.begin(1, read("object"));
        cluster.run_for(A_WHILE);
        assert!(cluster.result(late).is_none());
        cluster.mend();
        assert_eq!(cluster.finish_read(late).unwrap(), "new");
    });
}

#[test]
fn only_the_lease_of_a_primary_that_is_gone_is_waited_out() {
    for (gone, must_wait) in [(2, false), (0, true)] {
        scenario(Setup::default(), &[0, 1, 2], |cluster| {
            cluster.write("object", put("old"));
            cluster.run_for(A_WHILE);
            cluster.get("object");
            cluster.isolate(gone);
            cluster.operate([OperatorRequest::Down(OsdId(gone))]);
            let mut has_waited = false;
            cluster.wait_for("the PG to serve again", |c| {
                let mut queries = (0..3).filter_map(|osd| c.query(osd, PG));
                has_waited |= queries.any(|query| query.state_path.ends_with("WaitLeases"));
                c.state(PG).starts_with("active+undersized")
            });
            assert_eq!(has_waited, must_wait);
        });
    }
}

#[test]
fn a_member_that_restarts_still_honours_the_lease_that_it_granted() {
    scenario(Setup { size: 2, min_size: 1, ..Setup::default() }, &[0, 1], |cluster| {
        cluster.write("object", put("old"));
        let warm_up = cluster.begin(1, read("object"));
        cluster.finish_read(warm_up);
        cluster.kill(1);
        cluster.start(1);
        strand_with_old_primary(cluster);
        cluster.write("object", put("new"));

        let late = cluster.begin(1, read("object"));
        cluster.run_for(A_WHILE);
        assert!(cluster.result(late).is_none());
    });
}

#[test]
fn a_deposed_primary_refuses_nothing_on_stale_grounds() {
    scenario(Setup::default(), &[0, 1, 2], |cluster| {
        strand_with_old_primary(cluster);
        cluster.write("object", put("new"));
        let condition = Condition { if_match: Some(Versions::Any), if_none_match: None };
        let late = cluster.begin_write_if(1, "object", condition, append("er"));
        cluster.run_for(A_WHILE);
        cluster.mend();
        cluster.finish_write(late);
        assert_eq!(cluster.get("object").unwrap(), "newer");
    });
}

#[test]
fn an_append_whose_answer_was_lost_with_its_primary_is_applied_once() {
    scenario(Setup::default(), &[0, 1, 2], |cluster| {
        cluster.get("object");
        cluster.cut_one_way(Node::Osd(0), Node::Client(0));
        let ticket = cluster.begin_write(0, "object", append("once"));
        cluster.run_for(A_WHILE);
        let first = cluster.stored_objects(1, PG)["object"].meta.version;
        cluster.kill(0);
        assert_eq!(cluster.finish_write(ticket), first);
        assert_eq!(cluster.get("object").unwrap(), "once");
    });
}

#[test]
fn a_rewound_request_is_forgotten_and_so_runs_when_resent() {
    scenario(Setup::default(), &[0, 1, 2], |cluster| {
        cluster.isolate(0);
        let lost = cluster.begin(1, keyed_append("once"));
        cluster.run_for(A_WHILE);
        cluster.give_up(lost);
        cluster.wait_down(0);
        cluster.write("other", put("data"));
        cluster.mend();
        cluster.wait_clean();

        let again = cluster.begin(1, keyed_append("once"));
        cluster.finish_write(again);
        assert_eq!(cluster.get("object").unwrap(), "once");
    });
}

#[test]
fn a_resend_whose_data_a_delete_took_is_answered_only_once_that_is_committed() {
    scenario(Setup::default(), &[0, 1, 2], |cluster| {
        cluster.set_flag(Flag::NoRecover, true);
        let stall_replicas = |cluster: &mut Cluster, is_stalled| {
            [1, 2].into_iter().for_each(|osd| cluster.stall_disk(osd, is_stalled));
        };
        stall_replicas(cluster, true);
        let unanswered = cluster.begin(1, keyed_append("once"));
        cluster.wait_for("the write", |it| it.stored(0, "object").is_some());
        let first = cluster.stored_objects(0, PG)["object"].meta.version;
        cluster.give_up(unanswered);
        [1, 2].into_iter().for_each(|osd| cluster.kill(osd));
        stall_replicas(cluster, false);
        [1, 2].into_iter().for_each(|osd| cluster.start(osd));
        cluster.wait_state(PG, "active+recovery_wait+degraded");

        stall_replicas(cluster, true);
        let deleting = cluster.begin_write(0, "object", delete());
        cluster.wait_for("the delete", |it| it.stored(0, "object").is_none());
        let again = cluster.begin(1, keyed_append("once"));
        cluster.run_for(A_WHILE);
        // To rewind the delete now would leave the write on no disk.
        assert_eq!([0, 1, 2].map(|osd| cluster.stored(osd, "object")), [None, None, None]);
        assert!(cluster.result(again).is_none());
        stall_replicas(cluster, false);
        assert_eq!(cluster.finish_write(again), first);
        cluster.finish_write(deleting);
        assert_eq!(cluster.get("object"), None);
    });
}

#[test]
fn request_ids_outlive_trimming_and_reach_a_backfilled_primary() {
    scenario(Setup { options: SHORT_LOG, ..Setup::default() }, &[0, 1, 2], |cluster| {
        let ticket = cluster.begin(0, keyed_append("once"));
        let first = cluster.finish_write(ticket);
        cluster.fill("other", 20, "data");
        cluster.place(PG, &[3, 1, 2]);
        cluster.wait_clean();
        cluster.kill(3);
        cluster.start(3);
        assert!(cluster.stored_copy(3, PG).unwrap().record.log_tail > first);

        let again = cluster.begin(0, keyed_append("once"));
        assert_eq!(cluster.finish_write(again), first);
        assert_eq!(cluster.get("object").unwrap(), "once");
    });
}

#[test]
fn of_racing_creators_exactly_one_wins_and_racing_appends_all_land() {
    scenario(Setup::default(), &[0, 1, 2], |cluster| {
        let absent = Condition { if_match: None, if_none_match: Some(Versions::Any) };
        let creators = [0, 1, 2]
            .map(|n| cluster.begin_write_if(n, "object", absent.clone(), put(n.to_string())));
        let winners: Vec<usize> = (0..3).filter(|&n| cluster.finish(creators[n]).is_ok()).collect();
        assert_eq!(winners.len(), 1);

        let appends: Vec<_> =
            (0..30).map(|n| cluster.begin_write(n % 3, "object", append("+"))).collect();
        appends.into_iter().for_each(|ticket| _ = cluster.finish_write(ticket));
        assert_eq!(cluster.get("object").unwrap(), format!("{}{}", winners[0], "+".repeat(30)));
    });
}

#[test]
fn the_log_is_short_when_clean_and_grows_to_its_limit_when_not() {
    let options = &[
        ("osd_min_pg_log_entries", 3.0),
        ("osd_max_pg_log_entries", 10.0),
        ("osd_pg_log_dups_tracked", 15.0),
    ];
    scenario(Setup { options, ..Setup::default() }, &[0, 1, 2], |cluster| {
        let lengths = |cluster: &mut Cluster| {
            cluster.run_for(A_WHILE);
            let copy = cluster.stored_copy(1, PG).unwrap();
            (
                copy.log.iter().filter(|entry| entry.version > copy.record.log_tail).count(),
                copy.log.len(),
            )
        };
        cluster.fill("object", 20, "data");
        assert_eq!(lengths(cluster), (3, 15));
        cluster.kill_and_wait_down(2);
        cluster.fill("object", 20, "more");
        assert_eq!(lengths(cluster), (10, 15));
        cluster.start(2);
        cluster.wait_clean();
        assert_eq!(lengths(cluster), (3, 15));
    });
}

#[test]
fn the_log_is_never_trimmed_past_a_slow_participant() {
    scenario(Setup { options: SHORT_LOG, ..Setup::default() }, &[0, 1, 2], |cluster| {
        let last_everywhere = cluster.write("object", put("data"));
        cluster.stall_disk(2, true);
        (0..20).for_each(|n| _ = cluster.begin_write(0, &format!("o{n}"), put("data")));
        cluster.run_for(A_WHILE);
        let copy = cluster.stored_copy(0, PG).unwrap();
        assert_eq!((copy.log.len(), copy.record.log_tail), (21, last_everywhere));
    });
}

#[test]
fn objects_are_served_without_monitors() {
    scenario(Setup::default(), &[0, 1, 2], |cluster| {
        cluster.stop_monitors();
        cluster.run_for(60 * A_WHILE);
        cluster.write("object", put("data"));
        assert_eq!(cluster.get("object").unwrap(), "data");
    });
}

#[test]
fn a_map_that_only_some_got_spreads_without_monitors() {
    scenario(Setup::default(), &[0, 1, 2], |cluster| {
        cluster.cut(Node::Monitor, Node::Osd(1));
        cluster.set_option("osd_max_backfills", 7.0);
        cluster.run_for(A_WHILE / 20);
        cluster.stop_monitors();
        assert_eq!(cluster.write("object", put("data")).epoch, cluster.map().epoch());
    });
}

#[test]
fn writes_and_recovery_get_through_a_lossy_network() {
    let options = &[("osd_heartbeat_grace", 600.0)];
    scenario(Setup { options, ..Setup::default() }, &[0, 1, 2], |cluster| {
        cluster.lose_peer_messages(0.3);
        (0..10).for_each(|_| _ = cluster.write("object", append("+")));
        cluster.place(PG, &[3, 1, 2]);
        cluster.wait_clean();
        assert_eq!(cluster.stored(3, "object").unwrap(), "+".repeat(10));
    });
}
