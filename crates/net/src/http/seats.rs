//! The limit on a server's connections.

use std::sync::Arc;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::sync::CancellationToken;

use super::strangers::{Lobby, Visit};

const MAX_CONNECTIONS: u64 = 8192;
const WANTED_OPEN_FILES: u64 = 8 * MAX_CONNECTIONS;

/// The last quarter is a reserve, so that HTTP clients cannot lock out peers and probes.
pub(crate) struct Seats {
    all: Arc<Semaphore>,
    ordinary: Arc<Semaphore>,
    lobby: Arc<Lobby>,
}

/// One of a server's limited connections. An upgraded connection takes it along.
#[derive(Clone, Debug)]
pub(crate) struct Seat {
    pub(crate) server_ended: CancellationToken,
    pub(crate) visit: Arc<Visit>,
    permits: Arc<(OwnedSemaphorePermit, Option<OwnedSemaphorePermit>)>,
}

impl Seats {
    pub(crate) fn new(count: usize) -> Self {
        let [all, ordinary] = [count, count - count / 4].map(|it| Arc::new(Semaphore::new(it)));
        Self { all, ordinary, lobby: Lobby::new() }
    }

    /// Callers get at most half of the open files, so that they cannot starve the store of them.
    pub(super) fn for_this_process() -> Self {
        Self::new((raise_open_file_limit() / 2).min(MAX_CONNECTIONS) as usize)
    }

    pub(super) async fn vacancy(&self) -> Option<OwnedSemaphorePermit> {
        self.all.clone().acquire_owned().await.ok()
    }

    pub(super) fn take(
        &self,
        vacancy: OwnedSemaphorePermit,
        server_ended: CancellationToken,
    ) -> Seat {
        let ordinary = self.ordinary.clone().try_acquire_owned().ok();
        Seat { server_ended, visit: self.lobby.visit(), permits: Arc::new((vacancy, ordinary)) }
    }
}

impl Seat {
    pub(super) fn is_reserve(&self) -> bool {
        self.permits.1.is_none()
    }
}

/// Gives the limit that then holds.
fn raise_open_file_limit() -> u64 {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let current = current.unwrap_or(u64::MAX);
    let wanted = maximum.unwrap_or(u64::MAX).min(WANTED_OPEN_FILES).max(current);
    match setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), maximum }) {
        Ok(()) => wanted,
        Err(_) => current,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_low_soft_limit_on_open_files_is_raised() {
        let limit = getrlimit(Resource::Nofile);
        let allowed = limit.maximum.unwrap_or(u64::MAX).min(WANTED_OPEN_FILES);
        setrlimit(Resource::Nofile, Rlimit { current: Some(allowed - 1), ..limit }).unwrap();
        Seats::for_this_process();
        assert!(getrlimit(Resource::Nofile).current >= Some(allowed));
    }
}
