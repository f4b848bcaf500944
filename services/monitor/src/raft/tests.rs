use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use futures_util::FutureExt;
use openraft::storage::{RaftLogStorage, RaftLogStorageExt, RaftStateMachine};
use openraft::testing::{StoreBuilder, Suite, log_id};
use openraft::{
    Entry, EntryPayload, RaftLogReader, RaftSnapshotBuilder, Snapshot, StorageHelper, Vote,
};
use shoal_map::{ClusterId, Epoch, OsdId};
use shoal_monitor_core::{OperatorRequest, Request};
use tempfile::{TempDir, tempdir};

use super::*;

struct Fresh;

impl StoreBuilder<Types, Log, StateMachine, TempDir> for Fresh {
    async fn build(&self) -> Result<(TempDir, Log, StateMachine), StorageError> {
        let folder = tempdir().unwrap();
        let (_, log, machine) = open(folder.path());
        Ok((folder, log, machine))
    }
}

fn open(path: &Path) -> (Disk, Log, StateMachine) {
    let disk = Disk::open(path, true).unwrap();
    (disk.clone(), Log::new(disk.clone()), StateMachine::open(disk).unwrap())
}

fn entry(term: u64, index: u64, command: Command) -> Entry<Types> {
    Entry { log_id: log_id(term, 1, index), payload: EntryPayload::Normal(command) }
}

fn change(request: OperatorRequest) -> Command {
    Command::Change { unix_time_ms: 0, requests: vec![Request::Operator(request)] }
}

/// Index 0 forms the cluster, and each later entry makes one epoch.
fn entries(term: u64, indexes: RangeInclusive<u64>) -> Vec<Entry<Types>> {
    let command = |index| match index {
        0 => Command::Form { cluster: ClusterId::default() },
        _ => change(OperatorRequest::SetOption {
            name: "osd_max_backfills".to_owned(),
            value: Some(index as f64),
        }),
    };
    indexes.map(|index| entry(term, index, command(index))).collect()
}

async fn held(log: &mut Log) -> Vec<(u64, u64)> {
    let entries = log.try_get_log_entries(..).await.unwrap();
    entries.iter().map(|entry| (entry.log_id.leader_id.term, entry.log_id.index)).collect()
}

async fn snapshot_through(index: u64) -> Snapshot<Types> {
    let (_folder, _, mut machine) = Fresh.build().await.unwrap();
    machine.apply(entries(1, 0..=index)).await.unwrap();
    machine.get_snapshot_builder().await.build_snapshot().await.unwrap()
}

fn files_of(folder: &Path, extension: &str) -> Vec<PathBuf> {
    let paths = std::fs::read_dir(folder).unwrap().map(|file| file.unwrap().path());
    paths.filter(|path| path.extension().is_some_and(|found| found == extension)).collect()
}

fn epoch(machine: &StateMachine) -> Epoch {
    machine.subscribe().borrow().cluster().unwrap().map().epoch()
}

#[test]
fn the_store_passes_openrafts_suite() {
    Suite::test_all(Fresh).unwrap();
}

#[tokio::test]
async fn the_vote_a_truncation_and_a_purge_survive_reopening() {
    let folder = tempdir().unwrap();
    {
        let (_, mut log, _) = open(folder.path());
        log.save_vote(&Vote::new(2, 7)).await.unwrap();
        log.blocking_append(entries(1, 0..=9)).await.unwrap();
        log.truncate(log_id(1, 1, 5)).await.unwrap();
        log.blocking_append(entries(2, 5..=6)).await.unwrap();
        log.purge(log_id(1, 1, 2)).await.unwrap();
    }
    {
        let (_, mut log, _) = open(folder.path());
        assert_eq!(log.read_vote().await.unwrap(), Some(Vote::new(2, 7)));
        assert_eq!(held(&mut log).await, [(1, 3), (1, 4), (2, 5), (2, 6)]);
        log.truncate(log_id(1, 1, 3)).await.unwrap();
    }
    let (_, mut log, _) = open(folder.path());
    let state = log.get_log_state().await.unwrap();
    assert_eq!([state.last_purged_log_id, state.last_log_id], [Some(log_id(1, 1, 2)); 2]);
    assert_eq!(held(&mut log).await, []);
}

#[tokio::test]
async fn entries_that_come_back_outside_the_bounds_are_ignored_and_swept() {
    let folder = tempdir().unwrap();
    let (disk, mut log, _) = open(folder.path());
    log.blocking_append(entries(1, 0..=5)).await.unwrap();
    log.purge(log_id(1, 1, 1)).await.unwrap();
    log.truncate(log_id(1, 1, 4)).await.unwrap();
    for ghost in entries(1, 0..=5) {
        disk.put(&log::entry_key(ghost.log_id.index), &ghost).await.unwrap();
    }
    assert_eq!(held(&mut log).await, [(1, 2), (1, 3)]);
    assert_eq!(log.last_id().unwrap(), Some(log_id(1, 1, 3)));

    log.purge(log_id(1, 1, 2)).await.unwrap();
    for index in [0, 5] {
        assert!(disk.get::<Entry<Types>>(&log::entry_key(index)).unwrap().is_none());
    }
}

#[tokio::test]
async fn rewriting_frees_the_disk_and_keeps_what_lives() {
    const ENTRY_BYTES: usize = 256 << 10;
    let folder = tempdir().unwrap();
    {
        let (_, mut log, _) = open(folder.path());
        log.save_vote(&Vote::new(1, 1)).await.unwrap();
        let mut random = fastrand::Rng::with_seed(1);
        let noise: String = (0..ENTRY_BYTES).map(|_| random.alphanumeric()).collect();
        let bulky =
            |term, index| entry(term, index, change(OperatorRequest::DeletePool(noise.clone())));
        for index in 0..64 {
            log.blocking_append([bulky(1, index), bulky(1, index + 1)]).await.unwrap();
            log.truncate(log_id(1, 1, index + 1)).await.unwrap();
            if index >= 2 {
                log.purge(log_id(1, 1, index - 2)).await.unwrap();
            }
        }
    }
    let files = std::fs::read_dir(folder.path()).unwrap();
    let bytes: u64 = files.map(|file| file.unwrap().metadata().unwrap().len()).sum();
    assert!(bytes < 16 << 20, "{bytes} bytes are left of 32 MiB");
    // The engine's second log, which has no witness, holds nothing but its header.
    let [unwitnessed] = &files_of(folder.path(), "rewrite")[..] else { panic!("it has grown") };
    assert_eq!(unwitnessed.metadata().unwrap().len(), 69);
    let (_, mut log, _) = open(folder.path());
    assert_eq!(log.read_vote().await.unwrap(), Some(Vote::new(1, 1)));
    assert_eq!(held(&mut log).await, [(1, 62), (1, 63)]);
}

#[tokio::test]
async fn a_restart_returns_to_the_committed_epoch_and_no_further() {
    let folder = tempdir().unwrap();
    {
        let (_, mut log, mut machine) = open(folder.path());
        log.blocking_append(entries(1, 0..=9)).await.unwrap();
        log.save_committed(Some(log_id(1, 1, 7))).await.unwrap();
        machine.apply(entries(1, 0..=4)).await.unwrap();
        machine.get_snapshot_builder().await.build_snapshot().await.unwrap();
        log.purge(log_id(1, 1, 4)).await.unwrap();
    }
    let (_, mut log, mut machine) = open(folder.path());
    assert_eq!(epoch(&machine), Epoch(5));
    StorageHelper::new(&mut log, &mut machine).get_initial_state().await.unwrap();
    assert_eq!(epoch(&machine), Epoch(8));
}

#[tokio::test]
async fn a_slow_build_never_replaces_a_newer_installed_snapshot() {
    let folder = tempdir().unwrap();
    {
        let (_, _, mut machine) = open(folder.path());
        machine.apply(entries(1, 0..=2)).await.unwrap();
        let mut slow = machine.get_snapshot_builder().await;
        let Snapshot { meta, snapshot } = snapshot_through(9).await;
        machine.install_snapshot(&meta, snapshot).await.unwrap();
        slow.build_snapshot().await.unwrap();
    }
    assert_eq!(epoch(&open(folder.path()).2), Epoch(10));
}

#[tokio::test]
async fn the_log_is_purged_only_once_a_received_snapshot_is_stored() {
    let (_folder, mut log, mut machine) = Fresh.build().await.unwrap();
    log.blocking_append(entries(1, 0..=1)).await.unwrap();
    machine.begin_receiving_snapshot().await.unwrap();
    let mut reader = log.clone();
    let mut purge = log.purge(log_id(1, 1, 9)).boxed();
    assert!((&mut purge).now_or_never().is_none());
    let Snapshot { meta, snapshot } = snapshot_through(9).await;
    assert_eq!(held(&mut reader).await.len(), 2);

    machine.install_snapshot(&meta, snapshot).await.unwrap();
    purge.await.unwrap();
    assert_eq!(held(&mut reader).await, []);

    drop(machine);
    assert!(log.purge(log_id(1, 1, 20)).await.is_err());
}

#[tokio::test]
async fn a_missing_log_or_a_newer_format_is_refused() {
    let folder = tempdir().unwrap();
    let refusal = |path: &Path| Disk::open(path, false).err().unwrap().to_string();
    assert!(refusal(&folder.path().join("absent")).contains("missing"));
    assert!(refusal(folder.path()).contains("missing"));
    open(folder.path()).0.put(b"format", &2_u32).await.unwrap();
    assert!(refusal(folder.path()).contains("format 2"));
}

#[tokio::test]
async fn a_damaged_log_is_refused_but_a_torn_last_write_is_dropped() {
    for (damaged, was_synced) in [("second", true), ("third", true), ("third", false)] {
        let folder = tempdir().unwrap();
        let (disk, witness) = (open(folder.path()).0, folder.path().join("witness"));
        let mut before_last = Vec::new();
        for value in ["first", "second", "third"] {
            before_last = std::fs::read(&witness).unwrap();
            disk.put(b"key", &value).await.unwrap();
        }
        drop(disk);
        let file = files_of(folder.path(), "raftlog").remove(0);
        let mut bytes = std::fs::read(&file).unwrap();
        let at = bytes.windows(damaged.len()).position(|it| it == damaged.as_bytes()).unwrap();
        bytes[at] ^= 1;
        std::fs::write(file, bytes).unwrap();

        if was_synced {
            for _ in 0..2 {
                let refusal = Disk::open(folder.path(), false).err().unwrap().to_string();
                assert!(refusal.contains("damaged"), "{refusal}");
            }
        } else {
            std::fs::write(witness, before_last).unwrap();
            assert_eq!(open(folder.path()).0.get::<String>(b"key").unwrap().unwrap(), "second");
        }
    }
}

/// Stored bytes must keep their meaning, or the format's number must change.
#[test]
fn the_stored_form_of_an_entry_is_pinned() {
    let stored = disk::encode(&entry(3, 5, change(OperatorRequest::Out(OsdId(7))))).unwrap();
    assert_eq!(stored, [3, 1, 5, 1, 1, 0, 1, 5, 1, 7]);
}
