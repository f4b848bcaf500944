//! Connections that this OSD opens to its peers. Each carries messages one way.

mod memory;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use shoal_map::ClusterId;
use shoal_net::{ConnectError, Dialer, Held, Hello, Lane, Sender};
use shoal_osd_core::Event;
use shoal_protocol::monitor::Incarnation;
use shoal_protocol::peer::PeerMessage;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};
use tokio_util::task::AbortOnDropHandle;
use uuid::Uuid;

use crate::inbox::{InboxSender, Input};

/// Messages that wait for a connection. Their payloads cost nothing more, because the core keeps
/// each until its receipt, and sends again what is dropped here.
const MAX_WAITING_DATA: usize = 1024;
const MAX_WAITING_HEARTBEATS: usize = 8;
const FIRST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(250);

pub(crate) struct Peers {
    open: BTreeMap<Incarnation, Peer>,
    inbox: InboxSender,
    dialer: Dialer,
    memory_checks: Arc<Notify>,
    _checking: AbortOnDropHandle<()>,
}

struct Peer {
    data: Line,
    heartbeats: Line,
}

/// One lane to one peer, kept connected until it is dropped.
struct Line {
    outlet: Arc<Mutex<Outlet>>,
    max_waiting: usize,
    _dialling: AbortOnDropHandle<()>,
}

/// Only a new connection contends with the driver for this.
#[derive(Default)]
struct Outlet {
    sender: Option<Sender<PeerMessage>>,
    waiting: VecDeque<PeerMessage>,
}

struct Keeper {
    peer: Incarnation,
    address: String,
    hello: Hello,
    outlet: Arc<Mutex<Outlet>>,
    inbox: InboxSender,
    dialer: Dialer,
    memory_checks: Arc<Notify>,
}

impl Peers {
    pub(crate) fn new(inbox: InboxSender, dialer: Dialer) -> Self {
        let memory_checks = Arc::<Notify>::default();
        let checking = memory::check_on_request(memory_checks.clone(), inbox.clone());
        let _checking = AbortOnDropHandle::new(tokio::spawn(checking));
        Self { open: BTreeMap::new(), inbox, dialer, memory_checks, _checking }
    }

    pub(crate) fn open(
        &mut self,
        peer: Incarnation,
        cluster: Option<ClusterId>,
        uuid: Uuid,
        address: &str,
    ) {
        let line = |lane, max_waiting| {
            let outlet = Arc::<Mutex<Outlet>>::default();
            let keeper = Keeper {
                peer,
                address: address.to_owned(),
                hello: Hello { lane, cluster, target: Some(uuid) },
                outlet: outlet.clone(),
                inbox: self.inbox.clone(),
                dialer: self.dialer.clone(),
                memory_checks: self.memory_checks.clone(),
            };
            let _dialling = AbortOnDropHandle::new(tokio::spawn(keeper.run()));
            Line { outlet, max_waiting, _dialling }
        };
        let data = line(Lane::Peer, MAX_WAITING_DATA);
        let heartbeats = line(Lane::Heartbeat, MAX_WAITING_HEARTBEATS);
        self.open.insert(peer, Peer { data, heartbeats });
    }

    pub(crate) fn close(&mut self, peer: Incarnation) {
        self.open.remove(&peer);
    }

    /// As [`Sender::hold`].
    pub(crate) fn hold(&self, message: PeerMessage) -> Option<Held> {
        let peer = self.open.get(&message.to)?;
        let line = if message.body.is_heartbeat() { &peer.heartbeats } else { &peer.data };
        line.hold(message)
    }
}

impl Line {
    fn hold(&self, message: PeerMessage) -> Option<Held> {
        let Outlet { sender, waiting } = &mut *self.outlet.lock();
        match sender {
            Some(sender) if !sender.is_closed() => return sender.hold(&message),
            _ if waiting.len() < self.max_waiting => waiting.push_back(message),
            _ => {}
        }
        None
    }
}

impl Drop for Line {
    /// The peer is gone, so what is queued for it must not hold memory until a write times out.
    fn drop(&mut self) {
        self.outlet.lock().sender.take().inspect(Sender::close);
    }
}

impl Keeper {
    /// A broken connection is dialled again at once: a refusal then shows that the peer has died.
    async fn run(self) {
        let (mut pause, mut was_denied, mut has_connected) = (Duration::ZERO, false, false);
        loop {
            match self.dialer.connect::<PeerMessage, ()>(&self.address, self.hello).await {
                Ok((_, sender, mut receiver)) => {
                    let since = Instant::now();
                    self.put_to_use(sender.clone()).await;
                    if std::mem::replace(&mut has_connected, true) {
                        self.memory_checks.notify_one();
                    }
                    // Nothing comes this way, but only a read notices the end at once.
                    let _ = receiver.recv().await;
                    sender.close();
                    if since.elapsed() > pause {
                        pause = Duration::ZERO;
                    }
                }
                // The very OSD that is wanted answers, so this is no news of its death.
                Err(ConnectError::Denied(reason)) if !std::mem::replace(&mut was_denied, true) => {
                    let Self { peer, address, .. } = &self;
                    tracing::warn!(peer = %peer.osd, address, "cannot use a peer: {reason}");
                }
                Err(error) => self.report(&error).await,
            }
            if !pause.is_zero() {
                sleep(pause).await;
            }
            pause = (pause * 2).clamp(FIRST_PAUSE, LONGEST_PAUSE);
        }
    }

    async fn put_to_use(&self, sender: Sender<PeerMessage>) {
        {
            let mut outlet = self.outlet.lock();
            std::mem::take(&mut outlet.waiting).iter().for_each(|message| sender.send(message));
            outlet.sender = Some(sender);
        }
        if self.hello.lane == Lane::Peer {
            self.inbox.urgent(Input::Event(Event::PeerConnected(self.peer))).await;
        }
    }

    async fn report(&self, error: &ConnectError) {
        let (peer, lane) = (self.peer.osd, self.hello.lane);
        tracing::debug!(%peer, address = self.address, ?lane, %error, "cannot reach a peer");
        if let ConnectError::Refused
        | ConnectError::WrongDaemon(_)
        | ConnectError::WrongCluster(_) = error
        {
            self.inbox.urgent(Input::Event(Event::PeerRefused(self.peer))).await;
        }
    }
}
