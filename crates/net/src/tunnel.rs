//! The way to an OSD through a monitor, for a caller that can reach only the monitor.
//!
//! The monitor passes bytes on, and the caller and the OSD shake hands inside as they always do.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering};

use axum::extract::FromRequestParts;
use axum::response::{IntoResponse, Response};
use http::header::{CONNECTION, UPGRADE};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, StatusCode};
use hyper_util::rt::TokioIo;
use shoal_map::ClusterId;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, split};
use tokio::net::TcpStream;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::sleep;
use uuid::Uuid;

use crate::accept::Handover;
use crate::address::is_loopback;
use crate::dial::in_time;
use crate::handshake::Addressee;
use crate::http::ApiError;
use crate::stream::Stream;
use crate::{ConnectError, Dialer, socket};

/// The route at which a monitor takes tunnels, by `GET`. The OSD is named by its id or its UUID.
pub const TUNNEL_PATH: &str = "/v1/tunnel/{osd}";

const PROTOCOL: &str = "shoal-tunnel/1";
const BUFFER_BYTES: usize = 64 << 10;

/// When a client reaches OSDs through a monitor.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Tunnel {
    /// When the monitor's address is loopback and the OSD's is not, as with a forwarded port.
    #[default]
    Auto,
    Always,
    Never,
}

/// An extractor for `GET` [`TUNNEL_PATH`].
#[derive(Debug)]
pub struct TunnelRequest(Handover);

/// The caller's side.
#[derive(Debug)]
pub(crate) struct Tunnels {
    is_forced: bool,
    monitors: Vec<String>,
    /// Which monitor last served.
    favourite: AtomicUsize,
}

impl TunnelRequest {
    /// Joins the caller to `address` until either hangs up or the caller's token is revoked.
    pub async fn accept(self, address: &str, permit: OwnedSemaphorePermit) -> Response {
        let connecting = async {
            let far = TcpStream::connect(address).await?;
            socket::configure(&far)?;
            Ok(far)
        };
        let far = match in_time(connecting).await {
            Ok(far) => far,
            Err(error) => {
                let message = format!("this monitor cannot reach the OSD ({error}); try again");
                return ApiError::unavailable("unreachable", message).into_response();
            }
        };
        self.0.spawn(async move |near, closed| {
            let joined = closed.run_until_cancelled(join(TokioIo::new(near), far)).await;
            drop(permit);
            joined.unwrap_or(Ok(()))
        });
        (StatusCode::SWITCHING_PROTOCOLS, headers()).into_response()
    }
}

impl<S: Sync> FromRequestParts<S> for TunnelRequest {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, ApiError> {
        let is_upgrade = parts.headers.get(UPGRADE).is_some_and(|it| it == PROTOCOL);
        Handover::take(parts).filter(|_| is_upgrade).map(Self).ok_or_else(|| {
            let message = format!("this route takes only an upgrade to {PROTOCOL}");
            ApiError::bad_request("bad_handshake", message)
        })
    }
}

impl Tunnels {
    pub(crate) fn new(tunnel: Tunnel, monitors: &[String]) -> Option<Self> {
        let is_usable = |monitor: &&String| match tunnel {
            Tunnel::Auto => is_loopback(monitor),
            Tunnel::Always => true,
            Tunnel::Never => false,
        };
        let monitors: Vec<String> = monitors.iter().filter(is_usable).cloned().collect();
        let is_forced = tunnel == Tunnel::Always;
        (!monitors.is_empty()).then(|| Self { is_forced, monitors, favourite: 0.into() })
    }

    pub(crate) fn lead_to(&self, address: &str) -> bool {
        self.is_forced || !is_loopback(address)
    }

    /// Tries each monitor in turn.
    pub(crate) async fn open(
        &self,
        dialer: &Dialer,
        cluster: Option<ClusterId>,
        osd: Uuid,
    ) -> Result<Stream, ConnectError> {
        let path = TUNNEL_PATH.replace("{osd}", &osd.to_string());
        let (first, count) = (self.favourite.load(Ordering::Relaxed), self.monitors.len());
        let mut failure = ConnectError::Refused;
        for index in (first..first + count).map(|index| index % count) {
            let to = Addressee { cluster, daemon: None };
            let opening = async {
                let monitor = dialer.direct(&self.monitors[index], to).await?;
                socket::reclaim(monitor.upgrade(&path, headers()).await?.1).map_err(Into::into)
            };
            match in_time(opening).await {
                // The caller speaks first, so nothing can have been read ahead.
                Ok((stream, _)) => {
                    self.favourite.store(index, Ordering::Relaxed);
                    return Ok(stream);
                }
                Err(ConnectError::Refused) => {}
                Err(error) => failure = error,
            }
        }
        Err(match failure {
            ConnectError::Denied(_) => failure,
            _ => ConnectError::Unavailable(format!("no monitor gives a tunnel to it: {failure}")),
        })
    }
}

/// Neither end can keep a tunnel that the other has left.
async fn join(caller: impl AsyncRead + AsyncWrite, mut osd: TcpStream) -> io::Result<()> {
    let ((from_caller, to_caller), (from_osd, to_osd)) = (split(caller), osd.split());
    let asking = async {
        pass_on(from_caller, to_osd).await?;
        // For the last answers.
        sleep(socket::STALL_TIMEOUT).await;
        Ok(())
    };
    tokio::select! {
        ended = pass_on(from_osd, to_caller) => ended,
        ended = asking => ended,
    }
}

async fn pass_on(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
) -> io::Result<()> {
    let mut buffer = Vec::with_capacity(BUFFER_BYTES);
    while from.read_buf(&mut buffer).await? > 0 {
        to.write_all(&buffer).await?;
        to.flush().await?;
        buffer.clear();
    }
    to.shutdown().await
}

fn headers() -> HeaderMap {
    let pairs = [(CONNECTION, "upgrade"), (UPGRADE, PROTOCOL)];
    pairs.into_iter().map(|(name, value)| (name, HeaderValue::from_static(value))).collect()
}
