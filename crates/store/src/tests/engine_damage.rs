//! Flipped bits in the engine's own files.

use std::collections::BTreeMap;

use super::*;
use crate::view::State;

const PROMPT: Tuning =
    Tuning { compact_bytes: 1000, quiet_after: TINY.quiet_after, ..Tuning::DEFAULT };

#[test]
fn a_damaged_blob_is_seen_past_the_cache_and_holds_back_no_space() {
    let fixture = Fixture::new(PROMPT);
    fixture.commit((0..100).map(|number| put(&number.to_string(), noise(number, 4000))));
    fixture.checkpoint();
    assert_eq!(fixture.get("1", ByteRange::ALL), Ok(Some(noise(1, 4000))));
    // One that stays, and one that goes.
    for seed in [1, 50] {
        flip_where(fixture.root.path(), &noise(seed, 4000));
    }
    assert_eq!(fixture.scrub(true).len(), 2);

    fixture.commit((3..100).map(|number| StoreOp::RemoveObject(object(&number.to_string()))));
    eventually("the space is back", || fixture.used_bytes() < 60_000);
    let fixture = fixture.reopen();
    assert!(fixture.get("1", ByteRange::ALL).is_err());
    assert_eq!(fixture.scrub(true), ["1"]);
}

#[test]
fn a_blob_with_a_zeroed_header_holds_back_no_space() {
    let fixture = Fixture::new(PROMPT);
    fixture.commit((0..100).map(|number| put(&number.to_string(), noise(number, 4000))));
    fixture.checkpoint();
    let [path] = &files_under(&fixture.root.path().join("blobs"))[..] else { panic!() };
    let mut content = fs::read(path).unwrap();
    let middle = content.len() / 2;
    let header = middle + content[middle..].windows(4).position(|it| it == b"BLOB").unwrap();
    content[header + 4..header + 26].fill(0);
    fs::write(path, content).unwrap();

    fixture.commit((3..100).map(|number| StoreOp::RemoveObject(object(&number.to_string()))));
    eventually("the space is back", || fixture.used_bytes() < 60_000);
    assert_eq!(fixture.get("1", ByteRange::ALL), Ok(Some(noise(1, 4000))));
}

#[test]
fn an_older_value_in_the_place_of_a_newer_one_stays_damaged_when_it_is_moved() {
    let fixture = Fixture::new(Tuning { compact_bytes: u64::MAX, ..PROMPT });
    let path = |file: u64| fixture.root.path().join(format!("blobs/{file}"));
    let set = |keys: std::ops::Range<u64>, round: u64| {
        let entries = keys.map(|key| (key.to_string(), noise(round, 4000).into()));
        fixture.commit([set_omap("a", entries.collect())]);
        fixture.checkpoint();
    };
    fixture.commit([put("a", Bytes::new())]);
    set(0..4, 0);
    let older = fs::read(path(0)).unwrap();
    set(0..4, 1);
    fs::write(path(1), older).unwrap();
    set(1..4, 2);
    eventually("the file is vacated", || !path(1).exists());
    assert_eq!(fixture.scrub(true), ["a"]);
}

#[test]
fn a_damaged_table_does_not_stop_the_flush_of_a_repair() {
    let tuning = Tuning { compact_bytes: u64::MAX, ..PROMPT };
    let fixture = Fixture::new(tuning);
    fixture.commit([put("a", Bytes::new())]);
    // The block in the middle has nothing but this omap's keys.
    let entry = |key: u64, round| (format!("{key:03}"), noise(key + round, 900).into());
    fixture.commit([set_omap("a", (0..100).map(|key| entry(key, 0)).collect())]);
    fixture.checkpoint();
    let root = fixture.close();
    flip_where(root.path(), &noise(50, 900));

    let fixture = Fixture::open(root, tuning);
    assert_eq!(fixture.scrub(true), ["a"]);
    fixture.commit([set_omap("a", vec![entry(50, 1000)])]);
    fixture.checkpoint();
    let mut key = Kind::Omap.numbered(fixture.manifest("a").omap.unwrap());
    key.extend(b"050");
    let found = fixture.reopen().store.reader().view().value(&key).unwrap();
    assert_eq!(found, Some(noise(1050, 900)));
}

#[test]
fn a_deep_scrub_finds_that_a_blob_file_in_use_has_been_removed() {
    let fixture = Fixture::new(PROMPT);
    fixture.commit([put("a", noise(1, 4000))]);
    fixture.checkpoint();
    assert_eq!(fixture.get("a", ByteRange::ALL), Ok(Some(noise(1, 4000))));
    let [path] = &files_under(&fixture.root.path().join("blobs"))[..] else { panic!() };
    fs::remove_file(path).unwrap();
    assert_eq!(fixture.scrub(true), ["a"]);
}

#[test]
fn a_deep_scrub_replaces_a_damaged_journal_from_memory() {
    let fixture = Fixture::new(PROMPT);
    fixture.commit([put("a", noise(1, 4000))]);
    flip(&fixture.root.path().join("journal/0"), 0);
    assert_eq!(fixture.scrub(true), [] as [&str; 0]);
    fixture.wait_for_empty_journal();
    assert_eq!(fixture.reopen().get("a", ByteRange::ALL), Ok(Some(noise(1, 4000))));
}

#[test]
fn a_damaged_list_of_files_is_refused_before_the_engine_trusts_it() {
    let (root, _) = with_history();
    let folder = root.path().join("engine");
    let number =
        u64::from_le_bytes(*fs::read(folder.join("current")).unwrap().first_chunk().unwrap());
    let (list, files) = (folder.join(format!("v{number}")), files_under(root.path()));
    for place in 0..list.metadata().unwrap().len() as usize {
        flip(&list, place);
        let error = open_error(root.path(), IfAbsent::Refuse);
        assert!(error.to_string().contains("the list of files"), "byte {place}: {error}");
        flip(&list, place);
    }
    assert_eq!(files_under(root.path()), files);
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Outcome {
    Harmless,
    ReadsFail(usize),
    Refused,
}

/// `SHOAL_STORE_FLIPS` is the number of places tried in each file.
#[test]
fn no_flipped_bit_gives_a_wrong_or_stale_answer() {
    let flips = std::env::var("SHOAL_STORE_FLIPS").map_or(6, |count| count.parse().unwrap());
    let (root, expected) = with_history();
    let mut outcomes = BTreeMap::<_, usize>::new();
    for file in
        ["engine", "blobs", "journal"].iter().flat_map(|it| files_under(&root.path().join(it)))
    {
        let name = file.strip_prefix(root.path()).unwrap();
        let content = fs::read(&file).unwrap();
        // The journal is mostly zeros that nothing reads.
        let matters = |place: &usize| content[*place] != 0 || !name.starts_with("journal");
        let mut places: Vec<usize> = (0..content.len()).filter(matters).collect();
        fastrand::Rng::with_seed(0).shuffle(&mut places);
        places.truncate(flips);
        if name.starts_with("journal") && content.len() > 42 {
            // The first commit's number, lengths and first key.
            places.extend([0, 8, 12, 42]);
        }
        for place in places {
            let copy = copy_of(root.path());
            flip(&copy.path().join(name), place);
            let outcome = outcome(copy, &expected, &format!("byte {place} of {name:?}"));
            *outcomes.entry((name.to_owned(), outcome)).or_default() += 1;
        }
    }
    outcomes.iter().for_each(|(outcome, count)| println!("{outcome:?}: {count}"));
    assert!(outcomes.keys().any(|(_, outcome)| *outcome == Outcome::ReadsFail(1)));
}

/// Objects have versions in several tables and in the journal, so that a lost one would show.
fn with_history() -> (TempDir, BTreeMap<String, Option<Bytes>>) {
    let mut fixture = Fixture::new(Tuning { compact_bytes: u64::MAX, ..PROMPT });
    let mut expected = BTreeMap::new();
    for round in 0..4 {
        let mut ops = Vec::new();
        for number in 2 * round..10 {
            let (name, size) = (number.to_string(), [100, 1500][number as usize % 2]);
            let data = (number != 9 || round < 3).then(|| noise(round * 10 + number, size));
            ops.push(match data.clone() {
                Some(data) => put(&name, data),
                None => StoreOp::RemoveObject(object(&name)),
            });
            expected.insert(name, data);
        }
        fixture.commit(ops);
        if round < 2 {
            fixture.checkpoint();
        }
        if round == 1 {
            // That brings a flush of its own, and no later pause may bring another.
            eventually("a file is vacated", || !fixture.root.path().join("blobs/0").exists());
            fixture.wait_for_empty_journal();
            let quiet_after = Duration::from_secs(3600);
            fixture = Fixture::open(fixture.close(), Tuning { quiet_after, ..Tuning::DEFAULT });
        }
    }
    (fixture.close(), expected)
}

fn outcome(root: TempDir, expected: &BTreeMap<String, Option<Bytes>>, flipped: &str) -> Outcome {
    let Ok(fixture) = Fixture::try_open(root, Tuning::DEFAULT, u64::MAX) else {
        return Outcome::Refused;
    };
    let mut failures = 0;
    for (name, data) in expected {
        match fixture.get(name, ByteRange::ALL) {
            Ok(found) => assert!(found == *data, "object {name} is wrong after {flipped}"),
            Err(_) => failures += 1,
        }
    }
    let scan = Read::Scan { hashes: ALL_HASHES, after: Cursor::Start, limit: usize::MAX };
    if let Ok(ReadResult::Scan(page)) = fixture.store.reader().read(COPY, &scan) {
        assert_eq!(page.entries.len(), expected.values().flatten().count(), "after {flipped}");
    }
    if failures == 0 { Outcome::Harmless } else { Outcome::ReadsFail(failures) }
}

fn copy_of(root: &Path) -> TempDir {
    let copy = TempDir::new().unwrap();
    let mut command = std::process::Command::new("cp");
    assert!(command.arg("-R").arg(root.join(".")).arg(copy.path()).status().unwrap().success());
    copy
}
