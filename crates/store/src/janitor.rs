//! The thread that gives space back, so that commits never wait for that.

use std::convert::Infallible;
use std::sync::mpsc::Receiver;

use crate::engine::Engine;
use crate::error::Result;
use crate::files::Files;

pub(crate) enum Chore {
    /// `views` closes when the last view that could name these files is dropped. Chores are done
    /// in order, so older views have gone by then.
    RemoveFiles {
        views: Receiver<Infallible>,
        numbers: Vec<u64>,
        next_file: u64,
    },
    Compact,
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
            Chore::Compact => engine.compact().map(|()| Done::Compacted),
        };
        if !report(done) {
            return;
        }
    }
}
