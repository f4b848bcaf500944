//! Routes that read. Each answer is at least as new as any change that was confirmed before it.

use std::sync::Arc;

use axum::extract::State;
use axum::routing::get;
use schemars::JsonSchema;
use serde::Deserialize;
use shoal_map::Epoch;
use shoal_monitor_core::{Cluster, ClusterState, history, views};
use shoal_net::http::openapi::{Operation, Parameter, Routes};
use shoal_net::http::{ApiError, Json, Path, Query};
use shoal_protocol::api::{Config, Located, OsdMapView, PgSummary, PoolView, Status};
use tokio::task::spawn_blocking;
use tokio::time::{Instant, timeout_at};

use super::{Api, ApiResult, pool_name, refusal};
use crate::ask::{Question, Reply};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct WhichEpoch {
    /// A retained epoch, in place of the latest.
    epoch: Option<u64>,
}

#[derive(Deserialize)]
pub(super) struct ObjectPath {
    name: String,
    #[serde(default)]
    object: String,
}

pub(super) fn routes() -> Routes<Api> {
    let of_status = Operation::new("getStatus", "Health, counts and the progress of recovery");
    let of_osdmap = Operation::new("getOsdMap", "The osdmap").refuses(404, &["no_such_epoch"]);
    let of_pool = Operation::new("getPool", "One pool")
        .tag("pools")
        .with(pool_name())
        .refuses(400, &["invalid"])
        .refuses(404, &["no_such_pool"]);
    let of_locate = Operation::new("locateObject", "The PG and the OSDs of an object")
        .detail("The object need not exist.")
        .tag("pools")
        .with(pool_name())
        .with(Parameter::object("object"))
        .refuses(400, &["invalid"])
        .refuses(404, &["no_such_pool"]);
    Routes::default()
        .get("/v1/status", status, of_status.tag("cluster"))
        .get("/v1/osdmap", osdmap, of_osdmap.tag("cluster"))
        .get("/v1/pgs", pgs, Operation::new("listPgs", "Every PG and its state").tag("pgs"))
        .get("/v1/pools", pools, Operation::new("listPools", "Every pool").tag("pools"))
        .get("/v1/pools/{name}", pool, of_pool)
        .get("/v1/pools/{name}/locate/{*object}", locate, of_locate)
        .unlisted("/v1/pools/{name}/locate/", get(locate), "It refuses an empty name.")
        .get("/v1/config", config, Operation::new("getConfig", "Every option").tag("settings"))
}

async fn status(State(api): State<Api>) -> ApiResult<Status> {
    match api.monitor.ask(Question::Status, api.monitor.deadline()).await {
        Ok(Reply::Status(status)) => Ok(Json(status)),
        other => Err(api.failure(other)),
    }
}

async fn pgs(State(api): State<Api>) -> ApiResult<Vec<PgSummary>> {
    match api.monitor.ask(Question::Pgs, api.monitor.deadline()).await {
        Ok(Reply::Pgs(pgs)) => Ok(Json(pgs)),
        other => Err(api.failure(other)),
    }
}

async fn osdmap(State(api): State<Api>, Query(which): Query<WhichEpoch>) -> ApiResult<OsdMapView> {
    api.read(|cluster| {
        let Some(epoch) = which.epoch else { return Ok(views::osdmap(cluster.map())) };
        let map = history::map_at(cluster.history(), Epoch(epoch)).map_err(refusal)?;
        Ok(views::osdmap(&map))
    })
    .await
}

async fn pools(State(api): State<Api>) -> ApiResult<Vec<PoolView>> {
    api.read(|cluster| Ok(cluster.map().pools().map(views::pool).collect())).await
}

pub(super) async fn pool(State(api): State<Api>, Path(name): Path<String>) -> ApiResult<PoolView> {
    api.read(|cluster| views::find_pool(cluster.map(), &name).map(views::pool).map_err(refusal))
        .await
}

async fn locate(State(api): State<Api>, Path(path): Path<ObjectPath>) -> ApiResult<Located> {
    api.read(|cluster| views::locate(cluster.map(), &path.name, &path.object).map_err(refusal))
        .await
}

async fn config(State(api): State<Api>) -> ApiResult<Config> {
    api.read(|cluster| Ok(views::config(cluster.map()))).await
}

impl Api {
    /// Reads this monitor's own state, once that has reached the leader's epoch.
    pub(super) async fn read<T>(
        &self,
        view: impl FnOnce(&Cluster) -> Result<T, ApiError>,
    ) -> ApiResult<T> {
        let state = self.current(self.monitor.deadline()).await?;
        view(cluster_of(&state)).map(Json)
    }

    /// Likewise, for a view that may take long. These run one at a time, away from Raft's threads.
    pub(super) async fn read_aside<T: Send + 'static>(
        &self,
        view: impl FnOnce(&Cluster) -> Result<T, ApiError> + Send + 'static,
    ) -> ApiResult<T> {
        let busy = || ApiError::unavailable("busy", "this monitor is busy; try again, or another");
        let by = self.monitor.deadline();
        let state = self.current(by).await?;
        let turn =
            timeout_at(by, self.long_views.clone().lock_owned()).await.map_err(|_| busy())?;
        let viewing = spawn_blocking(move || {
            // Held here, since the work goes on if the caller leaves.
            let _turn = turn;
            view(cluster_of(&state)).map(Json)
        });
        viewing.await.map_err(|_| busy())?
    }

    async fn current(&self, by: Instant) -> Result<Arc<ClusterState>, ApiError> {
        let epoch = match self.monitor.ask(Question::Epoch, by).await {
            Ok(Reply::Epoch(epoch)) => epoch,
            other => return Err(self.failure(other)),
        };
        timeout_at(by, self.once_applied(epoch)).await.ok().flatten().ok_or_else(|| {
            ApiError::unavailable("catching_up", "this monitor is behind the leader; ask another")
        })
    }

    pub(super) async fn once_applied(&self, epoch: Epoch) -> Option<Arc<ClusterState>> {
        let mut states = self.monitor.state.clone();
        let reached =
            states.wait_for(|it| it.cluster().is_some_and(|it| it.map().epoch() >= epoch));
        Some(reached.await.ok()?.clone())
    }
}

fn cluster_of(current: &ClusterState) -> &Cluster {
    current.cluster().expect("a state that has reached an epoch has a cluster")
}
