//! Probes, metrics and the operator's routes.

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::response::Response;
use axum::routing::get;
use shoal_map::{ParseIdError, PgId};
use shoal_net::http::{self, ApiError, Json, Path};
use shoal_protocol::api::{PgQuery, Reservations};

use crate::inventory;
use crate::shared::Shared;

pub(crate) fn routes() -> Router<Arc<Shared>> {
    Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready))
        .route("/metrics", get(metrics))
        .route("/v1/admin/dump_recovery_reservations", get(reservations))
        .route("/v1/admin/inventory", get(inventory::stream))
        .route("/v1/admin/pgs/{pgid}", get(query))
}

pub(crate) fn not_up() -> ApiError {
    let message = "this OSD is not up: it is starting, stopping or waiting for a monitor; try \
                   again shortly, or see its log";
    ApiError::unavailable("not_ready", message)
}

async fn ready(State(shared): State<Arc<Shared>>) -> Result<&'static str, ApiError> {
    let is_up = shared.ask(|core, _, _| core.is_up()).await;
    if is_up == Some(true) { Ok("ok\n") } else { Err(not_up()) }
}

async fn metrics(State(shared): State<Arc<Shared>>) -> Response {
    let observer = shared.clone();
    shared.ask(move |core, _, now| observer.metrics.observe(core, now)).await;
    http::metrics(shared.metrics.text())
}

async fn reservations(State(shared): State<Arc<Shared>>) -> Result<Json<Reservations>, ApiError> {
    shared.ask(|core, _, now| Json(core.reservations(now))).await.ok_or_else(not_up)
}

async fn query(
    State(shared): State<Arc<Shared>>,
    Path(pgid): Path<String>,
) -> Result<Json<PgQuery>, ApiError> {
    let bad_id = |error: ParseIdError| ApiError::bad_request("bad_pgid", error.to_string());
    let pg: PgId = pgid.parse().map_err(bad_id)?;
    let found = shared.ask(move |core, _, now| core.is_up().then(|| core.query(now, pg))).await;
    found.flatten().ok_or_else(not_up)?.map(Json).ok_or_else(|| {
        let message = format!("this OSD has no part in PG {pg}; `shoal pg ls` shows which have");
        ApiError::not_found("no_such_pg", message)
    })
}
