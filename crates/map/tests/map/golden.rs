//! A change to any of these would lose track of stored objects.
//!
//! The short tables come from a separate floating-point model of the algorithm. The digests are
//! this code's own output, and also pin its rounding.

use xxhash_rust::xxh3::xxh3_64;

use super::*;

fn three_zones() -> Vec<Site> {
    (0..12).map(|osd| (osd % 3, osd % 6, 1024 * u64::from(1 + osd % 4))).collect()
}

#[test]
fn placement_on_one_host() {
    let expected =
        [[0, 3, 1], [1, 2, 3], [0, 2, 1], [2, 3, 1], [3, 1, 2], [2, 1, 0], [0, 3, 2], [3, 0, 1]];
    assert_eq!(placements(&cluster(&[(0, 0, 1024); 4], 3, 8)), expected);
}

#[test]
fn placement_across_three_zones() {
    let expected = [
        [11, 9, 7],
        [1, 2, 3],
        [0, 2, 1],
        [2, 3, 7],
        [6, 10, 8],
        [2, 4, 6],
        [7, 11, 3],
        [3, 4, 11],
    ];
    assert_eq!(placements(&cluster(&three_zones(), 3, 8)), expected);
}

#[test]
fn placement_with_fewer_zones_than_copies() {
    let sites = [(0, 0, 1), (0, 0, 500), (0, 1, 1000), (1, 0, 2000), (1, 0, 4096)];
    let expected =
        [[4, 1, 2], [4, 1, 2], [4, 2, 1], [4, 2, 1], [4, 2, 1], [4, 2, 1], [4, 2, 1], [3, 2, 1]];
    assert_eq!(placements(&cluster(&sites, 3, 8)), expected);
}

#[test]
fn placement_of_the_largest_pool() {
    let all = placements(&cluster(&three_zones(), 3, Pool::MAX_PG_NUM));
    let bytes: Vec<u8> = all.into_iter().flatten().map(|osd| osd as u8).collect();
    assert_eq!(xxh3_64(&bytes), 7_194_554_808_013_554_832);
}

#[test]
fn the_object_hash_is_the_low_half_of_xxh3_reversed() {
    for (name, low_half) in [("", 0x38d3_94c2_u32), ("a", 0x1e96_4e1f), ("abc", 0x892f_3950)] {
        assert_eq!(ObjectHash::of(name), ObjectHash(low_half.reverse_bits()));
    }
    let seeds = [1, 12, 32, 65_536].map(|pg_num| pool(3, pg_num).pg_of(ObjectHash::of("a")).seed);
    assert_eq!(seeds, [0, 0x7, 0x1f, 0x4e1f]);
}

#[test]
fn the_object_hash_of_every_length() {
    let hashes = (1..=1024).flat_map(|length| ObjectHash::of(&"x".repeat(length)).0.to_be_bytes());
    assert_eq!(xxh3_64(&hashes.collect::<Vec<u8>>()), 4_622_935_150_436_651_610);
}
