//! Puts right what s3s answers.

use axum::body::Body;
use axum::response::Response;
use bytes::Bytes;
use http::header::{CONNECTION, CONTENT_RANGE, CONTENT_TYPE, RETRY_AFTER};
use http::{HeaderValue, StatusCode};
use s3s::{HttpError, HttpResponse, S3Error};

use crate::error::Fault;

pub(super) fn of(result: Result<HttpResponse, HttpError>) -> HttpResponse {
    result.unwrap_or_else(|error| {
        tracing::error!(?error, "cannot write an answer");
        bare(StatusCode::INTERNAL_SERVER_ERROR, "")
    })
}

pub(super) fn refusal(fault: Fault) -> HttpResponse {
    of(S3Error::from(fault).to_http_response().map_err(|error| HttpError::new(error.into())))
}

/// With the region in a field of its own, s3cmd signs again for that one. s3s has no such field.
pub(super) fn wrong_region() -> HttpResponse {
    bare(
        StatusCode::BAD_REQUEST,
        "<Error><Code>AuthorizationHeaderMalformed</Code><Message>a region is lower-case letters, \
         digits and hyphens</Message><Region>us-east-1</Region></Error>",
    )
}

/// s3s writes control characters as they are, and a parser would turn a return into a newline.
pub(super) fn xml(body: s3s::Body) -> Bytes {
    let is_control = |byte: &u8| *byte < b' ' && !matches!(byte, b'\t' | b'\n');
    let escape = |byte: &u8| match is_control(byte) {
        true => format!("&#{byte};").into_bytes(),
        false => vec![*byte],
    };
    let text = body.bytes().expect("no operation gives s3s a stream");
    if text.iter().any(is_control) { text.iter().flat_map(escape).collect() } else { text }
}

pub(super) fn finish(mut response: Response<Body>, id: u64, may_stay: bool) -> Response {
    if response.status() == StatusCode::OK && response.headers().contains_key(CONTENT_RANGE) {
        *response.status_mut() = StatusCode::PARTIAL_CONTENT;
    }
    if response.status() == StatusCode::SERVICE_UNAVAILABLE {
        response.headers_mut().insert(RETRY_AFTER, HeaderValue::from(1));
    }
    if !may_stay {
        response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    }
    response.headers_mut().insert("x-amz-request-id", HeaderValue::from(id));
    response
}

fn bare(status: StatusCode, xml: &'static str) -> HttpResponse {
    let mut response = HttpResponse::new(Bytes::from(xml).into());
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/xml"));
    response
}
