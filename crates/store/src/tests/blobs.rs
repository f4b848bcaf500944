//! When blob files come and go.

use super::*;
use crate::records::Counters;
use crate::view::State;

/// Nothing is compacted as a whole, and only a checkpoint flushes.
const UNTIDY: Tuning = Tuning {
    memtable_bytes: u64::MAX / 4,
    journal_bytes: u64::MAX,
    compact_bytes: u64::MAX,
    quiet_after: TINY.quiet_after,
    ..Tuning::DEFAULT
};

fn blob_files(store: &Path) -> Vec<String> {
    let name = |path: PathBuf| path.file_name().unwrap().to_str().unwrap().to_owned();
    files_under(&store.join("blobs")).into_iter().map(name).collect()
}

#[test]
fn a_file_goes_with_its_last_value_but_not_from_under_a_reader() {
    let fixture = Fixture::new(UNTIDY);
    fixture.commit([put("a", noise(1, 4000))]);
    fixture.checkpoint();
    let (view, manifest) = (fixture.store.reader().view(), fixture.manifest("a"));
    for seed in 2..5 {
        fixture.commit([put("a", noise(seed, 4000))]);
        fixture.checkpoint();
    }
    assert_eq!(fixture.count(Kind::BlobFile), 1);
    assert_eq!(view.data(&manifest, 0..4000).unwrap(), noise(1, 4000));
    drop(view);
    eventually("one file is left", || blob_files(fixture.root.path()) == ["3"]);
}

#[test]
fn deletes_give_back_their_files_with_no_pause_and_no_compaction() {
    let fixture = Fixture::new(Tuning { compact_bytes: 100_000, ..UNTIDY });
    fixture.commit((0..50).map(|number| put(&number.to_string(), noise(number, 4000))));
    fixture.checkpoint();
    fixture.commit((0..50).map(|number| StoreOp::RemoveObject(object(&number.to_string()))));
    let counters = fixture.store.reader().view().record::<Counters>(&Kind::Counters.alone());
    assert!(counters.unwrap().unwrap().dead_bytes < 20_000);
    eventually("the file is gone", || {
        fixture.commit([]);
        blob_files(fixture.root.path()).is_empty()
    });
}

#[test]
fn no_number_is_used_twice() {
    let fixture = Fixture::new(UNTIDY);
    for op in [put("a", noise(1, 4000)), StoreOp::RemoveObject(object("a"))] {
        fixture.commit([op]);
        fixture.checkpoint();
    }
    let fixture = fixture.reopen();
    fixture.commit([put("a", noise(2, 4000))]);
    fixture.checkpoint();
    assert_eq!(blob_files(fixture.root.path()), ["1"]);
}

#[test]
fn a_large_flush_makes_several_files() {
    let fixture = Fixture::new(UNTIDY);
    let entries = (0..300).map(|key| (format!("{key:03}"), noise(key, 60_000).into()));
    fixture.commit([put("a", Bytes::new()), set_omap("a", entries.clone().collect())]);
    fixture.checkpoint();
    assert_eq!(blob_files(fixture.root.path()), ["0", "1"]);
    let fixture = fixture.reopen();
    let view = fixture.store.reader().view();
    let found = view.entries(Some(keys::under(Kind::Omap.alone())));
    assert!(found.map(|entry| entry.pair().unwrap().1).eq(entries.map(|(_, value)| value.0)));
}

#[test]
fn a_file_that_no_table_lists_is_removed_unless_a_listed_one_is_lost() {
    let fixture = Fixture::new(UNTIDY);
    fixture.commit([put("a", noise(1, 4000))]);
    fixture.checkpoint();
    let root = fixture.close();
    let [listed, unlisted] = ["blobs/0", "blobs/1"].map(|name| root.path().join(name));
    fs::rename(&listed, &unlisted).unwrap();
    let error = open_error(root.path(), IfAbsent::Refuse);
    assert!(error.to_string().contains("blobs/0\" is missing"), "{error}");

    fs::copy(&unlisted, &listed).unwrap();
    let fixture = Fixture::open(root, UNTIDY);
    assert_eq!(blob_files(fixture.root.path()), ["0"]);
    fixture.commit([put("b", noise(2, 4000))]);
    fixture.checkpoint();
    assert_eq!(fixture.get("a", ByteRange::ALL), Ok(Some(noise(1, 4000))));
    assert_eq!(fixture.get("b", ByteRange::ALL), Ok(Some(noise(2, 4000))));
}
