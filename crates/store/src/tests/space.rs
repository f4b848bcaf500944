use shoal_protocol::client::KeyRange;

use super::*;
use crate::view::State;

#[test]
fn files_go_when_overwritten_but_not_from_under_a_reader() {
    let fixture = Fixture::new(TINY);
    fixture.commit([put("a", noise(1, 100))]);
    let (view, manifest) = (fixture.store.reader().view(), fixture.manifest("a"));
    fixture.commit([put("other", noise(0, 1))]);
    for seed in 2..10 {
        fixture.commit([put("a", noise(seed, 100))]);
    }
    assert_eq!(view.data(&manifest, 0..100).unwrap(), noise(1, 100));
    drop(view);
    eventually("one file is left", || fixture.extent_files().len() == 1);
    eventually("the dead files are forgotten", || {
        fixture.commit([put("other", noise(0, 1))]);
        fixture.count(Kind::DeadFile) == 0
    });
}

#[test]
fn a_mostly_overwritten_extent_is_let_go() {
    let fixture = Fixture::new(TINY);
    fixture.commit([put("a", noise(1, 100))]);
    fixture.commit([write_at("a", 10, noise(2, 80))]);
    let stored: u64 = fixture.manifest("a").extents.values().map(|extent| extent.length).sum();
    assert_eq!(stored, 100);
}

#[test]
fn a_small_capacity_holds_mostly_data_and_removed_objects_leave_it_unaided() {
    const CAPACITY: u64 = 8 << 20;
    for (size, least_data) in [(300, CAPACITY / 2), (4000, CAPACITY * 8 / 10)] {
        let tuning = Tuning { quiet_after: TINY.quiet_after, ..Tuning::DEFAULT };
        let fixture = Fixture::try_open(TempDir::new().unwrap(), tuning, CAPACITY).unwrap();
        let put_number = |number: u64| put(&number.to_string(), noise(number, size));
        let (mut count, step) = (0, 50_000 / size as u64);
        fixture.commit([StoreOp::SetRecord(record(ALL_HASHES))]);
        while fixture.used_bytes() < CAPACITY * 95 / 100 {
            fixture.commit((count..count + step).map(put_number));
            count += step;
        }
        assert!(count * size as u64 > least_data, "only {count} objects of {size} bytes fit");

        let remove = |number: u64| StoreOp::RemoveObject(object(&number.to_string()));
        let shrinks_to = |percent| {
            let on_disk = || -> u64 {
                let files = files_under(fixture.root.path()).into_iter();
                let own = files.filter(|file| !file.ends_with("ballast"));
                own.filter_map(|file| Some(file.metadata().ok()?.len())).sum()
            };
            let limit = CAPACITY * percent / 100;
            eventually("the space is back", || fixture.used_bytes().max(on_disk()) < limit);
        };
        // A few from every file.
        fixture.commit((0..count).step_by(8).map(remove));
        shrinks_to(88);
        fixture.commit((0..count).filter(|number| number % 8 != 1).map(remove));
        shrinks_to(20);
        let fixture = fixture.reopen();
        for number in (1..count).step_by(8) {
            let found = fixture.get(&number.to_string(), ByteRange::ALL);
            assert_eq!(found, Ok(Some(noise(number, size))));
        }
    }
}

#[test]
fn the_room_of_attributes_comes_back_unaided() {
    const CAPACITY: u64 = 8 << 20;
    let shed: [fn(&str) -> StoreOp; 2] =
        [|name| StoreOp::RemoveObject(object(name)), |name| set_omap(name, Vec::new())];
    for shed in shed {
        let tuning = Tuning { quiet_after: TINY.quiet_after, ..Tuning::DEFAULT };
        let fixture = Fixture::try_open(TempDir::new().unwrap(), tuning, CAPACITY).unwrap();
        let names: Vec<_> = (0..480).map(|number| number.to_string()).collect();
        fixture.commit(names.iter().map(|name| {
            let attributes = [("key".into(), "x".repeat(16_000))].into();
            mutate(name, Mutation::Replace { data: Bytes::new().into(), attributes })
        }));
        fixture.checkpoint();
        assert!(fixture.used_bytes() > CAPACITY * 9 / 10);
        fixture.commit(names.iter().step_by(4).map(|name| shed(name)));
        eventually("the space is back", || fixture.used_bytes() < CAPACITY * 8 / 10);
    }
}

#[test]
fn a_commit_is_in_the_figure_by_the_time_that_it_is_reported() {
    let fixture = Fixture::new(Tuning::DEFAULT);
    for (name, size) in [("small", 50_000), ("large", 500_000)] {
        let before = fixture.used_bytes();
        fixture.commit([put(name, noise(0, size))]);
        assert!(fixture.used_bytes() + 4096 >= before + size as u64);
    }
}

#[test]
fn what_a_crash_left_is_collected_on_open() {
    let fixture = Fixture::new(TINY);
    fixture.commit([put("kept", noise(1, 100)), StoreOp::Receive(first_half("partial"))]);
    let kept = fixture.extent_files()[..1].to_vec();
    let root = fixture.close();
    let extents = root.path().join("extents");
    fs::create_dir(extents.join("1")).unwrap();
    for uncommitted in ["0/2", "0/fff", "1/1000"] {
        fs::write(extents.join(uncommitted), "torn").unwrap();
    }

    let fixture = Fixture::open(root, TINY);
    eventually("one file is left", || fixture.extent_files() == kept);
    eventually("the omap is gone", || fixture.count(Kind::Omap) == 0);
    assert_eq!(fixture.count(Kind::Partial), 0);
    fixture.commit([put("new", noise(2, 100))]);
    assert_eq!(fixture.get("kept", ByteRange::ALL), Ok(Some(noise(1, 100))));
}

#[test]
fn a_large_omap_goes_in_steps_that_outlive_a_restart() {
    let fixture = Fixture::new(Tuning { collect_keys: 50, ..TINY });
    let set = (0..5000).map(|key| (key.to_string(), "value".into())).collect();
    fixture.commit([put("a", Bytes::new()), set_omap("a", set)]);
    fixture.commit([put("a", Bytes::new())]);
    assert_eq!(fixture.manifest("a").omap, None);
    let fixture = fixture.reopen();
    eventually("the omap is gone", || fixture.count(Kind::DeadOmap) == 0);
    assert_eq!(fixture.count(Kind::Omap), 0);
}

#[test]
fn a_small_write_to_a_large_object_leaves_its_files_alone() {
    let fixture = Fixture::new(Tuning::DEFAULT);
    fixture.commit([put("a", noise(1, 9 << 20))]);
    let files = fixture.extent_files();
    fixture.commit([write_at("a", 5 << 20, noise(2, 4096)), write_at("a", 9 << 20, noise(3, 9))]);
    assert_eq!((files.len(), fixture.count(Kind::DeadFile)), (3, 0));
    assert_eq!(fixture.extent_files(), files);
}

#[test]
fn a_manifest_stays_short_under_tiny_appends() {
    let pieces = most_pieces_over(100_000, |expected, _| expected.len());
    assert!(pieces <= 64, "{pieces} pieces");
}

#[test]
fn a_manifest_stays_short_under_scattered_writes() {
    let pieces = most_pieces_over(3000, |_, rng| rng.usize(..2 << 20));
    assert!(pieces <= Tuning::DEFAULT.max_pieces, "{pieces} pieces");
}

fn most_pieces_over(writes: u64, offset: impl Fn(&[u8], &mut fastrand::Rng) -> usize) -> usize {
    let fixture = Fixture::new(Tuning::DEFAULT);
    fixture.commit([put("a", Bytes::new())]);
    let (mut expected, mut rng, mut most) = (Vec::new(), fastrand::Rng::with_seed(0), 0);
    for _ in 0..100 {
        fixture.commit((0..writes / 100).map(|_| {
            let (start, data) = (offset(&expected, &mut rng), noise(rng.u64(..), 7));
            expected.resize(expected.len().max(start + data.len()), 0);
            expected[start..][..data.len()].copy_from_slice(&data);
            write_at("a", start, data)
        }));
        most = most.max(fixture.manifest("a").pieces.len());
    }
    assert!(fixture.get("a", ByteRange::ALL).unwrap().unwrap() == expected);
    most
}

#[test]
fn what_changes_while_its_blob_file_is_vacated_stays_changed() {
    const COUNT: u64 = 1900;
    let fixture =
        Fixture::new(Tuning { quiet_after: TINY.quiet_after, compact_bytes: 1, ..Tuning::DEFAULT });
    let entry = |number: u64, round| (format!("{number:04}"), noise(number + round, 4000).into());
    let set = |entries: Vec<OmapEntry>| fixture.commit([set_omap("a", entries)]);
    let remove = |keys: Vec<String>| {
        let omap = OmapUpdate { remove: keys, ..OmapUpdate::default() };
        fixture.commit([mutate("a", Mutation::Patch { write: None, attributes: [].into(), omap })]);
    };
    fixture.commit([put("a", Bytes::new())]);
    set((0..COUNT).map(|number| entry(number, 0)).collect());
    fixture.checkpoint();
    let first_file = fixture.root.path().join("blobs/0");
    assert!(first_file.exists());
    let (gone, changed) = (COUNT / 4, COUNT - 100);
    let mut first_to_move = Kind::Omap.numbered(fixture.manifest("a").omap.unwrap());
    first_to_move.extend(entry(gone, 0).0.bytes());
    let is_in_file =
        || fixture.store.reader().view().snapshot.blob_file_of(&first_to_move) == Some(0);
    remove((0..gone).map(|number| entry(number, 0).0).collect());
    eventually("values are moving", || !is_in_file() || !first_file.exists());

    // These are at the file's end, some twenty steps away.
    set((changed..COUNT).step_by(2).map(|number| entry(number, COUNT)).collect());
    remove((changed + 1..COUNT).step_by(2).map(|number| entry(number, 0).0).collect());
    eventually("the file is gone", || !first_file.exists());
    let kept = (gone..changed).map(|number| entry(number, 0));
    let expected: Vec<_> =
        kept.chain((changed..COUNT).step_by(2).map(|number| entry(number, COUNT))).collect();
    let fixture = fixture.reopen();
    let all = KeyRange { prefix: String::new(), after: None, limit: usize::MAX };
    let found = fixture.store.reader().view().omap(&fixture.manifest("a"), &all, usize::MAX, true);
    assert!(found.unwrap().entries == expected);
}

#[test]
fn small_extents_are_numbered_in_the_order_of_backfill() {
    let fixture = Fixture::new(Tuning::DEFAULT);
    let mut names: Vec<_> = (0..20).map(|number| number.to_string()).collect();
    fixture.commit(names.iter().map(|name| put(name, noise(0, 4096))));
    names.sort_by_key(|name| object(name));
    assert!(names.iter().map(|name| fixture.manifest(name).extents.into_keys().next()).is_sorted());
}
