//! Weighted rendezvous hashing by zone, host and OSD, in integer arithmetic.
//!
//! For each PG every OSD draws an exponential variate whose rate is its weight, and the lowest
//! draws win. A host's or a zone's draw is the lowest among its OSDs, which has the rate of their
//! summed weights. Unlike a fresh draw at each level, this moves only the copies that an OSD
//! itself gains or loses when it comes or goes.

mod candidates;
mod draw;
mod shards;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use self::candidates::{Candidates, Chosen};
pub(crate) use self::shards::Seating;
use crate::{OsdId, OsdMap, PgId, PoolId};

/// Room is made for this many PGs at a time, so a map that is asked about few stays small.
const PAGE_PGS: usize = 32;

/// The placement of every PG, shared by the epochs between two changes to it.
#[derive(Clone, Debug, Default)]
pub(crate) struct Placement(Arc<Lazy>);

#[derive(Debug, Default)]
struct Lazy {
    table: OnceLock<Arc<Table>>,
    /// The last table before this one, until this one is made. No table refers to another.
    earlier: Mutex<Option<Arc<Table>>>,
}

/// Each PG is worked out when first asked for, unless it follows from an earlier table.
#[derive(Debug)]
struct Table {
    candidates: Candidates,
    pools: BTreeMap<PoolId, PoolTable>,
}

#[derive(Debug)]
struct PoolTable {
    size: usize,
    pg_num: u32,
    pages: Vec<OnceLock<Box<[OnceLock<Chosen>; PAGE_PGS]>>>,
}

impl Placement {
    /// Up or down alike. Empty unless the PG is of a replicated pool. `map` is the one that holds this.
    pub(crate) fn osds(&self, map: &OsdMap, pg: PgId) -> &[OsdId] {
        let table = self.0.table.get_or_init(|| {
            let table = Table::new(map);
            let earlier = self.0.earlier.lock().unwrap_or_else(PoisonError::into_inner).take();
            if let Some(earlier) = earlier {
                table.inherit(&earlier);
            }
            Arc::new(table)
        });
        let pool = table.pools.get(&pg.pool).filter(|pool| pg.seed < pool.pg_num);
        pool.map_or(&[], |pool| {
            pool.cell(pg.seed).get_or_init(|| table.candidates.choose(pg, pool.size)).osds()
        })
    }

    pub(crate) fn outdate(&mut self) {
        let inherited = || self.0.earlier.lock().unwrap_or_else(PoisonError::into_inner).clone();
        let earlier = Mutex::new(self.0.table.get().cloned().or_else(inherited));
        self.0 = Arc::new(Lazy { table: OnceLock::new(), earlier });
    }

    /// False says nothing: two that were made apart may still agree.
    pub(crate) fn is_shared_with(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Table {
    fn new(map: &OsdMap) -> Self {
        let pools = map.pools().filter(|pool| pool.erasure.is_none()).map(|pool| {
            let pages = pool.pgs().step_by(PAGE_PGS).map(|_| OnceLock::new()).collect();
            (pool.id, PoolTable { size: pool.size.into(), pg_num: pool.pg_num, pages })
        });
        Self { candidates: Candidates::new(map.osds()), pools: pools.collect() }
    }

    /// An OSD that lost a PG cannot win it while all the winners stay as they were, however many
    /// others come or go. So such a PG needs a choice only among its winners and the newcomers.
    fn inherit(&self, earlier: &Self) {
        let Some(turnover) = self.candidates.turnover_since(&earlier.candidates) else { return };
        for (&id, pool) in &self.pools {
            let is_alike = |old: &&PoolTable| (old.size, old.pg_num) == (pool.size, pool.pg_num);
            let Some(old) = earlier.pools.get(&id).filter(is_alike) else { continue };
            for (seed, winners) in old.known() {
                let pg = PgId { pool: id, seed };
                if let Some(chosen) = turnover.choose_again(pg, pool.size, winners) {
                    pool.cell(seed).get_or_init(|| chosen);
                }
            }
        }
    }
}

impl PoolTable {
    fn cell(&self, seed: u32) -> &OnceLock<Chosen> {
        let seed = seed as usize;
        &self.pages[seed / PAGE_PGS].get_or_init(Box::default)[seed % PAGE_PGS]
    }

    fn known(&self) -> impl Iterator<Item = (u32, &Chosen)> {
        let pages = (0..).step_by(PAGE_PGS).zip(&self.pages);
        let cells = pages.filter_map(|(first, page)| Some((first..).zip(page.get()?.iter())));
        cells.flatten().filter_map(|(seed, cell)| Some((seed, cell.get()?)))
    }
}
