//! Reads a stopped monitor's state, and writes the start of a new Raft group.

use std::collections::BTreeMap;
use std::sync::Arc;

use openraft::storage::{RaftLogStorage, RaftStateMachine};
use openraft::{CommittedLeaderId, LogIdOptionExt, RaftLogReader, Vote};
use shoal_monitor_core::ClusterState;

use super::standing::{DISMISSAL, Dismissal, GROUP, group_of};
use super::{Disk, Group, Log, LogId, Member, Membership, RaftId, StateMachine, StorageError};

/// What a monitor knew to be committed.
///
/// Later entries are left out. Another leader may have overruled them, and one that was never
/// committed could delete a pool that is in use, or give an OSD's id to another. One that was
/// committed is just one more lost epoch.
pub(crate) struct Remains {
    pub(crate) state: Arc<ClusterState>,
    pub(crate) membership: Membership,
    pub(crate) group: Option<Group>,
    pub(crate) dismissal: Option<Dismissal>,
}

impl Remains {
    pub(crate) async fn read(disk: Disk, id: Option<RaftId>) -> Result<Self, StorageError> {
        let (mut log, group) = (Log::new(disk.clone()), group_of(&disk)?);
        let told = disk.get(DISMISSAL)?;
        let mut machine = StateMachine::open(disk)?;
        let first = machine.applied_state().await?.0.next_index();
        let end = log.read_committed().await?.next_index();
        machine.apply(log.try_get_log_entries(first..end).await?).await?;
        let membership = machine.applied_state().await?.1.membership().clone();
        let state = machine.subscribe().borrow().clone();
        let is_retired = id.is_some_and(|id| machine.roster().borrow().retired.contains(&id));
        let dismissal = told.or(is_retired.then_some(Dismissal::Retired));
        Ok(Self { state, membership, group, dismissal })
    }
}

/// Fills an empty store. The state is a snapshot with no log behind it, so whoever joins is sent
/// that first.
pub(crate) async fn found_group(
    disk: Disk,
    group: Group,
    (id, member): (RaftId, Member),
    state: ClusterState,
) -> Result<(), StorageError> {
    let start = LogId::new(CommittedLeaderId::new(1, id), 1);
    let membership = Membership::from(BTreeMap::from([(id, member)]));
    disk.put(GROUP, &group).await?;
    StateMachine::open(disk.clone())?.start_from(start, membership, state).await?;
    let mut log = Log::new(disk);
    log.save_vote(&Vote::new(1, id)).await?;
    log.save_committed(Some(start)).await?;
    log.purge(start).await
}
