//! The commits that no table has yet.
//!
//! The tree's memtable is a skip list, and to find a key's place in it costs more than the rest of a
//! small write. So changes are only appended and hashed here. A flush sorts them once, and a scan
//! first copies the keys of its own kind into the memtable.

use std::collections::{BTreeMap, HashMap};
use std::hash::{BuildHasher, BuildHasherDefault, Hasher, RandomState};
use std::sync::{Arc, Mutex, PoisonError, RwLock, RwLockReadGuard};

use lsm_tree::{InternalValue, Memtable, SeqNo, Slice, ValueType};
use xxhash_rust::xxh3::xxh3_64_with_seed as hash;

use super::arena::{Arena, Spot};
use super::place;
use crate::journal::Change;

/// What a change takes beside its key and value.
const OVERHEAD_BYTES: u64 = 96;
/// Commits and scans copy this many at a time, so that neither keeps the other waiting.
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
    arena: Arena,
    count: u64,
}

#[derive(Default)]
struct Changes {
    oldest_first: Vec<Entry>,
    /// By the hash of the key.
    newest: HashMap<u64, u32, BuildHasherDefault<Unchanged>>,
}

struct Entry {
    /// The key, and then the value and its seal unless it is removed.
    spot: Spot,
    key_bytes: u16,
    is_cold: bool,
    sequence: SeqNo,
    /// The one before it with the same hash.
    earlier: Option<u32>,
}

/// A key's last change.
pub(super) struct Latest<'a> {
    pub key: &'a [u8],
    pub sealed: Option<&'a [u8]>,
    pub sequence: SeqNo,
    pub is_cold: bool,
}

/// Nothing may be added while this lives.
pub(super) struct Sorted<'a>(RwLockReadGuard<'a, Held>);

/// For keys that are hashes already.
#[derive(Default)]
struct Unchanged(u64);

impl Recent {
    pub(super) fn new(memtable: Arc<Memtable>) -> Self {
        let seed = RandomState::new().hash_one(0);
        Self { memtable, seed, held: RwLock::default(), copied: Mutex::default() }
    }

    pub(super) fn add(&self, changes: &[Change], sequence: SeqNo) {
        for some in changes.chunks(COPIED_AT_ONCE) {
            let held = &mut *self.held.write().unwrap_or_else(PoisonError::into_inner);
            for (key, sealed) in some {
                let spot = match sealed {
                    Some(sealed) => held.arena.push(&[key, &sealed.value, &sealed.seal]),
                    None => held.arena.push(&[key]),
                };
                let key_bytes = u16::try_from(key.len()).expect("keys are short");
                let Changes { oldest_first, newest } = held.kinds.entry(key[0]).or_default();
                let earlier = newest.insert(hash(key, self.seed), oldest_first.len() as u32);
                let is_cold = sealed.as_ref().is_some_and(|sealed| sealed.is_cold);
                oldest_first.push(Entry { spot, key_bytes, is_cold, sequence, earlier });
                held.count += 1;
            }
        }
    }

    pub(super) fn bytes(&self) -> u64 {
        let held = self.held();
        held.arena.bytes() as u64 + held.count * OVERHEAD_BYTES
    }

    /// The key's last change before `snapshot`, if it has one: a value and its seal, or its removal.
    pub(super) fn get<T>(
        &self,
        key: &[u8],
        snapshot: SeqNo,
        take: impl FnOnce(&[u8]) -> T,
    ) -> Option<Option<T>> {
        let held = self.held();
        let Changes { oldest_first, newest } = held.kinds.get(key.first()?)?;
        let at = |index: u32| &oldest_first[index as usize];
        let newest = at(*newest.get(&hash(key, self.seed))?);
        std::iter::successors(Some(newest), |entry| entry.earlier.map(at))
            .map(|entry| entry.read(&held.arena))
            .find(|change| change.sequence < snapshot && change.key == key)
            .map(|change| change.sealed.map(take))
    }

    /// Once this returns, the memtable has every change of this kind before `snapshot`.
    pub(super) fn prepare_scan(&self, kind: u8, snapshot: SeqNo) {
        loop {
            let mut copied = self.copied.lock().unwrap_or_else(PoisonError::into_inner);
            let count = copied.entry(kind).or_default();
            let held = self.held();
            let next: Vec<InternalValue> = (held.kinds.get(&kind).into_iter())
                .flat_map(|changes| changes.oldest_first[*count..].iter().take(COPIED_AT_ONCE))
                .take_while(|entry| entry.sequence < snapshot)
                .map(|entry| entry.read(&held.arena).for_tree(|_| place::unflushed()))
                .collect();
            drop(held);
            if next.is_empty() {
                return;
            }
            *count += next.len();
            next.into_iter().for_each(|value| _ = self.memtable.insert(value));
        }
    }

    pub(super) fn sorted(&self) -> Sorted<'_> {
        Sorted(self.held())
    }

    fn held(&self) -> RwLockReadGuard<'_, Held> {
        self.held.read().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Sorted<'_> {
    /// In order of key.
    pub(super) fn changes(&self) -> impl Iterator<Item = Latest<'_>> {
        self.0.kinds.values().flat_map(|changes| {
            let newest_first = changes.oldest_first.iter().rev();
            let mut all: Vec<Latest> = newest_first.map(|it| it.read(&self.0.arena)).collect();
            all.sort_by(|one, other| one.key.cmp(other.key));
            all.dedup_by(|older, newer| older.key == newer.key);
            all
        })
    }
}

impl Entry {
    fn read<'a>(&self, arena: &'a Arena) -> Latest<'a> {
        let (key, sealed) = arena.get(self.spot).split_at(self.key_bytes.into());
        let sealed = Some(sealed).filter(|it| !it.is_empty());
        Latest { key, sealed, sequence: self.sequence, is_cold: self.is_cold }
    }
}

impl Latest<'_> {
    pub(super) fn for_tree(&self, place: impl FnOnce(&[u8]) -> Slice) -> InternalValue {
        let Self { key, sealed, sequence, .. } = *self;
        match sealed.map(place) {
            Some(place) => InternalValue::from_components(key, place, sequence, ValueType::Value),
            None => InternalValue::new_tombstone(key, sequence),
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
    use crate::records::seal;

    #[test]
    fn reads_scans_and_flushes_each_see_the_right_change() {
        let recent = Recent::new(Arc::new(Memtable::new(0)));
        let put = |key: &str, value: &'static str| (key.into(), Some(seal(key.as_bytes(), value)));
        recent.add(&[put("b2", "old"), put("b1", "gone"), put("a", "")], 1);
        recent.add(&[put("b2", "new"), ("b1".into(), None)], 3);
        let found = |key: &str, snapshot| recent.get(key.as_bytes(), snapshot, <[u8]>::to_vec);
        assert_eq!([found("b2", 1), found("b3", 4), found("b1", 4)], [None, None, Some(None)]);
        let expected = ["old", "new"].map(|value| seal(b"b2", value).to_vec());
        assert_eq!([3, 4].map(|at| found("b2", at).flatten().unwrap()), expected);

        for (snapshot, copied) in [(3, 2), (2, 2), (4, 4)] {
            recent.prepare_scan(b'b', snapshot);
            assert_eq!(recent.memtable.len(), copied);
        }
        let sorted = recent.sorted();
        let flushed: Vec<_> = sorted
            .changes()
            .map(|it| (it.key.to_vec(), it.sequence, it.sealed.is_none()))
            .collect();
        let expected = [("a", 1, false), ("b1", 3, true), ("b2", 3, false)];
        assert_eq!(flushed, expected.map(|(key, at, is_gone)| (key.into(), at, is_gone)));
    }
}
