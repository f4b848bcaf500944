//! Reads objects for recovery, a bounded chunk at a time.

use bytes::Bytes;
use shoal_protocol::client::KeyRange;
use shoal_protocol::object::{Base, Chunk, ObjectId, Page, Progress, SnapshotId, Wanted};
use shoal_protocol::pg::CopyId;

use crate::courtesy::Courtesy;
use crate::error::Result;
use crate::keys::{self, Kind};
use crate::manifest::{ExtentId, Manifest};
use crate::view::{State, Sweep, View};

/// An object's manifest, if it exists.
type Present = Result<Option<Manifest>>;

impl View {
    pub(crate) fn chunks(
        &self,
        copy: CopyId,
        objects: &[Wanted],
        mut room: usize,
    ) -> Vec<Option<Chunk>> {
        let (mut chunks, mut courtesy) = (Vec::new(), Courtesy::new());
        let key = |wanted: &Wanted| keys::object(copy, &wanted.object);
        let manifests = self.sweep(objects.iter().map(key));
        let mut manifests = objects.iter().map(|wanted| manifests.record(&key(wanted)));
        let likely = enough_to_fill(room, manifests.by_ref().inspect(|_| courtesy.step()));
        // Of any other, only a part may be read.
        let whole = objects.iter().zip(&likely).filter_map(|(wanted, present)| {
            let manifest = present.as_ref().ok()?.as_ref()?;
            (wanted.start.offset == 0 && manifest.size <= room as u64).then_some(manifest)
        });
        let extents = self.sweep(whole.flat_map(small_extents));
        for (wanted, present) in objects.iter().zip(likely.into_iter().chain(manifests)) {
            courtesy.step();
            let found = match self.at_version(copy, wanted, present) {
                Ok(Some(it)) => self.chunk(copy, wanted, it, &extents, room, chunks.is_empty()),
                absent => absent.map(|_| Found::Absent),
            };
            match found {
                Ok(Found::Chunk(chunk)) => {
                    room = room.saturating_sub(chunk.bytes());
                    let has_more = chunk.next.is_some();
                    chunks.push(Some(chunk));
                    if has_more {
                        break;
                    }
                }
                Ok(Found::TooLarge) => break,
                Ok(Found::Absent) => chunks.push(None),
                Err(error) => {
                    let object = &wanted.object;
                    tracing::error!(pg = %copy.pg, ?object, "cannot read for recovery: {error}");
                    chunks.push(None);
                }
            }
        }
        chunks
    }

    fn chunk(
        &self,
        copy: CopyId,
        wanted: &Wanted,
        manifest: Manifest,
        extents: &Sweep,
        room: usize,
        may_split: bool,
    ) -> Result<Found> {
        let Wanted { object, start, .. } = wanted;
        let base = self.base(copy, wanted).filter(|_| manifest.may_share);
        let shared = base.iter().flat_map(|(_, base)| manifest.shared_with(base));
        let rest = start.offset.min(manifest.size)..manifest.size;
        let (ranges, carried, offset) = Base::cut(shared, rest, room as u64);
        let length: usize = carried.iter().map(|part| (part.end - part.start) as usize).sum();
        let rest =
            KeyRange { prefix: String::new(), after: start.omap_after.clone(), limit: usize::MAX };
        let omap = if offset == manifest.size {
            self.omap(&manifest, &rest, room - length, may_split && length == 0)?
        } else {
            Page { entries: Vec::new(), more: true }
        };
        if omap.more && !may_split {
            return Ok(Found::TooLarge);
        }
        let omap_after = omap.entries.last().map(|(key, _)| key.clone()).or(rest.after);
        let mut data: Vec<Bytes> =
            carried.into_iter().map(|part| extents.data(&manifest, part)).collect::<Result<_>>()?;
        let base = base.filter(|_| !ranges.is_empty());
        Ok(Found::Chunk(Chunk {
            object: object.clone(),
            meta: manifest.meta(),
            start: start.clone(),
            data: if data.len() == 1 { data.remove(0).into() } else { data.concat().into() },
            base: base.map(|(snapshot, base)| Base { snapshot, version: base.version, ranges }),
            omap: omap.entries,
            next: omap.more.then_some(Progress { offset, omap_after }),
        }))
    }

    fn at_version(
        &self,
        copy: CopyId,
        Wanted { object, version, .. }: &Wanted,
        present: Present,
    ) -> Present {
        let is_wanted = |manifest: &Manifest| manifest.version == *version;
        if present.iter().flatten().any(is_wanted) {
            return present;
        }
        let undone = |of: &ObjectId| {
            let all = self.entries(Some(keys::under(Kind::Undo.of_copy_and_object(copy, of))));
            all.filter_map(|entry| Some(entry.record::<Manifest>().ok()?.1)).find(is_wanted)
        };
        let stored = |of: &ObjectId| self.manifest(copy, of).ok().flatten().filter(is_wanted);
        let in_clone = || {
            let clones = self.clones_of(copy, object).ok()?.entries.into_iter().rev();
            let mut listed = clones.filter(|(_, it)| it.version == *version);
            listed.find_map(|(clone, _)| stored(&object.relative(clone.snapshot)))
        };
        let head = object.relative(SnapshotId::HEAD);
        let found = undone(object).or_else(|| stored(&head)).or_else(|| undone(&head));
        found.or_else(in_clone).map_or(present, |found| Ok(Some(found)))
    }

    /// A relative that cannot be read is passed over, as the chunk can do without.
    fn base(&self, copy: CopyId, wanted: &Wanted) -> Option<(SnapshotId, Manifest)> {
        wanted.same_family_but.as_ref()?;
        let manifest =
            |snapshot| self.manifest(copy, &wanted.object.relative(snapshot)).ok().flatten();
        let clones = self.clones_of(copy, &wanted.object).ok()?.entries.into_iter();
        let head = manifest(SnapshotId::HEAD).map(|_| SnapshotId::HEAD);
        let snapshot = wanted.base_among(clones.map(|(clone, _)| clone.snapshot).chain(head))?;
        Some((snapshot, manifest(snapshot)?))
    }
}

fn enough_to_fill(room: usize, manifests: impl Iterator<Item = Present>) -> Vec<Present> {
    let (mut taken, mut bytes) = (Vec::new(), 0);
    for present in manifests {
        bytes += present.iter().flatten().map(|it| it.size + it.attribute_bytes()).sum::<u64>();
        taken.push(present);
        if bytes >= room as u64 {
            break;
        }
    }
    taken
}

fn small_extents(manifest: &Manifest) -> impl Iterator<Item = keys::Key> {
    manifest.extents.keys().filter_map(|id| match id {
        ExtentId::Value(number) => Some(Kind::Extent.numbered(*number)),
        ExtentId::File(_) => None,
    })
}

enum Found {
    Chunk(Chunk),
    TooLarge,
    Absent,
}
