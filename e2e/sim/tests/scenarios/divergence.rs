//! A primary stores a write that no replica gets, and the PG goes on without it.

use shoal_map::Flag;
use shoal_protocol::api::PoolSettings;
use shoal_protocol::client::Write;
use shoal_protocol::pg::RecoveryKind;
use shoal_sim::{Cluster, Node, Setup, append, delete, put};

use crate::{A_WHILE, PG, scenario};

/// Leaves osd.0 dead, with the write in its log alone.
fn diverge(cluster: &mut Cluster, write: Write) {
    cluster.isolate(0);
    let before = cluster.stored_copy(0, PG).unwrap().log.len();
    let ticket = cluster.begin_write(1, "object", write);
    cluster.wait_for("the lone write", |c| c.stored_copy(0, PG).unwrap().log.len() > before);
    assert!(cluster.result(ticket).is_none(), "a write on one copy was acknowledged");
    cluster.give_up(ticket);
    cluster.kill(0);
    cluster.mend();
    cluster.wait_down(0);
}

/// Returns how many objects it had to be sent.
fn bring_back(cluster: &mut Cluster, osd: u32) -> u64 {
    cluster.start(osd);
    cluster.wait_for("the OSD to rejoin", |cluster| cluster.sets(PG).1.contains(&osd));
    cluster.wait_clean();
    let logs = [0, 1, 2].map(|osd| cluster.stored_copy(osd, PG).unwrap().log);
    assert!(logs[0] == logs[1] && logs[1] == logs[2], "{logs:#?}");
    cluster.received(osd, RecoveryKind::Recovery).objects
}

#[test]
fn case_1_a_newer_entry_at_the_same_counter_replaces_the_divergent_one() {
    scenario(Setup::default(), &[0, 1, 2], |cluster| {
        cluster.write("object", put("old"));
        diverge(cluster, append(" divergent"));
        let newer = cluster.write("object", append(" newer"));
        let divergent = cluster.stored_copy(0, PG).unwrap().log[1].version;
        assert!(divergent.counter == newer.counter && divergent.epoch < newer.epoch);

        assert_eq!(bring_back(cluster, 0), 1);
        assert_eq!(cluster.stored(0, "object").unwrap(), "old newer");
    });
}

#[test]
fn case_1_a_newer_delete_removes_the_divergent_copy() {
    scenario(Setup::default(), &[0, 1, 2], |cluster| {
        cluster.write("object", put("old"));
        diverge(cluster, put("divergent"));
        cluster.write("object", delete());
        assert_eq!(bring_back(cluster, 0), 0);
        assert_eq!(cluster.stored(0, "object"), None);
    });
}

#[test]
fn case_2_an_object_that_the_divergent_entry_created_is_removed() {
    scenario(Setup::default(), &[0, 1, 2], |cluster| {
        diverge(cluster, put("divergent"));
        assert_eq!(cluster.get("object"), None);
        assert_eq!(bring_back(cluster, 0), 0);
        assert_eq!((cluster.stored(0, "object"), cluster.get("object")), (None, None));
    });
}

#[test]
fn case_3_a_copy_that_never_got_the_divergent_data_is_whole_again() {
    scenario(Setup { min_size: 3, ..Setup::default() }, &[0, 1, 2], |cluster| {
        cluster.write("object", put("old"));
        cluster.set_flag(Flag::NoRecover, true);
        diverge(cluster, put("divergent"));

        // Below min_size, osd.1 takes the entry from osd.0, and never the data.
        cluster.kill_and_wait_down(2);
        cluster.start(0);
        cluster
            .wait_for("the entry to spread", |c| !c.stored_copy(1, PG).unwrap().missing.is_empty());
        cluster.kill_and_wait_down(0);
        cluster.kill_and_wait_down(1);

        cluster.start(2);
        cluster.change_pool(PoolSettings { min_size: Some(1), ..Default::default() });
        assert_eq!(cluster.get("object").unwrap(), "old");

        cluster.start(1);
        cluster.wait_for("osd.1 to rewind", |c| c.stored_copy(1, PG).unwrap().log.len() == 1);
        assert_eq!(cluster.stored_copy(1, PG).unwrap().missing, []);
        cluster.set_flag(Flag::NoRecover, false);
        assert_eq!(bring_back(cluster, 0), 1);
        assert_eq!(cluster.received(1, RecoveryKind::Recovery).objects, 0);
    });
}

#[test]
fn case_5_an_overwritten_object_gets_its_prior_version_from_before_the_tail() {
    let options = &[("osd_min_pg_log_entries", 2.0)];
    scenario(Setup { options, ..Setup::default() }, &[0, 1, 2], |cluster| {
        let prior = cluster.write("object", put("old"));
        cluster.fill("other", 5, "data");
        diverge(cluster, put("divergent"));
        assert!(prior < cluster.stored_copy(1, PG).unwrap().record.log_tail);
        assert_eq!(cluster.get("object").unwrap(), "old");

        assert_eq!(bring_back(cluster, 0), 1);
        assert_eq!(cluster.stored_objects(0, PG)["object"].meta.version, prior);
    });
}

#[test]
fn case_5_a_divergent_delete_is_undone() {
    scenario(Setup::default(), &[0, 1, 2], |cluster| {
        cluster.write("object", put("old"));
        diverge(cluster, delete());
        assert_eq!(cluster.get("object").unwrap(), "old");
        assert_eq!(bring_back(cluster, 0), 1);
        assert_eq!(cluster.stored(0, "object").unwrap(), "old");
    });
}

#[test]
fn a_divergent_replica_is_rewound_too() {
    scenario(Setup { min_size: 1, ..Setup::default() }, &[0, 1, 2], |cluster| {
        cluster.write("object", put("old"));
        cluster.cut(Node::Osd(0), Node::Osd(1));
        let ticket = cluster.begin_write(1, "object", put("divergent"));
        cluster.run_for(A_WHILE);
        assert_eq!(cluster.stored(2, "object").unwrap(), "divergent");
        cluster.give_up(ticket);
        cluster.kill(0);
        cluster.kill_and_wait_down(2);
        cluster.mend();
        assert_eq!(cluster.get("object").unwrap(), "old");

        cluster.start(2);
        cluster.wait_for("osd.2 to be repaired", |c| {
            c.stored(2, "object").is_some_and(|text| text == "old")
        });
        assert_eq!(bring_back(cluster, 0), 1);
    });
}
