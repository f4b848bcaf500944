//! The views that readers may still hold, and so what must stay on disk for them.

use std::collections::VecDeque;
use std::sync::{Arc, OnceLock};

use lsm_tree::SeqNo;

use crate::engine::Snapshot;
use crate::files::Files;
use crate::view::View;

#[derive(Default)]
pub(super) struct Views {
    /// Oldest first. Each is set when its view is dropped.
    made: VecDeque<(SeqNo, Arc<OnceLock<()>>)>,
}

/// The views that existed at some moment.
pub(crate) struct Readers(Vec<Arc<OnceLock<()>>>);

impl Views {
    pub(super) fn make(&mut self, snapshot: Snapshot, files: Files) -> Arc<View> {
        let dropped = Arc::<OnceLock<()>>::default();
        self.forget_dropped();
        self.made.push_back((snapshot.sequence, dropped.clone()));
        Arc::new(View { snapshot, files, dropped })
    }

    /// They end only once a later view has been published.
    pub(super) fn so_far(&self) -> Readers {
        Readers(self.made.iter().map(|(_, dropped)| dropped.clone()).collect())
    }

    pub(super) fn oldest_snapshot(&mut self) -> SeqNo {
        self.forget_dropped();
        self.made.front().map_or(0, |(snapshot, _)| *snapshot)
    }

    fn forget_dropped(&mut self) {
        self.made.retain(|(_, dropped)| dropped.get().is_none());
    }
}

impl Readers {
    pub(crate) fn wait(self) {
        self.0.iter().for_each(|dropped| *dropped.wait());
    }
}
