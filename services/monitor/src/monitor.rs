//! What every part of the daemon shares.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};

use openraft::{RaftMetrics, ServerState};
use shoal_daemon::DataFolder;
use shoal_map::ClusterId;
use shoal_monitor_core::ClusterState;
use shoal_net::Identity;
use shoal_protocol::api::MonitorCounts;
use tokio::sync::{mpsc, watch};
use uuid::Uuid;

use crate::leading::Input;
use crate::peers::Peers;
use crate::raft::{self, Compaction, Contact, Disk, Log, Member, Raft, RaftId, StateMachine};

pub(crate) struct Monitor {
    pub(crate) id: RaftId,
    pub(crate) uuid: Uuid,
    pub(crate) raft: Raft,
    pub(crate) log: Log,
    pub(crate) peers: Arc<Peers>,
    pub(crate) contact: Arc<Contact>,
    /// As applied here, which may be behind the leader.
    pub(crate) state: watch::Receiver<Arc<ClusterState>>,
    /// Set while this monitor leads, and has applied all that earlier leaders committed.
    pub(crate) leading: Mutex<Option<mpsc::Sender<Input>>>,
    /// Why this monitor is not yet part of a cluster.
    pub(crate) waiting_because: Mutex<Option<String>>,
}

impl Monitor {
    pub(crate) async fn start(
        id: RaftId,
        folder: &Mutex<DataFolder>,
        disk: Disk,
        addresses: Vec<String>,
        compaction: Compaction,
    ) -> anyhow::Result<Arc<Self>> {
        let (uuid, cluster) = {
            let folder = lock(folder);
            (folder.uuid(), folder.cluster())
        };
        let log = Log::new(disk.clone());
        let machine = StateMachine::open(disk)?;
        let state = machine.subscribe();
        let peers = Arc::new(Peers::new(addresses, cluster));
        let contact = Arc::new(Contact::default());
        let network = raft::Network { peers: peers.clone(), contact: contact.clone() };
        let raft = Raft::new(id, raft::config(compaction)?, network, log.clone(), machine).await?;
        let (leading, waiting_because) = Default::default();
        Ok(Arc::new(Self { id, uuid, raft, log, peers, contact, state, leading, waiting_because }))
    }

    pub(crate) fn state(&self) -> Arc<ClusterState> {
        self.state.borrow().clone()
    }

    pub(crate) fn cluster_id(&self) -> Option<ClusterId> {
        let applied = self.state.borrow().cluster().map(|cluster| cluster.map().cluster());
        applied.or_else(|| self.peers.cluster())
    }

    pub(crate) fn identity(&self) -> Identity {
        Identity { cluster: self.cluster_id(), uuid: self.uuid }
    }

    pub(crate) fn members(&self) -> BTreeMap<RaftId, Member> {
        self.raft_view(|view| {
            view.membership_config.nodes().map(|(id, member)| (*id, member.clone())).collect()
        })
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

    /// As the leader sees them.
    pub(crate) fn counts(&self) -> MonitorCounts {
        let members = self.members();
        let address = |member: &Member| {
            self.peers.address_of(member.uuid).unwrap_or_else(|| member.address.clone())
        };
        let mut quorum: Vec<String> = (members.iter())
            .filter(|(id, _)| **id == self.id || self.contact.is_following(**id))
            .map(|(_, member)| address(member))
            .collect();
        quorum.sort();
        MonitorCounts { total: members.len(), leader: members.get(&self.id).map(address), quorum }
    }

    /// The cause and the cure, for a request that no leader has served.
    pub(crate) fn why_unavailable(&self) -> String {
        lock(&self.waiting_because).clone().unwrap_or_else(|| {
            let total = self.peers.addresses().len();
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
