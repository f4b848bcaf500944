use std::sync::atomic::{AtomicBool, Ordering};
use std::time::SystemTime;

use shoal_store_model::InvariantBroken;

use super::*;

fn syncs(root: &Path) -> u64 {
    u64::from_le_bytes(*fs::read(root.join("witness")).unwrap().first_chunk().unwrap())
}

#[test]
fn transactions_that_wait_together_share_one_sync() {
    let root = TempDir::new().unwrap();
    // The committer cannot go on from a report until the test has taken it.
    let (sender, reports) = mpsc::sync_channel(0);
    let (entering, entered) = mpsc::channel();
    let report = move |report: Result<Committed<usize>>| {
        entering.send(()).unwrap();
        sender.send(report.unwrap()).unwrap();
    };
    let (store, _) = Store::open(root.path(), IfAbsent::Create, report).unwrap();
    store.submit(vec![(transaction([StoreOp::SetRecord(record(ALL_HASHES))]), 0)]);
    entered.recv().unwrap();
    for number in 1..=100 {
        store.submit(vec![(transaction([put(&number.to_string(), noise(0, 10))]), number)]);
    }
    assert_eq!(reports.recv().unwrap().len(), 1);
    let expected =
        (1..=100).map(|count| (count as usize, Usage { objects: count, bytes: count * 10 }));
    assert_eq!(reports.recv().unwrap(), expected.collect::<Vec<_>>());
    assert_eq!(syncs(root.path()), 2);
}

#[test]
fn a_barrier_needs_no_sync() {
    let fixture = Fixture::new(Tuning::DEFAULT);
    let usage = fixture.commit([put("a", noise(0, 7))]);
    let before = syncs(fixture.root.path());
    assert_eq!(fixture.commit([]), usage);
    assert_eq!(syncs(fixture.root.path()), before);
}

#[test]
fn closing_commits_what_was_submitted() {
    let fixture = Fixture::new(TINY);
    fixture.store.submit(vec![(transaction([put("a", noise(0, 300))]), 0)]);
    assert_eq!(fixture.reopen().get("a", ByteRange::ALL), Ok(Some(noise(0, 300))));
}

#[test]
fn a_broken_invariant_stores_nothing_and_ends_all_reports() {
    let last_half = Chunk { start: first_half("a").next.unwrap(), next: None, ..first_half("a") };
    let out_of_place = InvariantBroken::ChunkOutOfPlace(object("a"));
    let wrong_prior = InvariantBroken::WrongPriorVersion {
        object: object("a"),
        expected: VERSION,
        found: Version::ZERO,
    };
    let mut fixture = Fixture::new(TINY);
    for (op, expected) in [
        (write_at("a", 0, noise(0, 1)), wrong_prior),
        (StoreOp::Receive(last_half), out_of_place.clone()),
        (StoreOp::Receive(Chunk { next: None, ..first_half("a") }), out_of_place),
        (StoreOp::RemoveCopy, InvariantBroken::CopyNotEmpty(COPY)),
    ] {
        let error = fixture.try_commit(vec![transaction([put("b", noise(0, 300)), op])]);
        assert!(matches!(error, Err(StoreError::Invariant(broken)) if broken == expected));
        fixture.store.submit(vec![(transaction([]), 0)]);
        assert!(fixture.reports.recv().is_err(), "a report follows a failure");
        assert!(!fixture.extent_files().is_empty());

        fixture = fixture.reopen();
        assert_eq!(fixture.get("b", ByteRange::ALL), Ok(None));
        assert_eq!(files_under(&fixture.root.path().join("extents")), [] as [PathBuf; 0]);
    }
}

#[test]
fn a_failed_write_is_never_followed_by_success() {
    let fixture = Fixture::new(TINY);
    let extents = fixture.root.path().join("extents");
    fs::write(extents.join("0"), "a file where a folder must go").unwrap();
    let error = fixture.try_commit(vec![transaction([put("a", noise(0, 300))])]);
    assert!(matches!(error, Err(StoreError::Io { .. })));
    fs::remove_file(extents.join("0")).unwrap();
    fixture.store.submit(vec![(transaction([put("b", noise(0, 1))]), 0)]);
    assert!(fixture.reports.recv().is_err());
}

#[test]
fn the_last_commit_is_written_again_on_opening_as_its_sync_may_have_failed() {
    let fixture = Fixture::new(Tuning::DEFAULT);
    fixture.commit([put("a", noise(0, 20_000))]);
    let root = fixture.close();
    let path = root.path().join("journal/0");
    let (journal, before) = (fs::File::open(&path).unwrap(), fs::read(&path).unwrap());
    journal.set_modified(SystemTime::UNIX_EPOCH).unwrap();
    let _fixture = Fixture::open(root, Tuning::DEFAULT);
    assert_ne!(journal.metadata().unwrap().modified().unwrap(), SystemTime::UNIX_EPOCH);
    assert!(fs::read(&path).unwrap() == before);
}

#[test]
fn readers_see_whole_transactions_while_the_engine_flushes_and_files_go() {
    let fixture = Fixture::new(Tuning { memtable_bytes: 8 << 10, ..TINY });
    let names = ["a", "b", "c", "d"];
    let write = |seed| fixture.commit(names.map(|name| put(name, noise(seed, 130))));
    write(0);
    let (reader, is_done) = (fixture.store.reader().clone(), AtomicBool::new(false));
    let objects = names.map(|name| Wanted::new(object(name), VERSION)).into();
    let read = Read::Chunks { objects, max_bytes: usize::MAX };
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Ordering::Relaxed) {
                let Ok(ReadResult::Chunks(chunks)) = reader.read(COPY, &read) else { panic!() };
                let data: Vec<_> = chunks.into_iter().map(|chunk| chunk.unwrap().data).collect();
                assert_eq!(data, vec![data[0].clone(); names.len()]);
            }
        });
        (1..150).for_each(|seed| _ = write(seed));
        is_done.store(true, Ordering::Relaxed);
    });
}

#[test]
fn a_read_that_must_not_wait_opens_no_file() {
    let fixture = Fixture::new(Tuning { quiet_after: Duration::from_secs(600), ..Tuning::DEFAULT });
    fixture.commit([put("small", noise(1, 100)), put("large", noise(2, 100 << 10))]);
    let read = |name, length| {
        let range = ByteRange::From { offset: 0, length };
        fixture.store.reader().try_read(COPY, &Read::Object { object: object(name), range }, 1000)
    };
    let is_read = |name, length| matches!(read(name, length), Some(crate::Limited::Read(_)));
    assert!(is_read("small", 100) && is_read("large", 0));
    assert_eq!(read("large", 100), None);
    assert_eq!(read("large", 2000), Some(crate::Limited::Needs(2000)));
}

#[test]
fn a_read_that_must_not_wait_leaves_damage_to_one_that_may() {
    let fixture = Fixture::new(Tuning { quiet_after: TINY.quiet_after, ..Tuning::DEFAULT });
    fixture.commit([put("object", noise(1, 4096))]);
    fixture.checkpoint();
    let range = ByteRange::From { offset: 0, length: 4096 };
    let (reader, read) = (fixture.store.reader(), Read::Object { object: object("object"), range });
    eventually("it is at hand", || {
        let whole = reader.read_at_most(COPY, &read, 4096).unwrap();
        reader.try_read(COPY, &read, 4096) == Some(whole)
    });

    let [path] = &files_under(&fixture.root.path().join("blobs"))[..] else { panic!() };
    fs::File::options().write(true).open(path).unwrap().write_all_at(b"damage", 1000).unwrap();
    assert_eq!(reader.try_read(COPY, &read, 4096), None);
    assert!(reader.read(COPY, &read).unwrap_err().cause.contains("fails its checksum"));
}
