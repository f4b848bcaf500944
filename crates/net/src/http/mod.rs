//! The HTTP plumbing that every daemon shares.

mod body;
mod client;
mod error;
mod extract;
#[cfg(feature = "openapi")]
pub mod openapi;
pub(crate) mod seats;
pub(crate) mod server;
pub(crate) mod strangers;
mod visitor;

use axum::response::{IntoResponse, Response};
use http::header::CONTENT_TYPE;

pub use body::BodyReader;
pub use client::{Answer, HttpConnection};
pub use error::ApiError;
pub use extract::{Json, Path, Query};
pub(crate) use seats::Seat;
pub use server::{BindError, bind, bind_unadvertised, serve, serve_unguarded};
pub use visitor::Visitor;

/// Prometheus's text format.
pub const METRICS_CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// The response to `GET /metrics`.
pub fn metrics(text: String) -> Response {
    ([(CONTENT_TYPE, METRICS_CONTENT_TYPE)], text).into_response()
}
