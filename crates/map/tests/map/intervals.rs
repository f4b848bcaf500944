use proptest::collection::vec;
use proptest::prelude::*;

use super::*;

const SITE: Site = (0, 0, 1);

/// The PG is on [0, 1, 2] from epoch 2, with a `min_size` of 2. osd.3 is out.
fn started() -> MapHistory {
    let mut history = MapHistory::new(OsdMap::new(ClusterId::default()));
    let rest = [
        boot(3, SITE),
        Change::SetPool(pool(3, 1)),
        Change::PgUpmap { pg: PG, osds: set(&[0, 1, 2]) },
    ];
    advance(&mut history, (0..3).flat_map(|osd| join(osd, SITE)).chain(rest));
    history
}

fn up_thru(osd: u32, epoch: u64) -> Change {
    Change::UpThru { osd: OsdId(osd), epoch: Epoch(epoch) }
}

fn replay(history: &MapHistory) -> Intervals {
    Intervals::replay(history, &[PG]).remove(&PG).unwrap()
}

fn past(intervals: &Intervals) -> Vec<(u64, u64, bool)> {
    intervals.past().iter().map(|it| (it.first.0, it.last.0, it.may_have_written)).collect()
}

#[test]
fn only_a_change_to_the_pgs_own_members_or_sizes_ends_its_interval() {
    for (change, ends) in [
        (down(2), true),
        (out(2), true),
        (boot(1, SITE), true),
        (Change::PgTemp { pg: PG, osds: set(&[1, 0, 2]) }, true),
        (Change::SetPool(Pool { min_size: 1, ..pool(3, 1) }), true),
        (Change::RemovePool(PG.pool), true),
        (Change::SetPool(Pool { recovery_priority: 5, ..pool(3, 1) }), false),
        (boot(3, SITE), false),
        (down(3), false),
        (up_thru(0, 2), false),
        (Change::SetFlag { flag: Flag::NoOut, on: true }, false),
    ] {
        let mut history = started();
        advance(&mut history, [change.clone()]);
        assert_eq!(replay(&history).current().first, Epoch(if ends { 3 } else { 2 }), "{change:?}");
    }
}

#[test]
fn an_interval_may_have_written_only_with_min_size_and_up_thru() {
    let mut history = started();
    for change in [up_thru(0, 2), down(0), up_thru(1, 3), down(1), up_thru(2, 6), down(2)] {
        advance(&mut history, [change]);
    }
    advance(&mut history, [boot(0, SITE)]);
    let mut intervals = replay(&history);
    assert_eq!(past(&intervals), [(2, 3, true), (4, 5, false), (6, 7, false)]);
    intervals.forget_before(Epoch(5));
    assert_eq!(past(&intervals), [(4, 5, false), (6, 7, false)]);
}

#[test]
fn an_up_thru_that_comes_with_the_intervals_end_does_not_count() {
    let mut history = started();
    advance(&mut history, [up_thru(0, 2), down(1)]);
    assert_eq!(past(&replay(&history)), [(2, 2, false)]);
}

#[test]
fn the_interval_of_the_oldest_map_counts_as_written() {
    let mut history = started();
    advance(&mut history, [down(3)]);
    advance(&mut history, [down(0)]);
    history.trim_to(Epoch(3));
    assert_eq!(past(&replay(&history)), [(3, 3, true)]);
}

fn change() -> impl Strategy<Value = Change> {
    (0..6, 0..4_u32, 0..30_u64).prop_map(|(kind, osd, epoch)| match kind {
        0 => down(osd),
        1 => out(osd),
        2 => Change::In { osd: OsdId(osd) },
        3 => boot(osd, SITE),
        4 => Change::PgTemp { pg: PG, osds: (osd..3).map(OsdId).collect() },
        _ => up_thru(osd, epoch),
    })
}

proptest! {
    #[test]
    fn trimming_never_hides_a_retained_epoch_that_may_have_written(
        changes in vec(change(), 0..30),
        oldest in 1..30_u64,
    ) {
        let mut history = started();
        let mut live = replay(&history);
        for mut change in changes {
            if let Change::UpThru { epoch, .. } = &mut change {
                *epoch = history.latest().epoch().min(*epoch);
            }
            advance(&mut history, [change]);
            live.advance(history.latest(), true);
        }
        prop_assert_eq!(&replay(&history), &live);

        history.trim_to(Epoch(oldest));
        let trimmed = replay(&history);
        let retained = live.past().iter().filter(|it| it.last >= history.oldest().epoch());
        prop_assert_eq!(retained.clone().count(), trimmed.past().len());
        for (whole, seen) in retained.zip(trimmed.past()) {
            prop_assert_eq!((whole.last, &whole.acting), (seen.last, &seen.acting));
            prop_assert!(seen.may_have_written || !whole.may_have_written);
        }
    }
}
