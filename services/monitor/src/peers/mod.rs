//! A connection to each address at which a monitor may be, this monitor's own included.
//!
//! A member is found by the uuid that answers at an address, so monitors may change addresses.

mod dial;
mod seats;
mod serve;
mod wire;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use futures_util::future::join_all;
use shoal_map::ClusterId;
use shoal_net::{Dialer, Identity, Sender};
use tokio::sync::{oneshot, watch};
use tokio::time::{Instant, timeout};
use uuid::Uuid;

pub(crate) use self::dial::{keep_connected, survey_once};
pub(crate) use self::seats::{MAX_MONITORS, Seats};
pub(crate) use self::serve::serve;
pub(crate) use self::wire::{Call, Envelope, Lineage, Response, Survey};
use crate::monitor::lock;
use crate::raft::{RaftId, Standing};

const SURVEY_TIMEOUT: Duration = Duration::from_secs(1);
/// A monitor that runs surveys the others far more often than this.
const CALLER_MEMORY: Duration = Duration::from_secs(5);
/// Of callers, and of addresses that are learnt in other ways.
const MAX_LEARNT: usize = 4 * MAX_MONITORS;

/// For each address, its connection or why there is none.
type Links = BTreeMap<String, Result<Arc<Link>, String>>;
/// For each address, what answers there or why nothing does.
pub(crate) type Round = BTreeMap<String, Result<Survey, String>>;

pub(crate) struct Peers {
    id: RaftId,
    seats: Seats,
    pub(crate) dialer: Dialer,
    standing: Arc<Standing>,
    cluster: OnceLock<ClusterId>,
    /// The addresses to keep connections to.
    wanted: watch::Sender<BTreeSet<String>>,
    links: watch::Sender<Links>,
    /// Where those that have lately called say that they listen.
    callers: Mutex<BTreeMap<String, Caller>>,
    /// For each seat, the cluster that it last said it is of.
    offered: Mutex<BTreeMap<String, ClusterId>>,
    calls_made: AtomicU64,
}

struct Caller {
    heard: Instant,
    has_cluster: bool,
}

pub(crate) struct Link {
    identity: Identity,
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
    pub(crate) fn new(
        id: RaftId,
        seats: Seats,
        dialer: Dialer,
        standing: Arc<Standing>,
        cluster: Option<ClusterId>,
    ) -> Self {
        let wanted = watch::Sender::new(seats.all.iter().cloned().collect());
        let cluster = cluster.map(OnceLock::from).unwrap_or_default();
        let (links, callers, offered, calls_made) = Default::default();
        Self { id, seats, dialer, standing, cluster, wanted, links, callers, offered, calls_made }
    }

    pub(crate) fn seats(&self) -> &Seats {
        &self.seats
    }

    /// Changes when a connection is made or lost.
    pub(crate) fn links(&self) -> watch::Receiver<Links> {
        self.links.subscribe()
    }

    pub(crate) fn cluster(&self) -> Option<ClusterId> {
        self.cluster.get().copied()
    }

    pub(crate) fn join_cluster(&self, cluster: ClusterId) {
        self.cluster.get_or_init(|| cluster);
    }

    /// [`Self::links`] changes after this does.
    pub(crate) fn offered_clusters(&self) -> BTreeMap<String, ClusterId> {
        lock(&self.offered).clone()
    }

    /// Keeps connections to these, to `--peers` and to recent callers, and to no others.
    pub(crate) fn want(&self, learnt: BTreeSet<String>) {
        let mut callers = lock(&self.callers);
        callers.retain(|_, caller| caller.heard.elapsed() < CALLER_MEMORY);
        let learnt = learnt.into_iter().filter(|it| seats::is_address(it)).take(MAX_LEARNT);
        let known = self.seats.all.iter().chain(callers.keys()).cloned();
        self.wanted.send_replace(known.chain(learnt).collect());
    }

    /// The address of a monitor that has a cluster, and has lately called this one.
    pub(crate) fn caller_with_cluster(&self) -> Option<String> {
        lock(&self.callers).iter().find(|(_, it)| it.has_cluster).map(|(at, _)| at.clone())
    }

    pub(crate) fn address_of(&self, uuid: Uuid) -> Option<String> {
        self.find(uuid).map(|(address, _)| address)
    }

    /// Who answers at each address of `--peers`, once all do.
    pub(crate) fn listed(&self) -> Option<BTreeSet<Uuid>> {
        let links = self.links.borrow();
        self.seats.all.iter().map(|at| Some(links.get(at)?.as_ref().ok()?.identity.uuid)).collect()
    }

    pub(crate) fn reached(&self) -> BTreeSet<Uuid> {
        self.links.borrow().values().flatten().map(|link| link.identity.uuid).collect()
    }

    /// Has no timeout, and is safe to cancel.
    pub(crate) async fn call(&self, target: Uuid, call: Call) -> Result<Response, CallError> {
        let absent = || CallError::NotDelivered(format!("monitor {target} is not connected"));
        self.call_on(&self.find(target).ok_or_else(absent)?.1, call).await
    }

    /// For a call that has no answer, and may be lost.
    pub(crate) fn send(&self, target: Uuid, call: Call) {
        if let Some((_, link)) = self.find(target).filter(|(_, link)| link.sender.has_room()) {
            link.sender.send(&self.envelope(&link, call));
        }
    }

    pub(crate) async fn survey(&self, target: Uuid) -> Option<Survey> {
        self.survey_on(&self.find(target)?.1).await.ok()
    }

    pub(crate) async fn survey_all(&self) -> Round {
        let links = self.links.borrow().clone();
        let surveys = links.into_iter().map(|(address, link)| async {
            (address, async { self.survey_on(&*link?).await }.await)
        });
        join_all(surveys).await.into_iter().collect()
    }

    fn note_caller(&self, address: String, has_cluster: bool) {
        let mut callers = lock(&self.callers);
        let has_room = callers.len() < MAX_LEARNT || callers.contains_key(&address);
        if has_room && seats::is_address(&address) {
            callers.insert(address.clone(), Caller { heard: Instant::now(), has_cluster });
            self.wanted.send_if_modified(|wanted| wanted.insert(address));
        }
    }

    async fn survey_on(&self, link: &Link) -> Result<Survey, String> {
        match timeout(SURVEY_TIMEOUT, self.call_on(link, self.survey_call())).await {
            Ok(Ok(Response::Survey(survey))) => Ok(*survey),
            Ok(Err(error)) => Err(error.to_string()),
            _ => Err(CallError::Unanswered.to_string()),
        }
    }

    fn survey_call(&self) -> Call {
        Call::Survey { address: self.seats.own.clone() }
    }

    async fn call_on(&self, link: &Link, call: Call) -> Result<Response, CallError> {
        let envelope = self.envelope(link, call);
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

    /// Prefers an address in `--peers`.
    fn find(&self, uuid: Uuid) -> Option<(String, Arc<Link>)> {
        let links = self.links.borrow();
        self.seats.all.iter().chain(links.keys()).find_map(|address| {
            let link = links.get(address)?.as_ref().ok()?;
            let is_it = link.identity.uuid == uuid && !link.sender.is_closed();
            is_it.then(|| (address.clone(), link.clone()))
        })
    }

    fn envelope(&self, link: &Link, call: Call) -> Envelope {
        Envelope {
            number: self.calls_made.fetch_add(1, Ordering::Relaxed),
            target: link.identity.uuid,
            caller: self.id,
            cluster: self.cluster(),
            group: self.standing.group(),
            call,
        }
    }
}

pub(crate) fn answers(round: &Round) -> impl Iterator<Item = (&String, &Survey)> + Clone {
    round.iter().filter_map(|(address, survey)| Some((address, survey.as_ref().ok()?)))
}
