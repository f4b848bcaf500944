//! Counts what is in use. A share goes back when it is dropped, so that ending an interval, which
//! drops a PG's state whole, cannot leak any.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

#[derive(Debug, Default)]
pub(crate) struct Budget(Arc<AtomicUsize>);

#[derive(Debug)]
pub(crate) struct Share {
    used: Arc<AtomicUsize>,
    amount: usize,
}

impl Budget {
    pub(crate) fn used(&self) -> usize {
        self.0.load(Relaxed)
    }

    /// Refuses once `limit` is reached. The last share may pass it, so that none is too large.
    pub(crate) fn take(&self, amount: usize, limit: usize) -> Option<Share> {
        (self.used() < limit).then(|| self.charge(amount))
    }

    pub(crate) fn charge(&self, amount: usize) -> Share {
        self.0.fetch_add(amount, Relaxed);
        Share { used: self.0.clone(), amount }
    }
}

impl Share {
    pub(crate) fn amount(&self) -> usize {
        self.amount
    }

    /// Takes out this much, or all that there is.
    pub(crate) fn split(&mut self, amount: usize) -> Self {
        let amount = amount.min(self.amount);
        self.amount -= amount;
        Self { used: self.used.clone(), amount }
    }

    /// `other` is of the same budget.
    pub(crate) fn merge(&mut self, mut other: Self) {
        self.amount += std::mem::take(&mut other.amount);
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.used.fetch_sub(self.amount, Relaxed);
    }
}
