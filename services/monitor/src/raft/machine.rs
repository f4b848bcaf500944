//! The applied state, in memory, and its snapshot on disk.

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

pub(crate) struct StateMachine {
    shelf: Shelf,
    applied: Option<LogId>,
    membership: Membership,
    state: watch::Sender<Arc<ClusterState>>,
}

pub(crate) struct SnapshotBuilder {
    shelf: Shelf,
    meta: Meta,
    state: Arc<ClusterState>,
}

/// Holds the newest snapshot, though one may be built while another is installed.
#[derive(Clone)]
struct Shelf {
    disk: Disk,
    storing: Arc<Mutex<()>>,
}

impl StateMachine {
    /// Starts from the snapshot. openraft applies the committed entries after it.
    pub(crate) fn open(disk: Disk) -> Result<Self, StorageError> {
        let shelf = Shelf { disk, storing: Arc::default() };
        let (meta, state) = match shelf.load()? {
            Some((meta, bytes)) => (meta, decode(&bytes)?),
            None => Default::default(),
        };
        shelf.disk.snapshots().send_modify(|snapshots| snapshots.durable = meta.last_log_id);
        let state = watch::Sender::new(state);
        Ok(Self { shelf, applied: meta.last_log_id, membership: meta.last_membership, state })
    }

    pub(crate) fn subscribe(&self) -> watch::Receiver<Arc<ClusterState>> {
        self.state.subscribe()
    }
}

impl RaftStateMachine<Types> for StateMachine {
    type SnapshotBuilder = SnapshotBuilder;

    async fn applied_state(&mut self) -> Result<(Option<LogId>, Membership), StorageError> {
        Ok((self.applied, self.membership.clone()))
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
                EntryPayload::Membership(members) => {
                    self.membership = Membership::new(self.applied, members);
                }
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
            last_membership: self.membership.clone(),
            snapshot_id: uuid::Uuid::new_v4().to_string(),
        };
        SnapshotBuilder { shelf: self.shelf.clone(), meta, state: self.state.borrow().clone() }
    }

    async fn begin_receiving_snapshot(&mut self) -> Result<Data, StorageError> {
        self.shelf.disk.snapshots().send_modify(|snapshots| snapshots.any_received = true);
        Ok(Data::default())
    }

    async fn install_snapshot(&mut self, meta: &Meta, data: Data) -> Result<(), StorageError> {
        let state = decode(data.get_ref())?;
        self.shelf.store(meta, data.get_ref()).await?;
        (self.applied, self.membership) = (meta.last_log_id, meta.last_membership.clone());
        self.state.send_replace(state);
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
        let bytes = encode(&self.state)?;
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
