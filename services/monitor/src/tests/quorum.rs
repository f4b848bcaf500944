use std::fs;

use openraft::storage::RaftLogStorageExt;
use openraft::{Entry, EntryPayload, Membership};

use super::*;
use crate::peers::{Call, Envelope, Response};
use crate::raft::{Log, LogId, Member};

#[tokio::test]
async fn a_cluster_forms_only_once_every_monitor_answers() {
    let mut monitors = Monitors::stopped(3);
    monitors.start(2);
    monitors.start(0);
    monitors.unready_because(0, &format!("start {}", monitors.addresses[1])).await;
    assert_eq!(monitors.send(0, "GET /healthz", "").await.0, 200);
    let hello = Hello { lane: Lane::Monitor, cluster: None, target: None };
    let refused =
        Dialer::default().connect::<ToMonitor, FromMonitor>(&monitors.addresses[0], hello).await;
    assert!(matches!(refused, Err(shoal_net::ConnectError::Unavailable(_))));

    monitors.start(1);
    monitors.full_quorum().await;
    let map = monitors.ok(0, "GET /v1/osdmap", "").await;
    assert_eq!(map["epoch"], 1);
    for index in 0..3 {
        monitors.ok(index, "GET /readyz", "").await;
        let path = monitors.config(index).data.join("identity.json");
        let stored = || serde_json::from_slice::<Value>(&fs::read(&path).unwrap()).unwrap();
        eventually(async || (stored()["cluster"] == map["cluster"]).then_some(())).await;
    }
}

#[tokio::test]
async fn a_founder_that_died_after_its_first_entry_finishes_forming() {
    let mut monitors = Monitors::stopped(3);
    let (mut members, mut disks) = (std::collections::BTreeMap::new(), Vec::new());
    for (index, address) in monitors.addresses.iter().cloned().enumerate() {
        let folder = DataFolder::open(monitors.config(index).data, Role::Monitor).unwrap();
        let (folder, id, disk) = open_log(folder).unwrap();
        members.insert(id, Member { uuid: folder.uuid(), address });
        disks.push(disk);
    }
    let payload = EntryPayload::Membership(Membership::from(members));
    let first = Entry { log_id: LogId::default(), payload };
    Log::new(disks.remove(0)).blocking_append([first]).await.unwrap();
    drop(disks);

    (0..3).for_each(|index| monitors.start(index));
    monitors.full_quorum().await;
    assert_eq!(monitors.ok(2, "PUT /v1/flags/noout", "").await["epoch"], 2);
}

#[tokio::test]
async fn epochs_go_on_after_the_leader_is_lost() {
    let mut monitors = Monitors::formed(3).await;
    let leader = monitors.full_quorum().await;
    let (first, second) = ((leader + 1) % 3, (leader + 2) % 3);
    assert_eq!(monitors.ok(first, "PUT /v1/flags/noout", "").await["epoch"], 2);
    monitors.stop(leader).await;

    assert_eq!(monitors.ok(first, "PUT /v1/flags/noin", "").await["epoch"], 3);
    assert_eq!(monitors.ok(second, "GET /v1/osdmap", "").await["flags"], json!(["noout", "noin"]));
    monitors.until(second, "GET /v1/status", |it| it["checks"][0]["code"] == "MON_DOWN").await;

    monitors.start(leader);
    assert_eq!(monitors.ok(leader, "GET /v1/osdmap", "").await["epoch"], 3);
}

#[tokio::test]
async fn everything_survives_a_restart_of_all_even_at_other_addresses() {
    let mut monitors = Monitors::formed(3).await;
    for pool in 0..12 {
        monitors.ok(pool % 3, &format!("PUT /v1/pools/p{pool}"), "").await;
    }
    let before = monitors.ok(0, "GET /v1/osdmap", "").await;
    monitors.stop_all().await;

    monitors.addresses.rotate_left(1);
    (0..3).for_each(|index| monitors.start(index));
    for index in 0..3 {
        assert_eq!(monitors.ok(index, "GET /v1/osdmap", "").await, before);
    }
    assert_eq!(monitors.ok(1, "GET /v1/osdmap?epoch=2", "").await["pools"][0]["name"], "p0");
    assert_eq!(monitors.ok(1, "PUT /v1/flags/noout", "").await["epoch"], 14);
}

#[tokio::test]
async fn a_follower_that_the_log_has_left_behind_catches_up_by_snapshot() {
    let mut monitors = Monitors::formed(3).await;
    let leader = monitors.full_quorum().await;
    let lagging = (leader + 1) % 3;
    monitors.stop(lagging).await;
    for value in 1..=30 {
        monitors.ok(leader, "PUT /v1/config/osd_max_backfills", &value.to_string()).await;
    }
    // A leader puts off the purge for as long as it is trying to send those entries.
    let has_purged = |metrics: &Value| {
        let mut lines = metrics.as_str().unwrap_or_default().lines();
        let index = lines.find_map(|line| line.strip_prefix("shoal_raft_purged_index "));
        index.is_some_and(|index| index.parse::<u64>().unwrap() > 10)
    };
    let others = [leader, (leader + 2) % 3];
    for index in others {
        monitors.until(index, "GET /metrics", has_purged).await;
    }
    for index in others {
        monitors.stop(index).await;
        let disk = Disk::open(&monitors.config(index).data.join("raft"), false).unwrap();
        let log = openraft::storage::RaftLogStorage::get_log_state(&mut Log::new(disk)).await;
        assert!(log.unwrap().last_purged_log_id.unwrap().index > 10);
    }
    monitors.start(leader);
    monitors.start(lagging);
    assert_eq!(monitors.ok(lagging, "GET /v1/config", "").await["osd_max_backfills"], 30);

    // Alone, it can have the maps only from its own disk.
    monitors.stop(leader).await;
    monitors.stop(lagging).await;
    monitors.start(lagging);
    let update = monitors.subscribe(lagging, 0).await.next(subscribers::maps).await;
    assert_eq!((update.latest, update.increments.len()), (Epoch(31), 30));
}

#[tokio::test]
async fn a_leader_without_a_quorum_neither_answers_nor_changes_anything() {
    let mut monitors = Monitors::formed(3).await;
    monitors.ok(0, "PUT /v1/config/client_op_timeout", "1").await;
    let leader = monitors.full_quorum().await;
    monitors.stop((leader + 1) % 3).await;
    monitors.stop((leader + 2) % 3).await;

    for request in ["GET /v1/status", "GET /v1/osdmap", "GET /v1/pgs", "PUT /v1/flags/noout"] {
        let (status, answer) = monitors.send(leader, request, "").await;
        assert_eq!((status, &answer["error"]["code"]), (503, &json!("no_quorum")), "{request}");
    }
    monitors.unready_because(leader, "2 of the 3").await;

    monitors.start((leader + 1) % 3);
    assert_eq!(monitors.ok(leader, "GET /v1/osdmap", "").await["flags"], json!([]));
}

#[tokio::test]
async fn a_wiped_monitor_never_makes_a_quorum() {
    let mut monitors = Monitors::formed(3).await;
    monitors.ok(0, "PUT /v1/config/client_op_timeout", "2").await;
    monitors.stop(2).await;
    fs::remove_dir_all(monitors.config(2).data.join("raft")).unwrap();
    assert!(refusal(monitors.config(2)).await.contains("forgotten its votes"));

    fs::remove_dir_all(monitors.config(2).data).unwrap();
    monitors.stop(1).await;
    // A leader that has yet to notice would take it as a learner, which gives another reason.
    monitors.unready_because(0, "not in touch").await;
    monitors.start(2);
    monitors.unready_because(2, "needs a quorum").await;
    assert_eq!(monitors.send(0, "PUT /v1/flags/noout", "").await.0, 503);
}

#[tokio::test]
async fn a_folder_of_another_cluster_is_refused() {
    let (mut ours, mut theirs) = (Monitors::formed(3).await, Monitors::formed(1).await);
    let cluster = ours.ok(0, "GET /v1/osdmap", "").await["cluster"].clone();
    theirs.stop(0).await;
    ours.stop(2).await;

    let reason = refusal(MonitorConfig { data: theirs.config(0).data, ..ours.config(2) }).await;
    assert!(reason.contains("another cluster") && reason.contains(cluster.as_str().unwrap()));
    assert_eq!(ours.ok(0, "GET /v1/osdmap", "").await["cluster"], cluster);
}

#[tokio::test]
async fn a_call_for_another_monitor_or_cluster_is_refused() {
    let monitors = Monitors::formed(1).await;
    let hello = Hello { lane: Lane::Raft, cluster: None, target: None };
    let refused = Dialer::default().connect::<Envelope, ()>(&monitors.addresses[0], hello).await;
    let Err(shoal_net::ConnectError::Unnamed(found)) = refused else { panic!("{refused:?}") };
    let hello = Hello { cluster: found.cluster, target: Some(found.uuid), ..hello };
    let (identity, sender, mut receiver) =
        Dialer::default().connect(&monitors.addresses[0], hello).await.unwrap();
    let other = uuid::Uuid::new_v4();
    for (target, cluster, is_refused) in [
        (other, identity.cluster, true),
        (identity.uuid, Some(shoal_map::ClusterId(other)), true),
        (identity.uuid, identity.cluster, false),
    ] {
        let call = Call::Survey { address: String::new() };
        sender.send(&Envelope { number: 0, target, caller: 0, cluster, group: None, call });
        let (_, response): (u64, Response) = receiver.recv().await.unwrap();
        assert_eq!(matches!(response, Response::Refused(_)), is_refused);
    }
}

#[tokio::test]
async fn bad_settings_and_a_folder_in_use_are_refused() {
    let mut monitors = Monitors::formed(1).await;
    assert!(refusal(monitors.config(0)).await.contains("in use"));
    monitors.stop(0).await;
    let (own, other) = (monitors.addresses[0].clone(), claim_port());
    for (peers, reason) in [
        (vec![own.clone(), own.clone()], "twice"),
        (vec![own.clone(), "no-port".to_owned()], "HOST:PORT"),
        (vec![other.0.clone()], "lacks this one"),
    ] {
        assert!(refusal(MonitorConfig { peers, ..monitors.config(0) }).await.contains(reason));
    }
}
