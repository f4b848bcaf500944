use shoal_map::{ClusterId, Epoch};
use shoal_protocol::monitor::{FromMonitor, ToMonitor};
use tokio::net::TcpListener;
use uuid::Uuid;

use super::{Daemon, LISTENER, refusing};
use crate::{Identity, LinkEvent, MonitorLink};

type Monitor = Daemon<FromMonitor, ToMonitor>;

/// Two monitors, with the one that the link reached first.
async fn linked_to_two() -> (MonitorLink, Monitor, Monitor) {
    let first = Monitor::start(LISTENER).await;
    let second = Monitor::start(Identity { uuid: Uuid::from_u128(3), ..LISTENER }).await;
    let mut link = MonitorLink::new(
        Default::default(),
        vec![first.address.clone(), second.address.clone()],
        None,
    );
    if connection(&mut link).await == LISTENER {
        (link, first, second)
    } else {
        (link, second, first)
    }
}

async fn connection(link: &mut MonitorLink) -> Identity {
    match link.recv().await {
        LinkEvent::Connected(identity) => identity,
        event => panic!("{event:?}"),
    }
}

#[tokio::test]
async fn it_gets_past_dead_and_frozen_monitors_and_carries_messages() {
    let (dead, frozen) = (refusing(), TcpListener::bind("127.0.0.1:0").await.unwrap());
    let mut monitor = Monitor::start(LISTENER).await;
    let addresses = vec![dead.0, frozen.local_addr().unwrap().to_string(), monitor.address.clone()];
    let mut link = MonitorLink::new(Default::default(), addresses, LISTENER.cluster);
    assert_eq!(connection(&mut link).await, LISTENER);

    let (sender, mut receiver) = monitor.accept().await;
    link.sender().send(&ToMonitor::LatestEpoch { question: 4 });
    assert!(matches!(receiver.recv().await, Ok(ToMonitor::LatestEpoch { question: 4 })));
    sender.send(&FromMonitor::LatestEpoch { question: 4, epoch: Epoch(9) });
    let event = link.recv().await;
    assert!(matches!(event, LinkEvent::Message(FromMonitor::LatestEpoch { epoch: Epoch(9), .. })));
}

#[tokio::test]
async fn it_moves_on_from_a_monitor_that_dies() {
    let (mut link, reached, mut other) = linked_to_two().await;
    drop(reached);
    connection(&mut link).await;
    link.send(&ToMonitor::LatestEpoch { question: 1 });
    // It may first have been called, and left, in the race for the first connection.
    while other.accept().await.1.recv().await.is_err() {}
}

#[tokio::test]
async fn it_hangs_up_on_a_monitor_that_is_silent() {
    let (mut link, mut reached, _other) = linked_to_two().await;
    let (_sender, mut receiver) = reached.accept().await;
    assert!(receiver.recv().await.is_err());
    connection(&mut link).await;
}

#[tokio::test]
async fn it_reports_another_cluster() {
    let monitor = Monitor::start(LISTENER).await;
    let ours = Some(ClusterId(Uuid::from_u128(77)));
    let event =
        MonitorLink::new(Default::default(), vec![monitor.address.clone()], ours).recv().await;
    assert!(
        matches!(&event, LinkEvent::WrongCluster { address, .. } if *address == monitor.address)
    );
}

#[tokio::test]
async fn it_keeps_to_the_first_cluster_that_it_reaches() {
    let first = Monitor::start(LISTENER).await;
    let second =
        Monitor::start(Identity { cluster: Some(ClusterId(Uuid::from_u128(77))), ..LISTENER })
            .await;
    let mut link = MonitorLink::new(
        Default::default(),
        vec![first.address.clone(), second.address.clone()],
        None,
    );
    let (reached, _other) =
        if connection(&mut link).await == LISTENER { (first, second) } else { (second, first) };
    drop(reached);
    assert!(matches!(link.recv().await, LinkEvent::WrongCluster { .. }));
}
