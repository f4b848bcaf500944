//! Gives the core its inputs, and carries out its effects. It never waits for a peer or a commit.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::sync::Arc;

use anyhow::bail;
use shoal_daemon::now;
use shoal_map::{Epoch, OsdId, Time};
use shoal_net::{Held, MonitorSender, Sender};
use shoal_osd_core::{AfterCommit, Effect, Event, Notice, Osd, Session, Ticket};
use shoal_protocol::client::OsdToClient;
use shoal_store::{Space, Store};
use shoal_store_model::Transaction;
use tracing::{debug, info, warn};

use crate::inbox::{ActionReply, Inbox, Input};
use crate::peers::Peers;
use crate::polling::{self, Polling};
use crate::reads::{Cached, Reads, Request};
use crate::shared::Shared;

pub(crate) struct Driver {
    core: Osd,
    inbox: Inbox,
    batch: Vec<Input>,
    /// This turn's messages.
    held: Vec<Held>,
    store: Arc<Store<AfterCommit>>,
    monitor: MonitorSender,
    peers: Peers,
    reads: Arc<Reads>,
    cached: Cached,
    polling: Polling,
    sessions: BTreeMap<Session, Sender<OsdToClient>>,
    actions: BTreeMap<Ticket, ActionReply>,
    next_ticket: u64,
    shared: Arc<Shared>,
    published: Option<Epoch>,
    has_stopped: bool,
}

impl Driver {
    pub(crate) fn new(
        core: Osd,
        inbox: Inbox,
        store: Arc<Store<AfterCommit>>,
        monitor: MonitorSender,
        shared: Arc<Shared>,
    ) -> Self {
        shared.started.get_or_init(|| ());
        Self {
            core,
            inbox,
            batch: Vec::new(),
            held: Vec::new(),
            monitor,
            peers: Peers::new(shared.inbox.clone(), shared.dialer.clone()),
            reads: Reads::new(store.reader().clone(), shared.clone()),
            cached: Cached::default(),
            polling: Polling::new(polling::suits_this_process()),
            sessions: BTreeMap::new(),
            actions: BTreeMap::new(),
            next_ticket: 0,
            store,
            shared,
            published: None,
            has_stopped: false,
        }
    }

    /// Breaks once the core has stopped as it was asked to, or with the reason why it cannot go on.
    pub(crate) fn turn(&mut self) -> ControlFlow<anyhow::Result<()>> {
        let mut batch = std::mem::take(&mut self.batch);
        self.inbox.take(&mut batch);
        // Read leases rest on the clock being read after the batch has been taken.
        let result = self.handle(now(), &mut batch);
        self.batch = batch;
        match result {
            Ok(()) if !self.has_stopped => ControlFlow::Continue(()),
            ended => ControlFlow::Break(ended),
        }
    }

    pub(crate) fn next_deadline(&self) -> Time {
        self.core.next_deadline()
    }

    pub(crate) fn polls_until(&self) -> Time {
        self.polling.until()
    }

    fn handle(&mut self, mut now: Time, batch: &mut Vec<Input>) -> anyhow::Result<()> {
        let mut questions = Vec::new();
        for input in batch.drain(..) {
            match input {
                Input::Event(event) => self.core.handle(now, event),
                Input::Stored(space, committed) => {
                    if let Some(Space { used_bytes, capacity_bytes }) = space {
                        self.shared.metrics.set_space(used_bytes, capacity_bytes);
                        self.core.handle(now, Event::Space { used_bytes, capacity_bytes });
                    }
                    self.polling.commits_finished(committed.len());
                    for (after, usage) in committed {
                        self.core.handle(now, Event::Committed(after, usage));
                    }
                }
                Input::SessionOpened(session, sender) => _ = self.sessions.insert(session, sender),
                Input::SessionClosed(session) => _ = self.sessions.remove(&session),
                Input::Question(question) => questions.push(question),
                Input::Action(pg, action, reply) => {
                    let ticket = Ticket(self.next_ticket);
                    self.next_ticket += 1;
                    self.actions.retain(|_, reply| !reply.is_closed());
                    self.actions.insert(ticket, reply);
                    self.core.handle(now, Event::Operator(ticket, pg, action));
                }
                Input::Failed(error) => return Err(error),
            }
        }
        let mut transactions = Vec::new();
        loop {
            let effects = self.core.poll(now);
            self.publish_map();
            let reads = self.carry_out(effects, &mut transactions)?;
            let finished = self.reads.start(reads, &mut self.cached);
            if finished.is_empty() {
                break;
            }
            now = shoal_daemon::now();
            finished.into_iter().for_each(|event| self.core.handle(now, event));
        }
        // These go first: a replica has further to go than the store here.
        self.held.clear();
        if !transactions.is_empty() {
            self.submit(now, transactions);
        }
        questions.into_iter().for_each(|question| question(&self.core, self.store.reader(), now));
        Ok(())
    }

    fn submit(&mut self, now: Time, transactions: Vec<(Transaction, AfterCommit)>) {
        let window = self.core.map().map(|map| map.options().osd_write_poll_time);
        for (_, after) in &transactions {
            self.polling.commit_started(now, after.is_write(), window.unwrap_or_default());
        }
        self.store.submit(transactions);
    }

    /// Not before the first boot, since a starting OSD goes through old maps with revoked tokens.
    fn publish_map(&mut self) {
        let is_current = self.published.is_some() || self.core.is_up();
        if let Some(map) =
            self.core.map().filter(|map| is_current && Some(map.epoch()) > self.published)
        {
            self.published = Some(map.epoch());
            self.shared.map.send_replace(Some(map.clone()));
        }
    }

    /// Returns the reads, and leaves those and the transactions to be started together.
    fn carry_out(
        &mut self,
        effects: Vec<Effect>,
        transactions: &mut Vec<(Transaction, AfterCommit)>,
    ) -> anyhow::Result<Vec<Request>> {
        let mut reads = Vec::new();
        for effect in effects {
            match effect {
                Effect::Monitor(message) => self.monitor.send(&message),
                Effect::OpenPeer { peer, uuid, address } => {
                    self.peers.open(peer, self.shared.identity().cluster, uuid, &address);
                }
                Effect::ClosePeer(peer) => self.peers.close(peer),
                Effect::Peer(message) => self.held.extend(self.peers.hold(message)),
                Effect::Client(session, message) => {
                    if let Some(sender) = self.sessions.get(&session) {
                        self.held.extend(sender.hold(&message));
                    }
                }
                Effect::Commit(transaction, after) => transactions.push((transaction, after)),
                Effect::Read(copy, read, after) => reads.push((copy, read, after)),
                Effect::Operator(ticket, answer) => {
                    if let Some(reply) = self.actions.remove(&ticket) {
                        let _ = reply.send(answer);
                    }
                }
                Effect::Notice(notice) => self.heed(notice)?,
            }
        }
        Ok(reads)
    }

    fn heed(&mut self, notice: Notice) -> anyhow::Result<()> {
        self.shared.metrics.count(&notice);
        match notice {
            Notice::Booted { id, epoch } => {
                info!(%id, %epoch, "up");
                if let Some(map) = self.core.map() {
                    self.shared.metrics.identify(id, map);
                }
                self.store_id(id);
            }
            Notice::WronglyMarkedDown => warn!("marked down while running; booting again"),
            Notice::BootRefused(reason) => {
                bail!("the monitors refuse this OSD: {}", reason.replace(char::is_control, " "));
            }
            Notice::StoreFailed(reason) => bail!("this OSD cannot read its store: {reason}"),
            Notice::Stopped => self.has_stopped = true,
            Notice::PgState { pg, state, path } => debug!(%pg, %state, path, "new PG state"),
            Notice::SlotGranted { pg, reserver, waited } => {
                debug!(%pg, ?reserver, ?waited, "slot granted");
            }
            Notice::Warning { pg, text } => warn!(%pg, "{text}"),
            Notice::NoRoomToGather => self.shared.read_budget.contend(),
            Notice::Answered { .. }
            | Notice::StepEnded { .. }
            | Notice::SlotRejected
            | Notice::SlotPreempted { .. }
            | Notice::RopStarted
            | Notice::RopEnded { .. }
            | Notice::Recovered { .. }
            | Notice::Rare(_) => {}
        }
        Ok(())
    }

    /// Nothing waits for this: the monitors know an OSD by its UUID.
    fn store_id(&self, id: OsdId) {
        let shared = self.shared.clone();
        self.shared.tasks.spawn(async move {
            if let Err(error) = shared.change_folder(move |folder| folder.set_id(id.0.into())).await
            {
                shared.inbox.finished(Input::Failed(error));
            }
        });
    }
}
