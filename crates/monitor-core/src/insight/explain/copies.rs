//! A PG that lacks a copy, or objects, which no healing under way will bring.

use shoal_map::{Flag, OsdId};
use shoal_protocol::api::Cause;
use shoal_protocol::report::PgReport;

use super::Finding;
use super::peering::give_up;
use crate::insight::Insight;
use crate::rules::{self, OutBar};
use crate::statistics::PgStatus;
use crate::words::{agreeing, counted, listed, span};

impl Insight<'_> {
    pub(super) fn too_few_copies(&self, pg: &PgStatus<'_>) -> Option<Finding> {
        let placed = self.map.placed(pg.id);
        let down: Vec<_> = placed.iter().copied().filter(|&osd| !self.map.is_up(osd)).collect();
        let Some(&first) = down.first() else {
            return (placed.len() < self.sizes(pg.id).0).then(|| self.too_few_osds(pg));
        };
        let (names, verb) = (listed(&down), agreeing(&down, "is", "are"));
        let copies = match pg.sets.is_coded {
            true => agreeing(&down, "its shard is", "their shards are"),
            false => agreeing(&down, "its copy is", "their copies are"),
        };
        let summary =
            format!("{names} {verb} down but still in, so {copies} not rebuilt elsewhere");
        let mut finding = self.with_whereabouts(Finding::new(Cause::OsdDown, summary).about(&down));
        finding.details.extend(down.iter().map(|&osd| self.when_out(osd)));
        let rebuild = match rules::bar_to_marking_out(self.map, first) {
            Some(OutBar::PoolSize(_)) => "add an OSD, and then run",
            _ => "rebuild now with",
        };
        let rebuild = format!("if it will not be back soon, {rebuild} `shoal osd out {}`", first.0);
        Some(finding.advise(self.start(&down).replace("any of ", "")).advise(rebuild))
    }

    pub(super) fn too_few_osds(&self, pg: &PgStatus<'_>) -> Finding {
        let (size, have) = (self.sizes(pg.id).0, self.map.placed(pg.id).len());
        let copies = counted(size, pg.noun());
        let summary =
            format!("its pool keeps {copies}, and only {} can take data", counted(have, "OSD"));
        let idle = self.map.osds().find(|osd| osd.is_up && !rules::takes_data(osd));
        let use_idle = idle.map(|osd| match osd.is_in {
            true => format!("give {} weight with `shoal osd reweight {} 1`", osd.id, osd.id.0),
            false => format!("{} is running but out; run `shoal osd in {}`", osd.id, osd.id.0),
        });
        let no_in = "the flag noin keeps new OSDs out".to_owned();
        Finding::new(Cause::TooFewOsds, summary)
            .detail(self.map.has_flag(Flag::NoIn).then_some(no_in))
            .advise(use_idle)
            .advise(format!("start {}", counted(size - have.min(size), "more OSD")))
    }

    pub(super) fn unfound(&self, pg: &PgStatus<'_>, report: &PgReport) -> Finding {
        let (awaited, objects) = (&report.blocked_by, counted(report.unfound, "object"));
        let names = format!("`shoal pg query {}` names them", pg.id);
        let (summary, give_them_up, mode) = match pg.sets.is_coded {
            true => (
                format!("running OSDs have fewer than {} shards of {objects}", pg.needed),
                "delete them for good",
                "delete",
            ),
            false => (
                format!("no running OSD has the latest version of {objects}"),
                "go back to older versions for good, deleting each object that has none,",
                "revert",
            ),
        };
        let down: Vec<_> = awaited.iter().copied().filter(|&osd| !self.map.is_up(osd)).collect();
        if awaited.is_empty() {
            return Finding::new(Cause::Unfound, format!("{summary}, and no OSD is left to ask"))
                .detail(names)
                .advise(
                    "look for read errors in the OSDs' logs: a copy may only be unreadable for now"
                        .to_owned(),
                )
                .advise(format!(
                    "if they are gone, {give_them_up} with `shoal pg mark-unfound-lost {} {mode}`",
                    pg.id
                ));
        }
        let summary = format!("{summary}, so it is waiting for {}", listed(awaited));
        let finding = Finding::new(Cause::Unfound, summary).about(awaited).detail(names);
        match down.is_empty() {
            true => finding,
            false => {
                self.with_whereabouts(finding).advise(self.start(&down)).advise(give_up(&down))
            }
        }
    }

    fn when_out(&self, osd: OsdId) -> String {
        let options = self.map.options();
        let reason = match rules::bar_to_marking_out(self.map, osd) {
            Some(OutBar::Flag) => "the flag noout is set".to_owned(),
            Some(OutBar::PoolSize(pool)) => {
                format!(
                    "too few OSDs would be left for the {} copies of pool {}",
                    pool.size, pool.name
                )
            }
            Some(OutBar::MinInRatio) => format!(
                "the share of OSDs that are in would fall under mon_osd_min_in_ratio, {}",
                options.mon_osd_min_in_ratio
            ),
            None => {
                let down_for = self.down_for.get(&osd).copied().unwrap_or_default();
                let left = options.mon_osd_down_out_interval.saturating_sub(down_for);
                return format!("{osd} will be marked out in {}, unless it returns", span(left));
            }
        };
        format!("{osd} will not be marked out automatically, since {reason}")
    }
}
