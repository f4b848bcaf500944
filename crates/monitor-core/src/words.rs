//! Figures and lists, as they go into sentences.

use std::fmt::Display;
use std::time::Duration;

use shoal_protocol::pg::Usage;

const MAX_LISTED: usize = 10;

pub(crate) fn listed(items: &[impl Display]) -> String {
    let shown: Vec<_> = items.iter().take(MAX_LISTED).map(ToString::to_string).collect();
    match items.len() - shown.len() {
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    }
}

pub(crate) fn counted(count: impl TryInto<u64>, noun: &str) -> String {
    match (count.try_into().unwrap_or(u64::MAX), noun.strip_suffix("copy")) {
        (1, _) => format!("1 {noun}"),
        (count, Some(adjective)) => format!("{count} {adjective}copies"),
        (count, None) => format!("{count} {noun}s"),
    }
}

/// The verb's form for a list of subjects.
pub(crate) fn agreeing<T>(subjects: &[T], one: &'static str, many: &'static str) -> &'static str {
    if subjects.len() == 1 { one } else { many }
}

pub(crate) fn size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).display().iec().to_string()
}

pub(crate) fn amount(usage: Usage) -> String {
    format!("{} in {}", size(usage.bytes), counted(usage.objects, "object"))
}

pub(crate) fn percent(ratio: f64) -> String {
    format!("{:.0}%", ratio * 100.0)
}

/// To the second, or under a second to the millisecond.
pub(crate) fn span(time: Duration) -> String {
    let rounded = match time.as_secs() {
        0 => Duration::from_millis(time.subsec_millis().into()),
        seconds => Duration::from_secs(seconds),
    };
    humantime::format_duration(rounded).to_string()
}

pub(crate) fn sentence(text: &str) -> String {
    let mut letters = text.chars();
    let first = letters.next().filter(|_| !text.starts_with("osd."));
    first.map_or(format!("{text}."), |it| format!("{}{}.", it.to_uppercase(), letters.as_str()))
}
