//! Commits to the journal and to memory, and moves what those hold into tables.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use lsm_tree::{AbstractTree, SeqNo};

use super::blobs::{BlobFile, Pace, Patience};
use super::flush::Flushed;
use super::{Engine, Job, Recent, Snapshot, Tables, Waker};
use crate::error::Result;
use crate::journal::{Change, Journal};
use crate::keys::{self, Kind};
use crate::records::{decode, encode, seal, unseal};

/// The most zeros that the journal writes ahead of itself.
const MAX_SPARE_BYTES: u64 = 1 << 20;

/// After an error it must not be used: what is on disk is then unknown.
pub(crate) struct Writer {
    engine: Engine,
    journal: Journal,
    recent: Arc<Recent>,
    /// It is dropped before the flush is waited for.
    patience: Option<Patience>,
    flush: Option<(Job<Flushed>, Arc<Recent>)>,
    /// They have every commit that those two lack.
    tables: Arc<Tables>,
    /// Those that flushes have changed, until they are taken.
    blob_files: BTreeMap<u64, BlobFile>,
    /// The last commit that the tables have, and the last that a flush has taken up.
    flushed: u64,
    sealed: u64,
    waker: Waker,
    /// About how long each of the journal's files may grow.
    pub journal_limit: u64,
}

impl Writer {
    pub(crate) fn open(store: &Path, engine: Engine, waker: Waker) -> Result<Self> {
        let tables = engine.tables();
        let flushed = tables.record(&Kind::Flushed.alone())?.unwrap_or(0);
        let recent = Arc::new(Recent::new(engine.tree.active_memtable()));
        let apply = |changes: Vec<Change>| recent.add(&changes, engine.sequence.next());
        let journal = Journal::open(store, flushed, apply)?;
        let mut writer = Self {
            tables,
            blob_files: BTreeMap::new(),
            engine,
            journal,
            recent,
            patience: None,
            flush: None,
            flushed,
            sealed: flushed,
            waker,
            journal_limit: 0,
        };
        writer.blob_files = listed_blob_files(&writer.snapshot())?;
        writer.engine.blobs.match_list(&writer.blob_files)?;
        Ok(writer)
    }

    /// Syncs the changes, and then applies them. They must not name a key twice.
    pub(crate) fn commit(&mut self, changes: Vec<Change>) -> Result<()> {
        self.journal.append(&changes, MAX_SPARE_BYTES.min(self.journal_limit / 8))?;
        self.recent.add(&changes, self.engine.sequence.next());
        Ok(())
    }

    pub(crate) fn snapshot(&self) -> Snapshot {
        let flushing = self.flush.as_ref().map(|(_, recent)| recent.clone());
        let recent = [Some(self.recent.clone()), flushing];
        let (engine, tables) = (self.engine.clone(), self.tables.clone());
        Snapshot { sequence: engine.sequence.get(), engine, recent, tables }
    }

    pub(crate) fn tables(&self) -> &Arc<Tables> {
        &self.tables
    }

    /// At first it gives them all. No later snapshot reads one that has no live bytes.
    pub(crate) fn take_changed_blob_files(&mut self) -> BTreeMap<u64, BlobFile> {
        std::mem::take(&mut self.blob_files)
    }

    /// A flush and a compaction may be heard of in either order.
    pub(crate) fn adopt(&mut self, tables: Arc<Tables>) {
        if tables.number > self.tables.number {
            self.tables = tables;
        }
    }

    /// Rather than wait for the last flush, it goes on up to half as much again.
    pub(crate) fn is_due_to_flush(&self, memtable_bytes: u64) -> bool {
        let most = if self.flush.is_some() { memtable_bytes * 3 / 2 } else { memtable_bytes };
        self.journal.live_bytes() > self.journal_limit || self.recent.bytes() > most
    }

    /// A flush takes its time only until the next is half due.
    pub(crate) fn hurry_flush_if_behind(&mut self, memtable_bytes: u64) {
        if self.journal.live_bytes() > self.journal_limit / 2
            || self.recent.bytes() > memtable_bytes / 2
        {
            self.patience = None;
        }
    }

    /// Waits for the last flush, if that is still running.
    pub(crate) fn start_flush(&mut self) -> Result<()> {
        self.finish_flush()?;
        if !self.journal.turn() {
            return self.checkpoint();
        }
        let (engine, recent) = (self.engine.clone(), self.seal_recent()?);
        let flushing = recent.clone();
        let (pace, patience) = Pace::new();
        let job = Job::start("store-flush", &self.waker, move || engine.flush(&flushing, pace))?;
        (self.flush, self.patience) = (Some((job, recent)), Some(patience));
        Ok(())
    }

    pub(crate) fn last_commit(&self) -> u64 {
        self.journal.commits()
    }

    pub(crate) fn has_flushed(&self, commit: u64) -> bool {
        self.flushed >= commit
    }

    pub(crate) fn is_flushing(&self) -> bool {
        self.flush.is_some()
    }

    /// Says whether one had ended.
    pub(crate) fn note_flush(&mut self) -> Result<bool> {
        let has_ended = self.flush.as_ref().is_some_and(|(job, _)| job.is_done());
        if has_ended {
            self.finish_flush()?;
        }
        Ok(has_ended)
    }

    /// Puts everything in tables, and gives back the journal's room.
    pub(crate) fn checkpoint(&mut self) -> Result<()> {
        self.finish_flush()?;
        if self.journal.unflushed_bytes() > 0 {
            let recent = self.seal_recent()?;
            let (pace, _) = Pace::new();
            self.adopt_flush(self.engine.flush(&recent, pace)?);
        }
        self.journal.release_all()
    }

    /// What the journal takes, and what its commits will take beside that once they are flushed.
    pub(crate) fn journal_bytes(&self) -> u64 {
        self.journal.file_bytes() + self.journal.unflushed_bytes()
    }

    fn finish_flush(&mut self) -> Result<()> {
        self.patience = None;
        if let Some((job, _)) = self.flush.take() {
            self.adopt_flush(job.wait()?);
            self.journal.release_other(self.journal_limit)?;
        }
        Ok(())
    }

    fn adopt_flush(&mut self, Flushed { tables, blob_files }: Flushed) {
        self.adopt(tables);
        self.blob_files.extend(blob_files);
        self.flushed = self.sealed;
    }

    /// The tables themselves say which commits they have, so the two cannot part in a crash.
    fn seal_recent(&mut self) -> Result<Arc<Recent>> {
        let Engine(shared) = &self.engine;
        let key = Kind::Flushed.alone();
        self.sealed = self.journal.commits();
        let mark = seal(&key, encode(&self.sealed));
        self.recent.add(&[(key, Some(mark))], shared.sequence.next());
        // The tree does not rotate an empty memtable.
        self.recent.prepare_scan(Kind::Flushed as u8, SeqNo::MAX);
        shared.listing.change(|| Ok(shared.tree.rotate_memtable().expect("it holds the mark")))?;
        let next = Arc::new(Recent::new(shared.tree.active_memtable()));
        Ok(std::mem::replace(&mut self.recent, next))
    }
}

fn listed_blob_files(snapshot: &Snapshot) -> Result<BTreeMap<u64, BlobFile>> {
    let all = snapshot.range(keys::under(Kind::BlobFile.alone())).map(|found| {
        let found = found?;
        let file = decode(&found.key, unseal(&found.key, &found.sealed()?)?)?;
        Ok((keys::parse_number(&found.key)?, file))
    });
    all.collect()
}
