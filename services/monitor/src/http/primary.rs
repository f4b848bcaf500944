//! Routes that are relayed to a PG's primary.

use std::time::Duration;

use axum::extract::State;
use axum::http::{HeaderMap, Method, StatusCode};
use shoal_map::{Osd, PgId};
use shoal_monitor_core::ClusterState;
use shoal_net::Dialer;
use shoal_net::http::openapi::{Operation, Parameter, Routes};
use shoal_net::http::{ApiError, Json, Path, Query};
use shoal_protocol::api::{ErrorBody, OSD_UUID_HEADER, PgActionDone, PgActionParameters, PgQuery};
use shoal_protocol::pg::PgAction;
use tokio::time::{Instant, sleep, timeout_at};

use super::{Api, ApiResult, invalid};
use crate::ask::{Question, Reply};

const QUERY_PATIENCE: Duration = Duration::from_secs(2);
/// Long enough for a silent primary to be marked down.
const ACTION_PATIENCE: Duration = Duration::from_secs(12);
const RETRY_PAUSE: Duration = Duration::from_millis(100);
const MAX_ANSWER_BYTES: usize = 16 << 20;

/// Why there is no answer from the primary.
enum Silence {
    NothingDone,
    MayHaveActed,
}

pub(super) fn routes() -> Routes<Api> {
    let of_query = Operation::new("queryPg", "A PG as its primary sees it")
        .detail("If the primary does not answer, it has what the monitors know.")
        .with(Parameter::pgid());
    let of_act = Operation::new("actOnPg", "Gives an order to a PG's primary")
        .with(Parameter::pgid())
        .with(Parameter::pg_action())
        .refuses(409, &["refused"])
        .refuses(503, &["unavailable"]);
    Routes::default()
        .get("/v1/pgs/{pgid}", query, of_query)
        .post("/v1/pgs/{pgid}/{action}", act, of_act)
        .each(|_, it| it.tag("pgs").refuses(400, &["invalid"]).refuses(404, &["no_such_pg"]))
}

async fn query(State(api): State<Api>, Path(pgid): Path<String>) -> ApiResult<PgQuery> {
    let (pg, by) = (pgid.parse().map_err(invalid)?, api.monitor.deadline());
    let known = api.known_pg(pg, by).await?;
    let by = by.min(Instant::now() + QUERY_PATIENCE);
    let answer = api.call_primary(pg, &known, Method::GET, "", by).await.ok();
    let relayed = answer.and_then(|(_, body)| serde_json::from_slice::<PgQuery>(&body).ok());
    // A primary that has yet to see the present interval would speak of an earlier one.
    Ok(Json(relayed.filter(|it| it.epoch >= known.same_interval_since).unwrap_or(known)))
}

async fn act(
    State(api): State<Api>,
    Path((pgid, name)): Path<(String, String)>,
    Query(parameters): Query<PgActionParameters>,
) -> ApiResult<PgActionDone> {
    let (pg, action) = (pgid.parse().map_err(invalid)?, parameters.action(&name).map_err(invalid)?);
    let mode = parameters.mode.map(|mode| format!("?mode={mode}")).unwrap_or_default();
    let (path, by) = (format!("/{name}{mode}"), api.monitor.deadline_within(ACTION_PATIENCE));
    // Under another primary, it could give up objects that the operator has not seen.
    let may_repeat = !matches!(action, PgAction::MarkUnfoundLost(_));
    let mut is_in_doubt = false;
    loop {
        let known = match api.known_pg(pg, api.monitor.deadline()).await {
            Err(_) if is_in_doubt => return Err(unconfirmed(pg, is_in_doubt)),
            known => known?,
        };
        let silence = match api.call_primary(pg, &known, Method::POST, &path, by).await {
            Ok((status, body)) => match read_answer(status, &body) {
                Ok(answer) => return answer,
                Err(silence) => silence,
            },
            Err(silence) => silence,
        };
        is_in_doubt |= matches!(silence, Silence::MayHaveActed);
        if is_in_doubt && !may_repeat || Instant::now() + RETRY_PAUSE >= by {
            return Err(unconfirmed(pg, is_in_doubt));
        }
        sleep(RETRY_PAUSE).await;
    }
}

fn unconfirmed(pg: PgId, is_in_doubt: bool) -> ApiError {
    let (code, outcome) = match is_in_doubt {
        true => ("outcome_unknown", "the outcome is unknown"),
        false => ("unavailable", "nothing was done"),
    };
    let message = format!(
        "no primary of PG {pg} confirmed the action, and {outcome}; see `shoal pg query {pg}`, \
         and try again"
    );
    ApiError::unavailable(code, message)
}

impl Api {
    async fn known_pg(&self, pg: PgId, by: Instant) -> Result<PgQuery, ApiError> {
        match self.monitor.ask(Question::Pg(pg), by).await {
            Ok(Reply::Pg(known)) => Ok(known),
            other => Err(self.failure(other)),
        }
    }

    /// Gives up as soon as the PG has another primary, since a frozen one never answers.
    async fn call_primary(
        &self,
        pg: PgId,
        known: &PgQuery,
        method: Method,
        path: &str,
        by: Instant,
    ) -> Result<(StatusCode, Vec<u8>), Silence> {
        let primary = *known.acting.first().ok_or(Silence::NothingDone)?;
        let state = timeout_at(by, self.once_applied(known.epoch)).await.ok().flatten();
        let osd = state.and_then(|it| it.cluster()?.map().osd(primary).cloned());
        let osd = osd.ok_or(Silence::NothingDone)?;
        let path = format!("/v1/admin/pgs/{pg}{path}");
        let is_replaced = |state: &ClusterState| {
            state.cluster().is_some_and(|it| it.map().primary(pg) != Some(primary))
        };
        let mut states = self.monitor.state.clone();
        let replaced = async { states.wait_for(|state| is_replaced(state)).await.is_ok() };
        tokio::select! {
            biased;
            answer = fetch(&self.monitor.peers.dialer, &osd, method, &path) => answer,
            _ = timeout_at(by, replaced) => Err(Silence::MayHaveActed),
        }
    }
}

async fn fetch(
    dialer: &Dialer,
    osd: &Osd,
    method: Method,
    path: &str,
) -> Result<(StatusCode, Vec<u8>), Silence> {
    let connection = dialer.http(&osd.address, Some(osd.uuid)).await;
    let mut connection = connection.map_err(|_| Silence::NothingDone)?;
    // Another OSD, even of another cluster, may have that address by now.
    let mut headers = HeaderMap::new();
    headers.insert(OSD_UUID_HEADER, osd.uuid.to_string().try_into().expect("a UUID is ASCII"));
    let answer = connection.send(method, path, headers, Default::default()).await;
    let answer = answer.map_err(|_| Silence::MayHaveActed)?;
    let status = answer.status();
    Ok((status, answer.bytes(MAX_ANSWER_BYTES).await.map_err(|_| Silence::MayHaveActed)?))
}

fn read_answer(status: StatusCode, body: &[u8]) -> Result<ApiResult<PgActionDone>, Silence> {
    if status.is_success() {
        return Ok(Ok(Json(serde_json::from_slice(body).map_err(|_| Silence::MayHaveActed)?)));
    }
    let ErrorBody { error } = serde_json::from_slice(body).map_err(|_| Silence::MayHaveActed)?;
    match error.code.as_str() {
        "refused" => Ok(Err(ApiError::conflict("refused", error.message))),
        "outcome_unknown" => Err(Silence::MayHaveActed),
        _ => Err(Silence::NothingDone),
    }
}
