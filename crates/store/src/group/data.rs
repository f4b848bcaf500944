//! Writing an object's data, while its manifest stays short and its extents mostly live.

use std::ops::Range;

use bytes::Bytes;
use shoal_protocol::pg::CopyId;

use super::Group;
use crate::error::Result;
use crate::files::bytes_on_disk;
use crate::keys::{self, COUNTER_BITS, Kind};
use crate::manifest::{Extent, ExtentId, MERGED_PIECES, Manifest, Piece, Source, length_of};
use crate::records::{Sealed, seal};
use crate::view::State;

impl Group<'_> {
    pub(super) fn write(
        &mut self,
        copy: CopyId,
        manifest: &mut Manifest,
        offset: u64,
        data: Bytes,
    ) -> Result<()> {
        let is_small_append = offset == manifest.size && data.len() < self.tuning.file_bytes;
        manifest.size = manifest.size.max(offset + data.len() as u64);
        if data.is_empty() {
            return Ok(());
        }
        self.place(manifest, offset, data)?;
        if is_small_append {
            self.merge_tail(manifest)?;
        }
        self.limit_pieces(manifest)?;
        for span in manifest.wasteful_spans() {
            self.rewrite(manifest, span)?;
        }
        self.release_unused_extents(copy, manifest);
        Ok(())
    }

    /// The one place where an extent dies.
    pub(super) fn release_unused_extents(&mut self, copy: CopyId, manifest: &mut Manifest) {
        for (id, extent) in manifest.take_unused() {
            match id {
                _ if manifest.may_share && self.disown(keys::owners(id)) => {
                    let shared = &mut self.totals(copy).shared_bytes;
                    *shared = shared.saturating_sub(extent.length);
                }
                ExtentId::Value(number) => {
                    self.count_dead_value(extent.length);
                    self.remove(Kind::Extent.numbered(number));
                }
                ExtentId::File(number) => {
                    self.ledger.counters.file_bytes -= bytes_on_disk(&extent);
                    self.put(Kind::DeadFile.numbered(number), Bytes::new());
                    self.garbage.files.push(number);
                }
            }
        }
    }

    fn merge_tail(&mut self, manifest: &mut Manifest) -> Result<()> {
        let longest = self.tuning.max_extent_bytes as u64;
        while let Some(span) = manifest.even_tail().filter(|span| length_of(span) <= longest) {
            if self.shares_any(manifest, span.clone()) || !self.rewrite(manifest, span)? {
                break;
            }
        }
        Ok(())
    }

    fn limit_pieces(&mut self, manifest: &mut Manifest) -> Result<()> {
        let by_size = (manifest.size / self.tuning.piece_bytes) as usize;
        let limit = by_size.clamp(MERGED_PIECES, self.tuning.max_pieces);
        while manifest.pieces.len() > limit {
            let before = manifest.pieces.len();
            for span in manifest.merge_candidates() {
                if self.rewrite(manifest, span)? {
                    break;
                }
            }
            if manifest.pieces.len() >= before {
                break;
            }
        }
        Ok(())
    }

    /// Copies a span into new extents, unless it cannot be read. Damage then stays where reads
    /// find it, and neither gains a fresh checksum nor stops writes to the rest of the object.
    fn rewrite(&mut self, manifest: &mut Manifest, span: Range<u64>) -> Result<bool> {
        match self.data(manifest, span.clone()) {
            Ok(data) => self.place(manifest, span.start, data).map(|()| true),
            Err(error) => {
                tracing::error!("cannot merge an object's extents: {error}");
                Ok(false)
            }
        }
    }

    pub(super) fn place(
        &mut self,
        manifest: &mut Manifest,
        mut offset: u64,
        mut data: Bytes,
    ) -> Result<()> {
        let mut index = manifest.punch(offset..offset + data.len() as u64);
        while !data.is_empty() {
            let part = data.split_to(data.len().min(self.tuning.max_extent_bytes));
            let length = part.len() as u64;
            let source = if manifest.inline_bytes() + part.len() <= self.tuning.inline_bytes {
                Source::Inline(part)
            } else {
                let (id, extent) = self.new_extent(part)?;
                manifest.extents.insert(id, extent);
                Source::Extent(id, 0..length)
            };
            manifest.pieces.insert(index, Piece { offset, source });
            (index, offset) = (index + 1, offset + length);
        }
        Ok(())
    }

    /// It starts as its object's hash does. So each flush lays extents out in the order in which
    /// backfill and scrub will read them, and the kernel can read ahead.
    fn next_extent_number(&mut self) -> u64 {
        let count = self.next_number();
        assert!(count >> COUNTER_BITS == 0, "the store has run out of numbers for extents");
        u64::from(self.hash.0 >> (COUNTER_BITS - u32::BITS)) << COUNTER_BITS | count
    }

    fn new_extent(&mut self, data: Bytes) -> Result<(ExtentId, Extent)> {
        if data.len() < self.tuning.file_bytes {
            let number = self.next_extent_number();
            let extent =
                Extent { length: data.len() as u64, block_bytes: 0, checksums: Vec::new() };
            let key = Kind::Extent.numbered(number);
            let sealed = Sealed { is_cold: self.is_cold, ..seal(&key, data) };
            self.put_sealed(key, sealed);
            return Ok((ExtentId::Value(number), extent));
        }
        let counters = &mut self.ledger.counters;
        let number = counters.next_file;
        let extent =
            self.view.files.write(number, &data, self.tuning.block_bytes, &mut self.unsynced)?;
        counters.next_file += 1;
        counters.file_bytes += bytes_on_disk(&extent);
        self.file_bytes += data.len();
        Ok((ExtentId::File(number), extent))
    }
}
