//! The order in which PGs may start recovery ops, and how those yield to clients.
//!
//! A client's write waits behind whatever is ahead of it on the wire and on the disk. So while there
//! are clients, rops are few and small; otherwise they run flat out.

use std::collections::VecDeque;
use std::time::Duration;

use shoal_map::{Options, PgId, Time};

pub(crate) const MAX_OBJECTS_PER_ROP: usize = 128;
/// A client's request counts as load for this long.
const BUSY_FOR: Duration = Duration::from_millis(50);

#[derive(Clone, Copy)]
pub(crate) struct RopLimits {
    pub(crate) active: usize,
    pub(crate) bytes: usize,
    pub(crate) objects: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Urgency {
    /// A client waits for the object. It needs no slot and does not sleep.
    Client,
    Background,
}

#[derive(Debug, Default)]
pub(crate) struct Turns {
    client: VecDeque<PgId>,
    background: VecDeque<PgId>,
    last_background_turn: Option<Time>,
    busy_until: Time,
}

impl Turns {
    pub(crate) fn ask(&mut self, pg: PgId, urgency: Urgency) {
        let queue = match urgency {
            Urgency::Client => &mut self.client,
            Urgency::Background => &mut self.background,
        };
        if !queue.contains(&pg) {
            queue.push_back(pg);
        }
    }

    pub(crate) fn note_client(&mut self, now: Time) {
        self.busy_until = now + BUSY_FOR;
    }

    pub(crate) fn limits(&self, now: Time, options: &Options, urgency: Urgency) -> RopLimits {
        let (mut active, most) = (options.osd_recovery_max_active, options.osd_recovery_max_chunk);
        let mut bytes = most;
        if urgency == Urgency::Background && now < self.busy_until {
            active = active.min(options.osd_recovery_busy_max_active);
            bytes = bytes.min(options.osd_recovery_busy_max_chunk);
        }
        RopLimits { active, bytes, objects: (MAX_OBJECTS_PER_ROP * bytes).div_ceil(most) }
    }

    /// A PG that has more to do after its turn asks again, and so goes to the back.
    pub(crate) fn next(
        &mut self,
        now: Time,
        options: &Options,
        running: usize,
    ) -> Option<(PgId, Urgency)> {
        if running < options.osd_recovery_max_active
            && let Some(pg) = self.client.pop_front()
        {
            return Some((pg, Urgency::Client));
        }
        if self.next_background_turn(now, options, running)? > now {
            return None;
        }
        self.background.pop_front().map(|pg| (pg, Urgency::Background))
    }

    pub(crate) fn took_background_turn(&mut self, now: Time) {
        self.last_background_turn = Some(now);
    }

    /// `None` if no PG waits for one, or a rop must end first.
    pub(crate) fn next_background_turn(
        &self,
        now: Time,
        options: &Options,
        running: usize,
    ) -> Option<Time> {
        let rested = self.last_background_turn.map(|last| last + options.osd_recovery_sleep);
        let has_room = running < self.limits(now, options, Urgency::Background).active;
        (has_room && !self.background.is_empty()).then(|| rested.unwrap_or(Time::ZERO))
    }
}
