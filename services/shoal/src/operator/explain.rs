//! `shoal pg explain`.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::Result;
use futures_util::{StreamExt, stream};
use serde::Serialize;
use shoal_admin::{Api, StatusCode, status_of};
use shoal_map::{OsdId, PgId};
use shoal_protocol::api::{Cause, Explanation, PgSummary};
use tokio::time::sleep;

use super::pg::{intervals, is_active, is_clean};
use crate::output::{
    Format, bytes, count, fields, first_of, osd_set, rough_seconds, section, sections,
};
use crate::terminal::paragraph;

/// Each PG is a question to its primary.
const MAX_ASKED: usize = 256;
const MAX_ASKED_AT_ONCE: usize = 8;
const PATIENCE: Duration = Duration::from_secs(10);
const MAX_NAMED: usize = 12;

/// Why the PGs that are not clean are so.
#[derive(Serialize)]
pub(super) struct Survey {
    pub(super) pgs: usize,
    /// The gravest first.
    pub(super) groups: Vec<Group>,
    /// PGs that are not clean, but were too many to ask about, or gave no answer.
    pub(super) unexplained: Vec<String>,
}

#[derive(Serialize)]
pub(super) struct Group {
    cause: Cause,
    pub(super) pgs: Vec<String>,
    /// The OSDs that the cause is about, for any of the PGs.
    osds: BTreeSet<OsdId>,
    pub(super) example: Explanation,
}

pub(super) async fn run(api: &Api, format: Format, pg: Option<PgId>) -> Result<()> {
    match pg {
        Some(pg) => format.show(&ask(api, &pg.to_string()).await?, describe),
        None => format.show(&Survey::take(api, MAX_ASKED, PATIENCE).await?, Survey::describe),
    }
}

impl Survey {
    /// Asks about at most `limit` PGs, for at most `patience`.
    pub(super) async fn take(api: &Api, limit: usize, patience: Duration) -> Result<Self> {
        let mut pgs: Vec<PgSummary> = api.get("/v1/pgs").await?;
        let total = pgs.len();
        pgs.retain(|pg| !is_clean(&pg.state));
        let asked = stream::iter(in_turns(&pgs).into_iter().take(limit))
            .map(|pgid| async move { (pgid, ask(api, pgid).await) })
            .buffer_unordered(MAX_ASKED_AT_ONCE)
            .take_until(sleep(patience));
        let mut answers: BTreeMap<&str, Result<Explanation>> = asked.collect().await;

        let (mut explanations, mut unexplained) = (Vec::new(), Vec::new());
        for pg in &pgs {
            match answers.remove(&*pg.pgid) {
                Some(Ok(explanation)) => explanations.push(explanation),
                // Its pool has just been deleted.
                Some(Err(error)) if status_of(&error) == Some(StatusCode::NOT_FOUND) => {}
                _ => unexplained.push(pg.pgid.clone()),
            }
        }
        Ok(Self { pgs: total, groups: group(explanations), unexplained })
    }

    fn describe(&self) -> String {
        let explained: usize = self.groups.iter().map(|group| group.pgs.len()).sum();
        let mut parts = vec![match (explained + self.unexplained.len(), self.pgs) {
            (_, 0) => "There is no PG. Create a pool with `shoal pool create data`.".to_owned(),
            (0, _) => "Every PG is active and clean: recovery waits for nothing.".to_owned(),
            (unclean, all) => format!("Not clean: {unclean} of {}.", count(all, "PG")),
        }];
        parts.extend(self.groups.iter().map(Group::describe));
        if !self.unexplained.is_empty() {
            let title = format!("{}: not asked, or no answer", count(self.unexplained.len(), "PG"));
            let names = paragraph("", &first_of(&self.unexplained, MAX_NAMED));
            parts.push(section(&title, &format!("{names}\nNext: `shoal pg explain PG`")));
        }
        parts.join("\n\n")
    }
}

impl Group {
    /// Such as `3 PGs: queued for a slot on the primary (osd.1, osd.2)`.
    pub(super) fn title(&self) -> String {
        let title = format!("{}: {}", count(self.pgs.len(), "PG"), in_brief(self.cause));
        let osds = Vec::from_iter(&self.osds);
        if osds.is_empty() { title } else { format!("{title} ({})", first_of(&osds, 4)) }
    }

    fn describe(&self) -> String {
        let Explanation { pgid, state, advice, .. } = &self.example;
        let mut lines = match self.pgs.as_slice() {
            [_] => vec![paragraph("", &format!("PG {pgid} is {state}."))],
            pgs => vec![
                paragraph("", &first_of(pgs, MAX_NAMED)),
                paragraph("", &format!("For example, PG {pgid} is {state}.")),
            ],
        };
        lines.push(reasons(&self.example));
        lines.extend(advice.iter().map(|step| paragraph("To do: ", step)));
        section(&self.title(), &lines.join("\n"))
    }
}

async fn ask(api: &Api, pgid: &str) -> Result<Explanation> {
    api.get(&format!("/v1/pgs/{pgid}/explain")).await
}

/// One PG of each state, then a second of each, and so on, so that a limit hides no rare trouble.
fn in_turns(pgs: &[PgSummary]) -> Vec<&str> {
    let mut seen = BTreeMap::<&str, usize>::new();
    let mut turns = Vec::new();
    for pg in pgs {
        let turn = seen.entry(&pg.state).or_default();
        turns.push(((*turn, is_active(&pg.state)), pg.pgid.as_str()));
        *turn += 1;
    }
    turns.sort_by_key(|&(turn, _)| turn);
    turns.into_iter().map(|(_, pgid)| pgid).collect()
}

fn group(explanations: Vec<Explanation>) -> Vec<Group> {
    let mut groups = BTreeMap::<Cause, Group>::new();
    for explanation in explanations.into_iter().filter(|it| it.cause != Cause::Clean) {
        let group = groups.entry(explanation.cause).or_insert_with(|| Group {
            cause: explanation.cause,
            pgs: Vec::new(),
            osds: BTreeSet::new(),
            example: explanation.clone(),
        });
        group.pgs.push(explanation.pgid.clone());
        group.osds.extend(&explanation.osds);
        if is_active(&group.example.state) && !is_active(&explanation.state) {
            group.example = explanation;
        }
    }
    let mut groups: Vec<Group> = groups.into_values().collect();
    groups.sort_by_key(|group| (is_active(&group.example.state), group.example.advice.is_empty()));
    groups
}

fn describe(pg: &Explanation) -> String {
    let mut facts =
        vec![("state", pg.state.clone()), ("up", osd_set(&pg.up)), ("acting", osd_set(&pg.acting))];
    if pg.seconds > 0.0 {
        facts.push(("at this step for", rough_seconds(pg.seconds)));
    }
    if pg.bytes_remaining > 0 {
        facts.push(("left to copy", bytes(pg.bytes_remaining)));
    }
    let advice = match pg.advice.as_slice() {
        [] if pg.cause == Cause::Clean => String::new(),
        [] => "Nothing: it goes on by itself.".to_owned(),
        steps => steps.iter().map(|step| paragraph("- ", step)).collect::<Vec<_>>().join("\n"),
    };
    sections([
        (&*format!("PG {}: {}", pg.pgid, in_brief(pg.cause)), reasons(pg)),
        ("What to do", advice),
        ("Intervals that it waits for", intervals(&pg.intervals)),
        ("Facts", fields(facts)),
    ])
}

fn reasons(pg: &Explanation) -> String {
    let mut lines = vec![paragraph("", &pg.summary)];
    lines.extend(pg.details.iter().map(|detail| paragraph("- ", detail)));
    lines.push(paragraph("", &pg.safety));
    lines.join("\n")
}

fn in_brief(cause: Cause) -> &'static str {
    match cause {
        Cause::Clean => "clean",
        Cause::NoOsdUp => "no OSD is up",
        Cause::PrimarySilent => "no word from the primary",
        Cause::Peering => "peering",
        Cause::WaitingForMonitor => "waiting for a new osdmap",
        Cause::Down => "down until an OSD returns",
        Cause::Incomplete => "no whole copy is running",
        Cause::OsdDown => "an OSD is down, and not yet out",
        Cause::TooFewOsds => "too few OSDs are in",
        Cause::Unreachable => "an OSD cannot be reached",
        Cause::Stalled => "an OSD has stalled",
        Cause::PausedByFlag => "paused by a flag",
        Cause::LocalSlot => "queued for a local slot",
        Cause::RemoteSlot => "queued for a remote slot",
        Cause::NoSlots => "osd_max_backfills is 0",
        Cause::PriorityTooLow => "under osd_min_recovery_priority",
        Cause::BackfillTooFull => "no room for backfill",
        Cause::RecoveryTooFull => "no room for recovery",
        Cause::Unfound => "objects are unfound",
        Cause::Recovering => "recovering",
        Cause::Backfilling => "backfilling",
        Cause::Inconsistent => "copies differ",
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json};

    use super::*;

    #[test]
    fn a_rare_state_is_asked_about_before_the_second_of_a_common_one() {
        let states = ["active+backfill_wait", "active+backfill_wait", "active+degraded", "down"];
        let pg = |(seed, state)| {
            let pg = json!({
                "pgid": format!("1.{seed}"), "state": state, "up": [], "acting": [], "objects": 0,
                "bytes": 0, "degraded": 0, "misplaced": 0, "unfound": 0,
            });
            from_value(pg).unwrap()
        };
        let pgs: Vec<PgSummary> = states.into_iter().enumerate().map(pg).collect();
        assert_eq!(in_turns(&pgs), ["1.3", "1.0", "1.2", "1.1"]);
    }

    #[test]
    fn a_pg_that_does_not_serve_is_its_groups_example_and_comes_first() {
        let pg = |seed: u32, state: &str, cause: Cause| {
            let pg = json!({
                "pgid": format!("1.{seed}"), "state": state, "up": [], "acting": [], "cause": cause,
                "summary": "", "details": [], "safety": "", "advice": [], "osds": [seed],
                "intervals": [], "seconds": 0, "bytes_remaining": 0,
            });
            from_value(pg).unwrap()
        };
        let groups = group(vec![
            pg(0, "active+undersized", Cause::OsdDown),
            pg(1, "active+backfill_wait", Cause::LocalSlot),
            pg(2, "backfill_wait+peered", Cause::LocalSlot),
            pg(3, "active+clean", Cause::Clean),
        ]);
        let titles: Vec<String> = groups.iter().map(Group::title).collect();
        let expected = [
            "2 PGs: queued for a local slot (osd.1, osd.2)",
            "1 PG: an OSD is down, and not yet out (osd.0)",
        ];
        assert_eq!(titles, expected);
        assert_eq!(groups[0].example.pgid, "1.2");
    }
}
