//! What has ever been synced to any disk, kept even when the disk is gone.

use std::collections::BTreeMap;

use shoal_map::{Epoch, PgId, Version};
use shoal_protocol::pg::{Cursor, LogEntry};
use shoal_store_model::{StoreOp, Transaction};

#[derive(Debug, Default)]
pub(crate) struct Journal {
    /// Rewound ones too.
    pub(crate) entries: BTreeMap<(PgId, Version), LogEntry>,
    pub(crate) starts: BTreeMap<PgId, Starts>,
}

/// Values of `last_epoch_started`.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Starts {
    pub(crate) latest: Epoch,
    /// Of the latest interval that was clean. Any copy from before it may be deleted.
    pub(crate) clean: Epoch,
}

impl Journal {
    pub(crate) fn record(&mut self, transaction: &Transaction) {
        let pg = transaction.copy.pg;
        for op in &transaction.ops {
            match op {
                StoreOp::PutLogEntry(entry) => {
                    let known = self.entries.entry((pg, entry.version));
                    assert_eq!(
                        known.or_insert_with(|| entry.clone()),
                        entry,
                        "a version is reused"
                    );
                }
                StoreOp::SetRecord(record) => {
                    let (starts, history) = (self.starts.entry(pg).or_default(), record.history);
                    starts.latest = starts.latest.max(history.last_epoch_started);
                    if record.last_backfill == Cursor::End {
                        starts.latest = starts.latest.max(record.last_epoch_started);
                    }
                    if history.last_epoch_clean >= history.last_epoch_started {
                        starts.clean = starts.clean.max(history.last_epoch_started);
                    }
                }
                _ => {}
            }
        }
    }
}
