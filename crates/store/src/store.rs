use std::ops::Bound::Included;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{self, Sender};
use std::thread::{self, JoinHandle};

use shoal_protocol::pg::Usage;
use shoal_store_model::{StoredCopy, Transaction};

use crate::committer::{Committer, Message};
use crate::error::{At, Result, StoreError};
use crate::keys::{self, Kind};
use crate::read::Reader;
use crate::records::Totals;
use crate::room::Quota;
use crate::tuning::Tuning;
use crate::view::{State, View};
use crate::{folder, janitor};

/// An open store. `T` is what its user wants back with each transaction.
///
/// To drop it commits what has been submitted, and waits for that.
pub struct Store<T> {
    messages: Sender<Message<T>>,
    reader: Reader,
    threads: Vec<JoinHandle<()>>,
}

/// The transactions of one sync, in order, each with its copy's usage right after it.
pub type Committed<T> = Vec<(T, Usage)>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IfAbsent {
    Create,
    /// For an OSD that has been part of a cluster, which must never pass for holding nothing.
    Refuse,
}

impl<T: Send + 'static> Store<T> {
    /// Opens the store in the folder `path`, and returns the copies that it holds.
    ///
    /// `report` is called on the store's own thread after each sync. An error is its last call:
    /// nothing that is unreported by then, or submitted later, is ever reported.
    pub fn open(
        path: &Path,
        if_absent: IfAbsent,
        report: impl FnMut(Result<Committed<T>>) + Send + 'static,
    ) -> Result<(Self, Vec<StoredCopy>)> {
        Self::open_within(path, if_absent, Quota::default(), report)
    }

    /// As [`Self::open`]. The quota has had its first figure by the time that this returns.
    pub fn open_within(
        path: &Path,
        if_absent: IfAbsent,
        quota: Quota,
        report: impl FnMut(Result<Committed<T>>) + Send + 'static,
    ) -> Result<(Self, Vec<StoredCopy>)> {
        Self::open_tuned(path, if_absent, quota, Tuning::DEFAULT, report)
    }

    /// Never blocks, so the caller bounds what it has submitted and not yet had reported.
    pub fn submit(&self, transactions: Vec<(Transaction, T)>) {
        // The committer has gone only if it has reported a failure.
        let _ = self.messages.send(Message::Transactions(transactions));
    }

    pub fn reader(&self) -> &Reader {
        &self.reader
    }

    pub(crate) fn open_tuned(
        path: &Path,
        if_absent: IfAbsent,
        quota: Quota,
        tuning: Tuning,
        mut report: impl FnMut(Result<Committed<T>>) + Send + 'static,
    ) -> Result<(Self, Vec<StoredCopy>)> {
        let (engine, files, room) = folder::open(path, if_absent, quota, &tuning)?;
        let (assign, chores) = mpsc::channel();
        let (messages, inbox) = mpsc::channel();
        let wake = messages.clone();
        let waker = Arc::new(move || _ = wake.send(Message::JobEnded));
        let committer =
            Committer::recover(path, engine, files.clone(), room, tuning, assign, waker)?;
        let reader = committer.reader();
        let copies = stored_copies(&reader.view())?;

        let mut store = Self { messages: messages.clone(), reader, threads: Vec::new() };
        store.spawn(path, "store-commit", move || {
            let run = || committer.run(&inbox, |committed| report(Ok(committed)));
            // Where a panic does not end the process, it must not leave writers waiting for ever.
            let result = catch_unwind(AssertUnwindSafe(run))
                .unwrap_or_else(|_| Err(StoreError::Engine("the commit thread panicked".into())));
            result.unwrap_or_else(|error| report(Err(error)));
        })?;
        store.spawn(path, "store-janitor", move || {
            janitor::run(&files, chores, |done| messages.send(Message::RemovedFiles(done)).is_ok());
        })?;
        Ok((store, copies))
    }

    fn spawn(
        &mut self,
        path: &Path,
        name: &str,
        run: impl FnOnce() + Send + 'static,
    ) -> Result<()> {
        self.threads.push(thread::Builder::new().name(name.into()).spawn(run).at(path)?);
        Ok(())
    }
}

impl<T> Drop for Store<T> {
    fn drop(&mut self) {
        let _ = self.messages.send(Message::Close);
        for thread in self.threads.drain(..) {
            let _ = thread.join();
        }
    }
}

fn stored_copies(view: &View) -> Result<Vec<StoredCopy>> {
    let mut copies = Vec::new();
    for entry in view.entries(Some(keys::under(Kind::Record.alone()))) {
        let (key, record) = entry.record()?;
        let id = keys::parse_copy(&key)?;
        let totals: Totals = view.record(&Kind::Totals.of_copy(id))?.unwrap_or_default();
        let at = |counter: &u64| Included(keys::log(id, *counter));
        let log = view.entries(totals.log.as_ref().map(|log| (at(log.start()), at(log.end()))));
        let missing = view.entries(Some(keys::under(Kind::Missing.of_copy(id)))).map(|entry| {
            let (key, missing) = entry.record()?;
            Ok((keys::parse_object(&key)?, missing))
        });
        let undo = view.entries(Some(keys::under(Kind::Undo.of_copy(id))));
        let mut undo: Vec<_> =
            undo.map(|it| keys::parse_undo(&it.key()?)).collect::<Result<_>>()?;
        undo.sort();
        copies.push(StoredCopy {
            undo,
            id,
            record,
            log: log.map(|entry| Ok(entry.record()?.1)).collect::<Result<_>>()?,
            missing: missing.collect::<Result<_>>()?,
            usage: totals.usage(),
        });
    }
    copies.sort_by_key(|copy| copy.id);
    Ok(copies)
}
