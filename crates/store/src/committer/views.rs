//! The views that readers may still hold, and so what must stay on disk for them.

use std::convert::Infallible;
use std::mem;
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Weak};

use fjall::SeqNo;

use crate::engine::Engine;
use crate::files::Files;
use crate::view::View;

pub(super) struct Views {
    /// Every view since the last [`Self::start_anew`] holds this channel open.
    channel: (Sender<Infallible>, Receiver<Infallible>),
    /// Oldest first.
    made: Vec<(SeqNo, Weak<View>)>,
}

impl Views {
    pub(super) fn new() -> Self {
        Self { channel: mpsc::channel(), made: Vec::new() }
    }

    pub(super) fn make(&mut self, engine: &Engine, files: Files) -> Arc<View> {
        let (snapshot, _keeps_files) = (engine.snapshot(), self.channel.0.clone());
        let view = Arc::new(View { snapshot, engine: engine.clone(), files, _keeps_files });
        self.made.push((view.snapshot.seqno(), Arc::downgrade(&view)));
        view
    }

    /// Gives a channel that closes once the views made since the last call have been dropped.
    pub(super) fn start_anew(&mut self) -> Receiver<Infallible> {
        mem::replace(&mut self.channel, mpsc::channel()).1
    }

    pub(super) fn oldest_snapshot(&mut self) -> SeqNo {
        self.made.retain(|(_, view)| view.strong_count() > 0);
        self.made.first().map_or(0, |(snapshot, _)| *snapshot)
    }
}
