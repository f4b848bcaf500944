//! The short cuts against the plain algorithm, over random clusters and changes to them.

use std::collections::BTreeSet;

use proptest::collection::vec;
use proptest::prelude::*;
use uuid::Uuid;

use super::draw::{SCALE_BITS, draw, least_exponential, osd_key, pg_key};
use super::*;
use crate::{
    Change, ClusterId, DownReason, Epoch, Increment, Interval, Location, MapHistory, Osd, Pool,
};

const POOL: PoolId = PoolId(1);
const PG_NUM: u32 = 40;

/// Ranks every OSD, and remembers nothing.
fn plain(map: &OsdMap, pg: PgId) -> Vec<OsdId> {
    let weight = |osd: &Osd| u128::from(osd.weight) * u128::from(osd.reweight);
    let mut ranking: Vec<_> = map.osds().filter(|osd| osd.is_in && weight(osd) > 0).collect();
    ranking.sort_by_cached_key(|osd| (draw(pg_key(pg), osd_key(osd.id), weight(osd)), osd.id));
    let clashes: [fn(&Osd, &Osd) -> bool; 3] = [
        |a, b| a.location.zone == b.location.zone,
        |a, b| a.location == b.location,
        |a, b| a.id == b.id,
    ];
    let mut chosen: Vec<&Osd> = Vec::new();
    for clash in clashes {
        for osd in &ranking {
            let has_room = chosen.len() < map.pool_of(pg).map_or(0, |pool| pool.size.into());
            if has_room && !chosen.iter().any(|other| clash(other, osd)) {
                chosen.push(osd);
            }
        }
    }
    chosen.iter().map(|osd| osd.id).collect()
}

fn set_pool(size: u8, min_size: u8) -> Change {
    Change::SetPool(Pool { size, min_size, pg_num: PG_NUM, ..Pool::new(POOL, "data", Epoch(2)) })
}

fn boot(osd: u32, (zone, host, weight): (u32, u32, u64)) -> Change {
    Change::Boot {
        osd: OsdId(osd),
        uuid: Uuid::from_u128(osd.into()),
        nonce: 0,
        address: String::new(),
        seat: String::new(),
        location: Location { zone: zone.to_string(), host: host.to_string() },
        weight,
    }
}

/// The increments of a cluster's life. Every kind of change that can end an interval is here.
fn life() -> impl Strategy<Value = Vec<Vec<Change>>> {
    let shape = (prop_oneof![1..12_u32, 12..300_u32], 1..6_u32, 1..9_u32, 0..3_usize);
    shape.prop_flat_map(|(osds, zones, hosts, spread)| {
        let weight = [1000..=1000, 0..=3, 1..=u64::MAX][spread].clone();
        let site = (0..zones, 0..hosts, prop_oneof![9 => weight, 1 => 1..2000_u64]);
        let osd = || (0..osds + 2).prop_map(OsdId);
        let pg = || (0..4_u32).prop_map(|seed| PgId { pool: POOL, seed });
        let pool = || (1..=Pool::MAX_SIZE, 1..3_u8).prop_map(|(size, min)| set_pool(size, min));
        let change = prop_oneof![
            3 => (osd(), site.clone()).prop_map(|(osd, site)| boot(osd.0, site)),
            3 => osd().prop_map(|osd| Change::In { osd }),
            3 => osd().prop_map(|osd| Change::Out { osd, automatic: false }),
            3 => osd().prop_map(|osd| Change::Down { osd, reason: DownReason::Stopped }),
            1 => osd().prop_map(|osd| Change::Purge { osd }),
            2 => (osd(), 0..=4_u32)
                .prop_map(|(osd, it)| Change::Reweight { osd, reweight: it * 250_000 }),
            3 => (pg(), vec(osd(), 0..4)).prop_map(|(pg, osds)| Change::PgTemp { pg, osds: osds.into_iter().collect() }),
            3 => (pg(), vec(osd(), 0..4)).prop_map(|(pg, osds)| Change::PgUpmap { pg, osds: osds.into_iter().collect() }),
            1 => pool(),
            1 => Just(set_pool(3, 2)),
            1 => Just(Change::RemovePool(POOL)),
        ];
        let first = prop_oneof![pool(), Just(set_pool(3, 1))];
        (vec(site, osds as usize), first, vec(vec(change, 1..4), 0..12)).prop_map(
            |(sites, pool, later)| {
                let join = |(osd, site)| [boot(osd, site), Change::In { osd: OsdId(osd) }];
                let first = (0..).zip(sites).flat_map(join).chain([pool]).collect();
                [first].into_iter().chain(later).collect()
            },
        )
    })
}

fn advance(map: &mut OsdMap, changes: Vec<Change>) {
    map.apply(&Increment { epoch: map.epoch().next(), unix_time_ms: 0, changes });
}

proptest! {
    #[test]
    fn sieved_and_inherited_choices_are_the_plain_ones(life in life(), mut asked: u64) {
        let mut map = OsdMap::new(ClusterId::default());
        for changes in life {
            advance(&mut map, changes);
            // Some epochs are asked about every PG, some about a part, and some about none.
            asked = asked.rotate_right(2);
            for pg in map.pgs().filter(|pg| u64::from(pg.seed % 3) < asked & 3) {
                prop_assert_eq!(map.placement.osds(&map, pg), plain(&map, pg));
            }
        }
    }

    #[test]
    fn a_rebuilt_map_has_the_placement_of_its_own_epoch(life in life(), epoch in 2..8_u64) {
        let mut history = MapHistory::new(OsdMap::new(ClusterId::default()));
        for changes in life {
            let epoch = history.latest().epoch().next();
            history.push(Arc::new(Increment { epoch, unix_time_ms: 0, changes }));
        }
        history.latest().pgs().for_each(|pg| _ = history.latest().placed(pg));
        let map = history.at(Epoch(epoch).min(history.latest().epoch())).unwrap();
        for pg in map.pgs() {
            prop_assert_eq!(map.placement.osds(&map, pg), plain(&map, pg));
        }
    }

    #[test]
    fn no_new_interval_or_member_is_overlooked(life in life()) {
        let mut map = OsdMap::new(ClusterId::default());
        for changes in life {
            let before = map.clone();
            advance(&mut map, changes);
            let disturbed = BTreeSet::from_iter(map.pgs_disturbed_since(&before));
            let moved = BTreeSet::from_iter(map.pgs_moved_since(&before));
            for pg in map.pgs() {
                let ends = Interval::starting(pg, &before).successor(pg, &map).is_some();
                prop_assert!(!ends || disturbed.contains(&pg), "{pg} has a new interval");
                let joins = |osd| {
                    before.is_up(osd) && map.is_member(pg, osd) && !before.is_member(pg, osd)
                };
                let has_newcomer = map.osds().any(|osd| joins(osd.id));
                prop_assert!(!has_newcomer || moved.contains(&pg), "{pg} has a new member");
            }
        }
    }
}

#[test]
fn the_sieve_never_overestimates_a_draw() {
    for key in 0..1_000_000 {
        assert!(u128::from(least_exponential(key, 0)) << SCALE_BITS <= draw(key, 0, 1));
    }
}

#[test]
fn a_table_keeps_what_still_holds_and_lets_the_earlier_one_go() {
    let mut map = OsdMap::new(ClusterId::default());
    let join = |osd| [boot(osd, (0, osd, 1)), Change::In { osd: OsdId(osd) }];
    advance(&mut map, (0..10).flat_map(join).chain([set_pool(3, 2)]).collect());
    let spared = map.pgs().filter(|&pg| !map.placed(pg).contains(&OsdId(0)));
    let spared: Vec<u32> = spared.map(|pg| pg.seed).collect();
    let earlier = Arc::downgrade(map.placement.0.table.get().unwrap());

    advance(&mut map, vec![Change::Out { osd: OsdId(0), automatic: false }]);
    advance(&mut map, join(10).into());
    map.placed(PgId { pool: POOL, seed: spared[0] });
    let known = map.placement.0.table.get().unwrap().pools[&POOL].known();
    assert_eq!(known.map(|(seed, _)| seed).collect::<Vec<_>>(), spared);
    assert!(earlier.upgrade().is_none());
}
