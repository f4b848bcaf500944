//! A shared bound on the bytes held in memory.

use std::sync::{Arc, Mutex, PoisonError};

use bytes::Bytes;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};
use tokio::time::{Instant, sleep_until};

use crate::socket::CONTENDED_STALL_TIMEOUT;

/// Bytes that its users may hold at once. Clones share them, and waiters are served in order.
///
/// To rule out deadlock, never wait for a permit while holding one of the same budget.
#[derive(Clone, Debug)]
pub struct Budget {
    free: Arc<Semaphore>,
    total: u32,
    waiters: watch::Sender<usize>,
}

/// A part of a [`Budget`], which returns to it when this is dropped.
#[derive(Debug)]
pub struct Permit(OwnedSemaphorePermit);

/// A permit that is attached to some bytes, and can still be given back before they are dropped.
#[derive(Clone)]
pub(crate) struct Revocable(Arc<Mutex<Option<Permit>>>);

struct Charged<Held> {
    bytes: Bytes,
    _permit: Held,
}

/// Counts as a waiter until it is dropped.
struct Waiting(watch::Sender<usize>);

impl Budget {
    /// A budget holds at most 4 GiB.
    pub fn new(bytes: usize) -> Self {
        let total = u32::try_from(bytes).unwrap_or(u32::MAX);
        Self {
            free: Arc::new(Semaphore::new(total as usize)),
            total,
            waiters: watch::Sender::new(0),
        }
    }

    /// Waits for `bytes`, or for the whole budget if that is less.
    pub fn reserve(&self, bytes: usize) -> impl Future<Output = Permit> + Send + use<> {
        let Self { free, total, waiters } = self.clone();
        let bytes = bytes.min(total as usize) as u32;
        async move {
            if let Ok(permit) = free.clone().try_acquire_many_owned(bytes) {
                return Permit(permit);
            }
            waiters.send_modify(|count| *count += 1);
            let _waiting = Waiting(waiters);
            Permit(free.acquire_many_owned(bytes).await.expect("it is never closed"))
        }
    }

    pub fn available(&self) -> usize {
        self.free.available_permits()
    }

    /// Counts as a waiter for an instant, for one who was turned away and will ask again.
    pub fn contend(&self) {
        self.waiters.send_modify(|_| {});
    }

    /// Ends once a connection that has made no progress `since` then keeps others waiting for
    /// `budget`. With no budget, it never does.
    pub(crate) async fn held_up(budget: Option<&Self>, since: Instant) {
        let Some(budget) = budget else { return std::future::pending().await };
        sleep_until(since + CONTENDED_STALL_TIMEOUT).await;
        let mut waiters = budget.waiters.subscribe();
        if *waiters.borrow_and_update() == 0 {
            // It cannot fail, as `budget` is a sender.
            let _ = waiters.changed().await;
        }
    }
}

impl Permit {
    /// Holds the permit until the last clone or slice of the result is dropped. Copies nothing.
    pub fn attach(self, bytes: impl Into<Bytes>) -> Bytes {
        Bytes::from_owner(Charged { bytes: bytes.into(), _permit: self })
    }

    pub(crate) fn attach_revocably(self, bytes: Bytes) -> (Bytes, Revocable) {
        let permit = Revocable(Arc::new(Mutex::new(Some(self))));
        (Bytes::from_owner(Charged { bytes, _permit: permit.clone() }), permit)
    }

    /// Gives back all but `bytes`.
    pub fn shrink_to(&mut self, bytes: usize) {
        drop(self.0.split(self.0.num_permits().saturating_sub(bytes)));
    }
}

impl Revocable {
    pub(crate) fn revoke(self) {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).take();
    }
}

impl Drop for Waiting {
    fn drop(&mut self) {
        self.0.send_modify(|count| *count -= 1);
    }
}

impl<Held> AsRef<[u8]> for Charged<Held> {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn one_who_is_turned_away_is_held_up_too() {
        let budget = Budget::new(1);
        let mut held_up = Box::pin(Budget::held_up(Some(&budget), Instant::now()));
        tokio::time::timeout(2 * CONTENDED_STALL_TIMEOUT, &mut held_up).await.unwrap_err();
        budget.contend();
        assert!(held_up.now_or_never().is_some());
    }
}
