//! A whole cluster: setting it up, operating it, and letting time pass.

use std::fmt::Write;
use std::time::Duration;

use shoal_map::{Change, Erasure, Flag, OsdId, OsdMap, OsdSet, PgId, PoolId, Time};
use shoal_monitor_core::{Insight, OperatorRequest};
use shoal_osd_core::{Event, Notice, Osd, Ticket};
use shoal_protocol::api::{MonitorCounts, PgQuery, PoolSettings, Reservations, Status};
use shoal_protocol::pg::{PgAction, PgActionError, RecoveryKind, Usage};

use crate::Traffic;
use crate::client::ClientNode;
use crate::monitor::MonitorNode;
use crate::osd::OsdNode;
use crate::world::{Input, Node, Trace, World, osd_with, uuid_of};

/// The cluster's one pool.
pub const POOL: &str = "data";
pub(crate) const CLIENTS: u32 = 3;
/// In virtual time. A wait that lasts this long has found something stuck.
pub(crate) const PATIENCE: Duration = Duration::from_secs(300);

#[derive(Clone, Debug)]
pub struct Setup<'a> {
    pub seed: u64,
    pub osds: u32,
    pub size: u8,
    pub min_size: u8,
    pub pg_num: u32,
    /// `size` must be its number of shards.
    pub erasure: Option<Erasure>,
    pub options: &'a [(&'a str, f64)],
}

#[derive(Debug)]
pub struct Cluster {
    pub(crate) world: World,
    pub(crate) monitor: MonitorNode,
    pub(crate) osds: Vec<OsdNode>,
    pub(crate) clients: Vec<ClientNode>,
    pub(crate) last_call: u64,
}

impl Default for Setup<'_> {
    fn default() -> Self {
        Self { seed: 0, osds: 4, size: 3, min_size: 2, pg_num: 1, erasure: None, options: &[] }
    }
}

impl Cluster {
    /// Returns once the pool is clean.
    pub fn new(setup: Setup<'_>) -> Self {
        let mut cluster = Self::on_hosts(setup, 1);
        cluster.wait_clean();
        cluster
    }

    /// Each host takes the next `osds_per_host` OSDs. Returns once the pool exists.
    pub fn on_hosts(setup: Setup<'_>, osds_per_host: u32) -> Self {
        let Setup { seed, osds, size, min_size, pg_num, erasure, options } = setup;
        let is_traced = std::env::var_os("SHOAL_SIM_TRACE").is_some();
        let world = World::new(seed, if is_traced { Trace::Print } else { Trace::Off });
        let mut cluster = Self::empty(world);
        options.iter().for_each(|&(name, value)| cluster.set_option(name, value));
        (0..osds).for_each(|osd| _ = cluster.add_osd_on(osd / osds_per_host));
        let (size, min_size, pg_num) = (Some(size), Some(min_size), Some(pg_num));
        cluster.change_pool(PoolSettings {
            size,
            min_size,
            pg_num,
            erasure,
            recovery_priority: None,
        });
        cluster
    }

    pub(crate) fn empty(mut world: World) -> Self {
        let clients = (0..CLIENTS).map(|index| ClientNode::new(index, &mut world)).collect();
        Self { world, monitor: MonitorNode::new(), osds: Vec::new(), clients, last_call: 0 }
    }

    pub fn pg(seed: u32) -> PgId {
        PgId { pool: PoolId(1), seed }
    }

    /// Returns its number once it is up.
    pub fn add_osd(&mut self) -> u32 {
        self.add_osd_on(self.osds.len() as u32)
    }

    fn add_osd_on(&mut self, host: u32) -> u32 {
        let osd = self.make_osd();
        self.osds[osd as usize].location.host = format!("host-{host}");
        self.start(osd);
        self.wait_for("a new OSD to boot", |cluster| cluster.is_up(osd));
        osd
    }

    /// A machine with an empty disk, and no process yet.
    pub(crate) fn make_osd(&mut self) -> u32 {
        let osd = self.osds.len() as u32;
        self.osds.push(OsdNode::new(osd));
        osd
    }

    /// `None` if the map does not have the OSD.
    pub fn id(&self, osd: u32) -> Option<OsdId> {
        self.map().osd_by_uuid(uuid_of(osd)).map(|entry| entry.id)
    }

    /// The number of an OSD that is in the map.
    pub(crate) fn number(&self, id: OsdId) -> Option<u32> {
        self.map().osd(id).map(|entry| osd_with(entry.uuid))
    }

    pub fn is_up(&self, osd: u32) -> bool {
        self.id(osd).is_some_and(|id| self.map().is_up(id))
    }

    pub fn primary(&self, pg: PgId) -> Option<u32> {
        self.number(self.map().primary(pg)?)
    }

    /// Sends the requests together, so that they share an epoch, and waits for them.
    pub fn operate(&mut self, requests: impl IntoIterator<Item = OperatorRequest>) {
        assert!(self.monitor.leader.is_some(), "the monitors have no quorum");
        self.monitor.request(&mut self.world, requests);
        self.wait_for("the monitors to answer", |cluster| cluster.monitor.answer.is_some());
        self.monitor.answer.take().expect("it has come").expect("the request is valid");
    }

    /// Nobody waits for the answer.
    pub fn request(&mut self, request: OperatorRequest) {
        self.monitor.request(&mut self.world, [request]);
    }

    /// Asks the PG's primary, and waits for its answer.
    pub fn act(&mut self, pg: PgId, action: PgAction) -> Result<String, PgActionError> {
        let osd = self.primary(pg).expect("it has a primary");
        let ticket = self.order(osd, pg, action);
        self.wait_for("a primary's answer", |cluster| {
            cluster.osds[osd as usize].answers.contains_key(&ticket)
        });
        self.osds[osd as usize].answers.remove(&ticket).expect("it has come")
    }

    /// The OSD gets it at once, before anything else can happen.
    pub fn order(&mut self, osd: u32, pg: PgId, action: PgAction) -> Ticket {
        self.last_call += 1;
        let ticket = Ticket(self.last_call);
        self.world.trace("Operator", (osd, pg, action));
        let order = Input::Osd(Event::Operator(ticket, pg, action));
        self.osds[osd as usize].handle(&mut self.world, order);
        ticket
    }

    pub fn set_option(&mut self, name: &str, value: f64) {
        self.operate([OperatorRequest::SetOption { name: name.into(), value: Some(value) }]);
    }

    pub fn set_flag(&mut self, flag: Flag, on: bool) {
        self.operate([OperatorRequest::SetFlag { flag, on }]);
    }

    pub fn change_pool(&mut self, settings: PoolSettings) {
        self.operate([OperatorRequest::PutPool { name: POOL.into(), settings }]);
    }

    pub fn create_snapshot(&mut self, name: &str) {
        self.operate([OperatorRequest::CreateSnapshot { pool: POOL.into(), name: name.into() }]);
    }

    pub fn remove_snapshot(&mut self, name: &str) {
        self.operate([OperatorRequest::RemoveSnapshot { pool: POOL.into(), name: name.into() }]);
    }

    pub fn mark_out(&mut self, osd: u32) {
        self.operate([OperatorRequest::Out(self.id(osd).expect("the map has the OSD"))]);
    }

    /// Overrides placement.
    pub fn place(&mut self, pg: PgId, osds: &[u32]) {
        self.operate([Self::placing(pg, osds)]);
    }

    pub fn placing(pg: PgId, osds: &[u32]) -> OperatorRequest {
        OperatorRequest::PgUpmap { pg, osds: osds.iter().copied().map(OsdId).collect() }
    }

    pub fn now(&self) -> Time {
        self.world.now
    }

    pub fn run_for(&mut self, duration: Duration) {
        let until = self.now() + duration;
        while self.step(until) {}
    }

    /// Tests the condition after every single event.
    ///
    /// # Panics
    /// With the cluster's state, if the condition never holds.
    pub fn wait_for(&mut self, what: &str, condition: impl FnMut(&Self) -> bool) {
        let has_held = self.run_until(PATIENCE, condition);
        assert!(has_held, "waited in vain for {what}\n{}", self.describe());
    }

    /// False if the time ran out first.
    pub fn run_until(&mut self, most: Duration, mut condition: impl FnMut(&Self) -> bool) -> bool {
        let limit = self.now() + most;
        while !condition(self) {
            if !self.step(limit) {
                return false;
            }
        }
        true
    }

    pub fn wait_state(&mut self, pg: PgId, state: &str) {
        self.wait_for(&format!("PG {pg} to be {state}"), |cluster| cluster.state(pg) == state);
    }

    pub fn map(&self) -> &OsdMap {
        self.monitor.cluster().map()
    }

    /// Every change to the map so far.
    pub fn changes(&self) -> impl Iterator<Item = &Change> {
        self.monitor.increments.iter().flat_map(|increment| &increment.changes)
    }

    pub fn oldest_map(&self) -> &OsdMap {
        self.monitor.cluster().history().oldest()
    }

    pub fn status(&self) -> Status {
        self.insight().status(MonitorCounts::default())
    }

    pub fn insight(&self) -> Insight<'_> {
        let leader = self.monitor.leader.as_ref().expect("the monitors have a quorum");
        leader.insight(self.monitor.cluster())
    }

    /// The up set and the acting set, without their holes.
    pub fn sets(&self, pg: PgId) -> (Vec<u32>, Vec<u32>) {
        let numbers = |osds: OsdSet| osds.iter().filter_map(|&id| self.number(id)).collect();
        let sets = self.map().sets(pg);
        (numbers(sets.up), numbers(sets.acting))
    }

    /// As the monitors see it.
    pub fn state(&self, pg: PgId) -> String {
        let seen = |leader: &shoal_monitor_core::Leader<_>| {
            leader.insight(self.monitor.cluster()).pg_query(pg).ok()
        };
        self.monitor.leader.as_ref().and_then(seen).map(|query| query.state).unwrap_or_default()
    }

    pub fn query(&self, osd: u32, pg: PgId) -> Option<PgQuery> {
        self.core(osd)?.query(self.world.time_at(Node::Osd(osd)), pg)
    }

    pub fn reservations(&self, osd: u32) -> Option<Reservations> {
        Some(self.core(osd)?.reservations(self.world.time_at(Node::Osd(osd))))
    }

    pub fn rops_active(&self, osd: u32) -> usize {
        self.core(osd).map_or(0, Osd::rops_active)
    }

    /// Since [`Self::forget_notices`].
    pub fn notices(&self, osd: u32) -> &[Notice] {
        &self.osds[osd as usize].notices
    }

    pub fn was_last_commit_standby(&self, osd: u32) -> bool {
        self.osds[osd as usize].was_last_commit_standby
    }

    pub fn forget_notices(&mut self) {
        self.osds.iter_mut().for_each(|osd| osd.notices.clear());
    }

    /// What the OSDs have sent since the last call.
    pub fn take_traffic(&mut self) -> Traffic {
        std::mem::take(&mut self.world.traffic)
    }

    /// The states that the PG has been in with this OSD as its primary.
    pub fn states(&self, osd: u32, pg: PgId) -> Vec<String> {
        let of_pg = |notice: &Notice| match notice {
            Notice::PgState { pg: which, state, .. } if *which == pg => Some(state.to_string()),
            _ => None,
        };
        let mut states: Vec<String> = self.notices(osd).iter().filter_map(of_pg).collect();
        states.dedup();
        states
    }

    pub fn received(&self, osd: u32, by: RecoveryKind) -> Usage {
        let received = |notice: &Notice| match notice {
            Notice::Recovered { kind, amount } if *kind == by => Some(*amount),
            _ => None,
        };
        self.notices(osd).iter().filter_map(received).sum()
    }

    pub(crate) fn core(&self, osd: u32) -> Option<&Osd> {
        Some(&self.osds[osd as usize].process.as_ref()?.core)
    }

    fn step(&mut self, limit: Time) -> bool {
        let Some((node, input)) = self.world.next(limit) else { return false };
        match node {
            Node::Monitor => self.monitor.handle(&mut self.world, input),
            Node::Client(index) => self.clients[index as usize].handle(&mut self.world, input),
            Node::Osd(index) => {
                let before = self.load(index);
                self.osds[index as usize].handle(&mut self.world, input);
                self.check_limits(index, before);
            }
        }
        true
    }

    pub(crate) fn describe(&self) -> String {
        let mut text = format!("epoch {}, flags {:?}\n", self.map().epoch(), self.map().flags());
        for pg in self.map().pgs() {
            _ = writeln!(text, "PG {pg}: {} with {:?}", self.state(pg), self.sets(pg));
            for (osd, query) in
                (0..self.osds.len() as u32).filter_map(|osd| Some((osd, self.query(osd, pg)?)))
            {
                let PgQuery { state_path, epoch, blocked_by, unfound, copies, .. } = query;
                let own = &copies[0];
                _ = writeln!(
                    text,
                    "  osd.{osd} at {epoch}: {state_path} {blocked_by:?} {unfound:?} {own:?}"
                );
            }
        }
        text
    }
}
