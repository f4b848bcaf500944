//! What an OSD serves at `/metrics`. docs/metrics.md describes each series.

use shoal_map::{OsdId, OsdMap, Time};
use shoal_metrics::{Gauge, GaugeVec, Histogram, IntCounter, Registry, Scale};
use shoal_osd_core::{Notice, Osd, RequestKind, RequestResult};
use shoal_protocol::pg::{RecoveryKind, ReserverKind};

pub(crate) struct Metrics {
    registry: Registry,
    info: GaugeVec,
    epoch: Gauge,
    used_bytes: Gauge,
    capacity_bytes: Gauge,
    reads: Requests,
    writes: Requests,
    /// By state path.
    steps: Vec<(&'static str, Histogram)>,
    local: Reserver,
    remote: Reserver,
    slots_limit: Gauge,
    slot_wait: Histogram,
    rejections: IntCounter,
    rops_active: Gauge,
    rops_limit: Gauge,
    rops: IntCounter,
    rop_seconds: Histogram,
    recovered: Received,
    backfilled: Received,
}

struct Requests {
    done: IntCounter,
    refused: IntCounter,
    retry: IntCounter,
    bytes: IntCounter,
    seconds: Histogram,
}

struct Reserver {
    queued: Gauge,
    granted: Gauge,
    preemptions: IntCounter,
}

struct Received {
    objects: IntCounter,
    bytes: IntCounter,
}

impl Metrics {
    pub(crate) fn new() -> Self {
        let registry = Registry::default();
        let gauge = |name, help| registry.gauge(name, help);
        let [reads, writes] = Requests::of_each_kind(&registry);
        let [local, remote] = Reserver::of_each_kind(&registry);
        let [recovered, backfilled] = Received::of_each_kind(&registry);
        Self {
            info: registry.gauges("shoal_osd_info", "Always 1.", &["osd", "host", "zone"]),
            epoch: gauge("shoal_osdmap_epoch", "The epoch of the latest osdmap here."),
            used_bytes: gauge("shoal_store_used_bytes", "What this OSD's store takes on disk."),
            capacity_bytes: gauge("shoal_store_capacity_bytes", "What this OSD's store may take."),
            reads,
            writes,
            steps: steps(&registry),
            local,
            remote,
            slots_limit: gauge("shoal_reservations_limit", "The slots of each reserver."),
            slot_wait: registry.histogram(
                "shoal_reservation_wait_seconds",
                "Time from the request for a slot to its grant.",
                Scale::Wait,
            ),
            rejections: registry.counter(
                "shoal_reservation_rejections_total",
                "Slots that this OSD has refused for want of room.",
            ),
            rops_active: gauge("shoal_rops_active", "Recovery ops that are running."),
            rops_limit: gauge("shoal_rops_limit", "Recovery ops that may run at once."),
            rops: registry.counter("shoal_rops_total", "Recovery ops that this OSD has started."),
            rop_seconds: registry.histogram(
                "shoal_rop_seconds",
                "Time from the start of a recovery op to its end.",
                Scale::Operation,
            ),
            recovered,
            backfilled,
            registry,
        }
    }

    /// On the core's task, for every request, so it takes no lock.
    pub(crate) fn count(&self, notice: &Notice) {
        match *notice {
            Notice::Answered { kind, result, bytes, took } => {
                let requests = match kind {
                    RequestKind::Read => &self.reads,
                    RequestKind::Write => &self.writes,
                };
                match result {
                    RequestResult::Done => requests.done.inc(),
                    RequestResult::Refused => requests.refused.inc(),
                    RequestResult::Retry => requests.retry.inc(),
                }
                requests.bytes.inc_by(bytes);
                requests.seconds.observe(took.as_secs_f64());
            }
            Notice::StepEnded { path, took } => {
                if let Some((_, step)) = self.steps.iter().find(|(known, _)| *known == path) {
                    step.observe(took.as_secs_f64());
                }
            }
            Notice::SlotGranted { waited, .. } => self.slot_wait.observe(waited.as_secs_f64()),
            Notice::SlotRejected => self.rejections.inc(),
            Notice::SlotPreempted { reserver: ReserverKind::Local } => self.local.preemptions.inc(),
            Notice::SlotPreempted { reserver: ReserverKind::Remote } => {
                self.remote.preemptions.inc();
            }
            Notice::RopStarted => self.rops.inc(),
            Notice::RopEnded { took } => self.rop_seconds.observe(took.as_secs_f64()),
            Notice::Recovered { kind, amount } => {
                let received = match kind {
                    RecoveryKind::Recovery => &self.recovered,
                    RecoveryKind::Backfill => &self.backfilled,
                };
                received.objects.inc_by(amount.objects);
                received.bytes.inc_by(amount.bytes);
            }
            _ => {}
        }
    }

    /// A process has one id and one location, however often it boots.
    pub(crate) fn identify(&self, id: OsdId, map: &OsdMap) {
        if let Some(osd) = map.osd(id) {
            let labels = [&id.0.to_string(), &osd.location.host, &osd.location.zone];
            self.info.with_label_values(&labels).set(1.0);
        }
    }

    pub(crate) fn set_space(&self, used_bytes: u64, capacity_bytes: u64) {
        self.used_bytes.set(used_bytes as f64);
        self.capacity_bytes.set(capacity_bytes as f64);
    }

    /// Sets the gauges that mirror the core. It is done for each scrape, and costs nothing between.
    pub(crate) fn observe(&self, core: &Osd, now: Time) {
        if let Some(map) = core.map() {
            self.epoch.set(map.epoch().0 as f64);
            self.slots_limit.set(map.options().osd_max_backfills as f64);
            self.rops_limit.set(map.options().osd_recovery_max_active as f64);
        }
        self.rops_active.set(core.rops_active() as f64);
        let dump = core.reservations(now);
        for (gauges, reserver) in
            [(&self.local, dump.local_reservations), (&self.remote, dump.remote_reservations)]
        {
            let queued: usize = reserver.queues.iter().map(|queue| queue.items.len()).sum();
            gauges.queued.set(queued as f64);
            gauges.granted.set(reserver.in_progress.len() as f64);
        }
    }

    pub(crate) fn text(&self) -> String {
        Registry::text(&[&self.registry])
    }
}

impl Requests {
    fn of_each_kind(registry: &Registry) -> [Self; 2] {
        let help = "Client requests that this OSD has answered.";
        let answered = registry.counters("shoal_client_requests_total", help, &["op", "result"]);
        let help = "Bytes that clients have read from this OSD and written to it.";
        let bytes = registry.counters("shoal_client_bytes_total", help, &["op"]);
        let (name, help) = ("shoal_client_request_seconds", "Time from a request to its answer.");
        let seconds = registry.histograms(name, help, "op", Scale::Operation);
        ["read", "write"].map(|op| Self {
            done: answered.with_label_values(&[op, "done"]),
            refused: answered.with_label_values(&[op, "refused"]),
            retry: answered.with_label_values(&[op, "retry"]),
            bytes: bytes.with_label_values(&[op]),
            seconds: seconds.with_label_values(&[op]),
        })
    }
}

impl Reserver {
    fn of_each_kind(registry: &Registry) -> [Self; 2] {
        let help = "Requests for recovery and backfill slots.";
        let slots = registry.gauges("shoal_reservations", help, &["reserver", "state"]);
        let help = "Slots that this OSD has taken back from their holders.";
        let taken = registry.counters("shoal_reservation_preemptions_total", help, &["reserver"]);
        [ReserverKind::Local, ReserverKind::Remote].map(|kind| Self {
            queued: slots.with_label_values(&[kind.name(), "queued"]),
            granted: slots.with_label_values(&[kind.name(), "granted"]),
            preemptions: taken.with_label_values(&[kind.name()]),
        })
    }
}

impl Received {
    fn of_each_kind(registry: &Registry) -> [Self; 2] {
        let help = "Objects that this OSD has received and stored.";
        let objects = registry.counters("shoal_recovered_objects_total", help, &["kind"]);
        let help = "Bytes that this OSD has received and stored.";
        let bytes = registry.counters("shoal_recovered_bytes_total", help, &["kind"]);
        [RecoveryKind::Recovery, RecoveryKind::Backfill].map(|kind| Self {
            objects: objects.with_label_values(&[kind.name()]),
            bytes: bytes.with_label_values(&[kind.name()]),
        })
    }
}

/// `Clean` is left out: it is where a PG rests, and its days would dwarf every step.
fn steps(registry: &Registry) -> Vec<(&'static str, Histogram)> {
    let help = "Time that the PGs led here have spent at each step of peering and healing.";
    let seconds = registry.histograms("shoal_peering_step_seconds", help, "step", Scale::Wait);
    let named =
        Osd::PRIMARY_PATHS.iter().filter_map(|&path| Some((path, path.rsplit('/').next()?)));
    let steps = named.filter(|(_, step)| *step != "Clean");
    steps.map(|(path, step)| (path, seconds.with_label_values(&[step]))).collect()
}
