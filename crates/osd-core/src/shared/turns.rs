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
/// So that clients who leave no gap cannot stop recovery.
const LONGEST_YIELD: Duration = Duration::from_millis(8);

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
        self.busy_until = (self.busy_until.max(now) + BUSY_FOR).min(now + LONGEST_BUSY);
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

    pub(crate) fn took_background_turn(&mut self, now: Time) {
        self.last_background_turn = Some(now);
    }

    /// `None` if no PG waits for one, or a rop must end first.
    pub(crate) fn next_background_turn(
        &self,
        now: Time,
        options: &Options,
        load: Load,
    ) -> Option<Time> {
        let must_yield = now < self.busy_until && load.requests > 0;
        let pause =
            options.osd_recovery_sleep.max(if must_yield { LONGEST_YIELD } else { Duration::ZERO });
        let rested = self.last_background_turn.map(|last| last + pause);
        let has_room = load.rops < self.limits(now, options, Urgency::Background).active;
        (has_room && !self.background.is_empty()).then(|| rested.unwrap_or(Time::ZERO))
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
        turns.ask(pg, Urgency::Background);
        turns.took_background_turn(start);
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

        turns.ask(pg, Urgency::Client);
        let turn = turns.next(start, &options, Load { rops: few, requests: 1 });
        assert_eq!(turn, Some((pg, Urgency::Client)));
    }
}
