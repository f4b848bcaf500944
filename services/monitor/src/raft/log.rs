//! The Raft log, the vote and the commit index.

use std::fmt::Debug;
use std::ops::{Bound, Range, RangeBounds};

use openraft::storage::{LogFlushed, RaftLogStorage};
use openraft::{Entry, LogIdOptionExt, LogState, RaftLogReader, Vote};
use serde::{Deserialize, Serialize};

use super::disk::{Batch, Disk, Snapshots, cannot_write, decode};
use super::{LogId, RaftId, StorageError, Types};

const BOUNDS: &[u8] = b"bounds";
const VOTE: &[u8] = b"vote";
const COMMITTED: &[u8] = b"committed";

#[derive(Clone)]
pub(crate) struct Log {
    disk: Disk,
}

/// Written with every change to the entries. A deleted key can come back after the engine has
/// rewritten its files, so only this record says which entries exist.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
struct Bounds {
    purged: Option<LogId>,
    last: Option<LogId>,
}

impl Log {
    pub(crate) fn new(disk: Disk) -> Self {
        Self { disk }
    }

    pub(crate) fn last_id(&self) -> Result<Option<LogId>, StorageError> {
        Ok(self.bounds()?.last)
    }

    fn bounds(&self) -> Result<Bounds, StorageError> {
        Ok(self.disk.get(BOUNDS)?.unwrap_or_default())
    }

    fn entries(&self, wanted: Range<u64>) -> Result<Vec<Entry<Types>>, StorageError> {
        let held = self.bounds()?.indexes();
        let keys = entry_key(wanted.start.max(held.start))..entry_key(wanted.end.min(held.end));
        let mut entries = Vec::new();
        self.disk.scan(keys, |_, value| entries.push(decode(value)))?;
        entries.into_iter().collect()
    }

    /// Also deletes again whatever has come back outside the bounds.
    async fn shrink_to(&self, bounds: Bounds) -> Result<(), StorageError> {
        let mut batch = Batch::default();
        batch.put(BOUNDS, &bounds)?;
        let kept = bounds.indexes();
        for outside in [0..kept.start, kept.end..u64::MAX] {
            let keys = entry_key(outside.start)..entry_key(outside.end);
            self.disk.scan(keys, |key, _| batch.delete(key))?;
        }
        self.disk.write(batch).await
    }
}

impl Bounds {
    fn indexes(self) -> Range<u64> {
        self.purged.next_index()..self.last.next_index()
    }
}

impl RaftLogReader<Types> for Log {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> Result<Vec<Entry<Types>>, StorageError> {
        let start = match range.start_bound() {
            Bound::Included(&index) => index,
            Bound::Excluded(index) => index.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let end = match range.end_bound() {
            Bound::Included(index) => index.saturating_add(1),
            Bound::Excluded(&index) => index,
            Bound::Unbounded => u64::MAX,
        };
        self.entries(start..end)
    }
}

impl RaftLogStorage<Types> for Log {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> Result<LogState<Types>, StorageError> {
        let Bounds { purged, last } = self.bounds()?;
        Ok(LogState { last_purged_log_id: purged, last_log_id: last })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote<RaftId>) -> Result<(), StorageError> {
        self.disk.put(VOTE, vote).await
    }

    async fn read_vote(&mut self) -> Result<Option<Vote<RaftId>>, StorageError> {
        self.disk.get(VOTE)
    }

    /// The state machine lives in memory. This is what takes it, after a restart, back to where
    /// it was and not to an older map.
    async fn save_committed(&mut self, committed: Option<LogId>) -> Result<(), StorageError> {
        self.disk.put(COMMITTED, &committed).await
    }

    async fn read_committed(&mut self) -> Result<Option<LogId>, StorageError> {
        Ok(self.disk.get(COMMITTED)?.flatten())
    }

    async fn append<I>(&mut self, entries: I, done: LogFlushed<Types>) -> Result<(), StorageError>
    where
        I: IntoIterator<Item = Entry<Types>> + Send,
        I::IntoIter: Send,
    {
        let (mut batch, mut bounds) = (Batch::default(), self.bounds()?);
        for entry in entries {
            batch.put(&entry_key(entry.log_id.index), &entry)?;
            if entry.log_id.index + 1 >= bounds.last.next_index() {
                bounds.last = Some(entry.log_id);
            }
        }
        batch.put(BOUNDS, &bounds)?;
        self.disk.write(batch).await?;
        done.log_io_completed(Ok(()));
        Ok(())
    }

    async fn truncate(&mut self, from: LogId) -> Result<(), StorageError> {
        let purged = self.bounds()?.purged;
        let last = self.entries(0..from.index)?.last().map(|entry| entry.log_id).or(purged);
        self.shrink_to(Bounds { purged, last }).await
    }

    async fn purge(&mut self, through: LogId) -> Result<(), StorageError> {
        // openraft asks for this while another task is still storing the snapshot that it has
        // received. A crash between the two would leave neither the entries nor the snapshot.
        let mut snapshots = self.disk.snapshots().subscribe();
        let is_safe = |it: &Snapshots| !it.any_received || it.durable >= Some(through);
        let settled = snapshots.wait_for(|it| is_safe(it) || it.abandoned);
        if !settled.await.is_ok_and(|it| is_safe(&it)) {
            return Err(cannot_write("a received snapshot was not stored"));
        }

        let last = self.bounds()?.last.filter(|last| last.index > through.index);
        self.shrink_to(Bounds { purged: Some(through), last: last.or(Some(through)) }).await?;
        self.disk.reclaim().await
    }
}

pub(super) fn entry_key(index: u64) -> Vec<u8> {
    [&b"entry/"[..], &index.to_be_bytes()].concat()
}
