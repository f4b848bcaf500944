//! Hands out an OSD's recovery slots: higher priority first, and equals in order of arrival.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Duration;

use shoal_map::{Options, PgId, Time};
use shoal_protocol::pg::RecoveryKind;
use shoal_protocol::report;

#[derive(Debug, Default)]
pub(crate) struct Reserver {
    queue: BTreeMap<Place, Claim>,
    places: BTreeMap<PgId, Place>,
    holders: BTreeMap<PgId, Claim>,
    arrivals: u64,
}

type Place = (Reverse<u8>, u64);

#[derive(Debug)]
struct Claim {
    pg: PgId,
    kind: RecoveryKind,
    priority: u8,
    since: Time,
    /// It has been told to give up its slot, and holds it until it does.
    is_preempted: bool,
}

impl Reserver {
    /// A PG has one claim at most. If it holds a slot, it keeps it for the new work.
    pub(crate) fn request(&mut self, now: Time, pg: PgId, kind: RecoveryKind, priority: u8) {
        let claim = Claim { pg, kind, priority, since: now, is_preempted: false };
        if let Some(held) = self.holders.get_mut(&pg) {
            *held = Claim { is_preempted: held.is_preempted, ..claim };
            return;
        }
        self.release(pg);
        self.enqueue(claim);
    }

    pub(crate) fn reprioritize(&mut self, pg: PgId, priority: u8) {
        if let Some(held) = self.holders.get_mut(&pg) {
            held.priority = priority;
        } else if let Some(claim) = self.places.get(&pg).and_then(|place| self.queue.remove(place))
        {
            self.enqueue(Claim { priority, ..claim });
        }
    }

    /// Frees the PG's slot, or takes it out of the queue.
    pub(crate) fn release(&mut self, pg: PgId) {
        self.holders.remove(&pg);
        if let Some(place) = self.places.remove(&pg) {
            self.queue.remove(&place);
        }
    }

    /// Grants one slot if the limits allow, and says how long its PG waited.
    pub(crate) fn grant(&mut self, now: Time, options: &Options) -> Option<(PgId, Duration)> {
        let first = self.queue.first_entry()?;
        if self.holders.len() >= options.osd_max_backfills
            || usize::from(first.get().priority) < options.osd_min_recovery_priority
        {
            return None;
        }
        let claim = first.remove();
        let granted = (claim.pg, now.since(claim.since));
        self.places.remove(&claim.pg);
        self.holders.insert(claim.pg, Claim { since: now, ..claim });
        Some(granted)
    }

    /// Picks one holder that must give up its slot: the lowest, if a strictly higher priority
    /// waits that no slot is coming free for, or if the limits no longer allow it.
    pub(crate) fn preempt(&mut self, options: &Options) -> Option<PgId> {
        let staying = || self.holders.values().filter(|claim| !claim.is_preempted);
        let lowest = staying().min_by_key(|claim| (claim.priority, Reverse(claim.since)))?;
        let must_go = match options.osd_max_backfills.checked_sub(staying().count()) {
            _ if usize::from(lowest.priority) < options.osd_min_recovery_priority => true,
            None => true,
            Some(free) => {
                self.queue.values().nth(free).is_some_and(|next| next.priority > lowest.priority)
            }
        };
        let pg = must_go.then_some(lowest.pg)?;
        self.holders.entry(pg).and_modify(|claim| claim.is_preempted = true);
        Some(pg)
    }

    pub(crate) fn held(&self) -> usize {
        self.holders.len()
    }

    pub(crate) fn claims(&self, now: Time) -> Vec<report::Claim> {
        let view = |claim: &Claim, is_granted| report::Claim {
            pg: claim.pg,
            kind: claim.kind,
            priority: claim.priority,
            is_granted,
            is_preempted: claim.is_preempted,
            age: now.since(claim.since),
        };
        let holders = self.holders.values().map(|claim| view(claim, true));
        holders.chain(self.queue.values().map(|claim| view(claim, false))).collect()
    }

    fn enqueue(&mut self, claim: Claim) {
        self.arrivals += 1;
        let place = (Reverse(claim.priority), self.arrivals);
        self.places.insert(claim.pg, place);
        self.queue.insert(place, claim);
    }
}

#[cfg(test)]
mod tests {
    use shoal_map::PoolId;
    use shoal_protocol::pg::ReserverKind;

    use super::*;

    fn pg(seed: u32) -> PgId {
        PgId { pool: PoolId(1), seed }
    }

    fn with(requests: &[(u32, u8)]) -> Reserver {
        let mut reserver = Reserver::default();
        for &(seed, priority) in requests {
            reserver.request(Time::ZERO, pg(seed), RecoveryKind::Backfill, priority);
        }
        reserver
    }

    fn grants(reserver: &mut Reserver, slots: usize, min_priority: usize) -> Vec<u32> {
        let mut options = Options::default();
        (options.osd_max_backfills, options.osd_min_recovery_priority) = (slots, min_priority);
        std::iter::from_fn(|| reserver.grant(Time::ZERO, &options)).map(|(pg, _)| pg.seed).collect()
    }

    #[test]
    fn grants_by_priority_then_arrival_up_to_the_limit() {
        let mut reserver = with(&[(9, 110), (5, 190), (3, 190), (1, 151)]);
        assert_eq!(grants(&mut reserver, 2, 0), [5, 3]);
        reserver.release(pg(3));
        assert_eq!(grants(&mut reserver, 2, 0), [1]);
        assert_eq!(grants(&mut reserver, 3, 0), [9]);
    }

    #[test]
    fn grants_nothing_below_the_minimum_priority_or_after_a_release() {
        let mut reserver = with(&[(1, 110), (2, 151), (3, 190)]);
        reserver.release(pg(3));
        assert_eq!(grants(&mut reserver, 9, 151), [2]);
        assert_eq!(grants(&mut reserver, 9, 0), [1]);
    }

    #[test]
    fn each_strictly_higher_waiter_preempts_one_lowest_holder() {
        let mut reserver = with(&[(1, 151), (2, 110), (3, 120)]);
        assert_eq!(grants(&mut reserver, 3, 0).len(), 3);
        let mut options = Options::default();
        options.osd_max_backfills = 3;
        let mut arrive = |seed, priority| {
            reserver.request(Time::ZERO, pg(seed), RecoveryKind::Recovery, priority);
            std::iter::from_fn(|| reserver.preempt(&options)).map(|pg| pg.seed).collect::<Vec<_>>()
        };
        assert_eq!(
            [arrive(4, 110), arrive(5, 190), arrive(6, 121), arrive(7, 151)],
            [vec![], vec![2], vec![3], vec![]]
        );
        assert_eq!(grants(&mut reserver, 3, 0).len(), 0);
        reserver.release(pg(2));
        assert_eq!(grants(&mut reserver, 3, 0), [5]);
    }

    #[test]
    fn a_holder_keeps_its_slot_for_new_work() {
        let mut reserver = with(&[(1, 190), (2, 190)]);
        assert_eq!(grants(&mut reserver, 1, 0), [1]);
        reserver.request(Time::ZERO, pg(1), RecoveryKind::Backfill, 110);
        let slots = report::Slots { local: reserver.claims(Time::ZERO), remote: Vec::new() };
        let dump = slots.dump(ReserverKind::Local, &Options::default());
        assert_eq!((dump.in_progress[0].item.as_str(), dump.in_progress[0].prio), ("1.1", 110));
        assert_eq!((dump.queues[0].priority, dump.queues[0].items.len()), (190, 1));
    }
}
