//! The virtual clock and network.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap};
use std::fmt::{Debug, Write};
use std::time::Duration;

use shoal_map::Time;
use shoal_monitor_core::Command;
use shoal_protocol::client::ClientToOsd;
use shoal_protocol::monitor::ToMonitor;
use shoal_protocol::peer::PeerMessage;
use shoal_protocol::pg::CopyId;
use shoal_store_model::Read;
use uuid::Uuid;

use crate::client::Connection;
use crate::clock::Clock;
use crate::journal::Journal;
use crate::{Coverage, Traffic};

/// More inputs than this at one instant mean that some node spins.
const MAX_STEPS_PER_INSTANT: u32 = 100_000;
const FIRST_OSD_UUID: u128 = 1000;

/// OSDs are numbered in the order of their making. That is also their id, unless they join
/// together or after a lost quorum.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Node {
    Monitor,
    Osd(u32),
    Client(u32),
}

/// Where a line for each event goes.
#[derive(Debug)]
pub enum Trace {
    Off,
    Print,
    Keep(String),
}

#[derive(Debug)]
pub(crate) enum Input {
    Alarm,
    ToMonitor(Node, ToMonitor),
    Committed(Command),
    /// An earlier leader proposed it.
    Inherited(Command),
    Osd(shoal_osd_core::Event),
    Peer(Node, PeerMessage),
    /// The disk has synced this many of its waiting transactions.
    Synced(usize),
    DiskRead(CopyId, Read, shoal_osd_core::AfterRead),
    /// A client's try at a connection has reached the OSD's address.
    Dial(Connection),
    Request(Connection, ClientToOsd),
    Client(shoal_client_core::Event),
    /// It counts only while the client still has that connection.
    Over(Connection, shoal_client_core::Event),
}

/// Messages keep their order only within one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Lane {
    Data,
    Heartbeat,
    Connection(u64),
}

/// The shares of the messages between OSDs that meet each fate.
#[derive(Clone, Copy, Debug, Default)]
pub struct Weather {
    pub lost: f64,
    pub duplicated: f64,
    pub reordered: f64,
}

#[derive(Debug)]
pub(crate) struct World {
    /// True time, which no node can see.
    pub(crate) now: Time,
    /// Inputs so far, which puts even those of one instant in order.
    pub(crate) steps: u64,
    pub(crate) rng: fastrand::Rng,
    pub(crate) weather: Weather,
    /// Nothing passes from the first to the second.
    pub(crate) cuts: BTreeSet<(Node, Node)>,
    pub(crate) clocks: BTreeMap<Node, Clock>,
    pub(crate) trace: Trace,
    pub(crate) coverage: Coverage,
    pub(crate) journal: Journal,
    pub(crate) traffic: Traffic,
    steps_this_instant: u32,
    /// Each entry is a time, a number that breaks ties, and a place in `inputs`.
    queue: BinaryHeap<Reverse<(Time, u64, usize)>>,
    inputs: Vec<Option<(Node, Input)>>,
    free_places: Vec<usize>,
    scheduled: u64,
    last_arrivals: BTreeMap<(Node, Node, Lane), Time>,
    alarms: BTreeMap<Node, Time>,
}

pub(crate) fn uuid_of(osd: u32) -> Uuid {
    Uuid::from_u128(FIRST_OSD_UUID + u128::from(osd))
}

pub(crate) fn osd_with(uuid: Uuid) -> u32 {
    (uuid.as_u128() - FIRST_OSD_UUID) as u32
}

impl World {
    pub(crate) fn new(seed: u64, trace: Trace) -> Self {
        Self {
            now: Time::ZERO,
            steps: 0,
            rng: fastrand::Rng::with_seed(seed),
            weather: Weather::default(),
            cuts: BTreeSet::new(),
            clocks: BTreeMap::new(),
            trace,
            coverage: Coverage::default(),
            journal: Journal::default(),
            traffic: Traffic::default(),
            steps_this_instant: 0,
            queue: BinaryHeap::new(),
            inputs: Vec::new(),
            free_places: Vec::new(),
            scheduled: 0,
            last_arrivals: BTreeMap::new(),
            alarms: BTreeMap::new(),
        }
    }

    pub(crate) fn trace(&mut self, node: impl Debug, what: impl Debug) {
        let seconds = || self.now.since(Time::ZERO).as_secs_f64();
        match &mut self.trace {
            Trace::Off => {}
            Trace::Print => println!("{:10.6} {node:?} {what:?}", seconds()),
            Trace::Keep(text) => _ = writeln!(text, "{:10.6} {node:?} {what:?}", seconds()),
        }
    }

    /// What the node's own clock shows.
    pub(crate) fn time_at(&self, node: Node) -> Time {
        self.clocks.get(&node).map_or(self.now, |clock| clock.read(self.now))
    }

    /// Moves the clock to the next input, unless that is after `limit`.
    pub(crate) fn next(&mut self, limit: Time) -> Option<(Node, Input)> {
        while let Some(&Reverse((at, _, place))) = self.queue.peek().filter(|it| it.0.0 <= limit) {
            self.queue.pop();
            self.free_places.push(place);
            let Some((node, input)) = self.inputs[place].take() else { continue };
            self.steps_this_instant = if at == self.now { self.steps_this_instant + 1 } else { 0 };
            assert!(self.steps_this_instant < MAX_STEPS_PER_INSTANT, "{node:?} spins");
            (self.now, self.steps) = (at, self.steps + 1);
            if !matches!(input, Input::Alarm) {
                self.trace(node, &input);
            } else if self.alarms.get(&node) == Some(&at) {
                self.alarms.remove(&node);
            }
            return Some((node, input));
        }
        self.now = self.now.max(limit);
        None
    }

    pub(crate) fn soon(&mut self, node: Node, input: Input) {
        let at = self.now + self.latency();
        self.schedule(at, node, input);
    }

    pub(crate) fn send(&mut self, from: Node, to: Node, lane: Lane, input: Input) {
        if !self.cuts.contains(&(from, to)) {
            self.deliver(from, to, lane, input);
        }
    }

    pub(crate) fn send_to_peer(&mut self, from: Node, to: Node, message: PeerMessage) {
        self.traffic.count_to_peer(&message.body);
        let Weather { lost, duplicated, reordered } = self.weather;
        if self.cuts.contains(&(from, to)) || self.rng.f64() < lost {
            return;
        }
        if self.rng.f64() < duplicated {
            self.straggle(to, Input::Peer(from, message.clone()));
        }
        if self.rng.f64() < reordered {
            return self.straggle(to, Input::Peer(from, message));
        }
        let lane = if message.body.is_heartbeat() { Lane::Heartbeat } else { Lane::Data };
        self.deliver(from, to, lane, Input::Peer(from, message));
    }

    /// For news of a connection, which a node learns from its own kernel, cut or not.
    pub(crate) fn deliver(&mut self, from: Node, to: Node, lane: Lane, input: Input) {
        let latency = self.latency();
        let at = self.hold_up(from, to, lane, latency);
        self.schedule(at, to, input);
    }

    /// Nothing that is sent on the lane from now on arrives before the time that this returns.
    pub(crate) fn hold_up(&mut self, from: Node, to: Node, lane: Lane, delay: Duration) -> Time {
        let last = self.last_arrivals.entry((from, to, lane)).or_default();
        *last = (self.now + delay).max(*last);
        *last
    }

    /// Whether all that the node has sent in order has arrived.
    pub(crate) fn has_drained(&self, node: Node) -> bool {
        self.last_arrivals.iter().all(|(&(from, ..), &at)| from != node || at < self.now)
    }

    /// `reading` is on the node's own clock.
    pub(crate) fn wake(&mut self, node: Node, reading: Time) {
        let at = self.clocks.get(&node).map_or(reading, |clock| clock.when(reading)).max(self.now);
        if self.alarms.get(&node).is_none_or(|set| at < *set) {
            self.alarms.insert(node, at);
            self.schedule(at, node, Input::Alarm);
        }
    }

    /// Takes back all that was on its way to a process that has ended.
    pub(crate) fn forget(&mut self, node: Node) -> Vec<Input> {
        self.alarms.remove(&node);
        let taken = self.inputs.iter_mut().filter_map(|it| it.take_if(|(to, _)| *to == node));
        taken.map(|(_, input)| input).collect()
    }

    /// Mostly a fraction of a millisecond, and now and then far longer, so that races are run
    /// both ways.
    fn latency(&mut self) -> Duration {
        let longest = if self.rng.u8(..) < 8 { 20_000 } else { 400 };
        Duration::from_micros(self.rng.u64(20..longest))
    }

    fn straggle(&mut self, to: Node, input: Input) {
        let longest = if self.rng.u8(..) < 32 { 2_000_000 } else { 5_000 };
        let at = self.now + Duration::from_micros(self.rng.u64(20..longest));
        self.schedule(at, to, input);
    }

    fn schedule(&mut self, at: Time, node: Node, input: Input) {
        let place = self.free_places.pop().unwrap_or_else(|| {
            self.inputs.push(None);
            self.inputs.len() - 1
        });
        self.inputs[place] = Some((node, input));
        self.scheduled += 1;
        self.queue.push(Reverse((at, self.scheduled, place)));
    }
}
