use prometheus::core::Collector;
use prometheus::{
    Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry,
    TextEncoder,
};
use shoal_map::Time;
use shoal_osd_core::{Notice, Osd};
use shoal_protocol::pg::RecoveryKind;

const WAIT_BUCKETS_SECONDS: [f64; 10] = [0.001, 0.01, 0.1, 0.5, 1., 5., 15., 60., 300., 1800.];
const RESERVERS: [&str; 2] = ["local", "remote"];
const QUEUED: &str = "queued";
const GRANTED: &str = "granted";

/// In a registry of its own, so that several OSDs can share a process.
pub(crate) struct Metrics {
    registry: Registry,
    pub used_bytes: IntGauge,
    epoch: IntGauge,
    reservations: IntGaugeVec,
    reservation_wait: Histogram,
    rops_active: IntGauge,
    rops: IntCounter,
    recovered_objects: IntCounterVec,
    recovered_bytes: IntCounterVec,
}

impl Metrics {
    pub(crate) fn new() -> prometheus::Result<Self> {
        let registry = Registry::new();
        let gauge = |name, help| registered(&registry, IntGauge::new(name, help));
        let by_kind = |name, help| {
            let counters =
                registered(&registry, IntCounterVec::new(Opts::new(name, help), &["kind"]))?;
            for kind in [RecoveryKind::Recovery, RecoveryKind::Backfill] {
                counters.with_label_values(&[kind.name()]);
            }
            prometheus::Result::Ok(counters)
        };
        let slots = Opts::new("shoal_reservations", "Requests for recovery and backfill slots.");
        let reservations = registered(&registry, IntGaugeVec::new(slots, &["reserver", "state"]))?;
        for labels in RESERVERS.iter().flat_map(|&name| [[name, QUEUED], [name, GRANTED]]) {
            reservations.with_label_values(&labels);
        }
        let wait = HistogramOpts::new("shoal_reservation_wait_seconds", "Waits for a slot.")
            .buckets(WAIT_BUCKETS_SECONDS.into());
        let rops = IntCounter::new("shoal_rops_total", "Recovery ops that this OSD has started.");
        Ok(Self {
            used_bytes: gauge("shoal_store_used_bytes", "What this OSD's store takes on disk.")?,
            epoch: gauge("shoal_osdmap_epoch", "The epoch of the latest osdmap here.")?,
            reservations,
            reservation_wait: registered(&registry, Histogram::with_opts(wait))?,
            rops_active: gauge("shoal_rops_active", "Recovery ops that are running.")?,
            rops: registered(&registry, rops)?,
            recovered_objects: by_kind(
                "shoal_recovered_objects_total",
                "Objects that this OSD has received and stored.",
            )?,
            recovered_bytes: by_kind(
                "shoal_recovered_bytes_total",
                "Bytes that this OSD has received and stored.",
            )?,
            registry,
        })
    }

    pub(crate) fn count(&self, notice: &Notice) {
        match notice {
            Notice::SlotGranted { waited, .. } => {
                self.reservation_wait.observe(waited.as_secs_f64())
            }
            Notice::RopStarted => self.rops.inc(),
            Notice::Recovered { kind, amount } => {
                self.recovered_objects.with_label_values(&[kind.name()]).inc_by(amount.objects);
                self.recovered_bytes.with_label_values(&[kind.name()]).inc_by(amount.bytes);
            }
            _ => {}
        }
    }

    /// Sets the gauges that mirror the core. It is done for each scrape, and costs nothing between.
    pub(crate) fn observe(&self, core: &Osd, now: Time) {
        self.epoch.set(core.map().map_or(0, |map| map.epoch().0 as i64));
        self.rops_active.set(core.rops_active() as i64);
        let dump = core.reservations(now);
        let reservers = [dump.local_reservations, dump.remote_reservations];
        for (name, reserver) in RESERVERS.into_iter().zip(reservers) {
            let queued = reserver.queues.iter().map(|queue| queue.items.len()).sum();
            for (state, count) in [(QUEUED, queued), (GRANTED, reserver.in_progress.len())] {
                self.reservations.with_label_values(&[name, state]).set(count as i64);
            }
        }
    }

    pub(crate) fn text(&self) -> String {
        let text = TextEncoder::new().encode_to_string(&self.registry.gather());
        text.expect("every family has a name and a series")
    }
}

fn registered<C: Collector + Clone + 'static>(
    registry: &Registry,
    collector: prometheus::Result<C>,
) -> prometheus::Result<C> {
    let collector = collector?;
    registry.register(Box::new(collector.clone()))?;
    Ok(collector)
}
