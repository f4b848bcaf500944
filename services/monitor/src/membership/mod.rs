//! Who the monitors are: joining, replacing and removing.
//!
//! Every monitor keeps [watch](keep_watch) on the others. The leader also [steers](steer): it
//! compares the membership with who answers where, and makes one change at a time. It keeps no
//! record of a change in progress, so the next leader finishes one by looking again.

mod plan;
mod steer;
#[cfg(test)]
mod tests;
mod watch;

use shoal_protocol::api::{MonitorCounts, MonitorRole, MonitorView};

pub(crate) use self::steer::{RemovalError, remove, steer};
pub(crate) use self::watch::keep_watch;
use crate::monitor::{Monitor, lock};
use crate::peers::{Survey, answers};
use crate::raft::{Member, RaftId, id_text};

impl Monitor {
    /// As the leader sees them, by address.
    pub(crate) fn views(&self) -> Vec<MonitorView> {
        let roster = self.roster.borrow();
        let view = |(&id, member): (&RaftId, &Member)| MonitorView {
            id: id_text(id),
            uuid: member.uuid,
            address: self.peers.address_of(member.uuid).unwrap_or_else(|| member.address.clone()),
            role: match roster.has_vote(id) {
                _ if id == self.id => MonitorRole::Leader,
                true => MonitorRole::Follower,
                false => MonitorRole::Joining,
            },
            up: id == self.id || self.contact.is_following(id),
        };
        let mut views: Vec<_> = roster.members.nodes().map(view).collect();
        views.sort_by(|a, b| a.address.cmp(&b.address));
        views
    }

    /// Of the voters, as the leader sees them.
    pub(crate) fn counts(&self) -> MonitorCounts {
        let mut voters = self.views();
        voters.retain(|it| it.role != MonitorRole::Joining);
        let leader = voters.iter().find(|it| it.role == MonitorRole::Leader);
        let round = lock(&self.last_round);
        let is_incomplete = |voter: &&MonitorView| {
            answers(&round).any(|(_, it)| it.uuid == voter.uuid && lists_no_majority(it, &voters))
        };
        MonitorCounts {
            incomplete_peers: voters
                .iter()
                .filter(is_incomplete)
                .map(|it| it.address.clone())
                .collect(),
            total: voters.len(),
            leader: leader.map(|it| it.address.clone()),
            quorum: voters.into_iter().filter(|it| it.up).map(|it| it.address).collect(),
        }
    }
}

/// Losing only the monitors that such a list names, which the quorum survives, would leave them
/// blank and free to found a second cluster.
///
/// A seat may be another name for a voter's address, which shows only while all seats answer.
fn lists_no_majority(survey: &Survey, voters: &[MonitorView]) -> bool {
    let unnamed =
        voters.iter().filter(|it| it.uuid != survey.uuid && !survey.seats.contains(&it.address));
    let omitted = unnamed.filter(|voter| match &survey.listed {
        Some(listed) => !listed.contains(&voter.uuid),
        None => survey.seats.len() < voters.len(),
    });
    2 * omitted.count() >= voters.len()
}
