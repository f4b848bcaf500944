//! The upgrades: each lane of the binary protocol, and the tunnel.

use shoal_map::{Epoch, Location, OsdId};
use shoal_net::{ConnectError, Credentials, Dialer, Hello, Lane, Secret};
use shoal_protocol::monitor::{Boot, FromMonitor, Incarnation, OsdRequest, ToMonitor};
use tokio::time::timeout;

use super::{WRONG_TOKEN, secured};
use crate::harness::{ADMIN_TOKEN, CLUSTER_SECRET, PATIENCE, Site, Wire, eventually, only_if};

fn holding(token: &str) -> Dialer {
    Dialer::with_token(&Secret::new(token).unwrap())
}

fn member(secret: &str) -> Dialer {
    Dialer::of_daemon(Some(&Credentials::new(Secret::new(secret).unwrap(), None).unwrap()))
}

#[tokio::test]
async fn each_lane_admits_exactly_its_callers() {
    let cluster = secured(Site::secured().await).await;
    let map = cluster.map().await;
    let monitors: Vec<shoal_protocol::api::MonitorView> =
        cluster.monitor().try_get("/v1/monitors").await.unwrap();
    // With whether each may use the clients' lanes, and the daemons'.
    let callers = [
        (Dialer::default(), false, false),
        (holding(WRONG_TOKEN), false, false),
        (holding(CLUSTER_SECRET), false, false),
        (holding(&cluster.revoked_token().await), false, false),
        (member(WRONG_TOKEN), false, false),
        (member(ADMIN_TOKEN), false, false),
        (holding(&cluster.token("a --pool data --read-only").await), true, false),
        (holding(&cluster.token("b").await), true, false),
        (holding(ADMIN_TOKEN), true, false),
        (member(CLUSTER_SECRET), true, true),
    ];
    let (monitor, osd) = (
        (cluster.monitor().address, monitors[0].uuid),
        (cluster.osds[0].address, map.osds[0].uuid),
    );
    for lane in [Lane::Monitor, Lane::Raft, Lane::Client, Lane::Peer, Lane::Heartbeat] {
        let ((address, uuid), is_for_clients) = match lane {
            Lane::Monitor => (monitor, true),
            Lane::Raft => (monitor, false),
            Lane::Client => (osd, true),
            Lane::Peer | Lane::Heartbeat => (osd, false),
        };
        let hello = Hello { lane, cluster: Some(map.cluster), target: Some(uuid) };
        for (dialer, is_client, is_daemon) in &callers {
            let is_admitted = if is_for_clients { is_client } else { is_daemon };
            match (dialer.connect::<(), ()>(&address.to_string(), hello).await, is_admitted) {
                (Ok(_), true) | (Err(ConnectError::Denied(_)), false) => {}
                (other, _) => panic!("{dialer:?} on {lane:?}: {other:?}"),
            }
        }
    }

    let bearer = format!("Authorization: Bearer {ADMIN_TOKEN}");
    let version = format!("Shoal-Protocol-Version: {}", shoal_protocol::PROTOCOL_VERSION);
    let plain = ["Connection: upgrade", "Upgrade: shoal", "Shoal-Lane: client", &version, &bearer];
    assert_eq!(Wire::open(osd.0, "GET /v1/peer", &plain).await.status().await, 401);
}

#[tokio::test]
async fn a_token_gets_maps_from_a_monitor_but_cannot_speak_for_an_osd() {
    let cluster = secured(Site::secured().await).await;
    let (before, address) = (cluster.map().await, cluster.monitor_list());
    let from = Incarnation { osd: OsdId(0), up_from: before.osds[0].up_from };
    let boot = ToMonitor::Boot(Boot {
        uuid: before.cluster.0,
        id: None,
        nonce: 1,
        seen: before.epoch,
        highest_pool: None,
        address: cluster.site.osd(1).to_string(),
        location: Location { zone: "z".into(), host: "h".into() },
        seat: String::new(),
        capacity_bytes: 1 << 30,
    });
    let subscribed = async |dialer: Dialer| {
        let hello = Hello { lane: Lane::Monitor, cluster: None, target: None };
        let (_, sender, mut receiver) = dialer.connect(&address, hello).await.unwrap();
        sender.send(&ToMonitor::Subscribe { have: Epoch::ZERO, every_epoch: false });
        assert!(matches!(receiver.recv().await, Ok(FromMonitor::Maps(_))));
        (sender, receiver)
    };
    for message in [&boot, &ToMonitor::Osd { from, request: OsdRequest::Stopping }] {
        let (sender, mut receiver) = subscribed(holding(ADMIN_TOKEN)).await;
        sender.send(message);
        let closing = async { while receiver.recv().await.is_ok() {} };
        timeout(PATIENCE, closing).await.expect("it stayed open");
    }
    let after = cluster.map().await;
    assert_eq!((after.osds.len(), after.osds[0].down_at), (1, before.osds[0].down_at));

    // The same message does count when a daemon sends it.
    let (sender, _receiver) = subscribed(member(CLUSTER_SECRET)).await;
    sender.send(&boot);
    cluster.map_where("the boot", |map| map.osds.len() == 2).await;
}

#[tokio::test]
async fn tunnels_lead_only_to_osds_that_are_up_and_are_bounded_and_revoked() {
    let mut cluster = secured(Site::secured().await).await;
    let (monitor, osd) = (cluster.monitor().address, cluster.osds[0].address);
    let open = async |token: &str, name: &str| {
        let bearer = format!("Authorization: Bearer {token}");
        let headers = ["Connection: upgrade", "Upgrade: shoal-tunnel/1", &bearer];
        let mut wire = Wire::open(monitor, &format!("GET /v1/tunnel/{name}"), &headers).await;
        (wire.status().await, wire)
    };
    let token = cluster.token("a --pool data --read-only").await;
    for name in ["1", "nonsense", &osd.to_string(), &monitor.to_string()] {
        assert_eq!(open(&token, name).await.0, 404, "{name}");
    }
    assert_eq!(open(WRONG_TOKEN, "0").await.0, 401);

    let mut tunnels = Vec::new();
    for _ in 0..256 {
        let (status, wire) = open(&token, "osd.0").await;
        assert_eq!(status, 101);
        tunnels.push(wire);
    }
    assert_eq!(open(&token, "0").await.0, 503);
    // The tunnel lends the caller nothing of the monitor's standing.
    tunnels[0].send(b"GET /v1/admin/inventory HTTP/1.1\r\n\r\n").await;
    assert_eq!(tunnels[0].status().await, 401);

    cluster.run("token revoke a").await.text();
    let mut busy = tunnels.pop().unwrap();
    let is_cut =
        async || only_if(busy.try_exchange(b"HEAD /healthz HTTP/1.1\r\n\r\n").await, |it| !it);
    eventually("the tunnel to close", is_cut).await;
    eventually("room", async || only_if(open(ADMIN_TOKEN, "0").await.0, |&it| it == 101)).await;

    cluster.stop("osd-0", rustix::process::Signal::TERM).await;
    cluster.map_where("the OSD to be down", |map| !map.osds[0].up).await;
    let _successor = std::net::TcpListener::bind(osd).unwrap();
    assert_eq!(open(ADMIN_TOKEN, "0").await.0, 503);
}
