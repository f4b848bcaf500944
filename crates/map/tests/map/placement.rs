use std::collections::BTreeSet;

use proptest::collection::vec;
use proptest::prelude::*;

use super::*;

fn site() -> impl Strategy<Value = Site> {
    (0..4_u32, 0..3_u32, prop_oneof![1..10_000_u64, Just(1), Just(u64::MAX)])
}

fn distinct<K: Ord>(sites: impl IntoIterator<Item = Site>, key: fn(Site) -> K) -> usize {
    sites.into_iter().map(key).collect::<BTreeSet<_>>().len()
}

/// Within six standard deviations, which chance does not exceed.
fn is_plausible(count: usize, trials: u32, chance: f64) -> bool {
    let mean = f64::from(trials) * chance;
    (count as f64 - mean).abs() <= 6.0 * (mean * (1.0 - chance)).sqrt()
}

fn load(placements: &[Vec<u32>], osd: u32) -> usize {
    placements.iter().filter(|osds| osds.contains(&osd)).count()
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    #[test]
    fn copies_are_distinct_and_spread_over_zones_then_hosts(
        sites in vec(site(), 0..16),
        size in 1..=Pool::MAX_SIZE,
    ) {
        let most = |available: usize| available.min(size.into());
        for osds in placements(&cluster(&sites, size, 32)) {
            prop_assert_eq!(osds.len(), most(sites.len()));
            prop_assert_eq!(osds.iter().collect::<BTreeSet<_>>().len(), osds.len());
            let domains: [fn(Site) -> (u32, u32); 2] = [|it| (it.0, 0), |it| (it.0, it.1)];
            for domain in domains {
                let used = distinct(osds.iter().map(|&osd| sites[osd as usize]), domain);
                prop_assert_eq!(used, most(distinct(sites.iter().copied(), domain)));
            }
        }
    }

    #[test]
    fn the_first_copy_follows_weight(sites in vec((0..3_u32, 0..3_u32, 100..1000_u64), 2..8)) {
        let all = placements(&cluster(&sites, 1, 2048));
        let total: u64 = sites.iter().map(|site| site.2).sum();
        for (osd, site) in (0..).zip(&sites) {
            prop_assert!(is_plausible(load(&all, osd), 2048, site.2 as f64 / total as f64));
        }
    }

    #[test]
    fn a_zones_copy_follows_weight_within_it(weights in vec(100..1000_u64, 9)) {
        let sites: Vec<Site> = (0..).zip(weights).map(|(osd, it)| (osd % 3, osd, it)).collect();
        let all = placements(&cluster(&sites, 3, 1024));
        for (osd, site) in (0..).zip(&sites) {
            let zone: u64 = sites.iter().filter(|it| it.0 == site.0).map(|it| it.2).sum();
            prop_assert!(is_plausible(load(&all, osd), 1024, site.2 as f64 / zone as f64));
        }
    }

    #[test]
    fn only_an_osds_own_copies_move_when_it_comes_or_goes(
        sites in vec(site(), 1..16),
        size in 1..=5_u8,
        pick: prop::sample::Index,
    ) {
        let osd = pick.index(sites.len()) as u32;
        let mut history = cluster(&sites, size, 64);
        let with = placements(&history);
        advance(&mut history, [down(osd)]);
        prop_assert_eq!(&placements(&history), &with);

        advance(&mut history, [out(osd)]);
        for (with, without) in with.iter().zip(placements(&history)) {
            prop_assert!(!without.contains(&osd));
            prop_assert!(with.iter().all(|other| *other == osd || without.contains(other)));
            prop_assert!(with.contains(&osd) || *with == without);
        }
        advance(&mut history, [Change::In { osd: OsdId(osd) }]);
        prop_assert_eq!(placements(&history), with);
    }
}

#[test]
fn a_new_osd_takes_its_fair_share() {
    let sites: Vec<Site> = (0..11).map(|host| (0, host, 1000)).collect();
    let mut history = cluster(&sites, 3, 4096);
    advance(&mut history, join(11, (0, 11, 1000)));
    let all = placements(&history);
    assert!((0..12).all(|osd| is_plausible(load(&all, osd), 4096, 3.0 / 12.0)));
}

#[test]
fn a_boot_with_another_weight_or_place_is_placed_afresh() {
    for site in [(0, 0, 9000), (1, 0, 1000)] {
        let mut history = cluster(&[(0, 0, 1000); 4], 2, 64);
        let before = placements(&history);
        advance(&mut history, [boot(0, site)]);
        let fresh = cluster(&[site, (0, 0, 1000), (0, 0, 1000), (0, 0, 1000)], 2, 64);
        assert_ne!(placements(&history), before);
        assert_eq!(placements(&history), placements(&fresh));
    }
}

#[test]
fn an_explicit_mapping_holds_only_while_its_osds_are_in() {
    let mut history = cluster(&[(0, 0, 1); 4], 2, 1);
    advance(&mut history, [Change::PgUpmap { pg: PG, osds: set(&[3, 1]) }, down(3)]);
    assert_eq!(history.latest().placed(PG), ids(&[3, 1]));
    assert_eq!(history.latest().sets(PG).up, ids(&[1]));
    advance(&mut history, [out(3)]);
    assert!(!history.latest().placed(PG).contains(&OsdId(3)));
}

#[test]
fn the_acting_set_is_the_running_part_of_pg_temp_or_else_the_up_set() {
    let mut history = cluster(&[(0, 0, 1); 4], 2, 1);
    let upmap = Change::PgUpmap { pg: PG, osds: set(&[0, 1]) };
    advance(&mut history, [upmap, Change::PgTemp { pg: PG, osds: set(&[2, 3]) }]);
    for (stopped, acting) in [(2, &[3][..]), (3, &[0, 1]), (0, &[1]), (1, &[])] {
        advance(&mut history, [down(stopped)]);
        assert_eq!(history.latest().sets(PG).acting, ids(acting));
        assert_eq!(history.latest().primary(PG), ids(acting).first().copied());
        assert!(!history.latest().is_member(PG, OsdId(stopped)));
    }
}
