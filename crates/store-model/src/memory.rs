use std::collections::BTreeMap;
use std::ops::Bound;

use shoal_map::Version;
use shoal_protocol::codec::Payload;
use shoal_protocol::object::{
    Attributes, Chunk, Digest, Listed, MAX_OMAP_BATCH_BYTES, Mutation, ObjectId, ObjectMeta,
    OmapEntry, Page, Progress, SnapshotId, Unreadable,
};
use shoal_protocol::pg::{CopyId, LogEntry, Missing, Usage};

use crate::{
    CopyRecord, Digester, InvariantBroken, Read, ReadError, ReadResult, StoreOp, StoredCopy,
    Transaction,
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
}

#[derive(Clone, Debug, Default)]
struct Object {
    version: Version,
    data: Vec<u8>,
    attributes: Attributes,
    omap: BTreeMap<String, Payload>,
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

    /// Makes the object's data unreadable until it is replaced. False if it has no data here.
    pub fn damage(&mut self, copy: CopyId, object: &ObjectId) -> bool {
        self.set_damaged(copy, object, true)
    }

    /// As if the damage had been a passing fault.
    pub fn undo_damage(&mut self, copy: CopyId, object: &ObjectId) {
        self.set_damaged(copy, object, false);
    }

    fn set_damaged(&mut self, copy: CopyId, object: &ObjectId, is_damaged: bool) -> bool {
        let stored = self.copies.get_mut(&copy).and_then(|copy| copy.objects.get_mut(object));
        stored
            .filter(|stored| !stored.data.is_empty())
            .map(|stored| stored.is_damaged = is_damaged)
            .is_some()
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
        partial.map(|(object, _)| object.data.len() as u64).sum()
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
        let Chunk { object: id, meta, start, data, omap, next } = chunk;
        let mut object = match self.partial.remove(&id) {
            _ if start == Progress::default() => Object::default(),
            Some((object, end)) if end == start && object.version == meta.version => object,
            _ => return Err(InvariantBroken::ChunkOutOfPlace(id)),
        };
        (object.version, object.attributes) = (meta.version, meta.attributes);
        object.data.extend_from_slice(&data);
        object.omap.extend(omap);
        match next {
            Some(next) => drop(self.partial.insert(id, (object, next))),
            None if object.data.len() as u64 == meta.size => drop(self.objects.insert(id, object)),
            None => return Err(InvariantBroken::ChunkOutOfPlace(id)),
        }
        Ok(())
    }

    fn usage(&self) -> Usage {
        let bytes = self.objects.values().map(|object| object.data.len() as u64).sum();
        Usage { objects: self.objects.len() as u64, bytes }
    }

    fn read(&self, read: &Read) -> ReadResult {
        match read {
            Read::Object { object, range } => {
                ReadResult::Object(self.objects.get(object).map(|object| {
                    let range = range.within(object.data.len() as u64);
                    let data = object.data[range.start as usize..range.end as usize].to_vec();
                    (object.meta(), data.into())
                }))
            }
            Read::Omap { object, keys } => {
                ReadResult::Omap(self.objects.get(object).map(|object| {
                    let all = object.omap.iter().filter(|(key, _)| keys.admits(key));
                    (object.version, omap_page(all, keys.limit, MAX_OMAP_BATCH_BYTES, false))
                }))
            }
            Read::List(keys) => {
                let mut all: Vec<Listed> = (self.objects.iter())
                    .filter(|(id, _)| id.snapshot == SnapshotId::HEAD && keys.admits(&id.name))
                    .map(|(id, object)| Listed {
                        name: id.name.clone(),
                        version: object.version,
                        size: object.data.len() as u64,
                    })
                    .collect();
                all.sort_by(|a, b| a.name.cmp(&b.name));
                ReadResult::List(page(all.into_iter(), keys.limit))
            }
            Read::Scan { after, limit, .. } => {
                let all = self.objects.iter().filter(|(id, _)| !after.covers(id));
                ReadResult::Scan(page(all.map(|(id, object)| (id.clone(), object.version)), *limit))
            }
            Read::Digests { after, limit, max_bytes, is_deep, .. } => {
                let mut all = self.objects.iter().filter(|(id, _)| !after.covers(id));
                let (mut entries, mut bytes) = (Vec::new(), 0);
                while entries.len() < *limit
                    && (bytes < *max_bytes || !is_deep)
                    && let Some((id, object)) = all.next()
                {
                    bytes += object.data.len() as u64;
                    entries.push((id.clone(), object.digest(*is_deep)));
                }
                ReadResult::Digests(Page { entries, more: all.next().is_some() })
            }
            Read::Chunks { objects, max_bytes } => {
                ReadResult::Chunks(self.chunks(objects, *max_bytes))
            }
        }
    }

    fn chunks(&self, objects: &[(ObjectId, Progress)], mut room: usize) -> Vec<Option<Chunk>> {
        let mut chunks = Vec::new();
        for (id, start) in objects {
            let is_first = chunks.is_empty();
            let readable = self.objects.get(id).filter(|object| !object.is_damaged);
            let chunk = readable.map(|object| object.chunk(id, start, room, is_first));
            let is_partial = chunk.as_ref().is_some_and(|chunk| chunk.next.is_some());
            room = room.saturating_sub(chunk.as_ref().map_or(0, Chunk::bytes));
            if is_first || !is_partial {
                chunks.push(chunk);
            }
            if is_partial {
                break;
            }
        }
        chunks
    }
}

impl Object {
    fn meta(&self) -> ObjectMeta {
        let size = self.data.len() as u64;
        ObjectMeta { version: self.version, size, attributes: self.attributes.clone() }
    }

    fn digest(&self, is_deep: bool) -> Result<Digest, Unreadable> {
        let mut digester = Digester::new(&self.meta());
        if is_deep {
            digester.data(&self.data);
            self.omap.iter().for_each(|(key, value)| digester.entry(key, value));
        }
        (!is_deep || !self.is_damaged)
            .then(|| digester.finish())
            .ok_or(Unreadable { version: Some(self.version) })
    }

    fn chunk(&self, id: &ObjectId, start: &Progress, room: usize, must_advance: bool) -> Chunk {
        let from = (start.offset as usize).min(self.data.len());
        let to = self.data.len().min(from + room);
        let omap = if to < self.data.len() {
            Page { entries: Vec::new(), more: true }
        } else {
            let after = start.omap_after.clone().map_or(Bound::Unbounded, Bound::Excluded);
            let rest = self.omap.range((after, Bound::Unbounded));
            omap_page(rest, usize::MAX, room - (to - from), must_advance && from == to)
        };
        let last_key = omap.entries.last().map(|(key, _)| key).or(start.omap_after.as_ref());
        Chunk {
            object: id.clone(),
            meta: self.meta(),
            start: start.clone(),
            data: self.data[from..to].to_vec().into(),
            next: omap.more.then(|| Progress { offset: to as u64, omap_after: last_key.cloned() }),
            omap: omap.entries,
        }
    }
}

fn page<T>(mut all: impl Iterator<Item = T>, limit: usize) -> Page<T> {
    Page { entries: all.by_ref().take(limit).collect(), more: all.next().is_some() }
}

fn omap_page<'a>(
    all: impl Iterator<Item = (&'a String, &'a Payload)>,
    limit: usize,
    max_bytes: usize,
    at_least_one: bool,
) -> Page<OmapEntry> {
    let (mut entries, mut bytes) = (Vec::new(), 0);
    for (key, value) in all {
        bytes += key.len() + value.len();
        if entries.len() == limit || (bytes > max_bytes && !(at_least_one && entries.is_empty())) {
            return Page { entries, more: true };
        }
        entries.push((key.clone(), value.clone()));
    }
    Page { entries, more: false }
}
