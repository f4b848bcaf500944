use std::os::unix::fs::FileExt;

use super::*;
use crate::records::{seal, unseal};

fn flip(path: &Path, index: usize) {
    let mut content = fs::read(path).unwrap();
    content[index] ^= 0x40;
    fs::write(path, content).unwrap();
}

#[test]
fn a_damaged_block_fails_just_the_reads_that_touch_it() {
    let fixture = Fixture::new(TINY);
    let data = noise(1, 100);
    fixture.commit([put("bad", data.clone()), put("good", noise(2, 5))]);
    flip(&fixture.extent_files()[0], 40);

    let get = |offset, length| fixture.get("bad", ByteRange::From { offset, length });
    assert_eq!(get(3, 29), Ok(Some(data.slice(3..32))));
    assert_eq!(get(48, 52), Ok(Some(data.slice(48..))));
    for (offset, length) in [(0, 100), (32, 1), (47, 20)] {
        assert!(get(offset, length).unwrap_err().0.contains("block 2 of"));
    }

    let objects = ["bad", "good"].map(|name| (object(name), Progress::default())).into();
    let chunks = fixture.store.reader().read(COPY, &Read::Chunks { objects, max_bytes: 1000 });
    assert!(
        matches!(chunks, Ok(ReadResult::Chunks(found)) if matches!(found[..], [None, Some(_)]))
    );

    let mut walk = fixture.store.reader().walk(|_| true).unwrap();
    let held: Vec<_> = std::iter::from_fn(|| walk.next_object(|_| ()).unwrap()).collect();
    assert_eq!(held.len(), 2);
    assert!(held.iter().all(|held| held.damage.is_some() == (held.object == object("bad"))));
}

#[test]
fn a_swapped_shortened_or_lost_file_fails_the_read() {
    let fixture = Fixture::new(TINY);
    fixture.commit([put("a", noise(1, 100)), put("b", noise(2, 100))]);
    let files = fixture.extent_files();
    fs::copy(&files[1], &files[0]).unwrap();
    assert!(fixture.get("a", ByteRange::ALL).is_err());
    fs::write(&files[1], noise(2, 100).slice(..99)).unwrap();
    assert!(fixture.get("b", ByteRange::ALL).is_err());
    fs::remove_file(&files[1]).unwrap();
    assert!(fixture.get("b", ByteRange::ALL).is_err());
}

#[test]
fn a_merge_never_gives_damage_a_fresh_checksum() {
    let fixture = Fixture::new(TINY);
    fixture.commit([put("a", noise(1, 100))]);
    flip(&fixture.extent_files()[0], 99);
    fixture.commit((0..90).map(|offset| write_at("a", offset, noise(2, 1))));
    assert!(fixture.get("a", ByteRange::Last(1)).is_err());
    fixture.commit([write_at("a", 90, noise(3, 10))]);
    assert_eq!(fixture.get("a", ByteRange::Last(10)), Ok(Some(noise(3, 10))));
}

#[test]
fn a_value_is_tied_to_its_bytes_and_its_key() {
    let sealed = seal(b"key", b"value");
    assert_eq!(unseal(b"key", &sealed).unwrap(), b"value");
    assert!(unseal(b"other", &sealed).is_err());
    for index in 0..sealed.len() {
        let mut damaged = sealed.clone();
        damaged[index] ^= 1;
        assert!(unseal(b"key", &damaged).is_err());
        assert!(unseal(b"key", &sealed[..index]).is_err());
    }
}

#[test]
fn a_journal_that_lost_synced_commits_is_refused() {
    let fixture = Fixture::new(Tuning::DEFAULT);
    fixture.commit([put("a", noise(1, 100 << 10))]);
    // A reopen cuts off the journal's unwritten end.
    let root = fixture.reopen().close();
    flip(&root.path().join("engine/0.jnl"), 0);
    for _ in 0..2 {
        let error = open_error(root.path(), IfAbsent::Refuse);
        assert!(error.to_string().contains("2 commits were synced"), "{error}");
    }
    assert_eq!(files_under(&root.path().join("extents")).len(), 1);
}

/// Commits the objects "first" and "last", and then loses a page of one of them from the journal.
fn with_lost_page(of_last: bool, witness_lags: bool) -> TempDir {
    let fixture = Fixture::new(Tuning::DEFAULT);
    let [witness, journal] = ["witness", "engine/0.jnl"].map(|file| fixture.root.path().join(file));
    fixture.commit([put("first", noise(0, 20_000))]);
    let earlier_witness = fs::read(&witness).unwrap();
    fixture.commit([put("last", noise(1, 20_000)), put("file", noise(2, 100 << 10))]);
    let root = fixture.close();
    let page = if of_last { 7 } else { 2 };
    let journal = fs::File::options().write(true).open(journal).unwrap();
    journal.write_all_at(&[0; 4096], page * 4096).unwrap();
    if witness_lags {
        fs::write(witness, earlier_witness).unwrap();
    }
    root
}

#[test]
fn a_commit_that_a_power_cut_tore_is_dropped_whole() {
    let fixture = Fixture::open(with_lost_page(true, true), Tuning::DEFAULT);
    assert_eq!(fixture.copies[0].usage, Usage { objects: 1, bytes: 20_000 });
    assert_eq!(fixture.extent_files(), [] as [PathBuf; 0]);
    fixture.commit([put("next", noise(3, 10))]);
    let fixture = fixture.reopen();
    assert_eq!(fixture.get("first", ByteRange::ALL), Ok(Some(noise(0, 20_000))));
    assert_eq!(fixture.get("last", ByteRange::ALL), Ok(None));
    assert_eq!(fixture.get("next", ByteRange::ALL), Ok(Some(noise(3, 10))));
}

#[test]
fn a_damaged_commit_that_was_synced_is_not_taken_for_a_torn_one() {
    let followed = open_error(with_lost_page(false, true).path(), IfAbsent::Refuse);
    assert!(matches!(followed, StoreError::Engine(_)), "{followed}");
    let witnessed = open_error(with_lost_page(true, false).path(), IfAbsent::Refuse);
    assert!(matches!(witnessed, StoreError::Damaged(_)), "{witnessed}");
}

#[test]
fn a_lost_store_does_not_pass_for_an_empty_one() {
    let is_damaged =
        |path: &Path, if_absent| matches!(open_error(path, if_absent), StoreError::Damaged(_));
    let root = Fixture::new(TINY).close();
    assert!(is_damaged(&root.path().join("absent"), IfAbsent::Refuse));
    fs::remove_dir_all(root.path().join("engine")).unwrap();
    assert!(is_damaged(root.path(), IfAbsent::Create));
    fs::remove_file(root.path().join("format")).unwrap();
    assert!(is_damaged(root.path(), IfAbsent::Create));
}
