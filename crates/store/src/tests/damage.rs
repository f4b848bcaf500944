use rustix::io::Errno;
use shoal_protocol::client::KeyRange;

use super::*;
use crate::files::Files;
use crate::records::{seal, unseal};
use crate::view::{State, Stored, View};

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
        assert!(get(offset, length).unwrap_err().cause.contains("block 2 of"));
    }

    assert_eq!(fixture.get("bad", ByteRange::ALL).unwrap_err().version, Some(VERSION));
    assert_eq!((fixture.scrub(false), fixture.scrub(true)), (vec![], vec!["bad".into()]));

    let objects = ["bad", "good"].map(|name| Wanted::new(object(name), VERSION)).into();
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
    assert_eq!(fixture.scrub(true).len(), 2);
    fixture.commit([put("a", noise(3, 100)), StoreOp::RemoveObject(object("b"))]);
    eventually("one file is left", || fixture.extent_files().len() == 1);
    assert_eq!(fixture.reopen().get("a", ByteRange::ALL), Ok(Some(noise(3, 100))));
}

/// Holds "good", and "bad", of 100 bytes, whose manifest is damaged.
fn with_damaged_manifest() -> Fixture {
    let fixture = Fixture::new(Tuning::DEFAULT);
    fixture.commit([put("bad", noise(1, 100)), put("good", noise(2, 5))]);
    let root = fixture.close();
    flip_where(root.path(), &noise(1, 100));
    Fixture::open(root, Tuning::DEFAULT)
}

#[test]
fn an_object_with_a_damaged_manifest_is_listed_and_stays_damaged_under_patches() {
    let fixture = with_damaged_manifest();
    let is_damaged_at = |version, size| {
        for range in [ByteRange::ALL, ByteRange::NONE] {
            assert_eq!(fixture.get("bad", range).unwrap_err().version, Some(version));
        }
        assert_eq!(fixture.get("good", ByteRange::ALL), Ok(Some(noise(2, 5))));
        assert_eq!([fixture.scrub(false), fixture.scrub(true)], [["bad"], ["bad"]]);
        let scan = Read::Scan { hashes: ALL_HASHES, after: Cursor::Start, limit: 9 };
        let ReadResult::Scan(page) = fixture.read(scan) else { unreachable!() };
        assert!(page.entries.len() == 2 && page.entries.contains(&(object("bad"), version)));
        let mut walk = fixture.store.reader().walk(|_| true).unwrap();
        let held = std::iter::from_fn(|| walk.next_object(|_| ()).unwrap());
        let damaged = held.filter(|held| held.damage.is_some());
        assert_eq!(
            Vec::from_iter(damaged.map(|held| (held.version, held.size))),
            [(version, size)]
        );
        assert_eq!(fixture.commit([]), Usage { objects: 2, bytes: size + 5 });
    };
    is_damaged_at(VERSION, 100);
    fixture.commit([write_at("bad", 0, noise(3, 120))]);
    is_damaged_at(VERSION, 120);
}

#[test]
fn an_object_with_a_damaged_manifest_can_be_replaced_received_and_removed() {
    let whole = Chunk { data: noise(4, 100).into(), next: None, ..first_half("bad") };
    for (op, expected) in [
        (put("bad", noise(4, 7)), Some(noise(4, 7))),
        (StoreOp::Receive(whole), Some(noise(4, 100))),
        (StoreOp::RemoveObject(object("bad")), None),
        (mutate("bad", Mutation::Delete), None),
    ] {
        let fixture = with_damaged_manifest();
        let bytes = 5 + expected.as_ref().map_or(0, |data| data.len() as u64);
        assert_eq!(fixture.commit([op]), Usage { objects: 1 + expected.is_some() as u64, bytes });
        assert_eq!(fixture.reopen().get("bad", ByteRange::ALL), Ok(expected));
    }
}

#[test]
fn a_damaged_omap_value_fails_just_the_pages_that_hold_it() {
    let fixture = Fixture::new(TINY);
    let entries = [1, 2, 3].map(|key| (key.to_string(), noise(key, 2000).into()));
    fixture.commit([put("a", noise(0, 5)), set_omap("a", entries.into())]);
    fixture.checkpoint();
    flip_where(fixture.root.path(), &noise(2, 2000));
    let is_readable = |after: &str, limit| {
        let keys = KeyRange { prefix: String::new(), after: Some(after.into()), limit };
        fixture.store.reader().read(COPY, &Read::Omap { object: object("a"), keys }).is_ok()
    };
    assert_eq!([is_readable("", 1), is_readable("", 2), is_readable("2", 9)], [true, false, true]);
    assert_eq!(fixture.get("a", ByteRange::ALL), Ok(Some(noise(0, 5))));
    assert_eq!(fixture.scrub(true), ["a"]);
    fixture.commit([set_omap("a", vec![("2".into(), "new".into())])]);
    assert_eq!(fixture.scrub(true), [] as [&str; 0]);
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
    let sealed = seal(b"key", "value").to_vec();
    assert_eq!(unseal(b"key", &sealed).unwrap(), b"value");
    assert!(unseal(b"other", &sealed).is_err());
    for index in 0..sealed.len() {
        let mut damaged = sealed.to_vec();
        damaged[index] ^= 1;
        assert!(unseal(b"key", &damaged).is_err());
        assert!(unseal(b"key", &sealed[..index]).is_err());
    }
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

#[test]
fn a_lost_journal_is_refused_even_with_no_witness() {
    let fixture = Fixture::new(TINY);
    fixture.commit([put("a", noise(1, 100))]);
    fixture.checkpoint();
    let root = fixture.close();
    for lost in ["journal/1", "witness"] {
        fs::remove_file(root.path().join(lost)).unwrap();
    }
    for _ in 0..2 {
        let error = open_error(root.path(), IfAbsent::Refuse);
        assert!(error.to_string().contains("journal/1\" is missing"), "{error}");
    }
    assert_eq!(extent_files(root.path()).len(), 1);
}

#[test]
fn a_lack_of_descriptors_is_not_taken_for_a_damaged_manifest() {
    struct Failing<'a>(&'a View, Errno);

    impl State for Failing<'_> {
        fn value(&self, key: &[u8]) -> Result<Option<Bytes>> {
            if key[0] == Kind::Object as u8 {
                return Err(lsm_tree::Error::Io(self.1.into()).into());
            }
            self.0.value(key)
        }

        fn files(&self) -> &Files {
            self.0.files()
        }
    }

    let fixture = Fixture::new(TINY);
    fixture.commit([put("a", noise(1, 100))]);
    let view = fixture.store.reader().view();
    let stored = |errno| Failing(&view, errno).stored(COPY, &object("a"));
    assert!(matches!(stored(Errno::IO), Ok(Some(Stored::Damaged(_)))));
    for errno in [Errno::MFILE, Errno::NFILE, Errno::NOMEM] {
        assert!(stored(errno).is_err(), "{errno}");
    }
}

#[test]
fn a_full_disk_is_not_reported_as_damage() {
    for errno in [Errno::NOSPC, Errno::DQUOT] {
        let error = StoreError::from(lsm_tree::Error::Io(errno.into()));
        assert!(!matches!(error, StoreError::Damaged(_) | StoreError::Engine(_)), "{error:?}");
    }
}
