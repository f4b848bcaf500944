//! How an erasure-coded pool cuts an object into shards, and puts it together again. No I/O.
//!
//! Data is dealt to the k data shards in *cells* of 64 bytes. One cell of each is a *stripe*, and the
//! last stripe is filled with zeros. The m parity shards have a Reed-Solomon cell for each stripe. So
//! each stripe stands alone, and an append changes at most one that was there before.

use std::ops::Range;

use bytes::Bytes;
use reed_solomon_simd::{ReedSolomonDecoder, ReedSolomonEncoder};
use shoal_buffers::Buffer;
use shoal_map::{Erasure, Shard};

pub const CELL_BYTES: usize = 64;
/// Of each shard. This much is coded at a time, so that it stays in the processor's cache.
const ENCODED_AT_ONCE: usize = 16 << 10;
/// Each decoding has a fixed cost too.
const DECODED_AT_ONCE: usize = 512 << 10;

const VALID: &str = "a pool's k and m are supported, and shards are whole cells";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Code {
    k: usize,
    m: usize,
}

impl From<Erasure> for Code {
    fn from(Erasure { k, m }: Erasure) -> Self {
        Self { k: k.into(), m: m.into() }
    }
}

impl Code {
    pub fn data_shards(self) -> usize {
        self.k
    }

    pub fn stripe_bytes(self) -> u64 {
        (self.k * CELL_BYTES) as u64
    }

    /// The bytes of each shard that these bytes of the object need.
    pub fn shard_range(self, Range { start, end }: Range<u64>) -> Range<u64> {
        let (stripe, cell) = (self.stripe_bytes(), CELL_BYTES as u64);
        start / stripe * cell..end.div_ceil(stripe) * cell
    }

    /// Every shard of `first` followed by `rest`.
    pub fn encode(self, first: &[u8], rest: &[u8]) -> Vec<Bytes> {
        let stripe_bytes = self.k * CELL_BYTES;
        let length = (first.len() + rest.len()).div_ceil(stripe_bytes) * CELL_BYTES;
        let mut shards: Vec<Buffer> = (0..self.k + self.m).map(|_| Buffer::new(length)).collect();
        // Only the stripes at the two ends are not whole within `rest`.
        let gap = first.len().next_multiple_of(stripe_bytes) - first.len();
        let (start, rest) = rest.split_at(gap.min(rest.len()));
        let (middle, end) = rest.split_at(rest.len() - rest.len() % stripe_bytes);
        let [start, end] = [[first, start].concat(), end.to_vec()].map(|mut bytes| {
            bytes.resize(bytes.len().next_multiple_of(stripe_bytes), 0);
            bytes
        });
        let mut stripes = [&start, middle, &end].into_iter().flat_map(|it| it.chunks(stripe_bytes));

        let mut encoder = ReedSolomonEncoder::new(self.k, self.m, CELL_BYTES).expect(VALID);
        for block in blocks(length, ENCODED_AT_ONCE) {
            let (data, parity) = shards.split_at_mut(self.k);
            let mut cells: Vec<_> = data
                .iter_mut()
                .map(|it| it[block.clone()].as_chunks_mut::<CELL_BYTES>().0)
                .collect();
            for (row, stripe) in stripes.by_ref().take(block.len() / CELL_BYTES).enumerate() {
                cells.iter_mut().zip(stripe.as_chunks().0).for_each(|(to, cell)| to[row] = *cell);
            }
            self.encode_block(
                &mut encoder,
                data.iter().map(|it| &it[block.clone()]),
                |at, bytes| {
                    parity[at][block.clone()].copy_from_slice(bytes);
                },
            );
        }
        shards.into_iter().map(Buffer::freeze).collect()
    }

    /// The same stretch of the `wanted` shards.
    ///
    /// # Panics
    /// Unless `have` is the same whole cells of k different shards, or has all that are wanted.
    pub fn rebuild(self, have: &[(Shard, Bytes)], wanted: &[Shard]) -> Vec<Bytes> {
        let mut all: Vec<Option<Bytes>> = vec![None; self.k + self.m];
        have.iter().for_each(|(shard, bytes)| all[usize::from(shard.0)] = Some(bytes.clone()));
        let lacks_any =
            |all: &[Option<Bytes>]| wanted.iter().any(|it| all[usize::from(it.0)].is_none());
        let length = have[0].1.len();
        if lacks_any(&all) && all[..self.k].contains(&None) {
            self.restore_data(&mut all, length);
        }
        if lacks_any(&all) {
            self.restore_parity(&mut all, length);
        }
        wanted.iter().map(|it| all[usize::from(it.0)].clone().expect("it is restored")).collect()
    }

    /// These bytes of the object, from the [`Self::shard_range`] of any k shards.
    pub fn decode(self, have: &[(Shard, Bytes)], range: Range<u64>) -> Bytes {
        let data = self.rebuild(have, &Vec::from_iter((0..self.k as u8).map(Shard)));
        let cells: Vec<_> = data.iter().map(|shard| shard.as_chunks::<CELL_BYTES>().0).collect();
        let mut stripes = Buffer::new(self.k * data[0].len());
        for (row, stripe) in stripes.chunks_exact_mut(self.k * CELL_BYTES).enumerate() {
            stripe.as_chunks_mut().0.iter_mut().zip(&cells).for_each(|(to, from)| *to = from[row]);
        }
        let skipped = (range.start % self.stripe_bytes()) as usize;
        stripes.freeze().slice(skipped..skipped + (range.end - range.start) as usize)
    }

    fn restore_data(self, all: &mut [Option<Bytes>], length: usize) {
        let absent = (0..self.k).filter(|&shard| all[shard].is_none());
        let mut restored: Vec<_> = absent.map(|shard| (shard, Buffer::new(length))).collect();
        let mut decoder = ReedSolomonDecoder::new(self.k, self.m, CELL_BYTES).expect(VALID);
        for block in blocks(length, DECODED_AT_ONCE) {
            decoder.reset(self.k, self.m, block.len()).expect(VALID);
            for (shard, bytes) in all.iter().enumerate() {
                let Some(bytes) = bytes.as_ref().map(|it| &it[block.clone()]) else { continue };
                match shard.checked_sub(self.k) {
                    Some(parity) => decoder.add_recovery_shard(parity, bytes).expect(VALID),
                    None => decoder.add_original_shard(shard, bytes).expect(VALID),
                }
            }
            let decoded = decoder.decode().expect("k shards are given");
            for (shard, bytes) in &mut restored {
                bytes[block.clone()]
                    .copy_from_slice(decoded.restored_original(*shard).expect(VALID));
            }
        }
        restored.into_iter().for_each(|(shard, bytes)| all[shard] = Some(bytes.freeze()));
    }

    fn restore_parity(self, all: &mut [Option<Bytes>], length: usize) {
        let mut parity: Vec<Buffer> = (0..self.m).map(|_| Buffer::new(length)).collect();
        let mut encoder = ReedSolomonEncoder::new(self.k, self.m, CELL_BYTES).expect(VALID);
        for block in blocks(length, ENCODED_AT_ONCE) {
            let data = all[..self.k].iter().flatten().map(|shard| &shard[block.clone()]);
            self.encode_block(&mut encoder, data, |at, bytes| {
                parity[at][block.clone()].copy_from_slice(bytes);
            });
        }
        all[self.k..].iter_mut().zip(parity).for_each(|(to, bytes)| *to = Some(bytes.freeze()));
    }

    fn encode_block<'a>(
        self,
        encoder: &mut ReedSolomonEncoder,
        data: impl Iterator<Item = &'a [u8]>,
        mut take_parity: impl FnMut(usize, &[u8]),
    ) {
        let mut data = data.peekable();
        encoder.reset(self.k, self.m, data.peek().map_or(0, |it| it.len())).expect(VALID);
        data.for_each(|shard| encoder.add_original_shard(shard).expect(VALID));
        let encoded = encoder.encode().expect(VALID);
        encoded.recovery_iter().enumerate().for_each(|(at, bytes)| take_parity(at, bytes));
    }
}

fn blocks(length: usize, each: usize) -> impl Iterator<Item = Range<usize>> {
    (0..length).step_by(each).map(move |start| start..length.min(start + each))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn noise(length: usize) -> Vec<u8> {
        let mut rng = fastrand::Rng::with_seed(length as u64);
        (0..length).map(|_| rng.u8(..)).collect()
    }

    #[test]
    fn any_k_shards_give_every_range_and_every_other_shard() {
        for (k, m, size) in [(2, 1, 1), (4, 2, 70_001), (3, 3, 192), (2, 2, 1_200_000), (2, 5, 300)]
        {
            let (code, data) = (Code { k, m }, noise(size));
            let shards = code.encode(&[], &data);
            let every = Vec::from_iter((0..(k + m) as u8).map(Shard));
            for present in (0_u32..1 << (k + m)).filter(|set| set.count_ones() == k as u32) {
                let have = |part: Range<u64>| {
                    let held = every.iter().filter(|shard| present >> shard.0 & 1 == 1);
                    let part = part.start as usize..part.end as usize;
                    Vec::from_iter(held.map(|&it| (it, shards[it.0 as usize].slice(part.clone()))))
                };
                assert_eq!(code.rebuild(&have(0..shards[0].len() as u64), &every), shards);
                for (start, end) in [(0, size), (size / 3, size / 2 + 1), (size - 1, size)] {
                    let range = start as u64..end as u64;
                    let decoded = code.decode(&have(code.shard_range(range.clone())), range);
                    assert_eq!(decoded, data[start..end], "{k}+{m} from {present:b}");
                }
            }
        }
    }

    #[test]
    fn data_is_coded_alike_wherever_it_is_split() {
        let (code, data) = (Code { k: 16, m: 8 }, noise(5000));
        for at in [0, 1, 1023, 1024, 1025, 4999, 5000] {
            assert_eq!(code.encode(&data[..at], &data[at..]), code.encode(&[], &data));
        }
        assert_eq!(code.encode(&[], &[]), vec![Bytes::new(); 24]);
    }

    /// Parity is stored, so no later version of the library may code it differently.
    #[test]
    fn the_shards_are_pinned() {
        let data = Vec::from_iter((0..3000_u32).map(|at| (at * at % 251) as u8));
        let sum = |bytes: Vec<u8>| {
            bytes.iter().fold(0_u32, |sum, &it| sum.wrapping_mul(31) ^ u32::from(it))
        };
        let sums = [(2, 1), (4, 2), (3, 3), (2, 5), (5, 7), (16, 8)]
            .map(|(k, m)| sum(Code { k, m }.encode(&[], &data).concat()));
        assert_eq!(sums, [2732329476, 3019941036, 846735515, 2173545251, 2355996843, 3533727124]);
    }
}
