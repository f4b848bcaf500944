//! `/metrics`, made afresh for each scrape so that no series outlives its subject.

use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use prometheus::{GaugeVec, Opts, Registry, TextEncoder};
use shoal_map::{Osd, OsdMap};
use shoal_net::http::{ApiError, metrics};
use shoal_protocol::api::Status;

use super::Api;
use crate::ask::{Question, Reply};
use crate::monitor::Monitor;

pub(super) async fn render(State(api): State<Api>) -> Result<Response, ApiError> {
    let status = match api.monitor.answer_unconfirmed(Question::Status).await {
        Reply::Status(status) => Some(status),
        _ => None,
    };
    Page::default().render(&api.monitor, status).map(metrics).map_err(|error| {
        ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, "internal", error.to_string())
    })
}

#[derive(Default)]
struct Page(Registry);

impl Page {
    fn render(self, monitor: &Monitor, status: Option<Status>) -> prometheus::Result<String> {
        let term = monitor.raft_view(|view| view.current_term);
        self.gauge("shoal_monitor_term", "The Raft term.", term)?;
        let purged = monitor.raft_view(|view| view.purged.map_or(0, |last| last.index));
        self.gauge("shoal_monitor_purged_index", "Where its Raft log is compacted to.", purged)?;
        self.gauge("shoal_monitor_leader", "1 on the leader.", status.is_some().into())?;
        let in_touch = monitor.is_in_touch().into();
        self.gauge("shoal_monitor_in_quorum", "1 while in touch with a quorum.", in_touch)?;
        if let Some(cluster) = monitor.state().cluster() {
            self.map(cluster.map())?;
        }
        if let Some(status) = status {
            self.status(status)?;
        }
        TextEncoder::new().encode_to_string(&self.0.gather())
    }

    fn map(&self, map: &OsdMap) -> prometheus::Result<()> {
        self.gauge("shoal_osdmap_epoch", "The latest epoch applied here.", map.epoch().0)?;
        self.gauge("shoal_pg_temp", "PGs with a pg_temp entry.", map.pg_temp().len() as u64)?;
        let each = |is: fn(&Osd) -> bool| map.osds().map(move |it| (it.id.0, is(it).into()));
        self.family("shoal_osd_up", "1 if the OSD is up.", "osd", each(|osd| osd.is_up))?;
        self.family("shoal_osd_in", "1 if the OSD is in.", "osd", each(|osd| osd.is_in))
    }

    fn status(&self, status: Status) -> prometheus::Result<()> {
        let Status { health, objects, recovery, pgs, .. } = status;
        for (name, help, value) in [
            ("shoal_health", "0 is HEALTH_OK, 1 HEALTH_WARN and 2 HEALTH_ERR.", health as u64),
            ("shoal_objects", "Objects in all pools.", objects.total),
            ("shoal_objects_degraded", "Copies that should exist and do not.", objects.degraded),
            ("shoal_objects_misplaced", "Copies that have yet to move.", objects.misplaced),
            ("shoal_objects_unfound", "Objects with no known source.", objects.unfound),
            ("shoal_recovery_remaining_bytes", "Data left to recover.", recovery.bytes_remaining),
        ] {
            self.gauge(name, help, value)?;
        }
        let states = pgs.by_state.into_iter().map(|(state, count)| (state, count as u64));
        self.family("shoal_pgs", "PGs in each state.", "state", states)
    }

    fn gauge(&self, name: &str, help: &str, value: u64) -> prometheus::Result<()> {
        let gauge = prometheus::Gauge::new(name, help)?;
        gauge.set(value as f64);
        self.0.register(Box::new(gauge))
    }

    fn family(
        &self,
        name: &str,
        help: &str,
        label: &str,
        series: impl Iterator<Item = (impl ToString, u64)>,
    ) -> prometheus::Result<()> {
        let family = GaugeVec::new(Opts::new(name, help), &[label])?;
        for (key, value) in series {
            family.with_label_values(&[key.to_string()]).set(value as f64);
        }
        self.0.register(Box::new(family))
    }
}
