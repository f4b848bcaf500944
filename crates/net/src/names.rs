//! Connects by name, and by the name's last addresses while DNS fails.
//!
//! A stale address does no harm, since each caller checks whom it has reached.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::net::{TcpStream, lookup_host};
use tokio::time::timeout;

/// For a look-up that has a fallback, and again for the fallback, which may lead nowhere.
const PATIENCE: Duration = Duration::from_secs(1);
const MAX_NAMES: usize = 16_384;

#[derive(Debug, Default)]
pub(crate) struct Names(Mutex<HashMap<String, Vec<SocketAddr>>>);

impl Names {
    /// `address` is `host:port`.
    pub(crate) async fn connect(&self, address: &str) -> io::Result<TcpStream> {
        match address.parse::<SocketAddr>() {
            Ok(literal) => TcpStream::connect(literal).await,
            Err(_) => self.connect_after(address, self.look_up(address)).await,
        }
    }

    pub(crate) async fn look_up(&self, address: &str) -> io::Result<Vec<SocketAddr>> {
        let found: Vec<SocketAddr> = lookup_host(address).await?.collect();
        let mut known = self.known();
        if known.len() >= MAX_NAMES {
            known.clear();
        }
        known.insert(address.to_owned(), found.clone());
        Ok(found)
    }

    async fn connect_after(
        &self,
        address: &str,
        look_up: impl Future<Output = io::Result<Vec<SocketAddr>>>,
    ) -> io::Result<TcpStream> {
        let Some(last) = self.known().get(address).cloned() else {
            return TcpStream::connect(&look_up.await?[..]).await;
        };
        let failure = match timeout(PATIENCE, look_up).await {
            Ok(Ok(found)) => return TcpStream::connect(&found[..]).await,
            Ok(Err(error)) => error,
            Err(_) => io::Error::other("the name's look-up has no answer"),
        };
        // A refusal at an old address must not pass for the daemon's death.
        timeout(PATIENCE, TcpStream::connect(&last[..]))
            .await
            .ok()
            .and_then(Result::ok)
            .ok_or(failure)
    }

    fn known(&self) -> MutexGuard<'_, HashMap<String, Vec<SocketAddr>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use std::future::pending;

    use tokio::net::TcpListener;

    use super::*;

    #[tokio::test]
    async fn a_name_that_fails_or_hangs_leads_to_its_last_address() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (names, bound) = (Names::default(), listener.local_addr().unwrap());
        let name = format!("localhost:{}", bound.port());
        let failing = || async { Err(io::ErrorKind::NotFound.into()) };
        assert!(names.connect_after(&name, failing()).await.is_err());

        names.look_up(&name).await.unwrap();
        assert_eq!(
            names.connect_after(&name, failing()).await.unwrap().peer_addr().unwrap(),
            bound
        );
        assert_eq!(
            names.connect_after(&name, pending()).await.unwrap().peer_addr().unwrap(),
            bound
        );

        drop(listener);
        let error = names.connect_after(&name, failing()).await.unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::NotFound);
    }
}
