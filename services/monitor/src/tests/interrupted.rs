//! The leader dies at each step of a membership change.

use futures_util::future::join_all;

use super::trap::{Entry, Point, Trap};
use super::*;

fn points(entries: &[Entry]) -> impl Iterator<Item = Point> {
    entries
        .iter()
        .flat_map(|&entry| [false, true].map(|is_delivered| Point { entry, is_delivered }))
}

impl Monitors {
    async fn set_trap(&self, point: Point) -> (Arc<Trap>, Vec<String>) {
        let ids = join_all((0..self.addresses.len()).map(|index| self.id(index))).await;
        (Trap::set(point, ids.clone()), ids)
    }

    /// Creates pools until the trap springs, and stops its victim. Gives that, and the pools that
    /// were acknowledged.
    async fn spring(&mut self, trap: (Arc<Trap>, Vec<String>), via: usize) -> (usize, Vec<Value>) {
        let mut pools = vec![json!("before")];
        let writing = async {
            for name in (0..200).map(|number| format!("p{number}")) {
                let request = format!("PUT /v1/pools/{name}");
                if self.send(via, &request, r#"{"pg_num": 1}"#).await.0 == 200 {
                    pools.push(json!(name));
                }
                sleep(Duration::from_millis(300)).await;
            }
        };
        let victim = tokio::select! {
            victim = trap.0.victim() => victim,
            () = writing => panic!("the change never came to that step"),
        };
        let victim = trap.1.iter().position(|id| *id == victim).unwrap();
        self.stop(victim).await;
        trap.0.clear();
        (victim, pools)
    }

    async fn has_pools(&self, index: usize, pools: &[Value]) {
        let found = self.ok(index, "GET /v1/pools", "").await;
        let found: Vec<_> = found.as_array().unwrap().iter().map(|pool| &pool["name"]).collect();
        assert!(pools.iter().all(|pool| found.contains(&pool)), "{pools:?} but {found:?}");
    }
}

/// Of three, the two that are left of the old voters must both run. Of five, the leader may stay
/// dead.
async fn replace(count: usize, point: Point) {
    let mut monitors = Monitors::formed(count).await;
    monitors.ok(0, "PUT /v1/pools/before", "").await;
    let leader = monitors.full_quorum().await;
    let wiped = (leader + 1) % count;
    let trap = monitors.set_trap(point).await;
    monitors.wipe(wiped).await;
    monitors.start(wiped);
    let (victim, pools) = monitors.spring(trap, leader).await;
    if count == 3 {
        monitors.start(victim);
    }
    monitors.voters_are(wiped, 0..count).await;
    monitors.has_pools(wiped, &pools).await;

    // The newcomer's vote now counts, and its predecessor's does not.
    let other = (0..count).find(|index| ![victim, wiped].contains(index)).unwrap();
    monitors.stop(other).await;
    monitors.ok(wiped, "PUT /v1/flags/noout", "").await;
    monitors.has_pools(wiped, &pools).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_replacement_is_finished_after_the_leader_restarts() {
    let points = points(&[Entry::Learner, Entry::Joint, Entry::Final]);
    join_all(points.map(|point| replace(3, point))).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_replacement_is_finished_by_the_next_leader() {
    let points = points(&[Entry::Learner, Entry::Joint, Entry::Final]);
    join_all(points.map(|point| replace(5, point))).await;
}

/// From two to one is the hardest: every step but the last needs both.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_removal_of_a_leader_is_finished_after_its_heir_restarts() {
    let remove = async |point| {
        let mut monitors = Monitors::formed(2).await;
        monitors.ok(0, "PUT /v1/pools/before", "").await;
        let leader = monitors.full_quorum().await;
        let (trap, id) = (monitors.set_trap(point).await, monitors.id(leader).await);
        let url = format!("http://{}/v1/monitors/{id}", monitors.addresses[leader]);
        let client = monitors.client.clone();
        let _asking = tokio_util::task::AbortOnDropHandle::new(tokio::spawn(async move {
            while !client.delete(&url).send().await.is_ok_and(|it| it.status() == 200) {
                sleep(Duration::from_millis(100)).await;
            }
        }));
        let (victim, pools) = monitors.spring(trap, leader).await;
        assert_ne!(victim, leader);
        monitors.start(victim);
        monitors.voters_are(victim, [victim]).await;
        assert!(monitors.exit(leader).await.contains("was removed"));
        monitors.has_pools(victim, &pools).await;
    };
    // The last entry goes to nobody else when one voter remains.
    join_all(points(&[Entry::Joint]).map(remove)).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_removal_of_a_follower_is_finished_by_the_next_leader() {
    let remove = async |point| {
        let mut monitors = Monitors::formed(4).await;
        monitors.ok(0, "PUT /v1/pools/before", "").await;
        let leader = monitors.full_quorum().await;
        let (removed, via) = ((leader + 1) % 4, (leader + 2) % 4);
        let (trap, id) = (monitors.set_trap(point).await, monitors.id(removed).await);
        let url = format!("http://{}/v1/monitors/{id}", monitors.addresses[via]);
        tokio::spawn(monitors.client.delete(url).send());
        let (victim, pools) = monitors.spring(trap, leader).await;
        let via = (0..4).find(|index| ![victim, removed].contains(index)).unwrap();
        monitors.ok(via, &format!("DELETE /v1/monitors/{id}"), "").await;
        monitors.voters_are(via, (0..4).filter(|&index| index != removed)).await;
        assert!(monitors.exit(removed).await.contains("was removed"));
        monitors.has_pools(via, &pools).await;
    };
    join_all(points(&[Entry::Joint, Entry::Final]).map(remove)).await;
}
