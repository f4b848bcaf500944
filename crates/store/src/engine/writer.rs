//! Commits to the journal and the memtable, and moves what those hold into tables.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use lsm_tree::{AbstractTree, InternalValue, Memtable, SeqNo, Slice, ValueType};

use super::{Engine, Job, Waker};
use crate::error::Result;
use crate::journal::{Change, Journal};
use crate::keys::{Kind, is_summary};
use crate::records::{decode, encode, seal, unseal};

/// The most zeros that the journal writes ahead of itself.
const MAX_SPARE_BYTES: u64 = 256 << 10;

/// After an error it must not be used: what is on disk is then unknown.
pub(crate) struct Writer {
    engine: Engine,
    journal: Journal,
    flush: Option<Job<()>>,
    waker: Waker,
    /// The summaries that the memtable has, each with its newer value, if any.
    summaries: HashMap<Slice, Option<Slice>>,
    /// About how long each of the journal's files may grow.
    pub journal_limit: u64,
}

impl Writer {
    pub(crate) fn open(store: &Path, engine: Engine, waker: Waker) -> Result<Self> {
        let key = Kind::Flushed.alone();
        let flushed = engine.tree.get(&key, SeqNo::MAX)?;
        let flushed = flushed.map(|sealed| decode(&key, unseal(&key, &sealed)?)).transpose()?;
        let journal =
            Journal::open(store, flushed.unwrap_or(0), |changes| apply(&engine, changes))?;
        Ok(Self {
            engine,
            journal,
            flush: None,
            waker,
            summaries: HashMap::new(),
            journal_limit: 0,
        })
    }

    /// Syncs the changes, and then applies them. They must not name a key twice.
    pub(crate) fn commit(&mut self, mut changes: Vec<Change>) -> Result<()> {
        self.journal.append(&changes, MAX_SPARE_BYTES.min(self.journal_limit / 8))?;
        changes.retain(|change| !self.holds_back(change));
        apply(&self.engine, changes);
        Ok(())
    }

    pub(crate) fn is_due_to_flush(&self, memtable_bytes: u64) -> bool {
        self.journal.live_bytes() > self.journal_limit
            || self.engine.tree.active_memtable().size() > memtable_bytes
    }

    /// Waits for the last flush, if that is still running.
    pub(crate) fn start_flush(&mut self) -> Result<()> {
        self.finish_flush()?;
        if !self.journal.turn() {
            return self.checkpoint();
        }
        let (engine, memtable) = (self.engine.clone(), self.seal_memtable()?);
        self.flush = Some(Job::start("store-flush", &self.waker, move || engine.flush(&memtable))?);
        Ok(())
    }

    /// Says whether one had ended.
    pub(crate) fn note_flush(&mut self) -> Result<bool> {
        let has_ended = self.flush.as_ref().is_some_and(Job::is_done);
        if has_ended {
            self.finish_flush()?;
        }
        Ok(has_ended)
    }

    /// Puts everything in tables, and gives back the journal's room.
    pub(crate) fn checkpoint(&mut self) -> Result<()> {
        self.finish_flush()?;
        if self.journal.unflushed_bytes() > 0 {
            let memtable = self.seal_memtable()?;
            self.engine.flush(&memtable)?;
        }
        self.journal.release_all()
    }

    /// What the journal takes, and what its commits will take beside that once they are flushed.
    pub(crate) fn journal_bytes(&self) -> u64 {
        self.journal.file_bytes() + self.journal.unflushed_bytes()
    }

    /// Nearly every commit rewrites some summaries. A memtable gets the first and the last value.
    fn holds_back(&mut self, (key, sealed): &Change) -> bool {
        if !is_summary(key) {
            return false;
        }
        match (self.summaries.get_mut(key), sealed) {
            (Some(newer), Some(_)) => {
                newer.clone_from(sealed);
                return true;
            }
            (None, Some(_)) => self.summaries.insert(key.clone(), None),
            (_, None) => self.summaries.remove(key),
        };
        false
    }

    fn finish_flush(&mut self) -> Result<()> {
        if let Some(flush) = self.flush.take() {
            flush.wait()?;
            self.journal.release_other(self.journal_limit)?;
        }
        Ok(())
    }

    /// The tables themselves say which commits they have, so the two cannot part in a crash.
    fn seal_memtable(&mut self) -> Result<Arc<Memtable>> {
        let key = Kind::Flushed.alone();
        let mark = seal(&key, &encode(&self.journal.commits()));
        let newer = self.summaries.drain().filter(|(_, sealed)| sealed.is_some());
        apply(&self.engine, newer.chain([(key.into(), Some(mark))]).collect());
        let rotate = || Ok(self.engine.tree.rotate_memtable().expect("it holds the mark"));
        self.engine.listing.change(rotate)
    }
}

fn apply(engine: &Engine, changes: Vec<Change>) {
    let (memtable, sequence) = (engine.tree.active_memtable(), engine.sequence.next());
    for (key, sealed) in changes {
        memtable.insert(match sealed {
            Some(sealed) => InternalValue::from_components(key, sealed, sequence, ValueType::Value),
            None => InternalValue::new_tombstone(key, sequence),
        });
    }
}
