//! `shoal pg`.

use anyhow::{Result, bail};
use clap::builder::PossibleValuesParser;
use clap::{Args, Subcommand};
use shoal_map::PgId;
use shoal_protocol::api::{PastIntervalView, PgActionDone, PgQuery, PgSummary, StateChange};
use shoal_protocol::object::MAX_PAGE_ENTRIES;
use shoal_protocol::pg::PgState;

use super::explain;
use crate::cli::examples;
use crate::output::{
    Format, bytes, columns, count, escape, exact_time, fields, list, osd_set, rough_seconds,
    seconds, sections, table, time,
};
use shoal_admin::Api;

const MAX_PREVIEWED_NAMES: usize = 20;

#[derive(Subcommand)]
pub(crate) enum Command {
    /// List the PGs
    #[command(after_help = examples!("shoal pg ls", "shoal pg ls backfilling backfill_wait"))]
    Ls {
        /// Only those in one of these states
        #[arg(value_parser = PossibleValuesParser::new(PgState::ALL.iter().map(|state| state.1)))]
        states: Vec<String>,
    },
    /// Say in plain words why PGs are not clean, and what to do
    #[command(after_help = examples!(
        "shoal pg explain    # what is recovery waiting for?",
        "shoal pg explain 1.2a",
    ))]
    Explain {
        /// Such as 1.2a [default: all that are not clean, grouped by cause]
        pg: Option<PgId>,
    },
    /// Show a PG as its primary sees it: its copies, its recent states, and what blocks it
    #[command(after_help = examples!("shoal pg query 1.2a"))]
    Query(Target),
    /// Put a PG's log recovery before all other healing
    #[command(after_help = examples!("shoal pg force-recovery 1.2a"))]
    ForceRecovery(Target),
    /// Put a PG's backfill before all other backfill
    #[command(after_help = examples!("shoal pg force-backfill 1.2a"))]
    ForceBackfill(Target),
    /// Give a PG's log recovery its usual priority again
    #[command(after_help = examples!("shoal pg cancel-force-recovery 1.2a"))]
    CancelForceRecovery(Target),
    /// Give a PG's backfill its usual priority again
    #[command(after_help = examples!("shoal pg cancel-force-backfill 1.2a"))]
    CancelForceBackfill(Target),
    /// Compare the versions, sizes and attributes of a PG's copies, and report
    #[command(after_help = examples!("shoal pg scrub 1.2a"))]
    Scrub(Target),
    /// Read and compare all data of a PG's copies, and report
    #[command(after_help = examples!("shoal pg deep-scrub 1.2a"))]
    DeepScrub(Target),
    /// Deep scrub a PG, and mend bad copies from good ones
    #[command(after_help = examples!("shoal pg repair 1.2a"))]
    Repair(Target),
    /// Give up on the objects whose latest version no OSD holds
    #[command(alias = "mark_unfound_lost", after_help = examples!(
        "shoal pg mark-unfound-lost 1.2a revert    # says what would be lost",
        "shoal pg mark-unfound-lost 1.2a revert --confirm",
    ))]
    MarkUnfoundLost {
        /// Such as 1.2a
        pg: PgId,
        /// Go back to the newest version that is left, if any, or delete them all
        #[arg(value_parser = ["revert", "delete"])]
        mode: String,
        /// Really give them up
        #[arg(long)]
        confirm: bool,
    },
}

#[derive(Args)]
pub(crate) struct Target {
    /// Such as 1.2a
    pg: PgId,
}

impl Command {
    pub(super) async fn run(self, api: &Api, format: Format) -> Result<()> {
        let (Target { pg }, action) = match self {
            Self::Ls { states } => {
                let mut pgs: Vec<PgSummary> = api.get("/v1/pgs").await?;
                pgs.retain(|pg| states.is_empty() || states.iter().any(|it| has(&pg.state, it)));
                return format.show(&pgs, |pgs| summaries(pgs));
            }
            Self::Explain { pg } => return explain::run(api, format, pg).await,
            Self::Query(Target { pg }) => {
                return format.show(&api.get(&format!("/v1/pgs/{pg}")).await?, query);
            }
            Self::ForceRecovery(target) => (target, "force-recovery"),
            Self::ForceBackfill(target) => (target, "force-backfill"),
            Self::CancelForceRecovery(target) => (target, "cancel-force-recovery"),
            Self::CancelForceBackfill(target) => (target, "cancel-force-backfill"),
            Self::Scrub(target) => (target, "scrub"),
            Self::DeepScrub(target) => (target, "deep-scrub"),
            Self::Repair(target) => (target, "repair"),
            Self::MarkUnfoundLost { pg, mode, confirm: false } => {
                bail!(preview_loss(&api.get(&format!("/v1/pgs/{pg}")).await?, &mode));
            }
            Self::MarkUnfoundLost { pg, mode, confirm: true } => {
                (Target { pg }, &*format!("mark-unfound-lost?mode={mode}"))
            }
        };
        let done: PgActionDone = api.post(&format!("/v1/pgs/{pg}/{action}")).await?;
        format.show(&done, |done| escape(&done.message).into_owned())
    }
}

pub(super) fn is_active(state: &str) -> bool {
    has(state, "active") && !has(state, "stale")
}

pub(super) fn is_clean(state: &str) -> bool {
    is_active(state) && has(state, "clean") && !has(state, "inconsistent")
}

pub(super) fn intervals(intervals: &[PastIntervalView]) -> String {
    columns(intervals.iter().map(|past| {
        let writes = if past.may_have_written { "may have taken writes" } else { "took no writes" };
        let epochs = format!("epochs {} to {}", past.first, past.last);
        [epochs, osd_set(&past.acting.iter().copied().collect()), writes.to_owned()]
    }))
}

fn has(state: &str, condition: &str) -> bool {
    state.split('+').any(|word| word == condition)
}

fn preview_loss(pg: &PgQuery, mode: &str) -> String {
    let PgQuery { pgid, unfound, state, .. } = pg;
    if unfound.is_empty() {
        return format!("PG {pgid} is {state}, and lists no unfound object; nothing was changed");
    }
    let fate = match mode {
        "revert" => "each would go back to an older version, or be deleted if none is left",
        _ => "each would be deleted",
    };
    let names: String = unfound
        .iter()
        .take(MAX_PREVIEWED_NAMES)
        .map(|name| format!("\n  {}", escape(name)))
        .collect();
    let next = match pg.blocked_by.as_slice() {
        [] => format!("To do so: `shoal pg mark-unfound-lost {pgid} {mode} --confirm`"),
        osds => format!("{} may still hold them: start each, or see `shoal osd lost`", list(osds)),
    };
    let at_least = if unfound.len() < MAX_PAGE_ENTRIES { "" } else { "at least " };
    let objects = count(unfound.len(), "unfound object");
    format!(
        "PG {pgid} has {at_least}{objects}, and {fate}, for good; the first are:{names}\n{next}"
    )
}

fn summaries(pgs: &[PgSummary]) -> String {
    let rows = pgs.iter().map(|pg| {
        [
            pg.pgid.clone(),
            pg.objects.to_string(),
            bytes(pg.bytes),
            pg.degraded.to_string(),
            pg.misplaced.to_string(),
            osd_set(&pg.up),
            osd_set(&pg.acting),
            pg.state.clone(),
        ]
    });
    table(["PG", "OBJECTS", "SIZE", "DEGRADED", "MISPLACED", "UP", "ACTING", "STATE"], rows)
}

fn query(pg: &PgQuery) -> String {
    let summary = fields([
        ("state", pg.state.clone()),
        ("state path", pg.state_path.clone()),
        ("up", osd_set(&pg.up)),
        ("acting", osd_set(&pg.acting)),
        ("backfill targets", list(&pg.backfill_targets)),
        ("epoch", pg.epoch.to_string()),
        ("interval since", pg.same_interval_since.to_string()),
        ("last clean", pg.last_epoch_clean.to_string()),
        ("last scrub", time(pg.scrubs.last_unix_ms)),
        ("last deep scrub", time(pg.scrubs.last_deep_unix_ms)),
        ("scrubs", format!("{}, with {} left", pg.scrubs.count, count(pg.scrubs.errors, "error"))),
    ]);
    let copies = pg.copies.iter().map(|copy| {
        [
            copy.osd.to_string(),
            copy.last_update.clone(),
            copy.last_complete.clone(),
            copy.log_tail.clone(),
            copy.missing.to_string(),
            copy.last_backfill.clone(),
        ]
    });
    let header = ["OSD", "LAST_UPDATE", "LAST_COMPLETE", "LOG_TAIL", "MISSING", "LAST_BACKFILL"];
    let blocked = match pg.blocked_by.as_slice() {
        [] => String::new(),
        osds => format!("It waits for {}.", list(osds)),
    };
    let inconsistent = pg.inconsistent.iter().flat_map(|object| {
        object.copies.iter().map(|(osd, held)| [object.name.clone(), osd.to_string(), held.clone()])
    });
    let next = format!("Next: `shoal pg explain {}`", pg.pgid);
    let report = sections([
        (&*format!("PG {}", pg.pgid), summary),
        ("Copies", table(header, copies)),
        ("Past intervals", intervals(&pg.past_intervals)),
        ("History", history(&pg.history)),
        ("Unfound", columns(pg.unfound.iter().map(|name| [name.clone()]))),
        ("Inconsistent", columns(inconsistent)),
        ("Blocked", blocked),
    ]);
    if is_clean(&pg.state) { report } else { format!("{report}\n\n{next}") }
}

fn history(changes: &[StateChange]) -> String {
    if changes.is_empty() {
        return String::new();
    }
    let rows = changes.iter().enumerate().map(|(index, change)| {
        let lasted = match changes.get(index + 1) {
            Some(next) => seconds((change.seconds_ago - next.seconds_ago).max(0.0)),
            None => format!("{} so far", rough_seconds(change.seconds_ago)),
        };
        let path = &change.state_path;
        [
            exact_time(change.unix_time_ms),
            lasted,
            change.epoch.to_string(),
            path.strip_prefix("Started/").unwrap_or(path).to_owned(),
            change.state.clone(),
        ]
    });
    table(["SINCE", "LASTED", "EPOCH", "STEP", "STATE"], rows)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_scrub_leaves_a_pg_clean_unless_it_finds_damage() {
        assert!(is_clean("active+clean") && is_clean("active+clean+scrubbing+deep"));
        for state in ["", "active", "stale+active+clean", "active+clean+inconsistent"] {
            assert!(!is_clean(state), "{state}");
        }
        assert!(is_active("active+degraded") && !is_active("activating") && !is_active("peered"));
    }

    #[test]
    fn a_state_lasts_until_the_next() {
        let change = |unix_time_ms, seconds_ago| StateChange {
            epoch: shoal_map::Epoch(7),
            state: "peering".into(),
            state_path: "Started/Primary".into(),
            seconds_ago,
            unix_time_ms,
        };
        let expected = "\
SINCE                     LASTED     EPOCH  STEP     STATE
1970-01-01T00:00:01.000Z  0.25s      7      Primary  peering
1970-01-01T00:00:01.250Z  9s so far  7      Primary  peering";
        assert_eq!(history(&[change(1000, 9.25), change(1250, 9.0)]), expected);
    }
}
