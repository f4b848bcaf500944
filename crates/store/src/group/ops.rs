//! What each [`StoreOp`] does, and the ops on a copy's own records.

use std::ops::Bound::Included;
use std::ops::RangeInclusive;

use shoal_protocol::object::Mutation;
use shoal_protocol::pg::{CopyId, LogEntry, Usage};
use shoal_store_model::{InvariantBroken, StoreOp, Transaction};

use super::Group;
use crate::error::Result;
use crate::keys::{self, Kind};
use crate::records::Totals;

/// Up to this many log entries are removed without a look at which of them exist.
const BLIND_REMOVALS: u64 = 1024;

impl Group<'_> {
    pub(crate) fn apply(&mut self, transaction: Transaction) -> Result<Usage> {
        let Transaction { copy, ops, is_standby } = transaction;
        for op in ops {
            // Any copy reads what a patch wrote, when later ones are merged with it.
            let is_patch = matches!(op, StoreOp::Mutate { mutation: Mutation::Patch { .. }, .. });
            self.is_cold = is_standby && !is_patch;
            self.apply_op(copy, op)?;
        }
        self.drop_omap_copy();
        Ok(self.usage(copy))
    }

    fn apply_op(&mut self, copy: CopyId, op: StoreOp) -> Result<()> {
        match op {
            StoreOp::SetRecord(record) => {
                if self.ledger.records.get(&copy) != Some(&record) {
                    self.put_record(Kind::Record.of_copy(copy), &record);
                    self.ledger.records.insert(copy, record);
                }
            }
            StoreOp::PutLogEntry(entry) => self.put_log_entry(copy, &entry),
            StoreOp::RemoveLogEntries(counters) => self.remove_log_entries(copy, counters)?,
            StoreOp::SetMissing(object, missing) => {
                let key = Kind::Missing.of_copy_and_object(copy, &object);
                match missing {
                    Some(missing) => self.put_record(key, &missing),
                    None => self.remove(key),
                }
            }
            StoreOp::Mutate { object, prior_version, version, mutation } => {
                self.hash = object.hash;
                self.mutate(copy, object, prior_version, version, mutation)?;
            }
            StoreOp::RemoveObject(object) => self.replace(copy, &object, None)?,
            StoreOp::Receive(chunk) => {
                self.hash = chunk.object.hash;
                self.receive(copy, chunk)?;
            }
            StoreOp::DiscardPartial => self.discard_partial(Kind::Partial.of_copy(copy))?,
            StoreOp::RemoveCopy => self.remove_copy(copy)?,
            StoreOp::KeepUndo(object, counter) => self.keep_undo(copy, &object, counter)?,
            StoreOp::Undo(object, counter, version) => {
                self.undo(copy, &object, counter, version)?
            }
            StoreOp::DropUndo(object, counter) => {
                self.drop_undo(copy, keys::undo(copy, &object, counter))?
            }
        }
        Ok(())
    }

    fn usage(&self, copy: CopyId) -> Usage {
        self.ledger.totals.get(&copy).map(Totals::usage).unwrap_or_default()
    }

    fn put_log_entry(&mut self, copy: CopyId, entry: &LogEntry) {
        let counter = entry.version.counter;
        let log = self.totals(copy).log.get_or_insert(counter..=counter);
        *log = counter.min(*log.start())..=counter.max(*log.end());
        self.put_record(keys::log(copy, counter), entry);
    }

    fn remove_log_entries(&mut self, copy: CopyId, counters: RangeInclusive<u64>) -> Result<()> {
        let log = self.ledger.totals.get(&copy).and_then(|totals| totals.log.clone());
        let Some((oldest, newest)) = log.map(RangeInclusive::into_inner) else { return Ok(()) };
        let (first, last) = (oldest.max(*counters.start()), newest.min(*counters.end()));
        if counters.is_empty() || first > last {
            return Ok(());
        }
        self.totals(copy).log = match (first == oldest, last == newest) {
            (true, true) => None,
            (true, false) => Some(last + 1..=newest),
            (false, true) => Some(oldest..=first - 1),
            (false, false) => Some(oldest..=newest),
        };
        if last - first < BLIND_REMOVALS {
            (first..=last).for_each(|counter| self.remove(keys::log(copy, counter)));
            return Ok(());
        }
        self.remove_all((Included(keys::log(copy, first)), Included(keys::log(copy, last))))
    }

    fn remove_copy(&mut self, copy: CopyId) -> Result<()> {
        if self.usage(copy).objects > 0 {
            return Err(InvariantBroken::CopyNotEmpty(copy).into());
        }
        self.discard_partial(Kind::Partial.of_copy(copy))?;
        let undo = self.keys(keys::under(Kind::Undo.of_copy(copy)))?;
        undo.into_iter().try_for_each(|key| self.drop_undo(copy, key))?;
        self.remove_log_entries(copy, 0..=u64::MAX)?;
        self.remove_all(keys::under(Kind::Missing.of_copy(copy)))?;
        self.remove(Kind::Record.of_copy(copy));
        self.ledger.records.remove(&copy);
        self.ledger.totals.remove(&copy);
        self.changed_totals.insert(copy);
        Ok(())
    }
}
