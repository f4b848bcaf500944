//! The monitor's routes.

mod changes;
mod insight;
mod metrics;
mod monitors;
mod primary;
mod reads;
mod safety;
mod tokens;
mod tunnel;

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post, put};
use serde_json::{Value, json};
use shoal_monitor_core::RequestError;
use shoal_net::http::{ApiError, Json};
use shoal_net::{Audience, Gate, Lane, PEER_PATH, TUNNEL_PATH, Upgrade};
use tokio::sync::Semaphore;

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
    ("/v1/pools/{name}/locate/", Audience::PoolReaders),
    ("/v1/pools/{name}/locate/{*object}", Audience::PoolReaders),
];

#[derive(Clone)]
struct Api {
    monitor: Arc<Monitor>,
    gate: Gate,
    tunnels: Arc<Semaphore>,
}

type ApiResult<T> = Result<Json<T>, ApiError>;

pub(crate) fn router(monitor: Arc<Monitor>, gate: Gate) -> Router {
    let pool = get(reads::pool).put(changes::put_pool).delete(changes::delete_pool);
    let router = Router::new()
        .route("/healthz", get(async || Json(json!({"status": "alive"}))))
        .route("/readyz", get(ready))
        .route("/metrics", get(metrics::render))
        .route(PEER_PATH, get(upgrade))
        .route(TUNNEL_PATH, get(tunnel::open))
        .route("/v1/tokens", get(tokens::list).post(tokens::create))
        .route("/v1/tokens/{name}", axum::routing::delete(tokens::revoke))
        .route("/v1/status", get(reads::status))
        .route("/v1/monitors", get(monitors::list))
        .route("/v1/monitors/{id}", axum::routing::delete(monitors::remove))
        .route("/v1/osdmap", get(reads::osdmap))
        .route("/v1/pgs", get(reads::pgs))
        .route("/v1/pgs/{pgid}", get(primary::query))
        .route("/v1/pgs/{pgid}/upmap", put(changes::upmap).delete(changes::remove_upmap))
        .route("/v1/pgs/{pgid}/{action}", post(primary::act))
        .route("/v1/osds/{id}/{action}", post(changes::osd))
        .route("/v1/pgs/{pgid}/explain", get(insight::explain))
        .route("/v1/osdmap/diff", get(insight::diff))
        .route("/v1/events", get(insight::events))
        .route("/v1/osds", get(insight::osds))
        .route("/v1/reservations", get(insight::reservations))
        .route("/v1/what-if", get(insight::what_if))
        .route("/v1/ok-to-stop", get(safety::ok_to_stop))
        .route("/v1/safe-to-destroy", get(safety::safe_to_destroy))
        .route("/v1/flags/{flag}", put(changes::flag).delete(changes::flag))
        .route("/v1/pools", get(reads::pools))
        .route("/v1/pools/{name}", pool)
        .route("/v1/pools/{name}/locate/", get(reads::locate))
        .route("/v1/pools/{name}/locate/{*object}", get(reads::locate))
        .route("/v1/config", get(reads::config))
        .route("/v1/config/{option}", put(changes::set_option).delete(changes::reset_option));
    router.with_state(Api { monitor, gate, tunnels: Arc::new(Semaphore::new(tunnel::MAX_TUNNELS)) })
}

async fn ready(State(api): State<Api>) -> ApiResult<Value> {
    if api.monitor.state().cluster().is_some()
        && api.monitor.is_in_touch()
        && api.monitor.has_joined()
    {
        Ok(Json(json!({"status": "ready"})))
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
        RequestError::ErasureUnsupported => ApiError::bad_request("not_supported", message),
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
