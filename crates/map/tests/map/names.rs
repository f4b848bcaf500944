//! Hash ranges, written ids, pool settings and options.

use std::time::Duration;

use proptest::prelude::*;

use super::*;

fn assert_ranges_tile_all_hashes(pg_num: u32) {
    let pool = pool(3, pg_num);
    let mut ranges: Vec<_> = pool.pgs().map(|pg| (pool.hash_range(pg.seed), pg)).collect();
    ranges.sort_by_key(|(range, _)| range.first);
    let mut next = 0_u64;
    for (range, pg) in ranges {
        assert_eq!(u64::from(range.first.0), next, "pg_num {pg_num}");
        assert_eq!([pool.pg_of(range.first), pool.pg_of(range.last)], [pg; 2]);
        next = u64::from(range.last.0) + 1;
    }
    assert_eq!(next, 1 << 32);
}

#[test]
fn the_ranges_of_a_pools_pgs_cover_every_hash_once() {
    (1..=260).chain([32_769, 65_535, Pool::MAX_PG_NUM]).for_each(assert_ranges_tile_all_hashes);
}

proptest! {
    #[test]
    fn a_hash_lies_in_the_range_of_its_pg_and_no_other(
        pg_num in prop_oneof![1..40_u32, 1..=Pool::MAX_PG_NUM],
        hash: u32,
        other: u32,
    ) {
        let (pool, hash, other) = (pool(3, pg_num), ObjectHash(hash), other % pg_num);
        let seed = pool.pg_of(hash).seed;
        prop_assert!(seed < pg_num && pool.hash_range(seed).contains(hash));
        prop_assert_eq!(pool.hash_range(other).contains(hash), other == seed);
    }

    #[test]
    fn written_ids_read_back(pool: u32, seed: u32, epoch: u64, counter: u64) {
        let (pg, version) = (PgId { pool: PoolId(pool), seed }, Version::new(epoch, counter));
        prop_assert_eq!(pg.to_string().parse(), Ok(pg));
        prop_assert_eq!(version.to_string().parse(), Ok(version));
        prop_assert_eq!(OsdId(seed).to_string().parse(), Ok(OsdId(seed)));
    }
}

#[test]
fn malformed_ids_and_flags_are_refused() {
    for text in ["", "1", "1.", ".a", "1.g", "-1.0", "1.100000000", "1.2.3"] {
        assert!(text.parse::<PgId>().is_err(), "{text}");
    }
    assert!("osd.".parse::<OsdId>().is_err() && "12".parse::<Version>().is_err());
    assert!("NOOUT".parse::<Flag>().is_err());
    assert!(Flag::ALL.iter().all(|flag| flag.name().parse() == Ok(*flag)));
}

#[test]
fn each_bad_pool_setting_is_named() {
    let good = || pool(3, 32);
    assert_eq!(good().validate(), Ok(()));
    for (bad, error) in [
        (Pool { size: 11, ..good() }, PoolError::Size(11)),
        (Pool { min_size: 0, ..good() }, PoolError::MinSize { min_size: 0, size: 3 }),
        (Pool { min_size: 4, ..good() }, PoolError::MinSize { min_size: 4, size: 3 }),
        (Pool { pg_num: 65_537, ..good() }, PoolError::PgNum(65_537)),
        (Pool { recovery_priority: -11, ..good() }, PoolError::RecoveryPriority(-11)),
    ] {
        assert_eq!(bad.validate(), Err(error));
    }
    for name in ["", ".", "-a", "a/b", "é", &"a".repeat(65)] {
        assert_eq!(Pool::validate_name(name), Err(PoolError::Name));
    }
}

#[test]
fn every_option_holds_its_bounds_and_refuses_what_is_beyond() {
    let mut history = cluster(&[], 1, 1);
    for spec in OptionSpec::ALL {
        for value in [Some(spec.min), Some(spec.max), Some(spec.default), None] {
            let stored = value.map(|value| spec.encode(value).unwrap());
            advance(&mut history, [Change::SetOption { name: spec.name.into(), value: stored }]);
            assert_eq!(history.latest().options().get(spec), value.unwrap_or(spec.default));
        }
        for bad in [spec.min - 1.0, spec.max + 1.0, f64::NAN, f64::INFINITY] {
            assert_eq!(spec.encode(bad), Err(OptionError::BadValue(spec)));
        }
        let fraction = spec.min + (spec.max - spec.min).min(1.0) / 2.0;
        assert_eq!(spec.encode(fraction).is_err(), spec.kind.is_integer(), "{}", spec.name);
    }
}

#[test]
fn options_reach_their_typed_fields_through_a_round_trip() {
    let mut history = cluster(&[], 1, 1);
    for (name, value) in
        [("osd_recovery_sleep", 0.25), ("full_ratio", 0.7), ("osd_max_backfills", 9.0)]
    {
        let value = Some(OptionSpec::find(name).unwrap().encode(value).unwrap());
        advance(&mut history, [Change::SetOption { name: name.to_owned(), value }]);
    }
    advance(
        &mut history,
        [Change::SetOption { name: "of_a_later_version".into(), value: Some(1) }],
    );
    let map: OsdMap =
        postcard::from_bytes(&postcard::to_stdvec(history.latest()).unwrap()).unwrap();
    let options = map.options();
    assert_eq!(options.osd_recovery_sleep, Duration::from_millis(250));
    assert_eq!((options.full_ratio, options.osd_max_backfills), (0.7, 9));
    assert_eq!(options.mon_osd_down_out_interval, Duration::from_secs(600));
}
