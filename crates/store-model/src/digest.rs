use shoal_protocol::object::{Digest, ObjectMeta};
use xxhash_rust::xxh3::Xxh3;

/// Works out a [`Digest`]. For a deep one, give it all of the data in order, holes as zeros, and
/// then every omap entry in order. All shards of an object have one digest, as their data is left out.
pub struct Digester {
    digest: Digest,
    hasher: Xxh3,
    is_shard: bool,
}

impl Digester {
    pub fn new(meta: &ObjectMeta) -> Self {
        let digest = Digest { version: meta.version, size: meta.whole_size(), checksum: 0 };
        let mut digester = Self { digest, hasher: Xxh3::new(), is_shard: meta.whole.is_some() };
        if let Some(whole) = &meta.whole {
            digester.hasher.update(&meta.size.to_le_bytes());
            digester.hasher.update(&whole.tail);
        }
        digester.hasher.update(&(meta.attributes.len() as u64).to_le_bytes());
        meta.attributes.iter().for_each(|(name, value)| digester.entry(name, value.as_bytes()));
        digester
    }

    pub fn data(&mut self, piece: &[u8]) {
        if !self.is_shard {
            self.hasher.update(piece);
        }
    }

    pub fn entry(&mut self, key: &str, value: &[u8]) {
        for part in [key.as_bytes(), value] {
            self.hasher.update(&(part.len() as u64).to_le_bytes());
            self.hasher.update(part);
        }
    }

    pub fn finish(self) -> Digest {
        Digest { checksum: self.hasher.digest(), ..self.digest }
    }
}
