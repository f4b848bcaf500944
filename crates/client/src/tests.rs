//! The client against a monitor and an OSD that the test plays by hand, over real sockets.

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::routing::get;
use futures_util::{FutureExt, TryStreamExt};
use shoal_map::{Change, ClusterId, Epoch, Increment, Location, MapHistory, OsdId, OsdMap, PoolId};
use shoal_net::{Identity, Lane, PEER_PATH, Receiver, Sender, Upgrade};
use shoal_protocol::client::{
    self as wire, Answer, ClientToOsd, Op, OsdToClient, Outcome, Refusal, Request,
};
use shoal_protocol::monitor::{FromMonitor, ToMonitor};
use shoal_protocol::object::{self, Listed, ObjectMeta, ObjectName};
use shoal_protocol::pg::RequestId;
use tokio::sync::mpsc;
use uuid::Uuid;

use crate::{Bytes, Client, Error, Keys, Pool, Version, Versions};

const DAEMON: Identity =
    Identity { cluster: Some(ClusterId(Uuid::nil())), uuid: Uuid::from_u128(1) };
const VERSION: Version = Version::new(2, 1);
const WRITTEN: Outcome = Outcome::Done(Answer::Written { version: VERSION, size: 5 });

/// The OSD's end of one connection.
struct Session(Sender<OsdToClient>, Receiver<ClientToOsd>);

impl Session {
    async fn request(&mut self) -> Request {
        match self.1.recv().await.unwrap() {
            ClientToOsd::Request(request) => request,
            other => panic!("{other:?}"),
        }
    }

    async fn answer(&mut self, outcome: Outcome) -> Op {
        let Request { attempt, op, .. } = self.request().await;
        self.0.send(&OsdToClient::Reply { attempt, outcome });
        op
    }
}

/// One port is both the monitor and the only OSD of the pools `data` and `second`, of one PG each.
async fn cluster() -> (Client, mpsc::UnboundedReceiver<Session>) {
    let listener = shoal_net::http::bind("127.0.0.1:0", None, None).await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let (history, (sessions_in, sessions)) = (history(&address), mpsc::unbounded_channel());
    let route = get(async move |upgrade: Upgrade| match upgrade.hello().lane {
        Lane::Monitor => {
            upgrade.accept(DAEMON, move |sender, receiver| monitor(history, sender, receiver))
        }
        _ => upgrade.accept(DAEMON, move |sender, receiver| async move {
            drop(sessions_in.send(Session(sender, receiver)));
        }),
    });
    tokio::spawn(shoal_net::http::serve(
        listener,
        Router::new().route(PEER_PATH, route),
        Default::default(),
        pending(),
    ));
    (Client::new(vec![address]), sessions)
}

fn history(address: &str) -> MapHistory {
    let (osd, epoch) = (OsdId(0), Epoch(2));
    let location = Location { zone: String::new(), host: String::new() };
    let boot = Change::Boot {
        osd,
        uuid: DAEMON.uuid,
        nonce: 0,
        address: address.into(),
        seat: String::new(),
        location,
        weight: 1,
    };
    let pool = shoal_map::Pool {
        size: 1,
        min_size: 1,
        pg_num: 1,
        ..shoal_map::Pool::new(PoolId(1), "data", epoch)
    };
    let second = shoal_map::Pool { id: PoolId(2), name: "second".into(), ..pool.clone() };
    let changes = vec![boot, Change::In { osd }, Change::SetPool(pool), Change::SetPool(second)];
    let mut history = MapHistory::new(OsdMap::new(ClusterId(Uuid::nil())));
    history.push(Arc::new(Increment { epoch, unix_time_ms: 0, changes }));
    history
}

async fn monitor(
    history: MapHistory,
    sender: Sender<FromMonitor>,
    mut receiver: Receiver<ToMonitor>,
) {
    while let Ok(message) = receiver.recv().await {
        sender.send(&match message {
            ToMonitor::Subscribe { have, .. } => FromMonitor::Maps(history.shortcut_since(have)),
            ToMonitor::LatestEpoch { question } => {
                FromMonitor::LatestEpoch { question, epoch: Epoch(2) }
            }
            other => panic!("{other:?}"),
        });
    }
}

/// A pool whose client is connected to the OSD.
async fn connected() -> (Pool, Session, mpsc::UnboundedReceiver<Session>) {
    let (client, mut sessions) = cluster().await;
    let pool = client.pool("data");
    let (result, session) = tokio::join!(pool.stat("absent"), async {
        let mut session = sessions.recv().await.unwrap();
        session.answer(Outcome::Refused(Refusal::NotFound)).await;
        session
    });
    assert_eq!(result, Err(Error::NotFound));
    (pool, session, sessions)
}

fn read_of(size: u64, data: &'static str) -> Outcome {
    let meta = ObjectMeta { version: VERSION, size, ..Default::default() };
    Outcome::Done(Answer::Read { meta, data: data.into() })
}

#[tokio::test]
async fn a_write_carries_its_options() {
    let (pool, mut session, _) = connected().await;
    let put = pool.put("a", "hello").attribute("k", "v").if_absent().idempotency_key("once");
    let (written, op) = tokio::join!(put.into_future(), session.answer(WRITTEN));
    assert_eq!(written.map(|written| (written.version, written.size)), Ok((VERSION, 5)));
    let Op::Write { name, id, condition, write } = op else { panic!("{op:?}") };
    assert_eq!(
        (id, condition.if_none_match),
        (RequestId::of_key(&name, b"once"), Some(Versions::Any))
    );
    let attributes = [("k".to_owned(), "v".to_owned())].into();
    assert_eq!(write, wire::Write::Put { data: "hello".into(), attributes });
}

#[tokio::test]
async fn a_write_keeps_its_id_over_a_lost_connection_and_the_next_has_its_own() {
    let (pool, mut session, mut sessions) = connected().await;
    let append = pool.append("a", vec![1; 100_000]);
    let both = async { (append.clone().await, append.await) };
    let ((first, second), ()) = tokio::join!(both, async {
        let lost = session.request().await.op;
        drop(session);
        let mut session = sessions.recv().await.unwrap();
        assert_eq!(session.answer(Outcome::Busy).await, lost);
        assert_eq!(session.answer(WRITTEN).await, lost);
        assert_ne!(session.answer(WRITTEN).await, lost);
    });
    assert!(first.is_ok() && second.is_ok());
}

#[tokio::test]
async fn failures_say_whether_anything_may_have_changed() {
    let (pool, _session, _) = connected().await;
    let hasty = pool.with_timeout(Duration::from_millis(20));
    assert!(matches!(hasty.put("a", "x").await, Err(Error::OutcomeUnknown(_))));
    assert!(matches!(hasty.get("a").await, Err(Error::Unavailable(_))));
    assert!(matches!(pool.put("", "x").await, Err(Error::Invalid(_))));
    assert!(matches!(pool.write_at("a", 64 << 20, "x").await, Err(Error::TooLarge(_))));
    assert_eq!(pool.client().pool("other").get("a").await, Err(Error::NoSuchPool("other".into())));

    let alone = Client::new(Vec::new()).pool("data").with_timeout(Duration::from_millis(20));
    assert!(matches!(alone.put("a", "x").await, Err(Error::Unavailable(_))));
}

#[tokio::test]
async fn a_short_read_is_never_passed_off_as_the_object() {
    let (pool, mut session, _) = connected().await;
    let forever = pool.with_timeout(Duration::MAX);
    let (whole, _) = tokio::join!(forever.get("a"), session.answer(read_of(5, "hello")));
    assert_eq!(whole.unwrap().data, "hello");
    let (short, _) = tokio::join!(pool.get("a"), session.answer(read_of(6, "hello")));
    assert!(matches!(short, Err(Error::Damaged(_))));
}

#[tokio::test]
async fn writes_wait_for_room_and_cancelled_ones_give_it_back() {
    let (pool, mut session, _) = connected().await;
    let data = Bytes::from(vec![0; 64 << 20]);
    let mut puts: Vec<_> =
        (0..3).map(|n| pool.put(&n.to_string(), data.clone()).into_future()).collect();
    for put in &mut puts {
        assert!(put.now_or_never().is_none());
    }
    for _ in 0..2 {
        session.request().await;
    }
    // A read passes the write that waits.
    let (read, _) = tokio::join!(pool.get("a"), session.answer(read_of(0, "")));
    assert!(read.is_ok());
    // So do a small write, and a large one to another PG.
    let second = pool.client().pool("second");
    for put in [pool.put("small", "x"), second.put("large", vec![0; 1 << 20])] {
        assert!(tokio::join!(put.into_future(), session.answer(WRITTEN)).0.is_ok());
    }

    let waiting = puts.pop().unwrap();
    drop(puts);
    let (written, op) = tokio::join!(waiting, session.answer(WRITTEN));
    assert!(written.is_ok() && op.name() == Some(&ObjectName::new("2").unwrap()));
}

#[tokio::test]
async fn calls_to_one_pg_leave_room_for_another() {
    let (pool, mut session, _) = connected().await;
    let mut stuck: Vec<_> = (0..4096).map(|_| Box::pin(pool.stat("a"))).collect();
    assert!(stuck.iter_mut().all(|call| call.now_or_never().is_none()));
    for _ in 0..2048 {
        session.request().await;
    }
    let put = pool.client().pool("second").put("b", "x").into_future();
    assert!(tokio::join!(put, session.answer(WRITTEN)).0.is_ok());
}

#[tokio::test]
async fn an_omap_value_is_not_that_of_a_longer_key() {
    let (pool, mut session, _) = connected().await;
    for (found, expected) in [("key", Some(Bytes::from("v"))), ("keys", None)] {
        let page = object::Page { entries: vec![(found.to_owned(), "v".into())], more: false };
        let answer = Outcome::Done(Answer::Omap { version: VERSION, page });
        let (value, _) = tokio::join!(pool.omap_value("a", "key"), session.answer(answer));
        assert_eq!(value, Ok((VERSION, expected)));
    }
}

#[tokio::test]
async fn listing_all_goes_from_page_to_page() {
    let (pool, mut session, _) = connected().await;
    let page = |name, more| {
        let entries =
            vec![Listed { name: ObjectName::new(name).unwrap(), version: VERSION, size: 0 }];
        Outcome::Done(Answer::Listed(object::Page { entries, more }))
    };
    let names =
        pool.list_all(Keys::all().limit(1)).map_ok(|object| object.name).try_collect::<Vec<_>>();
    let (names, second) = tokio::join!(names, async {
        session.answer(page("a", true)).await;
        session.answer(page("b", false)).await
    });
    assert_eq!(names.unwrap(), ["a", "b"]);
    assert_eq!(second, Op::List(Keys::all().limit(1).after("a").0));
}

#[tokio::test]
async fn connections_close_with_the_last_handle() {
    let (pool, mut session, _) = connected().await;
    drop(pool);
    assert!(session.1.recv().await.is_err());
}
