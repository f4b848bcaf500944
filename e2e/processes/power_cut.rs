//! Power cuts and failed syncs, under real daemons. `docs/thrasher.md` has the method.

#![cfg(all(target_os = "linux", target_env = "gnu", target_pointer_width = "64"))]

mod disk;
mod ledger;
mod machine;
mod recording;
mod trace;

use std::ops::Range;

use futures_util::future::join_all;
use shoal_protocol::api::Status;

use self::disk::{Disk, Fate};
use self::machine::{OSD, monitor};
use self::recording::{Recording, Write};
use self::trace::{Action, Event, Moment, Trace};
use crate::harness::{eventually, only_if, random_bytes};

/// Nearly the largest write that goes through the engine's journal and memtable.
const JOURNALED_BYTES: usize = 60_000;
const EMPTIED_JOURNAL: &str = "resize osd/store/journal/#";
const NEW_TABLE: &str = "create osd/store/engine/tables/#";

#[tokio::test]
async fn a_first_start_can_be_cut_anywhere() {
    let mut recording = Recording::start(1, true).await;
    assert!(recording.write("first", Write::Put(random_bytes(100_000))).await);
    let trace = recording.finish().await;
    recording.survives_cuts(&trace, 24, |_| true).await;
}

#[tokio::test]
async fn an_osd_keeps_what_it_acknowledged_through_writes_and_flushes() {
    let mut recording = Recording::start(1, true).await;
    let since = recording.machine.now();
    let write = async |writer: usize| {
        // About 20 MiB in all go to the engine, which flushes at 12.
        for _ in 0..200 {
            let length = match fastrand::u8(..8) {
                0 => fastrand::usize(64 << 10..300 << 10),
                1 | 2 => fastrand::usize(..2000),
                _ => fastrand::usize(JOURNALED_BYTES / 2..JOURNALED_BYTES),
            };
            let write = match fastrand::u8(..8) {
                0 => Write::Delete,
                1 | 2 => Write::Append(random_bytes(length)),
                _ => Write::Put(random_bytes(length)),
            };
            assert!(recording.write(&format!("{writer}-{}", fastrand::u8(..6)), write).await);
        }
    };
    join_all((0..4).map(&write)).await;
    assert!(recording.write("several-files", Write::Put(random_bytes(5 << 20))).await);

    let trace = recording.finish().await;
    for kind in [NEW_TABLE, "remove osd/store/extents/#/#"] {
        assert!(trace.find(since, kind).is_some(), "no {kind}");
    }
    recording.survives_cuts(&trace, 24, |event| event.end > since && is_of_osd(event)).await;
}

#[tokio::test]
async fn an_osd_keeps_what_it_acknowledged_when_it_starts_its_journal_afresh() {
    let mut recording = Recording::start(1, true).await;
    let since = recording.machine.now();
    let write = async |writer: usize, count| {
        for index in 0..count {
            let put = Write::Put(random_bytes(JOURNALED_BYTES));
            assert!(recording.write(&format!("{writer}-{}", index % 8), put).await);
        }
    };
    join_all((0..8).map(|writer| write(writer, 80))).await;
    wait_for_empty_journal(&recording).await;
    join_all((0..8).map(|writer| write(writer, 3))).await;

    let trace = recording.finish().await;
    let emptied = trace.find(since, EMPTIED_JOURNAL).expect("the journal was never emptied").end;
    // The end of the flush before it, and the first commit after it.
    let near = emptied - 2000..emptied + 16 * JOURNALED_BYTES as u64;
    let is_wanted = |event: &Event| is_of_osd(event) && near.contains(&event.end);
    recording.survives_cuts(&trace, 12, is_wanted).await;
}

#[tokio::test]
async fn monitors_keep_their_votes_and_maps_through_elections_snapshots_and_purges() {
    let mut recording = Recording::start(3, false).await;
    let status: Status =
        eventually("a leader", async || recording.machine.monitors[0].try_get("/v1/status").await)
            .await;
    let mut addresses = recording.machine.monitors.iter().map(|it| it.address.to_string());
    let leader = addresses.position(|address| Some(address) == status.monitors.leader).unwrap();
    let (other, first_term) = ((leader + 1) % 3, recording.note_term(leader).await);
    assert!(recording.count(leader, 0).await);

    recording.machine.stop(&monitor(leader)).await;
    assert!(recording.note_term(other).await > first_term);
    let (elections, mut snapshots) = (0..recording.machine.now(), 0..0);
    for number in 1..=560 {
        assert!(recording.count(other, number).await);
        // The first snapshot and purge come with the 512th entry.
        match number {
            495 => snapshots.start = recording.machine.now(),
            515 => snapshots.end = recording.machine.now(),
            _ => {}
        }
    }

    let before = recording.machine.now();
    recording.machine.spawn_monitor(leader);
    let caught_up = async || {
        let log = recording.machine.output(&monitor(leader));
        only_if(log, |log| log.contains("caught up by snapshot"))
    };
    eventually("a snapshot to be sent", caught_up).await;
    recording.note_term(leader).await;
    assert!(recording.count(leader, 561).await);
    let trace = recording.finish().await;
    for range in [elections, snapshots, before..trace.end()] {
        recording.survives_cuts(&trace, 8, |event| range.contains(&event.end)).await;
    }
}

/// So that the next large write must sync its folder.
async fn use_up_files_made_ahead(recording: &Recording) {
    for _ in 0..16 {
        assert!(recording.write("object", Write::Put(random_bytes(100_000))).await);
    }
}

#[tokio::test]
async fn the_check_fails_if_a_sync_is_ignored() {
    let mut recording = Recording::start(1, true).await;
    use_up_files_made_ahead(&recording).await;
    for number in 0..2 {
        assert!(recording.count(0, number).await);
    }
    let since = recording.machine.now();
    assert!(recording.write("last", Write::Put(random_bytes(100_000))).await);
    assert!(recording.count(0, 2).await);
    let cut = recording.machine.now();
    let trace = recording.finish().await;

    let verdicts = [
        ("nothing", None),
        ("sync osd/store/journal/#", Some("last is None")),
        ("sync osd/store/extents/#/#", Some("last is Some")),
        ("sync osd/store/extents/#", Some("last is Some")),
        ("sync mon-/raft/#.raftlog", Some("\"2002\") was acknowledged")),
    ];
    check_without_syncs(&recording, &trace, since..cut, &verdicts).await;
}

#[tokio::test]
async fn the_check_fails_if_a_sync_of_a_flush_is_ignored() {
    let mut recording = Recording::start(1, true).await;
    let since = recording.machine.now();
    // Enough for an idle store to flush.
    for index in 0..40 {
        let put = Write::Put(random_bytes(JOURNALED_BYTES));
        assert!(recording.write(&format!("small-{index}"), put).await);
    }
    wait_for_empty_journal(&recording).await;
    let cut = recording.machine.now();
    let trace = recording.finish().await;

    let verdicts = [
        ("nothing", None),
        ("sync osd/store/blobs/#", Some("small-")),
        ("sync osd/store/blobs", Some("is missing")),
    ];
    check_without_syncs(&recording, &trace, since..cut, &verdicts).await;
}

/// Each verdict has a kind of sync to ignore during `time`, and what a cut at its end then loses.
async fn check_without_syncs(
    recording: &Recording,
    trace: &Trace,
    time: Range<Moment>,
    verdicts: &[(&str, Option<&str>)],
) {
    let check = async |(place, &(ignored, loss)): (usize, &(&str, Option<&str>))| {
        let is_kept = |event: &&Event| event.end <= time.start || event.kind() != ignored;
        let disk = Disk::after(trace.0.iter().take_while(|it| it.end <= time.end).filter(is_kept));
        match (recording.restart(place, &disk, time.end, Fate::Dropped).await, loss) {
            (Ok(()), None) => {}
            (Err(failure), Some(loss)) if failure.contains(loss) => {}
            (verdict, _) => panic!("without {ignored}: {verdict:?}"),
        }
    };
    join_all((1..).zip(verdicts).map(&check)).await;
}

async fn wait_for_empty_journal(recording: &Recording) {
    let journal = recording.machine.data().join("osd/store/journal");
    let bytes = || ["0", "1"].map(|name| journal.join(name).metadata().unwrap().len());
    eventually("an empty journal", async || only_if(bytes(), |bytes| *bytes == [0, 0])).await;
}

#[tokio::test]
async fn an_osd_stops_and_acknowledges_nothing_after_a_failed_sync() {
    for pattern in ["*/journal/?", "*/extents/0/*", "*/extents/0"] {
        let recording = Recording::start(1, true).await;
        use_up_files_made_ahead(&recording).await;
        recording.machine.fail_next_sync(pattern);
        // Only one sync fails, so a daemon that tried again would succeed.
        for name in ["failed", "later"] {
            assert!(!recording.write(name, Write::Put(random_bytes(100_000))).await, "{pattern}");
        }
        has_stopped_and_lost_nothing(recording, OSD).await;
    }
}

#[tokio::test]
async fn a_monitor_stops_and_acknowledges_nothing_after_a_failed_sync() {
    let recording = Recording::start(1, false).await;
    assert!(recording.count(0, 0).await);
    recording.machine.fail_next_sync("*.raftlog");
    assert!(!recording.count(0, 1).await && !recording.count(0, 2).await);
    has_stopped_and_lost_nothing(recording, &monitor(0)).await;
}

async fn has_stopped_and_lost_nothing(mut recording: Recording, daemon: &str) {
    let mut process = recording.machine.take(daemon);
    let (status, output) = (process.exit().await, process.output());
    assert!(status.code() == Some(1) && !output.contains("panicked"), "{status}: {output}");
    assert!(output.contains("Input/output error"), "it gives no reason: {output}");

    let trace = recording.finish().await;
    assert!(trace.0.iter().any(|event| matches!(event.action, Action::FailedSync)));
    let disk = Disk::after(&trace.0);
    recording.restart(1, &disk, trace.end(), Fate::Dropped).await.unwrap();
}

fn is_of_osd(event: &Event) -> bool {
    event.path.starts_with(OSD)
}
