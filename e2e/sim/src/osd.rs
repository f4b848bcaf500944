//! One OSD's machine: a disk that lasts, and a process that may not.

use std::collections::{BTreeMap, VecDeque};

use shoal_client_core::Event as ClientEvent;
use shoal_map::{Location, OsdId, Time};
use shoal_osd_core::{AfterCommit, Effect, Event, Notice, Osd, OsdConfig, Session, Ticket};
use shoal_protocol::client::{ClientToOsd, OsdToClient};
use shoal_protocol::monitor::Incarnation;
use shoal_protocol::pg::{LogEntry, LogOp, PgActionError, Usage};
use shoal_store_model::{MemoryStore, StoreOp, Transaction};

use crate::client::Connection;
use crate::world::{Input, Lane, Node, World, osd_with, uuid_of};

/// It sets every OSD's weight, whatever room its disk has.
const NOMINAL_CAPACITY: u64 = 1 << 30;

#[derive(Debug)]
pub(crate) struct OsdNode {
    index: u32,
    /// As its data folder has it.
    pub(crate) id: Option<OsdId>,
    pub(crate) address: String,
    pub(crate) location: Location,
    pub(crate) seat: String,
    pub(crate) disk: Disk,
    pub(crate) answers: BTreeMap<Ticket, Result<String, PgActionError>>,
    pub(crate) process: Option<Process>,
    pub(crate) notices: Vec<Notice>,
    pub(crate) was_last_commit_standby: bool,
}

#[derive(Debug)]
pub(crate) struct Disk {
    /// What is synced.
    pub(crate) store: MemoryStore,
    pub(crate) used_bytes: u64,
    pub(crate) capacity_bytes: u64,
    /// The largest capacity that this process has been told of, and may have promised to peers.
    promised_bytes: u64,
}

#[derive(Debug)]
pub(crate) struct Process {
    pub(crate) core: Osd,
    pub(crate) peers: BTreeMap<Incarnation, Node>,
    sessions: BTreeMap<Session, Connection>,
    /// What has arrived while it is frozen.
    pub(crate) frozen: Option<Vec<Input>>,
    pub(crate) is_disk_stalled: bool,
    pub(crate) unsynced: VecDeque<(Transaction, AfterCommit)>,
    is_syncing: bool,
    /// Its PGs' state paths, as last counted.
    paths: Vec<&'static str>,
}

impl OsdNode {
    pub(crate) fn new(index: u32) -> Self {
        let (store, notices, answers) = Default::default();
        Self {
            index,
            id: None,
            address: format!("osd-{index}:6800"),
            location: Location { zone: "default".into(), host: format!("host-{index}") },
            // Half of them have none, so that their successors leave the purge to the operator.
            seat: if index.is_multiple_of(2) { format!("seat-{index}") } else { String::new() },
            disk: Disk {
                store,
                used_bytes: 0,
                capacity_bytes: NOMINAL_CAPACITY,
                promised_bytes: 0,
            },
            answers,
            process: None,
            notices,
            was_last_commit_standby: false,
        }
    }

    pub(crate) fn start(&mut self, world: &mut World) {
        assert!(self.process.is_none(), "osd.{} is running already", self.index);
        let config = OsdConfig {
            uuid: uuid_of(self.index),
            id: self.id,
            nonce: world.rng.u64(..),
            address: self.address.clone(),
            seat: self.seat.clone(),
            location: self.location.clone(),
            capacity_bytes: NOMINAL_CAPACITY,
            unix_ms: 1 + world.now.since(Time::ZERO).as_millis() as u64,
        };
        self.disk.promised_bytes = 0;
        self.process = Some(Process {
            core: Osd::new(world.time_at(self.node()), config, self.disk.store.copies()),
            peers: BTreeMap::new(),
            sessions: BTreeMap::new(),
            frozen: None,
            is_disk_stalled: false,
            unsynced: VecDeque::new(),
            is_syncing: false,
            paths: Vec::new(),
        });
        world.deliver(Node::Monitor, self.node(), Lane::Data, Input::Osd(Event::MonitorConnected));
    }

    /// As by loss of power: of what was not synced, any prefix may survive.
    pub(crate) fn crash(&mut self, world: &mut World) {
        let Some(process) = self.process.take() else { return };
        let most = if process.is_disk_stalled { 0 } else { process.unsynced.len() };
        for (transaction, _) in process.unsynced.into_iter().take(world.rng.usize(..=most)) {
            self.disk.commit(self.index, world, transaction);
        }
        world.trace(self.node(), "crashed");
        self.disk.store.discard_partial();
        self.disk.measure();
        for input in world.forget(self.node()).into_iter().chain(process.frozen.unwrap_or_default())
        {
            if let Input::Dial(connection) = input {
                connection.sever(world);
            }
        }
        process.sessions.into_values().for_each(|connection| connection.sever(world));
    }

    pub(crate) fn handle(&mut self, world: &mut World, input: Input) {
        let me = self.node();
        let now = world.time_at(me);
        let Some(process) = &mut self.process else { return self.refuse(world, input) };
        if let Some(waiting) = &mut process.frozen {
            return waiting.push(input);
        }
        let Disk { used_bytes, capacity_bytes, .. } = self.disk;
        self.disk.promised_bytes = self.disk.promised_bytes.max(capacity_bytes);
        process.core.handle(now, Event::Space { used_bytes, capacity_bytes });
        match input {
            Input::Osd(event) => process.core.handle(now, event),
            Input::Peer(_, message) => process.core.handle(now, Event::Peer(message)),
            Input::Synced(count) => {
                process.is_syncing = false;
                let count = if process.is_disk_stalled { 0 } else { count };
                for (transaction, after) in process.unsynced.drain(..count) {
                    let usage = self.disk.commit(self.index, world, transaction);
                    // Reads see the transaction a little before the OSD hears of it.
                    world.deliver(me, me, Lane::Data, Input::Osd(Event::Committed(after, usage)));
                }
            }
            Input::DiskRead(copy, read, after) => {
                let result = self.disk.store.read(copy, &read);
                world.soon(me, Input::Osd(Event::Read(after, result)));
            }
            Input::Dial(connection) => {
                process.sessions.insert(Session(connection.number), connection);
                connection.tell_client(world, ClientEvent::OsdConnected(connection.incarnation));
            }
            Input::Request(over, message)
                if process.sessions.contains_key(&Session(over.number)) =>
            {
                if let ClientToOsd::Request(request) = &message {
                    world.journal.record_request(request);
                }
                process.core.handle(now, Event::Client(Session(over.number), message));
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
                    world.traffic.count_to_monitor(&message);
                    world.send(me, Node::Monitor, Lane::Data, Input::ToMonitor(me, message));
                }
                Effect::OpenPeer { peer, uuid, .. } => {
                    assert_eq!(process.peers.insert(peer, Node::Osd(osd_with(uuid))), None);
                }
                Effect::ClosePeer(peer) => assert!(process.peers.remove(&peer).is_some()),
                Effect::Peer(message) => match process.peers.get(&message.to) {
                    Some(&to) => world.send_to_peer(me, to, message),
                    None => panic!("{message:?} has no connection"),
                },
                Effect::Client(session, message) => {
                    if let OsdToClient::Reply { attempt, outcome } = &message {
                        let map = process.core.map().map(|map| &**map);
                        world.journal.check_reply(*attempt, outcome, map);
                        world.journal.record_reply(*attempt, outcome);
                    }
                    let over = process.sessions[&session];
                    over.tell_client(world, ClientEvent::Osd(over.incarnation, message));
                }
                Effect::Commit(transaction, after) => {
                    world.trace(me, &transaction);
                    world.journal.record_intent(&transaction);
                    self.was_last_commit_standby = transaction.is_standby;
                    process.unsynced.push_back((transaction, after))
                }
                Effect::Read(copy, read, after) => {
                    world.soon(me, Input::DiskRead(copy, read, after))
                }
                Effect::Operator(ticket, answer) => _ = self.answers.insert(ticket, answer),
                Effect::Notice(notice) => {
                    if let Notice::Booted { id, .. } = notice {
                        self.id = Some(id);
                    }
                    world.trace(me, &notice);
                    world.coverage.notice(&notice);
                    self.notices.push(notice);
                }
            }
        }
        if !process.is_syncing && !process.is_disk_stalled && !process.unsynced.is_empty() {
            process.is_syncing = true;
            world.soon(me, Input::Synced(process.unsynced.len()));
        }
        process.count_paths(world);
        world.wake(me, process.core.next_deadline());
    }

    /// The machine answers for a process that is not there.
    fn refuse(&self, world: &mut World, input: Input) {
        match input {
            Input::Peer(from, message) => {
                let refusal = Input::Osd(Event::PeerRefused(message.to));
                world.send(self.node(), from, Lane::Data, refusal);
            }
            Input::Dial(over) => over.tell_client(world, ClientEvent::OsdLost(over.incarnation)),
            _ => {}
        }
    }

    fn node(&self) -> Node {
        Node::Osd(self.index)
    }
}

impl Disk {
    pub(crate) fn measure(&mut self) {
        self.used_bytes = self.store.usage().bytes + self.store.partial_bytes();
    }

    fn commit(&mut self, index: u32, world: &mut World, transaction: Transaction) -> Usage {
        world.journal.record(index, &self.store, &transaction);
        let (before, copy) = (self.used_bytes, transaction.copy);
        let may_end_in_clone = transaction.ops.iter().any(|op| match op {
            StoreOp::PutLogEntry(entry) => is_clone(entry),
            // An activation, which may rewind the log.
            op => *op == StoreOp::DiscardPartial,
        });
        let usage = self.store.commit(transaction).expect("the store's invariants hold");
        if may_end_in_clone {
            let log = self.store.copies().into_iter().filter(|it| it.id == copy);
            let last = log.flat_map(|it| it.log).next_back();
            assert!(!last.as_ref().is_some_and(is_clone), "a clone is logged without its write");
        }
        self.measure();
        let (used, capacity) = (self.used_bytes, self.promised_bytes);
        assert!(used <= capacity.max(before), "a disk of {capacity} bytes was filled to {used}");
        usage
    }
}

fn is_clone(entry: &LogEntry) -> bool {
    matches!(entry.op, LogOp::Clone { .. })
}

impl Process {
    fn count_paths(&mut self, world: &mut World) {
        for (index, path) in self.core.state_paths().enumerate() {
            if self.paths.len() == index {
                self.paths.push("");
            }
            if !std::ptr::eq(self.paths[index], path) {
                self.paths[index] = path;
                world.coverage.path(path);
            }
        }
    }
}
