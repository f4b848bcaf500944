//! When blob files come and go.

use super::*;
use crate::committer::tidy::MAX_UNCOMPACTED_FLUSHES;
use crate::direct;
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

/// Reads the whole file.
fn bytes_read_from_disk(path: &Path) -> u64 {
    let so_far = || {
        let counts = fs::read_to_string("/proc/thread-self/io").unwrap_or_default();
        let count = counts.lines().find_map(|line| line.strip_prefix("read_bytes: "));
        count.map_or(0, |count| count.parse::<u64>().unwrap())
    };
    let before = so_far();
    fs::read(path).unwrap();
    so_far() - before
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

#[test]
fn a_flush_that_fails_leaves_none_of_its_files_and_loses_nothing() {
    let fixture = Fixture::new(UNTIDY);
    fixture.commit([put("a", noise(1, 4000))]);
    let [tables, aside] = ["engine/tables", "aside"].map(|name| fixture.root.path().join(name));
    fs::rename(&tables, &aside).unwrap();
    fixture.store.reader().view().snapshot.engine.wish_for_checkpoint();
    assert!(fixture.reports.recv().unwrap().is_err());
    let root = fixture.close();
    assert_eq!(blob_files(root.path()), [""; 0]);

    fs::rename(&aside, &tables).unwrap();
    assert_eq!(Fixture::open(root, UNTIDY).get("a", ByteRange::ALL), Ok(Some(noise(1, 4000))));
}

#[test]
fn recovery_reads_many_objects_from_tables_and_memory_as_it_would_each_alone() {
    let fixture = Fixture::new(UNTIDY);
    let names = Vec::from_iter((0..120).map(|number| number.to_string()));
    let mut expected = vec![None; names.len()];
    for step in 1..5 {
        fixture.checkpoint();
        fixture.commit((0..names.len()).step_by(step).map(|index| {
            let data = noise((index * 5 + step) as u64, [100, 700, 4000][index % 3]);
            expected[index] = Some(data).filter(|_| step == 1 || index % 5 > 0);
            let remove = StoreOp::RemoveObject(object(&names[index]));
            expected[index].clone().map_or(remove, |data| put(&names[index], data))
        }));
    }
    let objects = names.iter().map(|name| Wanted::new(object(name), VERSION)).collect();
    let ReadResult::Chunks(chunks) = fixture.read(Read::Chunks { objects, max_bytes: 1 << 20 })
    else {
        unreachable!()
    };
    assert!(chunks.into_iter().map(|chunk| chunk.map(|it| it.data.0)).eq(expected));
}

#[test]
fn a_store_with_no_room_to_compact_its_many_flushes_still_frees_what_is_deleted() {
    let nothing_free = Quota { sharers: Box::new(|| u64::MAX), ..Quota::default() };
    let fixture = Fixture::try_open_within(TempDir::new().unwrap(), UNTIDY, nothing_free).unwrap();
    fixture.commit([StoreOp::SetRecord(record(ALL_HASHES))]);
    let flushes = || fixture.store.reader().view().snapshot.tables.uncompacted_flushes;
    for number in (0..).take_while(|_| flushes() < MAX_UNCOMPACTED_FLUSHES) {
        fixture.commit([put(&number.to_string(), noise(number, 4000))]);
        fixture.checkpoint();
    }
    let first_file = fixture.root.path().join("blobs/0");
    assert!(first_file.exists());
    fixture.commit([StoreOp::RemoveObject(object("0"))]);
    eventually("the file is gone", || !first_file.exists());
}

#[test]
fn a_file_that_could_not_be_read_holds_back_no_other_and_is_vacated_later() {
    let fixture = Fixture::new(UNTIDY);
    for numbers in [0..8, 8..16] {
        fixture.commit(numbers.map(|number| put(&number.to_string(), noise(number, 4000))));
        fixture.checkpoint();
    }
    let [stalest, other, aside] =
        ["blobs/0", "blobs/1", "aside"].map(|name| fixture.root.path().join(name));
    fs::rename(&stalest, &aside).unwrap();
    fixture.commit((1..12).map(|number| StoreOp::RemoveObject(object(&number.to_string()))));
    fixture.checkpoint();
    eventually("the other is gone", || !other.exists());

    fs::rename(&aside, &stalest).unwrap();
    eventually("the stalest is gone", || !stalest.exists());
    assert_eq!(fixture.get("0", ByteRange::ALL), Ok(Some(noise(0, 4000))));
}

#[test]
fn only_what_a_standby_copy_puts_passes_by_the_kernels_cache() {
    let fixture = Fixture::new(UNTIDY);
    // Enough that the cold values fill one file and begin the next.
    let (is_standby, is_patch) = (|number| number % 8 != 0, |number| number % 8 == 1);
    let transactions = (0..400).map(|number| {
        let (name, data) = (number.to_string(), noise(number, 60_001));
        let ops = match is_patch(number) {
            true => vec![put(&name, Bytes::new()), write_at(&name, 0, data)],
            false => vec![put(&name, data)],
        };
        Transaction { is_standby: is_standby(number), ..transaction(ops) }
    });
    fixture.try_commit(transactions.collect()).unwrap();
    fixture.checkpoint();
    assert_eq!(blob_files(fixture.root.path()), ["0", "1"]);

    let path = |name| fixture.root.path().join(name);
    let probe = direct::open(fs::File::options().write(true).create(true), &path("probe")).unwrap();
    probe.write_all_at(&shoal_buffers::Buffer::new(4096), 0).unwrap();
    // Not every file system has a disk, or a way past the cache.
    if bytes_read_from_disk(&path("probe")) > 0 {
        let uncached = ["blobs/0", "blobs/1"].map(|name| bytes_read_from_disk(&path(name)));
        // The second has 1.1 MiB of cold values, and 5.7 of others.
        assert!(
            uncached[0] >= 15 << 20 && (256 << 10..6 << 20).contains(&uncached[1]),
            "{uncached:?}"
        );
    }
    let content = ["blobs/0", "blobs/1"].map(|name| fs::read(path(name)).unwrap()).concat();
    let values =
        content.chunks(content.len() / 400).map(|stored| &stored[stored.len() - 12..][..8]);
    let order = Vec::from_iter(values);
    for number in 0..400 {
        let data = noise(number, 60_001);
        let place = order.iter().position(|end| data.ends_with(end)).unwrap();
        assert_eq!(place < 300, is_standby(number) && !is_patch(number), "object {number}");
    }
    let fixture = fixture.reopen();
    for number in 0..400 {
        let found = fixture.get(&number.to_string(), ByteRange::ALL);
        assert!(found == Ok(Some(noise(number, 60_001))), "object {number}");
    }
}
