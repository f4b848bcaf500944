//! What clones cost. `differential` checks what they hold.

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
