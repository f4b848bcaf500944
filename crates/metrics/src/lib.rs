//! A daemon's Prometheus metrics, with those that every daemon has.
//!
//! A daemon makes each of its series at its start, and keeps the handle. So none is absent until
//! its first event, and an event costs no look-up.

use prometheus::core::Collector;
use prometheus::{
    Counter, HistogramOpts, HistogramVec, IntCounterVec, Opts, TextEncoder, exponential_buckets,
};
pub use prometheus::{Gauge, GaugeVec, Histogram, IntCounter};
use rustix::time::{ClockId, clock_gettime};

/// Names and labels are constants in the code.
const VALID: &str = "each metric has a valid name of its own";

/// Not global, so that several daemons can share a process.
#[derive(Default)]
pub struct Registry(prometheus::Registry);

/// What a histogram of seconds must tell apart.
#[derive(Clone, Copy, Debug)]
pub enum Scale {
    /// From 125 µs to 33 s.
    Operation,
    /// From 1 ms to 70 minutes.
    Wait,
}

impl Registry {
    pub fn gauge(&self, name: &str, help: &str) -> Gauge {
        self.add(Gauge::new(name, help))
    }

    pub fn gauges(&self, name: &str, help: &str, labels: &[&str]) -> GaugeVec {
        self.add(GaugeVec::new(Opts::new(name, help), labels))
    }

    pub fn counter(&self, name: &str, help: &str) -> IntCounter {
        self.add(IntCounter::new(name, help))
    }

    pub fn counters(&self, name: &str, help: &str, labels: &[&str]) -> IntCounterVec {
        self.add(IntCounterVec::new(Opts::new(name, help), labels))
    }

    pub fn histogram(&self, name: &str, help: &str, scale: Scale) -> Histogram {
        self.add(Histogram::with_opts(scale.options(name, help)))
    }

    pub fn histograms(&self, name: &str, help: &str, label: &str, scale: Scale) -> HistogramVec {
        self.add(HistogramVec::new(scale.options(name, help), &[label]))
    }

    /// The body of `GET /metrics`: the metrics of these registries, and of the process.
    pub fn text(registries: &[&Self]) -> String {
        let process = Self::of_process();
        let all = registries.iter().copied().chain([&process]);
        let families: Vec<_> = all.flat_map(|registry| registry.0.gather()).collect();
        TextEncoder::new().encode_to_string(&families).expect("a gathered family has a series")
    }

    fn of_process() -> Self {
        let registry = Self::default();
        let build = registry.gauges("shoal_build_info", "Always 1.", &["version"]);
        build.with_label_values(&[env!("CARGO_PKG_VERSION")]).set(1.0);
        let cpu = clock_gettime(ClockId::ProcessCPUTime);
        let seconds = Counter::new("process_cpu_seconds_total", "User and system CPU time.");
        registry.add(seconds).inc_by(cpu.tv_sec as f64 + cpu.tv_nsec as f64 / 1e9);
        if let Some(bytes) = resident_bytes() {
            registry.gauge("process_resident_memory_bytes", "Resident memory.").set(bytes as f64);
        }
        registry
    }

    fn add<C: Collector + Clone + 'static>(&self, collector: prometheus::Result<C>) -> C {
        let collector = collector.expect(VALID);
        self.0.register(Box::new(collector.clone())).expect(VALID);
        collector
    }
}

impl Scale {
    fn options(self, name: &str, help: &str) -> HistogramOpts {
        let buckets = match self {
            Self::Operation => exponential_buckets(0.000_125, 2.0, 19),
            Self::Wait => exponential_buckets(0.001, 4.0, 12),
        };
        HistogramOpts::new(name, help).buckets(buckets.expect("the bounds grow"))
    }
}

/// Known only on Linux.
fn resident_bytes() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let size = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?;
    Some(size.strip_suffix("kB")?.trim().parse::<u64>().ok()? << 10)
}
