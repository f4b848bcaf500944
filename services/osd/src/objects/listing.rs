//! `/v1/pools/{pool}/objects`

use std::num::NonZeroU64;

use axum::extract::State;
use schemars::JsonSchema;
use serde::Deserialize;
use shoal_client::{Keys, MAX_PAGE_ENTRIES};
use shoal_net::http::openapi::{Operation, Routes};
use shoal_net::http::{ApiError, Json, Path, Query};
use shoal_protocol::api::{ListedObject, Listing};

use super::conditions::etag;
use super::snapshots::pool_at;
use super::{Objects, api_error, pool_name, range};

/// An empty `prefix`, `after` or `limit` is the same as none.
#[derive(Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(super) struct PageParameters {
    /// Only what starts with this.
    pub(super) prefix: String,
    /// The `next` of the page before.
    pub(super) after: String,
    /// At most this many; 1,000 by default, and a larger number counts as 1,000.
    #[schemars(with = "NonZeroU64")]
    pub(super) limit: String,
    /// Lists what this snapshot of the pool has.
    pub(super) snapshot: Option<String>,
}

pub(super) fn routes() -> Routes<Objects> {
    let of_list = Operation::new("listObjects", "A page of objects, in byte order of the name")
        .detail("Without `snapshot`, what is written or deleted meanwhile may be in it or not.")
        .tag("objects")
        .with(pool_name());
    Routes::default().get("/v1/pools/{pool}/objects", list, of_list)
}

async fn list(
    State(objects): State<Objects>,
    Path(pool): Path<String>,
    Query(parameters): Query<PageParameters>,
) -> Result<Json<Listing>, ApiError> {
    let pool = pool_at(&objects.client.pool(pool), parameters.snapshot.as_deref());
    let page = pool.list(parameters.keys()?).await.map_err(api_error)?;
    let objects = page.entries.into_iter().map(|object| ListedObject {
        name: object.name,
        size: object.size,
        etag: etag(object.version),
    });
    Ok(Json(Listing { objects: objects.collect(), next: page.next }))
}

impl PageParameters {
    pub(super) fn keys(self) -> Result<Keys, ApiError> {
        let keys = Keys::with_prefix(self.prefix).after(self.after);
        match range::number(&self.limit) {
            Some(limit @ 1..) => Ok(keys.limit(limit.try_into().unwrap_or(usize::MAX))),
            _ if self.limit.is_empty() => Ok(keys),
            _ => Err(ApiError::bad_request(
                "bad_query",
                format!("limit must be a whole number from 1 to {MAX_PAGE_ENTRIES}"),
            )),
        }
    }
}
