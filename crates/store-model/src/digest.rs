use shoal_protocol::object::{Digest, ObjectMeta};
use xxhash_rust::xxh3::Xxh3;

/// Works out a [`Digest`]. For a deep one, give it all of the data in order, holes as zeros, and
/// then every omap entry in order.
pub struct Digester {
    digest: Digest,
    hasher: Xxh3,
}

impl Digester {
    pub fn new(meta: &ObjectMeta) -> Self {
        let digest = Digest { version: meta.version, size: meta.size, checksum: 0 };
        let mut digester = Self { digest, hasher: Xxh3::new() };
        digester.hasher.update(&(meta.attributes.len() as u64).to_le_bytes());
        meta.attributes.iter().for_each(|(name, value)| digester.entry(name, value.as_bytes()));
        digester
    }

    pub fn data(&mut self, piece: &[u8]) {
        self.hasher.update(piece);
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
