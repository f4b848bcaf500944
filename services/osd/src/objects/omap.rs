//! `/v1/pools/{pool}/omap/{name}`. A single value travels as it is, and in JSON as base64.

use std::collections::BTreeMap;
use std::num::NonZeroU64;

use axum::response::{IntoResponse, Response};
use base64::prelude::{BASE64_STANDARD, Engine};
use http::HeaderMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use shoal_client::write::Write;
use shoal_net::http::openapi::{Content, Operation, Routes};
use shoal_net::http::{ApiError, Json, Query};
use shoal_protocol::object::{MAX_OMAP_BATCH_BYTES, MAX_OMAP_VALUE_BYTES};

use super::conditions::{self, etag_header};
use super::data::OPAQUE_DATA;
use super::listing::PageParameters;
use super::snapshots::pool_at;
use super::submission::{Submission, responding};
use super::{NoParameters, Objects, SMALL_BODY_BYTES, Target, api_error};

/// Room for a whole batch in base64.
const MAX_UPDATE_BYTES: usize = 2 * MAX_OMAP_BATCH_BYTES;

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(super) struct GetParameters {
    /// Gives this one value as it is, in place of a page.
    key: Option<String>,
    /// Only what starts with this.
    prefix: String,
    /// The `next` of the page before.
    after: String,
    /// At most this many; 1,000 by default, and a larger number counts as 1,000.
    #[schemars(with = "NonZeroU64")]
    limit: String,
    /// Reads the omap as this snapshot of the pool has it.
    snapshot: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct PutParameters {
    /// 1 to 1,024 bytes of UTF-8.
    key: String,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(super) struct DeleteParameters {
    /// The key to remove, if it is there.
    key: Option<String>,
    /// Removes every key. Give either this or `key`.
    all: bool,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
struct Update {
    /// Removes every key first.
    clear: bool,
    remove: Vec<String>,
    /// Values in base64, which are set last.
    set: BTreeMap<String, String>,
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "OmapPage")]
struct PageView {
    entries: Vec<EntryView>,
    next: Option<String>,
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "OmapEntry")]
struct EntryView {
    key: String,
    /// In base64.
    value: String,
}

pub(super) fn routes() -> Routes<Objects> {
    const PATH: &str = "/v1/pools/{pool}/omap/{*name}";
    let of_get = Operation::new("getOmap", "A page of an object's omap, or one value")
        .answers(200, Content::json::<PageView>())
        .answers(200, Content::bytes())
        .refuses(404, &["no_such_key"]);
    let of_put = responding("setOmapKey", "Sets one key to the body, of up to 64 KiB")
        .detail("An absent object is created, empty.")
        .takes(Content::bytes());
    let of_patch = responding("updateOmap", "Clears, removes and sets keys in one write")
        .takes(Content::json::<Update>())
        .refuses(400, &["bad_json"]);
    Routes::default()
        .get(PATH, get, of_get)
        .put(PATH, put, of_put)
        .patch(PATH, patch, of_patch)
        .delete(PATH, delete, responding("removeOmapKeys", "Removes one key, or all"))
        .each(|_, it| it.tag("omap"))
}

async fn get(
    Target { pool, name }: Target,
    Query(GetParameters { key, prefix, after, limit, snapshot }): Query<GetParameters>,
    headers: HeaderMap,
) -> Result<Response, ApiError> {
    let (condition, pool) = (conditions::condition(&headers)?, pool_at(&pool, snapshot.as_deref()));
    let page = PageParameters { prefix, after, limit, snapshot: None };
    let (version, response) = match key {
        None => {
            let (version, page) = pool.omap(&name, page.keys()?).await.map_err(api_error)?;
            let entries = (page.entries.into_iter()).map(|entry| EntryView {
                key: entry.key,
                value: BASE64_STANDARD.encode(entry.value),
            });
            (
                version,
                Json(PageView { entries: entries.collect(), next: page.next }).into_response(),
            )
        }
        Some(key) if page == PageParameters::default() => {
            let (version, value) = pool.omap_value(&name, &key).await.map_err(api_error)?;
            let value = value.ok_or_else(|| {
                ApiError::not_found("no_such_key", format!("the object's omap has no key {key:?}"))
            })?;
            (version, (OPAQUE_DATA, value).into_response())
        }
        Some(_) => {
            let message = "give key for one value, or prefix, after and limit for a page; not both";
            return Err(ApiError::bad_request("bad_query", message));
        }
    };
    Ok(conditions::unmet(&condition, version)
        .unwrap_or_else(|| (etag_header(version), response).into_response()))
}

async fn put(
    request: Submission<PutParameters, MAX_OMAP_VALUE_BYTES>,
) -> Result<Response, ApiError> {
    let Submission { target, parameters, body, .. } = &request;
    let write = target.pool.update(&target.name).set_omap(&parameters.key, body.clone());
    request.respond(write).await
}

async fn delete(
    request: Submission<DeleteParameters, SMALL_BODY_BYTES>,
) -> Result<Response, ApiError> {
    let write = request.target.pool.update(&request.target.name).must_exist();
    let write = match &request.parameters {
        DeleteParameters { key: Some(key), all: false } => write.remove_omap(key),
        DeleteParameters { key: None, all: true } => write.clear_omap(),
        _ => {
            let message = "give either ?key=KEY to remove one key, or ?all=true to remove all";
            return Err(ApiError::bad_request("bad_query", message));
        }
    };
    request.respond(write).await
}

async fn patch(request: Submission<NoParameters, MAX_UPDATE_BYTES>) -> Result<Response, ApiError> {
    let Json(Update { clear, remove, set }) = Json::from_bytes(&request.body)?;
    if !clear && remove.is_empty() && set.is_empty() {
        let message = r#"the body changes nothing; give {"set": {KEY: BASE64}, "remove": [KEY]}"#;
        return Err(ApiError::bad_request("bad_json", message));
    }
    let update = request.target.pool.update(&request.target.name);
    let mut write = remove.into_iter().fold(update, Write::remove_omap);
    if clear {
        write = write.clear_omap();
    }
    if set.is_empty() {
        write = write.must_exist();
    }
    for (key, value) in set {
        let value = BASE64_STANDARD.decode(value).map_err(|error| {
            ApiError::bad_request(
                "bad_json",
                format!("the value of {key:?} is not base64: {error}"),
            )
        })?;
        write = write.set_omap(key, value);
    }
    request.respond(write).await
}
