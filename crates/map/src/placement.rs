//! Weighted rendezvous hashing by zone, host and OSD, in integer arithmetic.
//!
//! For each PG every OSD draws an exponential variate whose rate is its weight, and the lowest
//! draws win. A host's or a zone's draw is the lowest among its OSDs, which has the rate of their
//! summed weights. Unlike a fresh draw at each level, this moves only the copies that an OSD
//! itself gains or loses when it comes or goes.

use std::collections::BTreeMap;
use std::sync::OnceLock;

use crate::{Osd, OsdId, PgId, Pool, PoolId};

/// The placement of every PG for one set of in OSDs, each worked out when first asked for.
#[derive(Debug)]
pub(crate) struct Placement {
    candidates: Vec<Candidate>,
    pools: BTreeMap<PoolId, PoolPlacement>,
}

#[derive(Debug)]
struct PoolPlacement {
    size: usize,
    pgs: Vec<OnceLock<Vec<OsdId>>>,
}

#[derive(Debug)]
struct Candidate {
    id: OsdId,
    weight: u128,
    zone: usize,
    host: usize,
}

impl Placement {
    pub(crate) fn new<'a>(
        osds: impl Iterator<Item = &'a Osd>,
        pools: impl Iterator<Item = &'a Pool>,
    ) -> Self {
        let (mut zones, mut hosts) = (BTreeMap::new(), BTreeMap::new());
        let candidates = osds
            .filter(|osd| osd.is_in && osd.weight > 0 && osd.reweight > 0)
            .map(|osd| Candidate {
                id: osd.id,
                weight: u128::from(osd.weight) * u128::from(osd.reweight),
                zone: number(&mut zones, &osd.location.zone),
                host: number(&mut hosts, (&osd.location.zone, &osd.location.host)),
            })
            .collect();
        let pools = pools
            .map(|pool| {
                let pgs = pool.pgs().map(|_| OnceLock::new()).collect();
                (pool.id, PoolPlacement { size: pool.size.into(), pgs })
            })
            .collect();
        Self { candidates, pools }
    }

    /// Up or down alike. Empty for a PG that does not exist.
    pub(crate) fn osds(&self, pg: PgId) -> &[OsdId] {
        let Some(pool) = self.pools.get(&pg.pool) else { return &[] };
        let Some(cell) = pool.pgs.get(pg.seed as usize) else { return &[] };
        cell.get_or_init(|| self.choose(pg, pool.size))
    }

    fn choose(&self, pg: PgId, size: usize) -> Vec<OsdId> {
        let pg_key = mix(u64::from(pg.pool.0) << 32 | u64::from(pg.seed));
        let mut ranking: Vec<(u128, usize)> = (self.candidates.iter().enumerate())
            .map(|(index, candidate)| (draw(pg_key, candidate), index))
            .collect();
        ranking.sort_unstable();

        let domains: [fn(&Candidate) -> usize; 3] = [|c| c.zone, |c| c.host, |c| c.id.0 as usize];
        let mut chosen: Vec<&Candidate> = Vec::with_capacity(size);
        for domain in domains {
            for candidate in ranking.iter().map(|&(_, index)| &self.candidates[index]) {
                if chosen.len() == size {
                    break;
                }
                if chosen.iter().all(|other| domain(other) != domain(candidate)) {
                    chosen.push(candidate);
                }
            }
        }
        chosen.iter().map(|candidate| candidate.id).collect()
    }
}

fn number<K: Ord>(numbers: &mut BTreeMap<K, usize>, key: K) -> usize {
    let next = numbers.len();
    *numbers.entry(key).or_insert(next)
}

/// `-log2(u) / weight` for a `u` that is uniform in (0, 1], scaled up to keep its precision.
fn draw(pg_key: u64, candidate: &Candidate) -> u128 {
    let uniform = mix(pg_key ^ mix(u64::from(candidate.id.0) | 1 << 63)) | 1;
    let exponential = (64 << FRACTION_BITS) - log2(uniform);
    (u128::from(exponential) << 84) / candidate.weight
}

/// The SplitMix64 output function.
const fn mix(mut x: u64) -> u64 {
    x = x.wrapping_add(0x9e37_79b9_7f4a_7c15);
    x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}

const FRACTION_BITS: u32 = 32;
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
