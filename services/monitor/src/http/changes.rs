//! Routes that change the map.

use axum::extract::State;
use axum::http::Method;
use axum::response::{IntoResponse, Response};
use serde::Deserialize;
use serde_json::Value;
use shoal_monitor_core::{Answer, OperatorRequest, views};
use shoal_net::http::{ApiError, Json, Path, Query};
use shoal_protocol::api::Upmap;

use super::{Api, invalid, reads, refusal};
use crate::ask::Reply;

type Changed = Result<Response, ApiError>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Confirmation {
    #[serde(default)]
    confirm: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct OsdParameters {
    #[serde(default)]
    confirm: bool,
    weight: Option<f64>,
}

pub(super) async fn osd(
    State(api): State<Api>,
    Path((id, action)): Path<(String, String)>,
    Query(OsdParameters { confirm, weight }): Query<OsdParameters>,
) -> Changed {
    let osd = id.parse().map_err(invalid)?;
    let request = match (action.as_str(), weight) {
        ("reweight", Some(weight)) => OperatorRequest::Reweight { osd, weight },
        ("reweight", None) => return Err(invalid("reweight needs ?weight=W, from 0 to 1")),
        (_, Some(_)) => return Err(invalid("only reweight takes a weight; leave it out")),
        ("down", _) => OperatorRequest::Down(osd),
        ("out", _) => OperatorRequest::Out(osd),
        ("in", _) => OperatorRequest::In(osd),
        ("lost", _) => OperatorRequest::Lost { osd, confirmed: confirm },
        ("purge", _) => OperatorRequest::Purge { osd, confirmed: confirm },
        _ => {
            return Err(invalid(
                "the actions on an OSD are down, out, in, reweight, lost and purge",
            ));
        }
    };
    api.change(request).await
}

pub(super) async fn upmap(
    State(api): State<Api>,
    Path(pgid): Path<String>,
    Json(Upmap { osds }): Json<Upmap>,
) -> Changed {
    let pg = pgid.parse().map_err(invalid)?;
    if !(1..=shoal_map::Pool::MAX_SIZE.into()).contains(&osds.len()) {
        return Err(invalid("give as many OSDs as the pool's size; DELETE removes an upmap"));
    }
    api.change(OperatorRequest::PgUpmap { pg, osds }).await
}

pub(super) async fn remove_upmap(State(api): State<Api>, Path(pgid): Path<String>) -> Changed {
    let pg = pgid.parse().map_err(invalid)?;
    api.change(OperatorRequest::PgUpmap { pg, osds: Vec::new() }).await
}

pub(super) async fn flag(
    State(api): State<Api>,
    method: Method,
    Path(flag): Path<String>,
) -> Changed {
    let flag = flag.parse().map_err(invalid)?;
    api.change(OperatorRequest::SetFlag { flag, on: method == Method::PUT }).await
}

pub(super) async fn put_pool(
    State(api): State<Api>,
    Path(name): Path<String>,
    Json(body): Json<Value>,
) -> Changed {
    shoal_map::Pool::validate_name(&name).map_err(invalid)?;
    let settings = views::pool_settings(body).map_err(refusal)?;
    api.change(OperatorRequest::PutPool { name, settings }).await
}

pub(super) async fn delete_pool(
    State(api): State<Api>,
    Path(name): Path<String>,
    Query(confirmation): Query<Confirmation>,
) -> Changed {
    shoal_map::Pool::validate_name(&name).map_err(invalid)?;
    if confirmation.confirm {
        return api.change(OperatorRequest::DeletePool(name)).await;
    }
    let Json(pool) = reads::pool(State(api), Path(name)).await?;
    let message = format!(
        "deleting the pool {} destroys every object in it; add ?confirm=true to go ahead",
        pool.name
    );
    Err(ApiError::conflict("confirmation_required", message))
}

pub(super) async fn set_option(
    State(api): State<Api>,
    Path(name): Path<String>,
    Json(body): Json<Value>,
) -> Changed {
    let value = views::option_value(&name, &body).map_err(refusal)?;
    api.change(OperatorRequest::SetOption { name, value: Some(value) }).await
}

pub(super) async fn reset_option(State(api): State<Api>, Path(name): Path<String>) -> Changed {
    shoal_map::OptionSpec::find(&name).map_err(invalid)?;
    api.change(OperatorRequest::SetOption { name, value: None }).await
}

impl Api {
    async fn change(&self, request: OperatorRequest) -> Changed {
        match self.monitor.change(request).await {
            Ok(Reply::Changed(Answer::Applied(applied))) => Ok(Json(applied).into_response()),
            Ok(Reply::Changed(Answer::Pool(pool))) => Ok(Json(pool).into_response()),
            other => Err(self.failure(other)),
        }
    }
}
