//! Who has lately been heard from. Timeouts rest on this, and safety never does.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::time::Duration;

use tokio::time::Instant;

use super::RaftId;
use crate::monitor::lock;

/// Four missed heartbeats, after which a follower wants another leader.
pub(crate) const LEADER_SILENCE: Duration = Duration::from_millis(1500);
const FOLLOWER_SILENCE: Duration = Duration::from_millis(2500);

#[derive(Debug, Default)]
pub(crate) struct Contact(Mutex<Heard>);

#[derive(Debug, Default)]
struct Heard {
    leader: Option<Instant>,
    candidate: Option<Instant>,
    /// Every other member that this one has tried to lead, and when it last accepted that.
    followers: BTreeMap<RaftId, Option<Instant>>,
}

impl Contact {
    pub(crate) fn heard_leader(&self) {
        lock(&self.0).leader = Some(Instant::now());
    }

    pub(crate) fn voted(&self) {
        lock(&self.0).candidate = Some(Instant::now());
    }

    pub(super) fn expect_follower(&self, id: RaftId) {
        lock(&self.0).followers.entry(id).or_default();
    }

    pub(super) fn heard_follower(&self, id: RaftId) {
        lock(&self.0).followers.insert(id, Some(Instant::now()));
    }

    pub(crate) fn hears_leader(&self) -> bool {
        within(lock(&self.0).leader, LEADER_SILENCE)
    }

    /// When a leader, or a candidate that got this monitor's vote, was last heard.
    pub(crate) fn last_led(&self) -> Option<Instant> {
        let heard = lock(&self.0);
        heard.leader.max(heard.candidate)
    }

    pub(crate) fn is_following(&self, id: RaftId) -> bool {
        within(lock(&self.0).followers.get(&id).copied().flatten(), FOLLOWER_SILENCE)
    }

    /// Means something only on a leader.
    pub(crate) fn has_quorum(&self) -> bool {
        let followers = &lock(&self.0).followers;
        let following = followers.values().filter(|heard| within(**heard, FOLLOWER_SILENCE));
        2 * (following.count() + 1) > followers.len() + 1
    }
}

fn within(heard: Option<Instant>, limit: Duration) -> bool {
    heard.is_some_and(|heard| heard.elapsed() < limit)
}
