//! What the PGs of one OSD have in common.

mod gate;
mod link;
mod pace;
mod request;
mod space;
mod turns;
mod wishes;

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use shoal_map::{Epoch, OsdId, PgId, Time};
use shoal_protocol::report::Slots;

use self::gate::Gate;
pub(crate) use self::link::{Letter, Links};
use self::pace::Pacer;
pub(crate) use self::request::{Admitted, Caller, Parked, Wait};
use self::space::Space;
use self::turns::Load;
pub(crate) use self::turns::{MAX_OBJECTS_PER_ROP, RopLimits, Turns, Urgency};
pub(crate) use self::wishes::Wishes;
use crate::budget::Budget;
use crate::reserver::Reserver;
use crate::{Effect, Notice};

#[derive(Debug, Default)]
pub(crate) struct Shared {
    pub(crate) effects: Vec<Effect>,
    /// Of the events in hand. No lease rests on it.
    pub(crate) latest: Time,
    pub(crate) links: Links,
    /// Between two shards on this OSD, each with the epoch of its sending.
    pub(crate) own_letters: VecDeque<(Epoch, Letter)>,
    pub(crate) local_slots: Reserver,
    pub(crate) remote_slots: Reserver,
    pub(crate) rops: Budget,
    pub(crate) turns: Turns,
    pub(crate) pacer: Pacer,
    pub(crate) scrubs: Gate,
    pub(crate) trims: Gate,
    /// The bytes of the shards that reads are waiting for.
    pub(crate) gathering: Budget,
    /// How many each OSD has yet to answer, of reads that are over.
    pub(crate) overdue_pulls: BTreeMap<OsdId, Budget>,
    pub(crate) space: Space,
    pub(crate) wishes: Wishes,
    /// PGs to look at again at a set time.
    pub(crate) alarms: BTreeSet<(Time, PgId)>,
    requests: Budget,
    parked_bytes: [Budget; 2],
    last_id: u64,
    /// One moment on both clocks.
    started: (Time, u64),
}

impl Shared {
    pub(crate) fn load(&self) -> Load {
        Load { rops: self.rops.used(), requests: self.requests.used() }
    }

    pub(crate) fn new(now: Time, unix_ms: u64, capacity_bytes: u64) -> Self {
        let mut shared = Self { started: (now, unix_ms), ..Self::default() };
        shared.space.capacity = capacity_bytes;
        shared
    }

    pub(crate) fn slots(&self, now: Time) -> Slots {
        Slots { local: self.local_slots.claims(now), remote: self.remote_slots.claims(now) }
    }

    /// It only schedules scrubs and labels history, so it need not be exact.
    pub(crate) fn unix_ms(&self, now: Time) -> u64 {
        self.started.1 + now.since(self.started.0).as_millis() as u64
    }

    /// A number that this process gives out once, so that a late answer matches nothing.
    pub(crate) fn new_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    pub(crate) fn notify(&mut self, notice: Notice) {
        self.effects.push(Effect::Notice(notice));
    }
}
