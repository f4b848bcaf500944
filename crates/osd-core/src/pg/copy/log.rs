//! A PG's log in memory.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::RangeInclusive;

use shoal_map::Version;
use shoal_protocol::pg::{LogEntry, LogOp, LogSegment, RequestId};

use super::MissingSet;

/// The log proper is the entries after `tail`. Some trimmed ones stay before it for their
/// request ids, so trimming moves the tail and rewrites nothing.
#[derive(Clone, Debug, Default)]
pub(in crate::pg) struct Log {
    tail: Version,
    /// Counters are consecutive, which makes a counter an index.
    entries: VecDeque<LogEntry>,
    requests: BTreeMap<RequestId, u64>,
}

impl Log {
    pub(in crate::pg) fn head(&self) -> Version {
        self.entries.back().map_or(self.tail, |entry| entry.version)
    }

    pub(in crate::pg) fn tail(&self) -> Version {
        self.tail
    }

    /// Trimmed or not.
    pub(in crate::pg) fn entry(&self, counter: u64) -> Option<&LogEntry> {
        let index = counter.checked_sub(self.entries.front()?.version.counter)?;
        self.entries.get(usize::try_from(index).ok()?)
    }

    /// From the tail to the head.
    pub(in crate::pg) fn version_at(&self, counter: u64) -> Option<Version> {
        if counter <= self.tail.counter {
            return (counter == self.tail.counter).then_some(self.tail);
        }
        self.entry(counter).map(|entry| entry.version)
    }

    /// A version is written once, after one history. Two logs that hold it agree up to it.
    pub(in crate::pg) fn holds(&self, version: Version) -> bool {
        self.version_at(version.counter) == Some(version)
    }

    /// Whether it still has every entry after this version of its own, trimmed or not.
    pub(in crate::pg) fn remembers_after(&self, version: Version) -> bool {
        self.head() == version || self.entry(version.counter + 1).is_some()
    }

    /// The entries after it are divergent, even where only their epochs differ from the other's.
    pub(in crate::pg) fn last_shared(&self, other: &Self) -> Option<Version> {
        let newest_first = self.after(self.tail).rev().map(|entry| entry.version);
        newest_first.chain([self.tail]).find(|&version| other.holds(version))
    }

    /// `None` also for a write that the operator has given up. Its client was perhaps never
    /// answered, and must not be told now that it succeeded.
    pub(in crate::pg) fn entry_of(&self, request: RequestId) -> Option<&LogEntry> {
        let entry = self.entry(*self.requests.get(&request)?)?;
        let later = self.after(entry.version).filter(|later| later.object == entry.object);
        let gives_it_up = |later: &LogEntry| matches!(later.op, LogOp::LostRevert { to: kept } | LogOp::LostDelete { held: kept } if kept < entry.version);
        let is_void = entry.op != LogOp::Delete
            && later.take_while(|later| later.op != LogOp::Delete).any(gives_it_up);
        (!is_void).then_some(entry)
    }

    pub(in crate::pg) fn after(
        &self,
        version: Version,
    ) -> impl DoubleEndedIterator<Item = &LogEntry> {
        self.entries.range(self.entries.partition_point(|entry| entry.version <= version)..)
    }

    /// The newest version that is not newer than `version`, or else the tail.
    pub(in crate::pg) fn at_or_before(&self, version: Version) -> Version {
        let count = self.entries.partition_point(|entry| entry.version <= version);
        let found = count.checked_sub(1).map(|index| self.entries[index].version);
        found.map_or(self.tail, |found| found.max(self.tail))
    }

    /// What a copy whose `last_update` is `version` needs, divergent or not. Divergent entries
    /// were written in an interval that had ended before this log went on, so all that this log
    /// has up to `version` is shared.
    pub(in crate::pg) fn since(&self, version: Version) -> LogSegment {
        let tail = self.at_or_before(version);
        LogSegment { tail, entries: self.after(tail).cloned().collect() }
    }

    /// With the trimmed entries too.
    pub(in crate::pg) fn whole(&self) -> LogSegment {
        LogSegment { tail: self.tail, entries: self.entries.iter().cloned().collect() }
    }

    /// As [`Self::whole`], without the entries after `version`.
    pub(in crate::pg) fn up_to(&self, version: Version) -> LogSegment {
        let entries = self.entries.iter().take_while(|entry| entry.version <= version);
        LogSegment { tail: self.tail, entries: entries.cloned().collect() }
    }

    /// The newest `most` entries of [`Self::up_to`], and the version before them, if it has more.
    pub(in crate::pg) fn piece_up_to(
        &self,
        version: Version,
        most: usize,
    ) -> Option<(LogSegment, Version)> {
        let end = self.entries.partition_point(|entry| entry.version <= version);
        let before = self.entries[end.checked_sub(most + 1)?].version;
        let entries = self.entries.range(end - most..end).cloned().collect();
        Some((LogSegment { tail: self.tail.max(before), entries }, before))
    }

    pub(in crate::pg) fn last_complete(&self, missing: &MissingSet) -> Version {
        match missing.values().map(|missing| missing.need).min() {
            None => self.head(),
            Some(need) => self.version_at(need.counter - 1).unwrap_or(Version::ZERO),
        }
    }

    /// Of every entry held.
    pub(super) fn counters(&self) -> Option<RangeInclusive<u64>> {
        Some(self.entries.front()?.version.counter..=self.head().counter)
    }

    pub(super) fn push(&mut self, entry: LogEntry) {
        let head = self.head();
        assert!(
            entry.version.counter == head.counter + 1 && entry.version.epoch >= head.epoch,
            "{} cannot follow {head} in a log",
            entry.version,
        );
        self.requests.insert(entry.request, entry.version.counter);
        self.entries.push_back(entry);
    }

    /// Takes the older entries of a log that agrees with this one, and returns those it lacked.
    pub(super) fn extend_tail(&mut self, other: &Self) -> Vec<LogEntry> {
        let first = self.first_counter();
        let older = other.after(other.tail).take_while(|entry| entry.version.counter < first);
        self.prepend(LogSegment { tail: other.tail, entries: older.cloned().collect() })
    }

    /// As [`Self::extend_tail`], with trimmed entries too. It takes none if they would leave a gap.
    pub(super) fn prepend(&mut self, older: LogSegment) -> Vec<LogEntry> {
        let (first, LogSegment { tail, mut entries }) = (self.first_counter(), older);
        entries.retain(|entry| entry.version.counter < first);
        if entries.last().is_some_and(|last| last.version.counter + 1 < first) {
            entries.clear();
        }
        for entry in entries.iter().rev() {
            self.requests.entry(entry.request).or_insert(entry.version.counter);
            self.entries.push_front(entry.clone());
        }
        if self.first_counter() <= tail.counter + 1 {
            self.tail = self.tail.min(tail);
        }
        entries
    }

    /// Removes the entries after `version`, forgets their requests, and returns them oldest first.
    pub(super) fn rewind(&mut self, version: Version) -> Vec<LogEntry> {
        let kept = self.entries.partition_point(|entry| entry.version <= version);
        let rewound: Vec<LogEntry> = self.entries.split_off(kept).into();
        rewound.iter().for_each(|entry| self.forget(entry));
        // A write that was given up and run again has an earlier entry, which may now stand again.
        let forgotten = BTreeSet::from_iter(rewound.iter().map(|entry| entry.request));
        if !forgotten.is_empty() {
            let earlier = self.entries.iter().filter(|entry| forgotten.contains(&entry.request));
            self.requests.extend(earlier.map(|entry| (entry.request, entry.version.counter)));
        }
        rewound
    }

    /// Moves the tail, and returns the counters of the entries that it drops altogether.
    pub(super) fn trim(&mut self, to: Version, keep: usize) -> Option<RangeInclusive<u64>> {
        if self.holds(to) {
            self.tail = to;
        }
        let oldest = self.entries.front()?.version.counter;
        let trimmed = (self.tail.counter + 1).saturating_sub(oldest) as usize;
        let count = trimmed.min(self.entries.len().saturating_sub(keep));
        for _ in 0..count {
            self.entries.pop_front().into_iter().for_each(|entry| self.forget(&entry));
        }
        (count > 0).then(|| oldest..=oldest + count as u64 - 1)
    }

    fn first_counter(&self) -> u64 {
        self.entries.front().map_or(self.tail.counter + 1, |entry| entry.version.counter)
    }

    fn forget(&mut self, entry: &LogEntry) {
        if self.requests.get(&entry.request) == Some(&entry.version.counter) {
            self.requests.remove(&entry.request);
        }
    }
}

impl From<LogSegment> for Log {
    fn from(LogSegment { tail, entries }: LogSegment) -> Self {
        let requests = entries.iter().map(|entry| (entry.request, entry.version.counter)).collect();
        Self { tail, entries: entries.into(), requests }
    }
}

#[cfg(test)]
mod tests {
    use shoal_protocol::object::{ObjectId, ObjectName};

    use super::*;

    #[test]
    fn a_write_is_remembered_again_once_its_giving_up_is_rewound() {
        let (write, version) = (RequestId([1; 16]), |counter| Version::new(1, counter));
        let give_up = (LogOp::LostDelete { held: Version::ZERO }, RequestId([2; 16]));
        let mut log = Log::default();
        for ((op, request), counter) in
            [(LogOp::Modify, write), give_up, (LogOp::Modify, write)].into_iter().zip(1..)
        {
            let object = ObjectId::head(ObjectName::new("object").unwrap());
            let (version, prior_version) = (version(counter), Version::ZERO);
            log.push(LogEntry { op, object, version, prior_version, request, size: 0 });
        }
        let remembered = [3, 2, 1, 0].map(|kept| {
            log.rewind(version(kept));
            log.entry_of(write).map(|entry| entry.version.counter)
        });
        assert_eq!(remembered, [Some(3), None, Some(1), None]);
    }
}
