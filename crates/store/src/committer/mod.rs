//! The one thread that writes.

pub(crate) mod tidy;
mod vacate;
mod views;

use std::collections::{BTreeMap, VecDeque};
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender};
use std::time::Instant;

use shoal_protocol::pg::Usage;
use shoal_store_model::Transaction;

use self::vacate::Vacating;
pub(crate) use self::views::Readers;
use self::views::Views;
use crate::engine::{Census, Engine, Job, Tables, Waker, Writer};
use crate::error::Result;
use crate::files::Files;
use crate::group::{Garbage, Group, Ledger};
use crate::janitor::{Chore, Waste};
use crate::keys::{self, Key, Kind};
use crate::read::Reader;
use crate::room::{Next, Room};
use crate::store::Committed;
use crate::tuning::Tuning;
use crate::view::State;

pub(crate) enum Message<T> {
    Transactions(Vec<(Transaction, T)>),
    RemovedFiles(Result<Vec<u64>>),
    JobEnded,
    Close,
}

pub(crate) struct Committer {
    engine: Engine,
    writer: Writer,
    waker: Waker,
    tuning: Tuning,
    ledger: Ledger,
    reader: Reader,
    chores: Sender<Chore>,
    views: Views,
    room: Room,
    census: Census,
    /// Each with the key at which its collection goes on.
    dead_omaps: VecDeque<(u64, Option<Key>)>,
    /// Their keys go with the next group, as they are not worth a sync of their own.
    removed_files: Vec<u64>,
    /// It gives the tables if it changed any. With it are the dead bytes that it deals with.
    compaction: Option<(Job<Option<Arc<Tables>>>, u64)>,
    /// A compaction of all tables waits for the flush of this commit, and deals with these dead bytes.
    before_compaction: Option<(u64, u64)>,
    vacating: Option<Vacating>,
    /// The blob files that could not be read for that, each with when to try again, until that has come.
    unread_files: BTreeMap<u64, Option<Instant>>,
    /// Vacating and compacting all tables take turns, so that neither starves the other.
    is_compactions_turn: bool,
    /// What the last group put in the engine.
    last_group_bytes: u64,
    /// The journal is to be emptied at a pause in writes.
    is_checkpoint_due: bool,
    /// Some level may be over its size.
    is_uneven: bool,
}

impl Committer {
    /// Takes up the store where it was left, and clears away what a crash left behind.
    pub(crate) fn recover(
        path: &Path,
        engine: Engine,
        files: Files,
        room: Room,
        tuning: Tuning,
        chores: Sender<Chore>,
        waker: Waker,
    ) -> Result<Self> {
        // Nothing is removed before this has shown the store to be whole.
        let writer = Writer::open(path, engine.clone(), waker.clone())?;
        let mut views = Views::default();
        let view = views.make(writer.snapshot(), files);
        let all = |kind: Kind| view.entries(Some(keys::under(kind.alone())));
        let numbers = |kind| -> Result<Vec<u64>> {
            all(kind).map(|entry| keys::parse_number(&entry.key()?)).collect()
        };
        let counters = view.record(&Kind::Counters.alone())?.unwrap_or_default();
        let mut ledger = Ledger { counters, ..Ledger::default() };
        for entry in all(Kind::Totals) {
            let (key, totals) = entry.record()?;
            ledger.totals.insert(keys::parse_copy(&key)?, totals);
        }
        let garbage = Garbage { files: numbers(Kind::DeadFile)?, omaps: numbers(Kind::DeadOmap)? };
        view.files.remove_uncommitted(counters.next_file)?;

        let mut committer = Self {
            reader: Reader::new(view),
            engine,
            writer,
            waker,
            tuning,
            ledger,
            chores,
            views,
            dead_omaps: VecDeque::new(),
            removed_files: Vec::new(),
            room,
            census: Census::default(),
            compaction: None,
            before_compaction: None,
            vacating: None,
            unread_files: BTreeMap::new(),
            is_compactions_turn: false,
            last_group_bytes: 0,
            is_checkpoint_due: false,
            is_uneven: true,
        };
        committer.collect(garbage);
        committer.measure(Next::Nothing)?;
        committer.commit(|group| group.discard_partial(Kind::Partial.alone()))?;
        committer.measure(Next::Nothing)?;
        Ok(committer)
    }

    pub(crate) fn reader(&self) -> Reader {
        self.reader.clone()
    }

    /// Ends at the first failure: after a failed sync, what is on disk is unknown.
    pub(crate) fn run<T>(
        mut self,
        messages: &Receiver<Message<T>>,
        mut report: impl FnMut(Committed<T>),
    ) -> Result<()> {
        let mut waiting = VecDeque::new();
        let (mut is_closing, mut is_quiet, mut may_tidy_more) = (false, false, false);
        while !(is_closing && waiting.is_empty()) {
            let mut first = None;
            if waiting.is_empty() && self.dead_omaps.is_empty() && !may_tidy_more {
                match messages.recv_timeout(self.tuning.quiet_after) {
                    Err(RecvTimeoutError::Timeout) => is_quiet = true,
                    received => first = Some(received.unwrap_or(Message::Close)),
                }
            }
            for message in first.into_iter().chain(messages.try_iter()) {
                match message {
                    Message::Transactions(transactions) => waiting.extend(transactions),
                    Message::RemovedFiles(numbers) => self.removed_files.extend(numbers?),
                    Message::JobEnded => {}
                    Message::Close => is_closing = true,
                }
            }
            is_quiet &= waiting.is_empty();
            // A group is in the journal and then in a table, so it must be small if the room is.
            let max_bytes = self.writer.journal_limit as usize;
            let committed = self.commit(|group| fill(group, &mut waiting, max_bytes))?;
            if committed.is_empty() {
                self.measure(Next::Nothing)?;
            } else {
                self.measure(Next::Report)?;
                report(committed);
            }
            may_tidy_more = !is_closing && self.tidy(is_quiet)?;
        }
        Ok(())
    }

    /// Once this returns, what `fill` put into the group is synced. [`Self::measure`] must follow.
    fn commit<R>(&mut self, fill: impl FnOnce(&mut Group) -> Result<R>) -> Result<R> {
        let view = self.reader.view();
        let mut group = Group::new(&view, &mut self.ledger, &self.tuning);
        let result = fill(&mut group)?;
        // Keeps pace with the writes, however many keys they add.
        let mut limit = self.tuning.collect_keys + group.changed_keys();
        while limit > 0
            && let Some((number, start)) = self.dead_omaps.pop_front()
        {
            limit -= 1;
            if let Some(next) = group.collect_omap(number, start, &mut limit)? {
                self.dead_omaps.push_front((number, Some(next)));
            }
        }
        self.last_group_bytes = group.engine_bytes() as u64;
        let mut garbage = Garbage::default();
        if !group.is_empty() {
            self.room.prepare_to_write();
            self.removed_files.drain(..).for_each(|number| group.forget_dead_file(number));
            let changes;
            (changes, garbage) = group.finish()?;
            self.writer.commit(changes)?;
        }
        self.collect(garbage);
        Ok(result)
    }

    fn collect(&mut self, Garbage { files: numbers, omaps }: Garbage) {
        if !numbers.is_empty() {
            let (views, next_file) = (self.views.so_far(), self.ledger.counters.next_file);
            // The janitor stops only after this thread has.
            let _ = self.chores.send(Chore { views, waste: Waste::Files { numbers, next_file } });
        }
        self.dead_omaps.extend(omaps.into_iter().map(|number| (number, None)));
    }

    /// Publishes a new view, has the janitor remove what only older ones keep, and reports the space.
    fn measure(&mut self, next: Next) -> Result<()> {
        let (old, snapshot) = (self.reader.view(), self.writer.snapshot());
        if old.snapshot.tables.number != snapshot.tables.number {
            let (engine, tables) = (self.engine.clone(), old.snapshot.tables.clone());
            let waste = Waste::Tables { engine, tables, oldest_snapshot: snapshot.sequence };
            let _ = self.chores.send(Chore { views: self.views.so_far(), waste });
        }
        let numbers = self.census.update(self.writer.take_changed_blob_files());
        if !numbers.is_empty() {
            let waste = Waste::BlobFiles { engine: self.engine.clone(), numbers };
            let _ = self.chores.send(Chore { views: self.views.so_far(), waste });
        }
        self.reader.publish(self.views.make(snapshot, old.files.clone()));
        drop(old);
        let (table_bytes, blob_bytes) = (self.table_bytes(), self.census.bytes_on_disk);
        let file_bytes = self.ledger.counters.file_bytes;
        let used_bytes = file_bytes + table_bytes + blob_bytes + self.writer.journal_bytes();
        self.room.measure(used_bytes, table_bytes, || self.engine.all_table_bytes(), next);
        self.writer.journal_limit = self.journal_limit();
        Ok(())
    }

    fn table_bytes(&self) -> u64 {
        self.writer.tables().bytes
    }
}

fn fill<T>(
    group: &mut Group,
    waiting: &mut VecDeque<(Transaction, T)>,
    max_engine_bytes: usize,
) -> Result<Vec<(T, Usage)>> {
    let mut applied = Vec::new();
    while !group.is_full(max_engine_bytes)
        && let Some((next, _)) = waiting.front()
        && group.prepare(next, max_engine_bytes)?
        && let Some((transaction, token)) = waiting.pop_front()
    {
        applied.push((token, group.apply(transaction)?));
    }
    Ok(applied)
}
