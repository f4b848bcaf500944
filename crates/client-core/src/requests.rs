//! Gets each request to its PG's primary, again and again until there is a final answer.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use shoal_map::{Epoch, OsdMap, PgId, Time};
use shoal_protocol::client::{Answer, Attempt, ClientToOsd, Op, Outcome, Refusal, Request};
use shoal_protocol::monitor::Incarnation;

use crate::{Blocker, CallId, Effect};

const FIRST_BACKOFF: Duration = Duration::from_millis(5);
pub(crate) const LONGEST_BACKOFF: Duration = Duration::from_millis(500);

/// What [`Attempt::call`] carries. A listing is one call and many requests.
pub(crate) type RequestNumber = u64;

#[derive(Debug)]
pub(crate) struct Requests {
    client: u64,
    last_number: RequestNumber,
    pending: BTreeMap<RequestNumber, Pending>,
    links: BTreeMap<Incarnation, Link>,
    timers: BTreeSet<(Time, Timer)>,
}

/// What one step works with.
pub(crate) struct Step<'a> {
    pub(crate) now: Time,
    pub(crate) map: &'a OsdMap,
    pub(crate) effects: &'a mut VecDeque<Effect>,
}

#[derive(Debug)]
pub(crate) struct Pending {
    pub(crate) call: CallId,
    pub(crate) pg: PgId,
    deadline: Time,
    op: Op,
    snapshot: Option<String>,
    state: State,
    attempts: u32,
    /// Attempts that an OSD said it did not take.
    busy_replies: u32,
    backoffs: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    NoPrimary,
    AwaitingMap(Epoch),
    AwaitingLink(Incarnation),
    Sent(Incarnation, Epoch),
    BackingOff(Incarnation, Time),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Resend(RequestNumber),
    Reconnect(Incarnation),
}

#[derive(Debug, Default)]
struct Link {
    state: LinkState,
    /// Since the OSD last sent anything.
    failures: u32,
    /// The map that was last asked for on this connection is at least this new.
    fetched: Epoch,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum LinkState {
    #[default]
    Closed,
    Connecting,
    Open,
    BackingOff,
}

impl Requests {
    pub(crate) fn new(client: u64) -> Self {
        let (pending, links, timers) = Default::default();
        Self { client, last_number: 0, pending, links, timers }
    }

    pub(crate) fn start(
        &mut self,
        step: &mut Step,
        call: CallId,
        (pg, op, snapshot): (PgId, Op, Option<String>),
        deadline: Time,
    ) -> RequestNumber {
        self.last_number += 1;
        let state = State::NoPrimary;
        let pending = Pending {
            call,
            pg,
            deadline,
            op,
            snapshot,
            state,
            attempts: 0,
            busy_replies: 0,
            backoffs: 0,
        };
        self.pending.insert(self.last_number, pending);
        self.route(step, self.last_number);
        self.last_number
    }

    pub(crate) fn set_deadline(&mut self, number: RequestNumber, deadline: Time) {
        self.pending.entry(number).and_modify(|pending| pending.deadline = deadline);
    }

    pub(crate) fn remove(&mut self, number: RequestNumber) -> Option<Pending> {
        let pending = self.pending.remove(&number)?;
        if let State::BackingOff(_, until) = pending.state {
            self.timers.remove(&(until, Timer::Resend(number)));
        }
        Some(pending)
    }

    /// Gives back the request if this settles it.
    pub(crate) fn reply(
        &mut self,
        step: &mut Step,
        from: Incarnation,
        attempt: Attempt,
        outcome: Outcome,
    ) -> Option<(Pending, Result<Answer, Refusal>)> {
        let link = self.links.get_mut(&from)?;
        link.failures = 0;
        let number = attempt.call;
        let pending = self.pending.get_mut(&number)?;
        let State::Sent(target, sent_in) = pending.state else { return None };
        if (attempt.client, attempt.number, from) != (self.client, pending.attempts, target) {
            return None;
        }
        match outcome {
            Outcome::Done(answer) => return Some((self.remove(number)?, Ok(answer))),
            Outcome::Refused(refusal) => return Some((self.remove(number)?, Err(refusal))),
            Outcome::Resend(epoch) if epoch > step.map.epoch() => {
                pending.state = State::AwaitingMap(epoch);
                if link.fetched < epoch {
                    link.fetched = epoch;
                    step.effects.push_back(Effect::Osd(from, ClientToOsd::FetchMap));
                }
            }
            Outcome::Resend(epoch) if epoch > sent_in => self.route(step, number),
            // To send the same again at once would only get the same answer.
            Outcome::Resend(_) | Outcome::Busy => {
                pending.busy_replies += u32::from(outcome == Outcome::Busy);
                let until = step.now + backoff(&mut pending.backoffs);
                pending.state = State::BackingOff(from, until);
                self.timers.insert((until, Timer::Resend(number)));
            }
        }
        None
    }

    pub(crate) fn map_changed(&mut self, step: &mut Step) {
        let map = step.map;
        let has_ended = |osd: &Incarnation| map.running_since(osd.osd) != Some(osd.up_from);
        for (osd, _) in self.links.extract_if(.., |osd, _| has_ended(osd)) {
            step.effects.push_back(Effect::Disconnect(osd));
        }
        self.route_where(step, |pending| match pending.state {
            State::AwaitingMap(epoch) => epoch <= map.epoch(),
            state => state.target() != primary(map, pending.pg),
        });
    }

    pub(crate) fn connected(&mut self, step: &mut Step, osd: Incarnation) {
        if let Some(link) = self.links.get_mut(&osd) {
            link.state = LinkState::Open;
            self.route_where(step, |pending| pending.state == State::AwaitingLink(osd));
        }
    }

    pub(crate) fn lost(&mut self, step: &mut Step, osd: Incarnation) {
        let Some(link) = self.links.get_mut(&osd) else { return };
        if matches!(link.state, LinkState::Closed | LinkState::BackingOff) {
            return;
        }
        link.state = LinkState::BackingOff;
        self.timers.insert((step.now + backoff(&mut link.failures), Timer::Reconnect(osd)));
        // The map may have been lost with the connection. Sending again leads to a new fetch.
        let fetched = std::mem::take(&mut link.fetched);
        self.route_where(step, |pending| match pending.state {
            State::Sent(target, _) => target == osd,
            State::AwaitingMap(epoch) => epoch <= fetched,
            _ => false,
        });
    }

    pub(crate) fn next_deadline(&self) -> Option<Time> {
        self.timers.first().map(|&(time, _)| time)
    }

    pub(crate) fn tick(&mut self, step: &mut Step) {
        while let Some(&(time, timer)) = self.timers.first().filter(|(time, _)| *time <= step.now) {
            self.timers.remove(&(time, timer));
            match timer {
                Timer::Resend(number) => self.route(step, number),
                Timer::Reconnect(osd) => {
                    if let Some(link) = self.links.get_mut(&osd) {
                        link.state = LinkState::Closed;
                        self.route_where(step, |pending| pending.state == State::AwaitingLink(osd));
                    }
                }
            }
        }
    }

    fn route_where(&mut self, step: &mut Step, wanted: impl Fn(&Pending) -> bool) {
        let chosen = self.pending.iter().filter(|(_, pending)| wanted(pending));
        for number in chosen.map(|(&number, _)| number).collect::<Vec<_>>() {
            self.route(step, number);
        }
    }

    /// Sends a new attempt to the present primary, or notes what that must wait for.
    fn route(&mut self, step: &mut Step, number: RequestNumber) {
        let Some(pending) = self.pending.get_mut(&number) else { return };
        if let State::BackingOff(_, until) = pending.state {
            self.timers.remove(&(until, Timer::Resend(number)));
        }
        let Some(osd) = primary(step.map, pending.pg) else {
            pending.state = State::NoPrimary;
            return;
        };
        let link = self.links.entry(osd).or_default();
        if link.state == LinkState::Open {
            pending.attempts += 1;
            pending.state = State::Sent(osd, step.map.epoch());
            let request = Request {
                attempt: Attempt { client: self.client, call: number, number: pending.attempts },
                epoch: step.map.epoch(),
                pg: pending.pg,
                patience: pending.deadline.since(step.now),
                op: pending.op.clone(),
                snapshot: pending.snapshot.clone(),
            };
            step.effects.push_back(Effect::Osd(osd, ClientToOsd::Request(request)));
            return;
        }
        pending.state = State::AwaitingLink(osd);
        if let (LinkState::Closed, Some(entry)) = (link.state, step.map.osd(osd.osd)) {
            link.state = LinkState::Connecting;
            let (uuid, address) = (entry.uuid, entry.address.clone());
            step.effects.push_back(Effect::Connect { osd, uuid, address });
        }
    }
}

impl Pending {
    /// Whether any attempt may have reached an OSD that acted on it.
    pub(crate) fn may_have_run(&self) -> bool {
        self.attempts > self.busy_replies
    }

    pub(crate) fn blocker(&self) -> Blocker {
        match self.state {
            State::NoPrimary => Blocker::NoPrimary(self.pg),
            State::AwaitingMap(epoch) => Blocker::StaleMap(epoch),
            State::AwaitingLink(target) => Blocker::Unreachable(self.pg, target.osd),
            State::Sent(target, _) => Blocker::Unanswered(self.pg, target.osd),
            State::BackingOff(target, _) => Blocker::Busy(self.pg, target.osd),
        }
    }
}

impl State {
    fn target(self) -> Option<Incarnation> {
        match self {
            Self::NoPrimary | Self::AwaitingMap(_) => None,
            Self::AwaitingLink(osd) | Self::Sent(osd, _) | Self::BackingOff(osd, _) => Some(osd),
        }
    }
}

fn primary(map: &OsdMap, pg: PgId) -> Option<Incarnation> {
    let osd = map.primary(pg)?;
    Some(Incarnation { osd, up_from: map.running_since(osd)? })
}

/// Counts a failure, and gives the wait that follows it.
fn backoff(failures: &mut u32) -> Duration {
    let wait = FIRST_BACKOFF * (1 << (*failures).min(16));
    *failures = failures.saturating_add(1);
    wait.min(LONGEST_BACKOFF)
}
