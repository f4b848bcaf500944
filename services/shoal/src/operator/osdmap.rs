//! `shoal osdmap`.

use anyhow::Result;
use clap::Subcommand;
use shoal_admin::Api;
use shoal_map::OsdSet;
use shoal_protocol::api::OsdMapDiff;

use crate::cli::examples;
use crate::output::{Format, count, osd_set, sections, table};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Show how two epochs differ, and the PGs that moved between them
    #[command(after_help = examples!("shoal osdmap diff 12 20", "shoal osdmap diff 12"))]
    Diff {
        /// An epoch, as in `shoal events`
        from: u64,
        /// Another [default: the latest]
        to: Option<u64>,
    },
}

impl Command {
    pub(super) async fn run(self, api: &Api, format: Format) -> Result<()> {
        let Self::Diff { from, to } = self;
        let to = to.map(|to| format!("&to={to}")).unwrap_or_default();
        format.show(&api.get(&format!("/v1/osdmap/diff?from={from}{to}")).await?, describe)
    }
}

fn describe(OsdMapDiff { from, to, changes, pgs }: &OsdMapDiff) -> String {
    if changes.is_empty() && pgs.is_empty() {
        return format!("Epochs {from} and {to} do not differ.");
    }
    let changes = changes.iter().map(|change| {
        let [from, to] = [&change.from, &change.to].map(|it| it.clone().unwrap_or("-".into()));
        [format!("{} {}", change.subject, change.field).trim_end().to_owned(), from, to]
    });
    let header = ["WHAT", &format!("EPOCH {from}"), &format!("EPOCH {to}")];
    let moves = pgs.iter().map(|pg| {
        [pg.pgid.clone(), moved(&pg.up_from, &pg.up_to), moved(&pg.acting_from, &pg.acting_to)]
    });
    let moves = if pgs.is_empty() { String::new() } else { table(["PG", "UP", "ACTING"], moves) };
    sections([
        ("Changes", table(header, changes)),
        (&format!("{} on other OSDs", count(pgs.len(), "PG")), moves),
    ])
}

fn moved(from: &OsdSet, to: &OsdSet) -> String {
    if from == to { osd_set(from) } else { format!("{} → {}", osd_set(from), osd_set(to)) }
}
