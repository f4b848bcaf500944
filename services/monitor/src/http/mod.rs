//! The monitor's routes.

mod changes;
mod insight;
mod metrics;
mod monitors;
mod primary;
mod reads;
mod safety;
mod snapshots;
mod tokens;
mod tunnel;

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::Method;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use schemars::JsonSchema;
use serde::Serialize;
use shoal_monitor_core::RequestError;
use shoal_net::http::openapi::{Daemon, Operation, Parameter, Routes};
use shoal_net::http::{ApiError, Json};
use shoal_net::{Audience, Gate, Lane, PEER_PATH, TUNNEL_PATH, Upgrade};
use tokio::sync::{Mutex, Semaphore};

use crate::ask::{Reply, Unanswered};
use crate::monitor::Monitor;
use crate::{peers, subscriber};

/// Who may use a route besides admins, who alone may use the others.
pub(crate) const AUDIENCES: &[(&str, Audience)] = &[
    (PEER_PATH, Audience::Everyone),
    (TUNNEL_PATH, Audience::Everyone),
    ("/v1/status", Audience::Readers),
    ("/v1/monitors", Audience::Readers),
    ("/v1/osdmap", Audience::Readers),
    ("/v1/pgs", Audience::Readers),
    ("/v1/pgs/{pgid}", Audience::Readers),
    ("/v1/pgs/{pgid}/explain", Audience::Readers),
    ("/v1/osdmap/diff", Audience::Readers),
    ("/v1/events", Audience::Readers),
    ("/v1/osds", Audience::Readers),
    ("/v1/reservations", Audience::Readers),
    ("/v1/what-if", Audience::Readers),
    ("/v1/ok-to-stop", Audience::Readers),
    ("/v1/safe-to-destroy", Audience::Readers),
    ("/v1/pools", Audience::Readers),
    ("/v1/config", Audience::Readers),
    ("/v1/pools/{name}", Audience::PoolReaders),
    ("/v1/pools/{name}/snapshots", Audience::PoolReaders),
    ("/v1/pools/{name}/locate/", Audience::PoolReaders),
    ("/v1/pools/{name}/locate/{*object}", Audience::PoolReaders),
];

#[derive(Clone)]
struct Api {
    monitor: Arc<Monitor>,
    gate: Gate,
    tunnels: Arc<Semaphore>,
    long_views: Arc<Mutex<()>>,
}

#[derive(Serialize, JsonSchema)]
struct Probe {
    status: &'static str,
}

type ApiResult<T> = Result<Json<T>, ApiError>;

pub(crate) fn router(monitor: Arc<Monitor>, gate: Gate) -> Router {
    let cluster = [
        reads::routes,
        insight::routes,
        safety::routes,
        changes::routes,
        snapshots::routes,
        primary::routes,
        monitors::routes,
        tokens::routes,
    ];
    let cluster = cluster.iter().fold(Routes::default(), |all, routes| all.merge(routes()));
    let cluster = cluster.each(|method, operation| {
        let operation = operation.refuses(503, &["no_quorum", "catching_up"]);
        match *method {
            Method::GET => operation,
            _ => operation.refuses(400, &["invalid"]).refuses(503, &["outcome_unknown"]),
        }
    });
    let of_ready = Operation::readiness("It is once it has its vote and hears from a leader.");
    Routes::default()
        .get("/healthz", async || Json(Probe { status: "alive" }), Operation::liveness())
        .get("/readyz", ready, of_ready.refuses(503, &["no_quorum"]))
        .get("/metrics", metrics::render, Operation::metrics())
        .unlisted(PEER_PATH, get(upgrade), "The upgrade to Shoal's binary protocol.")
        .unlisted(TUNNEL_PATH, get(tunnel::open), "The upgrade to a tunnel to an OSD.")
        .merge(cluster)
        .with_state(Api {
            monitor,
            gate,
            tunnels: Arc::new(Semaphore::new(tunnel::MAX_TUNNELS)),
            long_views: Arc::default(),
        })
        .into_router(&Daemon {
            title: "Shoal monitor",
            about: "The cluster's state. Any monitor takes any request, and needs a quorum for \
                    those under `/v1`. Browsers get a status page at `/`.",
            audiences: Some(AUDIENCES),
        })
}

fn pool_name() -> Parameter {
    Parameter::name("name", "The pool's name.")
}

async fn ready(State(api): State<Api>) -> ApiResult<Probe> {
    if api.monitor.state().cluster().is_some()
        && api.monitor.is_in_touch()
        && api.monitor.has_joined()
    {
        Ok(Json(Probe { status: "ready" }))
    } else {
        Err(api.no_quorum())
    }
}

async fn upgrade(State(api): State<Api>, upgrade: Upgrade) -> Response {
    let (identity, monitor) = (api.monitor.identity(), api.monitor.clone());
    match upgrade.hello().lane {
        Lane::Raft => upgrade.accept(identity, |out, r#in| peers::serve(monitor, out, r#in)),
        Lane::Monitor if monitor.state().cluster().is_none() => api.no_quorum().into_response(),
        Lane::Monitor => {
            let caller = upgrade.caller();
            upgrade.accept(identity, |out, r#in| subscriber::serve(monitor, caller, out, r#in))
        }
        _ => upgrade.refuse_lane(),
    }
}

impl Api {
    fn no_quorum(&self) -> ApiError {
        ApiError::unavailable("no_quorum", self.monitor.why_unavailable())
    }

    /// The error for any result but the one that was hoped for.
    fn failure(&self, result: Result<Reply, Unanswered>) -> ApiError {
        match result {
            Ok(Reply::Refused(error)) => refusal(error),
            Err(Unanswered::OutcomeUnknown) => ApiError::unavailable(
                "outcome_unknown",
                "the monitors did not confirm the change in time, so its outcome is unknown and \
                 it may yet take effect; check, and send it again if need be",
            ),
            Ok(_) | Err(Unanswered::NothingChanged) => self.no_quorum(),
        }
    }
}

fn refusal(error: RequestError) -> ApiError {
    let message = error.to_string();
    match error {
        RequestError::Invalid(_) => ApiError::bad_request("invalid", message),
        RequestError::ErasureFixed => ApiError::conflict("erasure_fixed", message),
        RequestError::NoSuchSnapshot(_) => ApiError::not_found("no_such_snapshot", message),
        RequestError::TooManySnapshots => ApiError::conflict("too_many_snapshots", message),
        RequestError::SnapshotUnconfirmed(_) => {
            ApiError::unavailable("snapshot_unconfirmed", message)
        }
        RequestError::NoSuchOsd(_) => ApiError::not_found("no_such_osd", message),
        RequestError::NoSuchPool(_) => ApiError::not_found("no_such_pool", message),
        RequestError::NoSuchPg(_) => ApiError::not_found("no_such_pg", message),
        RequestError::NoSuchLocation(_) => ApiError::not_found("no_such_location", message),
        RequestError::NoSuchEpoch { .. } => ApiError::not_found("no_such_epoch", message),
        RequestError::PgNumFixed(_) => ApiError::conflict("pg_num_fixed", message),
        RequestError::TooManyPools => ApiError::conflict("too_many_pools", message),
        RequestError::TooManyPgs { .. } => ApiError::conflict("too_many_pgs", message),
        RequestError::OsdIsUp(_) => ApiError::conflict("osd_is_up", message),
        RequestError::Unconfirmed { .. } => ApiError::conflict("confirmation_required", message),
        RequestError::AheadOfMonitors => ApiError::conflict("ahead_of_monitors", message),
        RequestError::NoSuchToken(_) => ApiError::not_found("no_such_token", message),
        RequestError::TokenExists(_) => ApiError::conflict("token_exists", message),
        RequestError::TooManyTokens => ApiError::conflict("too_many_tokens", message),
        RequestError::Busy => ApiError::unavailable("busy", message),
    }
}

fn invalid(cause: impl ToString) -> ApiError {
    refusal(RequestError::invalid(cause))
}
