//! Routes that say why recovery waits, what led to it, and what another failure would do.

use axum::extract::State;
use schemars::JsonSchema;
use serde::Deserialize;
use shoal_map::Epoch;
use shoal_monitor_core::history;
use shoal_net::http::openapi::{Operation, Parameter, Routes};
use shoal_net::http::{Json, Path, Query};
use shoal_protocol::api::{
    Events, Explanation, OsdMapDiff, OsdReservations, OsdUsage, WhatIf, WhatIfParameters,
};

use super::{Api, ApiResult, invalid, refusal};
use crate::ask::{Question, Reply};

const DEFAULT_EVENTS: usize = 100;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct WhichEvents {
    /// Gives the first epochs after this one, in place of the latest.
    after: Option<u64>,
    /// How many epochs; 100 by default.
    #[schemars(range(min = 1, max = history::MAX_EVENTS))]
    limit: Option<usize>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct WhichEpochs {
    /// A retained epoch.
    from: u64,
    /// Another; by default the latest.
    to: Option<u64>,
}

pub(super) fn routes() -> Routes<Api> {
    let of_explain = Operation::new("explainPg", "Why a PG is not clean, and what to do")
        .tag("pgs")
        .with(Parameter::pgid())
        .refuses(400, &["invalid"])
        .refuses(404, &["no_such_pg"]);
    let of_what_if = Operation::new("whatIf", "What would happen if OSDs went down or out")
        .detail("It changes nothing. Give at least one of `down`, `out`, `host` and `zone`.")
        .tag("osds")
        .refuses(400, &["invalid"])
        .refuses(404, &["no_such_osd", "no_such_location"]);
    let of_reservations = Operation::new("listReservations", "Every running OSD's slots");
    let of_events = Operation::new("listEvents", "The epochs, and the causes of each")
        .tag("cluster")
        .refuses(400, &["invalid"]);
    let of_diff = Operation::new("diffOsdMaps", "How two osdmaps differ")
        .tag("cluster")
        .refuses(404, &["no_such_epoch"]);
    Routes::default()
        .get("/v1/pgs/{pgid}/explain", explain, of_explain)
        .get("/v1/what-if", what_if, of_what_if)
        .get("/v1/osds", osds, Operation::new("listOsds", "Every OSD and its use").tag("osds"))
        .get("/v1/reservations", reservations, of_reservations.tag("osds"))
        .get("/v1/events", events, of_events)
        .get("/v1/osdmap/diff", diff, of_diff)
}

async fn explain(State(api): State<Api>, Path(pgid): Path<String>) -> ApiResult<Explanation> {
    let question = Question::Explain(pgid.parse().map_err(invalid)?);
    match api.monitor.ask(question, api.monitor.deadline()).await {
        Ok(Reply::Explanation(explanation)) => Ok(Json(explanation)),
        other => Err(api.failure(other)),
    }
}

async fn what_if(
    State(api): State<Api>,
    Query(parameters): Query<WhatIfParameters>,
) -> ApiResult<WhatIf> {
    match api.monitor.ask(Question::WhatIf(parameters), api.monitor.deadline()).await {
        Ok(Reply::WhatIf(forecast)) => Ok(Json(forecast)),
        other => Err(api.failure(other)),
    }
}

async fn osds(State(api): State<Api>) -> ApiResult<Vec<OsdUsage>> {
    match api.monitor.ask(Question::Osds, api.monitor.deadline()).await {
        Ok(Reply::Osds(osds)) => Ok(Json(osds)),
        other => Err(api.failure(other)),
    }
}

async fn reservations(State(api): State<Api>) -> ApiResult<Vec<OsdReservations>> {
    match api.monitor.ask(Question::Reservations, api.monitor.deadline()).await {
        Ok(Reply::Reservations(reservations)) => Ok(Json(reservations)),
        other => Err(api.failure(other)),
    }
}

async fn events(State(api): State<Api>, Query(which): Query<WhichEvents>) -> ApiResult<Events> {
    let limit = which.limit.unwrap_or(DEFAULT_EVENTS);
    if !(1..=history::MAX_EVENTS).contains(&limit) {
        return Err(invalid(format!("limit must be from 1 to {}", history::MAX_EVENTS)));
    }
    api.read_aside(move |cluster| {
        Ok(history::events(cluster.history(), which.after.map(Epoch), limit))
    })
    .await
}

async fn diff(State(api): State<Api>, Query(which): Query<WhichEpochs>) -> ApiResult<OsdMapDiff> {
    api.read_aside(move |cluster| {
        let map = |epoch| history::map_at(cluster.history(), epoch).map_err(refusal);
        let to = which.to.map_or(cluster.map().epoch(), Epoch);
        Ok(history::diff(&map(Epoch(which.from))?, &map(to)?))
    })
    .await
}
