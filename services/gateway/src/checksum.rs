//! The MD5 behind an ETag, and the further checksum that an object or a part may have.

use base64::prelude::{BASE64_STANDARD, Engine};
use crc_fast::CrcAlgorithm;
use md5::{Digest, Md5};
use ring::digest;
use serde::{Deserialize, Serialize};

use crate::error::{Result, fault};

/// Stored by its place here.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Algorithm {
    Crc32,
    Crc32c,
    Crc64Nvme,
    Sha1,
    Sha256,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Checksum {
    pub algorithm: Algorithm,
    pub digest: Vec<u8>,
}

/// What is known of some bytes once they have all passed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Summary {
    pub size: u64,
    pub md5: [u8; 16],
    pub checksum: Option<Checksum>,
}

pub(crate) struct Summer {
    size: u64,
    md5: Md5,
    further: Option<(Algorithm, Hasher)>,
}

enum Hasher {
    Crc(Box<crc_fast::Digest>),
    Sha(Box<digest::Context>),
}

impl Algorithm {
    pub(crate) const ALL: [Self; 5] =
        [Self::Crc32, Self::Crc32c, Self::Crc64Nvme, Self::Sha1, Self::Sha256];

    pub(crate) fn named(name: &str) -> Result<Self> {
        let found = Self::ALL.into_iter().find(|it| it.name().eq_ignore_ascii_case(name));
        found.ok_or_else(|| fault!(NotImplemented, "the checksum {name:?} is not supported"))
    }

    pub(crate) fn name(self) -> &'static str {
        self.facts().0
    }

    pub(crate) fn header(self) -> &'static str {
        self.facts().1
    }

    /// Only those of parts can be put together into that of the whole.
    pub(crate) fn crc(self) -> Option<CrcAlgorithm> {
        match self {
            Self::Crc32 => Some(CrcAlgorithm::Crc32IsoHdlc),
            Self::Crc32c => Some(CrcAlgorithm::Crc32Iscsi),
            Self::Crc64Nvme => Some(CrcAlgorithm::Crc64Nvme),
            Self::Sha1 | Self::Sha256 => None,
        }
    }

    pub(crate) fn parse(self, text: &str) -> Result<Checksum> {
        let digest = BASE64_STANDARD.decode(text).ok().filter(|it| it.len() == self.bytes());
        let header = self.header();
        let digest = digest.ok_or_else(|| {
            fault!(InvalidRequest, "{header} must be {} bytes in base64", self.bytes())
        })?;
        Ok(Checksum { algorithm: self, digest })
    }

    /// The checksum of the parts' checksums.
    pub(crate) fn composite<'a>(self, parts: impl Iterator<Item = &'a Checksum>) -> Checksum {
        let mut hasher = self.hasher();
        parts.for_each(|part| hasher.update(&part.digest));
        self.finish(hasher)
    }

    /// That of the parts' bytes in a row, from each part's checksum and size.
    pub(crate) fn combined<'a>(
        self,
        parts: impl Iterator<Item = (&'a Checksum, u64)>,
    ) -> Option<Checksum> {
        let crc = self.crc()?;
        Some(self.of_number(parts.filter(|(_, size)| *size > 0).fold(0, |whole, (part, size)| {
            let part = part.digest.iter().fold(0, |number, byte| number << 8 | u64::from(*byte));
            crc_fast::checksum_combine(crc, whole, part, size)
        })))
    }

    fn bytes(self) -> usize {
        self.facts().2
    }

    fn facts(self) -> (&'static str, &'static str, usize) {
        match self {
            Self::Crc32 => ("CRC32", "x-amz-checksum-crc32", 4),
            Self::Crc32c => ("CRC32C", "x-amz-checksum-crc32c", 4),
            Self::Crc64Nvme => ("CRC64NVME", "x-amz-checksum-crc64nvme", 8),
            Self::Sha1 => ("SHA1", "x-amz-checksum-sha1", 20),
            Self::Sha256 => ("SHA256", "x-amz-checksum-sha256", 32),
        }
    }

    fn hasher(self) -> Hasher {
        let sha = |algorithm| Hasher::Sha(digest::Context::new(algorithm).into());
        match self.crc() {
            Some(crc) => Hasher::Crc(crc_fast::Digest::new(crc).into()),
            None if self == Self::Sha1 => sha(&digest::SHA1_FOR_LEGACY_USE_ONLY),
            None => sha(&digest::SHA256),
        }
    }

    fn finish(self, hasher: Hasher) -> Checksum {
        match hasher {
            Hasher::Crc(crc) => self.of_number(crc.finalize()),
            Hasher::Sha(sha) => Checksum { algorithm: self, digest: sha.finish().as_ref().into() },
        }
    }

    fn of_number(self, crc: u64) -> Checksum {
        Checksum { algorithm: self, digest: crc.to_be_bytes()[8 - self.bytes()..].into() }
    }
}

impl Checksum {
    pub(crate) fn text(&self) -> String {
        BASE64_STANDARD.encode(&self.digest)
    }
}

impl Summer {
    pub(crate) fn new(algorithm: Option<Algorithm>) -> Self {
        Self { size: 0, md5: Md5::new(), further: algorithm.map(|it| (it, it.hasher())) }
    }

    pub(crate) fn update(&mut self, bytes: &[u8]) {
        self.size += bytes.len() as u64;
        self.md5.update(bytes);
        self.further.iter_mut().for_each(|(_, hasher)| hasher.update(bytes));
    }

    pub(crate) fn finish(self) -> Summary {
        let checksum = self.further.map(|(algorithm, hasher)| algorithm.finish(hasher));
        Summary { size: self.size, md5: self.md5.finalize().into(), checksum }
    }
}

impl Hasher {
    fn update(&mut self, bytes: &[u8]) {
        match self {
            Self::Crc(crc) => crc_fast::Digest::update(crc, bytes),
            Self::Sha(sha) => sha.update(bytes),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(algorithm: Algorithm, bytes: &[u8]) -> Checksum {
        let mut summer = Summer::new(Some(algorithm));
        summer.update(bytes);
        summer.finish().checksum.unwrap()
    }

    #[test]
    fn each_algorithm_gives_its_check_value() {
        let digests = Algorithm::ALL.map(|it| hex::encode(of(it, b"123456789").digest));
        assert_eq!(
            digests,
            [
                "cbf43926",
                "e3069283",
                "ae8b14860a799888",
                "f7c3bc1d808e04732adf679965ccc34ca7ae3441",
                "15e2b0d3c33891ebb0f1ef609ec419420c20e320ce94c65fbc8c3312448eb225",
            ]
        );
    }

    #[test]
    fn the_crcs_of_parts_combine_into_that_of_the_whole() {
        for algorithm in Algorithm::ALL {
            let parts = ["1234", "56789", ""].map(|it| (of(algorithm, it.as_bytes()), it.len()));
            let combined = algorithm.combined(parts.iter().map(|(it, size)| (it, *size as u64)));
            assert_eq!(combined, algorithm.crc().map(|_| of(algorithm, b"123456789")));
        }
    }
}
