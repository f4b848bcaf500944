//! Fixed seeds of the simulator. `shoal-sim --seeds N --trace` shows any one of them.

use shoal_sim::{Trace, simulate};

use crate::for_seeds;

#[test]
fn the_first_seeds_pass() {
    for_seeds(0..7, |seed| _ = simulate(seed, Trace::Off));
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
