//! From a connection to the s3s crate and back.
//!
//! s3s checks a request's signature, and parses and writes XML. It never reads a body from the
//! network: it would hold whole chunks and forms in memory, and take a cut-off body for a whole one.

mod access;
mod chunks;
mod exchange;
mod hosts;
mod payload;
mod probes;
mod signature;
mod vocabulary;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Instant;

use axum::Router;
use axum::body::{Body, HttpBody};
use axum::extract::{Request, State};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::header::{CONNECTION, CONTENT_RANGE, RETRY_AFTER};
use http::request::Parts;
use http::{HeaderValue, StatusCode};
use s3s::service::{S3Service, S3ServiceBuilder};
use shoal_net::Gate;
use shoal_net::http::Visitor;
use tower::ServiceExt;

use self::access::Access;
pub(crate) use self::exchange::Exchange;
use self::hosts::Domains;
pub(crate) use self::payload::{Claims, MAX_BYTES, text};
use crate::GatewayConfig;
use crate::config::RESERVED_NAMES;
use crate::error::{Result, fault, require};
use crate::metrics::{Kind, Metrics};
use crate::ops::Operations;
use crate::store::Store;

pub(crate) struct Front {
    s3: S3Service,
    probes: Router,
    domains: Domains,
    gate: Gate,
    is_open: bool,
    metrics: Arc<Metrics>,
    pub is_ready: Arc<AtomicBool>,
}

impl Front {
    pub(crate) fn new(
        config: &GatewayConfig,
        is_open: bool,
        store: Store,
        gate: Gate,
        metrics: Arc<Metrics>,
    ) -> Arc<Self> {
        let (domains, is_ready) = (Domains::new(&config.domains), Arc::default());
        let access = Access::new(config, is_open, store.clone());
        let mut s3 = S3ServiceBuilder::new(Operations(store));
        s3.set_host(domains.clone());
        s3.set_auth(access.clone());
        s3.set_access(access);
        let probes = probes::router(metrics.clone(), Arc::clone(&is_ready));
        Arc::new(Self { s3: s3.build(), probes, domains, gate, is_open, metrics, is_ready })
    }

    pub(crate) fn into_router(self: Arc<Self>) -> Router {
        Router::new().fallback(answer).with_state(self)
    }

    /// In a bucket's own host, these are keys like any other. A signed request is S3's too.
    fn is_probe(&self, request: &Parts) -> bool {
        request.method.is_safe()
            && request.uri.path().strip_prefix('/').is_some_and(|it| RESERVED_NAMES.contains(&it))
            && self.domains.bucket_of(request).is_none()
            && !signature::is_signed(request)
    }

    async fn call(
        &self,
        mut request: Parts,
        exchange: &Arc<Exchange>,
    ) -> Result<s3s::HttpResponse> {
        if self.is_open {
            let host = self.domains.bucket_of(&request).and(text(&request.headers, "host"));
            let refused = self.gate.refuse_foreign_page(&request, host);
            refused.map_err(|refusal| fault!(AccessDenied, "{refusal}"))?;
        }
        require!(!self.gate.lacks_https(&request), AccessDenied, "this gateway needs https://");
        exchange.set_signature(signature::screen(&mut request, &exchange.query, self.is_open)?);
        request.extensions.insert(exchange.clone());
        let answer = self.s3.call(http::Request::from_parts(request, exchange.xml_body())).await;
        answer.map_err(|error| fault!(InternalError, "cannot write the answer: {error:?}"))
    }
}

async fn answer(State(front): State<Arc<Front>>, request: Request) -> Response {
    let (began, (parts, body)) = (Instant::now(), request.into_parts());
    let visitor = Visitor::of(&parts);
    if front.is_probe(&parts) {
        let probe = front.probes.clone().oneshot(Request::from_parts(parts, Body::empty()));
        let mut response = probe.await.into_response();
        if !visitor.may_ask_again() {
            close_after(&mut response);
        }
        return response;
    }
    let exchange = Arc::new(Exchange::new(&parts, body, visitor, front.metrics.clone()));
    let answered = front.call(parts, &exchange).await;
    let answered = answered.or_else(|fault| s3s::S3Error::from(fault).to_http_response());
    let mut response = match answered {
        Ok(response) => response.map(|body| exchange.take_answer().unwrap_or_else(|| xml(body))),
        Err(_) => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
    };
    if response.status() == StatusCode::OK && response.headers().contains_key(CONTENT_RANGE) {
        *response.status_mut() = StatusCode::PARTIAL_CONTENT;
    }
    if response.status() == StatusCode::SERVICE_UNAVAILABLE {
        response.headers_mut().insert(RETRY_AFTER, HeaderValue::from(1));
    }
    let id = fastrand::u64(..);
    response.headers_mut().insert("x-amz-request-id", HeaderValue::from(id));
    if !exchange.finish_body().await {
        close_after(&mut response);
    }
    let (operation, status) = (exchange.operation(), response.status());
    tracing::debug!(id, operation = operation.map(|it| it.name), %status, "answered");
    front.metrics.answered(operation.map_or(Kind::Other, |it| it.kind), status, began.elapsed());
    response
}

/// s3s writes control characters as they are, and a parser would turn a return into a newline.
fn xml(body: s3s::Body) -> Body {
    let is_control = |byte: &u8| *byte < b' ' && !matches!(byte, b'\t' | b'\n');
    match body.bytes() {
        Some(text) if text.iter().any(is_control) => {
            let escape = |byte: &u8| match is_control(byte) {
                true => format!("&#{byte};").into_bytes(),
                false => vec![*byte],
            };
            Bytes::from_iter(text.iter().flat_map(escape)).into()
        }
        Some(text) => text.into(),
        None if body.is_end_stream() => Body::empty(),
        None => Body::new(body),
    }
}

fn close_after(response: &mut Response) {
    response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
}
