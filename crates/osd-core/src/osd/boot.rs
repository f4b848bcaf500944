//! Booting, being marked down, and stopping.

use std::collections::BTreeMap;

use shoal_map::Time;
use shoal_protocol::monitor::{Boot, Incarnation, ToMonitor};
use shoal_protocol::pg::CopyId;

use super::Osd;
use super::running::Running;
use crate::pg::LocalCopy;
use crate::{Effect, Notice};

#[derive(Debug)]
pub(super) enum Life {
    /// No map shows this boot yet. The copies lie still, and no peer or client is served.
    Booting(BTreeMap<CopyId, LocalCopy>),
    Running(Running),
}

impl Osd {
    /// Starts or ends this incarnation, if the latest map says so.
    pub(super) fn follow_own_entry(&mut self, now: Time) {
        let Some(maps) = &self.maps else { return };
        let map = maps.latest();
        match &mut self.life {
            Life::Running(running) if running.is_current(running.me, map) => {}
            Life::Running(_) => {
                self.end_incarnation();
                let notice =
                    if self.is_stopping { Notice::Stopped } else { Notice::WronglyMarkedDown };
                self.shared.notify(notice);
            }
            Life::Booting(copies) => {
                let entry = map.osd_by_uuid(self.config.uuid);
                let Some(entry) = entry.filter(|entry| entry.boot_nonce == self.config.nonce)
                else {
                    return;
                };
                self.config.id = Some(entry.id);
                if !entry.is_up {
                    // This boot came and went between two looks at the map.
                    self.config.nonce = self.config.nonce.wrapping_add(1);
                } else if !self.is_stopping {
                    let me = Incarnation { osd: entry.id, up_from: entry.up_from };
                    self.shared.notify(Notice::Booted { id: me.osd, epoch: me.up_from });
                    let copies = std::mem::take(copies);
                    self.life =
                        Life::Running(Running::new(now, me, maps, copies, &mut self.shared));
                    self.next_beat = now;
                }
            }
        }
    }

    pub(super) fn end_incarnation(&mut self) {
        let epoch = self.epoch();
        let copies = match std::mem::replace(&mut self.life, Life::Booting(BTreeMap::new())) {
            Life::Booting(copies) => copies,
            Life::Running(running) => {
                self.config.nonce = self.config.nonce.wrapping_add(1);
                running.end(epoch, &mut self.shared)
            }
        };
        self.life = Life::Booting(copies);
    }

    pub(super) fn ask_to_boot(&mut self) {
        let Life::Booting(copies) = &self.life else { return };
        if self.is_stopping || self.maps.is_none() {
            return;
        }
        // Its disk may be ahead of monitors that were put back to an older state.
        let seen = copies.values().map(LocalCopy::newest_epoch).fold(self.epoch(), Ord::max);
        self.shared.effects.push(Effect::Monitor(ToMonitor::Boot(Boot {
            uuid: self.config.uuid,
            id: self.config.id,
            nonce: self.config.nonce,
            seen,
            highest_pool: copies.keys().map(|copy| copy.pg.pool).max(),
            address: self.config.address.clone(),
            location: self.config.location.clone(),
            seat: self.config.seat.clone(),
            capacity_bytes: self.config.capacity_bytes,
        })));
    }

    /// It serves on until it is marked down, so that clients move straight to the next primary.
    pub(super) fn stop(&mut self, now: Time) {
        self.is_stopping = true;
        self.next_beat = now;
        if !self.is_up() {
            self.shared.notify(Notice::Stopped);
        }
    }
}
