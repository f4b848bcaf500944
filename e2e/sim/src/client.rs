//! One client process.

use std::collections::{BTreeMap, BTreeSet};

use shoal_client_core::{CallId, ClientCore, Effect, Event};
use shoal_osd_core::Session;
use shoal_protocol::monitor::Incarnation;

use crate::CallResult;
use crate::world::{Input, Lane, Node, World};

#[derive(Debug)]
pub(crate) struct ClientNode {
    index: u32,
    pub(crate) core: ClientCore,
    /// Open, or being opened.
    pub(crate) connections: BTreeSet<Incarnation>,
    pub(crate) results: BTreeMap<CallId, CallResult>,
}

impl ClientNode {
    pub(crate) fn new(index: u32, world: &mut World) -> Self {
        let connected = Input::Client(Event::MonitorConnected);
        world.deliver(Node::Monitor, Node::Client(index), Lane::Data, connected);
        let (connections, results) = Default::default();
        Self { index, core: ClientCore::new(world.rng.u64(..)), connections, results }
    }

    pub(crate) fn handle(&mut self, world: &mut World, input: Input) {
        let me = Node::Client(self.index);
        match input {
            Input::Client(Event::OsdLost(osd)) if !self.connections.remove(&osd) => {}
            Input::Client(Event::OsdConnected(osd)) if !self.connections.contains(&osd) => {}
            Input::Client(event) => self.core.handle(world.now, event),
            _ => self.core.tick(world.now),
        }
        while let Some(effect) = self.core.poll() {
            match effect {
                Effect::Monitor(message) => {
                    world.send(me, Node::Monitor, Lane::Data, Input::ToMonitor(me, message));
                }
                Effect::Connect { osd, .. } => {
                    self.connections.insert(osd);
                    world.send(me, Node::Osd(osd.osd.0), Lane::Data, Input::Dial(self.index, osd));
                }
                Effect::Disconnect(osd) => _ = self.connections.remove(&osd),
                Effect::Osd(osd, message) => {
                    let event = shoal_osd_core::Event::Client(Session(self.index.into()), message);
                    world.send(me, Node::Osd(osd.osd.0), Lane::Data, Input::Osd(event));
                }
                Effect::Finished(call, result) => _ = self.results.insert(call, result),
            }
        }
        if let Some(deadline) = self.core.next_deadline() {
            world.wake(me, deadline);
        }
    }
}
