//! Silences a leader at a chosen step of a membership change, as if it had died there.
//! Also keeps entries from a follower, as if its disk hung.

use std::collections::{BTreeMap, BTreeSet};
use std::future::pending;
use std::sync::{Arc, Mutex};

use openraft::EntryPayload;
use openraft::raft::AppendEntriesRequest;
use tokio::sync::watch;

use crate::monitor::lock;
use crate::raft::{RaftId, Types, id_text};

/// By the id of each monitor that would spring it as leader.
static TRAPS: Mutex<BTreeMap<String, Arc<Trap>>> = Mutex::new(BTreeMap::new());
/// The ids of the monitors that no entry or heartbeat reaches.
pub(super) static STALLED: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());

/// The entries that a change writes, in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Entry {
    Learner,
    Joint,
    Final,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Point {
    pub(super) entry: Entry,
    /// Whether followers get the entry. The leader never learns that they have.
    pub(super) is_delivered: bool,
}

pub(super) struct Trap {
    point: Point,
    joint_index: Mutex<Option<u64>>,
    victim: watch::Sender<Option<RaftId>>,
}

/// A request that may be on its way to spring a trap.
pub(crate) struct Passage(Option<(Arc<Trap>, RaftId)>);

impl Trap {
    pub(super) fn set(point: Point, ids: Vec<String>) -> Arc<Self> {
        let (joint_index, victim) = Default::default();
        let trap = Arc::new(Self { point, joint_index, victim });
        lock(&TRAPS).extend(ids.into_iter().map(|id| (id, trap.clone())));
        trap
    }

    pub(super) async fn victim(&self) -> String {
        id_text(self.victim.subscribe().wait_for(Option::is_some).await.unwrap().unwrap())
    }

    pub(super) fn clear(self: &Arc<Self>) {
        lock(&TRAPS).retain(|_, trap| !Arc::ptr_eq(trap, self));
    }

    fn is_met_by(&self, request: &AppendEntriesRequest<Types>) -> bool {
        let mut joint_index = lock(&self.joint_index);
        request.entries.iter().any(|entry| {
            let EntryPayload::Membership(members) = &entry.payload else { return false };
            let kind = if members.get_joint_config().len() > 1 {
                *joint_index = Some(entry.log_id.index);
                Entry::Joint
            } else if joint_index.is_some_and(|joint| joint < entry.log_id.index) {
                Entry::Final
            } else if members.learner_ids().next().is_some() {
                Entry::Learner
            } else {
                return false;
            };
            kind == self.point.entry
        })
    }
}

pub(crate) async fn before_sending(to: RaftId, request: &AppendEntriesRequest<Types>) -> Passage {
    if lock(&STALLED).contains(&id_text(to)) {
        pending::<()>().await;
    }
    let leader = request.vote.leader_id.node_id;
    let Some(trap) = lock(&TRAPS).get(&id_text(leader)).cloned() else { return Passage(None) };
    let victim = *trap.victim.borrow();
    match victim {
        Some(victim) if victim == leader => pending().await,
        None if trap.is_met_by(request) => {
            if !trap.point.is_delivered {
                trap.victim.send_replace(Some(leader));
                pending::<()>().await;
            }
            Passage(Some((trap, leader)))
        }
        _ => Passage(None),
    }
}

impl Passage {
    pub(crate) async fn after_sending(self, is_answered: bool) {
        if let Some((trap, leader)) = self.0.filter(|_| is_answered) {
            trap.victim.send_replace(Some(leader));
            pending::<()>().await;
        }
    }
}
