//! What clones cost. `differential` checks what they hold.

use shoal_protocol::client::KeyRange;

use super::*;

const SIZE: usize = 1000;

fn chunk(fixture: &Fixture, wanted: Wanted) -> Option<Chunk> {
    let ReadResult::Chunks(mut chunks) =
        fixture.read(Read::Chunks { objects: vec![wanted], max_bytes: usize::MAX })
    else {
        unreachable!()
    };
    chunks.remove(0)
}

#[test]
fn a_clone_shares_its_extents_here_and_where_it_is_sent() {
    let (source, target) = (Fixture::new(TINY), Fixture::new(TINY));
    source.commit([put("a", noise(1, SIZE))]);
    let files = source.extent_files().len();
    source.commit([clone_of("a", 5), write_at("a", 500, noise(2, 10))]);
    assert_eq!(source.extent_files().len(), files);

    let clone = object("a").relative(SnapshotId(5));
    let head = chunk(&source, Wanted::new(object("a"), VERSION)).unwrap();
    let wanted =
        Wanted { same_family_but: Some(Vec::new()), ..Wanted::new(clone.clone(), VERSION) };
    let rest = chunk(&source, wanted).unwrap();
    assert_eq!(rest.data.len(), 10);
    target.commit([StoreOp::Receive(head), StoreOp::Receive(rest)]);
    assert_eq!(target.extent_files().len(), files);

    for fixture in [source, target] {
        fixture.commit([mutate("a", Mutation::Delete)]);
        let fixture = fixture.reopen();
        let kept = chunk(&fixture, Wanted::new(clone.clone(), VERSION)).unwrap();
        assert_eq!(kept.data.0, noise(1, SIZE));
        assert_eq!(fixture.commit([StoreOp::RemoveObject(clone.clone())]), Usage::default());
        eventually("no file is left", || fixture.extent_files().is_empty());
    }
}

#[test]
fn a_copy_of_what_is_not_there_is_damaged_rather_than_wrong() {
    let fixture = Fixture::new(TINY);
    fixture.commit([clone_of("absent", 5), StoreOp::Undo(object("unkept"), 1, VERSION)]);
    let mut damaged = fixture.scrub(false);
    damaged.sort();
    assert_eq!(damaged, ["absent", "unkept"]);
}

#[test]
fn a_hole_is_shared_too() {
    let (source, target) = (Fixture::new(TINY), Fixture::new(TINY));
    source.commit([put("a", Bytes::new())]);
    source.commit([write_at("a", 900, noise(1, 100))]);
    source.commit([clone_of("a", 5), write_at("a", 500, noise(2, 10))]);
    let clone = Wanted::new(object("a").relative(SnapshotId(5)), VERSION);
    let head = chunk(&source, Wanted::new(object("a"), VERSION)).unwrap();
    let rest =
        chunk(&source, Wanted { same_family_but: Some(Vec::new()), ..clone.clone() }).unwrap();
    assert!(rest.data.len() <= 110, "{} bytes are sent", rest.data.len());
    target.commit([StoreOp::Receive(head), StoreOp::Receive(rest)]);
    assert_eq!(chunk(&target, clone.clone()), chunk(&source, clone));
}

#[test]
fn what_two_relatives_have_both_lost_is_not_shared() {
    use crate::manifest::{LOST_EXTENT, Manifest, Piece, Source};

    let pieces = vec![Piece { offset: 0, source: Source::Extent(LOST_EXTENT, 0..10) }];
    let lost = Manifest { size: 10, pieces, ..Manifest::default() };
    assert_eq!(lost.shared_with(&lost), []);
}

fn omap_of(fixture: &Fixture, object: ObjectId) -> Vec<OmapEntry> {
    let keys = KeyRange { prefix: String::new(), after: None, limit: usize::MAX };
    let ReadResult::Omap(Some((_, page))) = fixture.read(Read::Omap { object, keys }) else {
        unreachable!()
    };
    assert!(!page.more);
    page.entries
}

fn many_entries() -> Vec<OmapEntry> {
    (100..600).map(|key| (key.to_string(), "value".into())).collect()
}

#[test]
fn a_large_omap_is_copied_in_steps_even_if_its_clone_comes_in_the_same_transaction() {
    let change = || set_omap("a", vec![("100".into(), "new".into())]);
    for transactions in
        [vec![vec![clone_of("a", 5), change()]], vec![vec![clone_of("a", 5)], vec![change()]]]
    {
        let fixture = Fixture::new(TINY);
        fixture.commit([put("a", Bytes::new()), set_omap("a", many_entries())]);
        let commits = || fixture.store.reader().view().snapshot.sequence;
        let before = commits();
        fixture.try_commit(transactions.into_iter().map(transaction).collect()).unwrap();
        assert!(commits() - before > 5, "it took only {} commits", commits() - before);

        let (fixture, mut expected) = (fixture.reopen(), many_entries());
        assert_eq!(omap_of(&fixture, object("a").relative(SnapshotId(5))), expected);
        expected[0].1 = "new".into();
        assert_eq!(omap_of(&fixture, object("a")), expected);
        assert_eq!([Kind::Omap, Kind::DeadOmap].map(|kind| fixture.count(kind)), [1000, 0]);
    }
}

#[test]
fn a_copy_of_an_omap_that_is_no_longer_shared_is_dropped_and_never_used() {
    let (fixture, clone) = (Fixture::new(TINY), object("a").relative(SnapshotId(6)));
    let change = |key: &str| set_omap("a", vec![(key.into(), "new".into())]);
    fixture.commit([put("a", Bytes::new()), set_omap("a", many_entries()), clone_of("a", 5)]);
    let removal = StoreOp::RemoveObject(object("a").relative(SnapshotId(5)));
    fixture.commit([removal, change("100"), clone_of("a", 6), change("101")]);

    let mut expected = many_entries();
    expected[0].1 = "new".into();
    assert_eq!(omap_of(&fixture, clone), expected);
    expected[1].1 = "new".into();
    assert_eq!(omap_of(&fixture, object("a")), expected);

    fixture.commit([clone_of("a", 7), put("a", Bytes::new()), change("100")]);
    eventually("three omaps are left", || fixture.count(Kind::Omap) == 1001);
}
