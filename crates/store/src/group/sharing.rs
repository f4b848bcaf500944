//! Extents and omaps that several manifests of one family list: clones, and what undoes a change.
//!
//! A count is kept only of the owners beyond the first, so what is never shared costs nothing.

use std::ops::Range;

use shoal_map::Version;
use shoal_protocol::object::{Base, ObjectId};
use shoal_protocol::pg::CopyId;

use super::Group;
use crate::error::{Result, StoreError};
use crate::keys::{self, Key};
use crate::manifest::{Extent, ExtentId, LOST_EXTENT, Manifest, Piece, Source, length_of};
use crate::records::Named;
use crate::view::{State, Stored};

impl Group<'_> {
    /// A second manifest with all that the object has.
    pub(super) fn duplicate(
        &mut self,
        copy: CopyId,
        of: &ObjectId,
        mut manifest: Manifest,
    ) -> Manifest {
        self.mark_shared(copy, of, &mut manifest);
        manifest.extents.iter().for_each(|(id, extent)| self.own_extent(copy, *id, extent));
        manifest.omap.into_iter().for_each(|number| self.own(keys::omap_owners(number)));
        manifest
    }

    /// The manifest of a chunk's base. `None` if it is damaged, or is not what the sender took it for.
    pub(super) fn base(
        &mut self,
        copy: CopyId,
        of: &ObjectId,
        base: &Base,
    ) -> Result<Option<Manifest>> {
        let object = of.relative(base.snapshot);
        match self.stored(copy, &object)? {
            Some(Stored::Whole(mut manifest)) if manifest.version == base.version => {
                self.mark_shared(copy, &object, &mut manifest);
                Ok(Some(manifest))
            }
            _ => {
                tracing::error!(
                    ?object,
                    "cannot share its data, so a relative is stored as damaged"
                );
                Ok(None)
            }
        }
    }

    /// Appends a range of the base.
    pub(super) fn share(
        &mut self,
        copy: CopyId,
        manifest: &mut Manifest,
        base: Option<&Manifest>,
        range: Range<u64>,
    ) {
        let Some(base) = base else {
            let source = Source::Extent(LOST_EXTENT, 0..length_of(&range));
            manifest
                .extents
                .insert(LOST_EXTENT, Extent { length: 0, block_bytes: 0, checksums: Vec::new() });
            return manifest.pieces.push(Piece { offset: range.start, source });
        };
        manifest.may_share = true;
        for piece in base.within(range) {
            if let Source::Extent(id, _) = piece.source
                && manifest.extents.insert(id, base.extents[&id].clone()).is_none()
            {
                self.own_extent(copy, id, &base.extents[&id]);
            }
            manifest.pieces.push(piece);
        }
    }

    /// Nothing is kept of a damaged manifest, so an undo leaves the object damaged.
    pub(super) fn keep_undo(
        &mut self,
        copy: CopyId,
        object: &ObjectId,
        counter: u64,
    ) -> Result<()> {
        if let Some(Stored::Whole(manifest)) = self.stored(copy, object)? {
            let kept = self.duplicate(copy, object, manifest);
            self.totals(copy).bytes += kept.size;
            self.put_record(keys::undo(copy, object, counter), &kept);
        }
        Ok(())
    }

    pub(super) fn undo(
        &mut self,
        copy: CopyId,
        object: &ObjectId,
        counter: u64,
        version: Version,
    ) -> Result<()> {
        match self.take_undo(copy, keys::undo(copy, object, counter))? {
            Some(kept) if kept.version == version => self.replace(copy, object, Some(kept)),
            other => {
                other.into_iter().for_each(|kept| self.release(copy, kept));
                self.replace_by_damaged(copy, object, Named { version, size: 0, whole_size: None })
            }
        }
    }

    pub(super) fn drop_undo(&mut self, copy: CopyId, key: Key) -> Result<()> {
        self.take_undo(copy, key)?.into_iter().for_each(|kept| self.release(copy, kept));
        Ok(())
    }

    /// Says whether other owners are left. One whose count is damaged is never freed.
    pub(super) fn disown(&mut self, key: Key) -> bool {
        match self.record::<u64>(&key) {
            Ok(None) => return false,
            Ok(Some(1)) => self.remove(key),
            Ok(Some(others)) => self.put_record(key, &(others - 1)),
            Err(error) => tracing::error!("cannot tell whether data is still in use: {error}"),
        }
        true
    }

    pub(super) fn shares_any(&self, manifest: &Manifest, span: Range<u64>) -> bool {
        let is_shared = |piece: Piece| matches!(piece.source, Source::Extent(id, _) if self.has_others(&keys::owners(id)));
        manifest.may_share && manifest.within(span).any(is_shared)
    }

    pub(super) fn shares_omap(&self, manifest: &Manifest) -> bool {
        manifest.may_share
            && manifest.omap.is_some_and(|it| self.has_others(&keys::omap_owners(it)))
    }

    fn has_others(&self, key: &[u8]) -> bool {
        !matches!(self.value(key), Ok(None))
    }

    fn own(&mut self, key: Key) {
        // A count that cannot be read may have been anything.
        let others = self.record::<u64>(&key).unwrap_or(Some(u64::MAX / 2));
        self.put_record(key, &(others.unwrap_or(0) + 1));
    }

    fn own_extent(&mut self, copy: CopyId, id: ExtentId, extent: &Extent) {
        self.own(keys::owners(id));
        self.totals(copy).shared_bytes += extent.length;
    }

    fn mark_shared(&mut self, copy: CopyId, object: &ObjectId, manifest: &mut Manifest) {
        if !std::mem::replace(&mut manifest.may_share, true) {
            self.put_record(keys::object(copy, object), manifest);
        }
    }

    fn take_undo(&mut self, copy: CopyId, key: Key) -> Result<Option<Manifest>> {
        let kept = match self.record::<Manifest>(&key) {
            Ok(None) => return Ok(None),
            Err(error @ StoreError::Exhausted(_)) => return Err(error),
            read => {
                read.inspect_err(|error| tracing::error!("cannot undo: {error}")).ok().flatten()
            }
        };
        self.totals(copy).bytes -= kept.as_ref().map_or(0, |kept| kept.size);
        self.remove(key);
        Ok(kept)
    }
}
