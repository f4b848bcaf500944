//! A connection to each address in `--peers`, this monitor's own included.
//!
//! A member is found by the uuid that answers at an address, so monitors may change addresses.

mod serve;
mod wire;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use futures_util::future::join_all;
use shoal_map::ClusterId;
use shoal_net::{ConnectError, Hello, Identity, Lane, Receiver, Sender, connect};
use tokio::sync::{oneshot, watch};
use tokio::time::{sleep, timeout};
use uuid::Uuid;

pub(crate) use self::serve::serve;
pub(crate) use self::wire::{Call, Envelope, Response, Survey};
use crate::monitor::lock;

const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(250);
/// A connection that is quiet for this long is probed, and given up after as long again.
const QUIET_LIMIT: Duration = Duration::from_secs(3);

type Connection = (Identity, Sender<Envelope>, Receiver<(u64, Response)>);

pub(crate) struct Peers {
    addresses: Vec<String>,
    /// For each address, its connection or why there is none.
    links: watch::Sender<Vec<Result<Arc<Link>, String>>>,
    cluster: OnceLock<ClusterId>,
    /// For each address, the cluster that it last said it is of.
    offered: Mutex<Vec<Option<ClusterId>>>,
    calls_made: AtomicU64,
}

pub(crate) struct Link {
    pub(crate) identity: Identity,
    sender: Sender<Envelope>,
    waiting: Mutex<BTreeMap<u64, oneshot::Sender<Response>>>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum CallError {
    /// The call had no effect.
    #[error("{0}")]
    NotDelivered(String),
    #[error("no answer came")]
    Unanswered,
}

impl Peers {
    pub(crate) fn new(addresses: Vec<String>, cluster: Option<ClusterId>) -> Self {
        let links = watch::Sender::new(vec![Err("not yet connected".to_owned()); addresses.len()]);
        let cluster = cluster.map(OnceLock::from).unwrap_or_default();
        let offered = Mutex::new(vec![None; addresses.len()]);
        Self { addresses, links, cluster, offered, calls_made: AtomicU64::new(0) }
    }

    pub(crate) fn addresses(&self) -> &[String] {
        &self.addresses
    }

    pub(crate) fn links(&self) -> watch::Receiver<Vec<Result<Arc<Link>, String>>> {
        self.links.subscribe()
    }

    pub(crate) fn cluster(&self) -> Option<ClusterId> {
        self.cluster.get().copied()
    }

    pub(crate) fn join_cluster(&self, cluster: ClusterId) {
        self.cluster.get_or_init(|| cluster);
    }

    /// [`Self::links`] changes after this does.
    pub(crate) fn offered_clusters(&self) -> Vec<Option<ClusterId>> {
        lock(&self.offered).clone()
    }

    pub(crate) fn address_of(&self, uuid: Uuid) -> Option<String> {
        self.find(uuid).map(|(index, _)| self.addresses[index].clone())
    }

    /// Who answers at each address, once all do.
    pub(crate) fn listed(&self) -> Option<BTreeSet<Uuid>> {
        self.links.borrow().iter().map(|link| Some(link.as_ref().ok()?.identity.uuid)).collect()
    }

    /// Has no timeout, and is safe to cancel.
    pub(crate) async fn call(&self, target: Uuid, call: Call) -> Result<Response, CallError> {
        let absent = || CallError::NotDelivered(format!("monitor {target} is not connected"));
        let (_, link) = self.find(target).ok_or_else(absent)?;
        let envelope = self.envelope(&link, call);
        let (answer, answered) = oneshot::channel();
        {
            let mut waiting = lock(&link.waiting);
            waiting.retain(|_, caller| !caller.is_closed());
            waiting.insert(envelope.number, answer);
        }
        link.sender.send(&envelope);
        tokio::select! {
            biased;
            Ok(response) = answered => match response {
                Response::Refused(reason) => Err(CallError::NotDelivered(reason)),
                response => Ok(response),
            },
            () = link.sender.closed() => Err(CallError::Unanswered),
        }
    }

    /// For a call that has no answer, and may be lost.
    pub(crate) fn send(&self, target: Uuid, call: Call) {
        if let Some((_, link)) = self.find(target).filter(|(_, link)| link.sender.has_room()) {
            link.sender.send(&self.envelope(&link, call));
        }
    }

    pub(crate) async fn survey(&self, target: Uuid) -> Result<Survey, CallError> {
        match timeout(Duration::from_secs(1), self.call(target, Call::Survey)).await {
            Ok(Ok(Response::Survey(survey))) => Ok(survey),
            Ok(Err(error)) => Err(error),
            _ => Err(CallError::Unanswered),
        }
    }

    fn find(&self, uuid: Uuid) -> Option<(usize, Arc<Link>)> {
        self.links.borrow().iter().enumerate().find_map(|(index, link)| {
            let link = link.as_ref().ok()?;
            (link.identity.uuid == uuid && !link.sender.is_closed()).then(|| (index, link.clone()))
        })
    }

    fn envelope(&self, link: &Link, call: Call) -> Envelope {
        let number = self.calls_made.fetch_add(1, Ordering::Relaxed);
        Envelope { number, target: link.identity.uuid, cluster: self.cluster(), call }
    }

    async fn keep(&self, index: usize) {
        let address = &self.addresses[index];
        let mut pause = FIRST_PAUSE;
        loop {
            let reason = match self.dial(index).await {
                Ok((identity, sender, receiver)) => {
                    let link = Arc::new(Link { identity, sender, waiting: Mutex::default() });
                    self.links.send_modify(|links| links[index] = Ok(link.clone()));
                    let reason = self.read(&link, receiver, &mut pause).await;
                    link.sender.close();
                    tracing::info!(monitor = address, reason, "lost the connection to a monitor");
                    reason
                }
                Err(error) => error.to_string(),
            };
            self.links.send_modify(|links| links[index] = Err(reason));
            sleep(pause).await;
            pause = (pause * 2).min(LONGEST_PAUSE);
        }
    }

    /// Any member may be at an address, so the first call names none. Only a monitor that has no
    /// cluster yet takes that, and any other says what it is.
    async fn dial(&self, index: usize) -> Result<Connection, ConnectError> {
        let address = &self.addresses[index];
        let mut hello = Hello { lane: Lane::Raft, cluster: None, target: None };
        let result = connect(address, hello).await;
        let Err(ConnectError::Unnamed(found)) = result else {
            lock(&self.offered)[index] = None;
            return result;
        };
        lock(&self.offered)[index] = found.cluster;
        // A member that has yet to learn its cluster must still reach the others.
        (hello.cluster, hello.target) = (self.cluster().or(found.cluster), Some(found.uuid));
        connect(address, hello).await
    }

    /// Hands out responses until the connection fails, and says why it did.
    async fn read(
        &self,
        link: &Link,
        mut receiver: Receiver<(u64, Response)>,
        pause: &mut Duration,
    ) -> String {
        let mut probed = false;
        loop {
            match timeout(QUIET_LIMIT, receiver.recv()).await {
                Ok(Ok((number, response))) => {
                    (probed, *pause) = (false, FIRST_PAUSE);
                    if let Some(caller) = lock(&link.waiting).remove(&number) {
                        let _ = caller.send(response);
                    }
                }
                Ok(Err(error)) => return error.to_string(),
                Err(_) if probed => return "it has gone silent".to_owned(),
                Err(_) => {
                    probed = true;
                    link.sender.send(&self.envelope(link, Call::Survey));
                }
            }
        }
    }
}

/// Never ends.
pub(crate) async fn keep_connected(peers: Arc<Peers>) -> anyhow::Result<()> {
    join_all((0..peers.addresses.len()).map(|index| peers.keep(index))).await;
    Ok(())
}
