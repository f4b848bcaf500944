//! Calls to the daemons' HTTP API.

use std::time::Duration;

use anyhow::{Context, Error, Result, anyhow};
pub use reqwest::{Method, StatusCode};
use reqwest::{RequestBuilder, Response};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use shoal_client::Client;
use shoal_map::{Epoch, ObjectHash, PgId, Pool};
use shoal_protocol::api::{Applied, ErrorBody, InventoryLine, OsdMapView, PoolView, Reservations};

/// A daemon that takes longer to answer a probe is taken for hung.
const PROBE_TIMEOUT: Duration = Duration::from_secs(3);
/// Well over the default `client_op_timeout`, after which a daemon itself says what is wrong.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(120);

#[derive(Clone)]
pub struct Api {
    http: reqwest::Client,
    monitors: Vec<String>,
}

/// A daemon's answer that is not a success.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Refused {
    status: StatusCode,
    message: String,
}

impl Api {
    pub fn new(monitors: Vec<String>) -> Result<Self> {
        let http = reqwest::Client::builder()
            .no_proxy()
            .redirect(reqwest::redirect::Policy::none())
            .connect_timeout(PROBE_TIMEOUT)
            .read_timeout(SILENCE_TIMEOUT)
            .build()?;
        Ok(Self { http, monitors })
    }

    pub fn monitors(&self) -> &[String] {
        &self.monitors
    }

    /// A client for objects, with the same monitors and credentials.
    pub fn client(&self) -> Client {
        Client::new(self.monitors.clone())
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

    /// Fails at once if no monitor runs, where an object client would wait for one.
    pub async fn require_monitor(&self) -> Result<()> {
        self.on_any_monitor(async |_| Ok(())).await
    }

    pub async fn is_ready(&self, daemon: &str) -> bool {
        self.probe(daemon, "/readyz").await.is_ok()
    }

    pub async fn reservations(&self, osd: &str) -> Result<Reservations> {
        Ok(self.ask(osd, "/v1/admin/dump_recovery_reservations").await?.json().await?)
    }

    /// Hands over the lines as they come, since an OSD may hold millions.
    pub async fn inventory(
        &self,
        osd: &str,
        mut each: impl FnMut(InventoryLine) -> Result<()>,
    ) -> Result<()> {
        let mut response = self.ask(osd, "/v1/admin/inventory").await?;
        let mut pending = Vec::new();
        while let Some(chunk) = response.chunk().await.context("the inventory was cut off")? {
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

    /// A `GET` from one daemon.
    pub async fn ask(&self, daemon: &str, path: &str) -> Result<Response> {
        let response = send(self.request(Method::GET, daemon, path)).await;
        response.with_context(|| format!("cannot ask {daemon}; `shoal osd tree` shows who is up"))
    }

    pub async fn call<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        body: Option<Value>,
    ) -> Result<T> {
        self.on_any_monitor(async |monitor| {
            let mut request = self.request(method.clone(), monitor, path);
            if let Some(body) = &body {
                request = request.json(body);
            }
            Ok(send(request).await?.json().await?)
        })
        .await
    }

    /// Tries each monitor in turn, until one gives an answer that another would give too.
    async fn on_any_monitor<T>(&self, attempt: impl AsyncFn(&str) -> Result<T>) -> Result<T> {
        let mut failures = String::new();
        let mut unavailable = None;
        for monitor in &self.monitors {
            let result = match self.probe(monitor, "/healthz").await {
                Ok(_) => attempt(monitor).await,
                Err(error) => Err(anyhow!("{}", error.root_cause())),
            };
            let error = match result {
                Ok(answer) => return Ok(answer),
                Err(error) => error,
            };
            match status_of(&error) {
                Some(StatusCode::SERVICE_UNAVAILABLE) => unavailable = Some(error),
                Some(_) => return Err(error),
                None => failures += &format!("\n  {monitor}: {}", error.root_cause()),
            }
        }
        Err(unavailable.unwrap_or_else(|| {
            anyhow!(
                "no monitor answers{failures}\n\
                 Name the cluster with --monitors, or start one with `shoal dev`."
            )
        }))
    }

    async fn probe(&self, daemon: &str, path: &str) -> Result<()> {
        let response = send(self.request(Method::GET, daemon, path).timeout(PROBE_TIMEOUT)).await?;
        // Reading to the end frees the connection for the next request.
        response.bytes().await?;
        Ok(())
    }

    fn request(&self, method: Method, daemon: &str, path: &str) -> RequestBuilder {
        self.http.request(method, format!("http://{daemon}{path}"))
    }
}

/// Worked out here because no URL can carry the names `.` and `..` to a monitor.
pub fn pg_of(pool: &PoolView, object: &str) -> PgId {
    let PoolView { id, size, min_size, pg_num, recovery_priority, .. } = *pool;
    let (name, created) = (pool.name.clone(), Epoch::ZERO);
    Pool { id, name, size, min_size, pg_num, recovery_priority, created }
        .pg_of(ObjectHash::of(object))
}

/// `None` if no daemon answered.
pub fn status_of(error: &Error) -> Option<StatusCode> {
    error.downcast_ref::<Refused>().map(|refused| refused.status)
}

async fn send(request: RequestBuilder) -> Result<Response> {
    let response = request.send().await?;
    let status = response.status();
    if status.is_success() {
        return Ok(response);
    }
    let message = match response.json::<ErrorBody>().await {
        Ok(body) => body.error.message,
        Err(_) => format!("the answer was {status}, and not from a Shoal daemon"),
    };
    Err(Refused { status, message }.into())
}
