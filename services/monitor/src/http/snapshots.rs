//! A pool's snapshots.

use axum::extract::State;
use axum::http::Method;
use shoal_map::{Pool, Snapshot};
use shoal_monitor_core::OperatorRequest;
use shoal_net::http::openapi::{Operation, Parameter, Routes};
use shoal_net::http::{Json, Path};
use shoal_protocol::api::Applied;

use super::{Api, ApiResult, invalid, pool_name, reads};

pub(super) fn routes() -> Routes<Api> {
    const PATH: &str = "/v1/pools/{name}/snapshots/{snapshot}";
    let one = |id, summary| {
        Operation::new(id, summary)
            .with(pool_name())
            .with(Parameter::name("snapshot", "The snapshot's name."))
    };
    let of_list = Operation::new("listSnapshots", "A pool's snapshots, oldest first")
        .with(pool_name())
        .refuses(400, &["invalid"]);
    let of_put = one("createSnapshot", "Creates a snapshot of a pool")
        .detail("It has every write confirmed before this request, and none sent after its answer.")
        .detail("A snapshot of this name that exists is kept, so it is safe to repeat.")
        .refuses(409, &["too_many_snapshots"])
        .refuses(503, &["snapshot_unconfirmed"]);
    let of_delete = one("removeSnapshot", "Removes a snapshot")
        .detail("Its space comes back in the background.")
        .refuses(404, &["no_such_snapshot"]);
    Routes::default()
        .get("/v1/pools/{name}/snapshots", list, of_list)
        .put(PATH, change, of_put)
        .delete(PATH, change, of_delete)
        .each(|_, it| it.tag("pools").refuses(404, &["no_such_pool"]))
}

async fn list(api: State<Api>, pool: Path<String>) -> ApiResult<Vec<Snapshot>> {
    let Json(pool) = reads::pool(api, pool).await?;
    Ok(Json(pool.snapshots))
}

async fn change(
    State(api): State<Api>,
    method: Method,
    Path((pool, name)): Path<(String, String)>,
) -> ApiResult<Applied> {
    Pool::validate_name(&pool).and(Snapshot::validate_name(&name)).map_err(invalid)?;
    let request = match method {
        Method::PUT => OperatorRequest::CreateSnapshot { pool, name },
        _ => OperatorRequest::RemoveSnapshot { pool, name },
    };
    api.apply(request).await.map(Json)
}
