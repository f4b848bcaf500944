//! The order in which PGs may start recovery ops, and how those yield to clients.
//!
//! A client's write waits behind whatever is ahead of it on the wire and on the disk. So while there
//! are clients, rops are few and small, and start in the gaps between requests; otherwise they run
//! flat out.

use std::collections::VecDeque;
use std::time::Duration;

use shoal_map::{Options, PgId, Time};

pub(crate) const MAX_OBJECTS_PER_ROP: usize = 128;
/// A client's request counts as load for this long.
const BUSY_FOR: Duration = Duration::from_millis(50);
/// A stream of them adds up to this. Clients who are held up send nothing, and to take that for quiet
/// would hold them up further.
const LONGEST_BUSY: Duration = Duration::from_millis(250);
/// So that clients who leave no gap cannot stop recovery. It outlasts most bursts.
const LONGEST_YIELD: Duration = Duration::from_millis(32);
/// It halves with each turn that found no gap, this many times: such load is there to stay.
const MOST_HALVINGS: u32 = 2;

/// What the OSD has in hand.
#[derive(Clone, Copy)]
pub(crate) struct Load {
    pub(crate) rops: usize,
    pub(crate) requests: usize,
}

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
    /// That turn, or when a PG next asked for one.
    yielding_since: Time,
    halvings: u32,
    busy_until: Time,
}

impl Turns {
    pub(crate) fn ask(&mut self, now: Time, pg: PgId, urgency: Urgency) {
        if urgency == Urgency::Background && self.background.is_empty() {
            self.yielding_since = now;
        }
        let queue = match urgency {
            Urgency::Client => &mut self.client,
            Urgency::Background => &mut self.background,
        };
        if !queue.contains(&pg) {
            queue.push_back(pg);
        }
    }

    pub(crate) fn note_client(&mut self, now: Time) {
        self.busy_until = (self.busy_until.max(now) + BUSY_FOR).min(now + LONGEST_BUSY);
    }

    pub(crate) fn is_busy(&self, now: Time) -> bool {
        now < self.busy_until
    }

    pub(crate) fn limits(&self, now: Time, options: &Options, urgency: Urgency) -> RopLimits {
        let (mut active, most) = (options.osd_recovery_max_active, options.osd_recovery_max_chunk);
        let mut bytes = most;
        if urgency == Urgency::Background && self.is_busy(now) {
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
        load: Load,
    ) -> Option<(PgId, Urgency)> {
        if load.rops < options.osd_recovery_max_active
            && let Some(pg) = self.client.pop_front()
        {
            return Some((pg, Urgency::Client));
        }
        if self.next_background_turn(now, options, load)? > now {
            return None;
        }
        self.background.pop_front().map(|pg| (pg, Urgency::Background))
    }

    pub(crate) fn took_background_turn(&mut self, now: Time, load: Load) {
        (self.last_background_turn, self.yielding_since) = (Some(now), now);
        self.halvings =
            if self.must_yield(now, load) { (self.halvings + 1).min(MOST_HALVINGS) } else { 0 };
    }

    /// `None` if no PG waits for one, or a rop must end first.
    pub(crate) fn next_background_turn(
        &self,
        now: Time,
        options: &Options,
        load: Load,
    ) -> Option<Time> {
        let rested = self.last_background_turn.map(|last| last + options.osd_recovery_sleep);
        let yielded = (self.must_yield(now, load))
            .then(|| self.yielding_since + LONGEST_YIELD / (1 << self.halvings));
        let has_room = load.rops < self.limits(now, options, Urgency::Background).active;
        (has_room && !self.background.is_empty()).then(|| rested.max(yielded).unwrap_or(Time::ZERO))
    }

    fn must_yield(&self, now: Time, load: Load) -> bool {
        self.is_busy(now) && load.requests > 0
    }
}

#[cfg(test)]
mod tests {
    use shoal_map::PoolId;

    use super::*;

    #[test]
    fn recovery_waits_for_a_gap_between_requests_but_not_for_long() {
        let (options, pg) = (Options::default(), PgId { pool: PoolId(1), seed: 0 });
        let (mut turns, start) = (Turns::default(), Time::from_origin(Duration::from_secs(1)));
        turns.ask(start, pg, Urgency::Background);
        turns.took_background_turn(start, Load { rops: 0, requests: 0 });
        let next = |turns: &Turns, now, rops, requests| {
            turns.next_background_turn(now, &options, Load { rops, requests })
        };
        let (few, most) = (options.osd_recovery_busy_max_active, options.osd_recovery_max_active);
        assert_eq!(next(&turns, start, most - 1, 0), Some(start));

        turns.note_client(start);
        assert_eq!(next(&turns, start, 0, 0), Some(start));
        assert_eq!(next(&turns, start, 0, 1), Some(start + LONGEST_YIELD));
        assert_eq!(next(&turns, start, few, 0), None);
        // A request that is stuck is no load.
        assert_eq!(next(&turns, start + BUSY_FOR, few, 1), Some(start));

        (0..100).for_each(|_| turns.note_client(start));
        assert_eq!(next(&turns, start + 4 * BUSY_FOR, few, 0), None);
        assert_eq!(next(&turns, start + LONGEST_BUSY, few, 0), Some(start));

        turns.ask(start, pg, Urgency::Client);
        let turn = turns.next(start, &options, Load { rops: few, requests: 1 });
        assert_eq!(turn, Some((pg, Urgency::Client)));
    }

    #[test]
    fn the_first_turn_yields_too_and_lasting_load_is_given_less_time() {
        let (options, pg) = (Options::default(), PgId { pool: PoolId(1), seed: 0 });
        let (mut turns, mut now) = (Turns::default(), Time::from_origin(Duration::from_secs(1)));
        let waits = [1, 1, 1, 1, 0, 1].map(|requests| {
            let load = Load { rops: 0, requests };
            turns.note_client(now);
            turns.ask(now, pg, Urgency::Background);
            let wait = turns.next_background_turn(now, &options, load).unwrap().max(now).since(now);
            now += wait;
            assert_eq!(turns.next(now, &options, load), Some((pg, Urgency::Background)));
            turns.took_background_turn(now, load);
            wait.as_millis()
        });
        assert_eq!(waits, [32, 16, 8, 8, 0, 32]);
    }
}
