//! Chooses the next change to the membership. No I/O.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::peers::{Lineage, MAX_MONITORS, Round, Survey, answers};
use crate::raft::{Member, Membership, RaftId, Retired};

/// A member that runs anywhere has called the others by then.
pub(super) const SHORT_SILENCE: Duration = Duration::from_secs(2);
/// While a seat is empty, a silent member may be about to start in it.
pub(super) const LONG_SILENCE: Duration = Duration::from_secs(10);
/// With learners: room to replace every voter.
const MAX_MEMBERS: usize = 2 * MAX_MONITORS;

/// What a leader knows.
pub(super) struct Scene<'a> {
    pub(super) lineage: Lineage,
    pub(super) membership: &'a Membership,
    pub(super) retired: &'a Retired,
    pub(super) round: &'a Round,
    /// The members that answer nowhere, and for how long they have not.
    pub(super) silent: BTreeMap<RaftId, Duration>,
    pub(super) caught_up: BTreeSet<RaftId>,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Step {
    /// Adds a learner, or notes a member's new address.
    Record(RaftId, Member),
    DropLearner(RaftId),
    /// A voter that is left out is retired.
    SetVoters(BTreeSet<RaftId>),
}

impl Scene<'_> {
    pub(super) fn next_step(&self) -> Option<Step> {
        let voters = match self.membership.get_joint_config().as_slice() {
            [voters] => voters,
            joint => return joint.last().cloned().map(Step::SetVoters),
        };
        self.record().or_else(|| self.promote(voters)).or_else(|| self.tidy(voters))
    }

    fn record(&self) -> Option<Step> {
        // An address counts once the monitor that claims it has been reached there.
        self.kin().filter(|(at, it)| **at == it.address).find_map(|(_, survey)| {
            let member = Member { uuid: survey.uuid, address: survey.address.clone() };
            let is_news = match self.membership.get_node(&survey.id) {
                Some(known) => known.uuid == member.uuid && known.address != member.address,
                None => self.membership.nodes().count() < MAX_MEMBERS,
            };
            is_news.then_some(Step::Record(survey.id, member))
        })
    }

    /// A newcomer gets its vote and its predecessor loses one in a single change.
    fn promote(&self, voters: &BTreeSet<RaftId>) -> Option<Step> {
        let silent = || voters.iter().copied().filter(|id| self.silent.contains_key(id));
        if !silent().all(|id| self.is_gone(id)) {
            return None;
        }
        let ready = |id: &RaftId| self.caught_up.contains(id) && !self.silent.contains_key(id);
        let mut next = voters.clone();
        for learner in self.membership.learner_ids().filter(ready) {
            let candidates = || silent().filter(|id| next.contains(id));
            let predecessor = candidates()
                .find(|&id| self.address(id) == self.address(learner))
                .or_else(|| candidates().find(|&id| self.has_no_seat_left(id)));
            if predecessor.is_some_and(|id| next.remove(&id)) || next.len() < MAX_MONITORS {
                next.insert(learner);
            }
        }
        (next != *voters).then_some(Step::SetVoters(next))
    }

    /// Retires one whose successor came while it was not yet clear whose seat that took.
    fn tidy(&self, voters: &BTreeSet<RaftId>) -> Option<Step> {
        self.silent.keys().copied().filter(|&id| self.is_gone(id)).find_map(|id| {
            let occupant = self.occupant(self.address(id)?)?;
            if !voters.contains(&id) {
                return Some(Step::DropLearner(id));
            }
            let is_surplus = voters.contains(&occupant) && self.has_no_seat_left(id);
            is_surplus.then(|| Step::SetVoters(voters - &BTreeSet::from([id])))
        })
    }

    fn is_gone(&self, id: RaftId) -> bool {
        let patience = if self.is_every_seat_taken() { SHORT_SILENCE } else { LONG_SILENCE };
        self.silent.get(&id).is_some_and(|&silence| silence >= patience)
    }

    /// It is silent, and no address that anyone lists could be where it returns.
    fn has_no_seat_left(&self, id: RaftId) -> bool {
        self.silent.contains_key(&id) && self.is_every_seat_taken()
    }

    fn is_every_seat_taken(&self) -> bool {
        self.seats().all(|seat| self.occupant(seat).is_some())
    }

    /// Monitors may disagree on `--peers`, so a seat is an address that any of them lists.
    fn seats(&self) -> impl Iterator<Item = &String> {
        self.kin().flat_map(|(_, survey)| &survey.seats)
    }

    /// A stale name may lead to a monitor that itself lists the name as another's seat.
    fn occupant(&self, address: &String) -> Option<RaftId> {
        let occupies = |(at, it): &(&String, &Survey)| {
            it.address == *address || (*at == address && !it.seats.contains(address))
        };
        self.kin().find(occupies).map(|(_, it)| it.id)
    }

    fn address(&self, id: RaftId) -> Option<&String> {
        self.membership.get_node(&id).map(|member| &member.address)
    }

    /// Those that answer, and are members or may become so.
    fn kin(&self) -> impl Iterator<Item = (&String, &Survey)> {
        answers(self.round).filter(|(_, it)| {
            it.lineage.or(it.joining) == Some(self.lineage) && !self.retired.contains(&it.id)
        })
    }
}
