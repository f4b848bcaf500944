//! One OSD's draw for one PG. Golden vectors pin this arithmetic.

use crate::{OsdId, PgId};

/// A draw is an exponential variate, shifted left by this and divided by the weight.
pub(super) const SCALE_BITS: u32 = 84;

pub(super) fn pg_key(pg: PgId) -> u64 {
    mix(u64::from(pg.pool.0) << 32 | u64::from(pg.seed))
}

pub(super) fn osd_key(osd: OsdId) -> u64 {
    mix(u64::from(osd.0) | 1 << 63)
}

/// `-log2(u) / weight` for a `u` that is uniform in (0, 1], scaled up to keep its precision.
pub(super) fn draw(pg_key: u64, osd_key: u64, weight: u128) -> u128 {
    let exponential = (64 << FRACTION_BITS) - log2(mix(pg_key ^ osd_key) | 1);
    (u128::from(exponential) << SCALE_BITS) / weight
}

/// `1 - u` in fixed point. It is never above `-log2(u)`, and [`log2`] only rounds down.
#[inline]
pub(super) fn least_exponential(pg_key: u64, osd_key: u64) -> u64 {
    !mix(pg_key ^ osd_key) >> (64 - FRACTION_BITS)
}

/// The SplitMix64 output function.
#[inline]
const fn mix(mut x: u64) -> u64 {
    x = x.wrapping_add(0x9e37_79b9_7f4a_7c15);
    x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}

pub(super) const FRACTION_BITS: u32 = 32;
const TABLE_BITS: u32 = 8;

/// `log2(1 + i / 256)` in fixed point, one bit for each squaring.
const LOG2_TABLE: [u64; (1 << TABLE_BITS) + 1] = {
    let mut table = [1 << FRACTION_BITS; (1 << TABLE_BITS) + 1];
    let mut index = 0;
    while index < 1 << TABLE_BITS {
        let mut mantissa: u128 = ((1 << TABLE_BITS) + index as u128) << (62 - TABLE_BITS);
        let (mut fraction, mut bit) = (0, 0);
        while bit < FRACTION_BITS {
            mantissa = (mantissa * mantissa) >> 62;
            let carry = mantissa >> 63;
            mantissa >>= carry;
            fraction = fraction << 1 | carry as u64;
            bit += 1;
        }
        table[index] = fraction;
        index += 1;
    }
    table
};

/// Fixed point, interpolated between the table's entries. `x` is not zero.
fn log2(x: u64) -> u64 {
    let fraction = x << x.leading_zeros() << 1;
    let index = (fraction >> (64 - TABLE_BITS)) as usize;
    let between = fraction << TABLE_BITS >> 32;
    let (low, high) = (LOG2_TABLE[index], LOG2_TABLE[index + 1]);
    (u64::from(x.ilog2()) << FRACTION_BITS) + low + (((high - low) * between) >> 32)
}
