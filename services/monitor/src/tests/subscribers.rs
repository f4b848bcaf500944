use shoal_map::{Change, MapUpdate, OsdId};
use shoal_protocol::monitor::{Incarnation, OsdRequest};

use super::*;

pub(super) fn maps(message: FromMonitor) -> Option<MapUpdate> {
    let FromMonitor::Maps(update) = message else { return None };
    Some(update)
}

fn first_change(message: FromMonitor) -> Option<(Epoch, Change)> {
    maps(message)?.increments.first().map(|it| (it.epoch, it.changes[0].clone()))
}

#[tokio::test]
async fn an_osd_boots_asks_and_stops_through_a_follower() {
    let monitors = Monitors::formed(3).await;
    let follower = (monitors.full_quorum().await + 1) % 3;
    let mut link = monitors.subscribe(follower, 0).await;
    assert_eq!(link.next(maps).await.base.unwrap().epoch(), Epoch(1));

    let (address, _claim) = claim_port();
    link.sender.send(&ToMonitor::Boot(Boot { id: Some(OsdId(4)), ..boot(&address) }));
    let refused =
        |message| matches!(message, FromMonitor::BootRefused(why) if why.contains("osd.4"));
    link.next(|message| refused(message).then_some(())).await;

    link.sender.send(&ToMonitor::Boot(boot(&address)));
    assert!(matches!(link.next(first_change).await, (Epoch(2), Change::Boot { .. })));

    link.sender.send(&ToMonitor::LatestEpoch { question: 9 });
    let latest = link.next(|message| match message {
        FromMonitor::LatestEpoch { question, epoch } => Some((question, epoch)),
        _ => None,
    });
    assert_eq!(latest.await, (9, Epoch(2)));

    let from = Incarnation { osd: OsdId(0), up_from: Epoch(2) };
    link.sender.send(&ToMonitor::Osd { from, request: OsdRequest::Stopping });
    let stopped = Change::Down { osd: OsdId(0), reason: shoal_map::DownReason::Stopped };
    assert_eq!(link.next(first_change).await, (Epoch(3), stopped));

    let keepalive = link.next(maps).await;
    assert_eq!((keepalive.reaches(), keepalive.latest), (None, Epoch(3)));
}

#[tokio::test]
async fn a_monitor_with_no_leader_sends_subscribers_away_but_still_gives_maps() {
    let mut monitors = Monitors::formed(3).await;
    let mut link = monitors.subscribe(0, 1).await;
    monitors.stop(1).await;
    monitors.stop(2).await;
    eventually(async || link.receiver.recv().await.err()).await;

    let update = monitors.subscribe(0, 0).await.next(maps).await;
    assert_eq!(update.reaches(), Some(Epoch(1)));
}
