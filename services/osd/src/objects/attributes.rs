//! `/v1/pools/{pool}/attributes/{name}`, and attributes as `X-Shoal-Meta-*` headers.

use axum::response::{IntoResponse, Response};
use http::{HeaderMap, HeaderName, HeaderValue};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use shoal_client::write::Write;
use shoal_client::{Attributes, Metadata};
use shoal_net::http::openapi::{Content, Operation, Routes};
use shoal_net::http::{ApiError, Json, Query};

use super::conditions::{self, etag, etag_header};
use super::snapshots::SnapshotParameter;
use super::submission::{Submission, responding};
use super::{NoParameters, Objects, SMALL_BODY_BYTES, Target, api_error};

const HEADER_PREFIX: &str = "x-shoal-meta-";

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "ObjectAttributes")]
struct View {
    size: u64,
    etag: String,
    attributes: Attributes,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
struct Update {
    /// Names to remove, before any is set.
    remove: Vec<String>,
    set: Attributes,
}

pub(super) fn routes() -> Routes<Objects> {
    const PATH: &str = "/v1/pools/{pool}/attributes/{*name}";
    let of_get = Operation::new("getAttributes", "An object's size, ETag and attributes")
        .answers(200, Content::json::<View>());
    let of_patch = responding("updateAttributes", "Removes and sets attributes")
        .takes(Content::json::<Update>())
        .refuses(400, &["bad_json"]);
    Routes::default()
        .get(PATH, get, of_get)
        .patch(PATH, patch, of_patch)
        .each(|_, it| it.tag("attributes"))
}

async fn get(
    target: Target,
    Query(snapshot): Query<SnapshotParameter>,
    headers: HeaderMap,
) -> Result<Response, ApiError> {
    let condition = conditions::condition(&headers)?;
    let Metadata { version, size, attributes, .. } =
        snapshot.of(&target.pool).stat(&target.name).await.map_err(api_error)?;
    let view = (etag_header(version), Json(View { size, etag: etag(version), attributes }));
    Ok(conditions::unmet(&condition, version).unwrap_or_else(|| view.into_response()))
}

async fn patch(request: Submission<NoParameters, SMALL_BODY_BYTES>) -> Result<Response, ApiError> {
    let Json(Update { remove, set }) = Json::from_bytes(&request.body)?;
    if remove.is_empty() && set.is_empty() {
        let message = r#"the body changes nothing; give {"set": {NAME: VALUE}, "remove": [NAME]}"#;
        return Err(ApiError::bad_request("bad_json", message));
    }
    // As in headers, the case of a name does not matter.
    let set = set.into_iter().map(|(name, value)| (name.to_ascii_lowercase(), value));
    let write = request.target.pool.update(&request.target.name).must_exist().attributes(set);
    let removed = remove.iter().map(|name| name.to_ascii_lowercase());
    request.respond(removed.fold(write, Write::remove_attribute)).await
}

/// A repeated header is one value, joined by commas, as everywhere in HTTP.
pub(super) fn from_headers(headers: &HeaderMap) -> Result<Attributes, ApiError> {
    let mut attributes = Attributes::new();
    for (header, value) in headers {
        let Some(name) = header.as_str().strip_prefix(HEADER_PREFIX) else { continue };
        let value = str::from_utf8(value.as_bytes()).map_err(|_| {
            ApiError::bad_request("bad_header", format!("the value of {header} must be UTF-8"))
        })?;
        (attributes.entry(name.to_owned()))
            .and_modify(|earlier| earlier.extend([", ", value]))
            .or_insert_with(|| value.to_owned());
    }
    Ok(attributes)
}

/// Every attribute that an OSD stores is a valid header.
pub(super) fn to_headers(attributes: &Attributes) -> HeaderMap {
    let header = |(name, value): (&String, &String)| {
        let name = HeaderName::try_from(format!("{HEADER_PREFIX}{name}")).ok()?;
        Some((name, HeaderValue::from_bytes(value.as_bytes()).ok()?))
    };
    attributes.iter().filter_map(header).collect()
}
