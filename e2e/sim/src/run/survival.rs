//! Destroying data, and knowing from the disks alone whether a good copy survives.
//!
//! An object is released from the check only here, at the moment when its last good copy goes.

use shoal_map::{PgId, Version};
use shoal_protocol::object::ByteRange;
use shoal_protocol::pg::{CopyId, Cursor};
use shoal_store_model::{ReadError, StoredCopy};

use super::Run;
use super::history::{Object, Span};
use crate::Node;
use crate::journal::version_on;
use crate::osd::Process;

/// Fewer OSDs than this are never left.
const MIN_LIVING: usize = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Held {
    Absent,
    Good(Version),
    Damaged,
}

/// A copy that the PG still counts on: one from its last clean interval, or a later one.
pub(super) struct Holder {
    pub(super) osd: u32,
    pub(super) copy: StoredCopy,
    /// It is whole, and saw the PG's latest start. So its log has every acknowledged write.
    pub(super) is_current: bool,
}

impl Run {
    /// Kills the OSD, and counts its disk as lost from now on. A careful run stops at the kill,
    /// and returns false, if that would take the last good copy of anything.
    pub(super) fn destroy(&mut self, osd: u32) -> bool {
        self.cluster.kill(osd);
        // What it sent with its last breath may still change the other disks.
        let patience = std::time::Duration::from_secs(3);
        let is_silent = self.cluster.run_until(patience, |it| it.world.has_drained(Node::Osd(osd)));
        self.review_damage();
        if !is_silent || self.living().len() <= MIN_LIVING || !self.gone.insert(osd) {
            return false;
        }
        let doomed: Vec<usize> =
            self.pgs().into_iter().flat_map(|pg| self.doomed_for_good(pg)).collect();
        if !self.plan.is_reckless && !doomed.is_empty() {
            self.gone.remove(&osd);
            return false;
        }
        self.note(("destroyed", osd));
        self.tally("disks destroyed");
        self.pgs().into_iter().for_each(|pg| self.vouch_for(pg));
        doomed.into_iter().for_each(|object| self.release(object, "objects released: destroyed"));
        true
    }

    /// A careful run damages a copy only while another is good.
    pub(super) fn damage(&mut self, osd: u32, object: usize) {
        let (pg, id) = (self.objects[object].pg, self.objects[object].id.clone());
        let before = self.cluster.osds[osd as usize].disk.store.clone();
        let Some(copy) = self.cluster.stored_copy(osd, pg) else { return };
        let family = self.cluster.stored_objects(osd, pg).into_values().map(|it| it.object);
        let family: Vec<_> = family.filter(|it| it.name == id.name).collect();
        let Some(id) = self.rng.choice(family) else { return };
        if self.erasure(pg).is_none() && self.has_good_copy(object) {
            // No removal so far can be what takes the last one.
            self.cluster.world.journal.forget_removal(&id);
        }
        if !self.cluster.osds[osd as usize].disk.store.damage(copy.id, &id) {
            return;
        }
        let is_doomed = self.doomed(pg).contains(&object)
            || (self.is_delicate(pg) && self.frail(pg).contains(&object));
        let is_too_much = is_doomed || (self.erasure(pg).is_none() && !self.has_good_copy(object));
        if !self.plan.is_reckless && is_too_much {
            return self.cluster.osds[osd as usize].disk.store = before;
        }
        self.note(("damaged", osd, id));
        self.tally("copies damaged");
        self.objects[object].was_damaged = true;
        self.vouch_for(pg);
        if is_doomed {
            self.release(object, "objects released: damaged");
        }
    }

    /// Damage that nothing has read can outlast the good copies. The cluster must never bring
    /// that about by deleting one. A client can: its write may replace the last good copy and be
    /// rewound, or may patch only damaged ones. A careful run then takes the damage back.
    pub(super) fn review_damage(&mut self) {
        for pg in self.pgs() {
            if self.is_delicate(pg) {
                self.review_delicate(pg);
            }
        }
        for object in 0..self.objects.len() {
            let Object { pg, released: None, was_damaged: true, .. } = self.objects[object] else {
                continue;
            };
            let holders = self.holders(pg);
            let damaged: Vec<u32> = (holders.iter().map(|holder| holder.osd))
                .filter(|&osd| self.held(osd, object) == Held::Damaged)
                .collect();
            if damaged.is_empty()
                || holders.iter().any(|it| it.is_current && self.has_deleted(it, object))
                || self.has_good_copy(object)
                || self.is_on_stray(object)
            {
                continue;
            }
            let id = self.objects[object].id.clone();
            // If the damaged copies are older, what was removed is a write that was rewound.
            let journal = &self.cluster.world.journal;
            let is_newest =
                |&osd: &u32| self.read_on(osd, object, ByteRange::NONE) == Ok(journal.newest(&id));
            assert!(
                !(journal.has_removed_newest(&id) && damaged.iter().any(is_newest)),
                "the cluster has deleted the last good copy of {id:?}, and kept damaged ones"
            );
            if self.plan.is_reckless {
                self.release(object, "objects released: a write left only damaged copies");
            } else {
                self.note(("damage taken back", &id));
                self.tally("damage taken back, as a write left only damaged copies");
                for osd in damaged {
                    self.cluster.osds[osd as usize].disk.store.undo_damage(CopyId::whole(pg), &id);
                }
            }
        }
    }

    /// A copy that the PG no longer counts on has the newest version, so the cluster can get it.
    fn is_on_stray(&self, object: usize) -> bool {
        let Object { pg, id, .. } = &self.objects[object];
        let newest = self.cluster.world.journal.newest(id).map(Held::Good);
        let holders = self.holders(*pg);
        (self.living().into_iter())
            .filter(|&osd| holders.iter().all(|holder| holder.osd != osd))
            .any(|osd| Some(self.held(osd, object)) == newest)
    }

    /// Whether some living disk can read the version that the primary is looking for.
    pub(super) fn has_what_is_needed(&self, primary: u32, object: usize) -> bool {
        let Object { pg, id, .. } = &self.objects[object];
        let missing = self.cluster.stored_copy(primary, *pg).into_iter().flat_map(|it| it.missing);
        let need = missing.filter(|(it, _)| it == id).map(|(_, missing)| missing.need).next();
        let doubted = || self.read_on(primary, object, ByteRange::NONE).ok().flatten();
        need.or_else(doubted).is_some_and(|need| {
            self.living().into_iter().any(|osd| self.has_version(osd, object, need))
        })
    }

    /// Whether a good copy has what the clients last saw, or a later write that still stands.
    pub(super) fn has_good_copy(&self, object: usize) -> bool {
        let (told, holders) = (self.told(object), self.holders(self.objects[object].pg));
        let log = || holders.iter().filter(|it| it.is_current).flat_map(|it| &it.copy.log);
        holders.iter().any(|holder| match self.held(holder.osd, object) {
            Held::Good(version) if Some(version) > told => {
                holder.is_current || log().any(|entry| entry.version == version)
            }
            _ => told.is_some_and(|told| self.has_version(holder.osd, object, told)),
        })
    }

    pub(super) fn told(&self, object: usize) -> Option<Version> {
        self.cluster.world.journal.told(&self.objects[object].id.name)
    }

    pub(super) fn held(&self, osd: u32, object: usize) -> Held {
        let read = self.read_on(osd, object, ByteRange::Last(1));
        read.map_or(Held::Damaged, |version| version.map_or(Held::Absent, Held::Good))
    }

    /// In its head or in a clone.
    fn has_version(&self, osd: u32, object: usize, version: Version) -> bool {
        let Object { pg, id, .. } = &self.objects[object];
        self.is_readable(*pg, &[(osd, CopyId::whole(*pg))], id, version)
    }

    fn read_on(
        &self,
        osd: u32,
        object: usize,
        range: ByteRange,
    ) -> Result<Option<Version>, ReadError> {
        let Object { pg, id, .. } = &self.objects[object];
        version_on(&self.cluster.osds[osd as usize].disk.store, CopyId::whole(*pg), id, range)
    }

    pub(super) fn release(&mut self, object: usize, why: &'static str) {
        let steps = self.cluster.world.steps;
        self.objects[object].released = Some(Span::new(steps, steps).ended);
        self.note((why, self.objects[object].id.clone()));
        self.tally(why);
    }

    pub(super) fn holders(&self, pg: PgId) -> Vec<Holder> {
        let starts = self.cluster.world.journal.starts.get(&pg).copied().unwrap_or_default();
        let holder = |osd, copy: StoredCopy| {
            let started = copy.record.last_epoch_started;
            let is_current = copy.record.last_backfill == Cursor::End && started >= starts.latest;
            (copy.id.pg == pg && started >= starts.clean).then_some(Holder {
                osd,
                copy,
                is_current,
            })
        };
        let on = |osd| self.cluster.stored_copies(osd).filter_map(move |copy| holder(osd, copy));
        self.living().into_iter().flat_map(on).collect()
    }

    /// A delicate PG counts on no OSD that it has left behind and that may still store old writes.
    /// Those would replace what it has, and then be rewound.
    fn doomed_for_good(&mut self, pg: PgId) -> Vec<usize> {
        let latest = self.cluster.world.journal.starts.get(&pg).copied().unwrap_or_default().latest;
        let may_write = |it: &Process| {
            it.core.map().is_some_and(|map| map.epoch() < latest)
                || it.unsynced.iter().any(|(transaction, _)| transaction.copy.pg == pg)
        };
        let is_behind = |it: &Holder| {
            let process = self.cluster.osds[it.osd as usize].process.as_ref();
            self.is_delicate(pg) && !it.is_current && process.is_some_and(may_write)
        };
        let gone = self.gone.clone();
        let behind =
            Vec::from_iter(self.holders(pg).into_iter().filter(is_behind).map(|it| it.osd));
        self.gone.extend(behind);
        let doomed = self.doomed(pg);
        self.gone = gone;
        doomed
    }

    /// The PG's objects that are not released, though the living disks cannot vouch for them.
    fn doomed(&self, pg: PgId) -> Vec<usize> {
        let stranded = if self.is_delicate(pg) { self.stranded(pg) } else { Vec::new() };
        if self.erasure(pg).is_some() {
            return stranded;
        }
        let holders = self.holders(pg);
        let has_log = holders.iter().any(|holder| holder.is_current);
        let survives = |it| has_log && self.survives(it, &holders) && !stranded.contains(&it);
        self.checked(pg).filter(|&it| !survives(it)).collect()
    }

    /// The PG's objects that are not released.
    pub(super) fn checked(&self, pg: PgId) -> impl Iterator<Item = usize> {
        (0..self.objects.len())
            .filter(move |&it| self.objects[it].pg == pg && self.objects[it].released.is_none())
    }

    pub(super) fn is_released(&self, pg: PgId, name: &str) -> bool {
        self.checked(pg).all(|it| *self.objects[it].id.name != *name)
    }

    fn has_deleted(&self, holder: &Holder, object: usize) -> bool {
        self.held(holder.osd, object) == Held::Absent
            && holder.copy.missing.iter().all(|(missing, _)| *missing != self.objects[object].id)
    }

    /// Either the version that clients were told of is there, or it has been replaced everywhere.
    fn survives(&self, object: usize, holders: &[Holder]) -> bool {
        let (id, told) = (&self.objects[object].id, self.told(object));
        let Some(told) = told else { return true };
        let has_it = |holder: &Holder| {
            holder.copy.record.last_backfill.covers(id)
                && self.has_version(holder.osd, object, told)
        };
        let has_later = |holder: &Holder| match self.held(holder.osd, object) {
            Held::Good(version) => version > told,
            Held::Absent => self.has_deleted(holder, object),
            Held::Damaged => false,
        };
        holders.iter().any(has_it) || holders.iter().filter(|it| it.is_current).all(has_later)
    }
}
