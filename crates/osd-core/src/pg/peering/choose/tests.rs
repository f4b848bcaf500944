use shoal_map::{Epoch, Erasure, OsdId, PgSets};
use shoal_protocol::pg::{Cursor, History};

use super::*;

/// A whole copy with the log `(1'tail, 1'head]`.
fn whole(started: u64, tail: u64, head: u64) -> PgInfo {
    let version = |counter| if counter == 0 { Version::ZERO } else { Version::new(1, counter) };
    PgInfo {
        last_update: version(head),
        last_complete: version(head),
        log_tail: version(tail),
        last_epoch_started: Epoch(started),
        ..PgInfo::empty()
    }
}

fn partial(started: u64, history_started: u64, head: u64) -> PgInfo {
    let history = History { last_epoch_started: Epoch(history_started), ..History::default() };
    PgInfo { last_backfill: Cursor::Start, history, ..whole(started, 0, head) }
}

/// The infos are those of osd.0, osd.1 and so on. Gives the authoritative OSD and the acting set.
fn choose(up: &[u32], acting: &[u32], infos: &[PgInfo]) -> Option<(u32, Vec<u32>)> {
    let ids = |osds: &[u32]| osds.iter().copied().map(OsdId).collect();
    let sets = PgSets { up: ids(up), acting: ids(acting), is_coded: false };
    let interval = Interval { first: Epoch(9), sets, size: 3, min_size: 2, erasure: None };
    let plan =
        plan(&(0..).map(OsdId).map(Holder::whole).zip(infos.iter().cloned()).collect(), &interval)?;
    Some((plan.authoritative.osd.0, plan.acting.iter().map(|osd| osd.0).collect()))
}

fn best(infos: &[PgInfo]) -> Option<u32> {
    choose(&[1, 0], &[1, 0], infos).map(|(authoritative, _)| authoritative)
}

#[test]
fn prefers_the_latest_start_then_the_newest_write_the_longest_log_and_the_primary() {
    assert_eq!(best(&[whole(5, 4, 8), whole(4, 0, 9)]), Some(0));
    assert_eq!(best(&[whole(5, 4, 9), whole(5, 0, 8)]), Some(0));
    assert_eq!(best(&[whole(5, 2, 9), whole(5, 4, 9)]), Some(0));
    assert_eq!(best(&[whole(5, 4, 9), whole(5, 4, 9)]), Some(1));
}

#[test]
fn a_backfill_target_is_no_candidate_and_only_its_history_counts() {
    assert_eq!(best(&[whole(5, 0, 8), partial(7, 5, 9)]), Some(0));
    assert_eq!(best(&[whole(5, 0, 8), partial(7, 7, 9)]), None);
}

#[test]
fn the_first_of_the_up_set_leads_if_the_log_can_repair_it() {
    let infos = |head| [whole(4, 0, head), whole(5, 4, 9), whole(5, 4, 9)];
    assert_eq!(choose(&[0, 1, 2], &[0, 1, 2], &infos(4)), Some((1, vec![0, 1, 2])));
    assert_eq!(choose(&[0, 1, 2], &[0, 1, 2], &infos(3)), Some((1, vec![1, 2])));
}

#[test]
fn gaps_are_filled_from_the_old_acting_set_and_then_from_strays() {
    let (current, empty) = (whole(5, 4, 9), PgInfo::empty());
    let infos = [current.clone(), current.clone(), current.clone(), current, empty.clone(), empty];
    assert_eq!(choose(&[2, 4, 5], &[2, 3], &infos), Some((2, vec![2, 3, 0])));
}

#[test]
fn shards_take_the_oldest_log_of_the_latest_start_and_keep_their_positions() {
    let up: OsdSet = [0, 1, 2, 3].map(OsdId).into_iter().collect();
    let sets = PgSets { acting: up.clone(), up, is_coded: true };
    let erasure = Some(Erasure { k: 2, m: 2 });
    let interval = Interval { first: Epoch(9), sets, size: 4, min_size: 3, erasure };
    let holder = |osd, shard| Holder { osd: OsdId(osd), shard: Shard(shard) };
    let infos = Infos::from([
        (holder(0, 0), whole(5, 4, 9)),
        (holder(1, 1), PgInfo::empty()),
        (holder(2, 2), PgInfo::empty()),
        (holder(0, 2), whole(5, 4, 8)),
        (holder(3, 3), whole(4, 0, 6)),
    ]);
    let acting = [Some(0), None, Some(0), Some(3)].map(|osd| osd.map(OsdId)).into_iter().collect();
    assert_eq!(plan(&infos, &interval), Some(Plan { authoritative: holder(0, 2), acting }));
}
