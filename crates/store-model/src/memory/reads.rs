//! The answers of a [`super::MemoryStore`].

use std::collections::BTreeMap;
use std::ops::{Bound, Range};

use shoal_protocol::client::KeyRange;
use shoal_protocol::codec::Payload;
use shoal_protocol::object::{
    Base, Chunk, Digest, Listed, MAX_OMAP_BATCH_BYTES, ObjectId, ObjectMeta, OmapEntry, Page,
    Progress, SnapshotId, Unreadable, Wanted,
};

use super::{MemoryCopy, Object};
use crate::{Digester, Read, ReadResult};

/// What two objects are taken to share is found in steps of this.
const SHARED_UNIT: usize = 64;

impl MemoryCopy {
    pub(super) fn read(&self, read: &Read) -> ReadResult {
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
            Read::List(keys) => ReadResult::List(self.list(SnapshotId::HEAD, keys)),
            Read::ListIn(snapshot, keys) => ReadResult::List(self.list(*snapshot, keys)),
            Read::ClonesOf(head) => self.clones(|id| id.name == head.name, usize::MAX),
            Read::Clones { after, limit } => {
                let is_later = |id: &ObjectId| {
                    after
                        .as_ref()
                        .is_none_or(|it| (&id.name, id.snapshot) > (&it.name, it.snapshot))
                };
                self.clones(is_later, *limit)
            }
            Read::Scan { after, limit, .. } => {
                let mut all = self.objects.iter().filter(|(id, _)| !after.covers(id)).peekable();
                let mut entries: Vec<(ObjectId, _)> = Vec::new();
                while let Some((id, object)) = all.next_if(|(id, _)| {
                    entries.len() < *limit
                        || entries.last().is_some_and(|last| last.0.name == id.name)
                }) {
                    entries.push((id.clone(), object.version));
                }
                ReadResult::Scan(Page { entries, more: all.next().is_some() })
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

    fn list(&self, snapshot: SnapshotId, keys: &KeyRange) -> Page<Listed> {
        let later = self.objects.iter().filter(|(id, _)| id.snapshot >= snapshot);
        // The oldest of each family comes last, and stays.
        let oldest: BTreeMap<_, _> =
            later.map(|(id, object)| (&id.name, object.listed(id))).collect();
        let held =
            oldest.into_values().filter(|it| keys.admits(&it.name) && snapshot.follows(it.version));
        page(held, keys.limit)
    }

    fn clones(&self, is_wanted: impl Fn(&ObjectId) -> bool, limit: usize) -> ReadResult {
        let wanted = self.objects.iter().filter(|(id, _)| !id.is_head() && is_wanted(id));
        let mut all: Vec<_> = wanted.map(|(id, object)| (id.clone(), object.listed(id))).collect();
        all.sort_by(|(a, _), (b, _)| (&a.name, a.snapshot).cmp(&(&b.name, b.snapshot)));
        ReadResult::Clones(page(all.into_iter(), limit))
    }

    fn find(&self, Wanted { object: id, version, .. }: &Wanted) -> Option<&Object> {
        let versions_of = |id: ObjectId| {
            let present = self.objects.get(&id);
            let kept = self.undo.iter().filter(move |((_, of), _)| *of == id);
            present.into_iter().chain(kept.map(|(_, kept)| kept))
        };
        let own_or_heads = [id.clone(), id.relative(SnapshotId::HEAD)].map(versions_of);
        let family = self.objects.range(id.family()).map(|(_, relative)| relative);
        let mut all = own_or_heads.into_iter().flatten().chain(family);
        all.find(|it| it.version == *version).or(self.objects.get(id))
    }

    fn chunks(&self, objects: &[Wanted], mut room: usize) -> Vec<Option<Chunk>> {
        let mut chunks = Vec::new();
        for wanted in objects {
            let (is_first, id) = (chunks.is_empty(), &wanted.object);
            let base =
                wanted.base_among(self.objects.range(id.family()).map(|(it, _)| it.snapshot));
            let base = base.map(|snapshot| (snapshot, &self.objects[&id.relative(snapshot)]));
            let readable = self.find(wanted).filter(|object| !object.is_damaged);
            let chunk = readable.map(|object| object.chunk(wanted, base, room, is_first));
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
        ObjectMeta {
            version: self.version,
            size,
            attributes: self.attributes.clone(),
            whole: self.whole.clone(),
        }
    }

    fn listed(&self, id: &ObjectId) -> Listed {
        let size = self.whole.as_ref().map_or(self.data.len() as u64, |whole| whole.size);
        Listed { name: id.name.clone(), version: self.version, size }
    }

    /// Where the two are equal.
    fn shared_with<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = Range<u64>> + 'a {
        let units = self.data.chunks_exact(SHARED_UNIT).zip(other.data.chunks_exact(SHARED_UNIT));
        let equal = (0..).step_by(SHARED_UNIT).zip(units).filter(|(_, (own, its))| own == its);
        equal.map(|(start, _)| start..start + SHARED_UNIT as u64)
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

    fn chunk(
        &self,
        Wanted { object: id, start, .. }: &Wanted,
        base: Option<(SnapshotId, &Self)>,
        room: usize,
        must_advance: bool,
    ) -> Chunk {
        let size = self.data.len() as u64;
        let shared = base.into_iter().flat_map(|(_, base)| self.shared_with(base));
        let (ranges, carried, to) = Base::cut(shared, start.offset.min(size)..size, room as u64);
        let parts =
            carried.into_iter().map(|part| &self.data[part.start as usize..part.end as usize]);
        let data = Vec::from_iter(parts).concat();
        let base = base.filter(|_| !ranges.is_empty());
        let omap = if to < size {
            Page { entries: Vec::new(), more: true }
        } else {
            let after = start.omap_after.clone().map_or(Bound::Unbounded, Bound::Excluded);
            let rest = self.omap.range((after, Bound::Unbounded));
            omap_page(rest, usize::MAX, room - data.len(), must_advance && data.is_empty())
        };
        let last_key = omap.entries.last().map(|(key, _)| key).or(start.omap_after.as_ref());
        Chunk {
            object: id.clone(),
            meta: self.meta(),
            start: start.clone(),
            data: data.into(),
            base: base.map(|(snapshot, base)| Base { snapshot, version: base.version, ranges }),
            next: omap.more.then(|| Progress { offset: to, omap_after: last_key.cloned() }),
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
