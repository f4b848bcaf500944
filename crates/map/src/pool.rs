//! Pools, and how an object's name picks its PG.

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::{Epoch, PgId, PoolId};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pool {
    pub id: PoolId,
    pub name: String,
    pub size: u8,
    pub min_size: u8,
    pub pg_num: u32,
    pub recovery_priority: i8,
    pub created: Epoch,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum PoolError {
    #[error(
        "a pool name is 1 to {max} letters, digits, '-', '_' or '.', and starts with a letter or \
         digit",
        max = Pool::MAX_NAME_BYTES
    )]
    Name,
    #[error("size must be from 1 to {max}, not {0}", max = Pool::MAX_SIZE)]
    Size(u8),
    #[error("min_size must be from 1 to the pool's size of {size}, not {min_size}")]
    MinSize { min_size: u8, size: u8 },
    #[error("pg_num must be from 1 to {max}, not {0}", max = Pool::MAX_PG_NUM)]
    PgNum(u32),
    #[error("recovery_priority must be from -10 to 10, not {0}")]
    RecoveryPriority(i8),
}

/// The hash of an object's name with its bits reversed, so that each PG is one range of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ObjectHash(pub u32);

/// The hashes of one PG, both ends included.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct HashRange {
    pub first: ObjectHash,
    pub last: ObjectHash,
}

impl Pool {
    pub const MAX_NAME_BYTES: usize = 64;
    pub const MAX_SIZE: u8 = 10;
    pub const MAX_PG_NUM: u32 = 65_536;

    pub fn validate(&self) -> Result<(), PoolError> {
        Self::validate_name(&self.name)?;
        if !(1..=Self::MAX_SIZE).contains(&self.size) {
            return Err(PoolError::Size(self.size));
        }
        if !(1..=self.size).contains(&self.min_size) {
            return Err(PoolError::MinSize { min_size: self.min_size, size: self.size });
        }
        if !(1..=Self::MAX_PG_NUM).contains(&self.pg_num) {
            return Err(PoolError::PgNum(self.pg_num));
        }
        if !(-10..=10).contains(&self.recovery_priority) {
            return Err(PoolError::RecoveryPriority(self.recovery_priority));
        }
        Ok(())
    }

    pub fn validate_name(name: &str) -> Result<(), PoolError> {
        let valid = name.len() <= Self::MAX_NAME_BYTES
            && name.starts_with(|c: char| c.is_ascii_alphanumeric())
            && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
        if valid { Ok(()) } else { Err(PoolError::Name) }
    }

    pub fn pgs(&self) -> impl Iterator<Item = PgId> + use<> {
        let pool = self.id;
        (0..self.pg_num).map(move |seed| PgId { pool, seed })
    }

    /// Where `pg_num` is not a power of two, a seed past the end folds onto the PG that would
    /// split to make it.
    pub fn pg_of(&self, hash: ObjectHash) -> PgId {
        let mask = self.pg_num.next_power_of_two() - 1;
        let seed = hash.0.reverse_bits() & mask;
        PgId { pool: self.id, seed: if seed < self.pg_num { seed } else { seed & (mask >> 1) } }
    }

    pub fn hash_range(&self, seed: u32) -> HashRange {
        let span = self.pg_num.next_power_of_two();
        let takes_folded_seed = span > 1 && seed < span / 2 && seed + span / 2 >= self.pg_num;
        let bits = span.trailing_zeros() - u32::from(takes_folded_seed);
        let first = seed.reverse_bits();
        HashRange { first: ObjectHash(first), last: ObjectHash(first | (u32::MAX >> bits)) }
    }
}

impl ObjectHash {
    pub fn of(name: &str) -> Self {
        Self((xxh3_64(name.as_bytes()) as u32).reverse_bits())
    }
}

impl HashRange {
    pub fn contains(&self, hash: ObjectHash) -> bool {
        (self.first..=self.last).contains(&hash)
    }
}
