use std::sync::Arc;

use axum::Router;
use axum::routing::{any, get};
use rustls::client::AlwaysResolvesClientRawPublicKeys;
use rustls::sign::CertifiedKey;
use rustls::{ClientConfig, SignatureScheme};
use shoal_map::{Change, ClusterId, Epoch, Grant, Increment, OsdMap, Token, TokenId};
use shoal_protocol::codec::Payload;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use uuid::Uuid;

use super::server::exchange;
use super::{Daemon, LISTENER, hello, refusing, serving_behind};
use crate::access::keys::{Claim, caller_config};
use crate::{
    Audience, ConnectError, Credentials, CredentialsError, Dialer, Gate, Hello, Lane, LinkEvent,
    MonitorLink, PEER_PATH, Premises, Secret, SecretError, Tunnel,
};

pub(super) const OURS: &str = "the-secret-of-this-cluster";
const THEIRS: &str = "the-secret-of-another-cluster";
pub(super) const ADMIN: &str = "the-token-of-the-administrator";
const READER: Token =
    Token { id: TokenId(7), name: String::new(), grant: Grant { pool: None, may_write: false } };

type Maps = watch::Sender<Option<Arc<OsdMap>>>;

fn secret(text: &str) -> Secret {
    Secret::new(text).unwrap()
}

fn credentials(cluster_secret: &str) -> Credentials {
    let admin_token = (cluster_secret == OURS).then(|| secret(ADMIN));
    Credentials::new(secret(cluster_secret), admin_token).unwrap()
}

pub(super) fn member(cluster_secret: &str) -> Dialer {
    Dialer::of_daemon(Some(&credentials(cluster_secret)))
}

/// Its map is at epoch 1, and has no token.
pub(super) fn gate(cluster_secret: Option<&str>) -> (Gate, Maps) {
    let (latest, maps) = watch::channel(Some(Arc::new(OsdMap::new(LISTENER.cluster.unwrap()))));
    let premises = Premises {
        credentials: cluster_secret.map(credentials),
        addresses: vec!["shoal.example:1".into()],
        audiences: &[(PEER_PATH, Audience::Everyone), ("/listed", Audience::Readers)],
        identity: Box::new(|| LISTENER),
        maps,
    };
    (Gate::new(premises), latest)
}

fn commit(maps: &Maps, change: Change) {
    maps.send_modify(|map| {
        let map = Arc::make_mut(map.as_mut().unwrap());
        map.apply(&Increment { epoch: map.epoch().next(), unix_time_ms: 0, changes: vec![change] });
    });
}

fn reader_text() -> String {
    credentials(OURS).token_text(LISTENER.cluster.unwrap(), READER.id, Epoch(2))
}

async fn status(address: &str, line: &str, headers: &str) -> u16 {
    let request = format!("{line} HTTP/1.1\r\n{headers}\r\nconnection: close\r\n\r\n");
    exchange(address, request.as_bytes()).await[9..12].parse().unwrap()
}

#[test]
fn secrets_are_checked_trimmed_and_never_shown() {
    for end in ["", "\n", "\r\n"] {
        assert_eq!(secret(&format!("{OURS}{end}")).expose(), OURS);
    }
    for (text, error) in [
        ("x".repeat(23) + "\n", SecretError::TooShort),
        ("x".repeat(1025), SecretError::TooLong),
        (format!("{OURS}\n{OURS}"), SecretError::NotPlain),
        (format!("{OURS}é"), SecretError::NotPlain),
    ] {
        assert_eq!(Secret::new(text).unwrap_err(), error);
    }
    let with_admin = |text: &str| Credentials::new(secret(OURS), Some(secret(text))).unwrap_err();
    assert_eq!(with_admin(OURS), CredentialsError::SameSecret);
    assert_eq!(with_admin(&reader_text()), CredentialsError::MadeToken);

    let token = reader_text();
    let shown =
        format!("{:?}", (credentials(OURS), member(OURS), Dialer::with_token(&secret(&token))));
    for hidden in [OURS, ADMIN, token.rsplit('_').next().unwrap()] {
        assert!(!shown.contains(hidden), "{shown}");
    }
}

/// Tokens that users hold must outlive an upgrade.
#[test]
fn the_text_of_a_token_is_pinned() {
    assert_eq!(
        reader_text(),
        "shoal1_0000000000000007_2_bc220d799f0475c64fc5763cbf1a3354617db7bfb686006f928fa2f0eba44523"
    );
}

#[tokio::test]
async fn large_messages_cross_tls_both_ways_at_once() {
    let mut daemon = Daemon::<Payload, Payload>::behind(gate(Some(OURS)).0, LISTENER).await;
    let (_, sender, receiver) =
        member(OURS).connect(&daemon.address, hello(Lane::Peer)).await.unwrap();
    let ends = [(sender, receiver), daemon.accept().await];
    let messages = [1, 16 << 20, 0, 70_000, 3].map(|size| Payload::from(vec![size as u8; size]));
    ends.iter().for_each(|(sender, _)| messages.iter().for_each(|message| sender.send(message)));
    let [(sender, mut near), (_, mut far)] = ends;
    for message in &messages {
        assert_eq!(&near.recv().await.unwrap(), message);
        assert_eq!(&far.recv().await.unwrap(), message);
    }
    sender.close();
    assert!(matches!(far.recv().await, Err(crate::RecvError::Closed)));
}

#[tokio::test]
async fn a_refusal_of_credentials_is_told_from_a_stranger_at_the_address() {
    let admin = || Dialer::with_token(&secret(ADMIN));
    for (caller, listener, cause) in [
        (member(OURS), Some(THEIRS), "another cluster secret"),
        (member(OURS), None, "has no cluster secret"),
        (admin(), Some(THEIRS), "not one of that daemon's cluster"),
        (admin(), None, "has no credentials"),
        (Dialer::with_token(&secret(OURS)), Some(OURS), "not one of that daemon's cluster"),
        (Dialer::default(), Some(OURS), "has credentials"),
    ] {
        let daemon = Daemon::<u8, u8>::behind(gate(listener).0, LISTENER).await;
        let refusal =
            async |hello| caller.connect::<u8, u8>(&daemon.address, hello).await.unwrap_err();
        let (meant, other) = (hello(Lane::Client), Uuid::from_u128(99));
        let denial = refusal(meant).await;
        assert!(matches!(&denial, ConnectError::Denied(why) if why.contains(cause)), "{denial:?}");
        for stale in [
            Hello { target: Some(other), ..meant },
            Hello { cluster: Some(ClusterId(other)), ..meant },
        ] {
            assert!(matches!(refusal(stale).await, ConnectError::WrongDaemon(_)), "{cause}");
        }
    }
}

/// A caller of Shoal's own gives up first, so these are made to go on.
#[tokio::test]
async fn a_listener_takes_only_the_callers_key_and_its_signature() {
    let (address, _server) = serving_behind(gate(Some(OURS)).0, Router::new()).await;
    let key_of = |secret| {
        let keys = caller_config(secret).client_auth_cert_resolver.clone();
        keys.resolve(&[], &[SignatureScheme::ED25519]).unwrap()
    };
    for (public, private) in [(OURS, OURS), (THEIRS, THEIRS), (OURS, THEIRS), (ADMIN, ADMIN)] {
        let key = CertifiedKey::new(key_of(public).cert.clone(), key_of(private).key.clone());
        let mut config = ClientConfig::clone(&caller_config(OURS));
        config.client_auth_cert_resolver =
            Arc::new(AlwaysResolvesClientRawPublicKeys::new(key.into()));
        config.alpn_protocols = Claim::Daemon.offer(hello(Lane::Peer).addressee());
        let socket = TcpStream::connect(&address).await.unwrap();
        let session = TlsConnector::from(Arc::new(config)).connect("x".try_into().unwrap(), socket);
        let mut session = session.await.unwrap();
        let _ = session.write_all(b"GET / HTTP/1.1\r\n\r\n").await;
        assert_eq!(session.read_u8().await.is_ok(), private == OURS, "{public} and {private}");
    }
}

#[tokio::test]
async fn a_new_token_waits_for_its_map_and_a_revoked_one_loses_its_connection() {
    let (gate, maps) = gate(Some(OURS));
    let mut daemon = Daemon::<u8, u8>::behind(gate, LISTENER).await;
    let (dialer, address) = (Dialer::with_token(&secret(&reader_text())), daemon.address.clone());
    let connect = async || dialer.connect::<u8, u8>(&address, hello(Lane::Client)).await;
    assert!(matches!(connect().await, Err(ConnectError::Unavailable(_))));

    let (connected, ()) =
        tokio::join!(connect(), async { commit(&maps, Change::AddToken(READER)) });
    let ((_, sender, mut receiver), (_sender, mut far)) =
        (connected.unwrap(), daemon.accept().await);
    commit(&maps, Change::RemoveToken(TokenId(8)));
    sender.send(&1);
    assert_eq!(far.recv().await.unwrap(), 1);

    commit(&maps, Change::RemoveToken(READER.id));
    assert!(receiver.recv().await.is_err());
    assert!(matches!(connect().await, Err(ConnectError::Denied(why)) if why.contains("revoked")));
}

#[tokio::test]
async fn a_route_that_is_not_listed_is_for_admins_and_an_altered_token_is_for_nothing() {
    let (gate, maps) = gate(Some(OURS));
    commit(&maps, Change::AddToken(READER));
    let router = Router::new().route("/listed", any("")).route("/new", any(""));
    let (address, _server) = serving_behind(gate, router).await;
    let reader = reader_text();
    let elsewhere = credentials(OURS).token_text(ClusterId(Uuid::nil()), READER.id, Epoch(2));
    for (line, token, expected) in [
        ("GET /listed", &*reader, 200),
        ("PUT /listed", &reader, 403),
        ("GET /new", &reader, 403),
        ("GET /new", ADMIN, 200),
        ("GET /listed", OURS, 401),
        ("GET /listed", &elsewhere, 401),
        ("GET /listed", &reader[..reader.len() - 1], 401),
        ("GET /listed", &reader.replace("_2_", "_1_"), 401),
        ("GET /listed", &reader.replace("7_2_", "8_2_"), 401),
        ("GET /listed", "", 401),
    ] {
        let header = format!("authorization: bearer {token}");
        assert_eq!(status(&address, line, &header).await, expected, "{line} with {token}");
    }
}

#[tokio::test]
async fn an_open_daemon_refuses_what_a_foreign_page_could_send() {
    let (address, _server) = serving_behind(gate(None).0, Router::new().route("/", get(""))).await;
    for (headers, expected) in [
        ("host: localhost", 200),
        ("host: LOCALHOST:6789", 200),
        ("host: 127.8.9.1:1", 200),
        ("host: [::1]:1", 200),
        ("host: [::1]", 200),
        ("host: shoal.example:2", 200),
        ("host: localhost:1\r\norigin: http://localhost:1\r\nsec-fetch-site: same-origin", 200),
        ("host: localhost\r\nsec-fetch-site: none", 200),
        ("host: page.example", 403),
        ("host: 0.0.0.0:1", 403),
        ("host: localhost.page.example", 403),
        ("host: 127.0.0.1.page.example:1", 403),
        ("host: localhost\r\nhost: page.example", 403),
        ("host: localhost:1\r\norigin: http://localhost:2", 403),
        ("host: localhost\r\norigin: null", 403),
        ("origin: null", 403),
        ("host: localhost\r\nsec-fetch-site: cross-site", 403),
        ("host: localhost\r\nsec-fetch-site: same-site", 403),
    ] {
        assert_eq!(status(&address, "GET /", headers).await, expected, "{headers}");
    }
    assert_eq!(status(&address, "GET http://page.example/", "host: localhost").await, 403);
}

#[tokio::test]
async fn a_link_is_denied_only_when_no_monitor_takes_it() {
    let stranger = Daemon::<u8, u8>::behind(gate(Some(THEIRS)).0, LISTENER).await;
    let (own, dead) = (Daemon::<u8, u8>::behind(gate(Some(OURS)).0, LISTENER).await, refusing());
    let link = |other: &String| {
        let monitors = vec![stranger.address.clone(), stranger.address.clone(), other.clone()];
        MonitorLink::new(member(OURS), monitors, None)
    };
    assert!(matches!(link(&own.address).recv().await, LinkEvent::Connected(_)));
    assert!(matches!(link(&dead.0).recv().await, LinkEvent::Denied(_)));
}

#[tokio::test]
async fn a_link_reports_another_cluster_only_if_the_monitor_proves_it() {
    let ours = Some(ClusterId(Uuid::from_u128(77)));
    let stranger = Daemon::<u8, u8>::behind(gate(Some(THEIRS)).0, LISTENER).await;
    let wiped = Daemon::<u8, u8>::behind(gate(Some(OURS)).0, LISTENER).await;
    let link = |to: &String| MonitorLink::new(member(OURS), vec![to.clone()], ours);
    let (mut unproven, mut proven) = (link(&stranger.address), link(&wiped.address));
    let patience = crate::socket::STALL_TIMEOUT;
    let event = timeout(10 * patience, proven.recv()).await.unwrap();
    assert!(matches!(event, LinkEvent::WrongCluster { .. }), "{event:?}");
    timeout(patience, unproven.recv()).await.unwrap_err();
}

#[test]
fn the_tunnel_is_chosen_when_only_the_monitor_is_on_loopback() {
    for (tunnel, monitor, osd, expected) in [
        (Tunnel::Auto, "127.0.0.1:1", "10.1.2.3:2", true),
        (Tunnel::Auto, "localhost:1", "osd-0.osd:2", true),
        (Tunnel::Auto, "[::1]:1", "127.0.0.2:2", false),
        (Tunnel::Auto, "monitor-0:1", "10.1.2.3:2", false),
        (Tunnel::Always, "monitor-0:1", "127.0.0.1:2", true),
        (Tunnel::Never, "127.0.0.1:1", "10.1.2.3:2", false),
    ] {
        let dialer = Dialer::default().tunnelling(tunnel, &[monitor.to_owned()]);
        assert_eq!(dialer.tunnels_to(osd), expected, "{tunnel:?} from {monitor} to {osd}");
    }
}
