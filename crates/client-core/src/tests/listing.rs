use std::collections::{BTreeMap, BTreeSet};

use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use shoal_map::ObjectHash;
use shoal_protocol::client::KeyRange;
use shoal_protocol::object::{Listed, Page};

use super::*;
use crate::listing::{Listing, MAX_ASKED};

fn page_of<'a>(names: impl IntoIterator<Item = &'a String>, keys: &KeyRange) -> Page<Listed> {
    let mut admitted = names.into_iter().filter(|name| keys.admits(name));
    let listed = |name: &String| Listed {
        name: ObjectName::new(name).unwrap(),
        version: Version::ZERO,
        size: 0,
    };
    let entries = admitted.by_ref().take(keys.limit).map(listed).collect();
    Page { entries, more: admitted.next().is_some() }
}

fn first(limit: usize) -> KeyRange {
    KeyRange { prefix: String::new(), after: None, limit }
}

fn pgs(count: u32) -> Vec<PgId> {
    (0..count).map(|seed| PgId { seed, ..PG }).collect()
}

/// Lists names that are held by the given seeds, answering in `order`. Gives each request too.
fn merged(
    names: &BTreeMap<String, u32>,
    pg_count: u32,
    keys: &KeyRange,
    order: &[usize],
) -> (Page<Listed>, Vec<(PgId, KeyRange)>) {
    let mut listing = Listing::new(pgs(pg_count), keys);
    let (mut asked, mut answered, mut order) = (Vec::new(), Vec::new(), order.iter().cycle());
    loop {
        asked.extend(std::iter::from_fn(|| listing.next_request()));
        assert!(asked.len() <= MAX_ASKED);
        if let Some(page) = listing.finish() {
            return (page, answered);
        }
        let (pg, keys) = asked.remove(order.next().unwrap() % asked.len());
        let held = names.iter().filter(|(_, seed)| *seed % pg_count == pg.seed);
        listing.receive(pg, page_of(held.map(|(name, _)| name), &keys)).unwrap();
        answered.push((pg, keys));
    }
}

proptest! {
    #[test]
    fn the_merge_equals_one_sorted_list(
        names in btree_map("[ab/é]{1,5}", prop_oneof![Just(0), 0..50u32], 0..200),
        pg_count in 1..50u32,
        (prefix, after, limit) in ("[ab]?", prop::option::of("[ab/é]{0,2}"), 1..80usize),
        order in vec(any::<usize>(), 1..8),
    ) {
        let keys = KeyRange { prefix, after, limit };
        prop_assert_eq!(merged(&names, pg_count, &keys, &order).0, page_of(names.keys(), &keys));
    }
}

#[test]
fn each_pg_is_asked_for_its_share_and_only_a_short_one_again() {
    let mut names: BTreeMap<String, u32> = (0..3200).map(|n| (format!("n{n:04}"), n)).collect();
    let (_, requests) = merged(&names, 32, &first(1000), &[0]);
    assert_eq!(requests.len(), 32);
    assert!(requests.iter().all(|(_, keys)| keys.limit < 64));

    names.extend((0..100).map(|n| (format!("a{n}"), 5)));
    let (page, requests) = merged(&names, 32, &first(1000), &[0]);
    assert_eq!(page, page_of(names.keys(), &first(1000)));
    assert_eq!(requests[32..].iter().map(|(pg, _)| pg.seed).collect::<Vec<_>>(), [5]);
}

#[test]
fn a_page_that_makes_no_progress_is_an_error() {
    let stale = page_of(&["a".to_owned()], &first(1)).entries;
    for entries in [Vec::new(), stale] {
        let mut listing =
            Listing::new(pgs(1), &KeyRange { after: Some("a".to_owned()), ..first(5) });
        listing.next_request().unwrap();
        assert_eq!(listing.receive(PG, Page { entries, more: true }), Err(CallError::BadReply));
    }
}

#[test]
fn a_call_lists_a_whole_pool_through_a_change_of_primaries() {
    let mut world = World::new();
    world.change([pool(2, "wide", 64)]);
    let wide = world.history.latest().pool(PoolId(2)).unwrap().clone();
    let names: BTreeSet<String> = (0..500).map(|n| n.to_string()).collect();

    let call = world.start(Call::new("wide", Op::List(first(100))));
    assert_eq!(world.requests.len(), MAX_ASKED);
    world.change([down(0)]);
    while let Some(sent) = world.requests.pop_front() {
        let Op::List(keys) = &sent.1.op else { panic!("{sent:?}") };
        let held = names
            .iter()
            .filter(|name| sent.0.osd != OsdId(0) && wide.pg_of(ObjectHash::of(name)) == sent.1.pg);
        world.reply(&sent, Outcome::Done(Answer::Listed(page_of(held, keys))));
    }
    assert_eq!(world.finished, [(call, Ok(Answer::Listed(page_of(&names, &first(100)))))]);
}
