//! How answers are printed: titled sections and human units, or JSON.

use std::borrow::Cow;
use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result};
use bytesize::ByteSize;
use clap::ValueEnum;
use comfy_table::{Table, presets};
use console::style;
use serde::Serialize;
use serde_json::Value;
use shoal_map::OsdSet;

/// The end of the year 9999, after which a time has no written form.
const LATEST_UNIX_MS: u64 = 253_402_300_799_000;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(crate) enum Format {
    Text,
    Json,
}

/// Lines or a JSON array, printed as they come, since there may be more than memory holds.
pub(crate) struct Listing {
    format: Format,
    is_empty: bool,
}

#[derive(Debug, thiserror::Error)]
#[error("stdout is closed")]
pub(crate) struct ClosedPipe;

impl Format {
    /// Prints `value` as JSON, or else what `text` makes of it.
    pub(crate) fn show<T: Serialize>(
        self,
        value: &T,
        text: impl FnOnce(&T) -> String,
    ) -> Result<()> {
        let shown = match self {
            Self::Text => text(value),
            Self::Json => serde_json::to_string_pretty(value)?,
        };
        if shown.is_empty() { Ok(()) } else { write_line(&shown) }
    }
}

impl Listing {
    pub(crate) fn new(format: Format) -> Self {
        Self { format, is_empty: true }
    }

    pub(crate) fn item(
        &mut self,
        json: impl FnOnce() -> Value,
        text: impl FnOnce() -> String,
    ) -> Result<()> {
        let shown = match self.format {
            Format::Text => text() + "\n",
            Format::Json => format!("{}\n  {}", if self.is_empty { '[' } else { ',' }, json()),
        };
        self.is_empty = false;
        write(shown.as_bytes())
    }

    pub(crate) fn finish(self) -> Result<()> {
        match self.format {
            Format::Text => Ok(()),
            Format::Json => write(if self.is_empty { b"[]\n" } else { b"\n]\n" }),
        }
    }
}

pub(crate) fn write(bytes: &[u8]) -> Result<()> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(bytes).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Err(ClosedPipe.into()),
        result => result.context("cannot write to stdout"),
    }
}

pub(crate) fn write_line(line: &str) -> Result<()> {
    write(format!("{line}\n").as_bytes())
}

/// Prints a line of commentary, whose loss is no reason to stop the work.
pub(crate) fn say(line: impl Display) {
    let _ = writeln!(io::stdout(), "{line}");
}

/// Commentary that must stay out of the answer on stdout.
pub(crate) fn note(line: impl Display) {
    let _ = writeln!(io::stderr(), "{line}");
}

pub(crate) fn warn(line: impl Display) {
    note(format!("{} {line}", style("warning:").for_stderr().yellow().bold()));
}

/// Prints an error and its causes.
pub(crate) fn report(error: &anyhow::Error) {
    let mut text = String::new();
    for cause in error.chain().map(ToString::to_string) {
        // Some errors already quote their source.
        if !text.contains(&cause) {
            text += if text.is_empty() { "" } else { "\n  because: " };
            text += &cause;
        }
    }
    let lines: Vec<_> = text.lines().map(escape).collect();
    let label = style("error:").for_stderr().red().bold();
    let _ = writeln!(io::stderr(), "{label} {}", lines.join("\n"));
}

pub(crate) fn section(title: &str, body: &str) -> String {
    let lines: String = body.lines().map(|line| format!("\n  {line}")).collect();
    format!("{}{lines}", style(title).bold())
}

/// Leaves out those with no body.
pub(crate) fn sections<'a>(all: impl IntoIterator<Item = (&'a str, String)>) -> String {
    let filled = all.into_iter().filter(|(_, body)| !body.is_empty());
    filled.map(|(title, body)| section(title, &body)).collect::<Vec<_>>().join("\n\n")
}

/// Aligned columns, with every cell escaped.
pub(crate) fn columns<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> String {
    let mut table = Table::new();
    table.load_preset(presets::NOTHING);
    for row in rows {
        table.add_row(row.iter().map(|cell| escape(cell)));
    }
    table.column_iter_mut().for_each(|column| {
        column.set_padding((0, 2));
    });
    table.trim_fmt()
}

pub(crate) fn table<const N: usize>(
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    columns(std::iter::once(header.map(str::to_owned)).chain(rows))
}

pub(crate) fn fields<'a>(pairs: impl IntoIterator<Item = (&'a str, String)>) -> String {
    columns(pairs.into_iter().map(|(label, value)| [label.to_owned(), value]))
}

/// Spells out the characters that a terminal would obey rather than show.
pub(crate) fn escape(text: &str) -> Cow<'_, str> {
    let is_obeyed =
        |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    if !text.contains(is_obeyed) {
        return text.into();
    }
    let spell = |c: char| if is_obeyed(c) { c.escape_default().to_string() } else { c.into() };
    text.chars().map(spell).collect::<String>().into()
}

/// A user's text for stdout: escaped for a terminal, and exact for a program.
pub(crate) fn for_stdout(text: &str) -> Cow<'_, str> {
    if io::stdout().is_terminal() { escape(text) } else { text.into() }
}

/// `text` as one word of a command that the user may paste into a shell.
pub(crate) fn shell_word(text: &str) -> String {
    let is_plain = |c: char| c.is_alphanumeric() || "-_./:,=+@".contains(c);
    if !text.is_empty() && text.chars().all(is_plain) {
        return text.to_owned();
    }
    format!("'{}'", escape(text).replace('\'', r"'\''"))
}

pub(crate) fn bytes(count: u64) -> String {
    ByteSize(count).display().iec().to_string()
}

pub(crate) fn seconds(seconds: f64) -> String {
    let rounded = if seconds < 60.0 { (seconds * 1e3).round() / 1e3 } else { seconds.round() };
    match Duration::try_from_secs_f64(rounded) {
        Ok(duration) if rounded >= 60.0 => humantime::format_duration(duration).to_string(),
        _ => format!("{rounded}s"),
    }
}

/// An estimate or an age, to the second, and from an hour on to the minute.
pub(crate) fn rough_seconds(exact: f64) -> String {
    seconds(if exact < 3600.0 { exact.ceil() } else { (exact / 60.0).round() * 60.0 })
}

/// In UTC.
pub(crate) fn time(unix_ms: u64) -> String {
    moment(unix_ms).map_or("unknown".into(), |it| humantime::format_rfc3339_seconds(it).to_string())
}

pub(crate) fn exact_time(unix_ms: u64) -> String {
    moment(unix_ms).map_or("unknown".into(), |it| humantime::format_rfc3339_millis(it).to_string())
}

pub(crate) fn now_unix_ms() -> u64 {
    UNIX_EPOCH.elapsed().map_or(0, |since| since.as_millis() as u64)
}

pub(crate) fn percent(ratio: f64) -> String {
    format!("{:.1}%", ratio * 100.0)
}

/// `1 object`, `2 objects`.
pub(crate) fn count<N: Display>(number: N, noun: &str) -> String {
    let number = number.to_string();
    format!("{number} {noun}{}", if number == "1" { "" } else { "s" })
}

pub(crate) fn list<T: ToString>(items: impl IntoIterator<Item = T>) -> String {
    let items: Vec<String> = items.into_iter().map(|item| item.to_string()).collect();
    if items.is_empty() { "none".to_owned() } else { items.join(", ") }
}

/// `a, b and 3 more`
pub(crate) fn first_of(items: &[impl Display], limit: usize) -> String {
    let shown = list(items.iter().take(limit));
    if items.len() > limit { format!("{shown} and {} more", items.len() - limit) } else { shown }
}

/// `[0,3,1]`, or `[0,-,1]` where no OSD has a shard.
pub(crate) fn osd_set(osds: &OsdSet) -> String {
    let positions = osds.positions().map(|osd| osd.map_or("-".to_owned(), |osd| osd.0.to_string()));
    format!("[{}]", Vec::from_iter(positions).join(","))
}

fn moment(unix_ms: u64) -> Option<SystemTime> {
    (unix_ms > 0).then(|| UNIX_EPOCH + Duration::from_millis(unix_ms.min(LATEST_UNIX_MS)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_cannot_command_a_terminal() {
        assert_eq!(escape("naïve/名前 \"x\""), "naïve/名前 \"x\"");
        assert_eq!(escape("a\x1b[2J\r\n\u{9b}\u{202e}"), r"a\u{1b}[2J\r\n\u{9b}\u{202e}");
        assert_eq!(fields([("a", "1\n2".into()), ("long", "3".into())]), "a     1\\n2\nlong  3");
    }

    #[test]
    fn a_pasted_word_stays_one_word() {
        assert_eq!(shell_word("./a-b"), "./a-b");
        assert_eq!(shell_word("it's $x"), r"'it'\''s $x'");
        assert_eq!(shell_word(""), "''");
    }

    #[test]
    fn units_are_for_people() {
        assert_eq!([0.0, 0.25, 600.0, 90.4].map(seconds), ["0s", "0.25s", "10m", "1m 30s"]);
        assert_eq!([0.2, 89.5, 7290.1].map(rough_seconds), ["1s", "1m 30s", "2h 2m"]);
        assert_eq!(bytes(4 << 20), "4.0 MiB");
    }
}
