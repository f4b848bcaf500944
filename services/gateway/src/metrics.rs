//! The gateway's Prometheus metrics.

use std::time::Duration;

use http::StatusCode;
use shoal_metrics::{Gauge, Histogram, IntCounter, Registry, Scale};

/// Operations that cost about the same.
#[derive(Clone, Copy)]
pub(crate) enum Kind {
    Get,
    Head,
    Put,
    Copy,
    Delete,
    List,
    Multipart,
    Other,
}

const KINDS: [&str; 8] = ["get", "head", "put", "copy", "delete", "list", "multipart", "other"];
const STATUSES: [&str; 4] = ["2xx", "3xx", "4xx", "5xx"];

pub(crate) struct Metrics {
    registry: Registry,
    by_kind: [([IntCounter; STATUSES.len()], Histogram); KINDS.len()],
    pub active: Gauge,
    pub received_bytes: IntCounter,
    pub sent_bytes: IntCounter,
    pub markers: Gauge,
    pub collected_bytes: IntCounter,
}

impl Metrics {
    pub(crate) fn new() -> Self {
        let registry = Registry::default();
        let help = "S3 requests answered.";
        let requests = registry.counters("shoal_s3_requests_total", help, &["operation", "status"]);
        let help = "From a request's head to that of its answer.";
        let seconds =
            registry.histograms("shoal_s3_request_seconds", help, "operation", Scale::Operation);
        let help = "Objects' bytes from and to S3 clients.";
        let bytes = registry.counters("shoal_s3_bytes_total", help, &["direction"]);
        Self {
            by_kind: KINDS.map(|kind| {
                let counters = STATUSES.map(|status| requests.with_label_values(&[kind, status]));
                (counters, seconds.with_label_values(&[kind]))
            }),
            active: registry.gauge("shoal_s3_requests_active", "S3 requests being served."),
            received_bytes: bytes.with_label_values(&["in"]),
            sent_bytes: bytes.with_label_values(&["out"]),
            markers: registry.gauge(
                "shoal_s3_markers",
                "Unfinished uploads and replaced objects whose stripes are still stored.",
            ),
            collected_bytes: registry
                .counter("shoal_s3_collected_bytes_total", "Bytes of unused stripes removed."),
            registry,
        }
    }

    pub(crate) fn answered(&self, kind: Kind, status: StatusCode, took: Duration) {
        let (counters, seconds) = &self.by_kind[kind as usize];
        counters[usize::from(status.as_u16() / 100).clamp(2, 5) - 2].inc();
        seconds.observe(took.as_secs_f64());
    }

    pub(crate) fn text(&self) -> String {
        Registry::text(&[&self.registry])
    }
}
