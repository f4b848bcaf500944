//! The life of a call: finding its pool, turning it into requests, and its deadline.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use shoal_map::{Epoch, ObjectHash, Options, OsdId, OsdMap, PgId, Pool, PoolId, Time};
use shoal_protocol::client::{Answer, Op, OsdToClient, Refusal};
use shoal_protocol::monitor::FromMonitor;

use crate::listing::Listing;
use crate::maps::Maps;
use crate::requests::{Pending, RequestNumber, Requests, Step};
use crate::{Blocker, Call, CallError, CallId, Effect, Event};

/// One client of a cluster.
///
/// Feed it with [`start`](Self::start), [`handle`](Self::handle) and, once
/// [`next_deadline`](Self::next_deadline) has come, [`tick`](Self::tick). After each, drain
/// [`poll`](Self::poll) and carry out the effects in order. Time must never go back.
///
/// Calls that overlap may take effect in any order.
#[derive(Debug)]
pub struct ClientCore {
    maps: Maps,
    requests: Requests,
    calls: BTreeMap<CallId, Running>,
    deadlines: BTreeSet<(Time, CallId)>,
    effects: VecDeque<Effect>,
}

#[derive(Debug)]
struct Running {
    call: Call,
    started: Time,
    deadline: Time,
    stage: Stage,
    /// A request that was since withdrawn may have reached an OSD.
    may_have_run: bool,
}

#[derive(Debug)]
enum Stage {
    AwaitingMap,
    /// The pool is not in the map, which may be old. The answer to this question, or to a later
    /// one, tells which map settles it.
    AwaitingAnswer {
        question: u64,
    },
    AwaitingEpoch(Epoch),
    Placed {
        layout: Layout,
        requests: BTreeMap<PgId, RequestNumber>,
        listing: Option<Box<Listing>>,
    },
}

/// What decides the PG of a name.
type Layout = (PoolId, u32);

impl ClientCore {
    /// Calls that may be in flight at once.
    pub const MAX_CALLS: usize = 4096;

    /// `client` must be random, as OSDs tell clients apart by it.
    pub fn new(client: u64) -> Self {
        let (maps, calls, deadlines, effects) = Default::default();
        Self { maps, requests: Requests::new(client), calls, deadlines, effects }
    }

    pub fn map(&self) -> Option<&Arc<OsdMap>> {
        self.maps.latest()
    }

    /// The timeout of a call that names none.
    pub fn default_timeout(&self) -> Duration {
        let of_map = self.map().map(|map| map.options().client_op_timeout);
        of_map.unwrap_or_else(|| Options::default().client_op_timeout)
    }

    /// # Panics
    /// If a call with this id is in flight.
    pub fn start(&mut self, now: Time, id: CallId, call: Call) {
        assert!(!self.calls.contains_key(&id), "call ids are never reused");
        if let Err(error) = self.admit(&call) {
            return self.effects.push_back(Effect::Finished(id, Err(error)));
        }
        let deadline = now + time_left(&call, self.default_timeout());
        let stage = Stage::AwaitingMap;
        self.calls.insert(id, Running { call, started: now, deadline, stage, may_have_run: false });
        self.deadlines.insert((deadline, id));
        self.place(now, id);
    }

    /// Forgets a call, with no [`Effect::Finished`]. A write that was sent may still be applied.
    pub fn cancel(&mut self, id: CallId) {
        self.remove(id);
    }

    /// Cancels the calls that wait for `osd`, or with `None` every call. It gives each, and whether
    /// it is a write that may have been applied.
    pub fn abandon(&mut self, osd: Option<OsdId>) -> Vec<(CallId, bool)> {
        let is_affected = |running: &Running| match (osd, &running.stage, self.map()) {
            (None, ..) => true,
            (_, Stage::Placed { requests, .. }, Some(map)) => {
                requests.keys().any(|&pg| map.primary(pg) == osd)
            }
            _ => false,
        };
        let ids: Vec<CallId> =
            self.calls.iter().filter(|(_, it)| is_affected(it)).map(|(&id, _)| id).collect();
        let abandon = |id| {
            let (running, _) = self.remove(id)?;
            Some((id, running.may_have_run && matches!(running.call.op, Op::Write { .. })))
        };
        ids.into_iter().filter_map(abandon).collect()
    }

    pub fn handle(&mut self, now: Time, event: Event) {
        let epoch_before = self.maps.epoch();
        match event {
            Event::MonitorConnected => self.maps.monitor_connected(now, &mut self.effects),
            Event::Monitor(FromMonitor::Maps(update)) => {
                self.maps.update(update, &mut self.effects)
            }
            Event::Monitor(FromMonitor::LatestEpoch { question, epoch }) => {
                self.learn_latest_epoch(now, question, epoch);
            }
            Event::Monitor(FromMonitor::BootRefused(_)) => {}
            Event::OsdConnected(osd) => {
                self.with_requests(now, |requests, step| requests.connected(step, osd));
            }
            Event::OsdLost(osd) => {
                self.with_requests(now, |requests, step| requests.lost(step, osd));
            }
            Event::Osd(_, OsdToClient::Map(map)) => self.maps.adopt(map),
            Event::Osd(osd, OsdToClient::Reply { attempt, outcome }) => {
                let settled = self.with_requests(now, |requests, step| {
                    requests.reply(step, osd, attempt, outcome)
                });
                if let Some((request, result)) = settled.flatten() {
                    self.settle(now, &request, result);
                }
            }
        }
        if self.maps.epoch() != epoch_before {
            self.map_changed(now);
        }
    }

    /// When [`tick`](Self::tick) is next due. An idle client soon has no deadline.
    pub fn next_deadline(&self) -> Option<Time> {
        let of_calls = self.deadlines.first().map(|&(deadline, _)| deadline);
        [of_calls, self.requests.next_deadline(), self.maps.next_deadline()]
            .into_iter()
            .flatten()
            .min()
    }

    /// Does whatever is due. It is harmless at any other time.
    pub fn tick(&mut self, now: Time) {
        while let Some(&(_, id)) = self.deadlines.first().filter(|(deadline, _)| *deadline <= now) {
            self.time_out(id);
        }
        self.with_requests(now, Requests::tick);
        if self.maps.next_deadline().is_some_and(|due| due <= now) {
            if self.calls.values().any(|it| matches!(it.stage, Stage::AwaitingAnswer { .. })) {
                self.maps.ask(now, &mut self.effects);
            } else {
                self.maps.stop_asking();
            }
        }
    }

    pub fn poll(&mut self) -> Option<Effect> {
        self.effects.pop_front()
    }

    fn admit(&self, call: &Call) -> Result<(), CallError> {
        Pool::validate_name(&call.pool).map_err(|error| Refusal::Invalid(error.to_string()))?;
        call.op.validate_in(call.snapshot.as_deref())?;
        if self.calls.len() < Self::MAX_CALLS { Ok(()) } else { Err(CallError::TooManyCalls) }
    }

    /// There are no requests before the first map.
    fn with_requests<R>(
        &mut self,
        now: Time,
        work: impl FnOnce(&mut Requests, &mut Step) -> R,
    ) -> Option<R> {
        let mut step = Step { now, map: self.maps.latest()?, effects: &mut self.effects };
        Some(work(&mut self.requests, &mut step))
    }

    fn map_changed(&mut self, now: Time) {
        for id in self.calls.keys().copied().collect::<Vec<_>>() {
            self.revise_deadline(id);
            self.place(now, id);
        }
        self.with_requests(now, Requests::map_changed);
    }

    /// Follows `client_op_timeout`. An OSD may drop a request when the patience that it was told
    /// runs out, so the deadline of a call that has requests only ever moves closer.
    fn revise_deadline(&mut self, id: CallId) {
        let timeout = self.default_timeout();
        let Some(running) = self.calls.get_mut(&id) else { return };
        let mut deadline = running.started + time_left(&running.call, timeout);
        if let Stage::Placed { requests, .. } = &running.stage {
            deadline = deadline.min(running.deadline);
            requests.values().for_each(|&number| self.requests.set_deadline(number, deadline));
        }
        self.deadlines.remove(&(running.deadline, id));
        self.deadlines.insert((deadline, id));
        running.deadline = deadline;
    }

    fn learn_latest_epoch(&mut self, now: Time, answered: u64, epoch: Epoch) {
        self.maps.answered(now, answered, &mut self.effects);
        let mut covered = Vec::new();
        for (&id, running) in &mut self.calls {
            if matches!(running.stage, Stage::AwaitingAnswer { question } if question <= answered) {
                running.stage = Stage::AwaitingEpoch(epoch);
                covered.push(id);
            }
        }
        covered.into_iter().for_each(|id| self.place(now, id));
    }

    /// Brings a call into line with the pool that has its name in the present map.
    ///
    /// A call whose pool was deleted and made again starts over in the new one. It may have been
    /// routed by an old map, and whatever it did to the old pool went with that pool.
    fn place(&mut self, now: Time, id: CallId) {
        let (Some(map), Some(running)) = (self.maps.latest(), self.calls.get_mut(&id)) else {
            return;
        };
        let pool = map.pool_by_name(&running.call.pool);
        let current = pool.map(|pool| (pool.id, pool.pg_num));
        if matches!(running.stage, Stage::Placed { layout, .. } if Some(layout) == current) {
            return;
        }
        running.withdraw(&mut self.requests);
        let Some(pool) = pool else {
            match running.stage {
                Stage::AwaitingEpoch(epoch) if epoch <= map.epoch() => {
                    self.finish(id, Err(CallError::NoSuchPool));
                }
                Stage::AwaitingEpoch(_) | Stage::AwaitingAnswer { .. } => {}
                Stage::AwaitingMap | Stage::Placed { .. } => {
                    let question = self.maps.want_latest_epoch(now, &mut self.effects);
                    running.stage = Stage::AwaitingAnswer { question };
                }
            }
            return;
        };
        let (op, mut requests, mut listing) = (&running.call.op, BTreeMap::new(), None);
        if let Some(name) = op.name() {
            let pg = pool.pg_of(ObjectHash::of(name));
            let step = &mut Step { now, map, effects: &mut self.effects };
            requests.insert(
                pg,
                self.requests.start(
                    step,
                    id,
                    (pg, op.clone(), running.call.snapshot.clone()),
                    running.deadline,
                ),
            );
        } else if let Op::List(keys) = op {
            listing = Some(Box::new(Listing::new(pool.pgs().collect(), keys)));
        }
        running.stage = Stage::Placed { layout: (pool.id, pool.pg_num), requests, listing };
        self.advance_listing(now, id);
    }

    fn advance_listing(&mut self, now: Time, id: CallId) {
        let (Some(map), Some(running)) = (self.maps.latest(), self.calls.get_mut(&id)) else {
            return;
        };
        let Stage::Placed { requests, listing: Some(listing), .. } = &mut running.stage else {
            return;
        };
        let step = &mut Step { now, map, effects: &mut self.effects };
        while let Some((pg, keys)) = listing.next_request() {
            requests.insert(
                pg,
                self.requests.start(
                    step,
                    id,
                    (pg, Op::List(keys), running.call.snapshot.clone()),
                    running.deadline,
                ),
            );
        }
        if let Some(page) = listing.finish() {
            self.finish(id, Ok(Answer::Listed(page)));
        }
    }

    fn settle(&mut self, now: Time, request: &Pending, result: Result<Answer, Refusal>) {
        let id = request.call;
        let stage = self.calls.get_mut(&id).map(|running| &mut running.stage);
        let Some(Stage::Placed { requests, listing, .. }) = stage else { return };
        requests.remove(&request.pg);
        match (listing, result) {
            (Some(listing), Ok(Answer::Listed(page))) => match listing.receive(request.pg, page) {
                Ok(()) => self.advance_listing(now, id),
                Err(error) => self.finish(id, Err(error)),
            },
            (Some(_), Ok(_)) => self.finish(id, Err(CallError::BadReply)),
            (_, result) => self.finish(id, result.map_err(CallError::Refused)),
        }
    }

    fn time_out(&mut self, id: CallId) {
        let Some((running, blocker)) = self.remove(id) else { return };
        let blocker = blocker.unwrap_or(match running.stage {
            Stage::AwaitingAnswer { .. } => Blocker::PoolUnconfirmed,
            Stage::AwaitingEpoch(epoch) => Blocker::StaleMap(epoch),
            Stage::AwaitingMap | Stage::Placed { .. } => Blocker::NoMap,
        });
        let error = match running.call.op {
            Op::Write { .. } if running.may_have_run => CallError::OutcomeUnknown(blocker),
            _ => CallError::TimedOut(blocker),
        };
        self.effects.push_back(Effect::Finished(id, Err(error)));
    }

    fn finish(&mut self, id: CallId, result: Result<Answer, CallError>) {
        self.remove(id);
        self.effects.push_back(Effect::Finished(id, result));
    }

    fn remove(&mut self, id: CallId) -> Option<(Running, Option<Blocker>)> {
        let mut running = self.calls.remove(&id)?;
        self.deadlines.remove(&(running.deadline, id));
        let blocker = running.withdraw(&mut self.requests);
        Some((running, blocker))
    }
}

impl Running {
    /// Takes back the call's requests, and says what one of them was waiting for.
    fn withdraw(&mut self, from: &mut Requests) -> Option<Blocker> {
        let Stage::Placed { requests, .. } = &self.stage else { return None };
        let mut blocker = None;
        for request in requests.values().filter_map(|&number| from.remove(number)) {
            self.may_have_run |= request.may_have_run();
            blocker.get_or_insert(request.blocker());
        }
        blocker
    }
}

fn time_left(call: &Call, default_timeout: Duration) -> Duration {
    call.timeout.unwrap_or(default_timeout).saturating_sub(call.waited)
}
