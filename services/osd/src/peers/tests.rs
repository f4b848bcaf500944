use axum::Router;
use axum::routing::get;
use shoal_buffers::{BLOCK_BYTES, BlockChecksums};
use shoal_map::{Epoch, OsdId};
use shoal_net::{Identity, PEER_PATH, Receiver, Upgrade, http};
use shoal_protocol::peer::PeerBody;
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::*;
use crate::inbox::Inbox;

const PEER: Incarnation = Incarnation { osd: OsdId(1), up_from: Epoch(2) };
const UUID: Uuid = Uuid::from_u128(1);

type Accepted = (Lane, Sender<()>, Receiver<PeerMessage>);

/// A stand-in for a peer, which hands over each connection that it accepts.
struct Listener {
    address: String,
    accepted: mpsc::UnboundedReceiver<Accepted>,
    serving: AbortOnDropHandle<()>,
}

impl Listener {
    async fn start() -> Self {
        let listener = http::bind("127.0.0.1:0", None, None).await.unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let (hand_over, accepted) = mpsc::unbounded_channel();
        let accept = async move |upgrade: Upgrade| {
            let lane = upgrade.hello().lane;
            upgrade.accept(Identity { cluster: None, uuid: UUID }, async move |sender, receiver| {
                let _ = hand_over.send((lane, sender, receiver));
            })
        };
        let router = Router::new().route(PEER_PATH, get(accept));
        let serving =
            tokio::spawn(http::serve(listener, router, Default::default(), std::future::pending()));
        Self { address, accepted, serving: AbortOnDropHandle::new(serving) }
    }

    /// The data connection, then that for heartbeats.
    async fn both(&mut self) -> [Accepted; 2] {
        let mut both = [self.accepted.recv().await.unwrap(), self.accepted.recv().await.unwrap()];
        both.sort_by_key(|(lane, ..)| *lane == Lane::Heartbeat);
        both
    }
}

fn dial(listener: &Listener, uuid: Uuid) -> (Peers, Inbox) {
    let (sender, inbox) = Inbox::new();
    let mut peers = Peers::new(sender, Dialer::default());
    peers.open(PEER, None, uuid, &listener.address);
    (peers, inbox)
}

fn message(body: PeerBody) -> PeerMessage {
    PeerMessage { from: PEER, to: PEER, epoch: Epoch(2), body }
}

async fn wait_for(peers: &Peers, inbox: &Inbox, is_wanted: impl Fn(&Event) -> bool) {
    let mut batch = Vec::new();
    while !batch.drain(..).any(|input| matches!(input, Input::Event(event) if is_wanted(&event))) {
        peers.inbox.wait().await;
        inbox.take(&mut batch);
    }
}

#[tokio::test]
async fn a_bounded_number_of_messages_wait_for_their_own_lanes() {
    let mut listener = Listener::start().await;
    let (peers, inbox) = dial(&listener, UUID);
    (0..2 * MAX_WAITING_DATA as u64)
        .for_each(|number| _ = peers.hold(message(PeerBody::Probe(number))));
    peers.hold(message(PeerBody::Ping));
    let [(_, _, mut data), (_, _, mut heartbeats)] = listener.both().await;
    wait_for(&peers, &inbox, |event| matches!(event, Event::PeerConnected(PEER))).await;
    peers.hold(message(PeerBody::Received(0)));

    assert!(matches!(heartbeats.recv().await.unwrap().body, PeerBody::Ping));
    for expected in 0..MAX_WAITING_DATA as u64 {
        let body = data.recv().await.unwrap().body;
        assert!(matches!(body, PeerBody::Probe(number) if number == expected));
    }
    assert!(matches!(data.recv().await.unwrap().body, PeerBody::Received(0)));
}

#[tokio::test]
async fn a_broken_connection_is_made_anew_and_a_dead_peer_is_reported() {
    let mut listener = Listener::start().await;
    let (peers, inbox) = dial(&listener, UUID);
    let [(_, data, _), _heartbeats] = listener.both().await;
    wait_for(&peers, &inbox, |event| matches!(event, Event::PeerConnected(PEER))).await;
    data.close();
    wait_for(&peers, &inbox, |event| matches!(event, Event::PeerConnected(PEER))).await;
    drop(listener.serving);
    wait_for(&peers, &inbox, |event| matches!(event, Event::PeerRefused(PEER))).await;
}

#[tokio::test]
async fn a_payload_that_has_gone_bad_stops_the_osd_once_a_peer_hangs_up() {
    let mut listener = Listener::start().await;
    let (peers, inbox) = dial(&listener, UUID);
    let [(_, data, _), _heartbeats] = listener.both().await;
    let _whole = BlockChecksums::starting_at(0).attach(vec![1; BLOCK_BYTES].into());
    memory::check().await.unwrap();
    let mut checksums = BlockChecksums::starting_at(0);
    checksums.catch_up(&[1; BLOCK_BYTES]);
    let _changed = checksums.attach(vec![2; BLOCK_BYTES].into());
    data.close();
    let stopped = async {
        let mut batch = Vec::new();
        loop {
            peers.inbox.wait().await;
            inbox.take(&mut batch);
            for input in batch.drain(..) {
                if let Input::Failed(error) = input {
                    return error.to_string();
                }
            }
        }
    };
    assert!(timeout(Duration::from_secs(120), stopped).await.unwrap().contains("RAM"));
}

#[tokio::test]
async fn another_daemon_at_the_address_is_a_refusal() {
    let listener = Listener::start().await;
    let (peers, inbox) = dial(&listener, Uuid::from_u128(2));
    wait_for(&peers, &inbox, |event| matches!(event, Event::PeerRefused(PEER))).await;
    assert!(listener.accepted.is_empty());
}

#[tokio::test]
async fn closing_a_peer_ends_its_connections() {
    let mut listener = Listener::start().await;
    let (mut peers, _inbox) = dial(&listener, UUID);
    let connections = listener.both().await;
    peers.close(PEER);
    for (_, _, mut receiver) in connections {
        assert!(receiver.recv().await.is_err());
    }
}
