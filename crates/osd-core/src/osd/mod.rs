//! The OSD as a whole: it routes events to PGs and shares its resources among them.

mod boot;
mod heartbeat;
mod maps;
mod reporter;
mod routing;
mod running;

use std::collections::BTreeMap;
use std::sync::Arc;

use shoal_map::{Epoch, Location, MapHistory, Options, OsdId, OsdMap, PgId, Time};
use shoal_protocol::api::{PgQuery, Reservations};
use shoal_protocol::monitor::{FromMonitor, OsdRequest, REPORT_INTERVAL, ToMonitor};
use shoal_protocol::pg::{CopyId, ReserverKind};
use shoal_store_model::StoredCopy;
use uuid::Uuid;

use self::boot::Life;
use self::routing::Early;
use self::running::Running;
use crate::pg::LocalCopy;
use crate::shared::Shared;
use crate::{Effect, Event, Notice};

#[derive(Clone, Debug)]
pub struct OsdConfig {
    pub uuid: Uuid,
    /// From [`Notice::Booted`] in an earlier run.
    pub id: Option<OsdId>,
    /// Random for each process.
    pub nonce: u64,
    pub address: String,
    pub location: Location,
    /// As [`shoal_map::Osd::seat`].
    pub seat: String,
    /// Sets its weight. [`Event::Space`] may say that less is to be had.
    pub capacity_bytes: u64,
    /// The wall clock now, by which scrubs are scheduled.
    pub unix_ms: u64,
}

/// What keeps an OSD's copies from being level with the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lag {
    None,
    /// Some PG has yet to find out what its copy here lacks.
    Peering,
    Healing,
}

/// An OSD, without I/O.
///
/// Give it events with [`Osd::handle`]. After each batch of them, and at [`Osd::next_deadline`],
/// call [`Osd::poll`] and carry out the effects in order. Time must never go back, and must be
/// read after the events that it comes with were received: read leases rest on that.
#[derive(Debug)]
pub struct Osd {
    config: OsdConfig,
    maps: Option<MapHistory>,
    life: Life,
    is_stopping: bool,
    shared: Shared,
    early: Early,
    /// Once a second, everything that the monitor has yet to act on is sent again.
    next_beat: Time,
}

impl Osd {
    /// Every `state_path` that a primary can be in.
    pub const PRIMARY_PATHS: &[&str] = &[
        "Started/Primary/Peering/GetInfo",
        "Started/Primary/Peering/Down",
        "Started/Primary/Peering/Incomplete",
        "Started/Primary/WaitActingChange",
        "Started/Primary/Peering/GetLog",
        "Started/Primary/Peering/GetMissing",
        "Started/Primary/Peering/WaitUpThru",
        "Started/Primary/Peering/WaitLeases",
        "Started/Primary/Active/Activating",
        "Started/Primary/Active/WaitLocalRecoveryReserved",
        "Started/Primary/Active/WaitRemoteRecoveryReserved",
        "Started/Primary/Active/Recovering",
        "Started/Primary/Active/NotRecovering",
        "Started/Primary/Active/WaitLocalBackfillReserved",
        "Started/Primary/Active/WaitRemoteBackfillReserved",
        "Started/Primary/Active/Backfilling",
        "Started/Primary/Active/NotBackfilling",
        "Started/Primary/Active/Recovered",
        "Started/Primary/Active/Clean",
    ];

    pub fn new(now: Time, config: OsdConfig, copies: Vec<StoredCopy>) -> Self {
        let copies: BTreeMap<CopyId, LocalCopy> =
            copies.into_iter().map(|copy| (copy.id, LocalCopy::load(now, copy))).collect();
        Self {
            shared: Shared::new(now, config.unix_ms, config.capacity_bytes),
            config,
            maps: None,
            life: Life::Booting(copies),
            is_stopping: false,
            early: Early::default(),
            next_beat: now + REPORT_INTERVAL,
        }
    }

    pub fn handle(&mut self, now: Time, event: Event) {
        self.shared.latest = now;
        match event {
            Event::MonitorConnected => {
                self.subscribe();
                self.next_beat = now;
            }
            Event::Monitor(FromMonitor::Maps(update)) => self.on_maps(now, update),
            Event::Monitor(FromMonitor::BootRefused(reason)) => {
                self.shared.notify(Notice::BootRefused(reason));
            }
            Event::Monitor(FromMonitor::LatestEpoch { .. }) => {}
            Event::PeerConnected(peer) => self.shared.links.reconnected(now, peer),
            Event::PeerRefused(peer) => {
                if let Life::Running(running) = &mut self.life {
                    running.heartbeats.refused(peer);
                }
            }
            Event::Peer(message) => self.on_peer(now, message),
            Event::Client(session, message) => self.on_client(now, session, message),
            Event::Committed(after, usage) => self.on_committed(now, after, usage),
            Event::Read(after, result) => self.on_read(now, after, result),
            Event::Space { used_bytes, capacity_bytes } => {
                if capacity_bytes < self.shared.space.capacity / 2 {
                    // Credit that is out must be reviewed at once.
                    self.next_beat = now;
                }
                (self.shared.space.used, self.shared.space.capacity) = (used_bytes, capacity_bytes);
            }
            Event::Operator(ticket, pg, action) => self.on_operator(now, ticket, pg, action),
            Event::Stop => self.stop(now),
        }
    }

    /// Runs the timers and whatever the events have made possible.
    pub fn poll(&mut self, now: Time) -> Vec<Effect> {
        self.shared.latest = now;
        let is_beat = self.next_beat <= now;
        if is_beat {
            self.next_beat = now + REPORT_INTERVAL;
            self.early.expire(now, &mut self.shared);
            self.shared.pacer.on_beat(now);
            self.ask_to_boot();
        }
        if let Life::Running(running) = &mut self.life {
            running.follow_up(now, &mut self.shared, is_beat);
            self.shared.pacer.tick(now, running.map.options());
            let mut requests = running.requests(now, &mut self.shared, is_beat);
            requests.extend((self.is_stopping && is_beat).then_some(OsdRequest::Stopping));
            let sign = |request| Effect::Monitor(ToMonitor::Osd { from: running.me, request });
            self.shared.effects.extend(requests.into_iter().map(sign));
        }
        std::mem::take(&mut self.shared.effects)
    }

    pub fn next_deadline(&self) -> Time {
        let running = self.running().map(|running| running.next_deadline(&self.shared));
        running.map_or(self.next_beat, |deadline| deadline.min(self.next_beat))
    }

    pub fn map(&self) -> Option<&Arc<OsdMap>> {
        self.maps.as_ref().map(MapHistory::latest)
    }

    /// Whether its latest map shows this boot.
    pub fn is_up(&self) -> bool {
        self.running().is_some()
    }

    /// The greatest among its PGs, or `None` if it is not up.
    pub fn lag(&self) -> Option<Lag> {
        let running = self.running()?;
        Some(running.pgs.values().map(|pg| pg.lag(running.me.osd)).max().unwrap_or(Lag::None))
    }

    pub fn rops_active(&self) -> usize {
        self.shared.rops.used()
    }

    /// Local and remote.
    pub fn slots_held(&self) -> (usize, usize) {
        (self.shared.local_slots.held(), self.shared.remote_slots.held())
    }

    /// Of each of its PGs, in any role, as of the last poll.
    pub fn state_paths(&self) -> impl Iterator<Item = &'static str> {
        self.running().into_iter().flat_map(|it| it.pgs.values()).filter_map(|pg| pg.state_path())
    }

    pub fn reservations(&self, now: Time) -> Reservations {
        let options = self.map().map_or_else(Options::default, |map| map.options().clone());
        let slots = self.shared.slots(now);
        Reservations {
            local_reservations: slots.dump(ReserverKind::Local, &options),
            remote_reservations: slots.dump(ReserverKind::Remote, &options),
        }
    }

    /// `None` if this OSD is not up, or has nothing to do with the PG.
    pub fn query(&self, now: Time, pg: PgId) -> Option<PgQuery> {
        let running = self.running()?;
        Some(running.pgs[&running.foremost(pg)?].query(
            now,
            self.shared.unix_ms(now),
            running.me.osd,
            &running.map,
        ))
    }

    fn running(&self) -> Option<&Running> {
        match &self.life {
            Life::Running(running) => Some(running),
            Life::Booting(_) => None,
        }
    }

    fn epoch(&self) -> Epoch {
        self.map().map_or(Epoch::ZERO, |map| map.epoch())
    }

    fn subscribe(&mut self) {
        let subscribe = ToMonitor::Subscribe { have: self.epoch(), every_epoch: true };
        self.shared.effects.push(Effect::Monitor(subscribe));
    }
}
