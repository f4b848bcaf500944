use proptest::prelude::*;
use shoal_map::Epoch;
use shoal_protocol::object::ObjectName;
use shoal_protocol::pg::{LogOp, LogSegment, RequestId};

use super::*;

/// An epoch, an object, and whether the write leaves it in existence.
type Step = (u64, char, bool);

fn object(name: char) -> ObjectId {
    ObjectId::head(ObjectName::new(&name.to_string()).unwrap())
}

fn log_of(steps: &[Step]) -> Log {
    let (mut log, mut state) = (Log::default(), BTreeMap::new());
    for (&(epoch, name, exists), counter) in steps.iter().zip(1..) {
        let version = Version { epoch: Epoch(epoch), counter };
        let prior = if exists { state.insert(name, version) } else { state.remove(&name) };
        log.push(LogEntry {
            op: if exists { LogOp::Modify } else { LogOp::Delete },
            object: object(name),
            version,
            prior_version: prior.unwrap_or_default(),
            request: RequestId::of_call(epoch, counter),
            size: 0,
        });
    }
    log
}

fn objects_after(log: &Log) -> BTreeMap<ObjectId, Version> {
    let latest: BTreeMap<_, _> =
        log.whole().entries.into_iter().map(|e| (e.object.clone(), e)).collect();
    latest
        .into_iter()
        .filter_map(|(object, entry)| Some((object, entry.object_version()?)))
        .collect()
}

fn need(need: (u64, u64), have: (u64, u64)) -> Option<Missing> {
    Some(Missing::new(Version::new(need.0, need.1), Version::new(have.0, have.1)))
}

/// What becomes of object `a`: whether its copy is dropped, and what is then missing.
fn outcome(
    own: &[Step],
    missing: Option<Missing>,
    authoritative: &[Step],
) -> (bool, Option<Missing>) {
    let mut set: MissingSet = missing.map(|missing| (object('a'), missing)).into_iter().collect();
    let ops = merge(
        &mut log_of(own),
        &mut set,
        &mut UndoSet::new(),
        &Cursor::End,
        &log_of(authoritative),
    )
    .unwrap()
    .ops;
    (ops.contains(&StoreOp::RemoveObject(object('a'))), set.remove(&object('a')))
}

const CREATED: Step = (100, 'a', true);

#[test]
fn newer_entries_make_their_objects_missing_or_deleted() {
    let thrice = [CREATED, (122, 'a', true), (122, 'a', true)];
    assert_eq!(outcome(&[CREATED], None, &thrice), (false, need((122, 3), (100, 1))));
    assert_eq!(outcome(&[CREATED], None, &[CREATED, (122, 'a', false)]), (true, None));
    let reborn = [CREATED, (122, 'a', false), (122, 'a', true)];
    assert_eq!(outcome(&[CREATED], None, &reborn), (true, need((122, 3), (0, 0))));
}

#[test]
fn case_1_the_authoritative_log_has_a_newer_entry() {
    let own = [CREATED, CREATED];
    assert_eq!(outcome(&own, None, &[CREATED, (122, 'a', true)]), (true, need((122, 2), (0, 0))));
    assert_eq!(outcome(&own, None, &[CREATED, (122, 'a', false)]), (true, None));
}

#[test]
fn case_2_the_first_divergent_entry_created_it() {
    assert_eq!(outcome(&[CREATED, CREATED], None, &[]), (true, None));
    assert_eq!(outcome(&[CREATED], need((100, 1), (0, 0)), &[]), (true, None));
}

#[test]
fn case_3_it_is_already_missing() {
    let (own, shared) = ([CREATED; 3], [CREATED; 2]);
    assert_eq!(outcome(&own, need((100, 3), (100, 2)), &shared), (false, None));
    assert_eq!(outcome(&own, need((100, 3), (100, 1)), &shared), (false, need((100, 2), (100, 1))));
}

#[test]
fn case_4_a_shard_undoes_its_entries_and_needs_nothing() {
    let (mut missing, mut undo) = (MissingSet::new(), [(2, object('a')), (3, object('a'))].into());
    let merged = merge(
        &mut log_of(&[CREATED; 3]),
        &mut missing,
        &mut undo,
        &Cursor::End,
        &log_of(&[CREATED]),
    );
    assert_eq!(
        merged.unwrap().ops[1..],
        [StoreOp::Undo(object('a'), 2, Version::new(100, 1)), StoreOp::DropUndo(object('a'), 3)]
    );
    assert_eq!((missing.len(), undo.len()), (0, 0));
}

#[test]
fn a_clone_is_made_from_the_head_before_that_is_deleted() {
    let (version, clone) = (Version::new(100, 1), object('a').relative(SnapshotId(110)));
    let mut entries = log_of(&[CREATED, (122, 'b', true), (122, 'a', false)]).whole().entries;
    (entries[1].op, entries[1].object) = (LogOp::Clone { of: version }, clone.clone());
    let authoritative = Log::from(LogSegment { tail: Version::ZERO, entries });
    let merged = |own: &[Step]| {
        let mut missing = MissingSet::new();
        let merged = merge(
            &mut log_of(own),
            &mut missing,
            &mut UndoSet::new(),
            &Cursor::End,
            &authoritative,
        );
        (merged.unwrap().ops, Vec::from_iter(missing.into_keys()))
    };
    let mutation = Mutation::Share { from: SnapshotId::HEAD, version };
    let share =
        StoreOp::Mutate { object: clone.clone(), prior_version: Version::ZERO, version, mutation };
    let (ops, missing) = merged(&[CREATED]);
    assert_eq!((&ops[2..], missing), (&[share, StoreOp::RemoveObject(object('a'))][..], vec![]));
    // These have no head at that version.
    assert_eq!([merged(&[]).1, merged(&[CREATED; 2]).1], [[clone.clone()], [clone]]);
}

#[test]
fn a_rewound_head_comes_back_from_its_clone_unless_it_never_changed() {
    let (version, clone) = (Version::new(100, 1), object('a').relative(SnapshotId(110)));
    let mut entries = log_of(&[CREATED, (122, 'b', true), (122, 'a', true)]).whole().entries;
    (entries[1].op, entries[1].object) = (LogOp::Clone { of: version }, clone.clone());
    let restores = |missing: Option<Missing>| {
        let mut own = Log::from(LogSegment { tail: Version::ZERO, entries: entries.clone() });
        let mut missing = missing.map(|it| (object('a'), it)).into_iter().collect();
        let merged =
            merge(&mut own, &mut missing, &mut UndoSet::new(), &Cursor::End, &log_of(&[CREATED]));
        let ops = merged.unwrap().ops;
        assert!(missing.is_empty() && ops.last() == Some(&StoreOp::RemoveObject(clone.clone())));
        ops.contains(&share(&object('a'), clone.snapshot, version))
    };
    assert_eq!([restores(None), restores(need((122, 3), (100, 1)))], [true, false]);
}

#[test]
fn case_5_it_needs_the_prior_version() {
    assert_eq!(outcome(&[CREATED; 3], None, &[CREATED]), (true, need((100, 1), (0, 0))));
}

#[test]
fn a_longer_tail_is_prepended_and_changes_nothing_else() {
    let authoritative = log_of(&[CREATED; 5]);
    let mut log = Log::from(authoritative.since(Version::new(100, 3)));
    let ops =
        merge(&mut log, &mut MissingSet::new(), &mut UndoSet::new(), &Cursor::End, &authoritative)
            .unwrap()
            .ops;
    let older = authoritative.whole().entries.into_iter().take(3).map(StoreOp::PutLogEntry);
    assert_eq!(ops, older.collect::<Vec<_>>());
    assert_eq!(log.whole(), authoritative.whole());
}

#[test]
fn an_older_log_in_pieces_is_a_whole_log_after_each() {
    for (trimmed, most) in (0..=9).flat_map(|trimmed| (1..10).map(move |most| (trimmed, most))) {
        let mut primary = log_of(&[CREATED; 9]);
        primary.trim(primary.version_at(trimmed).unwrap(), 7);
        let (mut target, mut rest) = (Log::from(primary.since(primary.head())), primary.head());
        while let Some((piece, before)) = primary.piece_up_to(rest, most) {
            assert_eq!(target.prepend(piece).len(), most);
            assert_eq!(target.tail(), before.max(primary.tail()));
            assert_eq!(target.since(target.tail()), primary.since(target.tail()));
            rest = before;
        }
        assert!(target.prepend(primary.up_to(rest)).len() <= most);
        assert_eq!(target.whole(), primary.whole());
    }
}

#[test]
fn objects_past_the_cursor_are_left_to_backfill() {
    let mut missing = MissingSet::new();
    let (mut own, authoritative) = (log_of(&[CREATED]), log_of(&[(122, 'b', true)]));
    let ops = merge(&mut own, &mut missing, &mut UndoSet::new(), &Cursor::Start, &authoritative)
        .unwrap()
        .ops;
    assert!(
        ops.iter().all(|op| matches!(op, StoreOp::PutLogEntry(_) | StoreOp::RemoveLogEntries(_)))
    );
    assert_eq!((missing.len(), own.whole()), (0, authoritative.whole()));
}

#[test]
fn past_the_cursor_an_undo_is_used_but_a_clone_is_not_trusted() {
    let (version, shared) = (Version::new(100, 1), log_of(&[CREATED]));
    let mut segment = log_of(&[CREATED, (100, 'b', true), CREATED]).whole();
    (segment.entries[1].op, segment.entries[1].object) =
        (LogOp::Clone { of: version }, object('a').relative(SnapshotId(5)));
    let undone = vec![StoreOp::Undo(object('a'), 3, version)];
    for (undo, expected) in [(UndoSet::from([(3, object('a'))]), undone), ([].into(), vec![])] {
        let (mut own, mut missing) = (Log::from(segment.clone()), MissingSet::new());
        let restart = roll_back(own.after(version), &missing, &mut undo.clone(), &Cursor::Start);
        assert_eq!(restart.ops, expected);
        let merged = merge(&mut own, &mut missing, &mut undo.clone(), &Cursor::Start, &shared);
        assert_eq!(merged.unwrap().ops[1..], expected);
    }
}

#[test]
fn logs_that_do_not_overlap_are_refused_untouched() {
    let mut own = log_of(&[CREATED]);
    let later = Log::from(LogSegment { tail: Version::new(122, 7), entries: Vec::new() });
    assert_eq!(
        merge(&mut own, &mut MissingSet::new(), &mut UndoSet::new(), &Cursor::End, &later),
        Err(NoSharedEntry)
    );
    assert_eq!(own.whole(), log_of(&[CREATED]).whole());
}

/// `a` is written at 4, 6 and 7, and a lost-revert follows at 8 if one is given, in its epoch.
fn with_revert(revert: Option<(u64, u64)>) -> Log {
    let mut steps = [(1, 'b', true); 7];
    [3, 5, 6].into_iter().for_each(|index| steps[index].1 = 'a');
    let mut log = log_of(&steps);
    let seventh = log.entry(7).unwrap().clone();
    if let Some((epoch, to)) = revert {
        let (op, version) = (LogOp::LostRevert { to: Version::new(1, to) }, Version::new(epoch, 8));
        log.push(LogEntry { op, version, prior_version: seventh.version, ..seventh });
    }
    log
}

/// What a copy that has `a` at version 4 then lacks. It never drops that.
fn keeping_version_4(mut own: Log, authoritative: &Log) -> Option<Missing> {
    let mut missing = MissingSet::new();
    let ops = merge(&mut own, &mut missing, &mut UndoSet::new(), &Cursor::End, authoritative)
        .unwrap()
        .ops;
    assert!(!ops.contains(&StoreOp::RemoveObject(object('a'))));
    missing.remove(&object('a'))
}

#[test]
fn a_lost_revert_fetches_only_what_is_not_held() {
    for (to, missing) in [(4, None), (6, need((1, 6), (1, 4)))] {
        let mut own = with_revert(None);
        own.rewind(Version::new(1, 5));
        assert_eq!(keeping_version_4(own, &with_revert(Some((1, to)))), missing);
    }
}

#[test]
fn a_lost_revert_that_is_rewound_or_superseded_keeps_its_copy() {
    let own = || with_revert(Some((2, 4)));
    assert_eq!(keeping_version_4(own(), &with_revert(None)), need((1, 7), (1, 4)));
    assert_eq!(keeping_version_4(own(), &with_revert(Some((3, 4)))), None);
}

fn steps(epoch: u64) -> impl Strategy<Value = Vec<Step>> {
    prop::collection::vec(
        (Just(epoch), prop::char::range('a', 'd'), prop::bool::weighted(0.7)),
        0..6,
    )
}

proptest! {
    /// The copy first learns of writes whose data it never gets, and is then rewound past some.
    #[test]
    fn after_any_merges_each_object_is_either_right_or_missing(
        held in steps(1),
        heard_of in steps(2),
        shared in 0..12usize,
        newer in steps(3),
    ) {
        let first = [held.clone(), heard_of].concat();
        let second = [&first[..shared.min(first.len())], &newer].concat();
        let (mut log, mut missing) = (log_of(&held), MissingSet::new());
        let mut disk = objects_after(&log);
        for authoritative in [log_of(&first), log_of(&second)] {
            let sent = authoritative.since(log.head()).into();
            for op in merge(&mut log, &mut missing, &mut UndoSet::new(), &Cursor::End, &sent).unwrap().ops {
                if let StoreOp::RemoveObject(object) = op {
                    disk.remove(&object);
                }
            }
            prop_assert_eq!(log.whole(), authoritative.whole());
            let mut recovered = disk.clone();
            for (object, Missing { need, have, .. }) in &missing {
                prop_assert_eq!(recovered.insert(object.clone(), *need).unwrap_or_default(), *have);
                prop_assert_ne!(need, have);
            }
            prop_assert_eq!(recovered, objects_after(&authoritative));
        }
        for entry in log_of(&first).whole().entries {
            prop_assert_eq!(log.entry_of(entry.request).is_some(), log.holds(entry.version));
        }
    }
}
