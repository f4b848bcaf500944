//! Probes, metrics and the operator's routes.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::http::HeaderMap;
use axum::response::Response;
use shoal_map::{ParseIdError, PgId};
use shoal_net::http::openapi::{Content, Operation, Parameter, Routes};
use shoal_net::http::{self, ApiError, Json, Path, Query};
use shoal_protocol::api::{
    InventoryLine, OSD_UUID_HEADER, PgActionDone, PgActionParameters, PgQuery, Reservations,
};
use shoal_protocol::pg::PgActionError;
use tokio::sync::oneshot;
use tokio::time::timeout;

use crate::inbox::Input;
use crate::shared::Shared;
use crate::{inventory, readiness};

/// For an action that must be committed by every copy. A monitor gives up sooner.
const ACTION_PATIENCE: Duration = Duration::from_secs(20);

pub(crate) fn routes() -> Routes<Arc<Shared>> {
    let of_ready = Operation::readiness("It is while the osdmap has it up.");
    let of_reservations = Operation::new("dumpRecoveryReservations", "Its slots and their queues");
    let of_inventory = Operation::new("getInventory", "What its own disk holds, read afresh")
        .detail("The schema is that of each line. A walk that fails cuts the answer off.")
        .answers(200, Content::of::<InventoryLine>(inventory::JSON_LINES))
        .refuses(404, &["no_such_pool"]);
    let of_pg = |id, summary| {
        Operation::new(id, summary)
            .with(Parameter::pgid())
            .with(Parameter::header(OSD_UUID_HEADER, "Any other OSD than this one refuses."))
            .refuses(400, &["bad_pgid"])
            .refuses(409, &["wrong_osd"])
    };
    let of_query = of_pg("queryLocalPg", "Its view of a PG").refuses(404, &["no_such_pg"]);
    let of_act = of_pg("actOnLocalPg", "Gives an order about a PG that it leads")
        .with(Parameter::pg_action())
        .refuses(400, &["invalid"])
        .refuses(409, &["refused"])
        .refuses(503, &["not_primary", "outcome_unknown"]);
    Routes::default()
        .get("/v1/admin/dump_recovery_reservations", reservations, of_reservations)
        .get("/v1/admin/inventory", inventory::stream, of_inventory)
        .get("/v1/admin/pgs/{pgid}", query, of_query)
        .post("/v1/admin/pgs/{pgid}/{action}", act, of_act)
        .each(|_, it| it.tag("admin"))
        .get("/healthz", async || "ok\n", Operation::liveness())
        .get("/readyz", readiness::ready, of_ready.refuses(503, &["not_ready", "catching_up"]))
        .get("/metrics", metrics, Operation::metrics())
}

pub(crate) fn not_up() -> ApiError {
    let message = "this OSD is not up: it is starting, stopping or waiting for a monitor; try \
                   again shortly, or see its log";
    ApiError::unavailable("not_ready", message)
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
    headers: HeaderMap,
) -> Result<Json<PgQuery>, ApiError> {
    check_addressee(&shared, &headers)?;
    let pg = pg_id(&pgid)?;
    let found = shared.ask(move |core, _, now| core.is_up().then(|| core.query(now, pg))).await;
    found.flatten().ok_or_else(not_up)?.map(Json).ok_or_else(|| {
        let message = format!("this OSD has no part in PG {pg}; `shoal pg ls` shows which have");
        ApiError::not_found("no_such_pg", message)
    })
}

async fn act(
    State(shared): State<Arc<Shared>>,
    Path((pgid, action)): Path<(String, String)>,
    Query(parameters): Query<PgActionParameters>,
    headers: HeaderMap,
) -> Result<Json<PgActionDone>, ApiError> {
    check_addressee(&shared, &headers)?;
    let pg = pg_id(&pgid)?;
    let action = parameters.action(&action).map_err(|why| ApiError::bad_request("invalid", why))?;
    shared.started.get().ok_or_else(not_up)?;
    let (reply, answer) = oneshot::channel();
    shared.inbox.operator(Input::Action(pg, action, reply)).await;
    let Ok(Ok(answer)) = timeout(ACTION_PATIENCE, answer).await else {
        let message = format!("the action may yet take effect; see `shoal pg query {pg}`");
        return Err(ApiError::unavailable("outcome_unknown", message));
    };
    answer.map(|message| Json(PgActionDone { message })).map_err(|error| match error {
        PgActionError::Refused(cause) => ApiError::conflict("refused", cause),
        PgActionError::NotPrimary => ApiError::unavailable("not_primary", error.to_string()),
        PgActionError::Interrupted => ApiError::unavailable("outcome_unknown", error.to_string()),
    })
}

fn check_addressee(shared: &Shared, headers: &HeaderMap) -> Result<(), ApiError> {
    let own = shared.identity().uuid;
    let is_own = |named: &[u8]| uuid::Uuid::try_parse_ascii(named) == Ok(own);
    if headers.get(OSD_UUID_HEADER).is_none_or(|named| is_own(named.as_bytes())) {
        return Ok(());
    }
    let message = format!("this OSD is {own}, not the one that is named; see `shoal osd tree`");
    Err(ApiError::conflict("wrong_osd", message))
}

fn pg_id(text: &str) -> Result<PgId, ApiError> {
    text.parse().map_err(|error: ParseIdError| ApiError::bad_request("bad_pgid", error.to_string()))
}
