//! `shoal what-if`.

use anyhow::Result;
use clap::builder::NonEmptyStringValueParser;
use clap::{ArgGroup, Args};
use console::Style;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use shoal_admin::Api;
use shoal_map::OsdId;
use shoal_protocol::api::{OsdForecast, Safety, WhatIf};

use super::osd::up_and_in;
use crate::cli::examples;
use crate::output::{Format, bytes, first_of, list, percent, sections, table};
use crate::terminal::paragraph;

const MAX_LISTED_PGS: usize = 20;
const MAX_NAMED_OSDS: usize = 8;

/// Forecast what a failure or a removal would do, and change nothing
#[derive(Args)]
#[group(skip)]
#[command(group = ArgGroup::new("event").required(true).multiple(true))]
#[command(group = ArgGroup::new("place").multiple(true))]
#[command(after_help = examples!(
    "shoal what-if --down 3                     # it stops",
    "shoal what-if --out 1,2                    # they are drained while they run",
    "shoal what-if --down osd.3 --out osd.3     # it is gone for good",
    "shoal what-if --zone west                  # so are all of these",
    "shoal what-if --host node-2 --only down    # a reboot",
))]
pub(crate) struct Forecast {
    /// OSDs that stop, and stay in
    #[arg(long, value_name = "OSDS", value_delimiter = ',', group = "event")]
    down: Vec<OsdId>,
    /// OSDs that are marked out; one that is not also in --down keeps running
    #[arg(long, value_name = "OSDS", value_delimiter = ',', group = "event")]
    out: Vec<OsdId>,
    // Where an OSD runs, SHOAL_HOST and SHOAL_ZONE name its own place, which must not fail unasked.
    /// Hosts whose OSDs stop, and are then marked out
    #[arg(long, value_name = "HOSTS", value_delimiter = ',', groups = ["event", "place"])]
    #[arg(env = "SHOAL_WHAT_IF_HOST", value_parser = NonEmptyStringValueParser::new())]
    host: Vec<String>,
    /// Zones whose OSDs stop, and are then marked out
    #[arg(long, value_name = "ZONES", value_delimiter = ',', groups = ["event", "place"])]
    #[arg(env = "SHOAL_WHAT_IF_ZONE", value_parser = NonEmptyStringValueParser::new())]
    zone: Vec<String>,
    /// Only this happens to the OSDs of --host and --zone
    #[arg(long, value_name = "WHAT", value_parser = ["down", "out"], requires = "place")]
    only: Option<String>,
}

impl Forecast {
    pub(super) async fn run(self, api: &Api, format: Format) -> Result<()> {
        format.show(&api.get(&format!("/v1/what-if?{}", self.query())).await?, describe)
    }

    fn query(self) -> String {
        let ids = |osds: Vec<OsdId>| osds.iter().map(|osd| osd.0.to_string()).collect();
        let lists: [(&str, Vec<String>); 5] = [
            ("down", ids(self.down)),
            ("out", ids(self.out)),
            ("host", self.host),
            ("zone", self.zone),
            ("only", Vec::from_iter(self.only)),
        ];
        let pairs = lists.iter().filter(|(_, items)| !items.is_empty()).map(|(name, items)| {
            format!("{name}={}", utf8_percent_encode(&items.join(","), NON_ALPHANUMERIC))
        });
        pairs.collect::<Vec<_>>().join("&")
    }
}

fn describe(forecast: &WhatIf) -> String {
    let colour = match forecast {
        WhatIf { pgs_lost: 1.., .. } | WhatIf { pgs_inactive: 1.., .. } => Style::new().red(),
        WhatIf { pgs_degraded: 1.., .. } | WhatIf { pgs_unknown: 1.., .. } => Style::new().yellow(),
        _ => Style::new().green(),
    };
    let mut verdict: Vec<String> = forecast.summary.iter().map(|it| paragraph("", it)).collect();
    if let Some(worst) = verdict.first_mut() {
        let lines: Vec<String> = worst.lines().map(|it| colour.apply_to(it).to_string()).collect();
        *worst = lines.join("\n");
    }
    if !forecast.down.is_empty() {
        let Safety { safe, reason } = &forecast.ok_to_stop;
        let answer = if *safe { "It is" } else { "It is not" };
        verdict.push(paragraph("", &format!("{answer} ok to stop now: {reason}.")));
    }
    let header = ["OSD", "WOULD BE", "FULL NOW", "AFTERWARDS", "WOULD USE", "RECEIVES"];
    let report = sections([
        (&*premise(forecast), verdict.join("\n")),
        ("PGs that would stop or lose data", casualties(forecast)),
        ("OSDs", table(header, forecast.osds.iter().map(fullness))),
    ]);
    format!("{report}\n\nThis is a forecast from epoch {}. Nothing was changed.", forecast.epoch)
}

fn premise(WhatIf { down, out, .. }: &WhatIf) -> String {
    let [stopped, drained] = [down, out].map(|osds| first_of(osds, MAX_NAMED_OSDS));
    match (down.is_empty(), out.is_empty()) {
        (_, true) => format!("If {stopped} went down"),
        (true, _) => format!("If {drained} went out"),
        _ if down == out => format!("If {stopped} went down and out"),
        _ => format!("If {stopped} went down, and {drained} went out"),
    }
}

fn casualties(forecast: &WhatIf) -> String {
    if forecast.pgs.is_empty() {
        return String::new();
    }
    let rows = forecast.pgs.iter().take(MAX_LISTED_PGS).map(|pg| {
        let fates = [(pg.lost, "loses data"), (pg.inactive, "stops")];
        let fates = fates.into_iter().filter_map(|(is_so, fate)| is_so.then_some(fate));
        [pg.pgid.clone(), list(fates), list(&pg.whole_copies)]
    });
    let mut listed = table(["PG", "FATE", "WHOLE COPIES LEFT"], rows);
    if forecast.pgs.len() > MAX_LISTED_PGS {
        listed += "\nand more, of which `--format json` lists up to 1,000";
    }
    listed
}

fn fullness(osd: &OsdForecast) -> [String; 6] {
    let receives = Some(osd.bytes_to_receive).filter(|&size| size > 0);
    [
        osd.id.to_string(),
        up_and_in(osd.up, osd.r#in),
        percent(osd.used_ratio_now),
        percent(osd.used_ratio),
        bytes(osd.used_bytes),
        receives.map_or("-".to_owned(), bytes),
    ]
}
