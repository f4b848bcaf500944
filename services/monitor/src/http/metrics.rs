//! `/metrics`, made afresh for each scrape so that no series outlives its subject. docs/metrics.md
//! describes each.

use std::time::UNIX_EPOCH;

use axum::extract::State;
use axum::response::Response;
use openraft::ServerState;
use shoal_map::{Osd, OsdMap};
use shoal_metrics::Registry;
use shoal_monitor_core::HEALTH_CODES;
use shoal_net::http::metrics;
use shoal_protocol::api::{PgCounts, RecoveryRate, Severity, Status};
use shoal_protocol::pg::PgState;

use super::Api;
use crate::figures::Answer;
use crate::monitor::Monitor;

const ROLES: [(&str, ServerState); 4] = [
    ("leader", ServerState::Leader),
    ("follower", ServerState::Follower),
    ("candidate", ServerState::Candidate),
    ("learner", ServerState::Learner),
];

pub(super) async fn render(State(api): State<Api>) -> Response {
    let page = Page::default();
    if let Some(answer) = api.monitor.figures.recent().await {
        page.cluster(&answer);
    }
    page.monitor(&api.monitor);
    metrics(Registry::text(&[&page.0, &api.monitor.metrics]))
}

#[derive(Default)]
struct Page(Registry);

impl Page {
    fn monitor(&self, monitor: &Monitor) {
        let (role, term, purged) = monitor.raft_view(|it| (it.state, it.current_term, it.purged));
        let roles = ROLES.map(|(name, state)| (name, (state == role).into()));
        self.family("shoal_raft_role", "1 for this monitor's role.", "role", roles);
        let purged = purged.map_or(0, |last| last.index);
        let epoch = monitor.state().cluster().map_or(0, |cluster| cluster.map().epoch().0);
        let in_touch = monitor.is_in_touch().into();
        self.counts([
            ("shoal_raft_term", "The Raft term.", term),
            ("shoal_raft_purged_index", "Where the Raft log is compacted to.", purged),
            ("shoal_monitor_in_quorum", "1 while in touch with a quorum.", in_touch),
            ("shoal_osdmap_epoch", "The epoch of the latest osdmap here.", epoch),
        ]);
    }

    fn cluster(&self, Answer { status, map, given, .. }: &Answer) {
        let Status { monitors, objects, usage, redundancy, .. } = status;
        let given = given.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64();
        self.0.gauge("shoal_status_timestamp_seconds", "When the leader last answered.").set(given);
        self.counts([
            ("shoal_monitors", "The cluster's monitors.", monitors.total as u64),
            ("shoal_monitors_in_quorum", "Monitors in the quorum.", monitors.quorum.len() as u64),
            ("shoal_objects", "Objects in all pools.", objects.total),
            ("shoal_objects_degraded", "Copies that should exist and do not.", objects.degraded),
            ("shoal_objects_misplaced", "Copies that have yet to move.", objects.misplaced),
            ("shoal_objects_unfound", "Objects with no known source.", objects.unfound),
            ("shoal_stored_bytes", "The objects' sizes, counted once.", usage.stored_bytes),
            ("shoal_used_bytes", "What the OSDs' stores take.", usage.used_bytes),
            ("shoal_capacity_bytes", "What the OSDs' stores may take.", usage.capacity_bytes),
        ]);
        let fewest = redundancy.fewest_copies.map_or(f64::NAN, |copies| copies as f64);
        self.0.gauge("shoal_fewest_copies", "The fewest whole copies of any PG.").set(fewest);
        self.health(status);
        self.map(map);
        self.pgs(&status.pgs);
        self.recovery(&status.recovery);
    }

    fn health(&self, status: &Status) {
        let help = "0 is HEALTH_OK, 1 HEALTH_WARN and 2 HEALTH_ERR.";
        self.counts([("shoal_health", help, status.health as u64)]);
        let help = "1 while the check is raised.";
        let checks = self.0.gauges("shoal_health_check", help, &["code", "severity"]);
        let known = HEALTH_CODES.iter().map(|&(code, severity)| (code, severity, 0.0));
        let raised = status.checks.iter().map(|check| (check.code.as_str(), check.severity, 1.0));
        for (code, severity, value) in known.chain(raised) {
            let severity = match severity {
                Severity::Warn => "warn",
                Severity::Error => "error",
            };
            checks.with_label_values(&[code, severity]).set(value);
        }
    }

    fn map(&self, map: &OsdMap) {
        self.counts([("shoal_pg_temp", "PGs with a pg_temp entry.", map.pg_temp().len() as u64)]);
        let each = |is: fn(&Osd) -> bool| map.osds().map(move |it| (it.id.0, is(it).into()));
        self.family("shoal_osd_up", "1 if the OSD is up.", "osd", each(|osd| osd.is_up));
        self.family("shoal_osd_in", "1 if the OSD is in.", "osd", each(|osd| osd.is_in));
    }

    fn pgs(&self, pgs: &PgCounts) {
        let states = || pgs.by_state.iter().map(|(state, &count)| (state, count as u64));
        self.family("shoal_pgs", "PGs in each whole state.", "state", states());
        let count = |condition: &str, is_held: bool| {
            let has = |state: &str| state.split('+').any(|word| word == condition);
            states().filter(|(state, _)| has(state) == is_held).map(|(_, count)| count).sum()
        };
        let conditions = PgState::ALL.iter().map(|&(_, name)| (name, count(name, true)));
        let conditions = conditions.chain([("inactive", count("active", false))]);
        let help = "PGs whose state includes each condition.";
        self.family("shoal_pgs_with_condition", help, "condition", conditions);
    }

    fn recovery(&self, recovery: &RecoveryRate) {
        let RecoveryRate { bytes_remaining, objects_remaining, eta_seconds, .. } = *recovery;
        self.counts([
            ("shoal_recovery_remaining_bytes", "Bytes left to copy.", bytes_remaining),
            ("shoal_recovery_remaining_objects", "Objects left to copy.", objects_remaining),
        ]);
        let is_done = bytes_remaining == 0 && objects_remaining == 0;
        let eta = eta_seconds.unwrap_or(if is_done { 0.0 } else { f64::NAN });
        self.0.gauge("shoal_recovery_eta_seconds", "Time left, or NaN if unknown.").set(eta);
    }

    fn counts<const N: usize>(&self, gauges: [(&str, &str, u64); N]) {
        for (name, help, value) in gauges {
            self.0.gauge(name, help).set(value as f64);
        }
    }

    fn family(
        &self,
        name: &str,
        help: &str,
        label: &str,
        series: impl IntoIterator<Item = (impl ToString, u64)>,
    ) {
        let family = self.0.gauges(name, help, &[label]);
        for (key, value) in series {
            family.with_label_values(&[key.to_string()]).set(value as f64);
        }
    }
}
