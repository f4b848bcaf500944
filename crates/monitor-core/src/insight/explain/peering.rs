//! A PG that has yet to peer.

use shoal_map::{Flag, OsdId};
use shoal_protocol::api::{Cause, PastIntervalView};
use shoal_protocol::report::{PgReport, SilentInterval, Wait};

use super::Finding;
use crate::insight::{Insight, STALLED_AFTER};
use crate::statistics::PgStatus;
use crate::words::{agreeing, listed, span};

impl Insight<'_> {
    pub(super) fn no_osd_up(&self, pg: &PgStatus<'_>) -> Finding {
        let placed = self.map.placed(pg.id);
        if placed.is_empty() {
            return self.too_few_osds(pg);
        }
        let summary = format!("every OSD that it is placed on is down: {}", listed(placed));
        let finding = Finding::new(Cause::NoOsdUp, summary).about(placed);
        self.with_whereabouts(finding).advise(self.start(placed))
    }

    pub(super) fn down(
        &self,
        pg: &PgStatus<'_>,
        report: &PgReport,
        intervals: &[SilentInterval],
    ) -> Finding {
        let awaited = &report.blocked_by;
        let may_return = |interval: &SilentInterval| {
            Vec::from_iter(interval.acting.iter().copied().filter(|osd| awaited.contains(osd)))
        };
        let epochs = |it: &SilentInterval| match it.first == it.last {
            true => format!("epoch {}", it.first),
            false => format!("epochs {} to {}", it.first, it.last),
        };
        // Whoever is in the latest of them can tell of the earlier ones.
        let summary = match intervals.last().map(|it| (may_return(it), epochs(it), it.lacking)) {
            Some((osds, epochs, lacking)) if pg.sets.is_coded => format!(
                "it has {} of the {} shards that it needs from {epochs}, so it is waiting for {} of {}",
                pg.needed.saturating_sub(lacking),
                pg.needed,
                lacking.min(osds.len()),
                listed(&osds)
            ),
            Some((osds, epochs, _)) if osds.len() == 1 => {
                format!(
                    "it is waiting for {}, which alone may have taken writes in {epochs}",
                    osds[0]
                )
            }
            Some((osds, epochs, _)) => format!(
                "it is waiting for one of {}, which alone may have taken writes in {epochs}",
                listed(&osds)
            ),
            None => format!("it is waiting for {}, which may have newer writes", listed(awaited)),
        };
        let mut finding = Finding::new(Cause::Down, summary).about(awaited);
        for interval in intervals {
            let (first, last, acting) = (interval.first, interval.last, interval.acting.clone());
            if intervals.len() > 1 {
                finding.details.push(format!("{} acted in {}", listed(&acting), epochs(interval)));
            }
            finding.intervals.push(PastIntervalView {
                first,
                last,
                acting,
                may_have_written: true,
            });
        }
        let latest = intervals.last().map_or_else(|| awaited.clone(), may_return);
        self.with_whereabouts(finding).advise(self.start(&latest)).advise(give_up(awaited))
    }

    pub(super) fn incomplete(&self, pg: &PgStatus<'_>, report: &PgReport) -> Finding {
        let (awaited, cause) = (&report.blocked_by, "no running OSD has a whole, current copy");
        if awaited.is_empty() {
            return Finding::new(Cause::Incomplete, cause).advise(format!(
                "start any OSD that has held it; `shoal pg query {}` shows each copy",
                pg.id
            ));
        }
        let summary = format!("{cause}, so it is waiting for {}", listed(awaited));
        let finding = Finding::new(Cause::Incomplete, summary).about(awaited);
        self.with_whereabouts(finding).advise(self.start(awaited)).advise(give_up(awaited))
    }

    /// Adds a line on each OSD that the finding is about and that is down.
    pub(super) fn with_whereabouts(&self, mut finding: Finding) -> Finding {
        let down = finding.osds.iter().filter_map(|&id| self.map.osd(id)).filter(|it| !it.is_up);
        finding.details.extend(down.map(|osd| {
            let seat = match (osd.seat.as_str(), self.map.successor(osd)) {
                ("", _) => String::new(),
                (seat, None) => format!(", as {seat},"),
                (seat, Some(new)) => format!(", whose place as {seat} {} has taken,", new.id),
            };
            let (id, host) = (osd.id, &osd.location.host);
            format!("{id} on {host}{seat} has been down since epoch {}", osd.down_at)
        }));
        finding
    }

    pub(super) fn start(&self, osds: &[OsdId]) -> String {
        let start = format!("start {}{}", agreeing(osds, "", "any of "), listed(osds));
        match self.map.has_flag(Flag::NoUp) {
            true => format!("let OSDs boot with `shoal osd unset noup`, and {start}"),
            false => start,
        }
    }
}

pub(super) fn give_up(osds: &[OsdId]) -> String {
    let commands: Vec<_> = osds.iter().map(|osd| format!("`shoal osd lost {}`", osd.0)).collect();
    let disks = agreeing(osds, "its disk is", "their disks are");
    format!("only if {disks} gone for good, give up what is on no other with {}", listed(&commands))
}

pub(super) fn under_way(report: &PgReport, primary: OsdId) -> Finding {
    let others = listed(&report.blocked_by);
    let awaited = match report.wait {
        Wait::Leases => "the read leases of the last interval to end".to_owned(),
        Wait::Logs => format!("the log of {others}"),
        Wait::Activation => format!("{others} to store the merged log"),
        _ if others.is_empty() => "its own disk to sync".to_owned(),
        _ => format!("{others} to answer"),
    };
    Finding::new(Cause::Peering, format!("it is peering: {primary} is waiting for {awaited}"))
        .about(&report.blocked_by)
}

pub(super) fn awaiting_map(change: &str, report: &PgReport) -> Finding {
    let is_slow = report.waited >= STALLED_AFTER;
    Finding::new(Cause::WaitingForMonitor, format!("it is waiting for the monitors to {change}"))
        .detail(is_slow.then(|| format!("that has taken {}", span(report.waited))))
        .advise(is_slow.then(|| "check the monitors' disks, and `shoal monitor ls`".to_owned()))
}
