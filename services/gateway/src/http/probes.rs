//! The routes that every daemon has.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use axum::Router;
use axum::extract::State;
use axum::response::Response;
use shoal_net::http::openapi::{Daemon, Operation, Routes};
use shoal_net::http::{self, ApiError};

use crate::metrics::Metrics;

const DAEMON: Daemon = Daemon {
    title: "Shoal gateway",
    about: "The gateway's own routes. Every other path is Amazon's S3 API, signed with SigV4.",
    audiences: None,
};

pub(super) fn router(metrics: Arc<Metrics>, is_ready: Arc<AtomicBool>) -> Router {
    let of_ready = Operation::readiness(
        "It is once its pool serves and its buckets are made, or 20 s after it has found the pool.",
    );
    let ready = Routes::default().get("/readyz", ready, of_ready.refuses(503, &["not_ready"]));
    Routes::default()
        .get("/healthz", async || "ok\n", Operation::liveness())
        .get("/metrics", text, Operation::metrics())
        .with_state(metrics)
        .merge(ready.with_state(is_ready))
        .into_router(&DAEMON)
}

async fn ready(State(is_ready): State<Arc<AtomicBool>>) -> Result<&'static str, ApiError> {
    let message = "this gateway is waiting for its pool; see its log, and `shoal health detail`";
    let is_ready = is_ready.load(Ordering::Relaxed);
    is_ready.then_some("ok\n").ok_or_else(|| ApiError::unavailable("not_ready", message))
}

async fn text(State(metrics): State<Arc<Metrics>>) -> Response {
    http::metrics(metrics.text())
}
