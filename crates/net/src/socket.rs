//! Socket options, and the step from an upgraded HTTP connection to a framed one.

use std::io;
use std::net::Shutdown;
use std::time::Duration;

use bytes::Bytes;
use hyper::upgrade::Upgraded;
use hyper_util::rt::TokioIo;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpStream;
use tokio_util::sync::CancellationToken;

use crate::stream::Stream;
use crate::{Lane, Receiver, Sender};

/// A frame or a request that moves no further for this long ends its connection. This crate's
/// tests wait it out in real time.
pub(crate) const STALL_TIMEOUT: Duration = Duration::from_secs(if cfg!(test) { 4 } else { 30 });
/// In its place, while others wait for memory that the connection holds.
pub(crate) const CONTENDED_STALL_TIMEOUT: Duration = STALL_TIMEOUT.checked_div(10).unwrap();

const KEEPALIVE: TcpKeepalive =
    TcpKeepalive::new().with_time(Duration::from_secs(10)).with_interval(Duration::from_secs(5));

pub(crate) fn configure(stream: &TcpStream) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let socket = SockRef::from(stream);
    // Keepalive is silent while data is unacknowledged, or unread by an HTTP client.
    #[cfg(target_os = "linux")]
    socket.set_tcp_user_timeout(Some(2 * STALL_TIMEOUT))?;
    socket.set_tcp_keepalive(&KEEPALIVE)
}

/// Both halves watch `closed`, and either may set it.
pub(crate) fn split<Out, In>(
    upgraded: Upgraded,
    lane: Lane,
    closed: CancellationToken,
) -> io::Result<(Sender<Out>, Receiver<In>)> {
    let (stream, already_read) = reclaim(upgraded)?;
    avoid_pacing(stream.socket());
    let (read, write) = stream.split();
    let receiver = Receiver::new(read, &already_read, lane, closed.clone());
    Ok((Sender::spawn(write, lane, closed), receiver))
}

/// BBR, which some hosts use for everything, spreads each burst over time with timers. Requests
/// within a cluster are all bursts. Any process may choose Reno; CUBIC may not be on offer.
#[cfg(target_os = "linux")]
fn avoid_pacing(stream: &TcpStream) {
    let socket = SockRef::from(stream);
    if socket.tcp_congestion().is_ok_and(|name| name.starts_with(b"bbr")) {
        let _ = socket.set_tcp_congestion(b"cubic").or_else(|_| socket.set_tcp_congestion(b"reno"));
    }
}

#[cfg(not(target_os = "linux"))]
fn avoid_pacing(_: &TcpStream) {}

/// Takes a stream back from hyper, with what hyper has read ahead.
pub(crate) fn reclaim(upgraded: Upgraded) -> io::Result<(Stream, Bytes)> {
    let parts = upgraded.downcast::<TokioIo<Stream>>();
    let parts = parts.map_err(|_| io::Error::other("the connection is not this crate's"))?;
    Ok((parts.io.into_inner(), parts.read_buf))
}

/// Tells the other end now, however long the two halves live on.
pub(crate) fn hang_up(stream: &TcpStream, closed: &CancellationToken) {
    closed.cancel();
    // It fails only if the connection is already gone.
    let _ = SockRef::from(stream).shutdown(Shutdown::Both);
}
