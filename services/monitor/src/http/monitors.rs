//! Routes for the monitors' own membership.

use axum::extract::State;
use serde_json::json;
use shoal_net::http::openapi::{Operation, Parameter, Routes};
use shoal_net::http::{ApiError, Json, Path};
use shoal_protocol::api::MonitorView;

use super::{Api, ApiResult, invalid};
use crate::ask::{Question, Reply};
use crate::membership::RemovalError;
use crate::raft::{RaftId, id_text};

pub(super) fn routes() -> Routes<Api> {
    let id = json!({"type": "string", "pattern": "^[0-9a-f]{16}$"});
    let of_remove = Operation::new("removeMonitor", "Removes a monitor, and lists the rest")
        .with(Parameter::path("id", "As `GET /v1/monitors` has it.", id))
        .refuses(404, &["no_such_monitor"])
        .refuses(409, &["last_monitor", "no_majority"]);
    Routes::default()
        .get("/v1/monitors", list, Operation::new("listMonitors", "Every monitor and its role"))
        .delete("/v1/monitors/{id}", remove, of_remove)
        .each(|_, it| it.tag("cluster"))
}

async fn list(State(api): State<Api>) -> ApiResult<Vec<MonitorView>> {
    match api.monitor.ask(Question::Monitors, api.monitor.deadline()).await {
        Ok(Reply::Monitors(monitors)) => Ok(Json(monitors)),
        other => Err(api.failure(other)),
    }
}

/// Gives the monitors that remain.
async fn remove(State(api): State<Api>, Path(text): Path<String>) -> ApiResult<Vec<MonitorView>> {
    let id = RaftId::from_str_radix(&text, 16).ok().filter(|&id| id_text(id) == text);
    let id = id.ok_or_else(|| {
        invalid("a monitor's id is 16 hexadecimal digits; `shoal monitor ls` lists them")
    })?;
    match api.monitor.remove_monitor(id).await {
        Ok(Reply::Monitors(monitors)) => Ok(Json(monitors)),
        Ok(Reply::NotRemoved(error)) => Err(match error {
            RemovalError::NoSuchMonitor(_) => {
                ApiError::not_found("no_such_monitor", error.to_string())
            }
            RemovalError::Last => ApiError::conflict("last_monitor", error.to_string()),
            RemovalError::NoMajority { .. } => ApiError::conflict("no_majority", error.to_string()),
        }),
        other => Err(api.failure(other)),
    }
}
