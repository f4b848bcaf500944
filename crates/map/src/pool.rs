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
    /// `None` if it is replicated. It never changes, and `size` is the number of shards.
    pub erasure: Option<Erasure>,
    /// Oldest first.
    pub snapshots: Vec<Snapshot>,
    /// When a snapshot was last removed, or zero.
    pub snapshot_removed: Epoch,
}

/// Any `k` of an object's `k + m` shards give all of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct Erasure {
    /// Data shards.
    #[cfg_attr(feature = "schema", schemars(range(min = 2, max = Erasure::MAX_K)))]
    pub k: u8,
    /// Parity shards.
    #[cfg_attr(feature = "schema", schemars(range(min = 1, max = Erasure::MAX_M)))]
    pub m: u8,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Snapshot {
    pub name: String,
    /// Of its creation. It has the writes of earlier epochs, and no others.
    pub epoch: Epoch,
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
    #[error(
        "erasure needs a k from 2 to {max_k} and an m from 1 to {max_m}, not {} and {}", .0.k, .0.m,
        max_k = Erasure::MAX_K, max_m = Erasure::MAX_M
    )]
    Erasure(Erasure),
    #[error("the size of an erasure-coded pool is k + m, which is {0}; leave size out")]
    CodedSize(u8),
    #[error("min_size must be from k to k + m, which is {k} to {size}, not {min_size}")]
    CodedMinSize { k: u8, size: u8, min_size: u8 },
    #[error("an erasure-coded pool has a pg_num of at most {max}, not {0}", max = Erasure::MAX_PG_NUM)]
    CodedPgNum(u32),
    #[error(
        "a snapshot's name is 1 to {max} letters, digits, '-', '_' or '.', and starts with a letter \
         or digit",
        max = Pool::MAX_NAME_BYTES
    )]
    SnapshotName,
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
    pub const MAX_SNAPSHOTS: usize = 256;

    /// A replicated pool with the default settings.
    pub fn new(id: PoolId, name: &str, created: Epoch) -> Self {
        Self {
            id,
            name: name.to_owned(),
            size: 3,
            min_size: 2,
            pg_num: 32,
            recovery_priority: 0,
            created,
            erasure: None,
            snapshots: Vec::new(),
            snapshot_removed: Epoch::ZERO,
        }
    }

    pub fn snapshot(&self, name: &str) -> Option<&Snapshot> {
        self.snapshots.iter().find(|snapshot| snapshot.name == name)
    }

    pub fn validate(&self) -> Result<(), PoolError> {
        Self::validate_name(&self.name)?;
        if let Some(erasure) = self.erasure {
            erasure.validate(self)?;
        } else if !(1..=Self::MAX_SIZE).contains(&self.size) {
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

impl Erasure {
    pub const MAX_K: u8 = 16;
    pub const MAX_M: u8 = 8;
    /// Every map lists the OSDs of each such PG.
    pub const MAX_PG_NUM: u32 = 4096;

    /// How many different copies of an object it takes to read it.
    pub fn needed(erasure: Option<Self>) -> usize {
        erasure.map_or(1, |erasure| erasure.k.into())
    }

    fn validate(self, pool: &Pool) -> Result<(), PoolError> {
        if !(2..=Self::MAX_K).contains(&self.k) || !(1..=Self::MAX_M).contains(&self.m) {
            return Err(PoolError::Erasure(self));
        }
        match self.k + self.m {
            size if pool.size != size => Err(PoolError::CodedSize(size)),
            size if !(self.k..=size).contains(&pool.min_size) => {
                Err(PoolError::CodedMinSize { k: self.k, size, min_size: pool.min_size })
            }
            _ if pool.pg_num > Self::MAX_PG_NUM => Err(PoolError::CodedPgNum(pool.pg_num)),
            _ => Ok(()),
        }
    }
}

impl Snapshot {
    pub fn validate_name(name: &str) -> Result<(), PoolError> {
        Pool::validate_name(name).map_err(|_| PoolError::SnapshotName)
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
