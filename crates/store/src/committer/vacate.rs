//! Writes a blob file's live values anew, so that the next flush finds it dead.
//!
//! The file is read on another thread, and its values move a few at a time between groups.

use std::collections::VecDeque;
use std::time::Instant;

use super::Committer;
use crate::engine::{Blob, BlobFile, Job, Snapshot};
use crate::error::Result;
use crate::journal::Change;
use crate::room::Next;

/// About the most that holds up a small group.
const STEP_BYTES: u64 = 256 << 10;
/// A busy store copies up to two bytes for each that it frees, and must keep up with its writes.
const MOVED_PER_WRITTEN: u64 = 3;
/// A read can fail for a passing lack of memory or descriptors. It is tried again after this many
/// times [`crate::tuning::Tuning::quiet_after`] for each such file, so that the others get turns too.
const QUIETS_BEFORE_RETRY: u32 = 60;

pub(super) struct Vacating {
    file: u64,
    file_bytes: u64,
    /// At most this much is still to move.
    left_bytes: u64,
    search: Option<Job<Vec<Blob>>>,
    found: VecDeque<Blob>,
}

impl Committer {
    pub(super) fn start_vacating(&mut self, file: u64, counted: BlobFile) -> Result<()> {
        let snapshot = self.writer.snapshot();
        let search = Job::start("store-vacate", &self.waker, move || snapshot.live_blobs(file))?;
        let (search, found) = (Some(search), VecDeque::new());
        let BlobFile { bytes: file_bytes, live_bytes: left_bytes } = counted;
        self.vacating = Some(Vacating { file, file_bytes, left_bytes, search, found });
        Ok(())
    }

    /// Says whether it has taken a step. An urgent one finishes the file, while groups wait.
    pub(super) fn vacate_some(&mut self, is_urgent: bool) -> Result<bool> {
        let is_searching = |it: &Vacating| it.search.as_ref().is_some_and(|job| !job.is_done());
        // A bad sector may take seconds to fail again.
        let may_wait = |it: &Vacating| is_urgent && !self.unread_files.contains_key(&it.file);
        let Some(vacating) = self.vacating.take_if(|it| may_wait(it) || !is_searching(it)) else {
            return Ok(false);
        };
        let usual = STEP_BYTES.max(MOVED_PER_WRITTEN * self.last_group_bytes);
        self.move_values(vacating, if is_urgent { u64::MAX } else { usual })?;
        Ok(true)
    }

    pub(super) fn offer_unread_files_again(&mut self) {
        self.unread_files.retain(|file, _| self.census.has(*file));
        for (file, retry) in &mut self.unread_files {
            if retry.take_if(|retry| *retry <= Instant::now()).is_some() {
                self.census.offer_again(*file);
            }
        }
    }

    fn move_values(&mut self, mut vacating: Vacating, mut bytes: u64) -> Result<()> {
        while bytes > 0 {
            // Writes have emptied it meanwhile, so the search may not have found it.
            if !self.census.has(vacating.file) {
                return Ok(());
            }
            // Another program may have taken the room since it began.
            if self.room.free_bytes < vacating.left_bytes + self.table_bytes() {
                self.census.offer_again(vacating.file);
                return Ok(());
            }
            let step = bytes.min(self.journal_limit());
            bytes -= step;
            let batch = match vacating.next_batch(&self.writer.snapshot(), step) {
                Ok(batch) => batch,
                Err(error) => {
                    tracing::error!(
                        "cannot get back the space of a file of small objects: {error}"
                    );
                    self.unread_files.remove(&vacating.file);
                    let quiets = QUIETS_BEFORE_RETRY * (self.unread_files.len() as u32 + 1);
                    let retry = Instant::now() + self.tuning.quiet_after * quiets;
                    self.unread_files.insert(vacating.file, Some(retry));
                    return Ok(());
                }
            };
            if !batch.is_empty() {
                self.room.prepare_to_write();
                self.writer.commit(batch)?;
                self.flush_if_due()?;
                self.measure(Next::Nothing)?;
            }
            if vacating.found.is_empty() {
                self.ledger.counters.unfreed_bytes += vacating.file_bytes;
                self.is_checkpoint_due = true;
                return Ok(());
            }
        }
        self.vacating = Some(vacating);
        Ok(())
    }
}

impl Vacating {
    /// It leaves out what groups have changed since the search, so none may come before its commit.
    fn next_batch(&mut self, now: &Snapshot, most_bytes: u64) -> Result<Vec<Change>> {
        if let Some(search) = self.search.take() {
            self.found = search.wait()?.into();
        }
        let (mut batch, mut bytes) = (Vec::new(), 0);
        while bytes < most_bytes
            && let Some(value) = self.found.pop_front()
        {
            bytes += value.bytes();
            if now.has(&value)? {
                batch.push(value.moved()?);
            }
        }
        self.left_bytes = self.left_bytes.saturating_sub(bytes);
        Ok(batch)
    }
}
