//! From a connection to the s3s crate and back.
//!
//! A request passes through s3s twice: whole, for its signature, and then with only what s3s must
//! parse to name the operation and its input. It never reads a body from the network.

mod access;
mod chunks;
mod exchange;
mod hosts;
mod payload;
mod probes;
mod reply;
mod signature;
mod verifier;
mod vocabulary;
mod xml;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Instant;

use axum::Router;
use axum::body::{Body, HttpBody};
use axum::extract::{Request, State};
use axum::response::{IntoResponse, Response};
use http::request::Parts;
use s3s::HttpResponse;
use s3s::service::{S3Service, S3ServiceBuilder};
use shoal_net::Gate;
use shoal_net::http::Visitor;
use tower::ServiceExt;

use self::access::Access;
pub(crate) use self::exchange::Exchange;
use self::exchange::Signer;
use self::hosts::Domains;
use self::payload::Payload;
pub(crate) use self::payload::{Claims, MAX_BYTES, text};
use self::verifier::Verifier;
use crate::GatewayConfig;
use crate::config::RESERVED_NAMES;
use crate::error::{Result, fault, require};
use crate::metrics::{Kind, Metrics};
use crate::ops::Operations;
use crate::store::Store;

type Query = Vec<(String, String)>;

pub(crate) struct Front {
    verifier: Verifier,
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
        let access = Access::new(config, store.clone());
        let verifier = Verifier::new(domains.clone(), access.clone());
        let mut s3 = S3ServiceBuilder::new(Operations(store));
        s3.set_host(domains.clone());
        s3.set_auth(access.clone());
        s3.set_access(access);
        let probes = probes::router(metrics.clone(), Arc::clone(&is_ready));
        Arc::new(Self {
            verifier,
            s3: s3.build(),
            probes,
            domains,
            gate,
            is_open,
            metrics,
            is_ready,
        })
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

    /// `None` is anyone, on an open gateway.
    async fn identify(
        &self,
        request: &mut Parts,
        query: &Query,
    ) -> std::result::Result<Option<Signer>, HttpResponse> {
        let signature = self.screen(request, query).map_err(reply::refusal)?;
        let signer = match signature {
            _ if self.is_open => None,
            None => return Err(reply::refusal(fault!(AccessDenied, "the request is not signed"))),
            Some(signature) if !signature.has_plain_region() => return Err(reply::wrong_region()),
            Some(signature) => {
                Some(Signer { key: self.verifier.verify(request).await?, signature })
            }
        };
        signature::hoist(request, query).map_err(reply::refusal)?;
        Ok(signer)
    }

    fn screen(&self, request: &Parts, query: &Query) -> Result<Option<signature::Signature>> {
        if self.is_open {
            let host = self.domains.bucket_of(request).and(text(&request.headers, "host"));
            let refused = self.gate.refuse_foreign_page(request, host);
            refused.map_err(|refusal| fault!(AccessDenied, "{refusal}"))?;
        }
        require!(!self.gate.lacks_https(request), AccessDenied, "this gateway needs https://");
        signature::screen(request, query)
    }

    async fn serve(&self, request: Parts, exchange: &Arc<Exchange>) -> Response {
        let answer = match exchange.for_s3s(request) {
            Ok(request) => reply::of(self.s3.call(request).await),
            Err(fault) => reply::refusal(fault),
        };
        let xml = |body| exchange.holding_turn(reply::xml(body)).into();
        answer.map(|body| exchange.take_answer().unwrap_or_else(|| xml(body)))
    }
}

async fn answer(State(front): State<Arc<Front>>, request: Request) -> Response {
    let (began, id, (mut parts, body)) = (Instant::now(), fastrand::u64(..), request.into_parts());
    let (visitor, has_body) = (Visitor::of(&parts), !body.is_end_stream());
    if front.is_probe(&parts) {
        let probe = front.probes.clone().oneshot(Request::from_parts(parts, Body::empty()));
        return reply::finish(probe.await.into_response(), id, visitor.may_ask_again());
    }
    let query = form_urlencoded::parse(parts.uri.query().unwrap_or_default().as_bytes());
    let (query, mut payload) = (query.into_owned().collect(), Payload::new(&parts.headers, body));
    let (response, operation, may_stay) = match front.identify(&mut parts, &query).await {
        Ok(signer) => {
            visitor.excuse();
            let (headers, metrics) = (std::mem::take(&mut parts.headers), front.metrics.clone());
            let exchange = Arc::new(Exchange::new(headers, query, signer, payload, metrics));
            let response = front.serve(parts, &exchange).await;
            (response, exchange.operation.get().copied(), exchange.finish_body().await)
        }
        Err(refusal) => {
            if let Some(rest) = payload.take_rest() {
                visitor.discard(rest).await;
            }
            (
                refusal.map(|body| reply::xml(body).into()),
                None,
                !has_body && visitor.may_ask_again(),
            )
        }
    };
    let status = response.status();
    tracing::debug!(id, operation = operation.map(|it| it.name), %status, "answered");
    front.metrics.answered(operation.map_or(Kind::Other, |it| it.kind), status, began.elapsed());
    reply::finish(response, id, may_stay)
}
