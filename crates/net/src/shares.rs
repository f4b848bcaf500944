//! A budget that no one user can fill.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::{Arc, Mutex, PoisonError, Weak};

use bytes::Bytes;

use crate::{Budget, Permit};

/// A [`Budget`] of which one key holds at most half, or one reservation if that is larger. Those
/// who wait for their key's half stand in no other key's way. Clones share it.
#[derive(Clone, Debug)]
pub struct Shares<Key> {
    whole: Budget,
    half: usize,
    in_use: Arc<Mutex<HashMap<Key, Weak<Budget>>>>,
}

/// A part of [`Shares`], which returns to it when this is dropped.
#[derive(Debug)]
pub struct Share {
    permits: [Permit; 2],
    _half: Arc<Budget>,
}

struct Charged {
    bytes: Bytes,
    _share: Share,
}

impl<Key: Eq + Hash> Shares<Key> {
    pub fn new(total: usize) -> Self {
        Self { whole: Budget::new(total), half: total / 2, in_use: Arc::default() }
    }

    pub async fn reserve(&self, key: Key, amount: usize) -> Share {
        let half = self.half_of(key);
        let of_half = half.reserve(amount).await;
        Share { permits: [self.whole.reserve(amount).await, of_half], _half: half }
    }

    pub fn available(&self) -> usize {
        self.whole.available()
    }

    fn half_of(&self, key: Key) -> Arc<Budget> {
        let mut in_use = self.in_use.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(half) = in_use.get(&key).and_then(Weak::upgrade) {
            return half;
        }
        if in_use.len() == in_use.capacity() {
            in_use.retain(|_, half| half.strong_count() > 0);
        }
        let half = Arc::new(Budget::new(self.half));
        in_use.insert(key, Arc::downgrade(&half));
        half
    }
}

impl Share {
    /// As [`Permit::attach`], and gives back all but the length of `bytes`.
    pub fn attach(mut self, bytes: impl Into<Bytes>) -> Bytes {
        let bytes = bytes.into();
        self.permits.iter_mut().for_each(|permit| permit.shrink_to(bytes.len()));
        Bytes::from_owner(Charged { bytes, _share: self })
    }
}

impl AsRef<[u8]> for Charged {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn a_key_that_has_its_half_holds_up_no_other_and_idle_keys_are_forgotten() {
        let shares = Shares::new(10);
        let held = shares.reserve(0, 4).now_or_never().unwrap();
        let mut stuck = Box::pin(shares.reserve(0, 4));
        for key in 1..1000 {
            assert!((&mut stuck).now_or_never().is_none());
            assert!(shares.reserve(key, 5).now_or_never().is_some());
        }
        assert!(shares.in_use.lock().unwrap().len() < 10);
        drop(held);
        assert!(stuck.now_or_never().is_some());
    }
}
