//! The status page. Its files hold nothing of the cluster, so they need no token.

use axum::Router;
use axum::http::HeaderName;
use axum::http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS,
    X_FRAME_OPTIONS,
};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use shoal_net::http::{ApiError, Path};

macro_rules! embed {
    ($($name:literal),* $(,)?) => { &[$(($name, include_str!(concat!("assets/", $name)))),*] };
}

const ASSETS: &[(&str, &str)] = embed![
    "api.js",
    "base.css",
    "connection.js",
    "dom.js",
    "events.js",
    "explanation.js",
    "forecast.js",
    "format.js",
    "grid.js",
    "icon.svg",
    "inspector.js",
    "main.js",
    "osds.js",
    "overview.js",
    "panels.css",
    "parts.js",
    "poll.js",
    "reservations.js",
    "selection.js",
    "snapshot.js",
    "states.css",
    "states.js",
];

/// With no trusted type allowed, the browser refuses to parse any string of a script's as HTML.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
                      connect-src 'self'; base-uri 'none'; form-action 'none'; \
                      frame-ancestors 'none'; require-trusted-types-for 'script'; \
                      trusted-types 'none'";

const HEADERS: [(HeaderName, &str); 6] = [
    (CONTENT_SECURITY_POLICY, POLICY),
    (X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (X_FRAME_OPTIONS, "DENY"),
    (REFERRER_POLICY, "same-origin"),
    (HeaderName::from_static("cross-origin-opener-policy"), "same-origin"),
    // The files change with the binary, and must not be mixed with an older one's.
    (CACHE_CONTROL, "no-cache"),
];

pub(crate) fn router() -> Router {
    Router::new()
        .route("/", get(async || file("index.html", include_str!("index.html"))))
        .route("/page/{file}", get(asset))
}

async fn asset(Path(name): Path<String>) -> Result<Response, ApiError> {
    let (name, text) = ASSETS.iter().find(|it| it.0 == name).ok_or_else(|| {
        ApiError::not_found("no_such_route", "the status page has no such file; open / instead")
    })?;
    Ok(file(name, text))
}

fn file(name: &str, text: &'static str) -> Response {
    let media_type = match name.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("js") => "text/javascript; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/plain; charset=utf-8",
    };
    (HEADERS, [(CONTENT_TYPE, media_type)], text).into_response()
}
