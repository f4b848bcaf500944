//! Takes snapshots all through a thrash, and reads each both when it is new and before it goes.

use std::cell::Cell;
use std::collections::VecDeque;
use std::time::Duration;

use futures_util::future::join_all;
use shoal_map::Snapshot;
use tokio::time::sleep;

use super::clients::{Client, OP_TIMEOUT};
use super::history::{Answer, Request};
use super::rig::Rig;
use super::workload::{Workload, name};
use crate::harness::{Cluster, POOL, eventually, only_if};

/// Enough for clones to be healed before they are trimmed.
const KEPT: usize = 3;

pub(super) async fn run(rig: &Rig, workload: &Workload, is_over: &Cell<bool>) {
    let (pool, mut kept) = (rig.pool().with_timeout(OP_TIMEOUT), VecDeque::new());
    let read = async |snapshot: u32, object: u32| {
        let client = Client::Rust(pool.at_snapshot(&snapshot.to_string()));
        client.send(&name(object), Request::Read, None).await
    };
    for snapshot in (0..).take_while(|_| !is_over.get()) {
        let (asked, objects) = (workload.now(), workload.objects_in_use());
        rig.change(&format!("PUT /v1/pools/{POOL}/snapshots/{snapshot}"), "").await;
        let confirmed = workload.now();
        // Lets the clients change what it has.
        sleep(Duration::from_millis(fastrand::u64(..1500))).await;
        let answers = join_all(objects.iter().map(|&object| read(snapshot, object))).await;
        let mut seen = Vec::from_iter(objects.into_iter().zip(answers));
        seen.retain(|(_, answer)| *answer != Answer::Unavailable);
        for (object, answer) in &seen {
            workload.record_in_snapshot(*object, asked..confirmed, answer.clone());
        }
        kept.push_back((snapshot, seen));

        if kept.len() > KEPT {
            let (oldest, seen) = kept.pop_front().unwrap();
            let again = join_all(seen.iter().map(|(object, _)| read(oldest, *object))).await;
            for ((object, first), last) in seen.into_iter().zip(again) {
                let is_same = last == first || last == Answer::Unavailable;
                assert!(is_same, "{} in snapshot {oldest}: {first:?}, then {last:?}", name(object));
            }
            // An attempt that had no answer may have removed it.
            let request = format!("DELETE /v1/pools/{POOL}/snapshots/{oldest}");
            let reply = rig.try_change(&request, "").await;
            assert!(reply.is_success() || reply.status == 404, "{reply:?}");
        }
    }
}

/// Returns once no OSD has a clone.
pub(super) async fn remove_all(cluster: &Cluster) {
    let path = format!("/v1/pools/{POOL}/snapshots");
    for Snapshot { name, .. } in
        cluster.monitor().call(&format!("GET {path}")).await.json::<Vec<_>>()
    {
        cluster.change(&format!("DELETE {path}/{name}"), "").await;
    }
    for (_, osd) in cluster.running_osds() {
        let clone = async || osd.inventory().await.into_iter().find(|it| it.snapshot.is_some());
        eventually("the clones to go", async || only_if(clone().await, Option::is_none)).await;
    }
}
