//! Whether OSDs can be done without, for a while or for good. Neither route changes anything.

use std::collections::BTreeSet;

use axum::extract::State;
use serde::Deserialize;
use shoal_monitor_core::Absence;
use shoal_net::http::{Json, Query};
use shoal_protocol::api::Safety;

use super::{Api, ApiResult, invalid};
use crate::ask::{Question, Reply};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Which {
    osds: String,
}

pub(super) async fn ok_to_stop(
    State(api): State<Api>,
    Query(which): Query<Which>,
) -> ApiResult<Safety> {
    ask(&api, Absence::Stopped, &which).await
}

pub(super) async fn safe_to_destroy(
    State(api): State<Api>,
    Query(which): Query<Which>,
) -> ApiResult<Safety> {
    ask(&api, Absence::Destroyed, &which).await
}

async fn ask(api: &Api, absence: Absence, which: &Which) -> ApiResult<Safety> {
    let osds: Result<BTreeSet<_>, _> = which.osds.split(',').map(str::parse).collect();
    let question = Question::Safety(absence, osds.map_err(invalid)?);
    match api.monitor.ask(question, api.monitor.deadline()).await {
        Ok(Reply::Safety(safety)) => Ok(Json(safety)),
        other => Err(api.failure(other)),
    }
}
