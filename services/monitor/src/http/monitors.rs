//! Routes for the monitors' own membership.

use axum::extract::State;
use shoal_net::http::{ApiError, Json, Path};
use shoal_protocol::api::MonitorView;

use super::{Api, ApiResult, invalid};
use crate::ask::{Question, Reply};
use crate::membership::RemovalError;
use crate::raft::{RaftId, id_text};

pub(super) async fn list(State(api): State<Api>) -> ApiResult<Vec<MonitorView>> {
    match api.monitor.ask(Question::Monitors, api.monitor.deadline()).await {
        Ok(Reply::Monitors(monitors)) => Ok(Json(monitors)),
        other => Err(api.failure(other)),
    }
}

/// Gives the monitors that remain.
pub(super) async fn remove(
    State(api): State<Api>,
    Path(text): Path<String>,
) -> ApiResult<Vec<MonitorView>> {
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
