//! A daemon's one port.

use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::time::Duration;

use axum::body::Body;
use axum::extract::Request;
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Router};
use http::header::CONNECTION;
use http::{HeaderValue, Method, StatusCode};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpSocket, TcpStream, lookup_host};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::seats::{Seat, Seats};
use super::strangers::Meter;
use super::{ApiError, BodyReader};
use crate::access::gate::guard;
use crate::address::is_unspecified;
use crate::{Credentials, Gate, PEER_PATH, socket};

const BACKLOG: u32 = 1024;
const MAX_HEADER_BYTES: usize = 64 << 10;
/// Room for an object's 64 attributes, and as many other headers.
const MAX_HEADERS: usize = 128;
const RESERVE_PATHS: [&str; 3] = [PEER_PATH, "/healthz", "/readyz"];
/// How long a caller on a reserve seat has for its headers, and again for a refused body.
const RESERVE_PATIENCE: Duration = Duration::from_secs(2);
const SHUTDOWN_GRACE: Duration = Duration::from_secs(2);
const ACCEPT_RETRY_PAUSE: Duration = Duration::from_millis(100);

#[derive(Debug, thiserror::Error)]
pub enum BindError {
    #[error("cannot resolve {address:?} ({reason}); give HOST:PORT, such as 127.0.0.1:6800")]
    Unresolved { address: String, reason: io::Error },
    #[error(
        "{0} is not a loopback address, and a daemon with no credentials is open to whoever can \
         reach it; listen on 127.0.0.1, or give it --cluster-secret"
    )]
    NotLoopback(SocketAddr),
    #[error(
        "others cannot reach this daemon at {0}; say where they can, with --advertise HOST:PORT"
    )]
    Unreachable(String),
    #[error("cannot listen on {address} ({reason}); stop what uses that port, or choose another")]
    Unusable { address: SocketAddr, reason: io::Error },
}

/// Listens on `address`, which is `host:port`. With no credentials it must be a loopback address.
pub async fn bind(
    address: &str,
    advertise: Option<&str>,
    credentials: Option<&Credentials>,
) -> Result<TcpListener, BindError> {
    let address = resolve(address, credentials.is_none()).await?;
    let advertised = advertise.map_or_else(|| address.to_string(), str::to_owned);
    if is_unspecified(&advertised) {
        return Err(BindError::Unreachable(advertised));
    }
    listen(address).map_err(|reason| BindError::Unusable { address, reason })
}

/// As [`bind`], for a daemon that tells nobody its address.
pub async fn bind_unadvertised(address: &str, is_open: bool) -> Result<TcpListener, BindError> {
    let address = resolve(address, is_open).await?;
    listen(address).map_err(|reason| BindError::Unusable { address, reason })
}

/// Serves `router`, behind `gate`, until `shutdown`. It then stops listening, gives running requests
/// two seconds to finish, and closes every connection, upgraded ones included.
///
/// It first raises the process's soft limit on open files, which bounds its connections.
pub async fn serve(
    listener: TcpListener,
    router: Router,
    gate: Gate,
    shutdown: impl Future<Output = ()>,
) {
    serve_on(Seats::for_this_process(), listener, router, gate, shutdown).await;
}

/// As [`serve`], but `gate` only shakes hands. The router checks each request itself, and tells
/// its [`Visitor`](super::Visitor) the result.
pub async fn serve_unguarded(
    listener: TcpListener,
    router: Router,
    gate: Gate,
    grace: Duration,
    shutdown: impl Future<Output = ()>,
) {
    run(Seats::for_this_process(), listener, router, gate, grace, shutdown).await;
}

pub(crate) async fn serve_on(
    seats: Seats,
    listener: TcpListener,
    router: Router,
    gate: Gate,
    shutdown: impl Future<Output = ()>,
) {
    tracing::trace!(?router, "serving these routes");
    let router = router.fallback(no_such_route).method_not_allowed_fallback(wrong_method);
    let router = router.layer(middleware::from_fn_with_state(gate.clone(), guard));
    run(seats, listener, router, gate, SHUTDOWN_GRACE, shutdown).await;
}

async fn run(
    seats: Seats,
    listener: TcpListener,
    router: Router,
    gate: Gate,
    grace: Duration,
    shutdown: impl Future<Output = ()>,
) {
    let reserve_router = router.clone().layer(middleware::from_fn(serve_in_reserve));
    let (draining, ended) = (CancellationToken::new(), CancellationToken::new());
    let _end_on_return = ended.clone().drop_guard();
    let connections = TaskTracker::new();

    let accepting = async {
        while let Some(vacancy) = seats.vacancy().await {
            let stream = accept(&listener).await;
            let seat = seats.take(vacancy, ended.clone());
            let router = if seat.is_reserve() { &reserve_router } else { &router };
            let (router, gate, draining) = (router.clone(), gate.clone(), draining.child_token());
            let serving = async move {
                let visit = seat.visit.clone();
                tokio::select! {
                    biased;
                    () = serve_one(stream, router, gate, seat, draining) => {}
                    () = visit.outstayed() => tracing::debug!("cutting off a slow stranger"),
                }
            };
            connections.spawn(ended.child_token().run_until_cancelled_owned(serving));
        }
    };
    tokio::select! {
        () = accepting => {}
        () = gate.keep_certificate_current() => {}
        () = shutdown => {}
    }
    drop(listener);
    draining.cancel();
    connections.close();
    if timeout(grace, connections.wait()).await.is_err() {
        tracing::debug!(connections = connections.len(), "cutting off unfinished requests");
    }
}

async fn resolve(address: &str, is_open: bool) -> Result<SocketAddr, BindError> {
    let resolved = lookup_host(address).await.and_then(|found| {
        found.min_by_key(SocketAddr::is_ipv6).ok_or_else(|| io::ErrorKind::NotFound.into())
    });
    match resolved {
        Ok(address) if is_open && !address.ip().is_loopback() => {
            Err(BindError::NotLoopback(address))
        }
        Ok(address) => Ok(address),
        Err(reason) => Err(BindError::Unresolved { address: address.to_owned(), reason }),
    }
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

async fn accept(listener: &TcpListener) -> TcpStream {
    loop {
        match listener.accept().await {
            Ok((stream, _)) if socket::configure(&stream).is_ok() => return stream,
            Ok(_already_gone) => {}
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                sleep(ACCEPT_RETRY_PAUSE).await;
            }
        }
    }
}

async fn serve_one(
    socket: TcpStream,
    router: Router,
    gate: Gate,
    seat: Seat,
    draining: CancellationToken,
) {
    let router = TowerToHyperService::new(router);
    let patience = if seat.is_reserve() { RESERVE_PATIENCE } else { socket::STALL_TIMEOUT };
    let entering = Box::pin(timeout(patience, gate.enter(socket, Meter::new(seat.visit.clone()))));
    let (stream, entry) = match draining.run_until_cancelled(entering).await {
        Some(Ok(Ok(entered))) => entered,
        Some(Ok(Err(error))) => return tracing::debug!(%error, "a TLS handshake failed"),
        Some(Err(_)) | None => return,
    };
    let service = service_fn(move |mut request: Request<Incoming>| {
        request.extensions_mut().insert(seat.clone());
        request.extensions_mut().insert(entry);
        router.call(request)
    });
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        // This also ends a connection that is idle between requests.
        .header_read_timeout(patience)
        .max_header_size(MAX_HEADER_BYTES)
        .max_headers(MAX_HEADERS)
        .serve_connection(TokioIo::new(stream), service)
        .with_upgrades();
    let mut connection = pin!(connection);
    let result = match draining.run_until_cancelled(connection.as_mut()).await {
        Some(result) => result,
        None => {
            connection.as_mut().graceful_shutdown();
            connection.await
        }
    };
    if let Err(error) = result {
        tracing::debug!(%error, "an HTTP connection failed");
    }
}

/// Only an upgraded connection keeps a reserve seat.
async fn serve_in_reserve(
    Extension(seat): Extension<Seat>,
    request: Request,
    next: Next,
) -> Response {
    // No route that is served here takes a body, so nothing further in gets to wait for one.
    let (parts, body) = request.into_parts();
    seat.visit.discard(BodyReader::new(body), RESERVE_PATIENCE).await;
    let mut response = if RESERVE_PATHS.contains(&parts.uri.path()) {
        next.run(Request::from_parts(parts, Body::empty())).await
    } else {
        let message = "this daemon has too many connections, and nothing changed; try again, use \
                       fewer connections, or raise its limit on open files";
        ApiError::unavailable("busy", message).into_response()
    };
    if response.status() != StatusCode::SWITCHING_PROTOCOLS {
        close_after(&mut response);
    }
    response
}

pub(crate) fn close_after(response: &mut Response) {
    response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
}

async fn no_such_route(body: Body) -> ApiError {
    BodyReader::new(body).discard().await;
    ApiError::not_found(
        "no_such_route",
        "this daemon has no such route; OSDs serve objects, and monitors the cluster's state",
    )
}

async fn wrong_method(method: Method, body: Body) -> ApiError {
    BodyReader::new(body).discard().await;
    let message =
        format!("this route does not take {method}; the Allow header lists what it takes");
    ApiError::new(StatusCode::METHOD_NOT_ALLOWED, "method_not_allowed", message)
}
