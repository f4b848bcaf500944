//! The thread that removes dead files, so that commits never wait for that.

use std::sync::mpsc::Receiver;

use crate::committer::Readers;
use crate::error::Result;
use crate::files::Files;

pub(crate) struct Chore {
    /// Those that could name the files.
    pub views: Readers,
    pub numbers: Vec<u64>,
    pub next_file: u64,
}

/// Ends when the committer does. What is left undone is found again at the next open.
pub(crate) fn run(
    files: &Files,
    chores: Receiver<Chore>,
    report: impl Fn(Result<Vec<u64>>) -> bool,
) {
    for Chore { views, numbers, next_file } in chores {
        views.wait();
        if !report(files.remove(&numbers, next_file).map(|()| numbers)) {
            return;
        }
    }
}
