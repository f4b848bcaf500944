//! What the PGs of one OSD have in common.

mod link;
mod request;
mod turns;
mod wishes;

use std::collections::BTreeSet;

use shoal_map::{PgId, Time};

pub(crate) use self::link::Links;
pub(crate) use self::request::{Admitted, Caller, Parked, Wait};
pub(crate) use self::turns::{Turns, Urgency};
pub(crate) use self::wishes::Wishes;
use crate::budget::Budget;
use crate::reserver::Reserver;
use crate::{Effect, Notice};

#[derive(Debug, Default)]
pub(crate) struct Shared {
    pub(crate) effects: Vec<Effect>,
    pub(crate) links: Links,
    pub(crate) local_slots: Reserver,
    pub(crate) remote_slots: Reserver,
    pub(crate) rops: Budget,
    pub(crate) turns: Turns,
    pub(crate) wishes: Wishes,
    /// PGs to look at again at a set time.
    pub(crate) alarms: BTreeSet<(Time, PgId)>,
    requests: Budget,
    parked_bytes: [Budget; 2],
    last_id: u64,
}

impl Shared {
    /// A number that this process gives out once, so that a late answer matches nothing.
    pub(crate) fn new_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    pub(crate) fn notify(&mut self, notice: Notice) {
        self.effects.push(Effect::Notice(notice));
    }
}
