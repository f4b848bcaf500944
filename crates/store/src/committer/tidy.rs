//! What the committer does between groups to keep the engine quick, and to get its space back.

use super::Committer;
use crate::engine::{BlobFile, Job};
use crate::error::Result;
use crate::room::{Next, Space};

/// Each file of the journal, and so a blob file, is kept to about one part in this many of the room
/// left.
const JOURNAL_PARTS: u64 = 64;
const MIN_JOURNAL_BYTES: u64 = 64 << 10;
/// An idle store gives back the room of a journal that takes more than this.
const IDLE_JOURNAL_BYTES: u64 = 2 << 20;
/// Every read looks in each of these, so with more, commits wait for compaction.
pub(crate) const MAX_UNCOMPACTED_FLUSHES: usize = 24;
/// The tree cannot list more than 255, so by now a compaction is tried even without room for it.
const MOST_UNCOMPACTED_FLUSHES: usize = 200;
/// About the most that one compaction of a level writes.
const LEVEL_COMPACTION_BYTES: u64 = 128 << 20;
/// Less than one part in this many of the capacity is not worth a flush or a compaction.
const COMPACTION_PARTS: u64 = 256;

/// How much copying a byte of space is worth.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Need {
    /// Writes are coming in, and there is room for them.
    Busy,
    Quiet,
    /// Less than a fifth of the capacity is left.
    Tight,
}

impl Committer {
    /// Takes one short step, and says whether another may follow at once. Only a store that is short of
    /// room makes its writes wait for longer ones.
    pub(super) fn tidy(&mut self, is_quiet: bool) -> Result<bool> {
        let has_flushed = self.writer.note_flush()?;
        if has_flushed {
            self.is_uneven = true;
            self.measure(Next::Nothing)?;
        }
        let has_moved_values =
            self.vacate_some(Need::of(self.room.space, is_quiet) == Need::Tight)?;
        if is_quiet && self.vacating.is_none() {
            self.empty_journal()?;
        }
        self.free_dead_values(Need::of(self.room.space, is_quiet))?;
        self.flush_if_due()?;
        if self.compaction.as_ref().is_some_and(|(job, _)| job.is_done()) {
            self.finish_compaction()?;
            self.measure(Next::Nothing)?;
        }
        let need = Need::of(self.room.space, is_quiet);
        let is_compacting_all = self.before_compaction.is_some()
            || self.compaction.as_ref().is_some_and(|(_, dead_bytes)| *dead_bytes > 0);
        if self.vacating.is_none() && !is_compacting_all {
            self.plan(need)?;
        }
        if self.compaction.is_none() {
            self.start_compaction(need)?;
        }
        Ok(has_moved_values)
    }

    fn plan(&mut self, need: Need) -> Result<()> {
        self.offer_unread_files_again();
        let dead_bytes = self.ledger.counters.dead_bytes;
        let may_compact = self.is_worth_compacting(dead_bytes, need) && self.compaction.is_none();
        match self.census.stalest().filter(|(_, file)| self.is_worth_vacating(file, need)) {
            Some((number, file)) if !(may_compact && self.is_compactions_turn) => {
                self.census.mark_stalest_vacated();
                self.start_vacating(number, file)?;
                self.is_compactions_turn = true;
            }
            _ if may_compact => {
                self.before_compaction = Some((self.writer.last_commit(), dead_bytes));
                self.is_compactions_turn = false;
            }
            _ => {}
        }
        Ok(())
    }

    fn start_compaction(&mut self, need: Need) -> Result<()> {
        // Another program may have taken the room since it was planned.
        if !self.may_compact_all() {
            self.before_compaction = None;
        }
        if let Some((commit, dead_bytes)) = self.before_compaction {
            if need == Need::Tight {
                self.checkpoint()?;
            }
            if self.flush_through(commit)? {
                (self.before_compaction, self.is_checkpoint_due) = (None, true);
                self.start_full_compaction(dead_bytes)?;
            }
        } else if self.is_uneven && self.may_compact_a_level() {
            self.start_level_compaction()?;
        }
        Ok(())
    }

    fn empty_journal(&mut self) -> Result<()> {
        let is_long =
            self.writer.journal_bytes() > IDLE_JOURNAL_BYTES.min(self.writer.journal_limit);
        self.is_checkpoint_due |= self.engine.take_checkpoint_wish() || is_long;
        let is_only_way_to_room = self.is_worth_freeing() && !self.may_compact_a_level();
        let last = self.writer.last_commit();
        if self.is_checkpoint_due
            && (self.may_flush() || is_only_way_to_room || self.writer.has_flushed(last))
            && self.flush_through(last)?
        {
            self.checkpoint()?;
        }
        Ok(())
    }

    /// Deletes hardly fill the journal, but only a flush gives back their room in blob files.
    fn free_dead_values(&mut self, need: Need) -> Result<()> {
        self.is_checkpoint_due |= self.is_worth_freeing();
        // With no room to compact, there may be only so many flushes, so this waits for a pause.
        if self.is_worth_freeing() && self.may_flush() && self.may_compact_a_level() {
            match need {
                Need::Tight => self.checkpoint()?,
                Need::Busy | Need::Quiet => _ = self.flush_through(self.writer.last_commit())?,
            }
        }
        Ok(())
    }

    fn is_worth_freeing(&self) -> bool {
        self.ledger.counters.unfreed_bytes >= self.least_dead_bytes().min(self.journal_limit())
    }

    fn least_dead_bytes(&self) -> u64 {
        self.tuning.compact_bytes.min(self.room.space.capacity_bytes.div_ceil(COMPACTION_PARTS))
    }

    fn may_flush(&self) -> bool {
        self.writer.tables().uncompacted_flushes < MAX_UNCOMPACTED_FLUSHES
    }

    /// Says whether the tables have this commit. If not, a flush is now under way.
    fn flush_through(&mut self, commit: u64) -> Result<bool> {
        if !self.writer.has_flushed(commit) && !self.writer.is_flushing() {
            self.start_flush()?;
        }
        Ok(self.writer.has_flushed(commit))
    }

    fn start_flush(&mut self) -> Result<()> {
        self.room.prepare_to_write();
        (self.is_uneven, self.ledger.counters.unfreed_bytes) = (true, 0);
        self.writer.start_flush()
    }

    pub(super) fn journal_limit(&self) -> u64 {
        let by_room = self.room.space.left_bytes() / JOURNAL_PARTS;
        by_room.max(MIN_JOURNAL_BYTES).min(self.tuning.journal_bytes)
    }

    pub(super) fn flush_if_due(&mut self) -> Result<()> {
        self.writer.hurry_flush_if_behind(self.tuning.memtable_bytes);
        if !self.writer.is_due_to_flush(self.tuning.memtable_bytes) {
            return Ok(());
        }
        while !self.may_flush() && self.may_compact_a_level() {
            if !self.finish_compaction()? {
                self.start_level_compaction()?;
            } else if !self.is_uneven {
                break;
            }
        }
        self.start_flush()
    }

    /// One that meets a full disk stops the store, and would do so again after each restart.
    fn may_compact_a_level(&self) -> bool {
        self.room.free_bytes > self.table_bytes().min(LEVEL_COMPACTION_BYTES)
            || self.writer.tables().uncompacted_flushes >= MOST_UNCOMPACTED_FLUSHES
    }

    fn is_worth_compacting(&self, dead_bytes: u64, need: Need) -> bool {
        let (tables, least) = (self.table_bytes(), self.least_dead_bytes());
        let is_worth_it = match need {
            // No level is compacted meanwhile, so it must be a short one.
            Need::Busy => dead_bytes >= least.max(tables) && tables <= self.tuning.compact_bytes,
            Need::Quiet | Need::Tight => dead_bytes >= least.max(tables / need.parts()),
        };
        is_worth_it && self.may_compact_all()
    }

    fn may_compact_all(&self) -> bool {
        self.room.free_bytes > self.table_bytes() + self.writer.journal_bytes()
    }

    fn is_worth_vacating(&self, file: &BlobFile, need: Need) -> bool {
        let needed = file.live_bytes + self.table_bytes() + 4 * self.journal_limit();
        // To vacate a file takes room, which only the next flush gives back.
        let must_free_first = need == Need::Tight && self.is_worth_freeing();
        file.dead_bytes() * need.parts() >= file.bytes
            && needed < self.room.free_bytes
            && !must_free_first
    }

    fn start_full_compaction(&mut self, dead_bytes: u64) -> Result<()> {
        self.room.prepare_to_write();
        let older = self.views.so_far();
        self.measure(Next::Nothing)?;
        let (engine, oldest_snapshot) = (self.engine.clone(), self.reader.view().snapshot.sequence);
        let compact = move || {
            // What an older view can see would stay, though it is no longer counted as dead.
            older.wait();
            engine.compact_all(oldest_snapshot).map(Some)
        };
        let job = Job::start("store-compact", &self.waker, compact)?;
        self.compaction = Some((job, dead_bytes));
        Ok(())
    }

    fn start_level_compaction(&mut self) -> Result<()> {
        self.room.prepare_to_write();
        let (engine, oldest_snapshot) = (self.engine.clone(), self.views.oldest_snapshot());
        let compact = move || engine.compact_a_level(oldest_snapshot);
        self.compaction = Some((Job::start("store-compact", &self.waker, compact)?, 0));
        self.is_uneven = false;
        Ok(())
    }

    /// Waits for it, and says whether there was one.
    fn finish_compaction(&mut self) -> Result<bool> {
        let Some((job, dead_bytes)) = self.compaction.take() else { return Ok(false) };
        if let Some(tables) = job.wait()? {
            self.writer.adopt(tables);
            self.is_uneven = true;
        }
        self.ledger.counters.dead_bytes -= dead_bytes;
        Ok(true)
    }

    fn checkpoint(&mut self) -> Result<()> {
        self.room.prepare_to_write();
        self.writer.checkpoint()?;
        (self.is_uneven, self.is_checkpoint_due) = (true, false);
        self.ledger.counters.unfreed_bytes = 0;
        self.measure(Next::Nothing)
    }
}

impl Need {
    fn of(space: Space, is_quiet: bool) -> Self {
        match is_quiet {
            _ if space.left_bytes() <= space.capacity_bytes / 5 => Self::Tight,
            true => Self::Quiet,
            false => Self::Busy,
        }
    }

    /// One part in this many must be dead.
    fn parts(self) -> u64 {
        match self {
            Self::Busy => 3,
            Self::Quiet => 8,
            Self::Tight => 32,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_store_with_no_room_at_all_is_tight() {
        let need =
            |used_bytes, capacity_bytes| Need::of(Space { used_bytes, capacity_bytes }, true);
        assert!([need(1, 1), need(80, 100)] == [Need::Tight; 2]);
        assert!(need(79, 100) == Need::Quiet);
    }
}
