//! What the committer does between groups to get the engine's space back.

use super::Committer;
use crate::engine::BlobFile;
use crate::error::Result;
use crate::janitor::Chore;

/// The journal, and so a blob file, is kept to about one part in this many of the room left.
const JOURNAL_PARTS: u64 = 32;
const MIN_JOURNAL_BYTES: u64 = 64 << 10;
/// Less than one part in this many of the capacity is not worth a compaction.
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
    /// Takes one bounded step, and says whether another may follow at once.
    pub(super) fn tidy(&mut self, is_quiet: bool) -> Result<bool> {
        if self.is_journal_long() || (is_quiet && self.engine.take_checkpoint_wish()) {
            self.checkpoint()?;
        }
        self.engine.flush_if_over(self.tuning.memtable_bytes)?;
        if self.compacting.is_some() {
            return Ok(false);
        }
        let space = self.room.space;
        let need = match is_quiet {
            _ if space.left_bytes() < space.capacity_bytes / 5 => Need::Tight,
            true => Need::Quiet,
            false => Need::Busy,
        };
        let dead_bytes = self.ledger.counters.dead_bytes + self.census.dead_file_bytes;
        let is_due = self.is_worth_compacting(dead_bytes, need);
        match self.census.stalest().filter(|file| self.is_worth_vacating(file, need)) {
            // To vacate a file takes room, which only a compaction gives back.
            Some(file) if !is_due || dead_bytes < space.left_bytes() / 2 => {
                self.census.mark_stalest_vacated();
                self.vacate(file)?;
                return Ok(true);
            }
            _ if is_due => self.start_compaction()?,
            _ => {}
        }
        Ok(false)
    }

    pub(super) fn journal_limit(&self) -> u64 {
        let by_room = self.room.space.left_bytes() / JOURNAL_PARTS;
        by_room.max(MIN_JOURNAL_BYTES).min(self.tuning.journal_bytes)
    }

    fn is_journal_long(&self) -> bool {
        self.journal_bytes > self.journal_limit() && self.engine.can_empty_journal()
    }

    fn is_worth_compacting(&self, dead_bytes: u64, need: Need) -> bool {
        let tables = self.census.table_bytes;
        let least =
            self.tuning.compact_bytes.min(self.room.space.capacity_bytes / COMPACTION_PARTS);
        let is_worth_it = match need {
            // Flushes wait for a compaction, so it must be a short one.
            Need::Busy => dead_bytes >= least.max(tables) && tables <= self.tuning.compact_bytes,
            Need::Quiet | Need::Tight => dead_bytes >= least.max(tables / need.parts()),
        };
        is_worth_it && self.room.free_bytes > tables + self.journal_bytes
    }

    fn is_worth_vacating(&self, file: &BlobFile, need: Need) -> bool {
        let live_bytes = file.bytes.saturating_sub(file.dead_bytes);
        let needed = live_bytes + self.census.table_bytes + 4 * self.journal_limit();
        file.dead_bytes * need.parts() >= file.bytes && needed < self.room.free_bytes
    }

    fn vacate(&mut self, file: BlobFile) -> Result<()> {
        let live = match self.engine.live_values(file.id) {
            Ok(live) => live,
            Err(error) => {
                tracing::error!("cannot get back the space of a file of small objects: {error}");
                return Ok(());
            }
        };
        self.ledger.counters.dead_bytes += file.bytes;
        let mut live = live.into_iter().peekable();
        while live.peek().is_some() {
            let (mut batch, mut bytes) = (Vec::new(), 0);
            while bytes < self.journal_limit()
                && let Some((key, sealed)) = live.next()
            {
                bytes += sealed.len() as u64;
                batch.push((key, Some(sealed[..].into())));
            }
            self.engine.commit_sealed(batch)?;
            self.measure()?;
            if self.is_journal_long() {
                self.checkpoint()?;
            }
        }
        Ok(())
    }

    fn start_compaction(&mut self) -> Result<()> {
        // Two at once could need more than the reserve.
        if self.engine.is_compacting() {
            return Ok(());
        }
        self.room.prepare_to_write();
        self.engine.checkpoint_alone()?;
        let views = self.views.start_anew();
        self.measure()?;
        self.compacting = Some(self.ledger.counters.dead_bytes);
        self.assign(Chore::Compact { views, oldest_snapshot: self.reader.view().snapshot.seqno() });
        Ok(())
    }

    fn checkpoint(&mut self) -> Result<()> {
        self.room.prepare_to_write();
        self.engine.checkpoint()?;
        self.measure()
    }
}

impl Need {
    /// One part in this many must be dead.
    fn parts(self) -> u64 {
        match self {
            Self::Busy => 3,
            Self::Quiet => 8,
            Self::Tight => 32,
        }
    }
}
