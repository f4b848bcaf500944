//! `?snapshot=`, and `/v1/pools/{pool}/rollback/{name}`.

use http::StatusCode;
use schemars::JsonSchema;
use serde::Deserialize;
use shoal_client::Pool;
use shoal_net::http::ApiError;
use shoal_net::http::openapi::{Operation, Routes};

use super::submission::Submission;
use super::{Objects, SMALL_BODY_BYTES, Target};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct SnapshotParameter {
    /// Reads the object as this snapshot of the pool has it. A snapshot takes no write.
    pub(super) snapshot: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct RollbackParameters {
    /// The snapshot to go back to.
    snapshot: String,
}

pub(super) fn routes() -> Routes<Objects> {
    let of_rollback = Operation::new("rollBackObject", "Makes an object as a snapshot has it")
        .detail("It gets a new ETag. An object that the snapshot lacks is deleted.")
        .tag("objects")
        .answers(204, None);
    Routes::default().post("/v1/pools/{pool}/rollback/{*name}", rollback, of_rollback)
}

pub(super) fn pool_at(pool: &Pool, snapshot: Option<&str>) -> Pool {
    snapshot.map_or_else(|| pool.clone(), |snapshot| pool.at_snapshot(snapshot))
}

async fn rollback(
    request: Submission<RollbackParameters, SMALL_BODY_BYTES>,
) -> Result<StatusCode, ApiError> {
    let Target { pool, name } = &request.target;
    let rollback = pool.rollback(name, &request.parameters.snapshot);
    request.commit(rollback).await.map(|_| StatusCode::NO_CONTENT)
}

impl SnapshotParameter {
    pub(super) fn of(&self, pool: &Pool) -> Pool {
        pool_at(pool, self.snapshot.as_deref())
    }
}
