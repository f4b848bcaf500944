//! Torn, damaged and stale frames.

use super::*;

#[test]
fn a_journal_that_lost_synced_commits_is_refused() {
    let fixture = Fixture::new(Tuning::DEFAULT);
    fixture.commit([put("a", noise(1, 100 << 10))]);
    let root = fixture.close();
    flip(&root.path().join("journal/0"), 4096);
    for _ in 0..2 {
        let error = open_error(root.path(), IfAbsent::Refuse);
        assert!(error.to_string().contains("2 commits were synced"), "{error}");
    }
    assert_eq!(extent_files(root.path()).len(), 1);
}

/// After a checkpoint and a commit, only one is not empty.
fn written_half(root: &Path) -> (PathBuf, Vec<u8>) {
    let halves = ["journal/0", "journal/1"].map(|name| root.join(name));
    let mut halves = halves.into_iter().map(|path| (path.clone(), fs::read(path).unwrap()));
    halves.find(|(_, content)| !content.is_empty()).unwrap()
}

/// Commits the objects "first" and "last", and then loses a page of one of them from the journal.
fn with_lost_page(of_last: bool, witness_lags: bool) -> TempDir {
    let fixture = Fixture::new(Tuning::DEFAULT);
    let [witness, journal] = ["witness", "journal/0"].map(|file| fixture.root.path().join(file));
    fixture.commit([put("first", noise(0, 20_000))]);
    let earlier_witness = fs::read(&witness).unwrap();
    fixture.commit([put("last", noise(1, 20_000)), put("file", noise(2, 100 << 10))]);
    let root = fixture.close();
    let page = if of_last { 8 } else { 3 };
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
    for (of_last, witness_lags, damaged) in [(false, true, "first"), (true, false, "last")] {
        let fixture = Fixture::open(with_lost_page(of_last, witness_lags), Tuning::DEFAULT);
        assert_eq!(fixture.copies[0].usage.objects, 3);
        assert_eq!(fixture.scrub(true), [damaged]);
    }
}

#[test]
fn a_lost_commit_before_others_is_refused_even_with_no_witness() {
    let root = with_lost_page(true, true);
    fs::remove_file(root.path().join("witness")).unwrap();
    flip(&root.path().join("journal/0"), 4096);
    let error = open_error(root.path(), IfAbsent::Refuse).to_string();
    assert!(error.contains("commit 2 in"), "{error}");
}

#[test]
fn a_commit_that_is_in_both_files_is_refused() {
    let root = Fixture::new(Tuning::DEFAULT).close();
    fs::copy(root.path().join("journal/0"), root.path().join("journal/1")).unwrap();
    let error = open_error(root.path(), IfAbsent::Refuse).to_string();
    assert!(error.contains("commit 1 twice"), "{error}");
}

#[test]
fn a_value_left_from_an_older_frame_in_the_same_place_is_not_believed() {
    let fixture = Fixture::new(Tuning::DEFAULT);
    let write = |seed| {
        fixture.checkpoint();
        fixture.commit([put("a", noise(seed, 20_000))]);
        written_half(fixture.root.path())
    };
    let ((_, old), (path, mut new)) = (write(1), write(2));
    let root = fixture.close();
    new[4096..].copy_from_slice(&old[4096..]);
    fs::write(&path, new).unwrap();
    let read =
        Fixture::try_open(root, Tuning::DEFAULT, u64::MAX).map(|it| it.get("a", ByteRange::ALL));
    assert!(!matches!(read, Ok(Ok(_))), "{read:?}");
}

#[test]
fn a_torn_frame_is_dropped_even_if_an_older_value_in_its_place_has_the_same_crc() {
    let crc = crc_fast::crc32_iscsi;
    let with_own_crc = |seed| {
        let body = noise(seed, 9000);
        Bytes::from([&body[..], &crc(&body).to_le_bytes()].concat())
    };
    let (old, new) = (with_own_crc(1), with_own_crc(2));
    assert_eq!(crc(&old), crc(&new));

    let fixture = Fixture::new(Tuning::DEFAULT);
    let [witness, path] = ["witness", "journal/0"].map(|file| fixture.root.path().join(file));
    let earlier_witness = fs::read(&witness).unwrap();
    fixture.commit([put("a", new.clone())]);
    let root = fixture.close();
    let mut journal = fs::read(&path).unwrap();
    let start = journal.windows(new.len()).position(|bytes| *bytes == new).unwrap();
    journal[start..][..old.len()].copy_from_slice(&old);
    fs::write(&path, journal).unwrap();
    fs::write(witness, earlier_witness).unwrap();
    assert_eq!(Fixture::open(root, Tuning::DEFAULT).get("a", ByteRange::ALL), Ok(None));
}

#[test]
fn the_files_take_turns_and_every_reopening_finds_the_latest() {
    let mut fixture = Fixture::new(Tuning { quiet_after: Duration::from_secs(600), ..TINY });
    for round in 0..12 {
        for seed in 0..7 * round {
            fixture.commit([put("a", noise(seed, 30)), put(&format!("{round}"), noise(round, 30))]);
        }
        fixture.commit([put("a", noise(1000 + round, 30))]);
        fixture = fixture.reopen();
        assert_eq!(fixture.get("a", ByteRange::ALL), Ok(Some(noise(1000 + round, 30))));
        assert_eq!(fixture.copies[0].usage.objects, 1 + round);
    }
    let lengths =
        ["journal/0", "journal/1"].map(|it| fixture.root.path().join(it).metadata().unwrap().len());
    assert!(lengths.iter().all(|length| *length < 2 * TINY.journal_bytes), "{lengths:?}");
}

#[test]
fn a_frame_keeps_its_bytes() {
    let root = Fixture::new(Tuning::DEFAULT).close();
    let (seed, frame) =
        ["seed", "0"].map(|it| fs::read(root.path().join("journal").join(it)).unwrap()).into();
    let seed = u64::from_le_bytes(seed[..8].try_into().unwrap());
    let hash = xxhash_rust::xxh3::xxh3_64_with_seed;
    let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
    assert_eq!(hex(&frame[..16]), "01000000000000001f00000017000000");
    let (index, values) = frame[40..].split_at(31);
    let values_hash = hash(&values[18..23], hash(&values[..18], seed));
    let hashes = [hash(index, seed), values_hash, hash(&frame[..32], seed)];
    assert_eq!(frame[16..40], *hashes.map(u64::to_le_bytes).as_flattened());
    assert_eq!(
        (hex(index), hex(&values[..23])),
        (
            "0a0012000000380d9efa6300000001ff00000000010005000000323e166a7a".to_owned(),
            "00ffffffff0f0000020100000000000000000000000000".to_owned()
        )
    );
}
