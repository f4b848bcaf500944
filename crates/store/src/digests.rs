//! Reads objects for a scrub, a bounded piece at a time.

use shoal_protocol::client::KeyRange;
use shoal_protocol::object::{Digest, ObjectId, Page};
use shoal_store_model::Digester;

use crate::error::Result;
use crate::keys;
use crate::manifest::Manifest;
use crate::view::{Entry, State, View};

const PIECE_BYTES: usize = 1 << 20;

impl View {
    pub(crate) fn digests(
        &self,
        mut objects: impl Iterator<Item = Entry>,
        limit: usize,
        max_bytes: u64,
        is_deep: bool,
    ) -> Result<Page<(ObjectId, Option<Digest>)>> {
        let (mut entries, mut bytes) = (Vec::new(), 0);
        while entries.len() < limit
            && (bytes < max_bytes || !is_deep)
            && let Some(entry) = objects.next()
        {
            let key = entry.key()?;
            let manifest = self.record::<Manifest>(&key.to_vec()).ok().flatten();
            bytes += manifest.as_ref().map_or(0, |manifest| manifest.size);
            let digest = manifest.and_then(|manifest| self.digest(&manifest, is_deep).ok());
            entries.push((keys::parse_object(&key)?, digest));
        }
        Ok(Page { entries, more: objects.next().is_some() })
    }

    fn digest(&self, manifest: &Manifest, is_deep: bool) -> Result<Digest> {
        let mut digester = Digester::new(&manifest.meta());
        if !is_deep {
            return Ok(digester.finish());
        }
        for start in (0..manifest.size).step_by(PIECE_BYTES) {
            digester
                .data(&self.data(manifest, start..manifest.size.min(start + PIECE_BYTES as u64))?);
        }
        let mut rest = KeyRange { prefix: String::new(), after: None, limit: usize::MAX };
        loop {
            let mut page = self.omap(manifest, &rest, PIECE_BYTES, true)?;
            page.entries.iter().for_each(|(key, value)| digester.entry(key, value));
            if !page.more {
                return Ok(digester.finish());
            }
            rest.after = page.entries.pop().map(|(key, _)| key);
        }
    }
}
