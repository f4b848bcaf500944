//! One seed's run: a cluster of some shape, clients at work, faults, and then healing.
//!
//! `plan` draws the shape, `workload` makes the calls, and `faults`, `plots` and `erosion` make trouble.
//! `survival`, `sturdiness` and `readable` follow what the disks still hold, `snapshots` makes and removes them,
//! and `operator` does what only a person may do.
//! `ending` heals the cluster, and `history` judges what the clients saw against `model`.

mod ending;
mod erosion;
mod faults;
mod history;
mod model;
mod operator;
mod plan;
mod plots;
mod readable;
mod snapshots;
mod sturdiness;
mod survival;
mod workload;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::str::FromStr;
use std::time::Duration;

use fastrand::Rng;
use shoal_map::{PgId, Version};
use shoal_monitor_core::OperatorRequest;
use shoal_protocol::object::ObjectName;

pub(crate) use self::faults::Fault;
use self::history::Object;
use self::plan::Plan;
use self::snapshots::Snapshot;
use self::workload::OpenCall;
use crate::world::World;
use crate::{Backup, Cluster, Coverage, Trace};

/// Written as `7`, or as `0..500` without the 500.
#[derive(Clone, Debug)]
pub struct Seeds(pub Range<u64>);

struct Run {
    cluster: Cluster,
    rng: Rng,
    plan: Plan,
    objects: Vec<Object>,
    snapshots: Vec<Snapshot>,
    open: Vec<OpenCall>,
    /// The PG that most faults and calls aim at for now, so that they meet.
    focus: PgId,
    /// The OSDs whose disks count as lost.
    gone: BTreeSet<u32>,
    /// Those among them whose disks may yet turn up.
    mislaid: BTreeSet<u32>,
    /// The versions that each delicate PG needed, and could read, at the last look.
    vouched: BTreeMap<PgId, BTreeSet<(ObjectName, Version)>>,
    backup: Backup,
    /// The monitors were restored, and `noup` must stay until they know every OSD.
    is_restoring: bool,
}

/// Runs one seed.
///
/// # Panics
/// If any check fails.
pub fn simulate(seed: u64, trace: Trace) -> (Coverage, Trace) {
    let mut run = Run::new(World::new(seed, trace));
    for _ in 0..run.plan.rounds {
        run.strike();
        let step = run.pick(&[1, 1, 1, 3, 10, 40, 250]);
        let steps = run.rng.usize(1..12);
        run.work(steps, Duration::from_millis(step));
        run.tend();
    }
    run.heal();
    run.judge_histories();
    let mut world = run.cluster.world;
    world.coverage.tally("events", world.steps);
    (world.coverage, world.trace)
}

impl FromStr for Seeds {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let range = match text.split_once("..") {
            Some((from, to)) => from.parse().ok().zip(to.parse().ok()),
            None => text.parse().ok().and_then(|seed: u64| Some((seed, seed.checked_add(1)?))),
        };
        let range = range.filter(|(from, to)| from < to).map(|(from, to)| Self(from..to));
        range.ok_or("give one seed such as 7, or a range that is not empty such as 0..500")
    }
}

impl Run {
    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        pick(&mut self.rng, choices)
    }

    fn one_in(&mut self, count: u32) -> bool {
        self.rng.u32(..count) == 0
    }

    fn note(&mut self, what: impl std::fmt::Debug) {
        self.cluster.world.trace("Run", what);
    }

    fn tally(&mut self, name: &'static str) {
        self.cluster.world.coverage.tally(name, 1);
    }

    fn request(&mut self, request: OperatorRequest) {
        self.cluster.request(request);
    }

    fn pgs(&self) -> Vec<PgId> {
        self.cluster.map().pgs().collect()
    }

    /// The OSDs whose disks are there, running or not.
    fn living(&self) -> Vec<u32> {
        (0..self.cluster.osds.len() as u32).filter(|osd| !self.gone.contains(osd)).collect()
    }
}

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}
