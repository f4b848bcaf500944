//! Who has lately been heard from. Timeouts rest on this, and safety never does.

use std::collections::BTreeMap;
use std::sync::{Mutex, OnceLock};
use std::time::Duration;

use openraft::metrics::RaftServerMetrics;
use tokio::sync::watch;
use tokio::time::Instant;

use super::{Member, Raft, RaftId, is_quorum};
use crate::monitor::lock;

/// Four missed heartbeats, after which a follower wants another leader.
pub(crate) const LEADER_SILENCE: Duration = Duration::from_millis(1500);
const FOLLOWER_SILENCE: Duration = Duration::from_millis(2500);

#[derive(Debug, Default)]
pub(crate) struct Contact {
    heard: Mutex<Heard>,
    role: OnceLock<watch::Receiver<RaftServerMetrics<RaftId, Member>>>,
}

#[derive(Debug, Default)]
struct Heard {
    leader: Option<Instant>,
    candidate: Option<Instant>,
    /// When each other member last accepted this one as its leader.
    followers: BTreeMap<RaftId, Instant>,
}

impl Contact {
    /// Raft needs a `Contact` to start, so this comes after.
    pub(crate) fn attach(&self, raft: &Raft) {
        self.role.get_or_init(|| raft.server_metrics());
    }

    pub(crate) fn heard_leader(&self) {
        lock(&self.heard).leader = Some(Instant::now());
    }

    pub(crate) fn voted(&self) {
        let candidate = &mut lock(&self.heard).candidate;
        *candidate = Some(Instant::now()).max(*candidate);
    }

    /// Leaves the next election to the others, if they can win it.
    pub(crate) fn stand_back(&self) {
        lock(&self.heard).candidate = Some(Instant::now() + LEADER_SILENCE);
    }

    pub(super) fn heard_follower(&self, id: RaftId) {
        let followers = &mut lock(&self.heard).followers;
        followers.retain(|_, heard| heard.elapsed() < FOLLOWER_SILENCE);
        followers.insert(id, Instant::now());
    }

    pub(crate) fn hears_leader(&self) -> bool {
        within(lock(&self.heard).leader, LEADER_SILENCE)
    }

    /// When a leader, or a candidate that got this monitor's vote, was last heard.
    pub(crate) fn last_led(&self) -> Option<Instant> {
        let heard = lock(&self.heard);
        heard.leader.max(heard.candidate)
    }

    pub(crate) fn is_following(&self, id: RaftId) -> bool {
        within(lock(&self.heard).followers.get(&id).copied(), FOLLOWER_SILENCE)
    }

    /// Means something only on a leader.
    pub(crate) fn has_quorum(&self) -> bool {
        self.role.get().map(watch::Receiver::borrow).is_some_and(|role| {
            let counts = |id| id == role.id || self.is_following(id);
            is_quorum(role.membership_config.membership(), counts)
        })
    }
}

fn within(heard: Option<Instant>, limit: Duration) -> bool {
    heard.is_some_and(|heard| heard.elapsed() < limit)
}
