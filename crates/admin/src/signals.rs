//! Lets a command tidy up when it is told to end.

use anyhow::{Context, Result};
use tokio::signal::unix::{Signal, SignalKind, signal};

/// Ctrl-C, SIGTERM and SIGHUP, which are caught from the moment that this is made.
pub struct Signals([Signal; 3]);

#[derive(Debug, thiserror::Error)]
#[error("stopped by {0}")]
pub struct Interrupted(&'static str);

impl Signals {
    pub fn catch() -> Result<Self> {
        let catch = |kind| signal(kind).context("cannot catch signals");
        Ok(Self([
            catch(SignalKind::interrupt())?,
            catch(SignalKind::terminate())?,
            catch(SignalKind::hangup())?,
        ]))
    }

    /// Drops `work` and fails with [`Interrupted`] if a signal comes first, or has come already.
    pub async fn guard<T>(&mut self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let [interrupt, terminate, hangup] = &mut self.0;
        let name = tokio::select! {
            biased;
            _ = terminate.recv() => "SIGTERM",
            _ = interrupt.recv() => "SIGINT",
            _ = hangup.recv() => "SIGHUP",
            result = work => return result,
        };
        Err(Interrupted(name).into())
    }
}
