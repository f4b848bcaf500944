//! CRC-32C that goes over a large payload only once in a process.
//!
//! A payload is checksummed in blocks as it arrives from a socket or a disk, and those checksums
//! serve wherever it goes next. That saves passes over memory, and a block that goes bad in memory
//! does not gain a checksum that fits it. A copy, or a part of a block, is checksummed afresh.
//!
//! They are found by address, so any slice has them, whatever has carried it.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock, Mutex, MutexGuard, PoisonError, Weak};

use bytes::Bytes;
use crc_fast::CrcAlgorithm::Crc32Iscsi;
use crc_fast::{Digest, checksum_combine, crc32_iscsi};

pub const BLOCK_BYTES: usize = 64 << 10;

/// By the address of the first block.
static KNOWN: Mutex<BTreeMap<usize, Weak<Known>>> = Mutex::new(BTreeMap::new());

/// What each bit of a checksum becomes when a block follows.
static PAST_A_BLOCK: LazyLock<[u32; 32]> = LazyLock::new(|| {
    std::array::from_fn(|bit| checksum_combine(Crc32Iscsi, 1 << bit, 0, BLOCK_BYTES as u64) as u32)
});

/// The checksums of a buffer that is being filled from front to back.
pub struct BlockChecksums {
    first_block: usize,
    blocks: Vec<u32>,
}

/// A running checksum.
pub struct Crc32c(Digest);

/// It holds the memory, which so cannot be used for anything else while it can be found.
struct Known {
    bytes: Bytes,
    checksums: BlockChecksums,
}

struct Owner(Arc<Known>);

pub fn crc32c(bytes: &[u8]) -> u32 {
    if bytes.len() < BLOCK_BYTES {
        return crc32_iscsi(bytes);
    }
    let mut crc = Crc32c::default();
    crc.update(bytes);
    crc.finish()
}

/// Whether some payload no longer fits the checksums that it came with. It reads them all.
pub fn has_memory_gone_bad() -> bool {
    let all = Vec::from_iter(known().values().cloned());
    all.iter().filter_map(Weak::upgrade).any(|known| {
        let BlockChecksums { first_block, blocks } = &known.checksums;
        !of_blocks(&known.bytes[*first_block..]).eq(blocks.iter().copied())
    })
}

impl BlockChecksums {
    pub fn starting_at(first_block: usize) -> Self {
        Self { first_block, blocks: Vec::new() }
    }

    /// `filled` is the buffer from its start, and must stay as it is. This costs least while the
    /// processor's cache still holds the new part.
    pub fn catch_up(&mut self, filled: &[u8]) {
        let done = self.first_block + self.blocks.len() * BLOCK_BYTES;
        self.blocks.extend(of_blocks(filled.get(done..).unwrap_or_default()));
    }

    /// Takes the whole buffer. [`Crc32c`] uses the checksums for as long as a slice of it lives.
    pub fn attach(mut self, bytes: Bytes) -> Bytes {
        self.catch_up(&bytes);
        if self.blocks.is_empty() {
            return bytes;
        }
        let new = Arc::new(Known { bytes, checksums: self });
        known().insert(new.address(), Arc::downgrade(&new));
        Bytes::from_owner(Owner(new))
    }
}

impl Default for Crc32c {
    fn default() -> Self {
        Self(Digest::new(Crc32Iscsi))
    }
}

impl Crc32c {
    pub fn update(&mut self, bytes: &[u8]) {
        let rest = self.pass_known_blocks(bytes).unwrap_or(bytes);
        self.0.update(rest);
    }

    pub fn finish(&self) -> u32 {
        self.0.finalize() as u32
    }

    /// If there are any, takes in all up to their end, and returns the rest.
    fn pass_known_blocks<'a>(&mut self, bytes: &'a [u8]) -> Option<&'a [u8]> {
        let start = bytes.as_ptr().addr();
        let last_start = start + bytes.len().checked_sub(BLOCK_BYTES)?;
        let nearest = known().range(..=last_start).next_back()?.1.upgrade()?;
        let (address, all) = (nearest.address(), &nearest.checksums.blocks);
        let first = start.saturating_sub(address).div_ceil(BLOCK_BYTES);
        let end = all.len().min((last_start - address) / BLOCK_BYTES + 1);
        let blocks = all.get(first..end).filter(|blocks| !blocks.is_empty())?;
        let [from, to] = [first, end].map(|block| address + block * BLOCK_BYTES - start);
        self.0.update(&bytes[..from]);
        let crc = blocks.iter().copied().fold(self.finish(), append_block);
        self.0 = Digest::new_with_init_state(Crc32Iscsi, u64::from(!crc));
        Some(&bytes[to..])
    }
}

impl Known {
    fn address(&self) -> usize {
        self.bytes.as_ptr().addr() + self.checksums.first_block
    }
}

impl Drop for Known {
    fn drop(&mut self) {
        known().remove(&self.address());
    }
}

impl AsRef<[u8]> for Owner {
    fn as_ref(&self) -> &[u8] {
        &self.0.bytes
    }
}

fn of_blocks(bytes: &[u8]) -> impl Iterator<Item = u32> {
    bytes.chunks_exact(BLOCK_BYTES).map(crc32_iscsi)
}

fn append_block(crc: u32, block: u32) -> u32 {
    PAST_A_BLOCK.iter().zip(0..).fold(block, |sum, (moved, bit)| sum ^ (moved * (crc >> bit & 1)))
}

fn known() -> MutexGuard<'static, BTreeMap<usize, Weak<Known>>> {
    KNOWN.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, Instant};

    use super::*;

    fn noise(seed: u64, length: usize) -> Vec<u8> {
        let mut noise = vec![0; length];
        fastrand::Rng::with_seed(seed).fill(&mut noise);
        noise
    }

    #[test]
    fn every_slice_has_its_true_checksum_alone_and_after_other_bytes() {
        for first_block in [0, 1, BLOCK_BYTES - 1] {
            let data = noise(first_block as u64, first_block + 3 * BLOCK_BYTES + 9);
            let mut checksums = BlockChecksums::starting_at(first_block);
            (0..data.len()).step_by(50_000).for_each(|end| checksums.catch_up(&data[..end]));
            let data = checksums.attach(data.into());
            let edges = (0..=3).map(|block| first_block + block * BLOCK_BYTES);
            let near = edges.flat_map(|edge| [edge.saturating_sub(1), edge, edge + 1]);
            let cuts = Vec::from_iter(near.chain([0, data.len()]));
            for &start in &cuts {
                for part in cuts.iter().filter_map(|&end| data.get(start..end)) {
                    assert_eq!(crc32c(part), crc32_iscsi(part));
                    let mut running = Crc32c::default();
                    [b"head", part, part].into_iter().for_each(|part| running.update(part));
                    assert_eq!(running.finish(), crc32_iscsi(&[b"head", part, part].concat()));
                }
            }
        }
    }

    #[test]
    fn memory_that_is_used_again_has_nothing_of_its_last_checksums() {
        let data = Bytes::from(noise(1, 2 * BLOCK_BYTES));
        let slice = BlockChecksums::starting_at(0).attach(data.clone()).slice(1..);
        assert!(!data.is_unique());
        drop(slice);
        // Another test's search may hold it for a moment.
        let deadline = Instant::now() + Duration::from_secs(120);
        while !data.is_unique() {
            assert!(Instant::now() < deadline, "the memory was never let go");
            std::thread::yield_now();
        }
        assert!(!known().contains_key(&data.as_ptr().addr()));
        let mut again = data.try_into_mut().unwrap();
        again.fill(7);
        assert_eq!(crc32c(&again), crc32_iscsi(&again));
    }

    #[test]
    fn a_bit_that_flips_in_memory_keeps_the_old_checksum_and_is_found() {
        let mut data = noise(2, 2 * BLOCK_BYTES);
        let (mut checksums, good) = (BlockChecksums::starting_at(0), crc32_iscsi(&data));
        checksums.catch_up(&data);
        let _whole = BlockChecksums::starting_at(5).attach(data.clone().into());
        assert!(!has_memory_gone_bad());
        data[BLOCK_BYTES + 1] ^= 1;
        let flipped = checksums.attach(data.into());
        assert_eq!(crc32c(&flipped), good);
        assert!(has_memory_gone_bad());
    }
}
