//! `shoal wait`.

use std::pin::pin;
use std::time::Duration;

use anyhow::{Result, bail};
use clap::Args;
use futures_util::{StreamExt, stream};
use shoal_admin::Api;
use shoal_map::OsdId;
use shoal_protocol::api::{Health, Status};
use tokio::time::{Instant, timeout};

use super::explain::Survey;
use super::pg::{is_active, is_clean};
use super::polling::{Look, looks};
use super::status;
use crate::cli::examples;
use crate::output::{Format, count, escape, first_of, list, note, seconds};
use crate::parse;

const PAUSE: Duration = Duration::from_millis(250);
/// However short the timeout, the first answer gets this long to come.
const FIRST_LOOK: Duration = Duration::from_secs(5);
const FIRST_NOTE: Duration = Duration::from_secs(2);
const NOTE_INTERVAL: Duration = Duration::from_secs(10);
/// After the timeout, for finding out what the PGs wait for.
const SURVEY_TIME: Duration = Duration::from_secs(2);
const SURVEYED_PGS: usize = 64;
const MAX_ASKED_AT_ONCE: usize = 16;

/// Wait until the cluster is clean, active or healthy, and fail if time runs out
#[derive(Args)]
#[command(after_help = examples!(
    "shoal wait --clean --timeout 10m",
    "shoal wait --active    # every PG serves, though it may be healing",
    "shoal wait --healthy --timeout 0    # looks once",
))]
pub(crate) struct Wait {
    /// Until there are PGs, and every one is active+clean; this is the default
    #[arg(long)]
    clean: bool,
    /// Until there are PGs, and every one serves
    #[arg(long)]
    active: bool,
    /// Until HEALTH_OK
    #[arg(long)]
    healthy: bool,
    /// Such as 90s or 10m [default: no limit]
    #[arg(long, value_name = "TIME", value_parser = parse::duration)]
    timeout: Option<Duration>,
}

enum Verdict {
    Reached(Box<Status>),
    /// What stands in the way.
    NotYet(String),
}

impl Wait {
    pub(super) async fn run(mut self, api: &Api, format: Format) -> Result<()> {
        self.clean |= !self.active && !self.healthy;
        let (started, limit) = (Instant::now(), self.timeout.unwrap_or(Duration::MAX));
        let mut looks = pin!(looks(PAUSE, async || self.judge(api).await));
        let (mut obstacle, mut has_answered) = ("no monitor has answered".to_owned(), false);
        let (mut noted, mut next_note) = (String::new(), FIRST_NOTE);
        let mut patience = limit.max(FIRST_LOOK);
        while let Ok(Some(look)) = timeout(patience, looks.next()).await {
            (obstacle, has_answered) = match look? {
                Look::Answer(Verdict::Reached(status)) => {
                    return format.show(&status, |status| self.success(status));
                }
                Look::Answer(Verdict::NotYet(obstacle)) => (obstacle, true),
                Look::Outage(why) => (why, false),
            };
            patience = limit.saturating_sub(started.elapsed());
            if patience.is_zero() {
                break;
            }
            if started.elapsed() >= next_note && obstacle != noted {
                note(format!("waiting: {}", escape(&obstacle)));
                (noted, next_note) = (obstacle.clone(), started.elapsed() + NOTE_INTERVAL);
            }
        }
        let causes = if has_answered { causes(api).await } else { String::new() };
        bail!("timed out after {}: {}{causes}", seconds(limit.as_secs_f64()), escape(&obstacle))
    }

    /// A status shows every change that was confirmed before it. But the monitors take a moment
    /// to learn that an OSD was killed, so each must also answer before the status that counts.
    async fn judge(&self, api: &Api) -> Result<Verdict> {
        if let Some(obstacle) = self.obstacle(&api.get("/v1/status").await?) {
            return Ok(Verdict::NotYet(obstacle));
        }
        let silent = silent_osds(api).await?;
        if !silent.is_empty() {
            let osds = first_of(&silent, 8);
            return Ok(Verdict::NotYet(format!("marked up, but giving no answer: {osds}")));
        }
        let status = api.get("/v1/status").await?;
        Ok(self.obstacle(&status).map_or(Verdict::Reached(status.into()), Verdict::NotYet))
    }

    fn obstacle(&self, status: &Status) -> Option<String> {
        if self.clean || self.active {
            if status.pgs.total == 0 {
                return Some("there is no pool; see `shoal pool create`".to_owned());
            }
            let (is_wanted, wanted): (fn(&str) -> bool, _) =
                if self.clean { (is_clean, "clean") } else { (is_active, "active") };
            let states = status.pgs.by_state.iter().filter(|(state, _)| !is_wanted(state));
            let unwanted: usize = states.clone().map(|(_, pgs)| pgs).sum();
            if unwanted > 0 {
                let states = list(states.map(|(state, pgs)| format!("{pgs} {state}")));
                let all = count(status.pgs.total, "PG");
                let progress = status::progress(&status.recovery).map(|it| format!("; {it}"));
                let progress = progress.unwrap_or_default();
                return Some(format!("{unwanted} of {all} not {wanted} ({states}){progress}"));
            }
        }
        (self.healthy && status.health != Health::Ok)
            .then(|| format!("the cluster is not healthy: {}", status::problems(status)))
    }

    fn success(&self, status: &Status) -> String {
        let reached = [
            (self.healthy, "HEALTH_OK"),
            (self.clean, "Every PG is active+clean"),
            (self.active && !self.clean, "Every PG is active"),
        ];
        let reached = reached.into_iter().filter_map(|(is_asked, it)| is_asked.then_some(it));
        format!("{}, as of epoch {}.", reached.collect::<Vec<_>>().join(". "), status.epoch)
    }
}

/// Those that are up and in by the map. One that is out holds no clean PG.
async fn silent_osds(api: &Api) -> Result<Vec<OsdId>> {
    let osds = api.osdmap(None).await?.osds.into_iter().filter(|osd| osd.up && osd.r#in);
    let answers = stream::iter(osds)
        .map(|osd| async move { (!api.is_running(&osd).await).then_some(osd.id) })
        .buffered(MAX_ASKED_AT_ONCE);
    Ok(answers.collect::<Vec<_>>().await.into_iter().flatten().collect())
}

async fn causes(api: &Api) -> String {
    let survey = timeout(SURVEY_TIME, Survey::take(api, SURVEYED_PGS, SURVEY_TIME / 2)).await;
    let groups = survey.ok().and_then(Result::ok).map(|survey| survey.groups).unwrap_or_default();
    let lines = groups.iter().map(|group| {
        let (pgid, summary) = (&group.example.pgid, escape(&group.example.summary));
        format!("\n  {}. PG {pgid}: {summary}", group.title())
    });
    let next = if groups.is_empty() { "health detail" } else { "pg explain" };
    format!("{}\nNext: `shoal {next}`", lines.collect::<String>())
}
