//! Brings a copy's log and missing set in line with the authoritative log.
//!
//! The primary runs this for each replica, and each replica for itself, with the same result.

use std::collections::BTreeMap;

use shoal_map::Version;
use shoal_protocol::object::ObjectId;
use shoal_protocol::pg::{Cursor, LogEntry, LogOp, Missing};
use shoal_store_model::StoreOp;

use super::{Log, MissingSet};

/// The two logs do not overlap, so only backfill can repair the copy.
#[derive(Debug, PartialEq, Eq)]
pub(in crate::pg) struct NoSharedEntry;

/// Returns the ops that make the same changes on disk. On an error nothing has changed.
///
/// Objects after `last_backfill` are left alone: backfill will compare them.
pub(in crate::pg) fn merge(
    log: &mut Log,
    missing: &mut MissingSet,
    last_backfill: &Cursor,
    authoritative: &Log,
) -> Result<Vec<StoreOp>, NoSharedEntry> {
    let shared = log.last_shared(authoritative).ok_or(NoSharedEntry)?;
    let mut ops: Vec<StoreOp> =
        log.extend_tail(authoritative).into_iter().map(StoreOp::PutLogEntry).collect();
    let divergent = log.rewind(shared);
    if let Some(last) = divergent.last() {
        ops.push(StoreOp::RemoveLogEntries(shared.counter + 1..=last.version.counter));
    }

    let mut objects: BTreeMap<&ObjectId, Entries<'_>> = BTreeMap::new();
    for entry in &divergent {
        objects.entry(&entry.object).or_default().first_divergent.get_or_insert(entry);
    }
    for entry in authoritative.after(shared) {
        objects.entry(&entry.object).or_default().newer.push(entry);
        ops.push(StoreOp::PutLogEntry(entry.clone()));
        log.push(entry.clone());
    }

    for (object, entries) in objects.into_iter().filter(|(object, _)| last_backfill.covers(object))
    {
        let before = missing.get(object).copied();
        let Verdict { drop_local_copy, missing: after } = entries.judge(before);
        if drop_local_copy {
            ops.push(StoreOp::RemoveObject(object.clone()));
        }
        if after != before {
            ops.push(StoreOp::SetMissing(object.clone(), after));
            match after {
                Some(after) => missing.insert(object.clone(), after),
                None => missing.remove(object),
            };
        }
    }
    Ok(ops)
}

/// One object's entries after the last one that both logs share.
#[derive(Default)]
struct Entries<'a> {
    first_divergent: Option<&'a LogEntry>,
    /// In the authoritative log.
    newer: Vec<&'a LogEntry>,
}

struct Verdict {
    drop_local_copy: bool,
    missing: Option<Missing>,
}

impl Entries<'_> {
    fn judge(&self, missing: Option<Missing>) -> Verdict {
        let Some(divergent) = self.first_divergent else { return self.catch_up(missing) };
        let prior = divergent.prior_version;
        match (self.newer.last(), missing) {
            // The authoritative log went on to change it.
            (Some(newest), _) => Verdict::start_over(newest_version(newest)),
            // The divergent entry created it.
            _ if prior == Version::ZERO => Verdict::start_over(None),
            // The divergent writes never reached this copy's data.
            (None, Some(Missing { have, .. })) => {
                Verdict::keep((have != prior).then_some(Missing { need: prior, have }))
            }
            // They did, and a replicated pool keeps nothing to undo them with.
            (None, None) => Verdict::start_over(Some(prior)),
        }
    }

    /// Only the newest version is needed, however many came between.
    fn catch_up(&self, missing: Option<Missing>) -> Verdict {
        let need = self.newer.last().and_then(|newest| newest_version(newest));
        match need {
            Some(need) if self.newer.iter().all(|entry| entry.op != LogOp::Delete) => {
                let have = missing.map_or(self.newer[0].prior_version, |missing| missing.have);
                Verdict::keep(Some(Missing { need, have }))
            }
            _ => Verdict::start_over(need),
        }
    }
}

/// The object's version after this entry, if it exists then.
fn newest_version(entry: &LogEntry) -> Option<Version> {
    (entry.op != LogOp::Delete).then_some(entry.version)
}

impl Verdict {
    fn keep(missing: Option<Missing>) -> Self {
        Self { drop_local_copy: false, missing }
    }

    fn start_over(need: Option<Version>) -> Self {
        Self {
            drop_local_copy: true,
            missing: need.map(|need| Missing { need, have: Version::ZERO }),
        }
    }
}

#[cfg(test)]
mod tests;
