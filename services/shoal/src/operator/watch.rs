//! `shoal status --watch`.

use std::collections::VecDeque;
use std::pin::pin;
use std::time::Duration;

use anyhow::Result;
use console::style;
use futures_util::StreamExt;
use serde::Serialize;
use serde_json::json;
use shoal_admin::Api;
use shoal_protocol::api::Status;
use tokio::time::{Instant, sleep};

use super::events::{self, Cursor, Page};
use super::explain::Survey;
use super::pg::{is_active, is_clean};
use super::polling::{Look, looks};
use super::status;
use crate::output::{
    Format, columns, count, escape, list, now_unix_ms, rough_seconds, sections, time, write_line,
};
use crate::terminal::{Screen, paragraph, while_read};

/// OSDs report once a second.
const PAUSE: Duration = Duration::from_secs(1);
/// A monitor without a quorum takes longer than this to say so.
const SILENCE: Duration = Duration::from_secs(4);
const SURVEY_PAUSE: Duration = Duration::from_secs(2);
const SURVEY_TIME: Duration = Duration::from_secs(4);
const SURVEYED_PGS: usize = 64;
const KEPT_NEWS: usize = 10;
/// The epochs that are searched for news at the start.
const EARLIER_EPOCHS: u16 = 500;
const MAX_SHOWN_STATES: usize = 5;
const MAX_SHOWN_CAUSES: usize = 4;

struct Watch {
    output: Output,
    /// The latest, however old.
    status: Option<Status>,
    answered: Instant,
    outage: Option<String>,
}

enum Output {
    Screen {
        screen: Screen,
        news: VecDeque<String>,
        survey: Option<Survey>,
    },
    /// `last` is the latest line that was printed, without its time.
    Lines {
        format: Format,
        last: String,
    },
}

pub(super) async fn run(api: &Api, format: Format) -> Result<()> {
    let screen = if format == Format::Text { Screen::open()? } else { None };
    let output = match screen {
        Some(screen) => Output::Screen { screen, news: VecDeque::new(), survey: None },
        None => Output::Lines { format, last: String::new() },
    };
    let watch = Watch { output, status: None, answered: Instant::now(), outage: None };
    while_read(watch.run(api)).await
}

impl Watch {
    async fn run(mut self, api: &Api) -> Result<()> {
        let is_drawn = matches!(self.output, Output::Screen { .. });
        let mut cursor = Cursor::new(None, if is_drawn { EARLIER_EPOCHS } else { 1 });
        let mut statuses = pin!(looks(PAUSE, async || {
            // The events come second, so that they hold the cause of all that the status shows.
            Ok((api.get("/v1/status").await?, cursor.next(api).await?))
        }));
        let mut surveys =
            pin!(looks(SURVEY_PAUSE, async || Survey::take(api, SURVEYED_PGS, SURVEY_TIME).await));
        loop {
            self.show()?;
            tokio::select! {
                Some(look) = statuses.next() => match look? {
                    Look::Answer((status, page)) => self.hear(status, page)?,
                    Look::Outage(why) => self.outage = Some(why),
                },
                Some(look) = surveys.next(), if is_drawn => {
                    if let Output::Screen { survey, .. } = &mut self.output {
                        *survey = if let Ok(Look::Answer(it)) = look { Some(it) } else { None };
                    }
                }
                () = sleep(PAUSE / 2) => {}
            }
            if self.answered.elapsed() > SILENCE {
                self.outage.get_or_insert_with(|| "the monitors are not answering".to_owned());
            }
        }
    }

    fn hear(&mut self, status: Status, page: Page) -> Result<()> {
        let stamped = |text: &str| format!("{}  {}", time(now_unix_ms()), escape(text));
        let mut news = Vec::from_iter(page.gap.as_deref().map(stamped));
        for mut event in page.answer.events {
            // Each PG that heals makes one or two of these, which would bury what set it off.
            event.causes.retain(|cause| !["pg_temp", "up_thru"].contains(&&*cause.kind));
            if !event.causes.is_empty() {
                news.extend(events::lines(&event));
            }
        }
        let was_cut_off = self.outage.take().is_some();
        if let Some(old) = &self.status {
            if was_cut_off {
                news.push(stamped("the monitors answer again"));
            }
            if let Some(leader) = &status.monitors.leader
                && old.monitors.leader != status.monitors.leader
            {
                news.push(stamped(&format!("{leader} now leads the monitors")));
            }
        }
        (self.status, self.answered) = (Some(status), Instant::now());
        match &mut self.output {
            Output::Screen { news: kept, .. } => {
                kept.extend(news);
                kept.drain(..kept.len().saturating_sub(KEPT_NEWS));
                Ok(())
            }
            Output::Lines { format: Format::Text, .. } => {
                news.iter().try_for_each(|line| write_line(line))
            }
            Output::Lines { format: Format::Json, .. } => Ok(()),
        }
    }

    fn show(&mut self) -> Result<()> {
        let (status, outage) = (self.status.as_ref(), self.outage.as_deref());
        match &mut self.output {
            Output::Screen { screen, news, survey } => {
                let head = heading(status.is_some(), outage, self.answered.elapsed());
                screen.draw(|rows| match status {
                    Some(status) => picture(head, status, survey.as_ref(), news, rows),
                    None => head,
                })
            }
            Output::Lines { format, last } => {
                let line = match (outage, status, *format) {
                    (None, None, _) => return Ok(()),
                    (Some(why), _, Format::Text) => format!("no status: {}", escape(why)),
                    (Some(why), _, Format::Json) => {
                        json!({"error": {"code": "unavailable", "message": why}}).to_string()
                    }
                    (None, Some(status), Format::Text) => one_line(status),
                    (None, Some(status), Format::Json) => serde_json::to_string(status)?,
                };
                if line != *last {
                    write_line(&stamp(*format, &line)?)?;
                    *last = line;
                }
                Ok(())
            }
        }
    }
}

fn stamp(format: Format, line: &str) -> Result<String> {
    #[derive(Serialize)]
    struct Stamped {
        unix_time_ms: u64,
        #[serde(flatten)]
        rest: serde_json::Value,
    }
    let unix_time_ms = now_unix_ms();
    Ok(match format {
        Format::Text => format!("{}  {line}", time(unix_time_ms)),
        Format::Json => serde_json::to_string(&Stamped { unix_time_ms, rest: line.parse()? })?,
    })
}

fn one_line(status: &Status) -> String {
    let states = status.pgs.by_state.iter().map(|(state, pgs)| format!("{pgs} {state}"));
    let mut parts = vec![daemons(status), format!("PGs: {}", list(states))];
    parts.extend(status::progress(&status.recovery));
    let codes = status.checks.iter().map(|check| format!(" {}", check.code));
    let rest = format!("{}; {}", codes.collect::<String>(), parts.join("; "));
    format!("{}{}", status::verdict(status.health), escape(&rest))
}

fn daemons(Status { epoch, monitors, osds, .. }: &Status) -> String {
    let (quorum, all) = (monitors.quorum.len(), count(monitors.total, "monitor"));
    let osds = format!("{}, {} up, {} in", count(osds.total, "OSD"), osds.up, osds.r#in);
    format!("epoch {epoch}; {quorum} of {all} in quorum; {osds}")
}

fn heading(has_status: bool, outage: Option<&str>, silence: Duration) -> String {
    let clock = style(format!("{}  Ctrl-C ends this", time(now_unix_ms()))).dim();
    let Some(why) = outage else { return clock.to_string() };
    let mut heading =
        format!("{clock}\n{}", paragraph(&style("NO STATUS ").red().to_string(), why));
    if has_status {
        let age = rough_seconds(silence.as_secs_f64());
        heading += &format!("\n{}", style(format!("What follows is {age} old.")).red());
    }
    heading
}

/// The news gets whatever rows are left.
fn picture(
    heading: String,
    status: &Status,
    survey: Option<&Survey>,
    news: &VecDeque<String>,
    rows: usize,
) -> String {
    let verdict = format!("{} ", status::verdict(status.health));
    let top = [
        heading,
        paragraph(&verdict, &status::problems(status)),
        paragraph("", &status.redundancy.summary),
        daemons(status),
    ];
    let is_settled = status.pgs.by_state.keys().all(|state| is_clean(state));
    let body = sections([
        ("Recovery", recovery(status)),
        ("Placement groups", states(status)),
        ("Why they are not clean", survey.filter(|_| !is_settled).map(causes).unwrap_or_default()),
    ]);
    let mut picture = format!("{}\n\n{body}", top.join("\n"));
    if picture.lines().count() + 2 + news.len().min(3) > rows {
        picture = picture.replace("\n\n", "\n");
    } else {
        picture.push('\n');
    }
    let room = rows.saturating_sub(picture.split('\n').count() + 1);
    let latest = news.iter().skip(news.len().saturating_sub(room));
    // The heading has the date.
    let latest: Vec<&str> = latest.map(|it| it.split_once('T').map_or(&**it, |it| it.1)).collect();
    format!("{picture}\n{}", sections([("Events", latest.join("\n"))]))
}

fn recovery(Status { recovery, .. }: &Status) -> String {
    if !status::is_healing(recovery) {
        return String::new();
    }
    let (bar, done) = (status::bar(recovery), status::done(recovery));
    format!("{bar} {done}\n{}; time left: {}", status::rate(recovery), status::time_left(recovery))
}

/// Those that do not serve come first, and then the commonest.
fn states(status: &Status) -> String {
    let mut states = Vec::from_iter(&status.pgs.by_state);
    states.sort_by_key(|&(state, &pgs)| (is_active(state), std::cmp::Reverse(pgs)));
    let others = states.split_off(states.len().min(MAX_SHOWN_STATES));
    let others: usize = others.into_iter().map(|(_, pgs)| pgs).sum();
    let rows = states.into_iter().map(|(state, pgs)| [pgs.to_string(), state.clone()]);
    columns(rows.chain((others > 0).then(|| [others.to_string(), "in other states".to_owned()])))
}

fn causes(survey: &Survey) -> String {
    let (shown, rest) = survey.groups.split_at(survey.groups.len().min(MAX_SHOWN_CAUSES));
    let mut lines: Vec<String> = shown.iter().map(|group| group.title()).collect();
    // The gravest cause is worth a sentence, if it needs the operator.
    if let Some(gravest) = shown.first().filter(|group| !group.example.advice.is_empty()) {
        let example = &gravest.example;
        lines.insert(1, paragraph("  ", &format!("{}: {}", example.pgid, example.summary)));
    }
    match rest.iter().map(|group| group.pgs.len()).sum::<usize>() + survey.unexplained.len() {
        0 => {}
        more => lines.push(format!("{more} more: see `shoal pg explain`")),
    }
    lines.join("\n")
}
