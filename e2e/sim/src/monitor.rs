//! The monitors, as one node.

use std::collections::BTreeMap;
use std::sync::Arc;

use shoal_map::{ClusterId, Increment, Time};
use shoal_monitor_core::{
    Answer, Cluster, ClusterState, Command, Effect, Leader, RequestError, Subscription,
};
use shoal_protocol::monitor::{FromMonitor, ToMonitor};
use uuid::Uuid;

use crate::world::{Input, Lane, Node, World};

#[derive(Debug)]
pub(crate) struct MonitorNode {
    state: ClusterState,
    /// `None` while there is no quorum. The operator's requests come from [`Node::Monitor`].
    pub(crate) leader: Option<Leader<Node>>,
    subscriptions: BTreeMap<Node, Subscription>,
    pub(crate) answer: Option<Result<Answer, RequestError>>,
    /// All of them, trimmed or not.
    pub(crate) increments: Vec<Arc<Increment>>,
}

impl MonitorNode {
    pub(crate) fn new() -> Self {
        let mut state = ClusterState::default();
        state.apply(&Command::Form { cluster: ClusterId(Uuid::from_u128(1)) });
        let (subscriptions, increments) = Default::default();
        let mut node = Self { state, leader: None, subscriptions, answer: None, increments };
        node.elect(Time::ZERO);
        node
    }

    pub(crate) fn cluster(&self) -> &Cluster {
        formed(&self.state)
    }

    pub(crate) fn elect(&mut self, now: Time) {
        self.leader = Some(Leader::new(now, self.cluster()));
    }

    pub(crate) fn stop(&mut self, world: &mut World) {
        self.leader = None;
        self.subscriptions.clear();
        world.forget(Node::Monitor);
    }

    pub(crate) fn handle(&mut self, world: &mut World, input: Input) {
        let Some(leader) = &mut self.leader else { return };
        match input {
            Input::ToMonitor(from, ToMonitor::Subscribe { have, every_epoch }) => {
                self.subscriptions.insert(from, Subscription::new(have, every_epoch));
            }
            Input::ToMonitor(from, message) => {
                leader.handle_message(world.now, formed(&self.state), from, message);
            }
            Input::Committed(command) => {
                let outcome = self.state.apply(&command);
                self.increments.extend(outcome.increment.clone());
                leader.handle_outcome(formed(&self.state), outcome);
            }
            _ => {}
        }
        let cluster = formed(&self.state);
        for (&to, subscription) in &mut self.subscriptions {
            while let Some(update) = subscription.next_update(cluster.history()) {
                tell(world, to, FromMonitor::Maps(update));
            }
        }
        for effect in leader.poll(world.now, 0, cluster) {
            match effect {
                Effect::Propose(command) => world.soon(Node::Monitor, Input::Committed(command)),
                Effect::Reply { to, message } => tell(world, to, message),
                Effect::Answer { result, .. } => self.answer = Some(result),
            }
        }
        world.wake(Node::Monitor, leader.next_deadline());
    }
}

fn formed(state: &ClusterState) -> &Cluster {
    state.cluster().expect("it was formed at the start")
}

fn tell(world: &mut World, to: Node, message: FromMonitor) {
    let input = match to {
        Node::Client(_) => Input::Client(shoal_client_core::Event::Monitor(message)),
        _ => Input::Osd(shoal_osd_core::Event::Monitor(message)),
    };
    world.send(Node::Monitor, to, Lane::Data, input);
}
