//! The virtual clock and network.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Debug;
use std::time::Duration;

use shoal_map::Time;
use shoal_monitor_core::Command;
use shoal_protocol::monitor::{Incarnation, ToMonitor};
use shoal_protocol::pg::CopyId;
use shoal_store_model::Read;

/// An OSD's index is also its id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Node {
    Monitor,
    Osd(u32),
    Client(u32),
}

#[derive(Debug)]
pub(crate) enum Input {
    Alarm,
    ToMonitor(Node, ToMonitor),
    Committed(Command),
    Osd(shoal_osd_core::Event),
    /// The disk has synced this many of its waiting transactions.
    Synced(usize),
    DiskRead(CopyId, Read, shoal_osd_core::AfterRead),
    Client(shoal_client_core::Event),
    /// A client's try at a connection has reached the OSD's address.
    Dial(u32, Incarnation),
}

/// Messages keep their order only within one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Lane {
    Data,
    Heartbeat,
}

#[derive(Debug)]
pub(crate) struct World {
    pub(crate) now: Time,
    pub(crate) rng: fastrand::Rng,
    /// The share of messages between OSDs that vanish.
    pub(crate) peer_loss: f64,
    /// Nothing passes from the first to the second.
    pub(crate) cuts: BTreeSet<(Node, Node)>,
    is_traced: bool,
    queue: BTreeMap<(Time, u64), (Node, Input)>,
    scheduled: u64,
    last_arrivals: BTreeMap<(Node, Node, Lane), Time>,
    alarms: BTreeMap<Node, Time>,
}

impl World {
    pub(crate) fn new(seed: u64) -> Self {
        Self {
            now: Time::ZERO,
            rng: fastrand::Rng::with_seed(seed),
            peer_loss: 0.0,
            cuts: BTreeSet::new(),
            is_traced: std::env::var_os("SHOAL_SIM_TRACE").is_some(),
            queue: BTreeMap::new(),
            scheduled: 0,
            last_arrivals: BTreeMap::new(),
            alarms: BTreeMap::new(),
        }
    }

    pub(crate) fn trace(&self, node: Node, what: impl Debug) {
        if self.is_traced {
            println!("{:10.6} {node:?} {what:?}", self.now.since(Time::ZERO).as_secs_f64());
        }
    }

    /// Moves the clock to the next input, unless that is after `limit`.
    pub(crate) fn next(&mut self, limit: Time) -> Option<(Node, Input)> {
        let Some(entry) = self.queue.first_entry().filter(|entry| entry.key().0 <= limit) else {
            self.now = self.now.max(limit);
            return None;
        };
        self.now = entry.key().0;
        let (node, input) = entry.remove();
        if matches!(input, Input::Alarm) && self.alarms.get(&node) == Some(&self.now) {
            self.alarms.remove(&node);
        }
        if !matches!(input, Input::Alarm) {
            self.trace(node, &input);
        }
        Some((node, input))
    }

    /// Mostly a fraction of a millisecond, and now and then far longer, so that races are run
    /// both ways.
    pub(crate) fn latency(&mut self) -> Duration {
        let longest = if self.rng.u8(..) < 8 { 20_000 } else { 400 };
        Duration::from_micros(self.rng.u64(20..longest))
    }

    pub(crate) fn schedule(&mut self, at: Time, node: Node, input: Input) {
        self.scheduled += 1;
        self.queue.insert((at.max(self.now), self.scheduled), (node, input));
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

    /// For news of a connection, which a node learns from its own kernel, cut or not.
    pub(crate) fn deliver(&mut self, from: Node, to: Node, lane: Lane, input: Input) {
        let earliest = self.now + self.latency();
        let last = self.last_arrivals.entry((from, to, lane)).or_default();
        *last = earliest.max(*last);
        let at = *last;
        self.schedule(at, to, input);
    }

    pub(crate) fn wake(&mut self, node: Node, at: Time) {
        let at = at.max(self.now);
        if self.alarms.get(&node).is_none_or(|set| at < *set) {
            self.alarms.insert(node, at);
            self.schedule(at, node, Input::Alarm);
        }
    }

    /// Drops all that was on its way to a process that has ended.
    pub(crate) fn forget(&mut self, node: Node) {
        self.queue.retain(|_, (to, input)| *to != node || matches!(input, Input::Dial(..)));
        self.alarms.remove(&node);
    }
}
