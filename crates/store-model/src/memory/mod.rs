mod reads;

use std::collections::BTreeMap;

use shoal_map::Version;
use shoal_protocol::codec::Payload;
use shoal_protocol::object::{Attributes, Chunk, Mutation, ObjectId, Progress, Whole};
use shoal_protocol::pg::{CopyId, LogEntry, Missing, Usage};

use crate::{
    CopyRecord, InvariantBroken, Read, ReadError, ReadResult, StoreOp, StoredCopy, Transaction,
};

/// The plainest store that keeps the contract: the simulator's disk, and the real store's oracle.
#[derive(Clone, Debug, Default)]
pub struct MemoryStore {
    copies: BTreeMap<CopyId, MemoryCopy>,
}

#[derive(Clone, Debug, Default)]
struct MemoryCopy {
    record: Option<CopyRecord>,
    log: BTreeMap<u64, LogEntry>,
    missing: BTreeMap<ObjectId, Missing>,
    objects: BTreeMap<ObjectId, Object>,
    partial: BTreeMap<ObjectId, (Object, Progress)>,
    undo: BTreeMap<(u64, ObjectId), Object>,
}

#[derive(Clone, Debug, Default)]
struct Object {
    version: Version,
    data: Vec<u8>,
    attributes: Attributes,
    omap: BTreeMap<String, Payload>,
    whole: Option<Whole>,
    /// Of a partly received one, the data that has been sent.
    carried_bytes: u64,
    /// Its data fails its checksum.
    is_damaged: bool,
}

impl MemoryStore {
    pub fn commit(&mut self, transaction: Transaction) -> Result<Usage, InvariantBroken> {
        let copy = self.copies.entry(transaction.copy).or_default();
        for op in transaction.ops {
            copy.apply(transaction.copy, op)?;
        }
        Ok(copy.usage())
    }

    pub fn read(&self, copy: CopyId, read: &Read) -> Result<ReadResult, ReadError> {
        let absent = MemoryCopy::default();
        let copy = self.copies.get(&copy).unwrap_or(&absent);
        if let Read::Object { object, range } = read
            && let Some(stored) = copy.objects.get(object).filter(|stored| stored.is_damaged)
            && !range.within(stored.data.len() as u64).is_empty()
        {
            let cause = format!("the data of {object:?} fails its checksum");
            return Err(ReadError { cause, version: Some(stored.version) });
        }
        Ok(copy.read(read))
    }

    /// Makes the object's data unreadable until it is replaced, and so whatever clone or undo has that
    /// version, as those share it. False if it has no data here.
    pub fn damage(&mut self, copy: CopyId, object: &ObjectId) -> bool {
        self.set_damaged(copy, object, true)
    }

    /// As if the damage had been a passing fault.
    pub fn undo_damage(&mut self, copy: CopyId, object: &ObjectId) {
        self.set_damaged(copy, object, false);
    }

    /// Whether any of its objects is damaged, out of sight or not.
    pub fn has_damage(&self, copy: CopyId) -> bool {
        let all = self.copies.get(&copy).into_iter();
        all.flat_map(|it| it.objects.values().chain(it.undo.values())).any(|it| it.is_damaged)
    }

    /// As [`Self::undo_damage`], for all of a copy.
    pub fn undo_all_damage(&mut self, copy: CopyId) {
        let Some(MemoryCopy { objects, undo, partial, .. }) = self.copies.get_mut(&copy) else {
            return;
        };
        let all = objects.values_mut().chain(undo.values_mut());
        all.chain(partial.values_mut().map(|it| &mut it.0)).for_each(|it| it.is_damaged = false);
    }

    fn set_damaged(&mut self, copy: CopyId, object: &ObjectId, is_damaged: bool) -> bool {
        let Some(MemoryCopy { objects, undo, .. }) = self.copies.get_mut(&copy) else {
            return false;
        };
        let Some(version) =
            objects.get(object).filter(|it| !it.data.is_empty()).map(|it| it.version)
        else {
            return false;
        };
        let all = objects.iter_mut().chain(undo.iter_mut().map(|((_, id), kept)| (id, kept)));
        (all.filter(|(id, it)| id.name == object.name && it.version == version))
            .for_each(|(_, it)| it.is_damaged = is_damaged);
        true
    }

    /// Of every copy together.
    pub fn usage(&self) -> Usage {
        self.copies.values().map(MemoryCopy::usage).fold(Usage::default(), |sum, usage| Usage {
            objects: sum.objects + usage.objects,
            bytes: sum.bytes + usage.bytes,
        })
    }

    /// The data of the objects that are partly received.
    pub fn partial_bytes(&self) -> u64 {
        let partial = self.copies.values().flat_map(|copy| copy.partial.values());
        partial.map(|(object, _)| object.carried_bytes).sum()
    }

    /// What a restart does besides reading [`Self::copies`].
    pub fn discard_partial(&mut self) {
        self.copies.values_mut().for_each(|copy| copy.partial.clear());
    }

    pub fn copies(&self) -> Vec<StoredCopy> {
        let stored = |(id, copy): (&CopyId, &MemoryCopy)| {
            Some(StoredCopy {
                id: *id,
                record: copy.record.clone()?,
                log: copy.log.values().cloned().collect(),
                missing: copy.missing.clone().into_iter().collect(),
                usage: copy.usage(),
                undo: copy.undo.keys().cloned().collect(),
            })
        };
        self.copies.iter().filter_map(stored).collect()
    }
}

impl MemoryCopy {
    fn apply(&mut self, id: CopyId, op: StoreOp) -> Result<(), InvariantBroken> {
        match op {
            StoreOp::SetRecord(record) => self.record = Some(record),
            StoreOp::PutLogEntry(entry) => drop(self.log.insert(entry.version.counter, entry)),
            StoreOp::RemoveLogEntries(counters) => self.log.retain(|c, _| !counters.contains(c)),
            StoreOp::SetMissing(object, Some(missing)) => {
                self.missing.insert(object, missing);
            }
            StoreOp::SetMissing(object, None) => _ = self.missing.remove(&object),
            StoreOp::Mutate { object, prior_version, version, mutation } => {
                self.mutate(object, prior_version, version, mutation)?;
            }
            StoreOp::RemoveObject(object) => drop(self.objects.remove(&object)),
            StoreOp::Receive(chunk) => self.receive(chunk)?,
            StoreOp::DiscardPartial => self.partial.clear(),
            StoreOp::RemoveCopy if self.objects.is_empty() => *self = Self::default(),
            StoreOp::RemoveCopy => return Err(InvariantBroken::CopyNotEmpty(id)),
            StoreOp::KeepUndo(id, counter) => {
                let kept = self.objects.get(&id).cloned();
                self.undo.extend(kept.map(|kept| ((counter, id), kept)));
            }
            StoreOp::Undo(id, counter, version) => {
                let lost = Object { version, is_damaged: true, ..Object::default() };
                let kept =
                    self.undo.remove(&(counter, id.clone())).filter(|it| it.version == version);
                self.objects.insert(id, kept.unwrap_or(lost));
            }
            StoreOp::DropUndo(id, counter) => drop(self.undo.remove(&(counter, id))),
        }
        Ok(())
    }

    fn mutate(
        &mut self,
        id: ObjectId,
        expected: Version,
        version: Version,
        mutation: Mutation,
    ) -> Result<(), InvariantBroken> {
        match mutation {
            Mutation::Delete => drop(self.objects.remove(&id)),
            Mutation::Replace { data, attributes } => {
                let object =
                    Object { version, data: data.to_vec(), attributes, ..Object::default() };
                self.objects.insert(id, object);
            }
            Mutation::Patch { write, attributes, omap } => {
                self.require_version(&id, expected)?;
                let object = self.objects.entry(id).or_default();
                (object.version, object.attributes) = (version, attributes);
                if let Some((offset, data)) = write {
                    let (start, end) = (offset as usize, offset as usize + data.len());
                    object.data.resize(object.data.len().max(end), 0);
                    object.data[start..end].copy_from_slice(&data);
                }
                object.omap.retain(|key, _| !omap.clear && !omap.remove.contains(key));
                object.omap.extend(omap.set);
            }
            Mutation::Share { from, version: expected } => {
                let source = id.relative(from);
                self.require_version(&source, expected)?;
                let source = self.objects.get(&source).cloned().unwrap_or_default();
                self.objects.insert(id, Object { version, ..source });
            }
            Mutation::Shard { keeps, data, attributes, whole } => {
                match keeps {
                    0 => drop(self.objects.remove(&id)),
                    _ => self.require_version(&id, expected)?,
                }
                let object = self.objects.entry(id).or_default();
                (object.version, object.attributes, object.whole) =
                    (version, attributes, Some(whole));
                object.data.resize(keeps as usize, 0);
                object.data.extend_from_slice(&data);
            }
        }
        Ok(())
    }

    fn require_version(&self, object: &ObjectId, expected: Version) -> Result<(), InvariantBroken> {
        match self.objects.get(object).map_or(Version::ZERO, |stored| stored.version) {
            found if found == expected => Ok(()),
            found => {
                Err(InvariantBroken::WrongPriorVersion { object: object.clone(), expected, found })
            }
        }
    }

    fn receive(&mut self, chunk: Chunk) -> Result<(), InvariantBroken> {
        let parts = chunk.parts();
        let Chunk { object: id, meta, start, data, base, omap, next } = chunk;
        let parts = parts.ok_or_else(|| InvariantBroken::ChunkOutOfPlace(id.clone()))?;
        let base = base.map(|base| (id.relative(base.snapshot), base.version));
        base.iter().try_for_each(|(base, version)| self.require_version(base, *version))?;
        let base = base.and_then(|(base, _)| self.objects.get(&base));
        let mut object = match self.partial.remove(&id) {
            _ if start == Progress::default() => Object::default(),
            Some((object, end)) if end == start && object.version == meta.version => object,
            _ => return Err(InvariantBroken::ChunkOutOfPlace(id)),
        };
        (object.version, object.attributes, object.whole) =
            (meta.version, meta.attributes, meta.whole);
        for (offsets, carried) in parts {
            let shared = || base?.data.get(offsets.start as usize..offsets.end as usize);
            object.data.extend_from_slice(carried.as_deref().or_else(shared).unwrap_or_default());
        }
        object.carried_bytes += data.len() as u64;
        object.is_damaged |= base.is_some_and(|base| base.is_damaged);
        object.omap.extend(omap);
        match next {
            Some(next) => drop(self.partial.insert(id, (object, next))),
            None if object.data.len() as u64 == meta.size => drop(self.objects.insert(id, object)),
            None => return Err(InvariantBroken::ChunkOutOfPlace(id)),
        }
        Ok(())
    }

    /// A family is taken to share all that it can, so it counts as its largest member.
    fn usage(&self) -> Usage {
        let (mut bytes, mut family) = (0, None);
        let mut all: Vec<_> = self.objects.iter().collect();
        if !self.undo.is_empty() {
            all.extend(self.undo.iter().map(|((_, id), object)| (id, object)));
            all.sort_by_key(|(id, _)| *id);
        }
        for (id, object) in all {
            let counted = family.filter(|(name, _)| *name == &id.name).map_or(0, |(_, size)| size);
            let size = counted.max(object.data.len() as u64);
            (bytes, family) = (bytes + size - counted, Some((&id.name, size)));
        }
        Usage { objects: self.objects.len() as u64, bytes }
    }
}
