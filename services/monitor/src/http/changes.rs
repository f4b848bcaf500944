//! Routes that change the map.

use axum::extract::State;
use axum::http::Method;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value, json};
use shoal_map::{Erasure, Flag, OptionSpec};
use shoal_monitor_core::{Answer, OperatorRequest, views};
use shoal_net::http::openapi::{Content, Operation, Parameter, Routes};
use shoal_net::http::{ApiError, Json, Path, Query};
use shoal_protocol::api::{Applied, PoolSettings, PoolView, Upmap};

use super::{Api, ApiResult, invalid, pool_name, reads, refusal};
use crate::ask::Reply;

type Changed = ApiResult<Applied>;

const OSD_ACTIONS: [&str; 6] = ["down", "out", "in", "reweight", "lost", "purge"];

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Confirmation {
    /// Without it nothing is deleted, and the answer is 409.
    #[serde(default)]
    confirm: bool,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct OsdParameters {
    /// Needed for `lost`, and for a `purge` that is not safe. Without it, the 409 says why.
    #[serde(default)]
    confirm: bool,
    /// Only for `reweight`: the factor on its share of the data.
    #[schemars(range(min = 0, max = 1))]
    weight: Option<f64>,
}

pub(super) fn routes() -> Routes<Api> {
    let id = json!({"type": "string", "pattern": r"^(osd\.)?[0-9]+$", "examples": ["3"]});
    let actions = "`lost` gives up the writes that only it holds, and `purge` removes it for good. \
                   For either it must be down.";
    let of_osd = Operation::new("actOnOsd", "Marks, reweights or removes an OSD")
        .tag("osds")
        .with(Parameter::path("id", "The OSD's id.", id))
        .with(Parameter::word("action", actions, OSD_ACTIONS))
        .refuses(404, &["no_such_osd"])
        .refuses(409, &["confirmation_required", "osd_is_up"]);
    let of_pg = |id, summary| {
        Operation::new(id, summary).tag("pgs").with(Parameter::pgid()).refuses(404, &["no_such_pg"])
    };
    let of_upmap = of_pg("setUpmap", "Places a PG by hand").refuses(404, &["no_such_osd"]);
    let of_put_pool = Operation::new("putPool", "Creates or changes a pool")
        .with(pool_name())
        .takes(Content::json::<PoolSettings>())
        .refuses(409, &["pg_num_fixed", "erasure_fixed", "too_many_pools", "too_many_pgs"]);
    let of_delete_pool = Operation::new("deletePool", "Destroys a pool and every object in it")
        .with(pool_name())
        .refuses(404, &["no_such_pool"])
        .refuses(409, &["confirmation_required"]);
    let which = Parameter::word("flag", "As in Ceph.", Flag::ALL.map(Flag::name));
    let of_flag = |id, summary| Operation::new(id, summary).tag("settings").with(which.clone());
    let names = OptionSpec::ALL.iter().map(|spec| spec.name);
    let option = Parameter::word("option", "Durations are in seconds, and sizes in bytes.", names);
    let of_option = |id, summary| Operation::new(id, summary).tag("settings").with(option.clone());
    let of_set = of_option("setOption", "Sets an option").takes(Content::json::<f64>());
    Routes::default()
        .post("/v1/osds/{id}/{action}", osd, of_osd)
        .put("/v1/pgs/{pgid}/upmap", upmap, of_upmap)
        .delete("/v1/pgs/{pgid}/upmap", remove_upmap, of_pg("removeUpmap", "Undoes an upmap"))
        .put("/v1/pools/{name}", put_pool, of_put_pool.tag("pools"))
        .delete("/v1/pools/{name}", delete_pool, of_delete_pool.tag("pools"))
        .put("/v1/flags/{flag}", flag, of_flag("setFlag", "Sets a flag"))
        .delete("/v1/flags/{flag}", flag, of_flag("clearFlag", "Clears a flag"))
        .put("/v1/config/{option}", set_option, of_set)
        .delete("/v1/config/{option}", reset_option, of_option("resetOption", "Restores a default"))
}

async fn osd(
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
        _ => return Err(invalid(format!("the actions on an OSD are {}", OSD_ACTIONS.join(", ")))),
    };
    api.change(request).await
}

async fn upmap(
    State(api): State<Api>,
    Path(pgid): Path<String>,
    Json(Upmap { osds }): Json<Upmap>,
) -> Changed {
    let pg = pgid.parse().map_err(invalid)?;
    if !(1..=(Erasure::MAX_K + Erasure::MAX_M).into()).contains(&osds.len()) {
        return Err(invalid("give as many OSDs as the pool's size; DELETE removes an upmap"));
    }
    api.change(OperatorRequest::PgUpmap { pg, osds }).await
}

async fn remove_upmap(State(api): State<Api>, Path(pgid): Path<String>) -> Changed {
    let pg = pgid.parse().map_err(invalid)?;
    api.change(OperatorRequest::PgUpmap { pg, osds: Vec::new() }).await
}

async fn flag(State(api): State<Api>, method: Method, Path(flag): Path<String>) -> Changed {
    let flag = flag.parse().map_err(invalid)?;
    api.change(OperatorRequest::SetFlag { flag, on: method == Method::PUT }).await
}

async fn put_pool(
    State(api): State<Api>,
    Path(name): Path<String>,
    Json(body): Json<Value>,
) -> ApiResult<PoolView> {
    shoal_map::Pool::validate_name(&name).map_err(invalid)?;
    let settings = views::pool_settings(body).map_err(refusal)?;
    match api.monitor.change(OperatorRequest::PutPool { name, settings }).await {
        Ok(Reply::Changed(Answer::Pool(pool))) => Ok(Json(pool)),
        other => Err(api.failure(other)),
    }
}

async fn delete_pool(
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

async fn set_option(
    State(api): State<Api>,
    Path(name): Path<String>,
    Json(body): Json<Value>,
) -> Changed {
    let value = views::option_value(&name, &body).map_err(refusal)?;
    api.change(OperatorRequest::SetOption { name, value: Some(value) }).await
}

async fn reset_option(State(api): State<Api>, Path(name): Path<String>) -> Changed {
    OptionSpec::find(&name).map_err(invalid)?;
    api.change(OperatorRequest::SetOption { name, value: None }).await
}

impl Api {
    async fn change(&self, request: OperatorRequest) -> Changed {
        self.apply(request).await.map(Json)
    }

    pub(super) async fn apply(&self, request: OperatorRequest) -> Result<Applied, ApiError> {
        match self.monitor.change(request).await {
            Ok(Reply::Changed(Answer::Applied(applied))) => Ok(applied),
            other => Err(self.failure(other)),
        }
    }
}
