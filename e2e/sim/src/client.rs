//! One client process.

use std::collections::BTreeMap;

use shoal_client_core::{CallId, ClientCore, Effect, Event};
use shoal_protocol::monitor::Incarnation;

use crate::CallResult;
use crate::world::{Input, Lane, Node, World, osd_with};

#[derive(Debug)]
pub(crate) struct ClientNode {
    index: u32,
    pub(crate) core: ClientCore,
    /// Open, or being opened.
    pub(crate) connections: BTreeMap<Incarnation, Connection>,
    /// Each with the step of the world at which it came.
    pub(crate) results: BTreeMap<CallId, (CallResult, u64)>,
}

/// What was sent on an old one may arrive after what is sent on a new one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Connection {
    pub(crate) number: u64,
    pub(crate) client: Node,
    pub(crate) osd: Node,
    /// Whom the client thinks it reached.
    pub(crate) incarnation: Incarnation,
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
        let now = world.time_at(me);
        match input {
            Input::Over(over, _) if self.connections.get(&over.incarnation) != Some(&over) => {}
            Input::Over(_, event) | Input::Client(event) => {
                if let Event::OsdLost(osd) = &event {
                    self.connections.remove(osd);
                }
                self.core.handle(now, event);
            }
            _ => self.core.tick(now),
        }
        while let Some(effect) = self.core.poll() {
            match effect {
                Effect::Monitor(message) => {
                    world.send(me, Node::Monitor, Lane::Data, Input::ToMonitor(me, message));
                }
                Effect::Connect { osd: incarnation, uuid, .. } => {
                    let (number, osd) = (world.rng.u64(..), Node::Osd(osd_with(uuid)));
                    let connection = Connection { number, client: me, osd, incarnation };
                    self.connections.insert(incarnation, connection);
                    world.send(me, osd, connection.lane(), Input::Dial(connection));
                }
                Effect::Disconnect(osd) => _ = self.connections.remove(&osd),
                Effect::Osd(osd, message) => {
                    let over = self.connections[&osd];
                    world.send(me, over.osd, over.lane(), Input::Request(over, message));
                }
                Effect::Finished(call, result) => {
                    self.results.insert(call, (result, world.steps));
                }
            }
        }
        if let Some(deadline) = self.core.next_deadline() {
            world.wake(me, deadline);
        }
    }
}

impl Connection {
    pub(crate) fn lane(self) -> Lane {
        Lane::Connection(self.number)
    }

    pub(crate) fn tell_client(self, world: &mut World, event: Event) {
        world.send(self.osd, self.client, self.lane(), Input::Over(self, event));
    }

    pub(crate) fn sever(self, world: &mut World) {
        let lost = Input::Over(self, Event::OsdLost(self.incarnation));
        world.deliver(self.osd, self.client, self.lane(), lost);
    }
}
