//! The ops that make, change and remove objects.

use bytes::Bytes;
use shoal_map::Version;
use shoal_protocol::object::{Chunk, Mutation, ObjectId, OmapEntry, OmapUpdate, Progress};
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
            let copy = keys::parse_copy(&key)?;
            if let Some(partial) = self.take_partial(copy, key) {
                self.release(copy, partial.manifest);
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
                self.write(copy, &mut manifest, 0, data.0)?;
                self.replace(copy, &object, Some(manifest))
            }
            Mutation::Patch { write, attributes, omap } => {
                let end = write.as_ref().map_or(0, |(offset, data)| offset + data.len() as u64);
                let named = |old: Named| Named { version, size: old.size.max(end), ..old };
                self.edit(copy, &object, expected, named, |group, manifest| {
                    (manifest.version, manifest.attributes) = (version, attributes);
                    if let Some((offset, data)) = write {
                        group.write(copy, manifest, offset, data.0)?;
                    }
                    group.update_omap(manifest, omap)
                })
            }
            Mutation::Shard { keeps: 0, data, attributes, whole } => {
                let whole = Some(whole);
                let mut manifest = Manifest { version, attributes, whole, ..Manifest::default() };
                self.write(copy, &mut manifest, 0, data.0)?;
                self.replace(copy, &object, Some(manifest))
            }
            Mutation::Shard { keeps, data, attributes, whole } => {
                let named = Named {
                    version,
                    size: keeps + data.len() as u64,
                    whole_size: Some(whole.size),
                };
                self.edit(
                    copy,
                    &object,
                    expected,
                    |_| named,
                    |group, manifest| {
                        (manifest.version, manifest.attributes) = (version, attributes);
                        (manifest.size, manifest.whole) = (keeps, Some(whole));
                        manifest.punch(keeps..u64::MAX);
                        group.release_unused_extents(copy, manifest);
                        group.write(copy, manifest, keeps, data.0)
                    },
                )
            }
            Mutation::Share { from, version: expected } => {
                let source = object.relative(from);
                match self.stored(copy, &source)? {
                    Some(Stored::Whole(manifest)) if manifest.version == expected => {
                        let manifest =
                            Manifest { version, ..self.duplicate(copy, &source, manifest) };
                        self.replace(copy, &object, Some(manifest))
                    }
                    Some(Stored::Damaged(named)) if named.version == expected => {
                        self.replace_by_damaged(copy, &object, Named { version, ..named })
                    }
                    // Peering may ask for this at each start, so it must not stop the OSD.
                    _ => {
                        tracing::error!(?source, %expected, "it is not here, so its copy is stored as damaged");
                        self.replace_by_damaged(
                            copy,
                            &object,
                            Named { version, size: 0, whole_size: None },
                        )
                    }
                }
            }
        }
    }

    /// Changes the object in place, or creates it. Of a damaged one, only the index moves on.
    fn edit(
        &mut self,
        copy: CopyId,
        object: &ObjectId,
        expected: Version,
        if_damaged: impl FnOnce(Named) -> Named,
        change: impl FnOnce(&mut Self, &mut Manifest) -> Result<()>,
    ) -> Result<()> {
        let old = match self.stored_at(copy, object, expected)? {
            Some(Stored::Damaged(old)) => {
                return self.replace_by_damaged(copy, object, if_damaged(old));
            }
            Some(Stored::Whole(old)) => Some(old),
            None => None,
        };
        let old_size = old.as_ref().map(|old| old.size);
        let mut manifest = old.unwrap_or_default();
        self.count_dead_value(manifest.attribute_bytes());
        change(self, &mut manifest)?;
        self.index(copy, object, old_size, Some(&manifest));
        Ok(())
    }

    pub(super) fn receive(&mut self, copy: CopyId, chunk: Chunk) -> Result<()> {
        let parts = chunk.parts();
        let Chunk { object, meta, start, data, base, omap, next } = chunk;
        let key = Kind::Partial.of_copy_and_object(copy, &object);
        let partial =
            self.ledger.partials.contains(&key).then(|| self.take_partial(copy, key.clone()));
        let gathered = match partial.flatten() {
            stale if start == Progress::default() => {
                stale.into_iter().for_each(|stale| self.release(copy, stale.manifest));
                Manifest::default()
            }
            Some(Partial { manifest, next })
                if next == start && manifest.version == meta.version =>
            {
                manifest
            }
            _ => return Err(InvariantBroken::ChunkOutOfPlace(object).into()),
        };
        let (version, attributes, whole) = (meta.version, meta.attributes, meta.whole);
        let mut manifest = Manifest { version, attributes, whole, ..gathered };
        if base.is_none() && !manifest.may_share {
            self.write(copy, &mut manifest, start.offset, data.0)?;
        } else {
            // Nothing is merged or copied out: an extent may be shared by the chunks to come too.
            let base = base.map(|base| self.base(copy, &object, &base)).transpose()?.flatten();
            let parts = parts.ok_or_else(|| InvariantBroken::ChunkOutOfPlace(object.clone()))?;
            for (offsets, carried) in parts {
                manifest.size = offsets.end;
                match carried {
                    Some(data) => self.place(&mut manifest, offsets.start, data)?,
                    None => self.share(copy, &mut manifest, base.as_ref(), offsets),
                }
            }
        }
        self.set_omap_entries(&mut manifest, omap);
        match next {
            Some(next) => {
                self.totals(copy).bytes += counted_bytes(&manifest);
                self.ledger.partials.insert(key.clone());
                self.put_record(key, &Partial { manifest, next });
            }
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
            self.release(copy, old);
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

    /// An empty manifest never decodes, whereas the old one might be read again later, and pass for
    /// the new version.
    pub(super) fn replace_by_damaged(
        &mut self,
        copy: CopyId,
        object: &ObjectId,
        new: Named,
    ) -> Result<()> {
        let blank = Manifest { size: new.size, ..Manifest::default() };
        self.replace(copy, object, Some(blank))?;
        self.put(keys::object(copy, object), Bytes::new());
        self.put_record(keys::index(copy, object), &new);
        Ok(())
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
        let name = keys::index(copy, object);
        match new {
            Some(new) => {
                if old_size.is_some() {
                    self.count_dead(2 * key.len() + new.inline_bytes());
                }
                self.put_record(key, new);
                self.put_record(name, &new.named());
            }
            None => [name, key].into_iter().for_each(|key| self.remove(key)),
        }
    }

    /// A damaged one is dropped too, or the store could never open again.
    fn take_partial(&mut self, copy: CopyId, key: Key) -> Option<Partial> {
        self.ledger.partials.remove(&key);
        let partial = self.record(&key).transpose()?;
        self.remove(key);
        let partial: Partial = partial
            .inspect_err(|error| tracing::error!("dropping a partial object: {error}"))
            .ok()?;
        self.totals(copy).bytes -= counted_bytes(&partial.manifest);
        Some(partial)
    }

    fn update_omap(&mut self, manifest: &mut Manifest, update: OmapUpdate) -> Result<()> {
        self.own_omap(manifest, &update)?;
        if update.clear {
            self.release_omap(manifest);
        }
        if let Some(number) = manifest.omap {
            update.remove.iter().try_for_each(|key| self.remove_data(keys::omap(number, key)))?;
        }
        if manifest.omap.is_some() {
            // Any of these may replace a value, and to find out would cost a read.
            for (key, value) in &update.set {
                self.count_dead(key.len());
                self.count_dead_value(value.len() as u64);
            }
        }
        self.set_omap_entries(manifest, update.set);
        Ok(())
    }

    fn set_omap_entries(&mut self, manifest: &mut Manifest, entries: Vec<OmapEntry>) {
        for (key, value) in entries {
            let number = *manifest.omap.get_or_insert_with(|| self.next_number());
            self.put(keys::omap(number, &key), value.0);
        }
    }

    pub(super) fn release(&mut self, copy: CopyId, mut manifest: Manifest) {
        self.release_omap(&mut manifest);
        self.count_dead_value(manifest.inline_bytes() as u64 + manifest.attribute_bytes());
        manifest.pieces.clear();
        self.release_unused_extents(copy, &mut manifest);
    }

    /// The entries go later, a few with each group, because there may be any number of them.
    fn release_omap(&mut self, manifest: &mut Manifest) {
        if let Some(number) = manifest.omap.take()
            && !(manifest.may_share && self.disown(keys::omap_owners(number)))
        {
            self.put(Kind::DeadOmap.numbered(number), Bytes::new());
            self.garbage.omaps.push(number);
        }
    }
}

/// What a partly received object shares is taken off its copy's bytes, so its size must be in them.
fn counted_bytes(partial: &Manifest) -> u64 {
    if partial.may_share { partial.size } else { 0 }
}
