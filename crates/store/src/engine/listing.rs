//! Takes turns at the tree's list of files.
//!
//! A change that failed may have left its list as the current one, which the next would write over
//! in place.

use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::{self, ThreadId};

use lsm_tree::compaction::filter::{CompactionFilter, Context, Factory, ItemAccessor, Verdict};

use crate::courtesy::Courtesy;
use crate::error::{Result, StoreError};

const EARLIER_FAILURE: &str = "an earlier flush or compaction has failed";

#[derive(Clone, Default)]
pub(crate) struct Listing(Arc<(Mutex<Turn>, Condvar)>);

#[derive(Default)]
struct Turn {
    holder: Option<ThreadId>,
    has_failed: bool,
}

/// Ends this thread's turn, if it has it.
struct Ending<'a> {
    listing: &'a Listing,
    has_failed: bool,
}

struct Merging(Listing, Courtesy);

impl Listing {
    pub(super) fn change<T>(&self, change: impl FnOnce() -> lsm_tree::Result<T>) -> Result<T> {
        let is_sound = self.begin_turn();
        let mut ending = Ending { listing: self, has_failed: true };
        if !is_sound {
            return Err(StoreError::Engine(EARLIER_FAILURE.into()));
        }
        Ok(change().inspect(|_| ending.has_failed = false)?)
    }

    /// False if an earlier turn has failed.
    fn begin_turn(&self) -> bool {
        let waited = self.0.1.wait_while(self.turn(), |turn| turn.holder.is_some());
        let mut turn = waited.unwrap_or_else(PoisonError::into_inner);
        turn.holder = Some(thread::current().id());
        !turn.has_failed
    }

    fn turn(&self) -> MutexGuard<'_, Turn> {
        self.0.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        let mut turn = self.listing.turn();
        if turn.holder.take_if(|holder| *holder == thread::current().id()).is_some() {
            turn.has_failed |= self.has_failed;
            self.listing.0.1.notify_all();
        }
    }
}

/// A compaction gives up its turn for as long as it merges, which is most of its time. A filter is
/// the only way to hear when that begins and ends.
impl Factory for Listing {
    fn name(&self) -> &str {
        "listing"
    }

    fn make_filter(&self, _: &Context) -> Box<dyn CompactionFilter> {
        drop(Ending { listing: self, has_failed: false });
        Box::new(Merging(self.clone(), Courtesy::new()))
    }
}

impl CompactionFilter for Merging {
    fn filter_item(&mut self, _: ItemAccessor<'_>, _: &Context) -> lsm_tree::Result<Verdict> {
        self.1.step();
        Ok(Verdict::Keep)
    }

    fn finish(self: Box<Self>) {
        // Nothing else can stop the compaction by now.
        assert!(self.0.begin_turn(), "{EARLIER_FAILURE}");
    }
}

#[cfg(test)]
mod tests {
    use lsm_tree::AbstractTree;

    use crate::engine::blobs::Pace;
    use crate::engine::{Engine, Recent};
    use crate::records::seal;

    #[test]
    fn each_change_ends_its_turn_and_one_that_fails_is_the_last() {
        let folder = tempfile::tempdir().unwrap();
        let engine = Engine::open_or_create(folder.path(), usize::MAX).unwrap();
        let is_open = || engine.listing.turn().holder.is_none();
        assert!(!engine.listing.change(|| Ok(is_open())).unwrap());
        for sequence in 1..3 {
            let recent = Recent::new(engine.tree.active_memtable());
            recent.add(&[("key".into(), Some(seal(b"key", "value")))], sequence);
            recent.prepare_scan(b'k', sequence + 1);
            engine.tree.rotate_memtable().unwrap();
            engine.flush(&recent, Pace::new().0).unwrap();
        }
        engine.compact_all(3).unwrap();
        assert_eq!(engine.tree.table_count(), 1);
        assert!(is_open());

        engine.listing.change(|| Err::<(), _>(lsm_tree::Error::Unrecoverable)).unwrap_err();
        assert!(engine.compact_all(3).err().unwrap().to_string().contains("earlier"));
        assert!(is_open());
    }
}
