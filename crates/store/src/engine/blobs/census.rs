//! What the blob files take, and which of them is most worth vacating.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::files::PAGE_BYTES;

/// As of the last flush.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct BlobFile {
    pub bytes: u64,
    /// Of the values that the tables point to, with their headers and keys.
    pub live_bytes: u64,
}

#[derive(Default)]
pub(crate) struct Census {
    pub bytes_on_disk: u64,
    files: BTreeMap<u64, BlobFile>,
    /// The files that are partly dead and not vacated, each after its dead part.
    stale: BTreeSet<(u64, u64)>,
    vacated: BTreeSet<u64>,
}

impl BlobFile {
    pub(crate) fn dead_bytes(self) -> u64 {
        self.bytes - self.live_bytes
    }

    pub(crate) fn is_live(self) -> bool {
        self.live_bytes > 0
    }

    fn dead_part(self) -> u64 {
        (self.dead_bytes() << 20) / self.bytes
    }
}

impl Census {
    /// Returns the files that no table points to any more.
    pub(crate) fn update(&mut self, changed: BTreeMap<u64, BlobFile>) -> Vec<u64> {
        let mut dead = Vec::new();
        for (number, file) in changed {
            if let Some(old) = self.files.remove(&number) {
                self.bytes_on_disk -= old.bytes.next_multiple_of(PAGE_BYTES);
                self.stale.remove(&(old.dead_part(), number));
            }
            if file.is_live() {
                self.bytes_on_disk += file.bytes.next_multiple_of(PAGE_BYTES);
                self.files.insert(number, file);
                self.offer(number);
            } else {
                self.vacated.remove(&number);
                dead.push(number);
            }
        }
        dead
    }

    pub(crate) fn has(&self, number: u64) -> bool {
        self.files.contains_key(&number)
    }

    /// The one with the largest dead part.
    pub(crate) fn stalest(&self) -> Option<(u64, BlobFile)> {
        self.stale.last().map(|(_, number)| (*number, self.files[number]))
    }

    /// That file is not offered again unasked, so that one which cannot be read holds back no other.
    pub(crate) fn mark_stalest_vacated(&mut self) {
        self.vacated.extend(self.stale.pop_last().map(|(_, number)| number));
    }

    pub(crate) fn offer_again(&mut self, number: u64) {
        self.vacated.remove(&number);
        self.offer(number);
    }

    fn offer(&mut self, number: u64) {
        let is_stale = |file: &&BlobFile| file.dead_bytes() > 0 && !self.vacated.contains(&number);
        if let Some(file) = self.files.get(&number).filter(is_stale) {
            self.stale.insert((file.dead_part(), number));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stalest_file_is_offered_once_and_a_dead_one_goes() {
        let mut census = Census::default();
        let file = |live_bytes| BlobFile { bytes: 1000, live_bytes };
        assert!(census.update([(1, file(1000)), (2, file(100)), (3, file(900))].into()).is_empty());
        assert_eq!(census.stalest(), Some((2, file(100))));
        census.mark_stalest_vacated();
        census.update([(2, file(50)), (3, file(800))].into());
        assert_eq!(census.stalest(), Some((3, file(800))));
        census.offer_again(2);
        assert_eq!(census.stalest(), Some((2, file(50))));
        assert_eq!(census.update([(2, file(0)), (3, file(0))].into()), [2, 3]);
        assert_eq!((census.stalest(), census.bytes_on_disk), (None, PAGE_BYTES));
    }
}
