//! The cause of each epoch, in words.

use shoal_map::{
    Change, DownReason, Epoch, Increment, MapHistory, OptionSpec, Osd, OsdId, OsdMap, Pool,
};
use shoal_protocol::api::{EpochEvent, EventCause, Events};

use crate::words::{agreeing, counted, listed};

pub const MAX_EVENTS: usize = 1000;
/// The weightiest first.
const KINDS: [&str; 16] = [
    "down", "lost", "purge", "boot", "out", "in", "reweight", "pool", "snapshot", "flag", "option",
    "upmap", "token", "gap", "pg_temp", "up_thru",
];

/// The first `limit` epochs after `after`, or else the latest.
pub fn events(history: &MapHistory, after: Option<Epoch>, limit: usize) -> Events {
    let (oldest, latest) = (history.oldest().epoch(), history.latest().epoch());
    let limit = limit.min(MAX_EVENTS);
    let after = after.unwrap_or(Epoch(latest.0.saturating_sub(limit as u64))).max(oldest);
    let mut events = Vec::new();
    if let Some(mut map) = Some(after).filter(|it| *it < latest).and_then(|it| history.at(it)) {
        let mut before = map.clone();
        for increment in history.increments_after(after).take(limit) {
            map.apply(increment);
            let (epoch, unix_time_ms) = (increment.epoch, increment.unix_time_ms);
            events.push(EpochEvent {
                epoch,
                unix_time_ms,
                causes: causes(increment, &before, &map),
            });
            before.apply(increment);
        }
    }
    Events { oldest, latest, events }
}

fn causes(increment: &Increment, before: &OsdMap, after: &OsdMap) -> Vec<EventCause> {
    let (mut set, mut dropped, mut peering) = (Vec::new(), Vec::new(), Vec::new());
    let mut causes = Vec::new();
    let mut add =
        |kind: &str, osds, text| causes.push(EventCause { kind: kind.to_owned(), osds, text });
    for change in &increment.changes {
        match change {
            Change::PgTemp { pg, osds } if osds.is_empty() => dropped.push(pg),
            Change::PgTemp { pg, .. } => set.push(pg),
            Change::UpThru { osd, .. } => peering.push(*osd),
            _ => {
                let (kind, osd, text) = describe(change, increment, before, after);
                add(kind, Vec::from_iter(osd), text);
            }
        }
    }
    for (pgs, verb, reason) in [(set, "set", ", for backfill"), (dropped, "dropped", "")] {
        if !pgs.is_empty() {
            let (noun, names) = (agreeing(&pgs, "PG", "PGs"), listed(&pgs));
            add("pg_temp", Vec::new(), format!("pg_temp {verb} for {noun} {names}{reason}"));
        }
    }
    if !peering.is_empty() {
        let text = format!("up_thru recorded for {}, for peering", listed(&peering));
        add("up_thru", peering, text);
    }
    causes.sort_by_key(|cause| KINDS.iter().position(|kind| *kind == cause.kind));
    causes
}

fn describe(
    change: &Change,
    increment: &Increment,
    before: &OsdMap,
    after: &OsdMap,
) -> (&'static str, Option<OsdId>, String) {
    let of_osd = |kind, osd: OsdId, text: &str| (kind, Some(osd), format!("{osd} {text}"));
    let was_replaced = |osd| before.osd(osd).and_then(|osd| after.successor(osd)).map(|it| it.id);
    let pool_name = |id| before.pool(id).map_or_else(|| id.to_string(), |pool| pool.name.clone());
    match *change {
        Change::Boot { osd, ref location, .. } => {
            let verb = if before.osd(osd).is_some() { "booted" } else { "joined" };
            of_osd("boot", osd, &format!("{verb} on {}", location.host))
        }
        Change::Down { osd, reason } => of_osd("down", osd, why_down(reason)),
        Change::In { osd } => {
            let is_boot = |it: &Change| matches!(it, Change::Boot { osd: id, .. } if *id == osd);
            let by = if increment.changes.iter().any(is_boot) {
                "as it booted"
            } else {
                "by the operator"
            };
            of_osd("in", osd, &format!("marked in {by}"))
        }
        Change::Out { osd, automatic: false } => of_osd("out", osd, "marked out by the operator"),
        Change::Out { osd, automatic: true } => match was_replaced(osd) {
            Some(new) => of_osd("out", osd, &format!("marked out, as {new} has taken its seat")),
            None => of_osd("out", osd, "marked out, as it was down for mon_osd_down_out_interval"),
        },
        Change::Lost { osd } => of_osd("lost", osd, "declared lost by the operator"),
        Change::Purge { osd } => match was_replaced(osd) {
            Some(new) => of_osd("purge", osd, &format!("purged, as {new} has replaced it")),
            None => of_osd("purge", osd, "purged by the operator"),
        },
        Change::Reweight { osd, reweight } => {
            let factor = f64::from(reweight) / f64::from(Osd::FULL_REWEIGHT);
            of_osd("reweight", osd, &format!("reweighted to {factor}"))
        }
        Change::PgUpmap { pg, ref osds } => match osds.is_empty() {
            true => ("upmap", None, format!("PG {pg} left to placement again")),
            false => ("upmap", None, format!("PG {pg} placed by hand on {}", listed(osds))),
        },
        Change::SetPool(Pool {
            id,
            ref name,
            size,
            min_size,
            pg_num,
            recovery_priority,
            erasure,
            ..
        }) => {
            let (verb, last) = match before.pool(id) {
                Some(_) => ("changed to", format!("recovery_priority {recovery_priority}")),
                None => ("created with", counted(pg_num, "PG")),
            };
            let size =
                erasure.map_or(format!("size {size}"), |it| format!("{}+{} shards", it.k, it.m));
            ("pool", None, format!("pool {name} {verb} {size}, min_size {min_size} and {last}"))
        }
        Change::RemovePool(id) => ("pool", None, format!("pool {} deleted", pool_name(id))),
        Change::AddSnapshot { pool, ref name } => {
            ("snapshot", None, format!("snapshot {name} of pool {} created", pool_name(pool)))
        }
        Change::RemoveSnapshot { pool, ref name } => {
            ("snapshot", None, format!("snapshot {name} of pool {} removed", pool_name(pool)))
        }
        Change::SetFlag { flag, on } => {
            ("flag", None, format!("flag {flag} {}", if on { "set" } else { "unset" }))
        }
        Change::SetOption { ref name, value } => {
            let now = OptionSpec::find(name).map_or(f64::NAN, |spec| after.options().get(spec));
            let verb = if value.is_some() { "set" } else { "reset" };
            ("option", None, format!("option {name} {verb} to {now}"))
        }
        // Only admins may list tokens, and readers see this.
        Change::AddToken(_) => ("token", None, "a token was created".to_owned()),
        Change::RemoveToken(_) => ("token", None, "a token was revoked".to_owned()),
        Change::WidenGap { .. } => {
            ("gap", None, "ids that lost epochs may have given out were set aside".to_owned())
        }
        Change::PgTemp { .. } | Change::UpThru { .. } => unreachable!("these are summed up"),
    }
}

fn why_down(reason: DownReason) -> &'static str {
    match reason {
        DownReason::Stopped => "marked down, as it was stopping",
        DownReason::RefusedConnections => "marked down, as it refused its peers' connections",
        DownReason::SilentToPeers => "marked down, as it did not answer its peers' pings",
        DownReason::SilentToMonitors => "marked down, as it did not report to the monitors",
        DownReason::Operator => "marked down by the operator",
    }
}
