//! `/v1/pools/{pool}/omap/{name}`. A single value travels as it is, and in JSON as base64.

use std::collections::BTreeMap;

use axum::response::{IntoResponse, Response};
use base64::prelude::{BASE64_STANDARD, Engine};
use http::HeaderMap;
use serde::{Deserialize, Serialize};
use shoal_client::write::Write;
use shoal_net::http::{ApiError, Json, Query};
use shoal_protocol::object::{MAX_OMAP_BATCH_BYTES, MAX_OMAP_VALUE_BYTES};

use super::conditions::{self, etag_header};
use super::data::OPAQUE_DATA;
use super::listing::PageParameters;
use super::submission::Submission;
use super::{NoParameters, SMALL_BODY_BYTES, Target, api_error};

/// Room for a whole batch in base64.
const MAX_UPDATE_BYTES: usize = 2 * MAX_OMAP_BATCH_BYTES;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct GetParameters {
    key: Option<String>,
    prefix: String,
    after: String,
    limit: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct PutParameters {
    key: String,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct DeleteParameters {
    key: Option<String>,
    all: bool,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Update {
    clear: bool,
    remove: Vec<String>,
    set: BTreeMap<String, String>,
}

#[derive(Serialize)]
struct PageView {
    entries: Vec<EntryView>,
    next: Option<String>,
}

#[derive(Serialize)]
struct EntryView {
    key: String,
    value: String,
}

pub(super) async fn get(
    Target { pool, name }: Target,
    Query(GetParameters { key, prefix, after, limit }): Query<GetParameters>,
    headers: HeaderMap,
) -> Result<Response, ApiError> {
    let (condition, page) =
        (conditions::condition(&headers)?, PageParameters { prefix, after, limit });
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

pub(super) async fn put(
    request: Submission<PutParameters, MAX_OMAP_VALUE_BYTES>,
) -> Result<Response, ApiError> {
    let Submission { target, parameters, body, .. } = &request;
    let write = target.pool.update(&target.name).set_omap(&parameters.key, body.clone());
    request.respond(write).await
}

pub(super) async fn delete(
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

pub(super) async fn patch(
    request: Submission<NoParameters, MAX_UPDATE_BYTES>,
) -> Result<Response, ApiError> {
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
