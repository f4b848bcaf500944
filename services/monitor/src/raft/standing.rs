//! Which Raft group this monitor belongs to, and whether it has been sent away.

use serde::{Deserialize, Serialize};
use shoal_map::Epoch;
use tokio::sync::OnceCell;

use super::{Disk, Log, StorageError};

pub(super) const GROUP: &[u8] = b"group";
pub(super) const DISMISSAL: &[u8] = b"dismissal";

/// Each recovery from lost quorum starts a Raft group of its own, which is named by its first
/// epoch and supersedes the earlier ones. The logs of two groups must never meet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Group(pub(crate) Epoch);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub(crate) enum Dismissal {
    #[error(
        "this monitor was removed from its cluster, or replaced; leave it stopped, or start it \
         with an empty data folder to join as a new monitor"
    )]
    Retired,
    #[error(
        "the cluster was recovered without this monitor, and went on from epoch {}; start it \
         with an empty data folder to join as a new monitor",
        .0.0
    )]
    Superseded(Group),
}

pub(crate) struct Standing {
    disk: Disk,
    group: OnceCell<Group>,
}

impl Group {
    pub(crate) const FIRST: Self = Self(Epoch::ZERO);
}

impl Standing {
    /// Fails for a monitor that has been dismissed.
    pub(crate) fn open(disk: Disk) -> anyhow::Result<Self> {
        if let Some(dismissal) = disk.get::<Dismissal>(DISMISSAL)? {
            return Err(dismissal.into());
        }
        Ok(Self { group: OnceCell::new_with(group_of(&disk)?), disk })
    }

    /// `None` until it has voted or taken an entry.
    pub(crate) fn group(&self) -> Option<Group> {
        self.group.get().copied()
    }

    /// Whether this monitor is of that group. The first that asks has it for good.
    pub(crate) async fn enter(&self, group: Group) -> Result<bool, StorageError> {
        let store = || async { self.disk.put(GROUP, &group).await.map(|()| group) };
        Ok(*self.group.get_or_try_init(store).await? == group)
    }

    /// Stored, so that it also holds when nobody is there to say it again.
    pub(crate) async fn dismiss(&self, dismissal: Dismissal) -> Result<(), StorageError> {
        self.disk.put(DISMISSAL, &dismissal).await
    }
}

pub(super) fn group_of(disk: &Disk) -> Result<Option<Group>, StorageError> {
    Ok(disk.get(GROUP)?.or(Log::new(disk.clone()).last_id()?.map(|_| Group::FIRST)))
}
