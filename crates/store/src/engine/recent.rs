//! The commits that no table has yet.
//!
//! The tree's memtable is a skip list, and to find a key's place in it costs more than the rest of a
//! small write. So changes are only appended and hashed here. A flush sorts them once, and a scan
//! first copies those of its own kind of key into the memtable.

use std::collections::{BTreeMap, HashMap};
use std::hash::{BuildHasher, BuildHasherDefault, Hasher, RandomState};
use std::sync::{Arc, Mutex, PoisonError, RwLock, RwLockReadGuard};

use lsm_tree::{InternalValue, Memtable, SeqNo, Slice, ValueType};
use xxhash_rust::xxh3::xxh3_64_with_seed as hash;

use crate::journal::Change;

/// What a change takes beside its key and value.
const OVERHEAD_BYTES: u64 = 96;
/// A scan copies this many at a time, so that it never keeps a commit waiting.
const COPIED_AT_ONCE: usize = 128;

pub(crate) struct Recent {
    /// The tree's for the same commits. It has only some of them, so every read must look here first.
    pub memtable: Arc<Memtable>,
    seed: u64,
    held: RwLock<Held>,
    /// How many changes of each kind the memtable has.
    copied: Mutex<BTreeMap<u8, usize>>,
}

#[derive(Default)]
struct Held {
    /// By the first byte of the key.
    kinds: BTreeMap<u8, Changes>,
    bytes: u64,
}

#[derive(Default)]
struct Changes {
    oldest_first: Vec<Entry>,
    /// By the hash of the key.
    newest: HashMap<u64, u32, BuildHasherDefault<Unchanged>>,
}

struct Entry {
    key: Slice,
    sealed: Option<Slice>,
    sequence: SeqNo,
    /// The one before it with the same hash.
    earlier: Option<u32>,
}

/// For keys that are hashes already.
#[derive(Default)]
struct Unchanged(u64);

impl Recent {
    pub(super) fn new(memtable: Arc<Memtable>) -> Self {
        let seed = RandomState::new().hash_one(0);
        Self { memtable, seed, held: RwLock::default(), copied: Mutex::default() }
    }

    pub(super) fn add(&self, changes: Vec<Change>, sequence: SeqNo) {
        let held = &mut *self.held.write().unwrap_or_else(PoisonError::into_inner);
        for (key, sealed) in changes {
            let value_bytes = sealed.as_ref().map_or(0, |sealed| sealed.len());
            held.bytes += (key.len() + value_bytes) as u64 + OVERHEAD_BYTES;
            let Changes { oldest_first, newest } = held.kinds.entry(key[0]).or_default();
            let earlier = newest.insert(hash(&key, self.seed), oldest_first.len() as u32);
            oldest_first.push(Entry { key, sealed, sequence, earlier });
        }
    }

    pub(super) fn bytes(&self) -> u64 {
        self.held().bytes
    }

    /// The key's last change before `snapshot`, if it has one: a sealed value, or its removal.
    pub(super) fn get(&self, key: &[u8], snapshot: SeqNo) -> Option<Option<Slice>> {
        let held = self.held();
        let Changes { oldest_first, newest } = held.kinds.get(key.first()?)?;
        let at = |index: u32| &oldest_first[index as usize];
        let newest = at(*newest.get(&hash(key, self.seed))?);
        std::iter::successors(Some(newest), |entry| entry.earlier.map(at))
            .find(|entry| entry.sequence < snapshot && *entry.key == *key)
            .map(|entry| entry.sealed.clone())
    }

    /// Once this returns, the memtable has every change of this kind before `snapshot`.
    pub(super) fn prepare_scan(&self, kind: u8, snapshot: SeqNo) {
        loop {
            let mut copied = self.copied.lock().unwrap_or_else(PoisonError::into_inner);
            let count = copied.entry(kind).or_default();
            let next: Vec<InternalValue> = (self.held().kinds.get(&kind).into_iter())
                .flat_map(|changes| changes.oldest_first[*count..].iter().take(COPIED_AT_ONCE))
                .take_while(|entry| entry.sequence < snapshot)
                .map(Entry::for_tree)
                .collect();
            if next.is_empty() {
                return;
            }
            *count += next.len();
            next.into_iter().for_each(|value| _ = self.memtable.insert(value));
        }
    }

    /// Passes each key's last change to `write`, in order of key. Nothing may be added meanwhile.
    pub(super) fn sorted<T>(
        &self,
        write: impl FnOnce(&mut dyn Iterator<Item = InternalValue>) -> T,
    ) -> T {
        let held = self.held();
        write(&mut held.kinds.values().flat_map(|changes| {
            let mut entries: Vec<&Entry> = changes.oldest_first.iter().rev().collect();
            entries.sort_by(|one, other| one.key[..].cmp(&other.key[..]));
            entries.dedup_by(|older, newer| older.key == newer.key);
            entries.into_iter().map(Entry::for_tree)
        }))
    }

    fn held(&self) -> RwLockReadGuard<'_, Held> {
        self.held.read().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Entry {
    fn for_tree(&self) -> InternalValue {
        let key = self.key.clone();
        match self.sealed.clone() {
            Some(sealed) => {
                InternalValue::from_components(key, sealed, self.sequence, ValueType::Value)
            }
            None => InternalValue::new_tombstone(key, self.sequence),
        }
    }
}

impl Hasher for Unchanged {
    fn finish(&self) -> u64 {
        self.0
    }

    fn write(&mut self, bytes: &[u8]) {
        self.0 = u64::from_ne_bytes(bytes.try_into().expect("every key is a u64"));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_scans_and_flushes_each_see_the_right_change() {
        let recent = Recent::new(Arc::new(Memtable::new(0)));
        let put = |key: &str, value: &str| (key.into(), Some(value.into()));
        recent.add(vec![put("b2", "old"), put("b1", "gone"), put("a", "other")], 1);
        recent.add(vec![put("b2", "new"), ("b1".into(), None)], 3);
        let found = |key: &str, snapshot| recent.get(key.as_bytes(), snapshot);
        assert_eq!([found("b2", 1), found("b3", 4), found("b1", 4)], [None, None, Some(None)]);
        assert_eq!([3, 4].map(|at| found("b2", at).flatten().unwrap()), ["old", "new"]);

        for (snapshot, copied) in [(3, 2), (2, 2), (4, 4)] {
            recent.prepare_scan(b'b', snapshot);
            assert_eq!(recent.memtable.len(), copied);
        }
        let flushed: Vec<_> = recent.sorted(|all| {
            all.map(|it| (it.key.user_key.to_vec(), it.key.seqno, it.is_tombstone())).collect()
        });
        let expected = [("a", 1, false), ("b1", 3, true), ("b2", 3, false)];
        assert_eq!(flushed, expected.map(|(key, at, is_gone)| (key.into(), at, is_gone)));
    }
}
