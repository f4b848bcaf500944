use super::*;

/// Each epoch after the second records itself as osd.0's `up_thru`.
fn history_through(epoch: u64) -> MapHistory {
    let mut history = cluster(&[(0, 0, 1); 3], 2, 8);
    for epoch in (3..=epoch).map(Epoch) {
        advance(&mut history, [Change::UpThru { osd: OsdId(0), epoch }]);
    }
    history
}

fn up_thru_at(history: &MapHistory, epoch: u64) -> Option<u64> {
    Some(history.at(Epoch(epoch))?.osd(OsdId(0))?.up_thru.0)
}

/// The base's epoch, the first increment's, and the epoch reached.
fn shape(update: MapUpdate) -> [Option<u64>; 3] {
    let first = update.increments.first().map(|increment| increment.epoch);
    [update.base.as_ref().map(|base| base.epoch()), first, update.reaches()]
        .map(|epoch| epoch.map(|epoch| epoch.0))
}

#[test]
fn every_retained_map_can_be_rebuilt_and_no_other() {
    let mut history = history_through(10);
    history.trim_to(Epoch(5));
    history.trim_to(Epoch(3));
    let found = [4, 5, 7, 10, 11].map(|epoch| up_thru_at(&history, epoch));
    assert_eq!(found, [None, Some(5), Some(7), Some(10), None]);
    history.trim_to(Epoch(u64::MAX));
    assert_eq!((history.oldest().epoch(), up_thru_at(&history, 10)), (Epoch(10), Some(10)));
}

#[test]
fn an_osd_gets_every_retained_epoch_in_bounded_updates() {
    let mut history = history_through(2000);
    history.trim_to(Epoch(100));
    let since = |have| shape(history.update_since(Epoch(have)));
    assert_eq!(since(99), [Some(100), Some(101), Some(1124)]);
    assert_eq!(since(100), [None, Some(101), Some(1124)]);
    assert_eq!(since(1124), [None, Some(1125), Some(2000)]);
    assert_eq!([since(2000), since(u64::MAX)], [[None; 3]; 2]);
}

#[test]
fn a_client_far_behind_gets_only_the_latest_map() {
    let history = history_through(50);
    let since = |have| shape(history.shortcut_since(Epoch(have)));
    assert_eq!([since(0), since(33)], [[Some(50), None, Some(50)]; 2]);
    assert_eq!(since(34), [None, Some(35), Some(50)]);
    assert_eq!([since(50), since(51)], [[None; 3]; 2]);
}

#[test]
fn a_stored_history_reads_back_the_same() {
    let history = history_through(6);
    let copy: MapHistory = postcard::from_bytes(&postcard::to_stdvec(&history).unwrap()).unwrap();
    assert_eq!(placements(&copy), placements(&history));
    assert_eq!(up_thru_at(&copy, 4), Some(4));
}

#[test]
fn a_removed_pool_leaves_nothing_but_its_used_id() {
    let mut history = history_through(2);
    advance(&mut history, [Change::PgTemp { pg: PG, osds: set(&[1]) }]);
    advance(&mut history, [Change::RemovePool(PG.pool)]);
    let map = history.latest();
    assert_eq!((map.sets(PG), map.pg_temp().len()), (PgSets::default(), 0));
    assert_eq!(map.next_pool_id(), PoolId(2));
}

#[test]
#[should_panic(expected = "in order")]
fn a_gap_in_the_increments_is_never_applied() {
    let skipping = Increment { epoch: Epoch(4), unix_time_ms: 0, changes: Vec::new() };
    history_through(2).push(Arc::new(skipping));
}
