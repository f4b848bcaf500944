//! Faults in several steps, each aimed at a window that chance alone would seldom hit.

use std::time::Duration;

use shoal_map::Flag;
use shoal_monitor_core::OperatorRequest;
use shoal_osd_core::Notice;
use shoal_protocol::api::PoolSettings;
use shoal_protocol::pg::{LogOp, PgState};

use super::Run;
use super::faults::AMBUSH;
use crate::cluster::CLIENTS;
use crate::{Cluster, Node};

const TICK: Duration = Duration::from_millis(2);

impl Run {
    /// The primary is replaced without its knowledge, and one client goes on reading from it.
    pub(super) fn depose(&mut self) {
        let Some((primary, _)) = self.calm_members() else { return };
        let object = self.some_object();
        self.call(0, object, self.read(object));
        self.pass(TICK);
        self.cut_between(&[Node::Osd(primary), Node::Client(0)], &self.nodes());
        self.request_for(primary, OperatorRequest::Down);
        let step = Duration::from_millis(self.pick(&[10, 35]));
        for _ in 0..10 {
            let write = self.some_write(object);
            self.call(1, object, write);
            self.pass(step);
            self.call(0, object, self.read(object));
        }
    }

    /// One member goes on alone for a while, perhaps unheard by the monitors. Then it dies, and
    /// the others return.
    pub(super) fn relay(&mut self) {
        let Some((primary, others)) = self.calm_members() else { return };
        if self.rng.bool() {
            self.cluster.cut_one_way(Node::Osd(primary), Node::Monitor);
        }
        others.iter().for_each(|&osd| self.put_down(osd));
        let step = self.pick(&[TICK, 15 * TICK]);
        self.work(12, step);
        self.put_down(primary);
        self.maybe_lose_disk(primary);
        others.iter().for_each(|&osd| self.start(osd));
        if self.mislaid.contains(&primary) {
            self.wait_for_operator();
            self.rediscover();
        }
    }

    /// Writes reach some members' disks and not others, and then those that have them go.
    pub(super) fn diverge(&mut self) {
        let Some((primary, others)) = self.calm_members() else { return };
        let (mut ahead, is_by_disk) = (vec![primary], self.rng.bool());
        for &osd in &others {
            if self.one_in(3) {
                ahead.push(osd);
            } else if is_by_disk {
                self.cluster.stall_disk(osd, true);
            } else {
                self.cluster.cut_one_way(Node::Osd(primary), Node::Osd(osd));
            }
        }
        self.work(4, TICK);
        ahead.iter().for_each(|&osd| self.put_down(osd));
        for &osd in others.iter().filter(|osd| is_by_disk && !ahead.contains(osd)) {
            self.restart(&[osd]);
        }
        self.maybe_lose_disk(primary);
        self.work(5, AMBUSH);
    }

    /// The others learn of the primary's last writes by peering, but never get their data.
    pub(super) fn strand(&mut self) {
        let Some((primary, others)) = self.calm_members() else { return };
        self.set_flag(Flag::NoRecover, true);
        self.pass(AMBUSH);
        for &osd in &others {
            self.cluster.cut_one_way(Node::Osd(primary), Node::Osd(osd));
        }
        for _ in 0..self.rng.usize(1..4) {
            let object = self.some_object();
            let write = self.some_write(object);
            self.call(0, object, write);
        }
        self.pass(5 * TICK);
        self.cluster.kill(primary);
        self.mend();
        // A resend would have the data fetched at once.
        self.cluster.cut(Node::Client(0), Node::Osd(primary));
        let pg = self.focus;
        let is_activating = |cluster: &Cluster| {
            matches!(cluster.osds[primary as usize].notices.last(), Some(Notice::PgState {
                pg: which, state, ..
            }) if *which == pg && state.contains(PgState::ACTIVATING))
        };
        self.cluster.forget_notices();
        self.cluster.run_until(20 * AMBUSH, is_activating);
        // This one misses the activation, and goes on without those who stored it.
        let heir = others.last().copied().filter(|_| self.rng.bool());
        heir.into_iter().for_each(|osd| self.cluster.kill(osd));
        self.pass(TICK);
        self.put_down(primary);
        match heir {
            Some(heir) => {
                others.iter().for_each(|&osd| self.put_down(osd));
                self.start(heir);
                let min_size = Some(self.erasure(pg).map_or(1, |erasure| erasure.k));
                self.change_pool(PoolSettings { min_size, ..PoolSettings::default() });
                self.pass(10 * AMBUSH);
                self.mend();
            }
            None => self.lose_disk(primary),
        }
        self.set_flag(Flag::NoRecover, false);
    }

    /// One member misses a clone and its write, and goes on. The others rewind them, and then it is lost.
    pub(super) fn unclone(&mut self) {
        let Some((primary, mut members)) = self.calm_members() else { return };
        members.push(primary);
        let (heir, object, pg) = (self.pick(&members), self.some_object(), self.focus);
        self.take_snapshot(object);
        self.set_flag(Flag::NoRecover, true);
        self.pass(AMBUSH);
        self.cluster.stall_disk(heir, true);
        let write = self.some_write(object);
        self.call(0, object, write);
        self.pass(TICK);
        let has_just_cloned = |osd: u32| {
            let copy = self.cluster.stored_copy(osd, pg);
            let entry = copy.and_then(|copy| copy.log.into_iter().nth_back(1));
            entry.is_some_and(|entry| matches!(entry.op, LogOp::Clone { .. }))
        };
        let is_split = !has_just_cloned(heir) && members.iter().copied().any(has_just_cloned);
        if is_split {
            self.cluster.kill(heir);
        }
        self.cluster.stall_disk(heir, false);
        if is_split {
            // Its resend would put the write back.
            self.cluster.cut(Node::Client(0), Node::Osd(heir));
            self.pass(TICK);
            members.iter().filter(|&&osd| osd != heir).for_each(|&osd| self.put_down(osd));
            self.start(heir);
            if self.rng.bool() {
                self.upmap();
            }
            self.pass(10 * AMBUSH);
            members.iter().for_each(|&osd| {
                if self.rng.bool() {
                    self.start(osd)
                }
            });
            if self.rng.bool() {
                self.call(1, object, self.read(object));
            }
            self.pass(10 * AMBUSH);
            self.lose_disk(heir);
            self.work(5, AMBUSH);
        }
        self.set_flag(Flag::NoRecover, false);
    }

    /// A client's request is held up on one connection, and sent again on the next.
    pub(super) fn overtake(&mut self) {
        let Some((primary, _)) = self.calm_members() else { return };
        let index = self.rng.u32(..CLIENTS);
        let (client, osd) = (Node::Client(index), Node::Osd(primary));
        if !self.plan.has_few_request_ids {
            self.cluster.delay(client, osd, AMBUSH);
        }
        for _ in 0..4 {
            let object = self.some_object();
            let write = self.some_write(object);
            self.call(index as usize, object, write);
        }
        self.cluster.reconnect(client, osd);
        self.work(8, 5 * TICK);
    }

    /// The PG moves under writes, and some step of that is cut short.
    pub(super) fn migrate(&mut self) {
        let Some((primary, others)) = self.calm_members() else { return };
        self.upmap();
        let pg = self.focus;
        self.cluster.run_until(8 * AMBUSH, |cluster| {
            cluster.primary(pg).is_some_and(|primary| cluster.rops_active(primary) > 0)
        });
        let steps = self.pick(&[0, 0, 2, 5, 12]);
        self.work(steps, TICK / 4);
        let old = others.into_iter().chain([primary]);
        let (up, acting) = self.cluster.sets(pg);
        match self.rng.u8(..5) {
            0 => {
                let targets = || up.iter().copied().filter(|osd| !acting.contains(osd));
                targets().for_each(|osd| self.put_down(osd));
                self.work(12, 15 * TICK);
                targets().for_each(|osd| self.start(osd));
            }
            1 => old.filter(|osd| !acting.contains(osd)).for_each(|osd| self.put_down(osd)),
            2 if self.plan.is_reckless => {
                // Only partial copies are left, and one of those is away.
                old.for_each(|osd| self.lose_disk(osd));
                up.last().into_iter().for_each(|&osd| self.put_down(osd));
                self.wait_for_operator();
            }
            2 => old.for_each(|osd| self.maybe_lose_disk(osd)),
            3 => self.put_down(primary),
            _ => self.work(12, TICK),
        }
    }

    /// Mends the cluster and gives the PG in focus a moment to serve. Returns its primary, and
    /// its other members.
    fn calm_members(&mut self) -> Option<(u32, Vec<u32>)> {
        self.mend();
        self.set_flag(Flag::NoUp, false);
        for _ in 0..10 {
            self.pass(AMBUSH);
            if self.cluster.state(self.focus).starts_with("active") {
                break;
            }
        }
        let (_, acting) = self.cluster.sets(self.focus);
        let primary = *acting.first()?;
        Some((primary, acting.into_iter().filter(|&osd| osd != primary).collect()))
    }

    fn wait_for_operator(&mut self) {
        for _ in 0..4 {
            self.work(5, AMBUSH);
            self.tend();
        }
    }

    fn put_down(&mut self, osd: u32) {
        self.cluster.kill(osd);
        self.request_for(osd, OperatorRequest::Down);
    }

    fn maybe_lose_disk(&mut self, osd: u32) {
        if self.one_in(if self.plan.is_reckless { 2 } else { 6 }) {
            self.lose_disk(osd);
        }
    }
}
