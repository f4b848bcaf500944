//! `shoal pg`.

use anyhow::Result;
use clap::Subcommand;
use clap::builder::PossibleValuesParser;
use shoal_map::PgId;
use shoal_protocol::api::{PgQuery, PgSummary};
use shoal_protocol::pg::PgState;

use crate::api::Api;
use crate::cli::examples;
use crate::output::{Format, bytes, columns, fields, list, osd_set, seconds, section, table};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// List the PGs
    #[command(after_help = examples!("shoal pg ls", "shoal pg ls backfilling backfill_wait"))]
    Ls {
        /// Only those in one of these states
        #[arg(value_parser = PossibleValuesParser::new(PgState::ALL.iter().map(|state| state.1)))]
        states: Vec<String>,
    },
    /// Show a PG as its primary sees it, and what blocks it
    #[command(after_help = examples!("shoal pg query 1.2a"))]
    Query {
        /// Such as 1.2a
        pg: PgId,
    },
}

impl Command {
    pub(super) async fn run(self, api: &Api, format: Format) -> Result<()> {
        match self {
            Self::Ls { states } => {
                let mut pgs: Vec<PgSummary> = api.get("/v1/pgs").await?;
                let is_wanted = |state: &str| states.iter().any(|wanted| wanted == state);
                pgs.retain(|pg| states.is_empty() || pg.state.split('+').any(is_wanted));
                format.show(&pgs, |pgs| summaries(pgs))
            }
            Self::Query { pg } => format.show(&api.get(&format!("/v1/pgs/{pg}")).await?, query),
        }
    }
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
    let intervals = pg.past_intervals.iter().map(|past| {
        let writes = if past.may_have_written { "may have taken writes" } else { "took no writes" };
        [
            format!("epochs {} to {}", past.first, past.last),
            osd_set(&past.acting),
            writes.to_owned(),
        ]
    });
    let history = pg.history.iter().map(|change| {
        let ago = format!("{} ago", seconds(change.seconds_ago));
        [ago, format!("epoch {}", change.epoch), change.state_path.clone(), change.state.clone()]
    });
    let blocked = match pg.blocked_by.as_slice() {
        [] => String::new(),
        osds => {
            format!("It waits for {}.\nNext: `shoal osd tree`, and start what is down", list(osds))
        }
    };
    let sections = [
        (format!("PG {}", pg.pgid), summary),
        ("Copies".to_owned(), table(header, copies)),
        ("Past intervals".to_owned(), columns(intervals)),
        ("History".to_owned(), columns(history)),
        ("Unfound".to_owned(), columns(pg.unfound.iter().map(|name| [name.clone()]))),
        ("Blocked".to_owned(), blocked),
    ];
    let filled = sections.iter().filter(|(_, body)| !body.is_empty());
    filled.map(|(title, body)| section(title, body)).collect::<Vec<_>>().join("\n\n")
}
