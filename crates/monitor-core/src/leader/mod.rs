//! The leader's soft state: what it has heard, and what it will propose next.

mod ahead;
mod clock;
mod deletions;
mod liveness;
mod removal;
mod snapshots;

use std::collections::{BTreeMap, VecDeque};
use std::mem;
use std::time::Duration;

use shoal_map::{Change, DownReason, Epoch, OsdId, PgId, Time};
use shoal_protocol::api::Applied;
use shoal_protocol::monitor::{Boot, FromMonitor, Incarnation, OsdRequest, ToMonitor};
use uuid::Uuid;

use self::ahead::Ahead;
use self::clock::Clock;
use self::deletions::Deletions;
use self::liveness::Liveness;
use self::snapshots::Spreading;
use crate::insight::Insight;
use crate::statistics::Statistics;
use crate::{
    Answer, Cluster, Command, OperatorRequest, Outcome, Request, RequestError, Verdict, rules,
};

/// Of each kind of thing that waits. Beyond it an operator is refused, and others repeat.
const MAX_WAITING: usize = 1024;
const MAX_WISHES_PER_COMMAND: usize = 4096;
/// Maps are trimmed this many at a time, or `mon_min_osdmap_epochs` if that is fewer.
const TRIM_BATCH: usize = 64;
const TRIM_CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// Two reports, and the time to find the new leader.
const LONGEST_BRIEFING: Duration = Duration::from_millis(2500);

/// Made anew for each term, and dropped if a proposal fails.
///
/// Feed it with the `handle_*` methods. Call [`Leader::poll`] after any of them, after any
/// command is applied, and at [`Leader::next_deadline`]. Every call takes the cluster as applied
/// so far. `T` is whatever the caller needs to route a reply.
#[derive(Debug)]
pub struct Leader<T> {
    clock: Clock,
    began: Epoch,
    observed: Epoch,
    liveness: Liveness,
    statistics: Statistics,
    deletions: Deletions,
    ahead: Ahead,
    /// Messages that speak of an epoch which has yet to be applied here.
    early: VecDeque<(Incarnation, OsdRequest)>,
    boots: BTreeMap<Uuid, (T, Boot)>,
    wishes: BTreeMap<Wish, Request>,
    operators: VecDeque<(T, OperatorRequest)>,
    /// Deletions that are committed, and answered once they have spread.
    unanswered: Vec<(T, OperatorRequest, Applied)>,
    /// Requests that wait behind those, apart from `operators` so that they never crowd it.
    held: Vec<(T, OperatorRequest)>,
    snapshots: Vec<Spreading<T>>,
    questions: Vec<(T, u64)>,
    in_flight: Option<Proposal<T>>,
    next_trim_check: Time,
    effects: Vec<Effect<T>>,
}

#[derive(Debug)]
pub enum Effect<T> {
    /// Commit and apply this, then call [`Leader::handle_outcome`]. None follows until then.
    Propose(Command),
    Reply {
        to: T,
        message: FromMonitor,
    },
    Answer {
        to: T,
        result: Result<Answer, RequestError>,
    },
}

/// An OSD's wish replaces its earlier one of the same kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Wish {
    Stop(OsdId),
    UpThru(OsdId),
    PgTemp(PgId),
}

#[derive(Debug)]
struct Proposal<T> {
    requests: Vec<(Option<T>, Request)>,
    questions: Vec<(T, u64)>,
}

impl<T> Leader<T> {
    pub fn new(now: Time, cluster: &Cluster) -> Self {
        Self {
            clock: Clock::new(now),
            began: cluster.map().epoch(),
            observed: cluster.map().epoch(),
            liveness: Liveness::default(),
            statistics: Statistics::default(),
            deletions: Deletions::new(cluster.history()),
            ahead: Ahead::default(),
            early: VecDeque::new(),
            boots: BTreeMap::new(),
            wishes: BTreeMap::new(),
            operators: VecDeque::new(),
            unanswered: Vec::new(),
            held: Vec::new(),
            snapshots: Vec::new(),
            questions: Vec::new(),
            in_flight: None,
            next_trim_check: Time::ZERO,
            effects: Vec::new(),
        }
    }

    /// Takes everything but `Subscribe`, which is for a [`crate::Subscription`].
    pub fn handle_message(&mut self, now: Time, cluster: &Cluster, from: T, message: ToMonitor) {
        self.catch_up(now, cluster);
        match message {
            ToMonitor::LatestEpoch { question } if self.questions.len() < MAX_WAITING => {
                self.questions.push((from, question));
            }
            ToMonitor::Boot(boot) => self.handle_boot(cluster, from, boot),
            ToMonitor::Osd { from, request } => self.handle_osd(cluster, from, request),
            ToMonitor::LatestEpoch { .. } | ToMonitor::Subscribe { .. } => {}
        }
    }

    /// Even a request that seems to change nothing goes through the log, since only a commit
    /// shows that this leader's state is current.
    pub fn handle_request(&mut self, from: T, request: OperatorRequest) {
        if self.operators.len() < MAX_WAITING {
            self.operators.push_back((from, request));
        } else {
            self.effects.push(Effect::Answer { to: from, result: Err(RequestError::Busy) });
        }
    }

    /// Takes what [`crate::ClusterState::apply`] gave for this leader's own proposal.
    pub fn handle_outcome(&mut self, cluster: &Cluster, outcome: Outcome) {
        let Some(Proposal { requests, questions }) = self.in_flight.take() else { return };
        let epoch = outcome.increment.map_or(cluster.map().epoch(), |increment| increment.epoch);
        let later = mem::take(&mut self.operators);
        for ((to, request), mut verdict) in requests.into_iter().zip(outcome.verdicts) {
            if let Verdict::Refused(RequestError::Unconfirmed { osd, risk }) = &mut verdict {
                *risk = self
                    .insight(cluster)
                    .risk_of_destroying(*osd)
                    .unwrap_or_else(|| "every PG is clean without it, so none is known".to_owned());
            }
            self.settle(cluster, to, request, verdict, epoch);
        }
        self.operators.extend(later);
        self.effects.extend(questions.into_iter().map(|(to, question)| Effect::Reply {
            to,
            message: FromMonitor::LatestEpoch { question, epoch },
        }));
    }

    /// `unix_time_ms` only labels the next epoch.
    pub fn poll(&mut self, now: Time, unix_time_ms: u64, cluster: &Cluster) -> Vec<Effect<T>> {
        self.catch_up(now, cluster);
        self.clock.reset_alarm();
        self.deletions.forget_spread(cluster.map());
        let spread = self.unanswered.extract_if(.., |(_, it, _)| !self.deletions.holds(it));
        self.effects.extend(
            spread.map(|(to, _, applied)| Effect::Answer {
                to,
                result: Ok(Answer::Applied(applied)),
            }),
        );
        self.answer_spread_snapshots(cluster);
        if self.in_flight.is_none() {
            let command = self.trim(cluster).or_else(|| self.change(unix_time_ms, cluster));
            self.effects.extend(command.map(Effect::Propose));
        }
        mem::take(&mut self.effects)
    }

    /// Never far off: polling much later than this is taken for a pause of the monitor itself.
    pub fn next_deadline(&self) -> Time {
        self.clock.alarm()
    }

    /// Whether the OSDs that were running when this term began have reported, or have had time
    /// to. Until then its figures are too low.
    pub fn is_informed(&self, cluster: &Cluster) -> bool {
        let has_reported = |osd| self.statistics.osd(osd).is_some_and(|it| it.slots.is_some());
        let mut earlier = cluster.map().osds().filter(|it| it.is_up && it.up_from <= self.began);
        self.clock.now().since(Time::ZERO) >= LONGEST_BRIEFING
            || earlier.all(|osd| has_reported(osd.id))
    }

    /// Answers the operator's questions.
    pub fn insight<'a>(&'a self, cluster: &'a Cluster) -> Insight<'a> {
        let now = self.clock.now();
        Insight {
            now,
            cluster,
            map: cluster.map(),
            statistics: &self.statistics,
            ahead: self.ahead.recent(now),
            unreachable: self.liveness.unreachable(now, cluster.map()),
            down_for: self.liveness.down_for(now, cluster.map()),
        }
    }

    fn catch_up(&mut self, now: Time, cluster: &Cluster) {
        self.clock.advance(now);
        if self.observed == cluster.map().epoch() {
            return;
        }
        let mut may_have_removed = self.observed < cluster.history().oldest().epoch();
        for increment in cluster.history().increments_after(self.observed) {
            may_have_removed |= (increment.changes.iter())
                .any(|change| matches!(change, Change::Purge { .. } | Change::RemovePool(_)));
            self.liveness.observe(self.clock.now(), increment);
            self.deletions.observe(increment);
        }
        self.observed = cluster.map().epoch();
        if may_have_removed {
            self.statistics.forget_absent(cluster.map());
        }
        for (from, request) in mem::take(&mut self.early) {
            self.handle_osd(cluster, from, request);
        }
    }

    fn handle_boot(&mut self, cluster: &Cluster, from: T, boot: Boot) {
        if let Err(error) = rules::check_text(&boot) {
            let message = FromMonitor::BootRefused(error.to_string());
            return self.effects.push(Effect::Reply { to: from, message });
        }
        if self.ahead.refuses(self.clock.now(), &boot) {
            return;
        }
        let has_room = match self.boots.get(&boot.uuid) {
            Some((_, waiting)) => waiting.seen <= boot.seen,
            None => self.boots.len() < MAX_WAITING,
        };
        if has_room && rules::matters(cluster, &Request::Boot(boot.clone())) {
            self.boots.insert(boot.uuid, (from, boot));
        }
    }

    fn handle_osd(&mut self, cluster: &Cluster, from: Incarnation, request: OsdRequest) {
        let (now, map) = (self.clock.now(), cluster.map());
        let named = from.up_from.max(epoch_named_by(&request));
        if named > map.epoch() {
            // Only this leader's one proposal can be committed and not yet applied here.
            if named > map.epoch().next() {
                return self.ahead.hear(now, from.osd.to_string(), named);
            }
            if self.early.len() == MAX_WAITING {
                self.early.pop_front();
            }
            return self.early.push_back((from, request));
        }
        if !rules::is_running(map, from) {
            return;
        }
        self.liveness.heard(now, from.osd);
        let mut wish = |wish, request| {
            if rules::matters(cluster, &request) {
                self.wishes.insert(wish, request);
            }
        };
        match request {
            OsdRequest::Stopping => {
                wish(
                    Wish::Stop(from.osd),
                    Request::Down { target: from, reason: DownReason::Stopped },
                );
            }
            OsdRequest::PgTemp { epoch, wanted } => {
                for (pg, osds) in wanted {
                    wish(Wish::PgTemp(pg), Request::PgTemp { from, epoch, pg, osds });
                }
            }
            OsdRequest::UpThru(epoch) => {
                let key = Wish::UpThru(from.osd);
                let epoch = match self.wishes.get(&key) {
                    Some(Request::UpThru { epoch: waiting, .. }) => epoch.max(*waiting),
                    _ => epoch,
                };
                self.wishes.insert(key, Request::UpThru { from, epoch });
            }
            OsdRequest::Failures(failures) => self.liveness.accuse(now, map, from, failures),
            OsdRequest::Report(report) => {
                self.deletions.reported(from.osd, report.epoch);
                self.statistics.record(now, cluster, from, report);
            }
        }
    }

    fn trim(&mut self, cluster: &Cluster) -> Option<Command> {
        if self.clock.now() < self.next_trim_check {
            return None;
        }
        self.next_trim_check = self.clock.now() + TRIM_CHECK_INTERVAL;
        let batch = cluster.map().options().mon_min_osdmap_epochs.min(TRIM_BATCH) as u64;
        let worthwhile = |to: &Epoch| to.0 >= cluster.history().oldest().epoch().0 + batch;
        let limit = Some(cluster.trim_limit()).filter(worthwhile)?;
        let to = Some(limit.min(self.statistics.clean_since(cluster.map()))).filter(worthwhile)?;
        self.in_flight = Some(Proposal { requests: Vec::new(), questions: Vec::new() });
        Some(Command::Trim { to })
    }

    fn change(&mut self, unix_time_ms: u64, cluster: &Cluster) -> Option<Command> {
        let replaced = self.remove_replaced(cluster);
        let (clock, map) = (&mut self.clock, cluster.map());
        let released = self.boots.extract_if(.., |&uuid, _| {
            map.osd_by_uuid(uuid).is_none_or(|osd| self.liveness.may_boot(clock, osd.id))
        });
        let mut requests: Vec<_> =
            released.map(|(_, (to, boot))| (Some(to), Request::Boot(boot))).collect();
        let wishes = std::iter::from_fn(|| self.wishes.pop_first()).take(MAX_WISHES_PER_COMMAND);
        requests.extend(wishes.map(|(_, request)| (None, request)));
        let overdue = [self.liveness.downs(clock, map), self.liveness.outs(clock, map), replaced];
        requests.extend(overdue.into_iter().flatten().map(|request| (None, request)));
        requests.retain(|(_, request)| rules::matters(cluster, request));
        let operators = self.free_operators().into_iter();
        requests.extend(operators.map(|(to, request)| (Some(to), Request::Operator(request))));

        if requests.is_empty() && self.questions.is_empty() {
            return None;
        }
        let proposed = requests.iter().map(|(_, it)| self.vouch(cluster, it)).collect();
        self.in_flight = Some(Proposal { requests, questions: mem::take(&mut self.questions) });
        Some(Command::Change { unix_time_ms, requests: proposed })
    }

    /// Takes the operators' requests that no deletion holds back, in order.
    fn free_operators(&mut self) -> Vec<(T, OperatorRequest)> {
        let waiting = self.held.drain(..).chain(self.operators.drain(..));
        let (held, free) = waiting.partition(|(_, request)| self.deletions.holds(request));
        self.held = held;
        let excess = self.held.drain(self.held.len().min(MAX_WAITING)..);
        self.effects
            .extend(excess.map(|(to, _)| Effect::Answer { to, result: Err(RequestError::Busy) }));
        free
    }

    fn settle(
        &mut self,
        cluster: &Cluster,
        to: Option<T>,
        request: Request,
        verdict: Verdict,
        epoch: Epoch,
    ) {
        match (to, request, verdict) {
            (Some(to), Request::Operator(request), verdict) => {
                let result = match verdict {
                    Verdict::Deferred => return self.operators.push_back((to, request)),
                    Verdict::Settled if matches!(request, OperatorRequest::DeletePool(_)) => {
                        return self.unanswered.push((to, request, Applied { epoch }));
                    }
                    Verdict::Settled if request.pool().is_some() => {
                        return self.await_primaries(cluster, to, &request, epoch);
                    }
                    Verdict::Settled => Ok(Answer::Applied(Applied { epoch })),
                    Verdict::Pool(pool) => Ok(Answer::Pool(pool)),
                    Verdict::Refused(error) => Err(error),
                };
                self.effects.push(Effect::Answer { to, result });
            }
            (Some(to), Request::Boot(boot), Verdict::Deferred) => {
                self.boots.entry(boot.uuid).or_insert((to, boot));
            }
            // Told so, it would exit, and come back with no sign of what it had seen.
            (_, Request::Boot(boot), Verdict::Refused(RequestError::AheadOfMonitors)) => {
                self.ahead.bar(self.clock.now(), &boot);
                self.boots.remove(&boot.uuid);
            }
            (Some(to), Request::Boot(_), Verdict::Refused(error)) => {
                let message = FromMonitor::BootRefused(error.to_string());
                self.effects.push(Effect::Reply { to, message });
            }
            // Other downs and outs are worked out afresh for each proposal.
            (
                _,
                stop @ Request::Down { target, reason: DownReason::Stopped },
                Verdict::Deferred,
            ) => {
                self.wishes.entry(Wish::Stop(target.osd)).or_insert(stop);
            }
            _ => {}
        }
    }
}

fn epoch_named_by(request: &OsdRequest) -> Epoch {
    match request {
        OsdRequest::UpThru(epoch) | OsdRequest::PgTemp { epoch, .. } => *epoch,
        OsdRequest::Report(report) => report.epoch,
        OsdRequest::Stopping | OsdRequest::Failures(_) => Epoch::ZERO,
    }
}
