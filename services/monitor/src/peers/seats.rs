//! The list in `--peers`.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use anyhow::{bail, ensure};
use tokio::net::lookup_host;

use crate::MonitorConfig;

pub(crate) const MAX_MONITORS: usize = 15;
/// The longest DNS name, and a port.
const MAX_ADDRESS_BYTES: usize = 259;

/// The addresses at which the operator says that monitors should be.
pub(crate) struct Seats {
    pub(crate) all: Vec<String>,
    /// This monitor's entry in `all`.
    pub(crate) own: String,
}

impl Seats {
    pub(crate) async fn of(config: MonitorConfig, bound: SocketAddr) -> anyhow::Result<Self> {
        let MonitorConfig { listen, advertise, peers, .. } = config;
        if peers.is_empty() {
            let own = advertise.unwrap_or_else(|| bound.to_string());
            return Ok(Self { all: vec![own.clone()], own });
        }
        ensure!(peers.len() <= MAX_MONITORS, "--peers takes at most {MAX_MONITORS} monitors");
        let mut seen = BTreeSet::new();
        for peer in &peers {
            ensure!(is_address(peer), "{peer:?} in --peers is not HOST:PORT");
            ensure!(seen.insert(peer), "--peers has {peer:?} twice; list each monitor once");
        }
        let own = advertise.unwrap_or(listen);
        if peers.contains(&own) {
            return Ok(Self { all: peers, own });
        }
        for peer in &peers {
            if lookup_host(peer).await.is_ok_and(|mut found| found.any(|found| found == bound)) {
                return Ok(Self { all: peers.clone(), own: peer.clone() });
            }
        }
        bail!(
            "--peers must list every monitor, and lacks this one; add {own:?}, or set --advertise"
        )
    }
}

/// Addresses also come from other monitors, and go to logs and terminals.
pub(super) fn is_address(text: &str) -> bool {
    let port = text.rsplit_once(':').and_then(|(_, port)| port.parse::<u16>().ok());
    port.is_some_and(|port| port > 0)
        && text.len() <= MAX_ADDRESS_BYTES
        && text.bytes().all(|byte| byte.is_ascii_graphic())
}
