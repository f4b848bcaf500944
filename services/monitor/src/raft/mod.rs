//! Raft: openraft's types and settings, its storage and its network.

#![expect(clippy::result_large_err, reason = "openraft's traits fix the error type")]

mod contact;
mod disk;
mod files;
mod log;
mod machine;
mod network;
mod rebuild;
mod standing;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::io::Cursor;
use std::sync::Arc;

use openraft::{Config, SnapshotPolicy};
use serde::{Deserialize, Serialize};
use shoal_monitor_core::{Command, Outcome};
use uuid::Uuid;

pub(crate) use self::contact::{Contact, LEADER_SILENCE};
pub(crate) use self::disk::Disk;
pub(crate) use self::log::Log;
pub(crate) use self::machine::{Retired, Roster, StateMachine};
pub(crate) use self::network::Network;
pub(crate) use self::rebuild::{Remains, found_group};
pub(crate) use self::standing::{Dismissal, Group, Standing};

openraft::declare_raft_types!(pub(crate) Types: D = Command, R = Outcome, Node = Member);

/// Random, and stored in the data folder, so a wiped monitor never has its old one.
pub(crate) type RaftId = u64;
pub(crate) type Raft = openraft::Raft<Types>;
pub(crate) type LogId = openraft::LogId<RaftId>;
pub(crate) type Membership = openraft::Membership<RaftId, Member>;
type StorageError = openraft::StorageError<RaftId>;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Member {
    pub(crate) uuid: Uuid,
    /// Where it last answered a leader, and so one place to look. It is known by its uuid.
    pub(crate) address: String,
}

/// In log entries.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Compaction {
    pub(crate) snapshot_every: u64,
    /// Kept behind a snapshot, for a follower that was briefly away.
    pub(crate) keep: u64,
}

impl Compaction {
    pub(crate) const DEFAULT: Self = Self { snapshot_every: 512, keep: 128 };
}

/// Also the time that a vote may take, its sync included, and about how long a follower stays
/// loyal to a silent leader.
pub(crate) const ELECTION_MS: u64 = 1200;

pub(crate) fn id_of(uuid: Uuid) -> RaftId {
    let (high, low) = uuid.as_u64_pair();
    high ^ low
}

/// As operators see it.
pub(crate) fn id_text(id: RaftId) -> String {
    format!("{id:016x}")
}

/// While the voters are changing, it takes a majority of the old ones and one of the new.
pub(crate) fn is_quorum(membership: &Membership, counts: impl Fn(RaftId) -> bool) -> bool {
    let sets = membership.get_joint_config();
    !sets.is_empty() && sets.iter().all(|voters| is_majority(voters, &counts))
}

pub(crate) fn is_majority(voters: &BTreeSet<RaftId>, counts: impl Fn(RaftId) -> bool) -> bool {
    2 * voters.iter().filter(|&&id| counts(id)).count() > voters.len()
}

pub(crate) fn config(compaction: Compaction) -> anyhow::Result<Arc<Config>> {
    let config = Config {
        cluster_name: "shoal".to_owned(),
        // Also the timeout of each append. One that times out is sent again, and then finds its
        // entries stored already.
        heartbeat_interval: 250,
        max_payload_entries: 64,
        // `crate::election` calls elections instead.
        enable_elect: false,
        election_timeout_min: ELECTION_MS,
        election_timeout_max: ELECTION_MS + 1,
        install_snapshot_timeout: 20_000,
        snapshot_max_chunk_size: 1 << 20,
        snapshot_policy: SnapshotPolicy::LogsSinceLast(compaction.snapshot_every),
        max_in_snapshot_log_to_keep: compaction.keep,
        ..Config::default()
    };
    Ok(Arc::new(config.validate()?))
}
