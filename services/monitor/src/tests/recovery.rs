use std::fs;

use super::*;

#[tokio::test]
async fn recovery_starts_a_history_that_the_old_monitors_cannot_join() {
    let mut monitors = Monitors::formed(3).await;
    monitors.ok(0, "PUT /v1/pools/kept", "").await;
    let before = monitors.ok(0, "GET /v1/osdmap", "").await;
    let data = monitors.config(0).data;
    assert!(
        recover(&data, Consent::Confirmed, &Default::default())
            .await
            .unwrap_err()
            .to_string()
            .contains("in use")
    );
    monitors.stop(0).await;
    monitors.ok(1, "PUT /v1/pools/missed", "").await;
    assert!(
        recover(&data, Consent::Confirmed, &Default::default())
            .await
            .unwrap_err()
            .to_string()
            .contains("has a quorum")
    );
    monitors.stop(1).await;
    monitors.stop(2).await;

    let old_id = monitors.id(0).await;
    let preview = recover(&data, Consent::Preview, &Default::default()).await.unwrap();
    assert_eq!((preview.epoch, preview.new_epoch), (Epoch(2), None));
    assert_eq!(monitors.id(0).await, old_id);
    let done = recover(&data, Consent::Confirmed, &Default::default()).await.unwrap();
    let epoch = done.new_epoch.unwrap().0;
    assert!(epoch > 1_000_000 && done.kept.unwrap().is_dir());
    assert_ne!(monitors.id(0).await, old_id);

    // The old ones have a quorum of their own, but keep nobody who has seen the new history.
    monitors.start(1);
    monitors.start(2);
    monitors.ok(1, "PUT /v1/flags/noin", "").await;
    assert!(monitors.subscribe(1, epoch).await.receiver.recv().await.is_err());
    monitors.start(0);
    for index in [1, 2] {
        assert!(monitors.exit(index).await.contains("recovered without this monitor"));
        fs::remove_dir_all(monitors.config(index).data).unwrap();
    }
    monitors.start(1);
    monitors.start(2);
    monitors.voters_are(0, 0..3).await;
    monitors.stop(0).await;
    let map = monitors.ok(2, "GET /v1/osdmap", "").await;
    assert_eq!((&map["cluster"], &map["pools"]), (&before["cluster"], &before["pools"]));
    assert_eq!((&map["epoch"], map["flags"].as_array().unwrap().len()), (&json!(epoch), 2));
}

#[tokio::test]
async fn of_two_recovered_survivors_the_later_prevails() {
    let mut monitors = Monitors::formed(2).await;
    monitors.stop_all().await;
    let first = recover(&monitors.config(0).data, Consent::Confirmed, &Default::default())
        .await
        .unwrap()
        .new_epoch;
    let second = recover(&monitors.config(1).data, Consent::Confirmed, &Default::default())
        .await
        .unwrap()
        .new_epoch;
    assert!(first < second);
    monitors.start(0);
    monitors.start(1);
    assert!(monitors.exit(0).await.contains("recovered without this monitor"));
    monitors.voters_are(1, [1]).await;

    monitors.stop(1).await;
    let data = monitors.config(0).data;
    let refusal =
        recover(&data, Consent::Confirmed, &Default::default()).await.unwrap_err().to_string();
    assert!(refusal.contains("--even-if-dismissed"), "{refusal}");
    let dismissal =
        recover(&data, Consent::Preview, &Default::default()).await.unwrap().dismissal.unwrap();
    assert!(dismissal.ends_with(&format!("epoch {}", second.unwrap())), "{dismissal}");
    assert!(
        recover(&data, Consent::EvenIfDismissed, &Default::default()).await.unwrap().new_epoch
            > second
    );
    monitors.start(0);
    monitors.voters_are(0, [0]).await;
}

#[tokio::test]
async fn a_crash_leaves_a_recovery_either_undone_or_done() {
    for steps_done in 0..3 {
        let mut monitors = Monitors::formed(1).await;
        monitors.stop(0).await;
        let data = monitors.config(0).data;
        let identity = fs::read(data.join("identity.json")).unwrap();
        let done = recover(&data, Consent::Confirmed, &Default::default()).await.unwrap();

        // The steps are the new identity and two moves. This takes the last ones back.
        let staged = data.join(format!("raft.next-{}", monitors.id(0).await));
        fs::rename(data.join("raft"), staged).unwrap();
        if steps_done < 2 {
            fs::rename(done.kept.unwrap(), data.join("raft")).unwrap();
        }
        if steps_done < 1 {
            fs::write(data.join("identity.json"), identity).unwrap();
        }
        monitors.start(0);
        let expected = if steps_done < 1 { done.epoch } else { done.new_epoch.unwrap() };
        assert_eq!(monitors.ok(0, "GET /v1/osdmap", "").await["epoch"], expected.0);
    }
}

#[tokio::test]
async fn a_folder_with_nothing_to_recover_is_refused() {
    let mut monitors = Monitors::stopped(2);
    let data = monitors.config(0).data;
    assert!(
        recover(&data, Consent::Confirmed, &Default::default())
            .await
            .unwrap_err()
            .to_string()
            .contains("not a monitor's")
    );
    assert!(!data.exists());
    monitors.start(0);
    monitors.unready_because(0, "once every monitor").await;
    monitors.stop(0).await;
    assert!(
        recover(&data, Consent::Confirmed, &Default::default())
            .await
            .unwrap_err()
            .to_string()
            .contains("never joined")
    );
}

#[tokio::test]
async fn a_newcomer_that_began_to_join_before_a_recovery_exits() {
    let (mut monitors, seat) = Monitors::stopped_with_newcomer().await;
    let disk = Disk::open(&monitors.config(seat).data.join("raft"), false).unwrap();
    let closed = disk.closed();
    assert!(raft::Standing::open(disk).unwrap().enter(raft::Group::FIRST).await.unwrap());
    closed.await;
    recover(&monitors.config(0).data, Consent::Confirmed, &Default::default()).await.unwrap();
    monitors.start(0);
    monitors.start(seat);
    assert!(monitors.exit(seat).await.contains("recovered without this monitor"));
}
