//! What stdout can do when it is a terminal, and when it is a pipe.

use std::io::{self, IsTerminal};
use std::os::fd::AsFd;

use anyhow::Result;
use console::{Term, measure_text_width, truncate_str};
use tokio::io::Interest;
use tokio::net::unix::pipe::Sender;

use crate::output::{ClosedPipe, escape, write};

/// Longer lines are hard to read, however wide the window is.
const MAX_PROSE_COLUMNS: usize = 110;
/// Leaves room for the indent of a section.
const MARGIN_COLUMNS: usize = 3;

/// A picture that is redrawn in place.
///
/// It changes none of the terminal's modes, so there is nothing to restore, however the process ends.
pub(crate) struct Screen {
    shown: String,
}

impl Screen {
    /// Scrolls what the terminal shows into its history. `None` if stdout cannot be drawn on.
    pub(crate) fn open() -> Result<Option<Self>> {
        if !io::stdout().is_terminal() || std::env::var_os("TERM").is_some_and(|it| it == "dumb") {
            return Ok(None);
        }
        write("\n".repeat(size().0).as_bytes())?;
        Ok(Some(Self { shown: String::new() }))
    }

    /// `picture` is told how many lines there is room for. What does not fit is cut off.
    pub(crate) fn draw(&mut self, picture: impl FnOnce(usize) -> String) -> Result<()> {
        let (rows, columns) = size();
        // The cursor rests on the row after the last, and a full row would wrap on some terminals.
        let (rows, columns) = (rows.saturating_sub(1), columns.saturating_sub(1));
        let mut frame = "\x1b[H".to_owned();
        for line in picture(rows).lines().take(rows) {
            let fits = measure_text_width(line) <= columns;
            frame += &if fits { line.into() } else { truncate_str(line, columns, "…") };
            frame += "\x1b[K\n";
        }
        frame += "\x1b[J";
        if frame != self.shown {
            write(frame.as_bytes())?;
            self.shown = frame;
        }
        Ok(())
    }
}

/// `text`, escaped, after `lead`. On a terminal it is wrapped; a pipe gets one line, for `grep`.
pub(crate) fn paragraph(lead: &str, text: &str) -> String {
    let columns =
        if io::stdout().is_terminal() { size().1.min(MAX_PROSE_COLUMNS) } else { usize::MAX };
    wrap(lead, &escape(text), columns.saturating_sub(MARGIN_COLUMNS))
}

/// Ends `work` once stdout has no reader, though it may have nothing to print for hours.
pub(crate) async fn while_read(work: impl Future<Output = Result<()>>) -> Result<()> {
    // The checked form would make stdout non-blocking. A file cannot be watched, and has no reader.
    let copy = io::stdout().as_fd().try_clone_to_owned();
    let Ok(stdout) = copy.and_then(Sender::from_owned_fd_unchecked) else {
        return work.await;
    };
    tokio::select! {
        result = work => result,
        Ok(_) = stdout.ready(Interest::ERROR) => Err(ClosedPipe.into()),
    }
}

/// Rows and columns.
fn size() -> (usize, usize) {
    let (rows, columns) = Term::stdout().size();
    (rows.into(), columns.into())
}

/// A command between backticks is never broken, so that it can be pasted.
fn wrap(lead: &str, text: &str, columns: usize) -> String {
    let mut is_quoted = false;
    let words = text.split(|letter| {
        is_quoted ^= letter == '`';
        letter == ' ' && !is_quoted
    });
    let indent = measure_text_width(lead);
    let (mut wrapped, mut used) = (lead.to_owned(), indent);
    for (index, word) in words.enumerate() {
        let width = measure_text_width(word);
        if index > 0 && used + 1 + width > columns {
            wrapped += &format!("\n{:indent$}", "");
            used = indent;
        } else if index > 0 {
            wrapped.push(' ');
            used += 1;
        }
        wrapped += word;
        used += width;
    }
    wrapped
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_paragraph_hangs_from_its_lead_and_keeps_commands_whole() {
        let text = "one two three, or `shoal osd lost 3`.";
        assert_eq!(wrap("- ", text, 12), "- one two\n  three, or\n  `shoal osd lost 3`.");
        assert_eq!(wrap("", text, usize::MAX), text);
        assert_eq!(wrap("", "名前 名前", 8), "名前\n名前");
    }
}
