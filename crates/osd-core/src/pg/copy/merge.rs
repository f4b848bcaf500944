//! Brings a copy's log and missing set in line with the authoritative log.
//!
//! The primary runs this for each replica, and each replica for itself, with the same result.

use std::collections::{BTreeMap, BTreeSet};

use shoal_map::Version;
use shoal_protocol::object::{Mutation, ObjectId, SnapshotId};
use shoal_protocol::pg::{Cursor, LogEntry, LogOp, Missing};
use shoal_store_model::StoreOp;

use super::{Log, MissingSet, UndoSet};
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

/// On an error nothing has changed. Objects after `last_backfill` are at most rolled back:
/// backfill will compare them.
pub(in crate::pg) fn merge(
    log: &mut Log,
    missing: &mut MissingSet,
    undo: &mut UndoSet,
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
    for object in Vec::from_iter(objects.keys().copied()) {
        let Some((op, case)) = way_back(&objects, missing, undo, last_backfill, object) else {
            continue;
        };
        cases.insert(case);
        ops.push(op);
        ops.extend(Verdict::WHOLE.apply(object, missing));
        objects.entry(object).and_modify(|entries| entries.divergent.clear());
    }
    objects.retain(|object, _| last_backfill.covers(object));
    objects.retain(|_, entries| !(entries.divergent.is_empty() && entries.newer.is_empty()));
    // These come next: the head may be about to go, and its data is still that of some snapshot.
    let clones =
        objects.keys().filter_map(|&it| Some((it, held_for_clone(&objects, missing, it)?)));
    for (clone, version) in Vec::from_iter(clones) {
        cases.insert(Rare::ClonedInMerge);
        objects.remove(clone);
        ops.push(share(clone, SnapshotId::HEAD, version));
        ops.extend(Verdict::WHOLE.apply(clone, missing));
    }
    for (object, entries) in objects {
        let (verdict, case) = entries.judge(missing.get(object).copied());
        cases.extend(case);
        ops.extend(verdict.apply(object, missing));
    }
    let unused = undo.split_off(&(shared.counter + 1));
    ops.extend(unused.into_iter().map(|(counter, object)| StoreOp::DropUndo(object, counter)));
    Ok(Merged { ops, cases })
}

/// For a copy that is about to be backfilled: undoes what it can of its divergent entries, and leaves
/// the rest. What they replaced may be needed, and backfill looks only at the objects themselves.
pub(super) fn roll_back<'a>(
    divergent: impl Iterator<Item = &'a LogEntry>,
    missing: &MissingSet,
    undo: &mut UndoSet,
    last_backfill: &Cursor,
) -> Merged {
    let mut objects: BTreeMap<&ObjectId, Entries<'_>> = BTreeMap::new();
    for entry in divergent {
        objects.entry(&entry.object).or_default().divergent.push(entry);
    }
    let ways = objects
        .keys()
        .filter_map(|object| way_back(&objects, missing, undo, last_backfill, object));
    let ops = Vec::from_iter(ways.map(|(op, _)| op));
    let cases = BTreeSet::from_iter((!ops.is_empty()).then_some(Rare::RolledBackBeforeBackfill));
    Merged { ops, cases }
}

/// What a lost-revert does as it is logged, which is what it would do in a merge.
pub(in crate::pg) fn revert(missing: &mut MissingSet, entry: &LogEntry) -> Vec<StoreOp> {
    let entries = Entries { divergent: Vec::new(), newer: vec![entry] };
    entries.judge(missing.get(&entry.object).copied()).0.apply(&entry.object, missing)
}

/// Gives an object its relative's contents and version.
pub(in crate::pg) fn share(object: &ObjectId, from: SnapshotId, version: Version) -> StoreOp {
    let (object, mutation) = (object.clone(), Mutation::Share { from, version });
    StoreOp::Mutate { object, prior_version: Version::ZERO, version, mutation }
}

/// How this copy can make an object what it was before its divergent entries. That may be the last
/// good copy of a version that a snapshot has, so it is worth having even if newer entries follow.
fn way_back(
    objects: &BTreeMap<&ObjectId, Entries<'_>>,
    missing: &MissingSet,
    undo: &mut UndoSet,
    last_backfill: &Cursor,
    object: &ObjectId,
) -> Option<(StoreOp, Rare)> {
    let &&LogEntry { version, prior_version, .. } = objects[object].divergent.first()?;
    // What was kept for the first divergent entry is the whole object as it was before them all.
    if undo.remove(&version.counter).is_some() {
        let op = StoreOp::Undo(object.clone(), version.counter, prior_version);
        return Some((op, Rare::DivergentRolledBack));
    }
    // Past the cursor, an entry does not show that its clone was made.
    let may_have_clone = object.is_head() && last_backfill.covers(object);
    if !may_have_clone || missing.get(object).is_some_and(|it| it.have == prior_version) {
        return None;
    }
    let (clone, _) = objects.range::<ObjectId, _>(object.family()).find(|(clone, entries)| {
        entries.divergent.last().is_some_and(|it| it.op == LogOp::Clone { of: prior_version })
            && !missing.contains_key(clone)
    })?;
    Some((share(object, clone.snapshot, prior_version), Rare::DivergentUndoneFromClone))
}

/// The version of a clone that the newer entries make, if this copy has its head at just that one.
fn held_for_clone(
    objects: &BTreeMap<&ObjectId, Entries<'_>>,
    missing: &MissingSet,
    clone: &ObjectId,
) -> Option<Version> {
    let LogOp::Clone { of } = objects[clone].newer.last()?.op else { return None };
    let head = clone.relative(SnapshotId::HEAD);
    let logged = objects.get(&head).map_or(Some(of), |entries| match entries.divergent.last() {
        Some(last) => last.object_version(),
        None => Some(entries.newer[0].prior_version),
    });
    (missing.get(&head).map(|missing| missing.have).or(logged) == Some(of)).then_some(of)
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
    const WHOLE: Self = Self { keeps_local: true, missing: None };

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
