//! Remembers a bucket or a key for a moment, so that most requests need not read it.
//!
//! Whoever takes one away first changes its record, and then waits for every lease to end.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use shoal_map::Time;

const LEASE: Duration = Duration::from_millis(250);
/// With a margin for clocks that run at different rates.
const WAIT: Duration = Duration::from_millis(300);
const MAX_ENTRIES: usize = 1024;

pub(super) struct Leased<T>(Mutex<HashMap<String, (Time, Arc<T>)>>);

pub(super) async fn wait_out_leases() {
    shoal_daemon::sleep_until(shoal_daemon::now() + WAIT).await;
}

impl<T> Leased<T> {
    pub(super) fn get(&self, name: &str) -> Option<Arc<T>> {
        let (until, value) = self.0.lock().get(name)?.clone();
        (shoal_daemon::now() < until).then_some(value)
    }

    /// `asked` is from before the read that gave `value` was sent.
    pub(super) fn keep(&self, name: &str, asked: Time, value: Arc<T>) {
        let mut entries = self.0.lock();
        if entries.len() >= MAX_ENTRIES {
            entries.clear();
        }
        entries.insert(name.to_owned(), (asked + LEASE, value));
    }
}

impl<T> Default for Leased<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}
