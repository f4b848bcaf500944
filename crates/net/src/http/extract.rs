//! axum's extractors, with [`ApiError`]s for rejections.

use axum::extract::{FromRequest, FromRequestParts, Request};
use axum::response::{IntoResponse, Response};
use http::Uri;
use http::request::Parts;
use percent_encoding::percent_decode_str;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{ApiError, BodyReader};

const MAX_JSON_BYTES: usize = 2 << 20;

/// The parameters in a route's path, percent-decoded.
#[derive(Clone, Copy, Debug)]
pub struct Path<T>(pub T);

/// The query string. With `#[serde(deny_unknown_fields)]`, a misspelt parameter is refused.
#[derive(Clone, Copy, Debug)]
pub struct Query<T>(pub T);

/// A JSON request or response body. A request's may have any `Content-Type`, so that a bare
/// `curl -d` works, and up to 2 MiB. An empty one reads as `{}`.
#[derive(Clone, Copy, Debug)]
pub struct Json<T>(pub T);

impl<T: DeserializeOwned + Send, S: Send + Sync> FromRequestParts<S> for Path<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, ApiError> {
        let path = axum::extract::Path::from_request_parts(parts, state).await;
        path.map(|path| Self(path.0))
            .map_err(|error| ApiError::new(error.status(), "bad_path", error.body_text()))
    }
}

impl<T: DeserializeOwned> Query<T> {
    pub fn from_uri(uri: &Uri) -> Result<Self, ApiError> {
        let bad_query = |message| ApiError::bad_request("bad_query", message);
        // The parser would replace the bad bytes, and so answer for a name that nobody asked for.
        if percent_decode_str(uri.query().unwrap_or_default()).decode_utf8().is_err() {
            return Err(bad_query("the query must be percent-encoded UTF-8".to_owned()));
        }
        let query = axum::extract::Query::try_from_uri(uri);
        query.map(|query| Self(query.0)).map_err(|error| bad_query(error.body_text()))
    }
}

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Query<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, ApiError> {
        Self::from_uri(&parts.uri)
    }
}

impl<T: DeserializeOwned> Json<T> {
    pub fn from_bytes(body: &[u8]) -> Result<Self, ApiError> {
        // Some editors start a file with a byte-order mark.
        let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
        let text = if body.trim_ascii().is_empty() { b"{}" } else { body };
        serde_json::from_slice(text).map(Self).map_err(|error| {
            let message = format!("the body is not the JSON that this route takes: {error}");
            ApiError::bad_request("bad_json", message)
        })
    }
}

impl<T: DeserializeOwned, S: Send + Sync> FromRequest<S> for Json<T> {
    type Rejection = ApiError;

    async fn from_request(request: Request, _: &S) -> Result<Self, ApiError> {
        let (mut body, mut text) = (BodyReader::new(request.into_body()), Vec::new());
        while let Some(data) = body.next().await? {
            if text.len() + data.len() > MAX_JSON_BYTES {
                body.discard().await;
                return Err(ApiError::too_large("this route takes a JSON body of at most 2 MiB"));
            }
            text.extend_from_slice(&data);
        }
        Self::from_bytes(&text)
    }
}

impl<T: Serialize> IntoResponse for Json<T> {
    fn into_response(self) -> Response {
        axum::Json(self.0).into_response()
    }
}
