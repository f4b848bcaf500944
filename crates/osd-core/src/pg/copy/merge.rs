//! Brings a copy's log and missing set in line with the authoritative log.
//!
//! The primary runs this for each replica, and each replica for itself, with the same result.

use std::collections::{BTreeMap, BTreeSet};

use shoal_map::Version;
use shoal_protocol::object::ObjectId;
use shoal_protocol::pg::{Cursor, LogEntry, Missing};
use shoal_store_model::StoreOp;

use super::{Log, MissingSet};
use crate::Rare;

/// The two logs do not overlap, so only backfill can repair the copy.
#[derive(Debug, PartialEq, Eq)]
pub(in crate::pg) struct NoSharedEntry;

#[derive(Debug, PartialEq, Eq)]
pub(in crate::pg) struct Merged {
    /// They make the same changes on disk.
    pub(in crate::pg) ops: Vec<StoreOp>,
    pub(in crate::pg) cases: BTreeSet<Rare>,
}

/// On an error nothing has changed. Objects after `last_backfill` are left alone: backfill will
/// compare them.
pub(in crate::pg) fn merge(
    log: &mut Log,
    missing: &mut MissingSet,
    last_backfill: &Cursor,
    authoritative: &Log,
) -> Result<Merged, NoSharedEntry> {
    let shared = log.last_shared(authoritative).ok_or(NoSharedEntry)?;
    let mut ops: Vec<StoreOp> =
        log.extend_tail(authoritative).into_iter().map(StoreOp::PutLogEntry).collect();
    let divergent = log.rewind(shared);
    if let Some(last) = divergent.last() {
        ops.push(StoreOp::RemoveLogEntries(shared.counter + 1..=last.version.counter));
    }

    let mut objects: BTreeMap<&ObjectId, Entries<'_>> = BTreeMap::new();
    for entry in &divergent {
        objects.entry(&entry.object).or_default().divergent.push(entry);
    }
    for entry in authoritative.after(shared) {
        objects.entry(&entry.object).or_default().newer.push(entry);
        ops.push(StoreOp::PutLogEntry(entry.clone()));
        log.push(entry.clone());
    }

    let mut cases = BTreeSet::new();
    for (object, entries) in objects.into_iter().filter(|(object, _)| last_backfill.covers(object))
    {
        let (verdict, case) = entries.judge(missing.get(object).copied());
        cases.extend(case);
        ops.extend(verdict.apply(object, missing));
    }
    Ok(Merged { ops, cases })
}

/// What a lost-revert does as it is logged, which is what it would do in a merge.
pub(in crate::pg) fn revert(missing: &mut MissingSet, entry: &LogEntry) -> Vec<StoreOp> {
    let entries = Entries { divergent: Vec::new(), newer: vec![entry] };
    entries.judge(missing.get(&entry.object).copied()).0.apply(&entry.object, missing)
}

/// One object's entries after the last one that both logs share.
#[derive(Default)]
struct Entries<'a> {
    divergent: Vec<&'a LogEntry>,
    /// In the authoritative log.
    newer: Vec<&'a LogEntry>,
}

#[derive(Clone, Copy)]
struct Verdict {
    /// The object that is on this disk.
    keeps_local: bool,
    missing: Option<Missing>,
}

impl Entries<'_> {
    fn judge(&self, missing: Option<Missing>) -> (Verdict, Option<Rare>) {
        let have = missing.map(|missing| missing.have);
        let (Some(first), Some(last)) = (self.divergent.first(), self.divergent.last()) else {
            return (self.catch_up(have.unwrap_or(self.newer[0].prior_version)), None);
        };
        let (prior, have) =
            (first.prior_version, have.or(last.object_version()).unwrap_or_default());
        // The divergent writes never reached this copy's data, or were reverted. What it holds may
        // be the last copy of a version that still counts.
        let is_untouched = Version::ZERO < have && have < first.version;
        let (verdict, case) = match self.newer.last() {
            Some(_) if is_untouched => (self.catch_up(have), Rare::DivergentSuperseded),
            Some(newest) => {
                (Verdict::start_over(newest.object_version()), Rare::DivergentSuperseded)
            }
            None if prior == Version::ZERO => (Verdict::start_over(None), Rare::DivergentCreation),
            None if missing.is_some() || is_untouched => {
                (Verdict::keep(prior, have), Rare::DivergentWhileMissing)
            }
            // A replicated pool keeps nothing to undo a write with.
            None => (Verdict::start_over(Some(prior)), Rare::DivergentOverwrite),
        };
        (verdict, Some(case))
    }

    /// Only the newest version is needed, however many came between.
    fn catch_up(&self, have: Version) -> Verdict {
        let need = self.newer.last().and_then(|newest| newest.object_version());
        match need {
            Some(need) if self.newer.iter().all(|entry| entry.object_version().is_some()) => {
                Verdict::keep(need, have)
            }
            _ => Verdict::start_over(need),
        }
    }
}

impl Verdict {
    fn keep(need: Version, have: Version) -> Self {
        Self { keeps_local: true, missing: (have != need).then_some(Missing::new(need, have)) }
    }

    fn start_over(need: Option<Version>) -> Self {
        Self { keeps_local: false, missing: need.map(|need| Missing::new(need, Version::ZERO)) }
    }

    fn apply(self, object: &ObjectId, set: &mut MissingSet) -> Vec<StoreOp> {
        let mut ops =
            Vec::from_iter((!self.keeps_local).then(|| StoreOp::RemoveObject(object.clone())));
        let before = match self.missing {
            Some(missing) => set.insert(object.clone(), missing),
            None => set.remove(object),
        };
        ops.extend(
            (before != self.missing).then(|| StoreOp::SetMissing(object.clone(), self.missing)),
        );
        ops
    }
}

#[cfg(test)]
mod tests;
