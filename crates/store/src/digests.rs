//! Reads objects for a scrub, a bounded piece at a time.

use bytes::Bytes;
use shoal_map::Version;
use shoal_protocol::object::{Digests, ObjectId, Page, Unreadable};
use shoal_protocol::pg::CopyId;
use shoal_store_model::Digester;

use crate::engine::Via;
use crate::error::Result;
use crate::files::Files;
use crate::keys::{self, Kind, NUMBER_PREFIX_BYTES};
use crate::manifest::Manifest;
use crate::records::damaged;
use crate::view::{Entry, State, View};

const PIECE_BYTES: usize = 4 << 20;

/// A view that reads files and blob files from the disk itself, past every cache.
struct Uncached<'a> {
    view: &'a View,
    files: Files,
}

impl View {
    pub(crate) fn digests<'a>(
        &self,
        copy: CopyId,
        mut objects: impl Iterator<Item = Entry<'a>>,
        limit: usize,
        max_bytes: u64,
        is_deep: bool,
    ) -> Result<Digests> {
        let disk = Uncached { view: self, files: self.files.uncached() };
        let (mut entries, mut bytes) = (Vec::new(), 0);
        while entries.len() < limit
            && (bytes < max_bytes || !is_deep)
            && let Some(entry) = objects.next()
        {
            let key = entry.key()?;
            let object = keys::parse_object(&key)?;
            let manifest = if is_deep { disk.record(&key) } else { self.record(&key) };
            let digest = manifest.and_then(|manifest| {
                let manifest: Manifest = manifest.ok_or_else(|| damaged(&key, "is missing"))?;
                bytes += manifest.size;
                let mut digester = Digester::new(&manifest.meta());
                if is_deep {
                    disk.digest_contents(&manifest, &mut digester)?;
                }
                Ok(digester.finish())
            });
            let digest = digest.map_err(|error| {
                tracing::error!(pg = %copy.pg, ?object, "a scrub cannot read an object: {error}");
                Unreadable { version: self.version_of(copy, &key, &object) }
            });
            entries.push((object, digest));
        }
        if is_deep {
            // What is only in the journal was read from memory, so it is written out afresh.
            self.snapshot.engine.wish_for_checkpoint();
        }
        Ok(Page { entries, more: objects.next().is_some() })
    }

    /// The manifest and the index of names each have it.
    fn version_of(&self, copy: CopyId, key: &[u8], object: &ObjectId) -> Option<Version> {
        let manifest: Option<Manifest> = self.record(key).ok().flatten();
        let named = || self.named(copy, object).ok().map(|named| named.version);
        manifest.map(|manifest| manifest.version).or_else(named)
    }
}

impl Uncached<'_> {
    fn digest_contents(&self, manifest: &Manifest, digester: &mut Digester) -> Result<()> {
        for start in (0..manifest.size).step_by(PIECE_BYTES) {
            let end = manifest.size.min(start + PIECE_BYTES as u64);
            digester.data(&self.data(manifest, start..end)?);
        }
        let omap = manifest.omap.map(|number| keys::under(Kind::Omap.numbered(number)));
        for entry in self.view.entries(omap) {
            let key = entry.key()?;
            let value = self.value(&key)?.ok_or_else(|| damaged(&key, "is missing"))?;
            digester.entry(keys::parse_text(&key, NUMBER_PREFIX_BYTES)?, &value);
        }
        Ok(())
    }
}

impl State for Uncached<'_> {
    fn value(&self, key: &[u8]) -> Result<Option<Bytes>> {
        self.view.value_via(key, Via::Disk)
    }

    fn files(&self) -> &Files {
        &self.files
    }
}
