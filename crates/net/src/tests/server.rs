use std::collections::BTreeMap;
use std::future::pending;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::routing::{get, put};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::mpsc;

use super::{Daemon, LISTENER, hello, serving};
use crate::http::seats::Seats;
use crate::http::server::serve_on;
use crate::http::{ApiError, BindError, BodyReader, Json, Path, Query, bind, serve};
use crate::{Dialer, Lane, PEER_PATH, Receiver, Sender, Upgrade};

type Numbers = BTreeMap<String, u8>;

/// Sends all of `request` before it reads, as simple clients do.
pub(super) async fn exchange(address: &str, request: &[u8]) -> String {
    let mut stream = TcpStream::connect(address).await.unwrap();
    stream.write_all(request).await.unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).await.unwrap();
    response
}

#[tokio::test]
async fn every_refusal_is_json() {
    let echo = async |_: Path<u8>, _: Query<Numbers>, Json(body): Json<Numbers>| Json(body);
    let busy = get(ApiError::unavailable("busy", "later"));
    let (address, _server) =
        serving(Router::new().route("/n/{n}", put(echo)).route("/busy", busy)).await;
    let large = " ".repeat(16 << 20);
    for (line, body, status, expected) in [
        ("PUT /n/1", r#"{"a":1}"#, 200, r#"{"a":1}"#),
        ("PUT /n/1", "", 200, "{}"),
        ("PUT /n/1", "\u{feff}{}", 200, "{}"),
        ("PUT /n/x", "", 400, r#"{"error":{"code":"bad_path""#),
        ("PUT /n/1?a=x", "", 400, r#""bad_query""#),
        ("PUT /n/1?%ff=1", "", 400, r#""bad_query""#),
        ("PUT /n/1", "{", 400, r#""bad_json""#),
        ("PUT /n/1", &large, 413, r#""too_large""#),
        ("PUT /elsewhere", &large, 404, r#""no_such_route""#),
        ("POST /n/1", &large, 405, r#""method_not_allowed""#),
        ("POST /n/1", "", 405, "allow: PUT"),
        ("GET /busy", "", 503, "retry-after: 1"),
    ] {
        let length = body.len();
        let request = format!(
            "{line} HTTP/1.1\r\nconnection: close\r\ncontent-length: {length}\r\n\r\n{body}"
        );
        let response = exchange(&address, request.as_bytes()).await;
        assert!(response.starts_with(&format!("HTTP/1.1 {status}")), "{line}: {response}");
        assert!(response.contains(expected), "{line}: {response}");
    }
}

#[tokio::test]
async fn only_free_loopback_addresses_are_bound() {
    let taken = bind("127.0.0.1:0", None, None).await.unwrap();
    let again = bind(&taken.local_addr().unwrap().to_string(), None, None).await;
    assert!(matches!(again, Err(BindError::Unusable { .. })));
    assert!(matches!(bind("0.0.0.0:0", None, None).await, Err(BindError::NotLoopback(_))));
    assert!(matches!(bind("127.0.0.1", None, None).await, Err(BindError::Unresolved { .. })));
}

#[tokio::test]
async fn a_caller_that_never_finishes_its_headers_is_dropped() {
    let (address, _server) = serving(Router::new()).await;
    let mut stream = TcpStream::connect(address).await.unwrap();
    stream.write_all(b"GET / HTTP/1.1\r\n").await.unwrap();
    assert!(!matches!(stream.read(&mut [0]).await, Ok(1)));
}

#[tokio::test]
async fn a_body_that_stalls_or_trickles_fails() {
    let failure = async |between_bytes| {
        let bytes = stream::repeat(()).then(move |()| async move {
            tokio::time::sleep(between_bytes).await;
            Ok::<_, ApiError>(Bytes::from("x"))
        });
        let mut body = BodyReader::new(Body::from_stream(bytes));
        loop {
            if let Err(error) = body.next().await {
                return error.code;
            }
        }
    };
    let codes =
        tokio::join!(failure(Duration::from_millis(50)), failure(Duration::from_secs(3600)));
    assert_eq!(codes, ("incomplete_body".into(), "incomplete_body".into()));
}

#[tokio::test]
async fn shutdown_does_not_wait_for_a_stuck_request() {
    let (started, mut has_started) = mpsc::unbounded_channel();
    let stuck = get(async move || {
        started.send(()).unwrap();
        pending::<()>().await;
    });
    let listener = bind("127.0.0.1:0", None, None).await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let shutdown = async { has_started.recv().await.unwrap() };
    let ((), response) = tokio::join!(
        serve(listener, Router::new().route("/", stuck), Default::default(), shutdown),
        exchange(&address, b"GET / HTTP/1.1\r\n\r\n")
    );
    assert_eq!(response, "");
}

#[tokio::test]
async fn peer_connections_end_with_their_server() {
    let mut daemon = Daemon::<u8, u8>::start(LISTENER).await;
    let (_, _, mut receiver) =
        Dialer::default().connect::<u8, u8>(&daemon.address, hello(Lane::Peer)).await.unwrap();
    let _accepted = daemon.accept().await;
    drop(daemon);
    assert!(receiver.recv().await.is_err());
}

#[tokio::test]
async fn a_full_server_still_takes_peers_and_probes() {
    let (started, mut has_started) = mpsc::unbounded_channel();
    let stuck = get(async move || started.send(()).map(|()| pending::<()>()).unwrap().await);
    let greet = async |sender: Sender<u8>, _: Receiver<u8>| sender.send(&7);
    let peer = get(async move |upgrade: Upgrade| upgrade.accept(LISTENER, greet));
    let router = Router::new().route("/", stuck).route("/healthz", get("")).route(PEER_PATH, peer);
    let listener = bind("127.0.0.1:0", None, None).await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    tokio::spawn(serve_on(Seats::new(4), listener, router, Default::default(), pending()));
    let mut occupants = Vec::new();
    for _ in 0..3 {
        let mut stream = TcpStream::connect(&address).await.unwrap();
        stream.write_all(b"GET / HTTP/1.1\r\n\r\n").await.unwrap();
        occupants.push((stream, has_started.recv().await));
    }

    // Even a caller that says nothing gives up the one reserve seat.
    let _silent = TcpStream::connect(&address).await.unwrap();
    for (path, status) in [("/", "503"), ("/elsewhere", "503"), ("/healthz", "200")] {
        let response = exchange(&address, format!("GET {path} HTTP/1.1\r\n\r\n").as_bytes()).await;
        assert!(response[9..].starts_with(status), "{response}");
        assert!(response.contains("connection: close"), "{response}");
    }
    let (_, _, mut receiver) =
        Dialer::default().connect::<u8, u8>(&address, hello(Lane::Peer)).await.unwrap();
    assert_eq!(receiver.recv().await.unwrap(), 7);
}
