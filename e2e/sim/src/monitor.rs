//! The monitors, as one node.

use std::collections::BTreeMap;
use std::sync::Arc;

use shoal_map::{ClusterId, Epoch, Increment, Time};
use shoal_monitor_core::{
    Answer, Cluster, ClusterState, Command, Effect, Leader, OperatorRequest, RequestError,
    Subscription,
};
use shoal_protocol::monitor::{FromMonitor, ToMonitor};
use uuid::Uuid;

use crate::world::{Input, Lane, Node, World};

/// The state that one monitor had applied at some moment.
#[derive(Clone, Debug)]
pub struct Backup(ClusterState);

#[derive(Clone, Copy, Debug)]
pub(crate) enum Asker {
    Daemon(Node),
    Operator,
    /// The operator, for a request whose own answer matters.
    Tracked(usize),
}

#[derive(Debug)]
pub(crate) struct MonitorNode {
    state: ClusterState,
    /// `None` while there is no quorum.
    pub(crate) leader: Option<Leader<Asker>>,
    subscriptions: BTreeMap<Node, Subscription>,
    pub(crate) answer: Option<Result<Answer, RequestError>>,
    /// The operator's requests that this leader has yet to answer.
    pub(crate) unanswered: usize,
    /// The step at which each succeeded, or `None` while it runs. One that has failed is absent.
    pub(crate) tracked: BTreeMap<usize, Option<u64>>,
    pub(crate) is_proposing: bool,
    /// A leader proposed it, and stopped before it saw it commit.
    pub(crate) orphan: Option<Command>,
    /// All of them, trimmed or not.
    pub(crate) increments: Vec<Arc<Increment>>,
}

impl MonitorNode {
    pub(crate) fn new() -> Self {
        let mut state = ClusterState::default();
        state.apply(&Command::Form { cluster: ClusterId(Uuid::from_u128(1)) });
        let mut node = Self {
            state,
            leader: None,
            subscriptions: BTreeMap::new(),
            answer: None,
            unanswered: 0,
            tracked: BTreeMap::new(),
            is_proposing: false,
            orphan: None,
            increments: Vec::new(),
        };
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
        self.tracked.retain(|_, step| step.is_some());
        (self.unanswered, self.is_proposing) = (0, false);
        for input in world.forget(Node::Monitor) {
            if let Input::Committed(command) = input {
                self.orphan = Some(command);
            }
        }
    }

    pub(crate) fn back_up(&self) -> Backup {
        Backup(self.state.clone())
    }

    pub(crate) fn restore(&mut self, backup: &Backup, epoch: Epoch) {
        (self.state, self.orphan) = (backup.0.after_lost_quorum(epoch), None);
    }

    /// With no quorum, they come to nothing.
    pub(crate) fn request(
        &mut self,
        world: &mut World,
        requests: impl IntoIterator<Item = OperatorRequest>,
    ) {
        let Some(leader) = &mut self.leader else { return };
        self.answer = None;
        for request in requests {
            world.trace("Operator", &request);
            self.unanswered += 1;
            leader.handle_request(Asker::Operator, request);
        }
        self.handle(world, Input::Alarm);
    }

    pub(crate) fn track(&mut self, world: &mut World, number: usize, request: OperatorRequest) {
        let Some(leader) = &mut self.leader else { return };
        world.trace("Operator", &request);
        self.tracked.insert(number, None);
        leader.handle_request(Asker::Tracked(number), request);
        self.handle(world, Input::Alarm);
    }

    pub(crate) fn handle(&mut self, world: &mut World, input: Input) {
        let Some(leader) = &mut self.leader else { return };
        let now = world.time_at(Node::Monitor);
        match input {
            Input::ToMonitor(from, ToMonitor::Subscribe { have, every_epoch }) => {
                self.subscriptions.insert(from, Subscription::new(have, every_epoch));
            }
            Input::ToMonitor(from, message) => {
                leader.handle_message(now, formed(&self.state), Asker::Daemon(from), message);
            }
            Input::Committed(command) => {
                let outcome = self.state.apply(&command);
                self.increments.extend(outcome.increment.clone());
                self.is_proposing = false;
                leader.handle_outcome(formed(&self.state), outcome);
            }
            Input::Inherited(command) => {
                self.increments.extend(self.state.apply(&command).increment);
            }
            _ => {}
        }
        let cluster = formed(&self.state);
        for (&to, subscription) in &mut self.subscriptions {
            while let Some(update) = subscription.next_update(cluster.history()) {
                tell(world, to, FromMonitor::Maps(update));
            }
        }
        for effect in leader.poll(now, 0, cluster) {
            match effect {
                Effect::Propose(command) => {
                    self.is_proposing = true;
                    let me = Node::Monitor;
                    world.deliver(me, me, Lane::Data, Input::Committed(command));
                }
                Effect::Reply { to: Asker::Daemon(to), message } => tell(world, to, message),
                Effect::Reply { to, .. } => unreachable!("{to:?} sends no message"),
                Effect::Answer { to: Asker::Tracked(number), result } => match result {
                    Ok(_) => _ = self.tracked.insert(number, Some(world.steps)),
                    Err(_) => _ = self.tracked.remove(&number),
                },
                Effect::Answer { result, .. } => {
                    (self.answer, self.unanswered) = (Some(result), self.unanswered - 1);
                }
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
