//! The faults stop, some OSDs stay dead, and the cluster must heal and give back every object.

use std::time::Duration;

use shoal_client_core::CallError;
use shoal_map::Flag;
use shoal_monitor_core::OperatorRequest;
use shoal_protocol::client::{Op, Refusal};
use shoal_protocol::pg::PgAction;

use super::Run;
use super::faults::HINDRANCES;
use super::workload::every_key;
use crate::Weather;
use crate::cluster::PATIENCE;

/// The operator looks at the cluster this often.
const GLANCE: Duration = Duration::from_millis(100);

/// A write that has timed out may still be on its way for this long.
const STRAGGLERS: Duration = Duration::from_secs(2);

impl Run {
    pub(super) fn heal(&mut self) {
        for _ in 0..self.rng.usize(..3) {
            let osd = self.pick(&self.living());
            self.destroy(osd);
        }
        self.note("the faults stop");
        self.cluster.set_weather(Weather::default());
        self.rediscover();
        self.mend();
        self.make_room();
        self.tend_until("the cluster to heal", |run| {
            run.lift_hindrances();
            run.is_idle() && run.is_settled() && run.is_clean_but_for_damage()
        });
        if self.objects.iter().any(|object| object.was_damaged) {
            self.tend_until("the damage to be repaired", Self::repair);
        }
        self.pass(STRAGGLERS);
        self.read_everything();
        if self.one_in(3) {
            self.remove_every_snapshot();
        }
        self.tend_until("the cluster to be clean", |run| {
            // A dead OSD's last request to boot may still have marked it in.
            run.lift_hindrances();
            run.is_settled() && run.cluster.is_clean() && run.has_trimmed()
        });
        self.cluster.compare_disks();
    }

    fn tend_until(&mut self, what: &str, mut is_done: impl FnMut(&mut Self) -> bool) {
        let limit = self.cluster.now() + PATIENCE;
        while !is_done(self) {
            assert!(
                self.cluster.now() < limit,
                "waited in vain for {what}, with the disks of {:?} gone\n{}",
                self.gone,
                self.cluster.describe()
            );
            self.pass(GLANCE);
            self.tend();
        }
    }

    fn make_room(&mut self) {
        let largest = self.cluster.map().pools().map(|pool| pool.size).max().unwrap_or_default();
        while self.living().len() < largest.into() {
            self.add_osd();
        }
        self.living().into_iter().for_each(|osd| self.cluster.set_capacity(osd, 1 << 30));
    }

    /// Again at each look, as a request of the faults' may still have been on its way.
    fn lift_hindrances(&mut self) {
        let map = self.cluster.map().clone();
        if map.pools().any(|pool| self.living().len() < pool.size.into()) {
            self.make_room();
        }
        for &flag in map.flags().iter().filter(|&&flag| flag != Flag::NoScrub) {
            self.set_flag(flag, false);
        }
        // Scheduled scrubs could keep some PG or other from ever showing as just clean.
        if !map.has_flag(Flag::NoScrub) {
            self.set_flag(Flag::NoScrub, true);
        }
        let overrides = std::collections::BTreeMap::from(map.options().clone());
        for &(name, _) in HINDRANCES {
            if overrides.get(name).is_some_and(|&value| !name.starts_with("osd_max") || value == 0)
            {
                self.request(OperatorRequest::SetOption { name: name.into(), value: None });
            }
        }
        for entry in map.osds() {
            let osd = entry.id;
            match self.cluster.number(osd).is_some_and(|number| self.gone.contains(&number)) {
                true if entry.is_in => self.request(OperatorRequest::Out(osd)),
                false if !entry.is_in => self.request(OperatorRequest::In(osd)),
                false if entry.reweight == 0 => {
                    self.request(OperatorRequest::Reweight { osd, weight: 1.0 });
                }
                _ => {}
            }
        }
    }

    /// The map tells the truth about every OSD, and each has seen it.
    fn is_settled(&self) -> bool {
        let epoch = self.cluster.map().epoch();
        let is_current = |osd| {
            let core = self.cluster.core(osd).filter(|core| core.is_up());
            core.and_then(|core| core.map()).is_some_and(|map| map.epoch() == epoch)
        };
        self.cluster.monitor.unanswered == 0
            && self.living().into_iter().all(is_current)
            && self.gone.iter().all(|&osd| !self.cluster.is_up(osd))
    }

    /// The monitors' view of a PG may be from before the last removal.
    fn has_trimmed(&self) -> bool {
        let removed = |pg| self.cluster.map().pool_of(pg).map(|pool| pool.snapshot_removed);
        let mut copies = self.living().into_iter().flat_map(|osd| self.cluster.stored_copies(osd));
        copies.all(|copy| Some(copy.record.history.trimmed_through) >= removed(copy.id.pg))
    }

    fn is_clean_but_for_damage(&self) -> bool {
        self.pgs().into_iter().all(|pg| {
            let has_damage = self.objects.iter().any(|it| it.pg == pg && it.was_damaged);
            let state = self.cluster.state(pg);
            state == "active+clean" || (has_damage && state == "active+clean+inconsistent")
        })
    }

    /// Orders a repair of each PG that needs one, and says whether none did. An object with no
    /// good copy can only be deleted.
    fn repair(&mut self) -> bool {
        let mut is_done = true;
        for object in 0..self.objects.len() {
            let pg = self.objects[object].pg;
            let (acting, state) = (self.cluster.sets(pg).1, self.cluster.state(pg));
            let has_damage = |&(osd, copy): &(u32, _)| {
                self.cluster.osds[osd as usize].disk.store.has_damage(copy)
            };
            if state == "active+clean" && !self.cluster.acting_copies(pg).iter().any(has_damage) {
                continue;
            }
            is_done = false;
            let name = &self.objects[object].id.name;
            let is_unreadable = self.stock(pg).unreadable.iter().any(|(it, _)| it.name == *name);
            if is_unreadable && self.objects[object].released.is_some() {
                self.remove_every_snapshot();
                self.delete(object);
            } else if matches!(&*state, "active+clean" | "active+clean+inconsistent") {
                self.cluster.order(acting[0], pg, PgAction::Repair);
            }
        }
        is_done && self.is_idle()
    }

    /// Each call must be answered. What it says is for the histories to judge.
    fn read_everything(&mut self) {
        let mut calls = Vec::new();
        for object in 0..self.objects.len() {
            let mut ops = vec![self.read(object)];
            ops.extend(
                self.erasure(self.objects[object].pg).is_none().then(|| self.read_omap(object)),
            );
            if object == 0 || self.objects[object - 1].pool != self.objects[object].pool {
                ops.push(Op::List(every_key()));
            }
            let standing = self
                .snapshots_of(object)
                .into_iter()
                .filter(|&it| !self.snapshots[it].is_withdrawn);
            for snapshot in standing.map(Some).chain([None]) {
                calls.extend(ops.iter().map(|op| (object, op.clone(), snapshot)));
            }
        }
        let begin = |(object, op, snapshot)| {
            self.begin(object % self.cluster.clients.len(), object, (op, snapshot), PATIENCE)
        };
        for ticket in calls.into_iter().map(begin).collect::<Vec<_>>() {
            self.cluster.wait_for("a last read", |cluster| cluster.result(ticket).is_some());
            let result = self.cluster.result(ticket);
            let is_answer =
                matches!(result, Some(Ok(_) | Err(CallError::Refused(Refusal::NotFound))));
            assert!(is_answer, "a last read gave {result:?}\n{}", self.cluster.describe());
        }
        self.collect();
    }
}
