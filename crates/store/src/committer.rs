//! The one thread that writes.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::mem;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};

use shoal_daemon::Witness;
use shoal_protocol::pg::Usage;
use shoal_store_model::Transaction;

use crate::engine::Engine;
use crate::error::Result;
use crate::files::Files;
use crate::group::{Garbage, Group, Ledger};
use crate::janitor::{Chore, Done};
use crate::keys::{self, Key, Kind};
use crate::read::Reader;
use crate::store::Committed;
use crate::tuning::Tuning;
use crate::view::{State, View};

pub(crate) enum Message<T> {
    Transactions(Vec<(Transaction, T)>),
    Janitor(Result<Done>),
    Close,
}

pub(crate) struct Committer {
    engine: Engine,
    witness: Witness,
    tuning: Tuning,
    ledger: Ledger,
    reader: Reader,
    chores: Sender<Chore>,
    /// Every view since files last died holds this channel open.
    views: (Sender<Infallible>, Receiver<Infallible>),
    /// Each with the key at which its collection goes on.
    dead_omaps: VecDeque<(u64, Option<Key>)>,
    /// Their keys go with the next group, as they are not worth a sync of their own.
    removed_files: Vec<u64>,
    compaction: Compaction,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Compaction {
    Idle,
    Running,
    /// The old tables stay until a group has been committed and flushed after it.
    Finished,
}

impl Committer {
    /// Takes up the store where it was left, and clears away what a crash left behind.
    pub(crate) fn recover(
        path: &Path,
        engine: Engine,
        files: Files,
        tuning: Tuning,
        chores: Sender<Chore>,
    ) -> Result<Self> {
        let views = mpsc::channel();
        let mut view = new_view(&engine, files, 0, &views.0);
        let all = |kind: Kind| view.entries(Some(keys::under(kind.alone())));
        let numbers = |kind| -> Result<Vec<u64>> {
            all(kind).map(|entry| keys::parse_number(&entry.key()?)).collect()
        };
        let counters = view.record(&Kind::Counters.alone())?.unwrap_or_default();
        let mut ledger = Ledger { counters, ..Ledger::default() };
        // Nothing is removed before the store has been shown to be whole.
        let witness = Witness::open(path, counters.groups)?;
        for entry in all(Kind::Totals) {
            let (key, totals) = entry.record()?;
            ledger.totals.insert(keys::parse_copy(&key)?, totals);
        }
        let garbage = Garbage { files: numbers(Kind::DeadFile)?, omaps: numbers(Kind::DeadOmap)? };
        view.files.remove_uncommitted(counters.next_file)?;
        view.file_bytes = counters.file_bytes;

        let mut committer = Self {
            reader: Reader::new(engine.clone(), Arc::new(view)),
            engine,
            witness,
            tuning,
            ledger,
            chores,
            views,
            dead_omaps: VecDeque::new(),
            removed_files: Vec::new(),
            compaction: Compaction::Idle,
        };
        committer.publish(garbage);
        committer.commit(|group| group.discard_partial(Kind::Partial.alone()))?;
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
        let mut is_closing = false;
        while !(is_closing && waiting.is_empty()) {
            let first = if waiting.is_empty() { self.wait(messages)? } else { None };
            for message in first.into_iter().chain(messages.try_iter()) {
                match message {
                    Message::Transactions(transactions) => waiting.extend(transactions),
                    Message::Janitor(done) => self.note(done?),
                    Message::Close => is_closing = true,
                }
            }
            let committed = self.commit(|group| fill(group, &mut waiting))?;
            if !committed.is_empty() {
                report(committed);
            }
            self.engine.flush_if_over(self.tuning.memtable_bytes)?;
        }
        Ok(())
    }

    /// Sleeps until the next message, unless there is tidying to do.
    fn wait<T>(&mut self, messages: &Receiver<Message<T>>) -> Result<Option<Message<T>>> {
        if !self.dead_omaps.is_empty() {
            return Ok(None);
        }
        let dead_bytes = self.ledger.counters.dead_bytes;
        if self.compaction == Compaction::Idle
            && dead_bytes >= self.tuning.compact_bytes
            && dead_bytes >= self.engine.table_bytes() / 4
        {
            match messages.recv_timeout(self.tuning.compact_after) {
                Err(RecvTimeoutError::Timeout) => self.start_compaction()?,
                received => return Ok(Some(received.unwrap_or(Message::Close))),
            }
        }
        Ok(Some(messages.recv().unwrap_or(Message::Close)))
    }

    fn start_compaction(&mut self) -> Result<()> {
        self.engine.flush_if_over(0)?;
        self.ledger.counters.dead_bytes = 0;
        self.compaction = Compaction::Running;
        self.assign(Chore::Compact);
        Ok(())
    }

    fn note(&mut self, done: Done) {
        match done {
            Done::RemovedFiles(numbers) => self.removed_files.extend(numbers),
            Done::Compacted => self.compaction = Compaction::Finished,
        }
    }

    /// Once this returns, what `fill` put into the group is synced and can be read.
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
        let has_compacted = self.compaction == Compaction::Finished;
        if group.is_empty() && !has_compacted {
            return Ok(result);
        }
        self.removed_files.drain(..).for_each(|number| group.forget_dead_file(number));
        let (changes, garbage) = group.finish()?;
        self.engine.commit(changes)?;
        self.witness.record(self.ledger.counters.groups)?;
        self.publish(garbage);
        drop(view);
        if has_compacted {
            self.compaction = Compaction::Idle;
            self.engine.flush_if_over(0)?;
        }
        Ok(result)
    }

    fn publish(&mut self, Garbage { files: numbers, omaps }: Garbage) {
        let counters = self.ledger.counters;
        if !numbers.is_empty() {
            let (_, views) = mem::replace(&mut self.views, mpsc::channel());
            self.assign(Chore::RemoveFiles { views, numbers, next_file: counters.next_file });
        }
        self.dead_omaps.extend(omaps.into_iter().map(|number| (number, None)));
        let files = self.reader.view().files.clone();
        let view = new_view(&self.engine, files, counters.file_bytes, &self.views.0);
        self.reader.publish(Arc::new(view));
    }

    fn assign(&self, chore: Chore) {
        // The janitor stops only after this thread has.
        let _ = self.chores.send(chore);
    }
}

fn fill<T>(group: &mut Group, waiting: &mut VecDeque<(Transaction, T)>) -> Result<Vec<(T, Usage)>> {
    let mut applied = Vec::new();
    while !group.is_full()
        && let Some((transaction, token)) = waiting.pop_front()
    {
        applied.push((token, group.apply(transaction)?));
    }
    Ok(applied)
}

fn new_view(engine: &Engine, files: Files, file_bytes: u64, views: &Sender<Infallible>) -> View {
    let (snapshot, keyspace) = (engine.snapshot(), engine.keyspace.clone());
    View { snapshot, keyspace, files, file_bytes, _keeps_files: views.clone() }
}
