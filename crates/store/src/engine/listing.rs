//! Tells a read that must not wait when the tree may be changing its list of files.
//!
//! The tree syncs that list while it holds a lock that every read takes.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use lsm_tree::compaction::filter::{CompactionFilter, Context, Factory, ItemAccessor, Verdict};

/// Counts those who may be at it.
#[derive(Clone, Default)]
pub(crate) struct Listing(Arc<Mutex<usize>>);

/// A compaction leaves the list alone for as long as it merges, which is most of its time. A filter
/// is the only way to hear when that begins and ends.
struct Merging(Listing);

impl Listing {
    pub(super) fn during<T>(&self, change: impl FnOnce() -> T) -> T {
        *self.count() += 1;
        let result = change();
        *self.count() -= 1;
        result
    }

    /// No change begins until `read` has returned.
    pub(crate) fn unless_changing<T>(&self, read: impl FnOnce() -> T) -> Option<T> {
        let count = self.0.try_lock().ok()?;
        (*count == 0).then(read)
    }

    fn count(&self) -> MutexGuard<'_, usize> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Every compaction runs within [`Listing::during`].
impl Factory for Listing {
    fn name(&self) -> &str {
        "listing"
    }

    fn make_filter(&self, _: &Context) -> Box<dyn CompactionFilter> {
        *self.count() -= 1;
        Box::new(Merging(self.clone()))
    }
}

impl CompactionFilter for Merging {
    fn filter_item(&mut self, _: ItemAccessor<'_>, _: &Context) -> lsm_tree::Result<Verdict> {
        Ok(Verdict::Keep)
    }
}

impl Drop for Merging {
    fn drop(&mut self) {
        *self.0.count() += 1;
    }
}

#[cfg(test)]
mod tests {
    use lsm_tree::AbstractTree;

    use crate::engine::Engine;

    #[test]
    fn reads_are_turned_away_during_a_change_and_let_in_after_a_compaction() {
        let folder = tempfile::tempdir().unwrap();
        let engine = Engine::open_or_create(folder.path()).unwrap();
        let is_open = || engine.listing.unless_changing(|| ()).is_some();
        assert!(!engine.listing.during(is_open));
        for sequence in 1..3 {
            engine.tree.insert("key", "value", sequence);
            engine.flush(&engine.tree.rotate_memtable().unwrap()).unwrap();
        }
        engine.compact_all(3).unwrap();
        assert_eq!(engine.tree.table_count(), 1);
        assert!(is_open());
        assert!(!engine.listing.during(is_open));
    }
}
