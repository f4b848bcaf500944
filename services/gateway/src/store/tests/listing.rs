use std::collections::BTreeSet;

use super::*;
use crate::store::listing::Query;

#[tokio::test]
async fn pages_match_a_sorted_set_even_for_keys_longer_than_a_name() {
    let (it, mut random) = (Fixture::new().await, fastrand::Rng::with_seed(7));
    let mut text = |letters: std::ops::Range<usize>| {
        let start =
            ["", "", "a/", &"x".repeat(897), &"é".repeat(505)][random.usize(..5)].to_owned();
        let letter =
            |random: &mut fastrand::Rng| ['a', 'b', '/', 'é', char::MAX][random.usize(..5)];
        start + &String::from_iter((0..random.usize(letters)).map(|_| letter(&mut random)))
    };
    let keys = BTreeSet::from_iter((0..150).map(|_| text(1..4)));
    for key in &keys {
        it.put(key, b"").await;
    }
    for round in 0..120 {
        let (prefix, start) = (text(0..2), if round % 2 == 0 { text(0..3) } else { "".into() });
        let (delimiter, limit) = (["", "/", "ab", "é"][round / 2 % 4], [3, 7, 1000][round % 3]);
        let place = |key: &String| {
            let rest = key.strip_prefix(&prefix)?;
            Some(match rest.split_once(delimiter).filter(|_| !delimiter.is_empty()) {
                Some((folder, _)) => ([&prefix, folder, delimiter].concat(), true),
                None => (key.clone(), false),
            })
        };
        let expected = BTreeSet::from_iter(keys.iter().filter_map(place).filter(|it| it.0 > start));

        let (mut found, mut next) = (Vec::new(), Some(start.clone()));
        while let Some(after) = next {
            let query = Query { prefix: &prefix, delimiter, after: &after, limit };
            let page = it.store.list_heads(it.bucket.id, query).await.unwrap();
            assert!(page.entries.is_sorted_by_key(|head| head.key.clone()));
            let entries = page.entries.into_iter().map(|head| (head.key, false));
            let places =
                BTreeSet::from_iter(entries.chain(page.prefixes.into_iter().map(|it| (it, true))));
            assert_eq!(places.len(), limit.min(expected.len() - found.len()), "round {round}");
            found.extend(places);
            assert_eq!(page.next.is_some(), found.len() < expected.len(), "round {round}");
            next = page.next;
        }
        assert!(found.iter().eq(&expected), "round {round}");
    }
}
