//! Scenarios on the simulated cluster. Each runs under several seeds, which vary only timing.

mod backfill;
mod clones;
mod divergence;
mod erasure;
mod explanations;
mod failure_detection;
mod forecasts;
mod fullness;
mod isolation;
mod lost;
mod passing_faults;
mod peering;
mod preemption;
mod reads_and_writes;
mod recovery;
mod reservations;
mod rewound_heads;
mod scale;
mod scrub;
mod seeds;
mod snapshots;
mod worked_examples;

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::time::Duration;

use shoal_map::{PgId, PoolId};
use shoal_sim::{Cluster, Setup};

/// The only PG, unless a scenario asks for more.
const PG: PgId = PgId { pool: PoolId(1), seed: 0 };
/// Short of any timeout, and far longer than any exchange of messages.
const A_WHILE: Duration = Duration::from_millis(900);
/// With these, a few writes trim the log past an absent OSD.
const SHORT_LOG: &[(&str, f64)] =
    &[("osd_max_pg_log_entries", 4.0), ("osd_backfill_scan_max", 8.0)];

/// Runs `story` on clean clusters whose PG starts on the OSDs in `on`.
fn scenario(setup: Setup<'_>, on: &[u32], story: impl Fn(&mut Cluster)) {
    for_seeds(0..12, |seed| {
        let mut cluster = Cluster::new(Setup { seed, ..setup.clone() });
        cluster.place(PG, on);
        cluster.wait_clean();
        cluster.run_for(A_WHILE);
        cluster.forget_notices();
        story(&mut cluster);
    });
}

/// `SHOAL_SIM_SEEDS=7` or `SHOAL_SIM_SEEDS=0..5000` replaces `usual`.
fn for_seeds(usual: std::ops::Range<u64>, run: impl Fn(u64)) {
    let chosen = std::env::var("SHOAL_SIM_SEEDS").map(|text| {
        let number = |text: &str| text.parse::<u64>().expect("SHOAL_SIM_SEEDS is N or A..B");
        match text.split_once("..") {
            Some((from, to)) => number(from)..number(to),
            None => number(&text)..number(&text) + 1,
        }
    });
    for seed in chosen.unwrap_or(usual) {
        if let Err(panic) = catch_unwind(AssertUnwindSafe(|| run(seed))) {
            eprintln!("to run this seed alone, set SHOAL_SIM_SEEDS={seed}");
            resume_unwind(panic);
        }
    }
}
