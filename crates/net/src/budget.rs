//! A shared bound on the bytes held in memory.

use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// Bytes that its users may hold at once. Clones share them, and waiters are served in order.
///
/// To rule out deadlock, never wait for a permit while holding one of the same budget.
#[derive(Clone, Debug)]
pub struct Budget {
    free: Arc<Semaphore>,
    total: u32,
}

/// A part of a [`Budget`], which returns to it when this is dropped.
#[derive(Debug)]
pub struct Permit(OwnedSemaphorePermit);

struct Charged {
    bytes: Bytes,
    _permit: Permit,
}

impl Budget {
    /// A budget holds at most 4 GiB.
    pub fn new(bytes: usize) -> Self {
        let total = u32::try_from(bytes).unwrap_or(u32::MAX);
        Self { free: Arc::new(Semaphore::new(total as usize)), total }
    }

    /// Waits for `bytes`, or for the whole budget if that is less.
    pub fn reserve(&self, bytes: usize) -> impl Future<Output = Permit> + Send + use<> {
        let permit = self.free.clone().acquire_many_owned(bytes.min(self.total as usize) as u32);
        async { Permit(permit.await.expect("the semaphore is never closed")) }
    }

    pub fn available(&self) -> usize {
        self.free.available_permits()
    }
}

impl Permit {
    /// Holds the permit until the last clone or slice of the result is dropped. Copies nothing.
    pub fn attach(self, bytes: impl Into<Bytes>) -> Bytes {
        Bytes::from_owner(Charged { bytes: bytes.into(), _permit: self })
    }

    /// Gives back all but `bytes`.
    pub fn shrink_to(&mut self, bytes: usize) {
        drop(self.0.split(self.0.num_permits().saturating_sub(bytes)));
    }
}

impl AsRef<[u8]> for Charged {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}
