//! Heartbeats, and what the monitors make of them. Times here are virtual, and so exact.

use std::time::Duration;

use shoal_map::{Change, DownReason, OsdId};
use shoal_monitor_core::OperatorRequest;
use shoal_osd_core::Notice;
use shoal_sim::{Cluster, Node, Setup, put};

use crate::{A_WHILE, PG, scenario};

fn downs(cluster: &Cluster) -> Vec<(u32, DownReason)> {
    let down = |change: &Change| match change {
        Change::Down { osd, reason } => Some((osd.0, *reason)),
        _ => None,
    };
    cluster.changes().filter_map(down).collect()
}

fn time_to_down(cluster: &mut Cluster, osd: u32) -> Duration {
    let start = cluster.now();
    cluster.wait_down(osd);
    cluster.now().since(start)
}

#[test]
fn a_killed_osd_is_reported_without_waiting_for_the_grace() {
    scenario(Setup::default(), &[0, 1, 2], |cluster| {
        cluster.kill(0);
        assert!(time_to_down(cluster, 0) < Duration::from_secs(1));
        assert_eq!(downs(cluster), [(0, DownReason::RefusedConnections)]);
    });
}

#[test]
fn a_frozen_osd_is_marked_down_after_the_grace_and_boots_again_when_it_wakes() {
    scenario(Setup::default(), &[0, 1, 2], |cluster| {
        cluster.freeze(0);
        let (took, grace) = (time_to_down(cluster, 0), cluster.map().options().osd_heartbeat_grace);
        assert!(took + Duration::from_millis(50) > grace && took < grace + A_WHILE, "{took:?}");
        cluster.write("object", put("new"));

        cluster.thaw(0);
        cluster.wait_clean();
        assert!(cluster.notices(0).contains(&Notice::WronglyMarkedDown));
        assert_eq!(downs(cluster), [(0, DownReason::SilentToPeers)]);
    });
}

#[test]
fn time_that_the_observers_spent_paused_is_not_silence() {
    scenario(Setup::default(), &[0, 1, 2], |cluster| {
        cluster.freeze(0);
        cluster.run_for(A_WHILE);
        (1..4).for_each(|osd| cluster.freeze(osd));
        cluster.run_for(5 * A_WHILE);
        (1..4).for_each(|osd| cluster.thaw(osd));
        cluster.run_for(A_WHILE / 2);
        cluster.thaw(0);
        cluster.run_for(20 * A_WHILE);
        assert_eq!(downs(cluster), []);
    });
}

#[test]
fn one_osd_that_is_cut_off_from_its_peers_brings_down_only_itself() {
    scenario(Setup::default(), &[0, 1, 2], |cluster| {
        (1..4).for_each(|osd| cluster.cut(Node::Osd(0), Node::Osd(osd)));
        cluster.run_for(60 * A_WHILE);
        assert!(!downs(cluster).is_empty() && downs(cluster).iter().all(|(osd, _)| *osd == 0));
        cluster.write("object", put("data"));
    });
}

#[test]
fn osds_that_nobody_hears_are_marked_down_within_ten_seconds() {
    scenario(Setup::default(), &[0, 1, 2], |cluster| {
        (0..4).for_each(|osd| cluster.kill(osd));
        cluster.run_for(Duration::from_secs(10));
        assert_eq!(cluster.status().osds.up, 0);
        assert_eq!(cluster.state(PG), "stale");
    });
}

#[test]
fn a_stopping_osd_says_so_and_does_not_boot_again() {
    scenario(Setup::default(), &[0, 1, 2], |cluster| {
        cluster.ask_to_stop(0);
        cluster.run_for(5 * A_WHILE);
        assert_eq!(cluster.notices(0).last(), Some(&Notice::Stopped));
        assert_eq!(downs(cluster), [(0, DownReason::Stopped)]);
        assert!(!cluster.map().is_up(OsdId(0)));
    });
}

#[test]
fn an_osd_that_was_marked_down_by_hand_boots_again() {
    scenario(Setup::default(), &[0, 1, 2], |cluster| {
        cluster.operate([OperatorRequest::Down(OsdId(0))]);
        cluster.wait_clean();
        assert_eq!(cluster.sets(PG).1, [0, 1, 2]);
    });
}

#[test]
fn a_dead_osd_goes_out_by_itself_and_comes_back_in_when_it_boots() {
    scenario(
        Setup { options: &[("mon_osd_down_out_interval", 30.0)], ..Setup::default() },
        &[0, 1, 2],
        |cluster| {
            cluster.write("object", put("data"));
            cluster.kill_and_wait_down(0);
            cluster.run_for(Duration::from_secs(29));
            assert_eq!(cluster.status().osds.r#in, 4);
            cluster.wait_clean();
            assert_eq!(
                (cluster.status().osds.r#in, cluster.stored(3, "object").is_some()),
                (3, true)
            );

            cluster.start(0);
            cluster.wait_for("it to be in again", |cluster| cluster.status().osds.r#in == 4);
            cluster.wait_clean();
            assert_eq!(cluster.stored(3, "object"), None);
        },
    );
}
