//! Brings a copy's log and missing set in line with the authoritative log.
//!
//! The primary runs this for each replica, and each replica for itself, with the same result.

use std::collections::{BTreeMap, BTreeSet};

use shoal_map::Version;
use shoal_protocol::object::ObjectId;
use shoal_protocol::pg::{Cursor, LogEntry, LogOp, Missing};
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
        let verdict =
            verdict.given(verdict.missing.and_then(|missing| log.entry(missing.need.counter)));
        cases.extend(case);
        cases.extend(
            matches!(verdict.local, Local::Relabel { .. }).then_some(Rare::RelabelledInMerge),
        );
        ops.extend(verdict.apply(object, missing));
    }
    Ok(Merged { ops, cases })
}

/// What a lost-revert does as it is logged, which is what it would do in a merge.
pub(in crate::pg) fn revert(missing: &mut MissingSet, entry: &LogEntry) -> Vec<StoreOp> {
    let entries = Entries { divergent: Vec::new(), newer: vec![entry] };
    let verdict = entries.catch_up(missing.get(&entry.object).copied()).given(Some(entry));
    verdict.apply(&entry.object, missing)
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
    local: Local,
    missing: Option<Missing>,
}

/// What becomes of the object that is on this disk.
#[derive(Clone, Copy)]
enum Local {
    Keep,
    Drop,
    Relabel { from: Version, to: Version },
}

impl Entries<'_> {
    fn judge(&self, missing: Option<Missing>) -> (Verdict, Option<Rare>) {
        let Some(first) = self.divergent.first() else { return (self.catch_up(missing), None) };
        let prior = first.prior_version;
        let (verdict, case) = match (self.newer.last(), missing, first.op) {
            (Some(newest), ..) => {
                (Verdict::start_over(newest.object_version()), Rare::DivergentSuperseded)
            }
            _ if prior == Version::ZERO => (Verdict::start_over(None), Rare::DivergentCreation),
            // The divergent writes never reached this copy's data.
            (None, Some(Missing { have, .. }), _) => {
                let missing = (have != prior).then_some(Missing::new(prior, have));
                (Verdict { local: Local::Keep, missing }, Rare::DivergentWhileMissing)
            }
            // Only the label changed, and this may be the last copy of those contents.
            (None, None, LogOp::LostRevert { to }) if self.divergent.len() == 1 => {
                let local = Local::Relabel { from: first.version, to };
                (
                    Verdict { local, missing: Some(Missing::new(prior, to)) },
                    Rare::DivergentOverwrite,
                )
            }
            // A replicated pool keeps nothing to undo a write with.
            (None, None, _) => (Verdict::start_over(Some(prior)), Rare::DivergentOverwrite),
        };
        (verdict, Some(case))
    }

    /// Only the newest version is needed, however many came between.
    fn catch_up(&self, missing: Option<Missing>) -> Verdict {
        let need = self.newer.last().and_then(|newest| newest.object_version());
        match need {
            Some(need) if self.newer.iter().all(|entry| entry.object_version().is_some()) => {
                let have = missing.map_or(self.newer[0].prior_version, |missing| missing.have);
                Verdict { local: Local::Keep, missing: Some(Missing::new(need, have)) }
            }
            _ => Verdict::start_over(need),
        }
    }
}

impl Verdict {
    fn start_over(need: Option<Version>) -> Self {
        Self { local: Local::Drop, missing: need.map(|need| Missing::new(need, Version::ZERO)) }
    }

    /// Takes account of the entry that wrote the needed version: if it is a lost-revert, the
    /// contents that it went back to will do.
    fn given(self, needed: Option<&LogEntry>) -> Self {
        match (self.local, self.missing, needed.map(|entry| entry.op)) {
            (Local::Keep, Some(Missing { need, have, .. }), Some(LogOp::LostRevert { to }))
                if have == to =>
            {
                Self { local: Local::Relabel { from: have, to: need }, missing: None }
            }
            (local, Some(missing), Some(LogOp::LostRevert { to })) => {
                Self { local, missing: Some(Missing { revert_to: Some(to), ..missing }) }
            }
            _ => self,
        }
    }

    fn apply(self, object: &ObjectId, set: &mut MissingSet) -> Vec<StoreOp> {
        let mut ops = match self.local {
            Local::Keep => Vec::new(),
            Local::Drop => vec![StoreOp::RemoveObject(object.clone())],
            Local::Relabel { from, to } => {
                vec![StoreOp::Relabel { object: object.clone(), from, to }]
            }
        };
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
