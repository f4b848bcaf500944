//! Reads objects for recovery, a bounded chunk at a time.

use bytes::Bytes;
use shoal_protocol::client::KeyRange;
use shoal_protocol::object::{Base, Chunk, Page, Progress, SnapshotId, Wanted};
use shoal_protocol::pg::CopyId;

use crate::courtesy::Courtesy;
use crate::engine::Via;
use crate::error::Result;
use crate::keys::{self, Kind};
use crate::manifest::Manifest;
use crate::view::{State, Through, View};

impl View {
    pub(crate) fn chunks(
        &self,
        copy: CopyId,
        objects: &[Wanted],
        mut room: usize,
    ) -> Vec<Option<Chunk>> {
        let (mut chunks, mut courtesy) = (Vec::new(), Courtesy::new());
        for wanted @ Wanted { object, .. } in objects {
            courtesy.step();
            match self.chunk(copy, wanted, room, chunks.is_empty()) {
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
                    tracing::error!(pg = %copy.pg, ?object, "cannot read for recovery: {error}");
                    chunks.push(None);
                }
            }
        }
        chunks
    }

    fn chunk(&self, copy: CopyId, wanted: &Wanted, room: usize, may_split: bool) -> Result<Found> {
        let Wanted { object, start, .. } = wanted;
        let Some(manifest) = self.at_version(copy, wanted)? else { return Ok(Found::Absent) };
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
        let mut data: Vec<Bytes> = carried
            .into_iter()
            .map(|part| Through(self, Via::Once).data(&manifest, part))
            .collect::<Result<_>>()?;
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
    ) -> Result<Option<Manifest>> {
        let present = self.manifest(copy, object);
        if !matches!(&present, Ok(Some(manifest)) if manifest.version == *version) {
            for entry in
                self.entries(Some(keys::under(Kind::Undo.of_copy_and_object(copy, object))))
            {
                if let Ok((_, kept)) = entry.record::<Manifest>()
                    && kept.version == *version
                {
                    return Ok(Some(kept));
                }
            }
        }
        present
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

enum Found {
    Chunk(Chunk),
    TooLarge,
    Absent,
}
