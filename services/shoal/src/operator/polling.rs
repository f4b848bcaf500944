//! Asking the monitors again and again, through elections and outages.

use std::time::Duration;

use anyhow::{Error, Result};
use futures_util::{Stream, stream};
use shoal_admin::status_of;
use tokio::time::{sleep, timeout};

/// Enough to get past a minority of monitors that hang. One that hangs within an answer is left.
const LOOK_TIMEOUT: Duration = Duration::from_secs(20);

/// What came of asking once.
pub(super) enum Look<T> {
    Answer(T),
    /// Why there is no answer for now, on one line.
    Outage(String),
}

/// Fails only if asking again could not help, as with a bad token.
pub(super) async fn look<T>(question: impl Future<Output = Result<T>>) -> Result<Look<T>> {
    match timeout(LOOK_TIMEOUT, question).await {
        Ok(Ok(answer)) => Ok(Look::Answer(answer)),
        Ok(Err(error)) if is_final(&error) => Err(error),
        Ok(Err(error)) => Ok(Look::Outage(one_line(&error))),
        Err(_) => Ok(Look::Outage("no monitor answers in time".to_owned())),
    }
}

/// The first look is at once, and each later one a `pause` after the last has ended.
pub(super) fn looks<T>(
    pause: Duration,
    question: impl AsyncFnMut() -> Result<T>,
) -> impl Stream<Item = Result<Look<T>>> {
    stream::unfold((question, Duration::ZERO), move |(mut question, delay)| async move {
        sleep(delay).await;
        let look = look(question()).await;
        Some((look, (question, pause)))
    })
}

fn is_final(error: &Error) -> bool {
    status_of(error).is_some_and(|status| status.is_client_error())
}

/// Keeps what is listed under the first line, and leaves out the advice after that.
fn one_line(error: &Error) -> String {
    let text = error.to_string();
    let first = text.lines().next().unwrap_or_default();
    let listed: Vec<&str> = text.lines().filter_map(|line| line.strip_prefix("  ")).collect();
    if listed.is_empty() { first.to_owned() } else { format!("{first} ({})", listed.join("; ")) }
}
