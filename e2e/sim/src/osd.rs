//! One OSD's machine: a disk that lasts, and a process that may not.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use shoal_map::{Location, OsdId, Time};
use shoal_osd_core::{AfterCommit, Effect, Event, Notice, Osd, OsdConfig, Session, Ticket};
use shoal_protocol::monitor::Incarnation;
use shoal_protocol::pg::PgActionError;
use shoal_store_model::{MemoryStore, Transaction};
use uuid::Uuid;

use crate::world::{Input, Lane, Node, World};

#[derive(Debug)]
pub(crate) struct OsdNode {
    index: u32,
    id: Option<OsdId>,
    /// What is synced.
    pub(crate) store: MemoryStore,
    pub(crate) capacity_bytes: u64,
    pub(crate) answers: BTreeMap<Ticket, Result<String, PgActionError>>,
    pub(crate) process: Option<Process>,
    pub(crate) notices: Vec<Notice>,
}

#[derive(Debug)]
pub(crate) struct Process {
    pub(crate) core: Osd,
    pub(crate) peers: BTreeSet<Incarnation>,
    /// For each client that has connected, whom it thinks it reached.
    pub(crate) sessions: Vec<(u32, Incarnation)>,
    /// What has arrived while it is frozen.
    pub(crate) frozen: Option<Vec<Input>>,
    pub(crate) is_disk_stalled: bool,
    unsynced: VecDeque<(Transaction, AfterCommit)>,
    is_syncing: bool,
}

impl OsdNode {
    pub(crate) fn new(index: u32) -> Self {
        let (store, notices, answers) = Default::default();
        Self { index, id: None, store, capacity_bytes: 1 << 30, answers, process: None, notices }
    }

    pub(crate) fn start(&mut self, world: &mut World) {
        assert!(self.process.is_none(), "osd.{} is running already", self.index);
        let config = OsdConfig {
            uuid: Uuid::from_u128(1000 + u128::from(self.index)),
            id: self.id,
            nonce: world.rng.u64(..),
            address: format!("osd-{}:6800", self.index),
            location: Location { zone: "default".into(), host: format!("host-{}", self.index) },
            capacity_bytes: 1 << 30,
            unix_ms: 1 + world.now.since(Time::ZERO).as_millis() as u64,
        };
        self.process = Some(Process {
            core: Osd::new(world.now, config, self.store.copies()),
            peers: BTreeSet::new(),
            sessions: Vec::new(),
            frozen: None,
            is_disk_stalled: false,
            unsynced: VecDeque::new(),
            is_syncing: false,
        });
        world.deliver(Node::Monitor, self.node(), Lane::Data, Input::Osd(Event::MonitorConnected));
    }

    /// As by loss of power: of what was not synced, any prefix may survive.
    pub(crate) fn crash(&mut self, world: &mut World) {
        let Some(process) = self.process.take() else { return };
        let most = if process.is_disk_stalled { 0 } else { process.unsynced.len() };
        for (transaction, _) in process.unsynced.into_iter().take(world.rng.usize(..=most)) {
            self.store.commit(transaction).expect("the store's invariants hold");
        }
        world.trace(self.node(), "crashed");
        self.store.discard_partial();
        world.forget(self.node());
        for (client, osd) in process.sessions {
            let lost = Input::Client(shoal_client_core::Event::OsdLost(osd));
            world.deliver(self.node(), Node::Client(client), Lane::Data, lost);
        }
    }

    pub(crate) fn handle(&mut self, world: &mut World, input: Input) {
        let (me, now) = (self.node(), world.now);
        let Some(process) = &mut self.process else { return self.refuse(world, input) };
        if let Some(waiting) = &mut process.frozen {
            return waiting.push(input);
        }
        let (used_bytes, capacity_bytes) = (self.store.usage().bytes, self.capacity_bytes);
        process.core.handle(now, Event::Space { used_bytes, capacity_bytes });
        match input {
            Input::Osd(event) => process.core.handle(now, event),
            Input::Synced(count) => {
                process.is_syncing = false;
                let count = if process.is_disk_stalled { 0 } else { count };
                for (transaction, after) in process.unsynced.drain(..count) {
                    let usage =
                        self.store.commit(transaction).expect("the store's invariants hold");
                    // Reads see the transaction a little before the OSD hears of it.
                    world.deliver(me, me, Lane::Data, Input::Osd(Event::Committed(after, usage)));
                }
            }
            Input::DiskRead(copy, read, after) => {
                let result = self.store.read(copy, &read);
                world.soon(me, Input::Osd(Event::Read(after, result)));
            }
            Input::Dial(client, osd) => {
                process.sessions.retain(|&(other, _)| other != client);
                process.sessions.push((client, osd));
                let connected = Input::Client(shoal_client_core::Event::OsdConnected(osd));
                world.send(me, Node::Client(client), Lane::Data, connected);
            }
            _ => {}
        }
        self.poll(world, now);
    }

    fn poll(&mut self, world: &mut World, now: Time) {
        let me = self.node();
        let Some(process) = &mut self.process else { return };
        for effect in process.core.poll(now) {
            match effect {
                Effect::Monitor(message) => {
                    world.send(me, Node::Monitor, Lane::Data, Input::ToMonitor(me, message));
                }
                Effect::OpenPeer { peer, .. } => assert!(process.peers.insert(peer)),
                Effect::ClosePeer(peer) => assert!(process.peers.remove(&peer)),
                Effect::Peer(message) => {
                    assert!(process.peers.contains(&message.to), "{message:?} has no connection");
                    let lane =
                        if message.body.is_heartbeat() { Lane::Heartbeat } else { Lane::Data };
                    if world.rng.f64() >= world.peer_loss {
                        let to = Node::Osd(message.to.osd.0);
                        world.send(me, to, lane, Input::Osd(Event::Peer(message)));
                    }
                }
                Effect::Client(Session(client), message) => {
                    let session = process.sessions.iter().find(|(id, _)| u64::from(*id) == client);
                    if let Some(&(client, osd)) = session {
                        let input = Input::Client(shoal_client_core::Event::Osd(osd, message));
                        world.send(me, Node::Client(client), Lane::Data, input);
                    }
                }
                Effect::Commit(transaction, after) => {
                    process.unsynced.push_back((transaction, after))
                }
                Effect::Read(copy, read, after) => {
                    world.soon(me, Input::DiskRead(copy, read, after))
                }
                Effect::Operator(ticket, answer) => _ = self.answers.insert(ticket, answer),
                Effect::Notice(notice) => {
                    if let Notice::Booted { id, .. } = notice {
                        assert_eq!(id, OsdId(self.index), "OSDs are to be added one at a time");
                        self.id = Some(id);
                    }
                    world.trace(me, &notice);
                    self.notices.push(notice);
                }
            }
        }
        if !process.is_syncing && !process.is_disk_stalled && !process.unsynced.is_empty() {
            process.is_syncing = true;
            world.soon(me, Input::Synced(process.unsynced.len()));
        }
        world.wake(me, process.core.next_deadline());
    }

    /// The machine answers for a process that is not there.
    fn refuse(&self, world: &mut World, input: Input) {
        let (to, refusal) = match input {
            Input::Osd(Event::Peer(message)) => {
                (Node::Osd(message.from.osd.0), Input::Osd(Event::PeerRefused(message.to)))
            }
            Input::Dial(client, osd) => {
                (Node::Client(client), Input::Client(shoal_client_core::Event::OsdLost(osd)))
            }
            _ => return,
        };
        world.send(self.node(), to, Lane::Data, refusal);
    }

    fn node(&self) -> Node {
        Node::Osd(self.index)
    }
}
