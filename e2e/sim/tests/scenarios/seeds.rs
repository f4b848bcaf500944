//! Fixed seeds of the simulator. `shoal-sim --seeds N --trace` shows any one of them.

use shoal_sim::{Trace, simulate};

use crate::for_seeds;

const ONCE_FAILED: &[&[u64]] = &[
    // An unfound object kept a PG below min_size from backfilling.
    &[7, 51, 64],
    // A resent write was acknowledged after the operator had given it up.
    &[26, 41, 48],
    // Damage to every copy at once was blamed on the earlier removal of a stray.
    &[3851, 9248],
    // A revert brought back a deleted object.
    &[985, 2403],
    // A PG started empty while a backfill target that had everything was down.
    &[1282, 3814],
    // The simulator itself misjudged what survived, or compared the disks too early.
    &[161, 483, 2861, 3620, 5984, 6230, 8159, 8429],
    // It left an OSD stopped, or a dead one in, and then waited for the PGs.
    &[11285, 14447, 16453],
    // A new OSD got one id from the lost monitors, and another from their successors.
    &[1079],
    // A revert gave the last copy a new version, and was then rewound.
    &[6928],
    // The checker took the resend of a write that the operator had given up for a duplicate.
    &[8728],
    // It took the rewinding of a write for the deletion of a last good copy.
    &[25176],
    // A listing showed a version that had been given up while it waited for the disk.
    &[18079],
    // A resend was acknowledged while a delete that had taken its only copy could be rewound.
    &[6423],
    // Backfill replaced a target's head that a write had cloned since the scan.
    &[7426],
    // A shard began its backfill without undoing a rewound write, before or past its cursor.
    &[220, 4758],
];

/// In two halves, so that two cores share them.
#[test]
fn the_first_seeds_pass() {
    for_seeds(0..150, run);
}

#[test]
fn the_next_seeds_pass() {
    for_seeds(150..300, run);
}

#[test]
fn the_seeds_that_once_failed_pass() {
    ONCE_FAILED.concat().into_iter().for_each(|seed| for_seeds(seed..seed + 1, run));
}

#[test]
fn one_seed_gives_one_trace() {
    let trace = |seed| match simulate(seed, Trace::Keep(String::new())).1 {
        Trace::Keep(text) => text,
        other => panic!("the trace became {other:?}"),
    };
    let first = trace(1);
    assert!(first.lines().count() > 1000);
    assert!(first == trace(1), "two runs of one seed differ");
    assert!(first != trace(2), "two seeds give the same run");
}

fn run(seed: u64) {
    simulate(seed, Trace::Off);
}
