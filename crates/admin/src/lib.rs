//! What the operator's tools share: calls to the daemons' HTTP API, audits and signals.

pub mod audit;
mod exchange;
mod signals;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use anyhow::{Context, Result, anyhow};
pub use http::{Method, StatusCode};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use shoal_client::Client;
use shoal_map::{Epoch, ObjectHash, PgId, Pool};
pub use shoal_net::Dialer;
use shoal_net::Tunnel;
use shoal_net::http::Answer;
use shoal_protocol::api::{
    Applied, Events, InventoryLine, OsdMapView, OsdView, PoolView, Reservations,
};

pub use crate::exchange::{Refused, status_of};
use crate::exchange::{is_denial, patiently, probe, send};
pub use crate::signals::{Interrupted, Signals};

#[derive(Clone)]
pub struct Api {
    dialer: Dialer,
    monitors: Vec<String>,
    /// The monitor that last answered is asked first, so that one which hangs delays only one call.
    favourite: Arc<AtomicUsize>,
}

impl Api {
    pub fn new(dialer: Dialer, monitors: Vec<String>) -> Self {
        Self { dialer, monitors, favourite: Arc::default() }
    }

    pub fn monitors(&self) -> &[String] {
        &self.monitors
    }

    /// A client for objects, with the same monitors and credentials.
    pub fn client(&self) -> Client {
        Client::with_dialer(self.dialer.clone(), self.monitors.clone())
    }

    pub async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        self.call(Method::GET, path, None).await
    }

    pub async fn put<T: DeserializeOwned>(&self, path: &str, body: impl Serialize) -> Result<T> {
        self.call(Method::PUT, path, Some(serde_json::to_value(body)?)).await
    }

    pub async fn post<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        self.call(Method::POST, path, None).await
    }

    /// A change that has no body.
    pub async fn apply(&self, method: Method, path: &str) -> Result<Applied> {
        self.call(method, path, None).await
    }

    pub async fn osdmap(&self, epoch: Option<Epoch>) -> Result<OsdMapView> {
        let query = epoch.map(|epoch| format!("?epoch={epoch}")).unwrap_or_default();
        self.get(&format!("/v1/osdmap{query}")).await
    }

    /// The first `limit` epochs after `after`, or without it the latest.
    pub async fn events(&self, after: Option<Epoch>, limit: u16) -> Result<Events> {
        let after = after.map(|after| format!("&after={after}")).unwrap_or_default();
        self.get(&format!("/v1/events?limit={limit}{after}")).await
    }

    /// Fails at once if no monitor runs, where an object client would wait for one.
    pub async fn require_monitor(&self) -> Result<()> {
        self.on_any_monitor(Method::GET, "/healthz", Vec::new()).await.map(drop)
    }

    pub async fn is_ready(&self, daemon: &str) -> bool {
        probe(self.dialer.http(daemon, None), "/readyz").await.is_ok()
    }

    /// Asks through the monitor that last answered, since the caller may have no way to OSDs.
    pub async fn is_running(&self, osd: &OsdView) -> bool {
        let monitor = self.monitors.get(self.favourite.load(Ordering::Relaxed)).cloned();
        let dialer = self.dialer.clone().tunnelling(Tunnel::Always, monitor.as_slice());
        probe(dialer.http(&osd.address, Some(osd.uuid)), "/readyz").await.is_ok()
    }

    pub async fn reservations(&self, osd: &str) -> Result<Reservations> {
        let answer = self.ask(osd, "/v1/admin/dump_recovery_reservations").await?;
        Ok(serde_json::from_str(&answer)?)
    }

    /// Hands over the lines as they come, since an OSD may hold millions.
    pub async fn inventory(
        &self,
        osd: &str,
        each: impl FnMut(InventoryLine) -> Result<()>,
    ) -> Result<()> {
        read_lines(self.ask_osd(osd, "/v1/admin/inventory").await?, each).await
    }

    /// As [`Api::inventory`], but the OSD reads no other pool's objects.
    pub async fn inventory_of_pool(
        &self,
        osd: &str,
        pool: &str,
        each: impl FnMut(InventoryLine) -> Result<()>,
    ) -> Result<()> {
        Pool::validate_name(pool)?;
        read_lines(self.ask_osd(osd, &format!("/v1/admin/inventory?pool={pool}")).await?, each)
            .await
    }

    /// A `GET` from the OSD at this address.
    pub async fn ask(&self, osd: &str, path: &str) -> Result<String> {
        Ok(self.ask_osd(osd, path).await?.text().await?)
    }

    pub async fn call<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        body: Option<Value>,
    ) -> Result<T> {
        let body = body.map(|body| body.to_string().into_bytes()).unwrap_or_default();
        let answer = self.on_any_monitor(method, path, body).await?;
        serde_json::from_str(&answer).context("the answer is not a Shoal monitor's")
    }

    async fn ask_osd(&self, address: &str, path: &str) -> Result<Answer> {
        // A tunnel needs the OSD's name. Without one, the address may yet be within reach.
        let mut uuid = None;
        if self.dialer.tunnels_to(address) {
            let osds = self.osdmap(None).await.into_iter().flat_map(|map| map.osds);
            uuid =
                osds.filter(|osd| osd.up && osd.address == address).map(|it| it.uuid).next_back();
        }
        let asking = async {
            send(&mut self.dialer.http(address, uuid).await?, Method::GET, path, Vec::new()).await
        };
        let answer = asking.await;
        answer.with_context(|| format!("cannot ask {address}; `shoal osd tree` shows who is up"))
    }

    /// Tries each monitor in turn, until one gives an answer that another would give too.
    async fn on_any_monitor(&self, method: Method, path: &str, body: Vec<u8>) -> Result<String> {
        let mut failures = String::new();
        let (mut unavailable, mut denial) = (None, None);
        let turns = self.monitors.iter().enumerate().cycle();
        let turns = turns.skip(self.favourite.load(Ordering::Relaxed)).take(self.monitors.len());
        for (index, monitor) in turns {
            let result = match probe(self.dialer.http(monitor, None), "/healthz").await {
                Ok(mut it) => match send(&mut it, method.clone(), path, body.clone()).await {
                    Ok(answer) => answer.text().await.map_err(Into::into),
                    Err(error) => Err(error),
                },
                // A stale name may lead to another cluster, so the others are asked too.
                Err(error) if is_denial(&error) => {
                    denial.get_or_insert(error.context(format!("access is denied by {monitor}")));
                    continue;
                }
                Err(error) => Err(anyhow!("{}", error.root_cause())),
            };
            let error = match result {
                Ok(answer) => {
                    self.favourite.store(index, Ordering::Relaxed);
                    return Ok(answer);
                }
                Err(error) => error,
            };
            match status_of(&error) {
                Some(StatusCode::SERVICE_UNAVAILABLE) => unavailable = Some(error),
                Some(_) => return Err(error),
                None => failures += &format!("\n  {monitor}: {}", error.root_cause()),
            }
        }
        Err(unavailable.or(denial).unwrap_or_else(|| {
            anyhow!(
                "no monitor answers{failures}\n\
                 Name the cluster with --monitors, or start one with `shoal dev`."
            )
        }))
    }
}

/// Worked out here because no URL can carry the names `.` and `..` to a monitor.
pub fn pg_of(pool: &PoolView, object: &str) -> PgId {
    Pool { pg_num: pool.pg_num, ..Pool::new(pool.id, &pool.name, Epoch::ZERO) }
        .pg_of(ObjectHash::of(object))
}

async fn read_lines(
    mut answer: Answer,
    mut each: impl FnMut(InventoryLine) -> Result<()>,
) -> Result<()> {
    let mut pending = Vec::new();
    while let Some(chunk) = patiently(answer.next()).await?.context("the inventory was cut off")? {
        pending.extend_from_slice(&chunk);
        let whole = pending.iter().rposition(|&byte| byte == b'\n').map_or(0, |last| last + 1);
        for line in serde_json::Deserializer::from_slice(&pending[..whole]).into_iter() {
            each(line.context("the inventory has a malformed line")?)?;
        }
        pending.drain(..whole);
    }
    anyhow::ensure!(pending.is_empty(), "the inventory ends within a line");
    Ok(())
}
