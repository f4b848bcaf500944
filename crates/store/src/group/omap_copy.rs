//! Gives an object its own copy of a shared omap, before a change to it.
//!
//! So that no group grows with an omap's size, the copy is made ahead of the transaction, over as many
//! groups as it takes. Until a manifest has it, it is marked as dead, so that a restart removes it.

use std::ops::Bound::Included;

use bytes::Bytes;
use shoal_protocol::object::{Mutation, ObjectId, OmapUpdate};
use shoal_store_model::{StoreOp, Transaction};

use super::Group;
use crate::error::{Result, StoreError};
use crate::keys::{self, Key, Kind, NUMBER_PREFIX_BYTES};
use crate::manifest::Manifest;
use crate::records::seal;
use crate::view::{State, Stored};

/// One that is being made, for the next transaction.
pub(crate) struct OmapCopy {
    old: u64,
    new: u64,
    /// The key at which it goes on, unless it is whole.
    next: Option<Key>,
}

impl Group<'_> {
    /// Copies a part of the first omap that the transaction edits, if that will be shared by then. False
    /// if more is left to copy, in the next group.
    pub(crate) fn prepare(&mut self, transaction: &Transaction, max_bytes: usize) -> Result<bool> {
        let Transaction { copy, ops, .. } = transaction;
        let first = ops.iter().enumerate().find_map(|(index, op)| Some((index, edited_by(op)?)));
        if let Some((index, object)) = first
            && let Some(Stored::Whole(manifest)) = self.stored(*copy, object)?
            && let Some(omap) = manifest.omap
            && (self.shares_omap(&manifest) || ops[..index].iter().any(|op| clones(op, object)))
        {
            return self.copy_omap(omap, max_bytes.min(self.tuning.group_bytes));
        }
        Ok(true)
    }

    pub(super) fn own_omap(&mut self, manifest: &mut Manifest, update: &OmapUpdate) -> Result<()> {
        if !edits(update) {
            return Ok(());
        }
        if let Some(old) = manifest.omap.filter(|_| self.shares_omap(manifest)) {
            self.copy_omap(old, usize::MAX)?;
            let OmapCopy { new, .. } = self.ledger.omap_copy.take().expect("it was just made");
            self.remove(Kind::DeadOmap.numbered(new));
            self.disown(keys::omap_owners(old));
            manifest.omap = Some(new);
        }
        // The original is about to change.
        self.drop_omap_copy();
        Ok(())
    }

    /// For one that turns out not to be needed, as when its manifest has become unreadable.
    pub(super) fn drop_omap_copy(&mut self) {
        self.garbage.omaps.extend(self.ledger.omap_copy.take().map(|unused| unused.new));
    }

    /// Goes on until the group has `max_bytes`, and says whether the copy is whole.
    fn copy_omap(&mut self, old: u64, max_bytes: usize) -> Result<bool> {
        let OmapCopy { new, next, .. } = match self.ledger.omap_copy.take_if(|it| it.old == old) {
            Some(begun) => begun,
            None => self.begin_omap_copy(old)?,
        };
        let (end, mut rest) = (keys::under(Kind::Omap.numbered(old)).1, None);
        for entry in self.view.entries(next.map(|next| (Included(next), end))) {
            let key = entry.key()?;
            if self.engine_bytes >= max_bytes {
                rest = Some(key);
                break;
            }
            self.copy_entry(&key, new)?;
        }
        let is_whole = rest.is_none();
        self.ledger.omap_copy = Some(OmapCopy { old, new, next: rest });
        Ok(is_whole)
    }

    /// With the entries that this group has written, which its view lacks.
    fn begin_omap_copy(&mut self, old: u64) -> Result<OmapCopy> {
        self.drop_omap_copy();
        let (first, new) = (Kind::Omap.numbered(old), self.next_number());
        self.put(Kind::DeadOmap.numbered(new), Bytes::new());
        let pending = self.changes.range(keys::under(first.clone())).map(|(key, _)| key.clone());
        Vec::from_iter(pending).iter().try_for_each(|key| self.copy_entry(key, new))?;
        Ok(OmapCopy { old, new, next: Some(first) })
    }

    fn copy_entry(&mut self, key: &[u8], to_omap: u64) -> Result<()> {
        let new = keys::followed(Kind::Omap.numbered(to_omap), &key[NUMBER_PREFIX_BYTES..]);
        match self.value(key) {
            Ok(value) => value.into_iter().for_each(|value| self.put(new.clone(), value)),
            Err(error @ StoreError::Exhausted(_)) => return Err(error),
            // Sealed for another key, it is as unreadable as the original.
            Err(_) => drop(self.changes.insert(new, Some(seal(key, Bytes::new())))),
        }
        Ok(())
    }
}

/// The object whose omap it edits.
fn edited_by(op: &StoreOp) -> Option<&ObjectId> {
    match op {
        StoreOp::Mutate { object, mutation: Mutation::Patch { omap, .. }, .. } => {
            edits(omap).then_some(object)
        }
        _ => None,
    }
}

fn clones(op: &StoreOp, source: &ObjectId) -> bool {
    matches!(op, StoreOp::Mutate { object, mutation: Mutation::Share { from, .. }, .. }
        if object.relative(*from) == *source)
}

fn edits(update: &OmapUpdate) -> bool {
    !(update.clear || update.set.is_empty() && update.remove.is_empty())
}
