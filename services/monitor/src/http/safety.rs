//! Whether OSDs can be done without, for a while or for good. Neither route changes anything.

use std::collections::BTreeSet;

use axum::extract::State;
use schemars::JsonSchema;
use serde::Deserialize;
use shoal_monitor_core::Absence;
use shoal_net::http::openapi::{Operation, Routes};
use shoal_net::http::{Json, Query};
use shoal_protocol::api::Safety;

use super::{Api, ApiResult, invalid};
use crate::ask::{Question, Reply};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Which {
    /// OSD ids with commas, such as `1,2`.
    osds: String,
}

pub(super) fn routes() -> Routes<Api> {
    let of_stop = Operation::new("okToStop", "Whether every PG would serve without these OSDs");
    let of_destroy = Operation::new("safeToDestroy", "Whether no PG needs these OSDs' copies");
    Routes::default()
        .get("/v1/ok-to-stop", ok_to_stop, of_stop)
        .get("/v1/safe-to-destroy", safe_to_destroy, of_destroy)
        .each(|_, it| it.tag("osds").refuses(400, &["invalid"]).refuses(404, &["no_such_osd"]))
}

async fn ok_to_stop(State(api): State<Api>, Query(which): Query<Which>) -> ApiResult<Safety> {
    ask(&api, Absence::Stopped, &which).await
}

async fn safe_to_destroy(State(api): State<Api>, Query(which): Query<Which>) -> ApiResult<Safety> {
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
