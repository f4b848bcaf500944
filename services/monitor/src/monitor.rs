//! What every part of the daemon shares.

use std::sync::{Arc, Mutex, MutexGuard};

use openraft::{RaftMetrics, ServerState};
use shoal_daemon::DataFolder;
use shoal_map::{ClusterId, OsdMap};
use shoal_metrics::{Histogram, Registry, Scale};
use shoal_monitor_core::{ClusterState, Command, Outcome};
use shoal_net::{Dialer, Identity};
use tokio::sync::{mpsc, watch};
use tokio::time::Instant;
use uuid::Uuid;

use crate::figures::Figures;
use crate::leading::Input;
use crate::peers::{Lineage, Peers, Round, Seats};
use crate::raft::{
    self, Compaction, Contact, Disk, Log, Member, Membership, Raft, RaftId, Roster, Standing,
    StateMachine,
};

pub(crate) struct Monitor {
    pub(crate) id: RaftId,
    pub(crate) uuid: Uuid,
    pub(crate) raft: Raft,
    pub(crate) log: Log,
    pub(crate) peers: Arc<Peers>,
    pub(crate) contact: Arc<Contact>,
    pub(crate) standing: Arc<Standing>,
    pub(crate) roster: watch::Receiver<Roster>,
    /// As applied here, which may be behind the leader.
    pub(crate) state: watch::Receiver<Arc<ClusterState>>,
    /// Set while this monitor leads, and has applied all that earlier leaders committed.
    pub(crate) leading: Mutex<Option<mpsc::Sender<Input>>>,
    /// Held by a leader from reading the membership until it has changed it.
    pub(crate) steering: tokio::sync::Mutex<()>,
    /// The cluster that this monitor has found, and waits to be taken into.
    pub(crate) joining: Mutex<Option<Lineage>>,
    /// What the monitors last said of themselves.
    pub(crate) last_round: Mutex<Round>,
    /// Why this monitor is not yet part of a cluster.
    pub(crate) waiting_because: Mutex<Option<String>>,
    pub(crate) figures: Figures,
    /// Those that outlast a scrape.
    pub(crate) metrics: Registry,
    commit_seconds: Histogram,
}

impl Monitor {
    pub(crate) async fn start(
        id: RaftId,
        folder: &Mutex<DataFolder>,
        disk: Disk,
        seats: Seats,
        dialer: Dialer,
        compaction: Compaction,
    ) -> anyhow::Result<Arc<Self>> {
        let (uuid, cluster) = {
            let folder = lock(folder);
            (folder.uuid(), folder.cluster())
        };
        let log = Log::new(disk.clone());
        let standing = Arc::new(Standing::open(disk.clone())?);
        let machine = StateMachine::open(disk)?;
        let (state, roster) = (machine.subscribe(), machine.roster());
        let peers = Arc::new(Peers::new(id, seats, dialer, standing.clone(), cluster));
        let contact = Arc::new(Contact::default());
        let network = raft::Network { peers: peers.clone(), contact: contact.clone() };
        let raft = Raft::new(id, raft::config(compaction)?, network, log.clone(), machine).await?;
        contact.attach(&raft);
        let (leading, steering, joining, last_round, waiting_because) = Default::default();
        let metrics = Registry::default();
        let help = "Time from this leader's proposal of a change until it has applied it.";
        let commit_seconds = metrics.histogram("shoal_raft_commit_seconds", help, Scale::Operation);
        Ok(Arc::new(Self {
            id,
            uuid,
            raft,
            log,
            peers,
            contact,
            standing,
            roster,
            state,
            leading,
            steering,
            joining,
            last_round,
            waiting_because,
            figures: Figures::default(),
            metrics,
            commit_seconds,
        }))
    }

    /// `None` if this monitor does not lead, or no longer does. The command may yet take effect.
    pub(crate) async fn commit(&self, command: Command) -> Option<Outcome> {
        let proposed = Instant::now();
        let outcome = self.raft.client_write(command).await.ok()?.data;
        self.commit_seconds.observe(proposed.elapsed().as_secs_f64());
        Some(outcome)
    }

    pub(crate) fn state(&self) -> Arc<ClusterState> {
        self.state.borrow().clone()
    }

    /// Keeps `latest` at the map that is applied here. Never ends.
    pub(crate) async fn publish_maps(
        self: Arc<Self>,
        latest: watch::Sender<Option<Arc<OsdMap>>>,
    ) -> anyhow::Result<()> {
        let mut states = self.state.clone();
        loop {
            let map = states.borrow_and_update().cluster().map(|cluster| cluster.map().clone());
            latest.send_replace(map);
            if states.changed().await.is_err() {
                // Raft has stopped, and another duty says why.
                return std::future::pending().await;
            }
        }
    }

    pub(crate) fn cluster_id(&self) -> Option<ClusterId> {
        let applied = self.state.borrow().cluster().map(|cluster| cluster.map().cluster());
        applied.or_else(|| self.peers.cluster())
    }

    pub(crate) fn identity(&self) -> Identity {
        Identity { cluster: self.cluster_id(), uuid: self.uuid }
    }

    pub(crate) fn lineage(&self) -> Option<Lineage> {
        Some(Lineage { cluster: self.cluster_id()?, group: self.standing.group()? })
    }

    /// The newest in this monitor's log, as of a moment ago.
    pub(crate) fn membership(&self) -> Membership {
        self.raft_view(|view| view.membership_config.membership().clone())
    }

    pub(crate) fn member_addresses(&self) -> Vec<String> {
        self.membership().nodes().map(|(_, member)| member.address.clone()).collect()
    }

    pub(crate) fn is_voter(&self) -> bool {
        self.membership().voter_ids().any(|id| id == self.id)
    }

    /// A change that is not complete does not count.
    pub(crate) fn has_joined(&self) -> bool {
        self.roster.borrow().has_vote(self.id)
    }

    pub(crate) fn has_retired(&self, id: RaftId) -> bool {
        self.roster.borrow().retired.contains(&id)
    }

    /// An isolated leader still believes so.
    pub(crate) fn believes_it_leads(&self) -> bool {
        self.raft_view(|view| view.state == ServerState::Leader)
    }

    /// Whether a leader with a quorum, this monitor or another, has lately shown itself.
    pub(crate) fn is_in_touch(&self) -> bool {
        if self.believes_it_leads() {
            self.contact.has_quorum()
        } else {
            self.contact.hears_leader()
        }
    }

    /// The cause and the cure, for a request that no leader has served.
    pub(crate) fn why_unavailable(&self) -> String {
        lock(&self.waiting_because).clone().unwrap_or_else(|| {
            if self.contact.hears_leader() && !self.has_joined() {
                return "this monitor is joining its cluster, and has no vote yet".to_owned();
            }
            let total = self.membership().voter_ids().count().max(1);
            format!(
                "this monitor is not in touch with a quorum; at least {} of the {total} monitors \
                 must run and reach each other",
                total / 2 + 1
            )
        })
    }

    pub(crate) fn raft_view<R>(&self, read: impl FnOnce(&RaftMetrics<RaftId, Member>) -> R) -> R {
        read(&self.raft.metrics().borrow())
    }
}

/// No lock here guards anything that a panic could leave half changed.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(|poisoned| poisoned.into_inner())
}
