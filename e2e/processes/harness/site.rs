//! A folder and some addresses that belong to one test.

use std::ffi::OsString;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener};
use std::path::PathBuf;
use std::process::Command;

use shoal_client::{Client, Secret};
use tempfile::TempDir;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::Http;

pub(crate) const CLUSTER_SECRET: &str = "the-cluster-secret-of-a-test";
pub(crate) const ADMIN_TOKEN: &str = "the-admin-token-of-the-same-test";

/// More clusters at once would only starve each other's heartbeats.
static SITES: Semaphore = Semaphore::const_new(4);
const PORTS_PER_SITE: u16 = 32;
const LOG_LINES_SHOWN: usize = 40;

pub(crate) struct Site {
    folder: TempDir,
    /// The first port of the site's block. Holding it keeps other tests, of any process, away.
    claim: TcpListener,
    /// For its daemons.
    variables: Vec<(&'static str, OsString)>,
    /// What its callers send.
    pub(super) token: Option<&'static str>,
    _permit: SemaphorePermit<'static>,
}

impl Site {
    /// A test that holds one site must not wait for another.
    pub(crate) async fn new() -> Self {
        let _permit = SITES.acquire().await.unwrap();
        Self::on(
            (0..1000).find_map(|_| claim()).expect("a block of loopback ports is free"),
            _permit,
        )
    }

    /// For data folders that name their monitors' addresses.
    pub(crate) async fn at(first: SocketAddr) -> Self {
        let _permit = SITES.acquire().await.unwrap();
        Self::on(super::eventually("the address", async || TcpListener::bind(first)).await, _permit)
    }

    fn on(claim: TcpListener, _permit: SemaphorePermit<'static>) -> Self {
        Self {
            folder: tempfile::tempdir().unwrap(),
            claim,
            variables: Vec::new(),
            token: None,
            _permit,
        }
    }

    /// Its daemons have credentials, and its callers the admin token.
    pub(crate) async fn secured() -> Self {
        let mut site = Self::new().await;
        site.token = Some(ADMIN_TOKEN);
        site.with("SHOAL_CLUSTER_SECRET", CLUSTER_SECRET).with("SHOAL_ADMIN_TOKEN", ADMIN_TOKEN)
    }

    pub(crate) fn with(mut self, variable: &'static str, value: impl Into<OsString>) -> Self {
        self.variables.push((variable, value.into()));
        self
    }

    pub(crate) fn configure(&self, daemon: &mut Command) {
        daemon.envs(self.variables.iter().cloned());
    }

    pub(crate) fn http(&self, address: SocketAddr) -> Http {
        Http::new(address).with_token(self.token)
    }

    pub(crate) fn client(&self, monitors: Vec<String>) -> Client {
        match self.token {
            Some(token) => Client::with_token(monitors, &Secret::new(token).unwrap()),
            None => Client::new(monitors),
        }
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub(crate) fn monitor(&self, index: usize) -> SocketAddr {
        self.address(1 + index)
    }

    pub(crate) fn osd(&self, index: usize) -> SocketAddr {
        self.address(8 + index)
    }

    fn address(&self, offset: usize) -> SocketAddr {
        assert!(offset < PORTS_PER_SITE.into());
        let claim = self.claim.local_addr().unwrap();
        SocketAddr::new(claim.ip(), claim.port() + offset as u16)
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            return;
        }
        let entries =
            walkdir::WalkDir::new(self.folder.path()).sort_by_file_name().into_iter().flatten();
        for log in entries.filter(|entry| entry.path().extension().is_some_and(|end| end == "log"))
        {
            let text = std::fs::read_to_string(log.path()).unwrap_or_default();
            let earlier = text.lines().count().saturating_sub(LOG_LINES_SHOWN);
            eprintln!("---- {}", log.file_name().display());
            text.lines().skip(earlier).for_each(|line| eprintln!("{line}"));
        }
    }
}

/// Linux answers on all of 127/8, so each site has an address to itself. The ports are below
/// those of outgoing connections, which could otherwise take one while its daemon is down.
fn claim() -> Option<TcpListener> {
    let own = Ipv4Addr::new(127, fastrand::u8(1..255), fastrand::u8(..), fastrand::u8(1..255));
    let ip = IpAddr::from(if cfg!(target_os = "linux") { own } else { Ipv4Addr::LOCALHOST });
    let first = fastrand::u16(320..600) * PORTS_PER_SITE;
    let claim = TcpListener::bind((ip, first)).ok()?;
    (first + 1..first + PORTS_PER_SITE)
        .all(|port| TcpListener::bind((ip, port)).is_ok())
        .then_some(claim)
}
