//! `shoal status` and `shoal health`.

use anyhow::Result;
use console::style;
use serde_json::json;
use shoal_protocol::api::{Health, Status};

use crate::output::{Format, bytes, columns, count, escape, fields, list, seconds, section};
use shoal_admin::Api;

pub(super) fn describe(status: &Status) -> String {
    let Status { monitors, osds, objects, usage, recovery, .. } = status;
    let leader = monitors.leader.as_deref().unwrap_or("none");
    let quorum = monitors.quorum.len();
    let cluster = fields([
        ("id", status.cluster.to_string()),
        ("epoch", status.epoch.to_string()),
        ("monitors", format!("{quorum} of {} in quorum, leader {leader}", monitors.total)),
        ("OSDs", format!("{}: {} up, {} in", osds.total, osds.up, osds.r#in)),
    ]);
    let mut data = vec![
        ("pools", status.pools.to_string()),
        ("objects", format!("{}, {}", objects.total, bytes(usage.stored_bytes))),
        ("usage", format!("{} of {}", bytes(usage.used_bytes), bytes(usage.capacity_bytes))),
    ];
    let troubles = [
        ("degraded copies", objects.degraded),
        ("misplaced copies", objects.misplaced),
        ("unfound objects", objects.unfound),
    ];
    let troubles = troubles.into_iter().filter(|&(_, number)| number > 0);
    data.extend(troubles.map(|(label, number)| (label, number.to_string())));
    let states = status.pgs.by_state.iter().map(|(state, pgs)| [pgs.to_string(), state.clone()]);
    let pgs = match status.pgs.total {
        0 => "None. Create a pool with `shoal pool create data`.".to_owned(),
        _ => columns(states),
    };

    let mut sections = vec![
        section("Health", &checks(status, false)),
        section("Cluster", &cluster),
        section("Data", &fields(data)),
        section("Placement groups", &pgs),
    ];
    if recovery.bytes_remaining > 0 || recovery.objects_per_second > 0 {
        let objects = count(recovery.objects_per_second, "object");
        let progress = fields([
            ("rate", format!("{objects} and {} a second", bytes(recovery.bytes_per_second))),
            ("remaining", bytes(recovery.bytes_remaining)),
            ("time left", recovery.eta_seconds.map_or("unknown".to_owned(), seconds)),
        ]);
        sections.push(section("Recovery", &progress));
    }
    sections.join("\n\n")
}

pub(super) async fn health(api: &Api, format: Format, detail: bool) -> Result<()> {
    let status: Status = api.get("/v1/status").await?;
    let health = json!({"health": status.health, "checks": status.checks});
    format.show(&health, |_| checks(&status, detail))
}

fn checks(status: &Status, detail: bool) -> String {
    let verdict = match status.health {
        Health::Ok => style("HEALTH_OK").green(),
        Health::Warn => style("HEALTH_WARN").yellow(),
        Health::Err => style("HEALTH_ERR").red(),
    };
    let mut lines = vec![verdict.to_string()];
    for check in &status.checks {
        lines.push(format!("{}: {}", check.code, escape(&check.summary)));
        if detail {
            lines.extend(check.detail.iter().map(|line| format!("    {}", escape(line))));
        }
    }
    let about = |prefix| status.checks.iter().any(|check| check.code.starts_with(prefix));
    let next = [
        (!detail && !status.checks.is_empty(), "`shoal health detail`"),
        (detail && about("OSD"), "`shoal osd tree`"),
        (detail && about("PG"), "`shoal pg query PG`"),
    ];
    let next: Vec<_> = next.into_iter().filter_map(|(fits, next)| fits.then_some(next)).collect();
    if !next.is_empty() {
        lines.push(format!("Next: {}", list(next)));
    }
    lines.join("\n")
}
