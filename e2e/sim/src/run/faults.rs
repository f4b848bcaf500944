//! The single faults, and the choice of their victims and moments.

use std::time::Duration;

use shoal_map::{Flag, OsdId};
use shoal_monitor_core::OperatorRequest;
use shoal_protocol::api::PoolSettings;
use shoal_protocol::pg::{PgAction, RecoveryKind};

use super::Run;
use super::plan::LIMITS;
use crate::cluster::CLIENTS;
use crate::{Node, Weather};

const MAX_LIVING: usize = 7;
/// In virtual time, the longest wait for a good moment to strike.
pub(super) const AMBUSH: Duration = Duration::from_millis(60);

macro_rules! faults {
    ($($name:ident = $weight:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub(crate) enum Fault {
            $($name,)*
        }

        impl Fault {
            /// Each with its usual weight.
            pub(crate) const ALL: &[(Self, usize)] = &[$((Self::$name, $weight)),*];
        }
    };
}

faults! {
    Mend = 0,
    Kill = 4,
    Restart = 3,
    Stop = 1,
    Start = 3,
    PowerCut = 1,
    Freeze = 2,
    StallDisk = 2,
    Destroy = 2,
    Rediscover = 2,
    Damage = 3,
    Resize = 4,
    Weather = 1,
    Delay = 2,
    Reconnect = 1,
    CutOneWay = 2,
    Isolate = 1,
    Split = 1,
    StopMonitors = 1,
    FailOver = 1,
    BackUpMonitors = 1,
    LoseQuorum = 1,
    AddOsd = 1,
    MarkDown = 2,
    MarkOut = 3,
    MarkIn = 3,
    Reweight = 1,
    GiveUpOsd = 1,
    Upmap = 4,
    ChangePool = 2,
    SetFlag = 3,
    SetOption = 2,
    Force = 2,
    Scrub = 2,
    Depose = 2,
    Relay = 2,
    Diverge = 2,
    Overtake = 1,
    Migrate = 3,
    Strand = 2,
    Unclone = 4,
}

impl Run {
    pub(super) fn strike(&mut self) {
        if self.one_in(6) {
            self.focus = self.pick(&self.pgs());
        }
        if self.rng.bool() {
            self.await_moves();
        }
        let (fault, osd) = (super::pick(&mut self.rng, &self.plan.faults), self.victim());
        self.note((fault, osd));
        self.cluster.world.coverage.fault(fault);
        self.inflict(fault, osd);
    }

    /// Runs to just after one of the PGs' next few steps, where the windows are narrowest.
    pub(super) fn await_moves(&mut self) {
        let target = self.cluster.world.coverage.moves + self.rng.u64(1..20);
        self.cluster.run_until(AMBUSH, |cluster| cluster.world.coverage.moves >= target);
    }

    pub(super) fn mend(&mut self) {
        self.cluster.mend();
        if self.cluster.monitor.leader.is_none() {
            self.fail_over();
        }
        for osd in self.living() {
            self.cluster.thaw(osd);
            self.cluster.stall_disk(osd, false);
            self.start(osd);
        }
    }

    pub(super) fn set_flag(&mut self, flag: Flag, on: bool) {
        if !(flag == Flag::NoUp && self.is_restoring) {
            self.request(OperatorRequest::SetFlag { flag, on });
        }
    }

    /// Does nothing if the map does not have the OSD.
    pub(super) fn request_for(&mut self, osd: u32, request: impl FnOnce(OsdId) -> OperatorRequest) {
        if let Some(id) = self.cluster.id(osd) {
            self.request(request(id));
        }
    }

    /// The PG in focus goes to OSDs picked at random.
    pub(super) fn upmap(&mut self) {
        let (pg, map) = (self.focus, self.cluster.map());
        let mut osds: Vec<OsdId> = map.osds().filter(|it| it.is_in).map(|it| it.id).collect();
        self.rng.shuffle(&mut osds);
        osds.truncate(map.pool_of(pg).map_or(0, |pool| pool.size.into()));
        self.request(OperatorRequest::PgUpmap { pg, osds });
    }

    pub(super) fn nodes(&self) -> Vec<Node> {
        let osds = self.living().into_iter().map(Node::Osd);
        osds.chain((0..CLIENTS).map(Node::Client)).chain([Node::Monitor]).collect()
    }

    fn victim(&mut self) -> u32 {
        let (up, acting) = self.cluster.sets(self.focus);
        let chosen = match self.rng.u8(..6) {
            0..=1 => acting.first().copied(),
            2 => self.rng.choice(acting),
            3 => self.rng.choice(up),
            _ => None,
        };
        chosen.filter(|osd| !self.gone.contains(osd)).unwrap_or_else(|| self.pick(&self.living()))
    }

    fn inflict(&mut self, fault: Fault, osd: u32) {
        match fault {
            Fault::Mend => self.mend_and_unset(),
            Fault::Kill => self.cluster.kill(osd),
            Fault::Restart => self.restart(&[osd]),
            Fault::Stop => self.stop(osd),
            Fault::Start => self.start_some(),
            Fault::PowerCut => self.restart(&self.living()),
            Fault::Freeze => self.cluster.freeze(osd),
            Fault::StallDisk => self.cluster.stall_disk(osd, true),
            Fault::Destroy => self.lose_disk(osd),
            Fault::Rediscover => self.rediscover(),
            Fault::Damage => self.damage_some(osd),
            Fault::Resize => self.resize(osd),
            Fault::Weather => self.change_weather(),
            Fault::Delay | Fault::Reconnect | Fault::CutOneWay => self.disturb_link(fault, osd),
            Fault::Isolate => self.cluster.isolate(osd),
            Fault::Split => self.split(),
            Fault::StopMonitors => self.cluster.stop_monitors(),
            Fault::FailOver => {
                self.cluster.run_until(AMBUSH, |cluster| cluster.monitor.is_proposing);
                self.fail_over();
            }
            Fault::BackUpMonitors => self.backup = self.cluster.back_up_monitors(),
            Fault::LoseQuorum => {
                self.collect();
                self.cluster.restore_monitors(&self.backup);
                self.forget_lost_snapshots();
                // The next restore starts from this history, as it does if the operator follows the docs.
                (self.backup, self.is_restoring) = (self.cluster.back_up_monitors(), true);
            }
            Fault::AddOsd if self.living().len() < MAX_LIVING => _ = self.add_osd(),
            Fault::AddOsd => {}
            Fault::MarkDown => self.request_for(osd, OperatorRequest::Down),
            Fault::MarkOut => self.request_for(osd, OperatorRequest::Out),
            Fault::MarkIn => {
                self.living().into_iter().for_each(|it| self.request_for(it, OperatorRequest::In));
            }
            Fault::Reweight => {
                let weight = self.pick(&[0.0, 0.1, 0.5, 1.0]);
                self.request_for(osd, |osd| OperatorRequest::Reweight { osd, weight });
            }
            Fault::GiveUpOsd => self.give_up_osd(),
            Fault::Upmap if self.one_in(5) => {
                self.request(OperatorRequest::PgUpmap { pg: self.focus, osds: Vec::new() });
            }
            Fault::Upmap => self.upmap(),
            Fault::ChangePool => {
                let settings = self.draw_pool_settings(self.erasure(self.focus));
                self.change_pool(settings);
            }
            Fault::SetFlag => {
                let flag = self.pick(&Flag::ALL);
                self.set_flag(flag, !self.cluster.map().has_flag(flag));
            }
            Fault::SetOption => self.change_option(),
            Fault::Force | Fault::Scrub => self.give_order(fault),
            Fault::Depose => self.depose(),
            Fault::Relay => self.relay(),
            Fault::Diverge => self.diverge(),
            Fault::Overtake => self.overtake(),
            Fault::Migrate => self.migrate(),
            Fault::Strand => self.strand(),
            Fault::Unclone => self.unclone(),
        }
    }

    fn mend_and_unset(&mut self) {
        self.mend();
        for flag in self.cluster.map().flags().clone() {
            if flag == Flag::NoUp || self.rng.bool() {
                self.set_flag(flag, false);
            }
        }
    }

    pub(super) fn restart(&mut self, osds: &[u32]) {
        osds.iter().for_each(|&osd| self.cluster.kill(osd));
        // They may come back at each other's addresses.
        let address = self.cluster.osds[osds[0] as usize].address.clone();
        osds.iter().rev().fold(address, |address, &osd| {
            std::mem::replace(&mut self.cluster.osds[osd as usize].address, address)
        });
        osds.iter().for_each(|&osd| self.start(osd));
    }

    fn stop(&mut self, osd: u32) {
        self.cluster.ask_to_stop(osd);
        self.cluster.run_until(AMBUSH, |cluster| !cluster.is_up(osd));
        self.cluster.kill(osd);
    }

    fn start_some(&mut self) {
        let mut stopped = self.living();
        stopped.retain(|&osd| !self.cluster.is_running(osd));
        self.rng.choice(stopped).into_iter().for_each(|osd| self.start(osd));
    }

    pub(super) fn lose_disk(&mut self, osd: u32) {
        if !self.destroy(osd) {
            return;
        }
        if self.plan.is_reckless && self.rng.bool() {
            self.mislaid.insert(osd);
        } else if self.living().len() < 3 || self.rng.bool() {
            self.tally("disks wiped");
            self.cluster.wipe(osd);
        }
    }

    /// An OSD that was declared lost turns up after all.
    pub(super) fn rediscover(&mut self) {
        let (map, monitor) = (self.cluster.map(), &self.cluster.monitor);
        let is_lost = |osd: &u32| self.cluster.id(*osd).is_some_and(|id| !map.may_return(id));
        let is_settled = monitor.unanswered == 0 && monitor.orphan.is_none();
        if let Some(osd) = self.mislaid.iter().copied().find(is_lost).filter(|_| is_settled) {
            self.mislaid.remove(&osd);
            self.gone.remove(&osd);
            self.release_rolled_back();
            self.start(osd);
        }
    }

    fn damage_some(&mut self, osd: u32) {
        let object = self.some_object();
        for osd in if self.one_in(4) { self.living() } else { vec![osd] } {
            self.damage(osd, object);
        }
    }

    fn resize(&mut self, osd: u32) {
        let spare = self.pick(&[0, 500, 3000, self.plan.disk_bytes]);
        self.cluster.set_capacity(osd, (self.cluster.used_bytes(osd) + spare).max(1000));
    }

    fn change_weather(&mut self) {
        let [lost, duplicated, reordered] = [(); 3].map(|()| self.pick(&[0.0, 0.0, 0.01, 0.1]));
        self.cluster.set_weather(Weather { lost, duplicated, reordered });
    }

    fn disturb_link(&mut self, fault: Fault, osd: u32) {
        let mut ends = [Node::Osd(osd), self.pick(&self.nodes())];
        self.rng.shuffle(&mut ends);
        let [from, to] = ends;
        let delay = Duration::from_millis(self.pick(&[5, 50, 400, 1500]));
        match fault {
            _ if from == to => {}
            Fault::CutOneWay => self.cluster.cut_one_way(from, to),
            // A request that is held up for long could outlast the memory of its id.
            Fault::Delay if !(self.plan.has_few_request_ids && matches!(from, Node::Client(_))) => {
                self.cluster.delay(from, to, delay);
            }
            _ => self.cluster.reconnect(from, to),
        }
    }

    fn split(&mut self) {
        let (left, right): (Vec<Node>, _) = self.nodes().into_iter().partition(|_| self.rng.bool());
        self.cut_between(&left, &right);
    }

    pub(super) fn cut_between(&mut self, left: &[Node], right: &[Node]) {
        for &a in left {
            right.iter().filter(|b| !left.contains(b)).for_each(|&b| self.cluster.cut(a, b));
        }
    }

    fn fail_over(&mut self) {
        if self.one_in(3) {
            self.cluster.start_monitors();
        } else if self.cluster.fail_over() {
            self.tally("commands committed under the next leader");
        }
    }

    fn give_up_osd(&mut self) {
        let Some(&osd) = self.rng.choice(&self.gone) else { return };
        let (confirmed, choice) = (self.rng.bool(), self.rng.u8(..3));
        let may_purge = !self.mislaid.contains(&osd);
        self.request_for(osd, |osd| match choice {
            0 => OperatorRequest::Out(osd),
            1 if may_purge => OperatorRequest::Purge { osd, confirmed },
            _ => OperatorRequest::Lost { osd, confirmed: true },
        });
    }

    pub(super) fn change_pool(&mut self, settings: PoolSettings) {
        let name = self.cluster.map().pool_of(self.focus).expect("it exists").name.clone();
        self.request(OperatorRequest::PutPool { name, settings });
    }

    fn change_option(&mut self) {
        let limit = if self.one_in(3) { self.pick(HINDRANCES) } else { self.pick(LIMITS) };
        self.draw_option(&limit);
    }

    fn give_order(&mut self, fault: Fault) {
        let kind = self.pick(&[RecoveryKind::Recovery, RecoveryKind::Backfill]);
        let action = match fault {
            Fault::Force => PgAction::Force { kind, on: !self.one_in(4) },
            _ => self.pick(&[PgAction::Scrub, PgAction::DeepScrub, PgAction::Repair]),
        };
        let pg = if self.rng.bool() { self.focus } else { self.pick(&self.pgs()) };
        if let Some(primary) = self.cluster.primary(pg) {
            self.cluster.order(primary, pg, action);
        }
    }
}

/// Options that can stop all healing, so the ending puts them back.
pub(super) const HINDRANCES: &[(&str, &[f64])] = &[
    ("osd_max_backfills", &[0.0, 1.0]),
    ("osd_max_trimming_pgs", &[0.0, 1.0]),
    ("osd_min_recovery_priority", &[0.0, 150.0, 200.0]),
    ("backfillfull_ratio", &[0.3, 0.9, 1.0]),
    ("full_ratio", &[0.5, 0.95, 1.0]),
];
