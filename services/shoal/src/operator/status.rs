//! `shoal status` and `shoal health`.

use anyhow::Result;
use console::{StyledObject, style};
use serde_json::json;
use shoal_protocol::api::{Health, RecoveryRate, Status};

use crate::output::{Format, bytes, columns, count, escape, fields, list, rough_seconds, sections};
use crate::terminal::paragraph;
use shoal_admin::Api;

const BAR_COLUMNS: usize = 30;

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

    let healing = fields([
        ("progress", format!("{} {}", bar(recovery), done(recovery))),
        ("remaining", remaining(recovery)),
        ("rate", rate(recovery)),
        ("time left", time_left(recovery)),
    ]);
    sections([
        ("Health", checks(status, false)),
        ("Redundancy", paragraph("", &status.redundancy.summary)),
        ("Cluster", cluster),
        ("Data", fields(data)),
        ("Placement groups", pgs),
        ("Recovery", if is_healing(recovery) { healing } else { String::new() }),
    ])
}

pub(super) async fn health(api: &Api, format: Format, detail: bool) -> Result<()> {
    let status: Status = api.get("/v1/status").await?;
    let health = json!({"health": status.health, "checks": status.checks});
    format.show(&health, |_| checks(&status, detail))
}

/// Every check's summary, on one line.
pub(crate) fn problems(status: &Status) -> String {
    status.checks.iter().map(|check| &*check.summary).collect::<Vec<_>>().join("; ")
}

pub(super) fn verdict(health: Health) -> StyledObject<&'static str> {
    match health {
        Health::Ok => style("HEALTH_OK").green(),
        Health::Warn => style("HEALTH_WARN").yellow(),
        Health::Err => style("HEALTH_ERR").red(),
    }
}

pub(super) fn is_healing(recovery: &RecoveryRate) -> bool {
    recovery.bytes_remaining > 0 || recovery.objects_remaining > 0
}

/// The recovery on one line, if there is one.
pub(super) fn progress(recovery: &RecoveryRate) -> Option<String> {
    let (done, rate, left) = (done(recovery), rate(recovery), time_left(recovery));
    is_healing(recovery).then(|| format!("healed {done}; {rate}; time left: {left}"))
}

pub(super) fn bar(recovery: &RecoveryRate) -> String {
    let filled = percent_done(recovery) * BAR_COLUMNS / 100;
    "█".repeat(filled) + &"░".repeat(BAR_COLUMNS - filled)
}

pub(super) fn done(recovery: &RecoveryRate) -> String {
    let all = bytes(recovery.bytes_done.saturating_add(recovery.bytes_remaining));
    format!("{}%, {} of {all}", percent_done(recovery), bytes(recovery.bytes_done))
}

pub(super) fn rate(recovery: &RecoveryRate) -> String {
    let objects = count(recovery.objects_per_second, "object");
    format!("{objects} and {} a second", bytes(recovery.bytes_per_second))
}

pub(super) fn time_left(recovery: &RecoveryRate) -> String {
    recovery.eta_seconds.map_or("unknown".to_owned(), rough_seconds)
}

fn remaining(recovery: &RecoveryRate) -> String {
    format!("{}, {}", count(recovery.objects_remaining, "object"), bytes(recovery.bytes_remaining))
}

/// Never 100, since it is shown only while something is left.
fn percent_done(recovery: &RecoveryRate) -> usize {
    let (done, left) = (u128::from(recovery.bytes_done), u128::from(recovery.bytes_remaining));
    (done * 100 / (done + left.max(1))) as usize
}

fn checks(status: &Status, detail: bool) -> String {
    let mut lines = vec![verdict(status.health).to_string()];
    for check in &status.checks {
        let title = format!("{}: {}", escape(&check.code), escape(&check.summary));
        if detail {
            lines.push(format!("\n{}", style(title).bold()));
            lines.extend(without_repeats(&check.detail).iter().map(|line| paragraph("  - ", line)));
        } else {
            lines.push(title);
        }
    }
    let about = |prefix| status.checks.iter().any(|check| check.code.starts_with(prefix));
    let next = [
        (!detail && !status.checks.is_empty(), "`shoal health detail`"),
        (detail && about("OSD"), "`shoal osd tree`"),
        (about("PG"), "`shoal pg explain`"),
    ];
    let next: Vec<_> = next.into_iter().filter_map(|(fits, next)| fits.then_some(next)).collect();
    if !next.is_empty() {
        lines.push(format!("{}Next: {}", if detail { "\n" } else { "" }, list(next)));
    }
    lines.join("\n")
}

/// One failure gives dozens of PGs the same long line, which is worth reading once.
fn without_repeats(lines: &[String]) -> Vec<String> {
    fn parts(line: &str) -> Option<(&str, &str)> {
        line.strip_prefix("PG ")?.split_once(' ')
    }
    let mut kept: Vec<(&str, Vec<&str>)> = Vec::new();
    for line in lines {
        let repeat = parts(line).and_then(|(pgid, story)| {
            let is_same = |first: &str| parts(first).is_some_and(|it| it.1 == story);
            Some((kept.iter().position(|(first, _)| is_same(first))?, pgid))
        });
        match repeat {
            Some((index, pgid)) => kept[index].1.push(pgid),
            None => kept.push((line, Vec::new())),
        }
    }
    let fold = |(line, others): (&str, Vec<&str>)| match others.is_empty() {
        true => line.to_owned(),
        false => format!("{}. The same goes for {}.", line.trim_end_matches('.'), list(others)),
    };
    kept.into_iter().map(fold).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_lines_that_differ_in_nothing_but_the_pg_are_folded() {
        let lines = ["PG 1.0 is down.", "PG 1.1 is stale.", "PG 1.2 is down.", "osd.1 is down."];
        let expected =
            ["PG 1.0 is down. The same goes for 1.2.", "PG 1.1 is stale.", "osd.1 is down."];
        assert_eq!(without_repeats(&lines.map(String::from)), expected);
    }

    #[test]
    fn progress_is_short_of_all_while_anything_is_left() {
        let percent = |bytes_done, bytes_remaining| {
            percent_done(&RecoveryRate { bytes_done, bytes_remaining, ..Default::default() })
        };
        assert_eq!([percent(0, 0), percent(1, 3), percent(1000, 0)], [0, 25, 99]);
        assert_eq!(percent(u64::MAX, u64::MAX), 50);
        assert_eq!(progress(&RecoveryRate::default()), None);
    }
}
