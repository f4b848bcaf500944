//! The ops that make, change and remove objects.

use shoal_map::Version;
use shoal_protocol::object::{
    Chunk, Mutation, ObjectId, OmapEntry, OmapUpdate, Progress, SnapshotId,
};
use shoal_protocol::pg::CopyId;
use shoal_store_model::InvariantBroken;

use super::Group;
use crate::error::Result;
use crate::keys::{self, Key, Kind};
use crate::manifest::Manifest;
use crate::records::{Named, Partial};
use crate::view::{State, Stored};

impl Group<'_> {
    /// Drops the partly received objects whose keys start with `prefix`.
    pub(crate) fn discard_partial(&mut self, prefix: Key) -> Result<()> {
        for key in self.keys(keys::under(prefix))? {
            if let Some(partial) = self.take_partial(key) {
                self.release(partial.manifest);
            }
        }
        Ok(())
    }

    pub(super) fn mutate(
        &mut self,
        copy: CopyId,
        object: ObjectId,
        expected: Version,
        version: Version,
        mutation: Mutation,
    ) -> Result<()> {
        match mutation {
            Mutation::Delete => self.replace(copy, &object, None),
            Mutation::Replace { data, attributes } => {
                let mut manifest = Manifest { version, attributes, ..Manifest::default() };
                self.write(&mut manifest, 0, data.0)?;
                self.replace(copy, &object, Some(manifest))
            }
            Mutation::Patch { write, attributes, omap } => {
                let old = match self.stored_at(copy, &object, expected)? {
                    Some(Stored::Damaged(old)) => {
                        let end = write.map_or(0, |(offset, data)| offset + data.len() as u64);
                        let new = Named { version, size: old.size.max(end) };
                        self.keep_damaged(copy, &object, &old, &new);
                        return Ok(());
                    }
                    Some(Stored::Whole(old)) => Some(old),
                    None => None,
                };
                let old_size = old.as_ref().map(|old| old.size);
                self.ledger.counters.dead_bytes +=
                    old.as_ref().map_or(0, Manifest::attribute_bytes);
                let mut manifest = Manifest { version, attributes, ..old.unwrap_or_default() };
                if let Some((offset, data)) = write {
                    self.write(&mut manifest, offset, data.0)?;
                }
                self.update_omap(&mut manifest, omap)?;
                self.index(copy, &object, old_size, Some(&manifest));
                Ok(())
            }
        }
    }

    pub(super) fn receive(&mut self, copy: CopyId, chunk: Chunk) -> Result<()> {
        let Chunk { object, meta, start, data, omap, next } = chunk;
        let key = Kind::Partial.of_copy_and_object(copy, &object);
        let gathered = match self.take_partial(key.clone()) {
            stale if start == Progress::default() => {
                stale.into_iter().for_each(|stale| self.release(stale.manifest));
                Manifest::default()
            }
            Some(Partial { manifest, next })
                if next == start && manifest.version == meta.version =>
            {
                manifest
            }
            _ => return Err(InvariantBroken::ChunkOutOfPlace(object).into()),
        };
        let end = gathered.size;
        let mut manifest =
            Manifest { version: meta.version, attributes: meta.attributes, ..gathered };
        self.write(&mut manifest, end, data.0)?;
        self.set_omap_entries(&mut manifest, omap);
        match next {
            Some(next) => self.put_record(key, &Partial { manifest, next }),
            None if manifest.size == meta.size => self.replace(copy, &object, Some(manifest))?,
            None => return Err(InvariantBroken::ChunkOutOfPlace(object).into()),
        }
        Ok(())
    }

    /// Nothing of the old object is kept.
    pub(super) fn replace(
        &mut self,
        copy: CopyId,
        object: &ObjectId,
        new: Option<Manifest>,
    ) -> Result<()> {
        let old = self.stored(copy, object)?;
        if old.is_some() || new.is_some() {
            self.index(copy, object, old.as_ref().map(|old| old.named().size), new.as_ref());
        }
        // Only the manifest knows the object's extents, so those of a damaged one stay behind.
        if let Some(Stored::Whole(old)) = old {
            self.release(old);
        }
        Ok(())
    }

    fn stored_at(
        &self,
        copy: CopyId,
        object: &ObjectId,
        expected: Version,
    ) -> Result<Option<Stored>> {
        let stored = self.stored(copy, object)?;
        match stored.as_ref().map_or(Version::ZERO, |stored| stored.named().version) {
            found if found == expected => Ok(stored),
            found => {
                Err(InvariantBroken::WrongPriorVersion { object: object.clone(), expected, found }
                    .into())
            }
        }
    }

    /// Moves on an object whose manifest cannot be read. An empty manifest never decodes, whereas
    /// the old one might be read again later, and pass for the new version.
    fn keep_damaged(&mut self, copy: CopyId, object: &ObjectId, old: &Named, new: &Named) {
        self.totals(copy).bytes += new.size - old.size;
        self.put(keys::object(copy, object), &[]);
        self.put_record(keys::name(copy, &object.name), new);
    }

    /// Keeps the manifest, the index by name and the totals in step.
    fn index(
        &mut self,
        copy: CopyId,
        object: &ObjectId,
        old_size: Option<u64>,
        new: Option<&Manifest>,
    ) {
        let totals = self.totals(copy);
        totals.objects = totals.objects + u64::from(new.is_some()) - u64::from(old_size.is_some());
        totals.bytes = totals.bytes + new.map_or(0, |new| new.size) - old_size.unwrap_or(0);
        let key = keys::object(copy, object);
        let name = (object.snapshot == SnapshotId::HEAD).then(|| keys::name(copy, &object.name));
        match new {
            Some(new) => {
                if old_size.is_some() {
                    self.count_dead(2 * key.len() + new.inline_bytes());
                }
                self.put_record(key, new);
                let named = new.named();
                name.into_iter().for_each(|name| self.put_record(name, &named));
            }
            None => name.into_iter().chain([key]).for_each(|key| self.remove(key)),
        }
    }

    /// A damaged one is dropped too, or the store could never open again.
    fn take_partial(&mut self, key: Key) -> Option<Partial> {
        let partial = self.record(&key).transpose()?;
        self.remove(key);
        partial.inspect_err(|error| tracing::error!("dropping a partial object: {error}")).ok()
    }

    fn update_omap(&mut self, manifest: &mut Manifest, update: OmapUpdate) -> Result<()> {
        if update.clear {
            self.release_omap(manifest);
        }
        if let Some(number) = manifest.omap {
            update.remove.iter().try_for_each(|key| self.remove_data(keys::omap(number, key)))?;
        }
        if manifest.omap.is_some() {
            // Any of these may replace a value, and to find out would cost a read.
            update.set.iter().for_each(|(key, value)| self.count_dead(key.len() + value.len()));
        }
        self.set_omap_entries(manifest, update.set);
        Ok(())
    }

    fn set_omap_entries(&mut self, manifest: &mut Manifest, entries: Vec<OmapEntry>) {
        for (key, value) in entries {
            let number = *manifest.omap.get_or_insert_with(|| self.next_number());
            self.put(keys::omap(number, &key), &value);
        }
    }

    fn release(&mut self, mut manifest: Manifest) {
        self.release_omap(&mut manifest);
        self.ledger.counters.dead_bytes +=
            manifest.inline_bytes() as u64 + manifest.attribute_bytes();
        manifest.pieces.clear();
        self.release_unused_extents(&mut manifest);
    }

    /// The entries go later, a few with each group, because there may be any number of them.
    fn release_omap(&mut self, manifest: &mut Manifest) {
        if let Some(number) = manifest.omap.take() {
            self.put(Kind::DeadOmap.numbered(number), &[]);
            self.garbage.omaps.push(number);
        }
    }
}
