//! What a seed decides at the outset: the cluster's shape, its limits, and the faults' rates.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use fastrand::Rng;
use shoal_map::{Erasure, Location};
use shoal_monitor_core::OperatorRequest;
use shoal_protocol::api::PoolSettings;

use super::history::Object;
use super::{Fault, Run, pick};
use crate::cluster::CLIENTS;
use crate::world::World;
use crate::{Cluster, MAX_DRIFT_PERCENT, Node};

/// Each option's values. They are drawn at the start, and again by [`Fault::SetOption`].
pub(super) const LIMITS: &[(&str, &[f64])] = &[
    ("osd_min_pg_log_entries", &[1.0, 3.0, 10.0, 1000.0]),
    ("osd_max_pg_log_entries", &[1.0, 4.0, 20.0, 1000.0, 1000.0]),
    ("osd_backfill_scan_max", &[1.0, 2.0, 4.0, 100.0]),
    ("osd_max_backfills", &[1.0, 1.0, 2.0]),
    ("osd_recovery_max_active", &[1.0, 1.0, 3.0]),
    ("osd_recovery_max_single_start", &[1.0, 2.0]),
    ("osd_recovery_max_chunk", &[1024.0, 1024.0, 8192.0]),
    ("osd_recovery_sleep", &[0.0, 0.0, 0.005, 0.05]),
    ("osd_backfill_retry_interval", &[0.05, 1.0]),
    ("osd_scrub_min_interval", &[1.0, 86_400.0, 86_400.0]),
    ("osd_deep_scrub_interval", &[2.0, 86_400.0, 86_400.0]),
    ("osd_scrub_chunk_max", &[2.0, 5.0, 100.0]),
    ("osd_scrub_sleep", &[0.0, 0.01]),
    ("osd_scrub_auto_repair", &[0.0, 1.0]),
    ("osd_max_trimming_pgs", &[1.0, 2.0]),
    ("osd_heartbeat_grace", &[1.0, 3.0]),
    ("mon_osd_down_out_interval", &[0.2, 1.0, 600.0]),
    ("mon_min_osdmap_epochs", &[1.0, 1.0, 500.0]),
];

/// With `has_few_request_ids`, a PG remembers this many.
pub(super) const FEW_REQUEST_IDS: usize = 32;

#[derive(Debug)]
pub(super) struct Plan {
    pub(super) rounds: usize,
    /// Each as often as its weight.
    pub(super) faults: Vec<Fault>,
    /// It destroys data whether or not a good copy survives.
    pub(super) is_reckless: bool,
    pub(super) has_snapshots: bool,
    has_coded_pool: bool,
    /// It loses every copy of a clone or a shard that it can do without.
    pub(super) is_eroded: bool,
    pub(super) has_few_request_ids: bool,
    pub(super) has_large_writes: bool,
    pub(super) disk_bytes: u64,
    hosts: u32,
    zones: u32,
}

impl Run {
    /// Returns once the pools are clean.
    pub(super) fn new(mut world: World) -> Self {
        let mut rng = world.rng.fork();
        let (plan, osds) = (Plan::draw(&mut rng), rng.u32(3..=6));
        let cluster = Cluster::empty(world);
        let mut run = Self {
            backup: cluster.back_up_monitors(),
            cluster,
            rng,
            plan,
            objects: Vec::new(),
            snapshots: Vec::new(),
            open: Vec::new(),
            focus: Cluster::pg(0),
            gone: BTreeSet::new(),
            mislaid: BTreeSet::new(),
            vouched: BTreeMap::new(),
            is_restoring: false,
        };
        run.cluster.world.trace("Run", &run.plan);
        (0..CLIENTS).for_each(|client| run.skew(Node::Client(client)));
        run.skew(Node::Monitor);
        run.cluster.start_monitors();
        LIMITS.iter().for_each(|limit| run.draw_option(limit));
        if run.plan.has_few_request_ids {
            run.set_option("osd_pg_log_dups_tracked", FEW_REQUEST_IDS as f64);
        }
        for _ in 0..osds {
            let osd = run.add_osd();
            run.cluster.wait_for("a new OSD to boot", |cluster| cluster.is_up(osd));
        }
        for name in &["a", "b"][..run.pick(&[1, 1, 2])] {
            let is_coded = run.plan.has_coded_pool && *name == "a";
            run.create_pool(name, is_coded);
        }
        run.cluster.wait_clean();
        run.backup = run.cluster.back_up_monitors();
        run
    }

    pub(super) fn add_osd(&mut self) -> u32 {
        let osd = self.cluster.make_osd();
        let (host, node) = (osd % self.plan.hosts, &mut self.cluster.osds[osd as usize]);
        let zone = format!("zone-{}", host % self.plan.zones);
        node.location = Location { zone, host: format!("host-{host}") };
        node.disk.capacity_bytes = self.plan.disk_bytes;
        self.start(osd);
        osd
    }

    /// On a machine that may have been rebooted.
    pub(super) fn start(&mut self, osd: u32) {
        if !self.cluster.is_running(osd) && !self.gone.contains(&osd) {
            self.skew(Node::Osd(osd));
            self.cluster.start(osd);
        }
    }

    pub(super) fn draw_option(&mut self, &(name, values): &(&str, &[f64])) {
        let value = self.pick(values);
        self.set_option(name, value);
    }

    pub(super) fn set_option(&mut self, name: &str, value: f64) {
        self.request(OperatorRequest::SetOption { name: name.into(), value: Some(value) });
    }

    pub(super) fn draw_pool_settings(&mut self, erasure: Option<Erasure>) -> PoolSettings {
        let (size, min_size) = match erasure {
            Some(Erasure { k, m }) => (k + m, k + self.pick(&[0, 1, 1])),
            None => {
                let size = self.pick(&[1, 2, 2, 2, 3, 3, 3, 4]).min(self.living().len() as u8);
                (size, self.pick(&[1, 1, 2, 2, 3]).min(size))
            }
        };
        PoolSettings {
            size: Some(size),
            min_size: Some(min_size),
            pg_num: None,
            recovery_priority: Some(self.pick(&[-10, 0, 0, 10])),
            erasure,
        }
    }

    fn create_pool(&mut self, name: &str, is_coded: bool) {
        let osds = self.living().len() as u8;
        let codes =
            [(2, 1), (2, 2), (2, 2), (3, 1), (3, 2), (2, 3), (4, 2)].map(|(k, m)| Erasure { k, m });
        let fitting =
            Vec::from_iter(codes.into_iter().filter(|it| is_coded && it.k + it.m <= osds));
        let erasure = self.rng.choice(fitting);
        let settings =
            PoolSettings { pg_num: Some(self.rng.u32(1..=3)), ..self.draw_pool_settings(erasure) };
        self.request(OperatorRequest::PutPool { name: name.into(), settings });
        self.cluster.wait_for("a pool", |cluster| cluster.map().pool_by_name(name).is_some());
        let count = self.pick(if self.plan.is_eroded { &[1, 2, 3, 6] } else { &[3, 6, 12, 20] });
        let pool = self.cluster.map().pool_by_name(name).expect("it has been made");
        self.objects.extend((0..count).map(|number| Object::new(pool, &format!("{name}{number}"))));
    }

    fn skew(&mut self, node: Node) {
        let offset = Duration::from_millis(self.rng.u64(..1_000_000));
        let some = self.rng.u64(..=MAX_DRIFT_PERCENT);
        let drift = self.pick(&[0, some, MAX_DRIFT_PERCENT]);
        self.cluster.set_clock(node, offset, drift);
    }
}

impl Plan {
    fn draw(rng: &mut Rng) -> Self {
        let is_reckless = rng.u8(..4) == 0;
        let [has_snapshots, has_coded_pool] = [(); 2].map(|()| rng.u8(..5) < 2);
        let has_small_disks = rng.u8(..4) == 0;
        // A run with only some kinds of fault goes deeper into each than one with all of them.
        let mut faults = vec![Fault::Mend; 4];
        for &(fault, weight) in Fault::ALL {
            let factor = match fault {
                Fault::Destroy if is_reckless => 2,
                Fault::Unclone if !has_snapshots => 0,
                Fault::Resize if !has_small_disks => 0,
                _ => pick(rng, &[0, 0, 1, 1, 3]),
            };
            faults.extend(std::iter::repeat_n(fault, weight * factor));
        }
        faults.extend(vec![Fault::Mend; faults.len() / rng.usize(3..8)]);
        Self {
            rounds: rng.usize(20..80),
            faults,
            is_reckless,
            has_snapshots,
            has_coded_pool,
            is_eroded: (has_snapshots || has_coded_pool) && rng.bool(),
            // Clones take places in the log too.
            has_few_request_ids: rng.u8(..4) == 0 && !has_snapshots,
            has_large_writes: rng.u8(..8) == 0,
            disk_bytes: if has_small_disks { pick(rng, &[6_000, 15_000, 40_000]) } else { 1 << 30 },
            hosts: pick(rng, &[1, 3, 100, 100]),
            zones: pick(rng, &[1, 1, 3]),
        }
    }
}
