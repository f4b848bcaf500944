//! A leader whose proposals commit at once, on a virtual clock.

mod boots;
mod deletions;
mod failures;
mod history;
mod maps;
mod operator;
mod removal;
mod restore;
mod safety;
mod seats;
mod snapshots;
mod status;
mod tokens;

use std::time::Duration;

use shoal_map::{
    Change, ClusterId, DownReason, Epoch, Flag, Location, Osd, OsdId, OsdMap, OsdSet, PgId, PoolId,
    Time,
};
use shoal_protocol::api::PoolSettings;
use shoal_protocol::monitor::{Boot, FromMonitor, Incarnation, OsdRequest, ToMonitor};
use shoal_protocol::pg::{PgState, Usage};
use shoal_protocol::report::{PgReport, Report, Wait};
use uuid::Uuid;

use crate::*;

const PG: PgId = PgId { pool: PoolId(1), seed: 0 };
const NONE: [u32; 0] = [];

struct Rig {
    state: ClusterState,
    leader: Leader<()>,
    now: Time,
    /// Gives each boot its nonce and each report its sequence.
    counter: u64,
    proposals: usize,
    replies: Vec<FromMonitor>,
    answers: Vec<Result<Answer, RequestError>>,
}

impl Rig {
    /// Boots one OSD for each letter, which names its host.
    fn new(hosts: &str) -> Self {
        let mut state = ClusterState::default();
        state.apply(&Command::Form { cluster: ClusterId::default() });
        let leader = Leader::new(Time::ZERO, state.cluster().unwrap());
        let (now, replies, answers) = Default::default();
        let mut rig = Self { state, leader, now, counter: 0, proposals: 0, replies, answers };
        for (osd, host) in (0..).zip(hosts.chars()) {
            let location = Location { zone: String::new(), host: host.into() };
            let boot = Boot { location, ..rig.boot_of(osd) };
            rig.send(ToMonitor::Boot(boot));
        }
        rig
    }

    /// With one PG, on the given OSDs.
    fn with_pg(hosts: &str, osds: &[u32]) -> Self {
        let mut rig = Self::new(hosts);
        let size = Some(osds.len() as u8);
        rig.put_pool("data", PoolSettings { size, pg_num: Some(1), ..Default::default() }).unwrap();
        rig.operate(OperatorRequest::PgUpmap { pg: PG, osds: ids(osds) }).unwrap();
        rig
    }

    fn cluster(&self) -> &Cluster {
        self.state.cluster().unwrap()
    }

    fn map(&self) -> &OsdMap {
        self.cluster().map()
    }

    fn epoch(&self) -> Epoch {
        self.map().epoch()
    }

    fn osd(&self, osd: u32) -> &Osd {
        self.map().osd(OsdId(osd)).unwrap()
    }

    fn down(&self) -> Vec<u32> {
        self.map().osds().filter(|osd| !osd.is_up).map(|osd| osd.id.0).collect()
    }

    fn out(&self) -> Vec<u32> {
        self.map().osds().filter(|osd| !osd.is_in).map(|osd| osd.id.0).collect()
    }

    fn last_changes(&self) -> &[Change] {
        &self.cluster().history().increments_after(Epoch::ZERO).last().unwrap().changes
    }

    fn incarnation(&self, osd: u32) -> Incarnation {
        Incarnation { osd: OsdId(osd), up_from: self.osd(osd).up_from }
    }

    fn boot_of(&mut self, osd: u32) -> Boot {
        self.counter += 1;
        let known = self.map().osd(OsdId(osd));
        let elsewhere = Location { zone: String::new(), host: "new".to_owned() };
        Boot {
            uuid: Uuid::from_u128(osd.into()),
            id: known.map(|osd| osd.id),
            nonce: self.counter,
            seen: self.epoch(),
            highest_pool: None,
            address: format!("127.0.0.1:{}", 6800 + osd),
            seat: String::new(),
            location: known.map_or(elsewhere, |osd| osd.location.clone()),
            capacity_bytes: 10 << 20,
        }
    }

    fn boot(&mut self, osd: u32) {
        let boot = self.boot_of(osd);
        self.send(ToMonitor::Boot(boot));
    }

    fn report_of(&mut self, pgs: Vec<PgReport>) -> Report {
        self.counter += 1;
        let (sequence, epoch) = (self.counter, self.epoch());
        Report { sequence, epoch, capacity_bytes: 100, used_bytes: 10, pgs, ..Report::default() }
    }

    fn pg_report(&self, state: PgState) -> PgReport {
        PgReport {
            usage: Some(Usage { objects: 7, bytes: 700 }),
            last_epoch_clean: if state.contains(PgState::CLEAN) { self.epoch() } else { Epoch(0) },
            ..PgReport::new(PG, state)
        }
    }

    fn insight(&self) -> Insight<'_> {
        self.leader.insight(self.cluster())
    }

    fn report(&mut self, osd: u32, pg: PgReport) {
        let report = self.report_of(vec![pg]);
        self.tell(osd, OsdRequest::Report(report));
    }

    /// Without polling, so that it shares a proposal with what follows.
    fn queue(&mut self, osd: u32, request: OsdRequest) {
        let message = ToMonitor::Osd { from: self.incarnation(osd), request };
        self.leader.handle_message(self.now, self.state.cluster().unwrap(), (), message);
    }

    fn tell(&mut self, osd: u32, request: OsdRequest) {
        self.queue(osd, request);
        self.settle();
    }

    fn send(&mut self, message: ToMonitor) {
        self.leader.handle_message(self.now, self.state.cluster().unwrap(), (), message);
        self.settle();
    }

    fn operate(&mut self, request: OperatorRequest) -> Result<Answer, RequestError> {
        self.leader.handle_request((), request);
        self.settle();
        self.answers.pop().unwrap()
    }

    fn put_pool(&mut self, name: &str, settings: PoolSettings) -> Result<Answer, RequestError> {
        self.operate(OperatorRequest::PutPool { name: name.to_owned(), settings })
    }

    fn flag(&mut self, flag: Flag, on: bool) {
        self.operate(OperatorRequest::SetFlag { flag, on }).unwrap();
    }

    fn option(&mut self, name: &str, value: f64) {
        let request = OperatorRequest::SetOption { name: name.to_owned(), value: Some(value) };
        self.operate(request).unwrap();
    }

    /// Applies a command that no leader has screened.
    fn commit(&mut self, requests: Vec<Request>) -> Outcome {
        self.state.apply(&Command::Change { unix_time_ms: 0, requests })
    }

    fn poll(&mut self) -> Option<Command> {
        let mut proposed = None;
        for effect in self.leader.poll(self.now, 0, self.state.cluster().unwrap()) {
            match effect {
                Effect::Propose(command) => assert!(proposed.replace(command).is_none()),
                Effect::Reply { message, .. } => self.replies.push(message),
                Effect::Answer { result, .. } => self.answers.push(result),
            }
        }
        proposed
    }

    fn finish(&mut self, command: &Command) {
        self.proposals += 1;
        let outcome = self.state.apply(command);
        self.leader.handle_outcome(self.state.cluster().unwrap(), outcome);
    }

    fn settle(&mut self) {
        while let Some(command) = self.poll() {
            self.finish(&command);
        }
    }

    /// Polls at each deadline, while the `alive` OSDs report.
    fn pass(&mut self, seconds: f64, alive: &[u32]) {
        let end = self.now + Duration::from_secs_f64(seconds);
        while self.now < end {
            self.now = self.leader.next_deadline().min(end);
            for &osd in alive {
                let report = self.report_of(Vec::new());
                self.queue(osd, OsdRequest::Report(report));
            }
            self.settle();
            assert!(self.leader.next_deadline() > self.now);
        }
    }

    fn new_term(&mut self) {
        self.leader = Leader::new(self.now, self.state.cluster().unwrap());
    }
}

fn ids(osds: &[u32]) -> Vec<OsdId> {
    osds.iter().copied().map(OsdId).collect()
}

fn set(osds: &[u32]) -> OsdSet {
    ids(osds).into_iter().collect()
}
