use std::time::Duration;

use serde::Serialize;
use shoal_map::{Epoch, Holder, OsdId, PgId, Pool, PoolId};
use shoal_protocol::PROTOCOL_VERSION;
use shoal_protocol::client::Patch;
use shoal_protocol::codec::{Payload, encode};
use shoal_protocol::object::{MAX_OMAP_KEY_BYTES, MAX_PAGE_ENTRIES};
use shoal_protocol::pg::{PgState, Usage};
use shoal_protocol::report::{Lag, MAX_PGS_PER_REPORT, PgReport, Wait};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

use super::{Daemon, LISTENER, hello, upgrade_request};
use crate::frame::header_of;
use crate::{Budget, Dialer, FrameError, Lane, RecvError};

#[tokio::test]
async fn a_listener_decodes_no_huge_body_though_it_may_send_one() {
    for lane in [Lane::Client, Lane::Monitor] {
        let mut daemon = Daemon::<String, String>::start(LISTENER).await;
        let (_, asking, mut answers) = Dialer::default()
            .connect::<String, String>(&daemon.address, hello(lane))
            .await
            .unwrap();
        let (answering, mut requests) = daemon.accept().await;
        let huge = "x".repeat(lane.request_body_limit());
        answering.send(&huge);
        assert!(answers.recv().await.unwrap() == huge);
        asking.send(&huge);
        let error = requests.recv().await.unwrap_err();
        assert!(matches!(error, RecvError::Frame(FrameError::Oversized { .. })), "{error}");
    }
}

#[test]
fn the_largest_real_requests_fit_with_room_to_spare() {
    fn fits(lane: Lane, message: &impl Serialize) -> bool {
        encode(message).body.len() + (1 << 20) < lane.request_body_limit()
    }
    // A value one byte longer would be an attachment.
    let entry = ("k".repeat(MAX_OMAP_KEY_BYTES), vec![0; 2047].into());
    let mut patch = Patch::default();
    patch.omap.set = vec![entry; MAX_PAGE_ENTRIES];
    assert!(fits(Lane::Client, &patch));

    let many = 1 << 48;
    let report = PgReport {
        pg: PgId { pool: PoolId(1 << 20), seed: 65_535 },
        state: PgState::CLEAN,
        usage: Some(Usage { objects: many, bytes: many }),
        held: Usage { objects: many, bytes: many },
        degraded: many,
        misplaced: many,
        unfound: many,
        scrub_errors: many,
        wait: Wait::Unfound,
        waited: Duration::from_secs(many),
        lag: Some(Lag { age: Duration::from_secs(1), is_write: true, osds: vec![OsdId(9999); 3] }),
        lacking: vec![(Holder::whole(OsdId(9999)), Usage { objects: many, bytes: many })],
        sources: vec![Holder::whole(OsdId(9999)); 3],
        settled: Epoch(many),
        last_epoch_clean: Epoch(many),
        blocked_by: vec![OsdId(9999); 2 * usize::from(Pool::MAX_SIZE)],
        strays: vec![OsdId(9999); 3],
    };
    assert!(fits(Lane::Monitor, &vec![report; MAX_PGS_PER_REPORT]));
}

#[tokio::test]
async fn a_caller_that_pauses_in_a_frame_gives_way_to_one_that_waits() {
    let mut daemon = Daemon::<(), Payload>::start(LISTENER).await;
    let mut stream = TcpStream::connect(&daemon.address).await.unwrap();
    let start = [upgrade_request(PROTOCOL_VERSION).as_bytes(), &header_of(100_000, 0, 0)].concat();
    stream.write_all(&start).await.unwrap();
    let budget = Budget::new(100_000);
    let mut receiver = daemon.accept().await.1.with_budget(budget.clone());
    let (received, _) = tokio::join!(receiver.recv(), async {
        while budget.available() > 0 {
            tokio::task::yield_now().await;
        }
        budget.reserve(1).await
    });
    assert!(matches!(received, Err(RecvError::HoldsUpOthers)), "{received:?}");
}

#[tokio::test]
async fn a_caller_that_reads_nothing_gives_way_only_if_another_waits() {
    let mut daemon = Daemon::<Payload, ()>::start(LISTENER).await;
    let mut frozen = async || {
        let caller = Dialer::default()
            .connect::<(), Payload>(&daemon.address, hello(Lane::Client))
            .await
            .unwrap();
        let budget = Budget::new(1);
        let sender = daemon.accept().await.0.with_budget(budget.clone());
        let payload = Payload(budget.reserve(1).await.attach(vec![0; 64 << 20]));
        (sender, payload, budget, caller)
    };
    let (harmless, harmful) = (frozen().await, frozen().await);
    harmless.0.send(&harmless.1);
    harmful.0.send(&harmful.1);
    drop(harmful.1);
    harmful.2.reserve(1).await;
    harmful.0.closed().await;
    assert!(!harmless.0.is_closed());
}

#[tokio::test]
async fn an_exempt_message_gives_its_room_back_while_it_is_still_held() {
    let mut daemon = Daemon::<(), Payload>::start(LISTENER).await;
    let connecting =
        Dialer::default().connect::<Payload, ()>(&daemon.address, hello(Lane::Client)).await;
    let (_, sender, _answers) = connecting.unwrap();
    let budget = Budget::new(1 << 20);
    let (_answering, receiver) = daemon.accept().await;
    let mut receiver = receiver.with_budget(budget.clone()).exempting(|payload| payload[0] == 1);
    for first in [1, 0] {
        sender.send(&vec![first; 100_000].into());
        let _held = receiver.recv().await.unwrap();
        assert_eq!(budget.available() == 1 << 20, first == 1);
    }
}
