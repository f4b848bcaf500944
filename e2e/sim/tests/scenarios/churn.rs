//! Random faults under steady reads and writes, with tiny limits that make rare paths common.
//!
//! Each object has one write in flight at most, so its states form one known sequence. A read must
//! return one that is no older than what had been acknowledged or read before it began.

use std::time::Duration;

use fastrand::Rng;
use shoal_map::{Flag, OsdId};
use shoal_monitor_core::OperatorRequest;
use shoal_protocol::api::PoolSettings;
use shoal_sim::{Cluster, Node, Setup, Ticket, append, delete, put, read};

use crate::for_seeds;

const PAUSES: [Flag; 3] = [Flag::NoRecover, Flag::NoBackfill, Flag::NoRebalance];

#[test]
fn no_write_is_lost_and_no_read_is_stale_under_random_faults() {
    for_seeds(0..60, |seed| {
        let mut run = Run::new(seed);
        for _ in 0..60 {
            run.fault();
            let steps = run.rng.usize(1..30);
            let step = Duration::from_millis([1, 1, 5, 40, 300][run.rng.usize(..5)]);
            for _ in 0..steps {
                run.work();
                run.cluster.run_for(step);
            }
        }
        run.heal_and_check();
    });
}

struct Run {
    cluster: Cluster,
    rng: Rng,
    osds: u32,
    objects: Vec<Object>,
}

#[derive(Default)]
struct Object {
    name: String,
    states: Vec<Option<String>>,
    /// No read that begins now may return a state before this one.
    floor: usize,
    write: Option<Ticket>,
    read: Option<(Ticket, usize)>,
}

impl Run {
    fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let mut one_of = |values: &[f64]| values[rng.usize(..values.len())];
        let options = [
            ("osd_min_pg_log_entries", one_of(&[1.0, 5.0])),
            ("osd_max_pg_log_entries", one_of(&[2.0, 10.0, 1000.0])),
            ("osd_backfill_scan_max", one_of(&[1.0, 3.0, 100.0])),
            ("osd_max_backfills", one_of(&[1.0, 2.0])),
            ("osd_recovery_max_active", one_of(&[1.0, 3.0])),
            ("osd_recovery_max_chunk", 1024.0),
            ("osd_recovery_sleep", one_of(&[0.0, 0.0, 0.02])),
            ("mon_osd_down_out_interval", one_of(&[1.0, 600.0])),
            ("mon_min_osdmap_epochs", one_of(&[1.0, 500.0])),
        ];
        let (osds, size) = (rng.u32(4..=6), rng.u8(2..=4));
        let (min_size, pg_num) = (rng.u8(1..=size.min(3)), rng.u32(1..=4));
        let cluster = Cluster::new(Setup { seed, osds, size, min_size, pg_num, options: &options });
        let object =
            |number| Object { name: format!("o{number}"), states: vec![None], ..Object::default() };
        Self { cluster, osds, objects: (0..rng.usize(4..40)).map(object).collect(), rng }
    }

    fn fault(&mut self) {
        let (cluster, rng) = (&mut self.cluster, &mut self.rng);
        let osd = rng.u32(..self.osds);
        let nodes = [Node::Monitor, Node::Osd(rng.u32(..self.osds)), Node::Client(rng.u32(..3))];
        let other = nodes[rng.usize(..3)];
        match rng.u8(..20) {
            0..=1 => cluster.kill(osd),
            2 => {
                cluster.kill(osd);
                cluster.start(osd);
            }
            3 => cluster.freeze(osd),
            4 => cluster.stall_disk(osd, true),
            5 => cluster.isolate(osd),
            6 if other != Node::Osd(osd) => match rng.bool() {
                true => cluster.cut_one_way(Node::Osd(osd), other),
                false => cluster.cut_one_way(other, Node::Osd(osd)),
            },
            7 => cluster.lose_peer_messages([0.0, 0.02, 0.1][rng.usize(..3)]),
            8 => cluster.operate([OperatorRequest::Down(OsdId(osd))]),
            9..=10 => cluster.mark_out(osd),
            11..=12 => cluster.operate([OperatorRequest::In(OsdId(osd))]),
            13 => cluster.set_flag(PAUSES[rng.usize(..3)], rng.u8(..3) == 0),
            14 => cluster.start_monitors(),
            15 => {
                let size = rng.u8(1..=4);
                let (size, min_size) = (Some(size), Some(rng.u8(1..=size)));
                cluster.change_pool(PoolSettings { size, min_size, ..PoolSettings::default() });
            }
            _ => self.mend_machines(),
        }
    }

    fn mend_machines(&mut self) {
        self.cluster.mend();
        for osd in 0..self.osds {
            self.cluster.thaw(osd);
            self.cluster.stall_disk(osd, false);
            if !self.cluster.is_running(osd) {
                self.cluster.start(osd);
            }
        }
    }

    fn work(&mut self) {
        let (cluster, rng) = (&mut self.cluster, &mut self.rng);
        self.objects.iter_mut().for_each(|object| object.collect(cluster, false));
        for _ in 0..4 {
            let index = rng.usize(..self.objects.len());
            let (object, client) = (&mut self.objects[index], rng.usize(..3));
            if rng.bool() && object.read.is_none() {
                object.read = Some((cluster.begin(client, read(&object.name)), object.floor));
            } else if object.write.is_none() {
                let filler = "x".repeat([0, 0, 0, 700, 2500][rng.usize(..5)]);
                let text = format!("[{}{filler}]", object.states.len());
                let (write, state) =
                    match (rng.u8(..5), object.states[object.states.len() - 1].clone()) {
                        (0, Some(_)) => (delete(), None),
                        (1..=2, old) => (append(&text), Some(old.unwrap_or_default() + &text)),
                        _ => (put(&text), Some(text)),
                    };
                object.states.push(state);
                object.write = Some(cluster.begin_write(client, &object.name, write));
            }
        }
    }

    fn heal_and_check(&mut self) {
        self.mend_machines();
        self.cluster.lose_peer_messages(0.0);
        self.cluster.operate((0..self.osds).map(|osd| OperatorRequest::In(OsdId(osd))));
        PAUSES.into_iter().for_each(|flag| self.cluster.set_flag(flag, false));
        self.objects.iter_mut().for_each(|object| object.collect(&mut self.cluster, true));
        // Reports of failures that are over may still mark an OSD down for a moment.
        self.cluster.run_for(Duration::from_secs(15));
        self.cluster.wait_clean();

        let mut names = Vec::new();
        for object in &self.objects {
            let expected = &object.states[object.states.len() - 1];
            assert_eq!(&self.cluster.get(&object.name), expected, "{}", object.name);
            names.extend(expected.as_ref().map(|_| object.name.clone()));
        }
        names.sort();
        assert_eq!(self.cluster.list(), names);
    }
}

impl Object {
    fn collect(&mut self, cluster: &mut Cluster, wait: bool) {
        if let Some((ticket, floor)) =
            self.read.take_if(|(t, _)| wait || cluster.result(*t).is_some())
        {
            let seen = cluster.finish_read(ticket);
            let Some(offset) = self.states[floor..].iter().position(|state| *state == seen) else {
                panic!(
                    "{} read as {seen:?}, which is none of {:?}",
                    self.name,
                    &self.states[floor..]
                );
            };
            self.floor = self.floor.max(floor + offset);
        }
        if let Some(ticket) = self.write.take_if(|ticket| wait || cluster.result(*ticket).is_some())
        {
            cluster.finish_write(ticket);
            self.floor = self.states.len() - 1;
        }
    }
}
