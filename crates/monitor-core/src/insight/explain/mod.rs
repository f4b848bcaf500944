//! Why a PG is not clean, and what to do about it.
//!
//! The primary reports what it waits for. This adds what only the monitor knows: the flags, who is
//! down and for how long, who cannot reach whom, and the other OSDs' queues.

mod copies;
mod healing;
mod peering;
mod trouble;

use shoal_map::{OsdId, PgId};
use shoal_protocol::api::{Cause, Explanation, PastIntervalView, SlotWait};
use shoal_protocol::pg::PgState;
use shoal_protocol::report::{PgReport, Wait};

use super::Insight;
use crate::RequestError;
use crate::statistics::PgStatus;
use crate::words::{counted, sentence};

/// One thing that holds a PG back. Its texts lack their capital and full stop.
struct Finding {
    cause: Cause,
    summary: String,
    details: Vec<String>,
    advice: Vec<String>,
    osds: Vec<OsdId>,
    slot: Option<SlotWait>,
    intervals: Vec<PastIntervalView>,
}

impl Insight<'_> {
    pub fn explain(&self, pg: PgId) -> Result<Explanation, RequestError> {
        Ok(self.explanation(&self.find_pg(pg)?))
    }

    pub(crate) fn explanation(&self, pg: &PgStatus<'_>) -> Explanation {
        let mut findings = self.findings(pg).into_iter();
        let mut first =
            findings.next().unwrap_or_else(|| match pg.state.contains(PgState::CLEAN) {
                true => Finding::new(Cause::Clean, "it is clean, and waits for nothing"),
                false => Finding::new(Cause::Recovering, "it is storing the last of its healing"),
            });
        for other in findings {
            first.details.push(format!("also, {}", other.summary));
            first.advice.extend(other.advice);
        }
        let sentences = |texts: Vec<String>| texts.iter().map(|text| sentence(text)).collect();
        Explanation {
            pgid: pg.id.to_string(),
            state: pg.state.to_string(),
            up: pg.sets.up.clone(),
            acting: pg.sets.acting.clone(),
            cause: first.cause,
            summary: sentence(&first.summary),
            details: sentences(first.details),
            safety: sentence(
                &self.standing(pg, matches!(first.cause, Cause::Unreachable | Cause::Stalled)),
            ),
            advice: sentences(first.advice),
            osds: first.osds,
            slot: first.slot,
            intervals: first.intervals,
            seconds: pg.current().map_or(0.0, |report| report.waited.as_secs_f64()),
            bytes_remaining: pg.remaining.bytes,
        }
    }

    /// For a health check that is about this one cause.
    pub(crate) fn line_on(&self, pg: &PgStatus<'_>, causes: &[Cause]) -> String {
        let mut findings = self.findings(pg).into_iter();
        let found = findings.find(|it| causes.is_empty() || causes.contains(&it.cause));
        let texts = found.into_iter().flat_map(|it| [it.summary].into_iter().chain(it.advice));
        let sentences: String = texts.map(|text| format!(" {}", sentence(&text))).collect();
        format!("PG {} is {}.{sentences}", pg.id, pg.state)
    }

    /// The most immediate first.
    fn findings(&self, pg: &PgStatus<'_>) -> Vec<Finding> {
        let Some(primary) = pg.sets.primary() else { return vec![self.no_osd_up(pg)] };
        let Some(report) = pg.current().filter(|_| self.silence(primary).is_none()) else {
            return vec![self.primary_silent(primary)];
        };
        let trouble = self.cut_off(pg, report, primary).or_else(|| self.stalled(report, primary));
        let has_peered = pg.peered().is_some();
        let others = [
            (report.unfound > 0 && has_peered).then(|| self.unfound(pg, report)),
            self.too_few_copies(pg).filter(|_| has_peered),
            (report.scrub_errors > 0).then(|| inconsistent(pg.id, report)),
        ];
        let mut findings: Vec<_> =
            [trouble, self.step(pg, report, primary)].into_iter().chain(others).flatten().collect();
        if findings.is_empty() && pg.sets.up != pg.sets.acting {
            findings.push(peering::awaiting_map("drop its pg_temp entry", report));
        }
        findings
    }

    fn step(&self, pg: &PgStatus<'_>, report: &PgReport, primary: OsdId) -> Option<Finding> {
        Some(match report.wait {
            Wait::Nothing | Wait::Unfound => return None,
            Wait::Infos | Wait::Logs | Wait::Activation | Wait::Leases => {
                peering::under_way(report, primary)
            }
            Wait::PgTemp => peering::awaiting_map("change its acting set", report),
            Wait::UpThru => {
                peering::awaiting_map("record that it may take writes (up_thru)", report)
            }
            Wait::Down(ref intervals) => self.down(pg, report, intervals),
            Wait::Incomplete => self.incomplete(pg, report),
            Wait::Healing { kind, priority, slot: Some(slot) } => {
                self.awaiting_slot(pg, kind, priority, slot)
            }
            Wait::Healing { kind, slot: None, .. } => self.moving(report, kind, primary),
            Wait::Paused(kind) => self.paused(pg, kind),
            Wait::Room(kind, osd) => self.too_full(report, kind, osd),
        })
    }

    fn standing(&self, pg: &PgStatus<'_>, is_held_up: bool) -> String {
        let (size, min_size) = self.sizes(pg.id);
        let Some(report) = pg.peered() else {
            return "it serves nothing until it has peered, and requests for it wait".to_owned();
        };
        if self.is_in_doubt(pg) {
            return "a member has fallen silent, so it may not serve, and may lack a copy"
                .to_owned();
        }
        let copies = match report.unfound {
            0 if report.scrub_errors > 0 => {
                format!(
                    "copies of {} differ or are damaged",
                    counted(report.scrub_errors, "object")
                )
            }
            0 if self.copies_apart(pg) < self.copies(pg) => format!(
                "each object has at least {} of {size} shards, though on as few as {}, and needs {}",
                self.copies(pg),
                counted(self.copies_apart(pg), "OSD"),
                pg.needed
            ),
            0 if pg.sets.is_coded => format!(
                "each object has at least {} of {size} shards, and needs {}",
                self.copies(pg),
                pg.needed
            ),
            0 if self.copies(pg) >= size => format!("each object has all {size} of its copies"),
            0 => format!("each object has at least {} of {size} copies", self.copies(pg).min(size)),
            count => format!("{} cannot be read", counted(count, "unfound object")),
        };
        match pg.state.contains(PgState::ACTIVE) {
            true if is_held_up => format!("its requests may be held up; {copies}"),
            true => format!("it serves reads and writes; {copies}"),
            false if pg.sets.acting.count_osds() < min_size => {
                format!("it serves nothing until {min_size} OSDs act, its min_size; {copies}")
            }
            false => format!("it serves nothing until it is active; {copies}"),
        }
    }
}

fn inconsistent(pg: PgId, report: &PgReport) -> Finding {
    let objects = counted(report.scrub_errors, "object");
    Finding::new(Cause::Inconsistent, format!("a scrub found copies of {objects} that differ"))
        .detail(format!("`shoal pg query {pg}` names them"))
        .advise(format!("run `shoal pg repair {pg}`"))
}

impl Finding {
    fn new(cause: Cause, summary: impl Into<String>) -> Self {
        let (details, advice, osds, slot, intervals) = Default::default();
        Self { cause, summary: summary.into(), details, advice, osds, slot, intervals }
    }

    fn about(self, osds: &[OsdId]) -> Self {
        Self { osds: osds.to_vec(), ..self }
    }

    fn detail(mut self, text: impl Into<Option<String>>) -> Self {
        self.details.extend(text.into());
        self
    }

    fn advise(mut self, text: impl Into<Option<String>>) -> Self {
        self.advice.extend(text.into());
        self
    }
}
