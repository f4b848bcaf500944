//! The thread that removes dead files, so that commits never wait for that.

use std::sync::Arc;
use std::sync::mpsc::Receiver;

use lsm_tree::SeqNo;

use crate::committer::Readers;
use crate::engine::{Engine, Tables};
use crate::error::Result;
use crate::files::Files;

pub(crate) struct Chore {
    /// Those that could name the files.
    pub views: Readers,
    pub waste: Waste,
}

pub(crate) enum Waste {
    Files {
        numbers: Vec<u64>,
        next_file: u64,
    },
    BlobFiles {
        engine: Engine,
        numbers: Vec<u64>,
    },
    /// Those that later ones have replaced.
    Tables {
        engine: Engine,
        tables: Arc<Tables>,
        oldest_snapshot: SeqNo,
    },
}

/// Ends when the committer does. What is left undone is found again at the next open.
pub(crate) fn run(
    files: &Files,
    chores: Receiver<Chore>,
    report: impl Fn(Result<Vec<u64>>) -> bool,
) {
    for Chore { views, waste } in chores {
        views.wait();
        let removed = match waste {
            Waste::Files { numbers, next_file } => {
                files.remove(&numbers, next_file).map(|()| numbers)
            }
            Waste::BlobFiles { engine, numbers } => {
                engine.remove_blob_files(&numbers).map(|()| Vec::new())
            }
            Waste::Tables { engine, tables, oldest_snapshot } => {
                let released = engine.release(oldest_snapshot);
                // Last, so that the files go here and not under the tree's lock.
                drop(tables);
                released.map(|()| Vec::new())
            }
        };
        if !report(removed) {
            return;
        }
    }
}
