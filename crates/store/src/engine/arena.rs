//! Memory that is filled in order, and given up all at once.
//!
//! Its blocks are used again by the next arena. The allocator would hand them back to the system,
//! and fault in a fresh page for every small write. A new one is made ready ahead, by another thread.

use shoal_buffers::{Buffer, HUGE_PAGE_BYTES};

/// An idle store needs no more.
const FIRST_BLOCK_BYTES: usize = 128 << 10;

#[derive(Default)]
pub(super) struct Arena {
    blocks: Vec<Buffer>,
    /// Of the last block.
    filled: usize,
    earlier_bytes: usize,
}

#[derive(Clone, Copy)]
pub(super) struct Spot {
    block: u32,
    start: u32,
    length: u32,
}

impl Arena {
    /// The parts end up side by side.
    pub(super) fn push(&mut self, parts: &[&[u8]]) -> Spot {
        let length = parts.iter().map(|part| part.len()).sum();
        let last_bytes = self.blocks.last().map(|last| last.len());
        if last_bytes.is_none_or(|bytes| bytes - self.filled < length) {
            let usual = if last_bytes.is_none() { FIRST_BLOCK_BYTES } else { HUGE_PAGE_BYTES };
            self.blocks.push(Buffer::new(usual.max(length)));
            self.earlier_bytes += last_bytes.unwrap_or(0);
            self.filled = 0;
        }
        let (block, start) = (self.blocks.len() - 1, self.filled);
        for part in parts {
            self.blocks[block][self.filled..][..part.len()].copy_from_slice(part);
            self.filled += part.len();
        }
        if (start..self.filled).contains(&(self.blocks[block].len() / 2)) {
            shoal_buffers::stock_up(HUGE_PAGE_BYTES);
        }
        Spot { block: block as u32, start: start as u32, length: length as u32 }
    }

    pub(super) fn get(&self, Spot { block, start, length }: Spot) -> &[u8] {
        &self.blocks[block as usize][start as usize..][..length as usize]
    }

    /// With what is left unused at the ends of blocks.
    pub(super) fn bytes(&self) -> usize {
        self.earlier_bytes + self.filled
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_of_any_size_come_back_joined() {
        let mut arena = Arena::default();
        let lengths = [0, FIRST_BLOCK_BYTES - 2, 0, HUGE_PAGE_BYTES, 3 * HUGE_PAGE_BYTES, 1];
        let parts = Vec::from_iter((0..).zip(lengths).map(|(mark, length)| vec![mark; length]));
        let spots = Vec::from_iter(parts.iter().map(|part| arena.push(&[part, b"!"])));
        for (part, spot) in parts.iter().zip(spots) {
            assert!(arena.get(spot).strip_suffix(b"!") == Some(part));
        }
        assert_eq!(arena.bytes(), FIRST_BLOCK_BYTES + 5 * HUGE_PAGE_BYTES + 4);
    }
}
