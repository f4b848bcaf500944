use serde::Serialize;
use shoal_map::{Epoch, OsdId, PgId, Pool, PoolId};
use shoal_protocol::client::Patch;
use shoal_protocol::codec::encode;
use shoal_protocol::monitor::PgReport;
use shoal_protocol::object::{MAX_OMAP_KEY_BYTES, MAX_PAGE_ENTRIES};
use shoal_protocol::pg::{PgState, Usage};

use super::{Daemon, LISTENER, hello};
use crate::{FrameError, Lane, RecvError, connect};

#[tokio::test]
async fn a_listener_decodes_no_huge_body_though_it_may_send_one() {
    for lane in [Lane::Client, Lane::Monitor] {
        let mut daemon = Daemon::<String, String>::start(LISTENER).await;
        let (_, asking, mut answers) =
            connect::<String, String>(&daemon.address, hello(lane)).await.unwrap();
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
        degraded: many,
        misplaced: many,
        unfound: many,
        bytes_remaining: many,
        last_epoch_clean: Epoch(many),
        blocked_by: vec![OsdId(9999); 2 * usize::from(Pool::MAX_SIZE)],
    };
    assert!(fits(Lane::Monitor, &vec![report; 65_536]));
}
