//! Positions in erasure-coded pools.

use proptest::collection::vec;
use proptest::proptest;
use shoal_map::{Holder, Shard};

use super::*;

fn coded(sites: &[Site]) -> MapHistory {
    let mut history = cluster(sites, 3, 1);
    let erasure = Some(Erasure { k: 4, m: 2 });
    let pool = Pool {
        size: 6,
        min_size: 5,
        pg_num: 64,
        erasure,
        ..Pool::new(PoolId(2), "coded", Epoch(3))
    };
    advance(&mut history, [Change::SetPool(pool)]);
    history
}

fn positions(history: &MapHistory) -> Vec<Vec<Option<OsdId>>> {
    let map = history.latest();
    map.pool(PoolId(2)).unwrap().pgs().map(|pg| map.sets(pg).up.into()).collect()
}

#[test]
fn only_the_shards_of_an_osd_that_leaves_move_and_they_move_back() {
    for (count, zones) in [(6, 1), (7, 1), (12, 3), (9, 2)] {
        let sites: Vec<Site> = (0..count).map(|osd| (osd % zones, osd / 2, 1000)).collect();
        for leaver in 0..count {
            let mut history = coded(&sites);
            let before = positions(&history);
            for (change, is_replaced) in [(down(leaver), false), (out(leaver), count > 6)] {
                advance(&mut history, [change]);
                for (old, new) in before.concat().into_iter().zip(positions(&history).concat()) {
                    match old == Some(OsdId(leaver)) {
                        true => assert!(new != old && new.is_some() == is_replaced),
                        false => assert_eq!(new, old, "{count} OSDs in {zones} zones"),
                    }
                }
            }
            advance(&mut history, join(leaver, sites[leaver as usize]));
            assert_eq!(positions(&history), before);
        }
    }
}

#[test]
fn shards_spread_evenly_over_too_few_hosts() {
    let sites: Vec<Site> = (0..12).map(|osd| (0, osd % 3, 1000)).collect();
    for pg in positions(&coded(&sites)) {
        let mut hosts: Vec<u32> = pg.iter().map(|osd| osd.unwrap().0 % 3).collect();
        hosts.sort_unstable();
        assert_eq!(hosts, [0, 0, 1, 1, 2, 2]);
    }
}

/// A map is replayed from its changes, so a difference here would lose track of stored shards.
#[test]
fn the_positions_are_pinned() {
    let sites: Vec<Site> =
        (0..12).map(|osd| (osd % 3, osd % 6, 1024 * u64::from(1 + osd % 4))).collect();
    let mut history = coded(&sites);
    advance(&mut history, [out(3), out(7)].into_iter().chain(join(12, (0, 0, 2000))));
    let bytes: Vec<u8> =
        positions(&history).concat().iter().map(|osd| osd.unwrap().0 as u8).collect();
    assert_eq!(xxhash_rust::xxh3::xxh3_64(&bytes), 17_448_398_541_535_718_554);
}

fn are_apart(some: &[Holder]) -> bool {
    let differ = |one: &Holder, other: &Holder| one.osd != other.osd && one.shard != other.shard;
    (0..some.len()).all(|at| some[..at].iter().all(|earlier| differ(earlier, &some[at])))
}

fn subsets(all: &[Holder]) -> impl Iterator<Item = Vec<Holder>> {
    let picked = |mask: u32| (0..all.len()).filter(move |at| mask >> at & 1 == 1);
    (0..1 << all.len()).map(move |mask| picked(mask).map(|at| all[at]).collect())
}

proptest! {
    #[test]
    fn a_spread_is_the_largest_with_no_shard_or_osd_twice(pairs in vec((0..5_u32, 0..5_u8), 0..10)) {
        let holder = |(osd, shard)| Holder { osd: OsdId(osd), shard: Shard(shard) };
        let all = Vec::from_iter(pairs.into_iter().map(holder));
        let most = subsets(&all).filter(|some| are_apart(some)).map(|some| some.len()).max();
        let spread = Holder::spread(all.clone());
        assert!(are_apart(&spread) && spread.iter().all(|it| all.contains(it)));
        assert_eq!(Some(spread.len()), most);
    }
}
