//! The check that every request passes before it reaches its route.

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::{MatchedPath, RawPathParams, Request, State};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use axum::{Extension, RequestPartsExt};
use http::header::AUTHORIZATION;
use http::request::Parts;
use http::{HeaderMap, Method, StatusCode};
use shoal_map::{Epoch, OsdMap};
use tokio::sync::watch;
use tokio::time::timeout;
use uuid::Uuid;

use super::caller::Rank;
use super::certificate::Certificate;
use super::entry::Entry;
use super::keys::Claim;
use super::{Audience, Caller, Credentials, pages};
use crate::handshake::{Addressee, WRONG_DAEMON};
use crate::http::server::close_after;
use crate::http::strangers::Visit;
use crate::http::{ApiError, BodyReader, Seat};
use crate::socket::STALL_TIMEOUT;
use crate::{Identity, PEER_PATH};

/// For probes and scrapers, which have no token, and for the status page, which asks for one.
const PUBLIC_PATHS: [&str; 6] =
    ["/healthz", "/readyz", "/metrics", "/openapi.json", "/", "/page/{file}"];
/// For the map that has a new token. It is within a caller's time for connecting.
const MAP_PATIENCE: Duration = Duration::from_secs(3);
/// For the whole of a body that comes with no valid token.
pub(crate) const DISCARD_PATIENCE: Duration = STALL_TIMEOUT.saturating_mul(2);

/// Decides who may use a daemon's port. The default has no credentials, and is of no daemon.
#[derive(Clone)]
pub struct Gate(Arc<Premises>);

/// What a [`Gate`] must know of its daemon.
pub struct Premises {
    pub credentials: Option<Credentials>,
    /// Where the daemon was told that it listens and is reached.
    pub addresses: Vec<String>,
    /// By the path that the router has. A route that is not here is only for admins.
    pub audiences: &'static [(&'static str, Audience)],
    pub identity: Box<dyn Fn() -> Identity + Send + Sync>,
    /// The latest, which says what tokens there are.
    pub maps: watch::Receiver<Option<Arc<OsdMap>>>,
}

impl Gate {
    pub fn new(premises: Premises) -> Self {
        Self(Arc::new(premises))
    }

    /// For a daemon that is none of the cluster's members, and follows no map.
    pub fn without_tokens(credentials: Option<Credentials>, addresses: Vec<String>) -> Self {
        Self::new(Premises {
            credentials,
            addresses,
            audiences: &[],
            identity: Box::new(|| Identity { cluster: None, uuid: Uuid::nil() }),
            maps: watch::channel(None).1,
        })
    }

    /// The check of a daemon with no credentials. `own_host` is a further name that it answers to.
    pub fn refuse_foreign_page(
        &self,
        request: &Parts,
        own_host: Option<&str>,
    ) -> Result<(), ApiError> {
        let addresses = self.0.addresses.iter().map(String::as_str).chain(own_host);
        pages::refuse_foreign(request, &Vec::from_iter(addresses))
    }

    /// Whether it came in the clear although the daemon has a certificate.
    pub fn lacks_https(&self, request: &Parts) -> bool {
        self.certificate().is_some() && request.extensions.get() == Some(&Entry::Plain)
    }

    pub fn credentials(&self) -> Option<&Credentials> {
        self.0.credentials.as_ref()
    }

    /// Waits briefly for the gate to go by a map of at least `epoch`, and gives it.
    pub async fn map_since(&self, epoch: Epoch) -> Option<Arc<OsdMap>> {
        let mut maps = self.0.maps.clone();
        let reached = maps.wait_for(|map| map.as_ref().is_some_and(|map| map.epoch() >= epoch));
        timeout(MAP_PATIENCE, reached).await.ok()?.ok()?.clone()
    }

    /// Never ends.
    pub(crate) async fn keep_certificate_current(&self) {
        match self.certificate() {
            Some(certificate) => certificate.clone().keep_current().await,
            None => pending().await,
        }
    }

    pub(super) fn certificate(&self) -> Option<&Arc<Certificate>> {
        self.credentials()?.certificate.as_ref()
    }

    pub(super) fn identity(&self) -> Identity {
        (self.0.identity)()
    }

    /// `None` is anyone, on a public route.
    async fn identify(&self, request: &Parts, visit: &Visit) -> Result<Option<Caller>, ApiError> {
        let Some(credentials) = self.credentials() else {
            self.refuse_foreign_page(request, None)?;
            visit.excuse();
            return Ok(Some(Caller(Rank::Daemon)));
        };
        let route = request.extensions.get().map(MatchedPath::as_str);
        if route.is_some_and(|route| is_public(&request.method, route)) {
            return Ok(None);
        }
        let entry = request.extensions.get().copied().unwrap_or(Entry::Plain);
        let claim = match entry {
            Entry::Proven(claim) => claim,
            _ if route == Some(PEER_PATH) => return Err(self.refuse_upgrade(&request.headers)),
            Entry::Plain if credentials.certificate.is_some() => {
                let message = "this daemon has a certificate, and takes no token over plain HTTP; \
                               use https://, or give a command --token";
                return Err(ApiError::new(StatusCode::FORBIDDEN, "https_required", message));
            }
            Entry::Plain | Entry::Https => self.check_bearer(credentials, &request.headers)?,
        };
        visit.excuse();
        self.caller(claim).await.map(Some)
    }

    async fn authorize(&self, caller: &Caller, request: &mut Parts) -> Result<(), ApiError> {
        let route = request.extensions.get::<MatchedPath>().cloned();
        let route = route.as_ref().map(MatchedPath::as_str);
        // With no route, all that it can get is a 404.
        if let (Some(route), Rank::Token { .. }) = (route, &caller.0) {
            let audience = Audience::of(route, self.0.audiences);
            // The router has decoded these, and the handler gets the very same.
            let parameters = request.extract::<RawPathParams>().await.ok();
            let pool = parameters.as_ref().and_then(|all| Some(all.iter().next()?.1));
            caller.check_route(audience, &request.method, pool).map_err(ApiError::forbidden)?;
        }
        Ok(())
    }

    fn refuse_upgrade(&self, headers: &HeaderMap) -> ApiError {
        if !Addressee::in_headers(headers).may_be(self.identity()) {
            return ApiError::conflict(WRONG_DAEMON, Addressee::ELSEWHERE);
        }
        ApiError::unauthorized(
            "this daemon has credentials, and the caller has proved none in a TLS handshake; give \
             a client --token, and a daemon --cluster-secret",
        )
    }

    fn check_bearer(
        &self,
        credentials: &Credentials,
        headers: &HeaderMap,
    ) -> Result<Claim, ApiError> {
        let token = bearer(headers).ok_or_else(|| {
            ApiError::unauthorized(
                "this daemon needs a token; send `Authorization: Bearer TOKEN`, or give a command \
                 --token",
            )
        })?;
        let claim = Claim::of_token(token);
        match credentials.secret_of(claim, self.identity().cluster) {
            Some(expected) if credentials.are_equal(token, &expected) => Ok(claim),
            None if claim != Claim::Admin => Err(cannot_tell()),
            _ => Err(ApiError::unauthorized(
                "the token is not one of this cluster's; check it, and the address",
            )),
        }
    }

    async fn caller(&self, claim: Claim) -> Result<Caller, ApiError> {
        Ok(Caller(match claim {
            Claim::Daemon => Rank::Daemon,
            Claim::Admin => Rank::Admin,
            Claim::Token(stub) => {
                let map = self.map_since(stub.epoch).await.ok_or_else(cannot_tell)?;
                let token = map.token(stub.id).ok_or_else(|| {
                    ApiError::unauthorized(
                        "the token has been revoked; `shoal token create` makes another",
                    )
                })?;
                Rank::Token { id: stub.id, grant: token.grant, maps: self.0.maps.clone() }
            }
        }))
    }
}

impl Default for Gate {
    fn default() -> Self {
        Self::without_tokens(None, Vec::new())
    }
}

pub(crate) async fn guard(
    State(gate): State<Gate>,
    Extension(seat): Extension<Seat>,
    request: Request,
    next: Next,
) -> Response {
    let ((mut parts, body), visit) = (request.into_parts(), &seat.visit);
    let (mut response, may_stay) = match gate.identify(&parts, visit).await {
        Ok(Some(caller)) => {
            if let Err(refusal) = gate.authorize(&caller, &mut parts).await {
                BodyReader::new(body).discard().await;
                return refuse(&parts, refusal);
            }
            parts.extensions.insert(caller);
            (next.run(Request::from_parts(parts, body)).await, true)
        }
        Ok(None) => (next.run(Request::from_parts(parts, body)).await, visit.may_ask_again()),
        Err(refusal) => {
            visit.discard(BodyReader::new(body), DISCARD_PATIENCE).await;
            (refuse(&parts, refusal), false)
        }
    };
    if !may_stay {
        close_after(&mut response);
    }
    response
}

pub(crate) fn is_public(method: &Method, route: &str) -> bool {
    matches!(*method, Method::GET | Method::HEAD) && PUBLIC_PATHS.contains(&route)
}

fn refuse(request: &Parts, refusal: ApiError) -> Response {
    // Not the path itself, which a careless caller may have put a token in.
    let route = request.extensions.get().map(MatchedPath::as_str);
    tracing::debug!(route, %refusal, "refusing a request");
    refusal.into_response()
}

fn bearer(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim_ascii())
}

fn cannot_tell() -> ApiError {
    ApiError::unavailable(
        "not_ready",
        "this daemon lacks the osdmap that says whether the token is valid, and nothing changed; \
         try again, or use the admin token, which needs none",
    )
}
