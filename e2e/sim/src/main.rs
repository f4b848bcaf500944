//! Runs seeds of the simulator, and reports those that fail and what the rest reached.
//!
//! Release builds abort on a panic, so the seeds run in child processes, which report each one on
//! standard output.

mod map_cost;

use std::collections::BTreeMap;
use std::io;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::process::{Command, ExitCode};
use std::sync::Mutex;
use std::time::Instant;

use clap::Parser;
use shoal_sim::{Coverage, Seeds, Trace, simulate};

const SEEDS_PER_CHILD: u64 = 20;
/// A child prints it after the counts of each seed that has passed.
const PASSED: &str = "passed";

/// Runs a simulated Shoal cluster under random faults, and checks that it keeps its promises.
#[derive(Parser)]
struct Arguments {
    /// One seed such as 7, or a range such as 0..500, which leaves out 500
    #[arg(long, default_value = "0..100")]
    seeds: Seeds,
    /// Seeds to run at once [default: the number of cores]
    #[arg(long)]
    jobs: Option<NonZeroUsize>,
    /// Print every event, one seed after another, and stop at a failure
    #[arg(long, conflicts_with_all = ["jobs", "require_coverage", "until_failure"])]
    trace: bool,
    /// Fail if some state, path, rare branch or fault was never reached
    #[arg(long)]
    require_coverage: bool,
    /// Start no more seeds once one has failed
    #[arg(long)]
    until_failure: bool,
    /// Run no seeds, and measure what map changes cost a daemon at 10,000 OSDs and 262,144 PGs
    #[arg(long, exclusive = true, num_args = 0..=1, default_missing_value = "both")]
    map_cost: Option<map_cost::Daemon>,
    #[arg(long, hide = true)]
    child: bool,
}

#[derive(Default)]
struct Progress {
    waiting: Range<u64>,
    passed: u64,
    failed: Vec<u64>,
    /// For each name, the seeds that reached it and the times in all.
    reached: BTreeMap<String, (u64, u64)>,
}

fn main() -> io::Result<ExitCode> {
    let arguments = Arguments::parse();
    if let Some(daemon) = arguments.map_cost {
        return map_cost::measure(daemon);
    }
    let seeds = arguments.seeds.0.clone();
    if arguments.trace || arguments.child {
        for seed in seeds {
            let (coverage, _) =
                simulate(seed, if arguments.trace { Trace::Print } else { Trace::Off });
            let counts = coverage.counts().into_iter().filter(|(_, count)| *count > 0);
            let lines: String = counts.map(|(name, count)| format!("{count} {name}\n")).collect();
            println!("{lines}{PASSED}");
        }
        return Ok(ExitCode::SUCCESS);
    }

    let started = Instant::now();
    let reached = Coverage::default().counts().into_keys().map(|name| (name, (0, 0))).collect();
    let progress = Mutex::new(Progress { waiting: seeds, reached, ..Progress::default() });
    let jobs = arguments.jobs.map_or_else(std::thread::available_parallelism, Ok)?;
    std::thread::scope(|scope| {
        let spawn = |_| scope.spawn(|| work(&progress, arguments.until_failure));
        let threads: Vec<_> = (0..jobs.get()).map(spawn).collect();
        threads.into_iter().try_for_each(|thread| thread.join().expect("no job panics"))
    })?;
    let progress = progress.into_inner().expect("no job panics");
    let is_success = progress.report(arguments.require_coverage, started);
    Ok(if is_success { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn work(progress: &Mutex<Progress>, until_failure: bool) -> io::Result<()> {
    let lock = || progress.lock().expect("no job panics");
    loop {
        let mut seeds = lock().take_seeds(until_failure);
        if seeds.is_empty() {
            return Ok(());
        }
        while !seeds.is_empty() {
            let mut child = Command::new(std::env::current_exe()?);
            let output = child.args(["--child", "--seeds", &format!("{seeds:?}")]).output()?;
            let mut progress = lock();
            seeds.start += progress.add(&String::from_utf8_lossy(&output.stdout));
            if let Some(seed) = seeds.next() {
                let text = String::from_utf8_lossy(&output.stderr);
                let cause = text.lines().find(|it| !it.is_empty() && !it.starts_with("thread '"));
                println!(
                    "seed {seed} failed: {:.200}",
                    cause.unwrap_or(&output.status.to_string())
                );
                progress.failed.push(seed);
                if until_failure {
                    break;
                }
            }
        }
    }
}

impl Progress {
    fn take_seeds(&mut self, until_failure: bool) -> Range<u64> {
        let first = self.waiting.start;
        if !until_failure || self.failed.is_empty() {
            self.waiting.start = first.saturating_add(SEEDS_PER_CHILD).min(self.waiting.end);
        }
        first..self.waiting.start
    }

    /// Takes in a child's output, and returns how many seeds passed.
    fn add(&mut self, output: &str) -> u64 {
        let before = self.passed;
        for line in output.lines() {
            self.passed += u64::from(line == PASSED);
            if let Some((Ok(count), name)) =
                line.split_once(' ').map(|(a, b)| (a.parse::<u64>(), b))
            {
                let (seeds, times) = self.reached.entry(name.to_owned()).or_default();
                (*seeds, *times) = (*seeds + 1, *times + count);
            }
        }
        self.passed - before
    }

    /// Says whether the run is a success.
    fn report(mut self, require_coverage: bool, started: Instant) -> bool {
        println!("\n{:>7} {:>11}  reached", "seeds", "times");
        for (name, (seeds, times)) in &self.reached {
            println!("{seeds:>7} {times:>11}  {name}");
        }
        let unreached = self.reached.iter().filter(|(_, (seeds, _))| *seeds == 0);
        let unreached: Vec<&str> = unreached.map(|(name, _)| name.as_str()).collect();
        if !unreached.is_empty() {
            println!("\nnever reached: {}", unreached.join(", "));
        }
        let (passed, failed, seconds) =
            (self.passed, self.failed.len(), started.elapsed().as_secs());
        println!("\n{passed} seeds passed and {failed} failed in {seconds} s");
        self.failed.sort_unstable();
        if let Some(first) = self.failed.first() {
            println!("failing seeds: {:?}", self.failed);
            println!("to see the first: shoal-sim --seeds {first} --trace");
        }
        failed == 0 && (unreached.is_empty() || !require_coverage)
    }
}
