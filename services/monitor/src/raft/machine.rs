//! The applied state, in memory, and its snapshot on disk.

use std::collections::BTreeSet;
use std::io::Cursor;
use std::sync::Arc;

use openraft::storage::RaftStateMachine;
use openraft::{
    Entry, EntryPayload, RaftSnapshotBuilder, Snapshot, SnapshotMeta, StoredMembership,
};
use shoal_monitor_core::{ClusterState, Outcome};
use tokio::sync::{Mutex, watch};

use super::disk::{Disk, decode, encode};
use super::{LogId, Member, RaftId, StorageError, Types};

const SNAPSHOT: &[u8] = b"snapshot";

type Meta = SnapshotMeta<RaftId, Member>;
type Membership = StoredMembership<RaftId, Member>;
type Data = Box<Cursor<Vec<u8>>>;

/// Every monitor that has left the membership. None of them is taken back.
pub(crate) type Retired = BTreeSet<RaftId>;

/// The monitors as committed, which no later leader can take back.
#[derive(Debug)]
pub(crate) struct Roster {
    pub(crate) members: Membership,
    pub(crate) retired: Retired,
}

pub(crate) struct StateMachine {
    shelf: Shelf,
    applied: Option<LogId>,
    state: watch::Sender<Arc<ClusterState>>,
    roster: watch::Sender<Roster>,
}

pub(crate) struct SnapshotBuilder {
    shelf: Shelf,
    meta: Meta,
    state: Arc<ClusterState>,
    retired: Retired,
}

/// Holds the newest snapshot, though one may be built while another is installed.
#[derive(Clone)]
struct Shelf {
    disk: Disk,
    storing: Arc<Mutex<()>>,
}

impl Roster {
    /// Not until the change that gives it a vote is complete.
    pub(crate) fn has_vote(&self, id: RaftId) -> bool {
        self.members.membership().get_joint_config().first().is_some_and(|it| it.contains(&id))
    }
}

impl StateMachine {
    /// Starts from the snapshot. openraft applies the committed entries after it.
    pub(crate) fn open(disk: Disk) -> Result<Self, StorageError> {
        let shelf = Shelf { disk, storing: Arc::default() };
        let (meta, (state, retired)) = match shelf.load()? {
            Some((meta, bytes)) => (meta, decode(&bytes)?),
            None => Default::default(),
        };
        shelf.disk.snapshots().send_modify(|snapshots| snapshots.durable = meta.last_log_id);
        let roster = watch::Sender::new(Roster { members: meta.last_membership, retired });
        Ok(Self { shelf, applied: meta.last_log_id, state: watch::Sender::new(state), roster })
    }

    pub(crate) fn subscribe(&self) -> watch::Receiver<Arc<ClusterState>> {
        self.state.subscribe()
    }

    pub(crate) fn roster(&self) -> watch::Receiver<Roster> {
        self.roster.subscribe()
    }

    /// Stores a snapshot that no log led to.
    pub(super) async fn start_from(
        mut self,
        applied: LogId,
        members: super::Membership,
        state: ClusterState,
    ) -> Result<(), StorageError> {
        self.applied = Some(applied);
        self.set_members(members);
        self.state.send_replace(Arc::new(state));
        self.get_snapshot_builder().await.build_snapshot().await.map(drop)
    }

    fn set_members(&self, members: super::Membership) {
        self.roster.send_modify(|roster| {
            let before = roster.members.nodes().map(|(id, _)| *id);
            roster.retired.extend(before.filter(|id| members.get_node(id).is_none()));
            roster.members = Membership::new(self.applied, members);
        });
    }
}

impl RaftStateMachine<Types> for StateMachine {
    type SnapshotBuilder = SnapshotBuilder;

    async fn applied_state(&mut self) -> Result<(Option<LogId>, Membership), StorageError> {
        Ok((self.applied, self.roster.borrow().members.clone()))
    }

    async fn apply<I>(&mut self, entries: I) -> Result<Vec<Outcome>, StorageError>
    where
        I: IntoIterator<Item = Entry<Types>> + Send,
        I::IntoIter: Send,
    {
        // A copy shares its increments, and leaves readers free meanwhile.
        let mut state = ClusterState::clone(&self.state.borrow());
        let apply = |entry: Entry<Types>| {
            self.applied = Some(entry.log_id);
            match entry.payload {
                EntryPayload::Normal(command) => return state.apply(&command),
                EntryPayload::Membership(members) => self.set_members(members),
                EntryPayload::Blank => {}
            }
            Outcome::default()
        };
        let outcomes = entries.into_iter().map(apply).collect();
        self.state.send_replace(Arc::new(state));
        Ok(outcomes)
    }

    async fn get_snapshot_builder(&mut self) -> SnapshotBuilder {
        let meta = Meta {
            last_log_id: self.applied,
            last_membership: self.roster.borrow().members.clone(),
            snapshot_id: uuid::Uuid::new_v4().to_string(),
        };
        let (state, retired) = (self.state.borrow().clone(), self.roster.borrow().retired.clone());
        SnapshotBuilder { shelf: self.shelf.clone(), meta, state, retired }
    }

    async fn begin_receiving_snapshot(&mut self) -> Result<Data, StorageError> {
        self.shelf.disk.snapshots().send_modify(|snapshots| snapshots.any_received = true);
        Ok(Data::default())
    }

    async fn install_snapshot(&mut self, meta: &Meta, data: Data) -> Result<(), StorageError> {
        let (state, retired) = decode(data.get_ref())?;
        self.shelf.store(meta, data.get_ref()).await?;
        self.applied = meta.last_log_id;
        self.state.send_replace(state);
        self.roster.send_replace(Roster { members: meta.last_membership.clone(), retired });
        tracing::info!(index = meta.last_log_id.map(|id| id.index), "caught up by snapshot");
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> Result<Option<Snapshot<Types>>, StorageError> {
        Ok(self.shelf.load()?.map(|(meta, bytes)| snapshot(meta, bytes)))
    }
}

/// A purge that waits for a snapshot must not outwait a state machine that has failed.
impl Drop for StateMachine {
    fn drop(&mut self) {
        self.shelf.disk.snapshots().send_modify(|snapshots| snapshots.abandoned = true);
    }
}

impl RaftSnapshotBuilder<Types> for SnapshotBuilder {
    async fn build_snapshot(&mut self) -> Result<Snapshot<Types>, StorageError> {
        let bytes = encode(&(&self.state, &self.retired))?;
        self.shelf.store(&self.meta, &bytes).await?;
        Ok(snapshot(self.meta.clone(), bytes))
    }
}

impl Shelf {
    fn load(&self) -> Result<Option<(Meta, Vec<u8>)>, StorageError> {
        self.disk.get(SNAPSHOT)
    }

    async fn store(&self, meta: &Meta, bytes: &[u8]) -> Result<(), StorageError> {
        let _storing = self.storing.lock().await;
        if meta.last_log_id >= self.disk.snapshots().borrow().durable {
            self.disk.put(SNAPSHOT, &(meta, bytes)).await?;
            self.disk.snapshots().send_modify(|snapshots| snapshots.durable = meta.last_log_id);
        }
        Ok(())
    }
}

fn snapshot(meta: Meta, bytes: Vec<u8>) -> Snapshot<Types> {
    Snapshot { meta, snapshot: Box::new(Cursor::new(bytes)) }
}
