//! Why a run did not pass, and which errors are worth another try.

use std::fmt;
use std::time::Duration;

use anyhow::{Context, Error, Result};
use serde::Serialize;
use shoal_admin::Interrupted;
use tokio::time::{Instant, sleep, timeout};

/// For one try, which may have to pass over a dead monitor and then wait through an election.
const TRY_TIMEOUT: Duration = Duration::from_secs(15);
const RETRY_TIME: Duration = Duration::from_secs(30);
pub(crate) const PAUSE: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Cause {
    Unhealthy,
    CannotBear,
    AnotherRun,
    /// A pod, claim or pool is not this run's to touch.
    NotOurs,
    DataLost,
    ReplicasDiffer,
    NoConvergence,
    FaultMissed,
    WrongTransition,
    NotUndone,
    Signal,
    Error,
}

#[derive(Debug)]
struct Failure(Cause, String);

impl Cause {
    pub(crate) fn of(error: &Error) -> Self {
        let otherwise = if error.is::<Interrupted>() { Self::Signal } else { Self::Error };
        error.downcast_ref().map_or(otherwise, |Failure(cause, _)| *cause)
    }

    pub(crate) fn because(self, message: impl Into<String>) -> Error {
        Failure(self, message.into()).into()
    }

    pub(crate) fn unless(self, holds: bool, message: impl Into<String>) -> Result<()> {
        if holds { Ok(()) } else { Err(self.because(message)) }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.1)
    }
}

impl std::error::Error for Failure {}

/// Repeats a step that is safe to repeat, through elections and outages.
pub(crate) async fn persist<T>(mut step: impl AsyncFnMut() -> Result<T>) -> Result<T> {
    let deadline = Instant::now() + RETRY_TIME;
    loop {
        match in_time(step()).await {
            Err(error) if !is_final(&error) && Instant::now() < deadline => sleep(PAUSE).await,
            result => return result,
        }
    }
}

pub(crate) async fn in_time<T>(step: impl Future<Output = Result<T>>) -> Result<T> {
    timeout(TRY_TIMEOUT, step).await.context("no answer in time")?
}

/// Whether another try would end in the same way.
pub(crate) fn is_final(error: &Error) -> bool {
    error.is::<Failure>()
        || shoal_admin::status_of(error).is_some_and(|status| status.is_client_error())
        || matches!(error.downcast_ref(), Some(kube::Error::Api(status))
            if matches!(status.code, 400 | 403 | 422))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn an_outage_is_retried_and_a_verdict_is_not() {
        let mut tries = 0;
        let result: Result<()> = persist(async || {
            tries += 1;
            anyhow::ensure!(tries > 1, "no monitor answers");
            Err(Cause::NotOurs.because("another release's")).context("cannot delete the pod")
        })
        .await;
        assert_eq!((tries, Cause::of(&result.unwrap_err())), (2, Cause::NotOurs));
    }
}
