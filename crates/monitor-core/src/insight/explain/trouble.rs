//! An OSD that the map shows as up, but that does not do its part.

use shoal_map::{Flag, OsdId};
use shoal_protocol::api::Cause;
use shoal_protocol::report::{PgReport, Wait};

use super::Finding;
use crate::insight::{Insight, STALLED_AFTER};
use crate::statistics::PgStatus;
use crate::words::{agreeing, listed, span};

impl Insight<'_> {
    pub(super) fn primary_silent(&self, primary: OsdId) -> Finding {
        let Some(silence) = self.silence(primary) else {
            let summary = format!("its members have just changed, and {primary} has yet to report");
            return Finding::new(Cause::PrimarySilent, summary).about(&[primary]);
        };
        let summary = format!("its primary, {primary}, has not reported for {}", span(silence));
        let advice = self.allow_downs().unwrap_or_else(|| {
            format!(
                "wait a few seconds for it to be marked down, or run `shoal osd down {}`",
                primary.0
            )
        });
        Finding::new(Cause::PrimarySilent, summary)
            .about(&[primary])
            .detail("the state shown is the last one known".to_owned())
            .advise(advice)
    }

    pub(super) fn cut_off(
        &self,
        pg: &PgStatus<'_>,
        report: &PgReport,
        primary: OsdId,
    ) -> Option<Finding> {
        let is_cut = |osd| {
            [(primary, osd), (osd, primary)].iter().any(|it| self.unreachable.contains_key(it))
        };
        let mut osds: Vec<_> = pg
            .sets
            .members()
            .chain(report.blocked_by.iter().copied())
            .filter(|&osd| is_cut(osd))
            .collect();
        osds.sort_unstable();
        osds.dedup();
        let (first, names) = (osds.first()?, listed(&osds));
        let verb = agreeing(&osds, "is", "are");
        let summary =
            format!("its primary, {primary}, cannot reach {names}, which {verb} marked up");
        let advice = self.allow_downs().unwrap_or_else(|| {
            format!(
                "check the network between them; if it cannot be mended soon, {}",
                stop(*first, report)
            )
        });
        let reason = "one OSD's word is not enough to mark another down".to_owned();
        let finding = Finding::new(Cause::Unreachable, summary).about(&osds);
        Some(finding.detail(Some(reason).filter(|_| self.allow_downs().is_none())).advise(advice))
    }

    pub(super) fn stalled(&self, report: &PgReport, primary: OsdId) -> Option<Finding> {
        let (age, osds, task) = match (&report.wait, &report.lag) {
            (Wait::Infos | Wait::Logs | Wait::Activation, _) => {
                (report.waited, &report.blocked_by, "a step of peering")
            }
            (_, Some(lag)) => {
                (lag.age, &lag.osds, if lag.is_write { "a write" } else { "a recovery op" })
            }
            (_, None) => return None,
        };
        let osds = if osds.is_empty() { &[primary][..] } else { osds };
        let (names, first) = (listed(osds), osds[0]);
        let summary = format!("{task} has been waiting for {names} for {}", span(age));
        let advice =
            format!("check the disk and the load of {names}; if it hangs, {}", stop(first, report));
        (age >= STALLED_AFTER)
            .then(|| Finding::new(Cause::Stalled, summary).about(osds).advise(advice))
    }

    fn allow_downs(&self) -> Option<String> {
        let advice = "nodown is set, so no OSD is marked down; run `shoal osd unset nodown`";
        self.map.has_flag(Flag::NoDown).then(|| format!("the flag {advice}"))
    }
}

/// `ok-to-stop` never agrees while a PG peers, and such a PG has nothing to lose by a restart.
fn stop(osd: OsdId, report: &PgReport) -> String {
    match report.wait {
        Wait::Infos | Wait::Logs | Wait::Activation => format!("restart {osd}"),
        _ => format!("stop {osd} once `shoal osd ok-to-stop {}` agrees", osd.0),
    }
}
