//! `shoal events`.

use std::time::Duration;

use anyhow::Result;
use clap::Args;
use console::Style;
use shoal_admin::Api;
use shoal_map::Epoch;
use shoal_protocol::api::{EpochEvent, EventCause, Events};
use tokio::time::sleep;

use super::polling::{Look, look};
use crate::cli::examples;
use crate::output::{Format, count, escape, note, time, warn, write_line};
use crate::terminal::while_read;

const FOLLOW_PAUSE: Duration = Duration::from_millis(500);
/// The most that a monitor gives at once.
const MAX_PAGE: u16 = 1000;

/// Show the osdmap's epochs, and the cause of each
#[derive(Args)]
#[command(after_help = examples!(
    "shoal events",
    "shoal events --after 120 --limit 20",
    "shoal events --follow --format json    # one epoch to a line",
))]
pub(crate) struct Timeline {
    /// Start after this epoch [default: show the latest]
    #[arg(long, value_name = "EPOCH")]
    after: Option<u64>,
    /// How many epochs to show, up to 1000; with --follow, how many of the latest to start with
    #[arg(long, value_name = "N", default_value = "100")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=i64::from(MAX_PAGE)))]
    limit: u16,
    /// Go on printing epochs as they come, until Ctrl-C
    #[arg(long, short)]
    follow: bool,
}

/// Reads each epoch once, in order.
pub(super) struct Cursor {
    after: Option<Epoch>,
    limit: u16,
}

pub(super) struct Page {
    pub(super) answer: Events,
    /// Why it does not go on from where the last page ended.
    pub(super) gap: Option<String>,
}

impl Timeline {
    pub(super) async fn run(self, api: &Api, format: Format) -> Result<()> {
        let mut cursor = Cursor::new(self.after.map(Epoch), self.limit);
        if self.follow {
            return while_read(follow(api, format, cursor)).await;
        }
        let Page { answer, gap } = cursor.next(api).await?;
        gap.inspect(|gap| warn(gap));
        format.show(&answer, |answer| {
            let mut lines: Vec<String> = answer.events.iter().flat_map(lines).collect();
            lines.extend(footer(answer, self.after.is_some()));
            lines.join("\n")
        })
    }
}

impl Cursor {
    /// Without `after`, it starts with the latest `limit` epochs.
    pub(super) fn new(after: Option<Epoch>, limit: u16) -> Self {
        Self { after, limit }
    }

    pub(super) async fn next(&mut self, api: &Api) -> Result<Page> {
        Ok(self.advance(api.events(self.after, self.limit).await?))
    }

    fn advance(&mut self, answer: Events) -> Page {
        let gap = self.after.and_then(|after| gap(after, &answer));
        self.after = Some(answer.events.last().map_or(answer.latest, |last| last.epoch));
        self.limit = MAX_PAGE;
        Page { answer, gap }
    }
}

/// A line for each cause, which stands on its own for `grep`.
pub(super) fn lines(event: &EpochEvent) -> Vec<String> {
    let head = format!("{}  epoch {}", time(event.unix_time_ms), event.epoch);
    causes(event).into_iter().map(|cause| format!("{head}  {cause}")).collect()
}

/// Escaped, and coloured by weight.
pub(crate) fn causes(event: &EpochEvent) -> Vec<String> {
    if event.causes.is_empty() {
        return vec!["nothing changed".to_owned()];
    }
    event.causes.iter().map(|it| style_of(it).apply_to(escape(&it.text)).to_string()).collect()
}

async fn follow(api: &Api, format: Format, mut cursor: Cursor) -> Result<()> {
    let mut is_cut_off = false;
    loop {
        match look(cursor.next(api)).await? {
            Look::Answer(Page { answer, gap }) => {
                if std::mem::take(&mut is_cut_off) {
                    note("the monitors answer again");
                }
                gap.inspect(|gap| warn(gap));
                for event in &answer.events {
                    write_line(&match format {
                        Format::Text => lines(event).join("\n"),
                        Format::Json => serde_json::to_string(event)?,
                    })?;
                }
                if cursor.after < Some(answer.latest) {
                    continue;
                }
            }
            Look::Outage(why) if !is_cut_off => {
                warn(format!("{}; still trying", escape(&why)));
                is_cut_off = true;
            }
            Look::Outage(_) => {}
        }
        sleep(FOLLOW_PAUSE).await;
    }
}

fn gap(after: Epoch, answer: &Events) -> Option<String> {
    let latest = answer.latest;
    if after > latest {
        return Some(format!("there is no epoch {after}; this cluster's latest is {latest}"));
    }
    // Nothing led to the first epoch, so nothing is missed with it.
    let first_missed = after.0.max(1).saturating_add(1);
    let last_missed = answer.events.first().map_or(latest.0, |it| it.epoch.0.saturating_sub(1));
    let epochs = match last_missed.checked_sub(first_missed)? {
        0 => format!("epoch {first_missed} is"),
        _ => format!("epochs {first_missed} to {last_missed} are"),
    };
    Some(format!("{epochs} not kept: trimmed, or skipped in a recovery from lost quorum"))
}

fn footer(answer: &Events, has_start: bool) -> Option<String> {
    let Events { oldest, latest, events } = answer;
    let (Some(first), Some(last)) = (events.first(), events.last()) else {
        return Some(format!("No epoch to show. The latest is {latest}."));
    };
    if last.epoch < *latest {
        let more = count(latest.0 - last.epoch.0, "later epoch");
        return Some(format!("And {more}. Next: `shoal events --after {}`", last.epoch));
    }
    if has_start {
        None
    } else if first.epoch > oldest.next() {
        Some(format!("The history starts earlier. Next: `shoal events --after {oldest}`"))
    } else {
        (oldest.0 > 1).then(|| format!("Epochs before {oldest} are no longer kept."))
    }
}

fn style_of(cause: &EventCause) -> Style {
    match cause.kind.as_str() {
        "down" | "out" | "lost" | "purge" | "gap" => Style::new().red(),
        "boot" | "in" => Style::new().green(),
        "up_thru" => Style::new().dim(),
        _ => Style::new(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn answer(epochs: &[u64], latest: u64) -> Events {
        let cause = EventCause { kind: "pool".into(), osds: Vec::new(), text: "a\x1b[2J".into() };
        let event = |&epoch: &u64| EpochEvent {
            epoch: Epoch(epoch),
            unix_time_ms: 1000,
            causes: vec![cause.clone()],
        };
        let events = epochs.iter().map(event).collect();
        Events { oldest: Epoch(1), latest: Epoch(latest), events }
    }

    #[test]
    fn a_cursor_goes_on_past_whatever_is_missing_and_says_so_once() {
        let mut cursor = Cursor::new(Some(Epoch(0)), 2);
        let mut step = |epochs: &[u64], latest| {
            let gap = cursor.advance(answer(epochs, latest)).gap;
            (cursor.after.unwrap().0, gap.unwrap_or_default())
        };
        assert_eq!(step(&[2, 3], 4), (3, String::new()));
        assert_eq!(step(&[4], 4), (4, String::new()));
        assert_eq!(step(&[], 4), (4, String::new()));
        for (epochs, latest, said) in [
            (&[9][..], 9, "epochs 5 to 8 are not kept: trimmed"),
            (&[], 10, "epoch 10 is not kept"),
            (&[1_000_000], 1_000_000, "epochs 11 to 999999 are not kept"),
            (&[], 7, "there is no epoch 1000000"),
        ] {
            let (after, gap) = step(epochs, latest);
            assert!(after == latest && gap.starts_with(said), "{after}: {gap}");
            assert_eq!(step(&[], latest), (latest, String::new()));
        }
    }

    #[test]
    fn a_cause_is_escaped() {
        let event = &answer(&[2], 2).events[0];
        assert_eq!(lines(event), [r"1970-01-01T00:00:01Z  epoch 2  a\u{1b}[2J"]);
    }
}
