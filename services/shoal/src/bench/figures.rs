//! What a run achieved.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Serialize;

use crate::output;

/// Latencies are kept to this many binary digits, so memory does not grow with the run.
const SIGNIFICANT_BITS: u32 = 8;

#[derive(Default)]
pub(super) struct Timings {
    /// How many took each number of microseconds.
    latencies: BTreeMap<u64, u64>,
    longest: Duration,
    pub(super) elapsed: Duration,
}

#[derive(Serialize)]
pub(super) struct Figures {
    ops: u64,
    size: usize,
    concurrency: usize,
    seconds: f64,
    ops_per_second: f64,
    mib_per_second: f64,
    p50_ms: f64,
    p99_ms: f64,
    max_ms: f64,
}

impl Timings {
    pub(super) fn record(&mut self, latency: Duration) {
        let micros = (latency.as_micros() as u64).max(1);
        let step = 1 << (micros.ilog2() + 1).saturating_sub(SIGNIFICANT_BITS);
        *self.latencies.entry(micros.next_multiple_of(step)).or_default() += 1;
        self.longest = self.longest.max(latency);
    }

    pub(super) fn merge(&mut self, other: Self) {
        for (micros, count) in other.latencies {
            *self.latencies.entry(micros).or_default() += count;
        }
        self.longest = self.longest.max(other.longest);
    }

    pub(super) fn count(&self) -> u64 {
        self.latencies.values().sum()
    }

    pub(super) fn figures(&self, size: usize, concurrency: usize) -> Figures {
        let (ops, seconds) = (self.count(), self.elapsed.as_secs_f64());
        let ops_per_second = ops as f64 / seconds.max(f64::EPSILON);
        let max_ms = self.longest.as_micros() as f64 / 1000.0;
        Figures {
            ops,
            size,
            concurrency,
            seconds,
            ops_per_second,
            mib_per_second: ops_per_second * size as f64 / f64::from(1 << 20),
            p50_ms: self.percentile_ms(50).min(max_ms),
            p99_ms: self.percentile_ms(99).min(max_ms),
            max_ms,
        }
    }

    fn percentile_ms(&self, percent: u64) -> f64 {
        let (rank, mut seen) = ((self.count() * percent).div_ceil(100), 0);
        let reaches_rank = |(_, count): &(&u64, &u64)| {
            seen += *count;
            seen >= rank
        };
        self.latencies.iter().find(reaches_rank).map_or(0.0, |(micros, _)| *micros as f64 / 1000.0)
    }
}

impl Figures {
    pub(super) fn in_words(&self) -> String {
        let Self {
            ops, concurrency, ops_per_second, mib_per_second, p50_ms, p99_ms, max_ms, ..
        } = self;
        let (size, time) = (output::bytes(self.size as u64), output::seconds(self.seconds));
        output::fields([
            ("requests", format!("{ops} of {size}, {concurrency} at a time, in {time}")),
            ("rate", format!("{ops_per_second:.0} a second, {mib_per_second:.1} MiB/s")),
            (
                "latency",
                format!("median {p50_ms:.2} ms, p99 {p99_ms:.2} ms, longest {max_ms:.2} ms"),
            ),
        ])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_are_never_low_and_within_one_percent() {
        let (mut timings, mut other) = (Timings::default(), Timings::default());
        (1..=500).for_each(|millis| timings.record(Duration::from_millis(millis)));
        (501..=1000).for_each(|millis| other.record(Duration::from_millis(millis)));
        timings.merge(other);
        timings.elapsed = Duration::from_secs(4);
        let figures = timings.figures(1 << 20, 1);
        assert!(
            (500.0..505.0).contains(&figures.p50_ms) && (990.0..1000.0).contains(&figures.p99_ms)
        );
        assert_eq!((figures.max_ms, figures.mib_per_second), (1000.0, 250.0));
    }
}
