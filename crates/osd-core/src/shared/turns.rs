//! The order in which PGs may start recovery ops.

use std::collections::VecDeque;

use shoal_map::{Options, PgId, Time};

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

    /// A PG that has more to do after its turn asks again, and so goes to the back.
    pub(crate) fn next(&mut self, now: Time, options: &Options) -> Option<(PgId, Urgency)> {
        if let Some(pg) = self.client.pop_front() {
            return Some((pg, Urgency::Client));
        }
        if self.next_background_turn(options)? > now {
            return None;
        }
        self.background.pop_front().map(|pg| (pg, Urgency::Background))
    }

    pub(crate) fn took_background_turn(&mut self, now: Time) {
        self.last_background_turn = Some(now);
    }

    /// `None` if no PG waits for one.
    pub(crate) fn next_background_turn(&self, options: &Options) -> Option<Time> {
        let rested = self.last_background_turn.map(|last| last + options.osd_recovery_sleep);
        (!self.background.is_empty()).then(|| rested.unwrap_or(Time::ZERO))
    }
}
