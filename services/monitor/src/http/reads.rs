//! Routes that read. Each answer is at least as new as any change that was confirmed before it.

use std::sync::Arc;

use axum::extract::State;
use serde::Deserialize;
use shoal_map::Epoch;
use shoal_monitor_core::{Cluster, ClusterState, history, views};
use shoal_net::http::{ApiError, Json, Path, Query};
use shoal_protocol::api::{Config, Located, OsdMapView, PgSummary, PoolView, Status};
use tokio::time::timeout_at;

use super::{Api, ApiResult, refusal};
use crate::ask::{Question, Reply};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct WhichEpoch {
    epoch: Option<u64>,
}

#[derive(Deserialize)]
pub(super) struct ObjectPath {
    name: String,
    #[serde(default)]
    object: String,
}

pub(super) async fn status(State(api): State<Api>) -> ApiResult<Status> {
    match api.monitor.ask(Question::Status, api.monitor.deadline()).await {
        Ok(Reply::Status(status)) => Ok(Json(status)),
        other => Err(api.failure(other)),
    }
}

pub(super) async fn pgs(State(api): State<Api>) -> ApiResult<Vec<PgSummary>> {
    match api.monitor.ask(Question::Pgs, api.monitor.deadline()).await {
        Ok(Reply::Pgs(pgs)) => Ok(Json(pgs)),
        other => Err(api.failure(other)),
    }
}

pub(super) async fn osdmap(
    State(api): State<Api>,
    Query(which): Query<WhichEpoch>,
) -> ApiResult<OsdMapView> {
    api.read(|cluster| {
        let Some(epoch) = which.epoch else { return Ok(views::osdmap(cluster.map())) };
        let map = history::map_at(cluster.history(), Epoch(epoch)).map_err(refusal)?;
        Ok(views::osdmap(&map))
    })
    .await
}

pub(super) async fn pools(State(api): State<Api>) -> ApiResult<Vec<PoolView>> {
    api.read(|cluster| Ok(cluster.map().pools().map(views::pool).collect())).await
}

pub(super) async fn pool(State(api): State<Api>, Path(name): Path<String>) -> ApiResult<PoolView> {
    api.read(|cluster| views::find_pool(cluster.map(), &name).map(views::pool).map_err(refusal))
        .await
}

pub(super) async fn locate(
    State(api): State<Api>,
    Path(path): Path<ObjectPath>,
) -> ApiResult<Located> {
    api.read(|cluster| views::locate(cluster.map(), &path.name, &path.object).map_err(refusal))
        .await
}

pub(super) async fn config(State(api): State<Api>) -> ApiResult<Config> {
    api.read(|cluster| Ok(views::config(cluster.map()))).await
}

impl Api {
    /// Reads this monitor's own state, once that has reached the leader's epoch.
    pub(super) async fn read<T>(
        &self,
        view: impl FnOnce(&Cluster) -> Result<T, ApiError>,
    ) -> ApiResult<T> {
        let by = self.monitor.deadline();
        let epoch = match self.monitor.ask(Question::Epoch, by).await {
            Ok(Reply::Epoch(epoch)) => epoch,
            other => return Err(self.failure(other)),
        };
        let cluster = timeout_at(by, self.once_applied(epoch)).await.ok().flatten();
        let cluster = cluster.as_ref().and_then(|state| state.cluster()).ok_or_else(|| {
            ApiError::unavailable("catching_up", "this monitor is behind the leader; ask another")
        })?;
        view(cluster).map(Json)
    }

    pub(super) async fn once_applied(&self, epoch: Epoch) -> Option<Arc<ClusterState>> {
        let mut states = self.monitor.state.clone();
        let reached =
            states.wait_for(|it| it.cluster().is_some_and(|it| it.map().epoch() >= epoch));
        Some(reached.await.ok()?.clone())
    }
}
