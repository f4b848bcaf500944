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
/// The most time that recovery saves up to wait for gaps. It outlasts most bursts.
const LONGEST_YIELD: Duration = Duration::from_millis(32);
/// A rop earns this part of its own time for that. So clients who leave no gap take at most a
/// fixed share of recovery's time, however fast the machine is.
const YIELD_DIVISOR: u32 = 2;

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
    /// From then on, a turn no longer waits for a gap.
    yields_until: Time,
    busy_until: Time,
}

impl Turns {
    pub(crate) fn ask(&mut self, now: Time, pg: PgId, urgency: Urgency) {
        let has_paused = self.last_background_turn.is_none_or(|last| last + LONGEST_BUSY <= now);
        if urgency == Urgency::Background && self.background.is_empty() && has_paused {
            self.yields_until = now + LONGEST_YIELD;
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

    pub(crate) fn took_background_turn(&mut self, now: Time) {
        self.last_background_turn = Some(now);
    }

    pub(crate) fn background_rop_ended(&mut self, now: Time, options: &Options, started: Time) {
        let (took, latest) = (now.since(started), now + LONGEST_YIELD);
        // Otherwise rops that run side by side would be held to the pace of one.
        let active = self.limits(now, options, Urgency::Background).active as u32;
        let earned = self.yields_until.max(started) + (took + took / YIELD_DIVISOR) / active;
        self.yields_until = if self.is_busy(now) { earned.min(latest) } else { latest };
    }

    /// `None` if no PG waits for one, or a rop must end first.
    pub(crate) fn next_background_turn(
        &self,
        now: Time,
        options: &Options,
        load: Load,
    ) -> Option<Time> {
        let rested = self.last_background_turn.map(|last| last + options.osd_recovery_sleep);
        let yielded = (self.is_busy(now) && load.requests > 0).then_some(self.yields_until);
        let has_room = load.rops < self.limits(now, options, Urgency::Background).active;
        (has_room && !self.background.is_empty()).then(|| rested.max(yielded).unwrap_or(Time::ZERO))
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

        turns.ask(start, pg, Urgency::Client);
        let turn = turns.next(start, &options, Load { rops: few, requests: 1 });
        assert_eq!(turn, Some((pg, Urgency::Client)));
    }

    /// Runs a rop for each step, of `(requests in hand, pause before it, its time)`, and gives how
    /// long each waited. Times are in milliseconds.
    fn waits<const N: usize>(options: &Options, steps: [(usize, u64, u64); N]) -> [u128; N] {
        let pg = PgId { pool: PoolId(1), seed: 0 };
        let (mut turns, mut now) = (Turns::default(), Time::from_origin(Duration::from_secs(1)));
        steps.map(|(requests, pause, took)| {
            let load = Load { rops: 0, requests };
            now += Duration::from_millis(pause);
            (0..5 * requests).for_each(|_| turns.note_client(now));
            turns.ask(now, pg, Urgency::Background);
            let started = turns.next_background_turn(now, options, load).unwrap().max(now);
            assert_eq!(turns.next(started, options, load), Some((pg, Urgency::Background)));
            turns.took_background_turn(started);
            let wait = started.since(now);
            now = started + Duration::from_millis(took);
            turns.background_rop_ended(now, options, started);
            wait.as_millis()
        })
    }

    #[test]
    fn without_gaps_a_rop_waits_half_as_long_as_the_last_one_took() {
        let steps = [4, 20, 2, 200, 2].map(|took| (1, 0, took));
        assert_eq!(waits(&Options::default(), steps), [32, 2, 10, 1, 32]);
    }

    #[test]
    fn time_saved_by_gaps_is_kept_for_a_burst_and_only_once() {
        let (busy, gap) = ((1, 0, 4), (0, 0, 4));
        let steps = [busy, gap, gap, busy, busy];
        assert_eq!(waits(&Options::default(), steps), [32, 0, 0, 6, 2]);
    }

    #[test]
    fn the_whole_wait_comes_back_after_a_pause_or_a_rop_with_no_clients() {
        let steps = [(0, 0, 4), (1, 0, 4), (1, 100, 4), (1, 300, 4)];
        assert_eq!(waits(&Options::default(), steps), [0, 32, 0, 32]);
    }

    #[test]
    fn a_lone_rop_earns_no_wait_where_two_are_allowed() {
        let mut options = Options::default();
        options.osd_recovery_busy_max_active = 2;
        assert_eq!(waits(&options, [(1, 0, 4); 3]), [32, 0, 0]);
    }
}
