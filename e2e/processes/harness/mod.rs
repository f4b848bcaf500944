//! Starts clusters, talks to them, and waits for what they should come to.

mod cluster;
mod http;
mod observe;
mod process;
mod site;

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::time::{Duration, Instant};

use bytes::Bytes;

pub(crate) use self::cluster::{Cluster, POOL};
pub(crate) use self::http::{Http, Reply, Wire, encode};
pub(crate) use self::process::{Process, Run, is_running, shoal};
pub(crate) use self::site::{ADMIN_TOKEN, CLUSTER_SECRET, Site};

/// Only a failing test ever waits this long.
pub(crate) const PATIENCE: Duration = Duration::from_secs(90);

/// What a pool should hold.
pub(crate) type Objects = BTreeMap<String, Bytes>;

/// Waits until `check` succeeds, and fails the test with its last complaint if it never does.
pub(crate) async fn eventually<T, E: Debug>(
    what: &str,
    mut check: impl AsyncFnMut() -> Result<T, E>,
) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        match check().await {
            Ok(value) => return value,
            Err(complaint) => {
                assert!(Instant::now() < deadline, "waited in vain for {what}: {complaint:?}")
            }
        }
        tokio::time::sleep(Duration::from_millis(40)).await;
    }
}

/// `value`, as a success if it `holds` and as the complaint if not.
pub(crate) fn only_if<T>(value: T, holds: impl FnOnce(&T) -> bool) -> Result<T, T> {
    if holds(&value) { Ok(value) } else { Err(value) }
}

pub(crate) fn random_bytes(length: usize) -> Bytes {
    let mut data = vec![0; length];
    // A prime period keeps large objects quick to make, and still shows a misplaced chunk.
    let (first, rest) = data.split_at_mut(length.min(65_521));
    fastrand::fill(first);
    rest.chunks_mut(65_521).for_each(|chunk| chunk.copy_from_slice(&first[..chunk.len()]));
    data.into()
}

pub(crate) fn random_objects(prefix: &str, count: usize, length: usize) -> Objects {
    (0..count).map(|index| (format!("{prefix}{index:04}"), random_bytes(length))).collect()
}
