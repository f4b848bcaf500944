//! What callers with no credentials can hold.

use std::future::pending;
use std::time::Duration;

use axum::Router;
use axum::routing::get;
use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use super::access::{ADMIN, OURS, gate, member};
use super::server::exchange;
use crate::http::bind;
use crate::http::seats::Seats;
use crate::http::server::serve_on;
use crate::http::strangers::{FREE_BYTES, MAX_DISCARDS, PLACES};
use crate::socket::STALL_TIMEOUT;

const PATIENCE: Duration = Duration::from_secs(60);

async fn secured(seats: usize) -> String {
    let router = Router::new().route("/healthz", get("")).route("/private", get(""));
    let listener = bind("127.0.0.1:0", None, None).await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    tokio::spawn(serve_on(Seats::new(seats), listener, router, gate(Some(OURS)).0, pending()));
    address
}

async fn sending(address: &str, bytes: &[u8]) -> TcpStream {
    let mut stream = TcpStream::connect(address).await.unwrap();
    stream.write_all(bytes).await.unwrap();
    stream
}

/// Sends a body for as long as it takes, and fast enough never to stall. Gives the answer.
async fn endless_upload(address: &str, head: &str) -> String {
    let head = format!("{head}\r\ncontent-length: 100000000\r\n\r\n");
    let (mut reader, mut writer) = sending(address, head.as_bytes()).await.into_split();
    tokio::spawn(async move {
        while writer.write_all(&[0; 4096]).await.is_ok() {
            sleep(Duration::from_millis(100)).await;
        }
    });
    let mut answer = Vec::new();
    // It may end in a reset.
    let _ = timeout(PATIENCE, reader.read_to_end(&mut answer)).await.unwrap();
    String::from_utf8(answer).unwrap()
}

fn head_with_token(padding: usize) -> String {
    let padding = "x".repeat(padding);
    format!(
        "GET /private HTTP/1.1\r\nx: {padding}\r\nauthorization: bearer {ADMIN}\r\nconnection: close\r\n"
    )
}

#[tokio::test]
async fn few_refused_bodies_are_read_at_once_and_none_for_ever() {
    let address = secured(100).await;
    let mut uploads: FuturesUnordered<_> =
        (0..MAX_DISCARDS + 3).map(|_| endless_upload(&address, "PUT / HTTP/1.1")).collect();
    for _ in 0..3 {
        let answer = uploads.next().await.unwrap();
        assert!(answer.contains(" 401 ") && answer.contains("connection: close"), "{answer}");
    }
    timeout(STALL_TIMEOUT / 4, uploads.next()).await.expect_err("the rest are still being read");
    uploads.count().await;

    let body = "x".repeat(16 << 20);
    let request = format!("PUT / HTTP/1.1\r\ncontent-length: {}\r\n\r\n{body}", body.len());
    let answer = exchange(&address, request.as_bytes()).await;
    assert!(answer.contains(" 401 ") && answer.contains("connection: close"), "{answer}");
}

#[tokio::test]
async fn only_a_caller_with_a_token_keeps_its_connection() {
    let address = secured(100).await;
    let probe = "GET /healthz HTTP/1.1\r\n\r\n";
    let call = format!("GET /private HTTP/1.1\r\nauthorization: bearer {ADMIN}\r\n\r\n");
    for (first, answers) in [(probe, 2), (&call, 3)] {
        let requests = format!("{first}{probe}{}\r\n", head_with_token(0));
        assert_eq!(exchange(&address, requests.as_bytes()).await.matches(" 200 ").count(), answers);
    }
}

#[tokio::test]
async fn a_body_does_not_hold_a_reserve_seat() {
    let address = secured(4).await;
    let mut occupants = Vec::new();
    for _ in 0..3 {
        let head = format!(
            "PUT / HTTP/1.1\r\nauthorization: bearer {ADMIN}\r\nexpect: 100-continue\r\ncontent-length: 100000000\r\n\r\n"
        );
        let mut stream = sending(&address, head.as_bytes()).await;
        stream.read_u8().await.unwrap();
        occupants.push(tokio::spawn(async move {
            while stream.write_all(&[0; 4096]).await.is_ok() {
                sleep(Duration::from_millis(100)).await;
            }
        }));
    }
    // Elsewhere, the body of a caller with a token is read for as long as it keeps coming.
    for (token, status) in [("", " 401 "), (ADMIN, " 405 ")] {
        let head = format!("PUT /healthz HTTP/1.1\r\nauthorization: bearer {token}");
        let answer = endless_upload(&address, &head).await;
        assert!(answer.contains(status), "{answer}");
    }
    assert!(occupants.iter().all(|occupant| !occupant.is_finished()));
}

#[tokio::test]
async fn long_unfinished_heads_and_handshakes_make_way_for_others() {
    let head = format!("GET /private HTTP/1.1\r\nx: {}", "x".repeat(2 * FREE_BYTES)).into_bytes();
    // The start of a record of 16 KiB, with a ClientHello in it.
    let hello = [&[22, 3, 1, 0x40, 0, 1, 0, 0xff, 0][..], &[0; 2 * FREE_BYTES]].concat();
    for unfinished in [head, hello] {
        let address = secured(100).await;
        // It is older than all of them, so it would be the first to go for want of time.
        let mut short = sending(&address, head_with_token(0).as_bytes()).await;
        let mut strangers = join_all((0..2 * PLACES).map(|_| sending(&address, &unfinished))).await;
        let ends: FuturesUnordered<_> = strangers.iter_mut().map(|it| it.read_u8()).collect();
        assert!(ends.take(PLACES).all(async |end| end.is_err()).await);

        short.write_all(b"\r\n").await.unwrap();
        short.read_u8().await.unwrap();
        let long = head_with_token(60_000) + "\r\n";
        assert!(exchange(&address, long.as_bytes()).await.contains(" 200 "));
    }
}

#[tokio::test]
async fn many_honest_callers_connect_at_once() {
    let address = &secured(1000).await;
    let long = &(head_with_token(20_000) + "\r\n");
    let call = async |_| {
        assert!(exchange(address, long.as_bytes()).await.contains(" 200 "));
    };
    let dial = async |_| {
        let mut connection = member(OURS).http(address, None).await.unwrap();
        for path in ["/healthz", "/private"] {
            let answer = connection.send(http::Method::GET, path, Default::default(), "".into());
            assert_eq!(answer.await.unwrap().status(), 200);
        }
    };
    tokio::join!(join_all((0..16 * PLACES).map(call)), join_all((0..8 * PLACES).map(dial)));
}
