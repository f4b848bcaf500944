//! Routes that say why recovery waits, what led to it, and what another failure would do.

use axum::extract::State;
use serde::Deserialize;
use shoal_map::Epoch;
use shoal_monitor_core::history;
use shoal_net::http::{Json, Path, Query};
use shoal_protocol::api::{
    Events, Explanation, OsdMapDiff, OsdReservations, OsdUsage, WhatIf, WhatIfParameters,
};

use super::{Api, ApiResult, invalid, refusal};
use crate::ask::{Question, Reply};

const DEFAULT_EVENTS: usize = 100;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct WhichEvents {
    after: Option<u64>,
    limit: Option<usize>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct WhichEpochs {
    from: u64,
    to: Option<u64>,
}

pub(super) async fn explain(
    State(api): State<Api>,
    Path(pgid): Path<String>,
) -> ApiResult<Explanation> {
    let question = Question::Explain(pgid.parse().map_err(invalid)?);
    match api.monitor.ask(question, api.monitor.deadline()).await {
        Ok(Reply::Explanation(explanation)) => Ok(Json(explanation)),
        other => Err(api.failure(other)),
    }
}

pub(super) async fn what_if(
    State(api): State<Api>,
    Query(parameters): Query<WhatIfParameters>,
) -> ApiResult<WhatIf> {
    match api.monitor.ask(Question::WhatIf(parameters), api.monitor.deadline()).await {
        Ok(Reply::WhatIf(forecast)) => Ok(Json(forecast)),
        other => Err(api.failure(other)),
    }
}

pub(super) async fn osds(State(api): State<Api>) -> ApiResult<Vec<OsdUsage>> {
    match api.monitor.ask(Question::Osds, api.monitor.deadline()).await {
        Ok(Reply::Osds(osds)) => Ok(Json(osds)),
        other => Err(api.failure(other)),
    }
}

pub(super) async fn reservations(State(api): State<Api>) -> ApiResult<Vec<OsdReservations>> {
    match api.monitor.ask(Question::Reservations, api.monitor.deadline()).await {
        Ok(Reply::Reservations(reservations)) => Ok(Json(reservations)),
        other => Err(api.failure(other)),
    }
}

pub(super) async fn events(
    State(api): State<Api>,
    Query(which): Query<WhichEvents>,
) -> ApiResult<Events> {
    let limit = which.limit.unwrap_or(DEFAULT_EVENTS);
    if !(1..=history::MAX_EVENTS).contains(&limit) {
        return Err(invalid(format!("limit must be from 1 to {}", history::MAX_EVENTS)));
    }
    api.read(|cluster| Ok(history::events(cluster.history(), which.after.map(Epoch), limit))).await
}

pub(super) async fn diff(
    State(api): State<Api>,
    Query(which): Query<WhichEpochs>,
) -> ApiResult<OsdMapDiff> {
    api.read(|cluster| {
        let map = |epoch| history::map_at(cluster.history(), epoch).map_err(refusal);
        let to = which.to.map_or(cluster.map().epoch(), Epoch);
        Ok(history::diff(&map(Epoch(which.from))?, &map(to)?))
    })
    .await
}
