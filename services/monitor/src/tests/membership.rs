use tokio::net::{TcpListener, TcpStream};

use super::trap::STALLED;
use super::*;
use crate::monitor::lock;

#[tokio::test]
async fn a_retired_monitor_is_refused_and_disturbs_nobody() {
    let mut monitors = Monitors::formed(3).await;
    let wiped = (monitors.full_quorum().await + 1) % 3;
    let data = monitors.wipe(wiped).await;
    monitors.start(wiped);
    monitors.voters_are(wiped, 0..3).await;
    let leader = monitors.full_quorum().await;

    let seat = monitors.add_seat();
    let config = MonitorConfig { data, ..monitors.config(seat) };
    assert!(refusal(config.clone()).await.contains("empty data folder"));
    monitors.addresses.pop();
    assert_eq!(monitors.full_quorum().await, leader);
    monitors.voters_are(leader, 0..3).await;

    monitors.stop_all().await;
    assert!(refusal(config).await.contains("was removed"));
}

#[tokio::test]
async fn a_wiped_monitor_is_replaced_though_all_have_swapped_or_new_addresses() {
    let mut monitors = Monitors::formed(3).await;
    monitors.ok(0, "PUT /v1/flags/noout", "").await;
    for is_new in [false, true] {
        monitors.stop(0).await;
        monitors.stop(1).await;
        monitors.wipe(2).await;
        monitors.addresses.rotate_left(1);
        if is_new {
            (0..3).for_each(|_| _ = monitors.add_seat());
            monitors.addresses.drain(..3);
        }
        (0..3).for_each(|index| monitors.start(index));
        monitors.voters_are(2, 0..3).await;
        monitors.full_quorum().await;
        assert_eq!(monitors.ok(2, "GET /v1/osdmap", "").await["flags"], json!(["noout"]));
    }
}

#[tokio::test]
async fn added_monitors_are_found_though_no_other_lists_them() {
    let mut monitors = Monitors::formed(1).await;
    for _ in 0..2 {
        let seat = monitors.add_seat();
        monitors.start_listing(seat, [0, seat]);
        monitors.voters_are(seat, 0..=seat).await;
    }
    monitors.stop(0).await;
    monitors.ok(1, "PUT /v1/flags/noout", "").await;

    // There is no leader to record the new address, so the one that moved must say it.
    monitors.stop(2).await;
    let moved = monitors.add_seat();
    monitors.addresses.swap_remove(2);
    assert_eq!(moved, monitors.addresses.len());
    monitors.start_listing(2, [0, 2]);
    monitors.ok(2, "PUT /v1/flags/noin", "").await;
}

#[tokio::test]
async fn a_wiped_monitor_that_lists_only_itself_founds_nothing_beside_its_cluster() {
    let mut monitors = Monitors::formed(1).await;
    let cluster = monitors.ok(0, "GET /v1/osdmap", "").await["cluster"].clone();
    let seats = [monitors.add_seat(), monitors.add_seat()];
    seats.into_iter().for_each(|seat| monitors.start(seat));
    monitors.voters_are(1, 0..3).await;
    monitors.ok(2, "GET /readyz", "").await;
    monitors.wipe(0).await;
    monitors.start_listing(0, [0]);
    assert_eq!(monitors.ok(0, "GET /v1/osdmap", "").await["cluster"], cluster);
    monitors.voters_are(0, 0..3).await;
}

#[tokio::test]
async fn a_removal_must_leave_a_live_majority() {
    let mut monitors = Monitors::formed(3).await;
    let leader = monitors.full_quorum().await;
    let (live, dead) = ((leader + 1) % 3, (leader + 2) % 3);
    monitors.stop(dead).await;
    let remove = async |id: &str| {
        let (status, answer) =
            monitors.served(live, &format!("DELETE /v1/monitors/{id}"), "").await;
        (status, answer["error"]["code"].as_str().unwrap_or_default().to_owned())
    };
    for (id, status, code) in [
        ("7".to_owned(), 400, "invalid"),
        ("0".repeat(16), 404, "no_such_monitor"),
        (monitors.id(live).await, 409, "no_majority"),
        (monitors.id(leader).await, 409, "no_majority"),
        (monitors.id(dead).await, 200, ""),
        (monitors.id(dead).await, 200, ""),
        (monitors.id(leader).await, 200, ""),
        (monitors.id(live).await, 409, "last_monitor"),
    ] {
        assert_eq!(remove(&id).await, (status, code.to_owned()));
    }
    assert!(monitors.exit(leader).await.contains("was removed"));
    assert!(refusal(monitors.config(dead)).await.contains("was removed"));
    let status = monitors.ok(live, "GET /v1/status", "").await;
    assert_eq!(status["monitors"]["total"], 1);
    assert!(!status.to_string().contains("MON_DOWN"));
}

#[tokio::test]
async fn the_leader_of_five_can_be_removed_through_itself() {
    let mut monitors = Monitors::formed(5).await;
    let leader = monitors.full_quorum().await;
    let request = format!("DELETE /v1/monitors/{}", monitors.id(leader).await);
    assert_eq!(monitors.ok(leader, &request, "").await.as_array().unwrap().len(), 4);
    assert!(monitors.exit(leader).await.contains("was removed"));
    monitors.ok((leader + 1) % 5, "PUT /v1/flags/noout", "").await;
}

#[tokio::test]
async fn a_monitor_that_answers_but_takes_no_entries_is_not_up_for_a_removal() {
    let monitors = Monitors::formed(3).await;
    let leader = monitors.full_quorum().await;
    let (stalled, sound) =
        (monitors.id((leader + 1) % 3).await, monitors.id((leader + 2) % 3).await);
    lock(&STALLED).insert(stalled);
    monitors.until(leader, "GET /v1/status", |it| it.to_string().contains("MON_DOWN")).await;
    let (status, answer) =
        monitors.served(leader, &format!("DELETE /v1/monitors/{sound}"), "").await;
    assert_eq!((status, &answer["error"]["code"]), (409, &json!("no_majority")));
}

#[tokio::test]
async fn a_learner_that_is_dropped_before_it_learns_anything_exits() {
    let (mut monitors, seat) = Monitors::stopped_with_newcomer().await;
    let id = monitors.id(seat).await;
    lock(&STALLED).insert(id.clone());
    monitors.start(0);
    monitors.start(seat);
    monitors.until(0, "GET /v1/monitors", |it| it.to_string().contains(&id)).await;
    monitors.ok(0, &format!("DELETE /v1/monitors/{id}"), "").await;
    assert!(monitors.exit(seat).await.contains("empty data folder"));
}

#[tokio::test]
async fn health_warns_until_every_voter_lists_a_majority() {
    let mut monitors = Monitors::formed(1).await;
    let seat = monitors.add_seat();
    monitors.start(seat);
    let is_named =
        |it: &Value| it["monitors"]["incomplete_peers"] == json!([monitors.addresses[0]]);
    let status = monitors.until(0, "GET /v1/status", is_named).await;
    assert!(status.to_string().contains("MON_PEERS_INCOMPLETE"));
    monitors.stop(0).await;
    monitors.start(0);
    monitors.until(0, "GET /v1/status", |it| it["monitors"]["incomplete_peers"] == json!([])).await;

    let third = monitors.add_seat();
    monitors.start(third);
    let status = monitors.until(0, "GET /v1/status", |it| it["monitors"]["total"] == 3).await;
    assert_eq!(status["monitors"]["incomplete_peers"], json!([]));
}

#[tokio::test]
async fn an_address_that_led_to_the_wrong_monitor_is_dialled_again() {
    let mut monitors = Monitors::stopped(2);
    let (name, (listen, _claim)) = (monitors.addresses[1].clone(), claim_port());
    // Like a name in DNS, this changes where new connections go, and leaves the old ones alone.
    let (record, target) = tokio::sync::watch::channel(monitors.addresses[0].clone());
    let relay = TcpListener::bind(&name).await.unwrap();
    tokio::spawn(async move {
        while let Ok((mut near, _)) = relay.accept().await {
            let target = target.borrow().clone();
            tokio::spawn(async move {
                tokio::io::copy_bidirectional(&mut near, &mut TcpStream::connect(target).await?)
                    .await
            });
        }
    });
    monitors.start(0);
    monitors.unready_because(0, "lead to one monitor").await;
    record.send_replace(listen.clone());
    monitors.start_with(1, MonitorConfig { listen, advertise: Some(name), ..monitors.config(1) });
    monitors.voters_are(0, 0..2).await;
}
