//! The thread that gives space back, so that commits never wait for that.

use std::convert::Infallible;
use std::sync::mpsc::Receiver;

use fjall::SeqNo;

use crate::engine::Engine;
use crate::error::Result;
use crate::files::Files;

pub(crate) enum Chore {
    /// `views` closes when the last view that could name these files is dropped. Chores are done
    /// in order, so older views have gone by then.
    RemoveFiles { views: Receiver<Infallible>, numbers: Vec<u64>, next_file: u64 },
    /// It waits for `views` likewise, after which no snapshot is older than the one named.
    Compact { views: Receiver<Infallible>, oldest_snapshot: SeqNo },
}

pub(crate) enum Done {
    RemovedFiles(Vec<u64>),
    Compacted,
}

/// Ends when the committer does. What is left undone is found again at the next open.
pub(crate) fn run(
    engine: &Engine,
    files: &Files,
    chores: Receiver<Chore>,
    report: impl Fn(Result<Done>) -> bool,
) {
    for chore in chores {
        let done = match chore {
            Chore::RemoveFiles { views, numbers, next_file } => {
                let Err(_closed) = views.recv();
                files.remove(&numbers, next_file).map(|()| Done::RemovedFiles(numbers))
            }
            Chore::Compact { views, oldest_snapshot } => {
                let Err(_closed) = views.recv();
                engine.compact(oldest_snapshot).map(|()| Done::Compacted)
            }
        };
        if !report(done) {
            return;
        }
    }
}
