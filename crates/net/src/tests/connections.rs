use axum::Router;
use axum::routing::get;
use bytes::Bytes;
use futures_util::FutureExt;
use shoal_map::ClusterId;
use shoal_protocol::PROTOCOL_VERSION;
use shoal_protocol::codec::{Encoded, Payload, encode};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use uuid::Uuid;

use super::frames::framed;
use super::{Daemon, LISTENER, hello, refusing, serving, upgrade_request};
use crate::frame::header_of;
use crate::http::ApiError;
use crate::{
    Budget, ConnectError, Dialer, FrameError, Hello, Lane, PEER_PATH, Receiver, RecvError, Sender,
};

type Message = (u32, Vec<Payload>);
type Ends = (Sender<Message>, Receiver<Message>);

fn message(number: u32, sizes: &[usize]) -> Message {
    (number, sizes.iter().map(|&size| vec![number as u8; size].into()).collect())
}

/// The caller's ends, then the listener's.
async fn connected(lane: Lane) -> (Ends, Ends, Daemon<Message, Message>) {
    let mut daemon = Daemon::start(LISTENER).await;
    let (identity, sender, receiver) =
        Dialer::default().connect(&daemon.address, hello(lane)).await.unwrap();
    assert_eq!(identity, LISTENER);
    ((sender, receiver), daemon.accept().await, daemon)
}

/// A caller that writes whatever it likes straight after its handshake.
async fn raw_caller(daemon: &mut Daemon<Message, Message>, bytes: &[u8]) -> (TcpStream, Ends) {
    let mut stream = TcpStream::connect(&daemon.address).await.unwrap();
    stream
        .write_all(&[upgrade_request(PROTOCOL_VERSION).as_bytes(), bytes].concat())
        .await
        .unwrap();
    (stream, daemon.accept().await)
}

async fn refusal(address: &str, hello: Hello) -> ConnectError {
    Dialer::default().connect::<Message, Message>(address, hello).await.unwrap_err()
}

#[tokio::test]
async fn messages_of_every_size_arrive_in_order_both_ways() {
    let (caller, listener, _daemon) = connected(Lane::Peer).await;
    let sizes = [0, 1, 2047, 2048, 4096, 32_740, 32_760, 32_768, 100_000];
    let mut messages: Vec<Message> =
        (0..400).map(|n| message(n, &[sizes[n as usize % 9], sizes[n as usize / 9 % 4]])).collect();
    messages.push(message(400, &[2048; 1000]));
    for (sender, mut receiver) in [(caller.0, listener.1), (listener.0, caller.1)] {
        messages.iter().for_each(|message| sender.send(message));
        for message in &messages {
            assert_eq!(&receiver.recv().await.unwrap(), message);
        }
    }
}

#[tokio::test]
async fn parts_of_a_received_payload_can_be_passed_on() {
    let ((sender, mut returned), (echo, mut receiver), _daemon) = connected(Lane::Peer).await;
    for length in [65_535, 65_536, 200_000, 1 << 20] {
        let data = Bytes::from_iter((0..length).map(|at| (at % 251) as u8));
        let parts = |whole: &Bytes| {
            Vec::from([0..length, 1..length, 0..length - 1].map(|it| whole.slice(it).into()))
        };
        sender.send(&(1, vec![data.clone().into()]));
        echo.send(&(2, parts(&receiver.recv().await.unwrap().1[0])));
        assert_eq!(returned.recv().await.unwrap(), (2, parts(&data)));
    }
}

#[tokio::test]
async fn held_messages_keep_their_order_when_the_socket_fills_and_the_sender_goes() {
    let ((sender, _still_reading), (_, mut receiver), _daemon) = connected(Lane::Peer).await;
    let size = |number| if number % 500 == 499 { 100_000 } else { 30_000 };
    for number in 0..2000 {
        let message = message(number, &[size(number)]);
        match number % 700 {
            699 => sender.send(&message),
            _ => drop(sender.hold(&message)),
        }
        if number % 3 == 0 {
            tokio::task::yield_now().await;
        }
    }
    assert!(!sender.has_room());
    drop(sender);
    for number in 0..2000 {
        assert_eq!(receiver.recv().await.unwrap(), message(number, &[size(number)]));
    }
}

#[tokio::test]
async fn a_held_message_is_written_with_no_help_from_a_task() {
    let mut daemon = Daemon::start(LISTENER).await;
    let (mut stream, (sender, _receiver)) = raw_caller(&mut daemon, &[]).await;
    while stream.read_u8().await.unwrap() != b'\n' || stream.peek(&mut [0; 3]).await.unwrap() > 2 {}
    let (mut stream, sent) = (stream.into_std().unwrap(), message(1, &[4096]));
    stream.set_nonblocking(false).unwrap();
    stream.set_read_timeout(Some(std::time::Duration::from_secs(20))).unwrap();
    let held = [sender.hold(&sent), sender.hold(&sent)];
    assert!(matches!(held, [Some(_), None]));
    drop(held);
    let expected = [&b"\r\n"[..], &framed(&encode(&sent)).repeat(2)].concat();
    let mut received = vec![0; expected.len()];
    std::io::Read::read_exact(&mut stream, &mut received).unwrap();
    assert_eq!(received, expected);
}

#[tokio::test]
async fn several_whole_objects_fit_in_the_queue() {
    let ((sender, _), (_, mut receiver), _daemon) = connected(Lane::Client).await;
    let object = message(7, &[64 << 20]);
    (0..5).for_each(|_| sender.send(&object));
    assert!(sender.room().now_or_never().is_none());
    let receive_all = async {
        for _ in 0..5 {
            assert_eq!(receiver.recv().await.unwrap(), object);
        }
    };
    tokio::join!(sender.room(), receive_all);
    assert!(sender.has_room() && !sender.is_closed());
}

#[tokio::test]
async fn an_oversized_message_or_a_full_queue_closes_the_connection() {
    let limit = Lane::Heartbeat.frame_limit();
    for (size, count) in [(limit, 1), (limit / 2, 9)] {
        let ((sender, _), (_, mut receiver), _daemon) = connected(Lane::Heartbeat).await;
        let message = message(0, &[size]);
        (0..count).for_each(|_| sender.send(&message));
        assert!(sender.is_closed());
        assert!(matches!(receiver.recv().await, Err(RecvError::Closed)));
    }
}

#[tokio::test]
async fn dropping_both_halves_closes_after_what_was_queued() {
    let (caller, (_, mut receiver), _daemon) = connected(Lane::Peer).await;
    caller.0.send(&message(1, &[1 << 20]));
    drop(caller);
    assert_eq!(receiver.recv().await.unwrap(), message(1, &[1 << 20]));
    assert!(matches!(receiver.recv().await, Err(RecvError::Closed)));
}

#[tokio::test]
async fn a_cancelled_receive_loses_nothing() {
    let ((sender, _), (_, receiver), _daemon) = connected(Lane::Peer).await;
    let mut receiver = receiver.with_budget(Budget::new(1 << 20));
    for sent in [message(1, &[8 << 20]), message(2, &[10]), message(3, &[1 << 20])] {
        sender.send(&sent);
        let received = loop {
            match receiver.recv().now_or_never() {
                Some(received) => break received.unwrap(),
                None => tokio::task::yield_now().await,
            }
        };
        assert_eq!(received, sent);
    }
}

#[tokio::test]
async fn a_budget_holds_back_frames_until_earlier_payloads_are_dropped() {
    let ((sender, _), (_, receiver), _daemon) = connected(Lane::Client).await;
    let budget = Budget::new(150_000);
    let mut receiver = receiver.with_budget(budget.clone());
    (0..2).for_each(|number| sender.send(&message(number, &[100_000])));

    let slice = receiver.recv().await.unwrap().1[0].slice(..1);
    // A waiter takes whatever is free.
    while budget.available() > 0 {
        assert!(receiver.recv().now_or_never().is_none());
        tokio::task::yield_now().await;
    }
    drop(slice);
    assert_eq!(receiver.recv().await.unwrap(), message(1, &[100_000]));
    assert_eq!(budget.available(), 150_000);
}

#[tokio::test]
async fn a_bad_frame_closes_its_own_connection_and_no_other() {
    let ((bystander, _), (_, mut from_bystander), mut daemon) = connected(Lane::Client).await;
    let good = framed(&encode(&message(1, &[50_000])));
    let flipped = |at: usize| [&good[..at], &[!good[at]], &good[at + 1..]].concat();
    let undecodable =
        framed(&Encoded { body: Bytes::from_static(&[0xff; 9]), attachments: vec![] });
    type Expected = fn(&RecvError) -> bool;
    let cases: [(Vec<u8>, Expected); 7] = [
        (flipped(3), |it| matches!(it, RecvError::Frame(FrameError::Checksum))),
        (flipped(40_000), |it| matches!(it, RecvError::Frame(FrameError::Checksum))),
        (header_of(u32::MAX, 0, 0).into(), |it| {
            matches!(it, RecvError::Frame(FrameError::Oversized { .. }))
        }),
        (header_of(8, 3, 0).into(), |it| matches!(it, RecvError::Frame(FrameError::Layout))),
        (undecodable, |it| matches!(it, RecvError::Frame(FrameError::Undecodable(_)))),
        (good[..7].to_vec(), |it| matches!(it, RecvError::Cut)),
        (good[..good.len() - 1].to_vec(), |it| matches!(it, RecvError::Cut)),
    ];
    for (bad, expected) in cases {
        let (mut stream, (sender, mut receiver)) =
            raw_caller(&mut daemon, &framed(&encode(&message(0, &[5])))).await;
        assert_eq!(receiver.recv().await.unwrap(), message(0, &[5]));
        let (_, error) = tokio::join!(
            async { drop((stream.write_all(&bad).await, stream.shutdown().await)) },
            async { receiver.recv().await.unwrap_err() }
        );
        assert!(expected(&error), "{error:?}");
        assert!(sender.is_closed() && receiver.recv().await.is_err());
        // It returns, with an end or a reset, only because the listener has hung up.
        drop(stream.read_to_end(&mut Vec::new()).await);

        bystander.send(&message(9, &[]));
        assert_eq!(from_bystander.recv().await.unwrap(), message(9, &[]));
    }
}

#[tokio::test]
async fn a_caller_that_stalls_in_a_frame_is_dropped_and_frees_its_budget() {
    let mut daemon = Daemon::start(LISTENER).await;
    let (_stream, (_, receiver)) = raw_caller(&mut daemon, &header_of(100_000, 0, 0)).await;
    let budget = Budget::new(100_000);
    let mut receiver = receiver.with_budget(budget.clone());
    assert!(matches!(receiver.recv().await, Err(RecvError::Stalled)));
    assert_eq!(budget.available(), 100_000);
}

#[tokio::test]
async fn a_write_that_makes_no_progress_closes_the_connection() {
    let ((sender, _), _unread, _daemon) = connected(Lane::Peer).await;
    sender.send(&message(0, &[64 << 20]));
    assert!(!sender.is_closed());
    sender.closed().await;
}

#[tokio::test]
async fn refusals_are_told_apart() {
    let daemon = Daemon::<Message, Message>::start(LISTENER).await;
    let (right, other) = (hello(Lane::Peer), Uuid::from_u128(99));
    let error = refusal(&daemon.address, Hello { target: Some(other), ..right }).await;
    assert!(matches!(error, ConnectError::WrongDaemon(_)), "{error:?}");
    let error = refusal(&daemon.address, Hello { cluster: Some(ClusterId(other)), ..right }).await;
    assert!(matches!(error, ConnectError::WrongCluster(_)), "{error:?}");
    let error = refusal(&daemon.address, hello(Lane::Raft)).await;
    assert!(matches!(error, ConnectError::WrongDaemon(_)), "{error:?}");
    assert!(matches!(refusal(&refusing().0, right).await, ConnectError::Refused));

    let answering = async |error: ApiError| {
        let (address, _server) = serving(Router::new().route(PEER_PATH, get(error))).await;
        refusal(&address, right).await
    };
    let error = answering(ApiError::unavailable("forming", "not\nyet")).await;
    assert!(matches!(&error, ConnectError::Unavailable(text) if text == "not yet"), "{error:?}");
    let error = answering(ApiError::conflict("wrong_version", "2 and 1")).await;
    assert!(matches!(error, ConnectError::WrongVersion(_)), "{error:?}");
    let (address, _server) = serving(Router::new().route(PEER_PATH, get("hello"))).await;
    assert!(matches!(refusal(&address, right).await, ConnectError::WrongDaemon(_)));

    for named in [right, hello(Lane::Heartbeat)] {
        for vague in [Hello { cluster: None, ..named }, Hello { target: None, ..named }] {
            let error = refusal(&daemon.address, vague).await;
            assert!(matches!(error, ConnectError::Unnamed(LISTENER)), "{error:?}");
        }
    }
    let anyone = Hello { lane: Lane::Client, cluster: None, target: None };
    assert_eq!(
        Dialer::default().connect::<Message, Message>(&daemon.address, anyone).await.unwrap().0,
        LISTENER
    );
}

#[tokio::test]
async fn another_protocol_version_is_refused() {
    let daemon = Daemon::<Message, Message>::start(LISTENER).await;
    let request =
        upgrade_request(PROTOCOL_VERSION + 1).replace("connection: upgrade", "connection: close");
    let response = super::server::exchange(&daemon.address, request.as_bytes()).await;
    assert!(
        response.starts_with("HTTP/1.1 409") && response.contains("wrong_version"),
        "{response}"
    );
}

#[tokio::test]
async fn a_frozen_listener_times_out() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    assert!(matches!(refusal(&address, hello(Lane::Peer)).await, ConnectError::Timeout));
}
