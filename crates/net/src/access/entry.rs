//! The start of a connection to a daemon's port: plain, HTTPS, or TLS with Shoal's own keys.

use std::io;
use std::sync::Arc;

use rustls::server::{Acceptor, ClientHello};
use rustls::{AlertDescription, ServerConfig};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio_rustls::LazyConfigAcceptor;

use super::Gate;
use super::keys::{self, Claim};
use crate::http::strangers::Meter;
use crate::stream::Stream;

/// The alerts by which a listener tells Shoal's own callers why it will not shake hands.
pub(crate) const NOT_THAT_DAEMON: AlertDescription = AlertDescription::UnrecognisedName;
pub(crate) const HAS_NO_CREDENTIALS: AlertDescription = AlertDescription::InsufficientSecurity;
pub(crate) const HAS_NO_ADMIN_TOKEN: AlertDescription = AlertDescription::UnknownPSKIdentity;
pub(crate) const HAS_NO_CLUSTER: AlertDescription = AlertDescription::InternalError;

const TLS_HANDSHAKE_RECORD: u8 = 22;
/// An alert record, up to the fatal alert's number.
const FATAL_ALERT: [u8; 6] = [21, 3, 3, 0, 2, 2];

/// How a connection came in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Entry {
    Plain,
    Https,
    /// The handshake has proved this.
    Proven(Claim),
}

impl Gate {
    pub(crate) async fn enter(
        &self,
        socket: TcpStream,
        meter: Meter,
    ) -> io::Result<(Stream, Entry)> {
        let mut first = [0];
        socket.peek(&mut first).await?;
        let stream = Stream::Plain(socket, Some(meter));
        if first != [TLS_HANDSHAKE_RECORD] {
            return Ok((stream, Entry::Plain));
        }
        let mut start = LazyConfigAcceptor::new(Acceptor::default(), stream.buffered()).await?;
        match self.answer(&start.client_hello()) {
            Ok((config, entry)) => Ok((Stream::tls(start.into_stream(config).await?), entry)),
            Err(alert) => {
                start.io.write_all(&[&FATAL_ALERT[..], &[alert.into()]].concat()).await?;
                Err(io::Error::other(format!("it was refused with the alert {alert:?}")))
            }
        }
    }

    fn answer(&self, hello: &ClientHello) -> Result<(Arc<ServerConfig>, Entry), AlertDescription> {
        let offer: Vec<&[u8]> = hello.alpn().into_iter().flatten().collect();
        let Some((claim, addressee)) = Claim::from_offer(&offer) else {
            let certificate = self.certificate().ok_or(AlertDescription::HandshakeFailure)?;
            return Ok((certificate.config(), Entry::Https));
        };
        let identity = self.identity();
        if !addressee.may_be(identity) {
            return Err(NOT_THAT_DAEMON);
        }
        let credentials = self.credentials().ok_or(HAS_NO_CREDENTIALS)?;
        let secret = credentials.secret_of(claim, identity.cluster).ok_or(match claim {
            Claim::Admin => HAS_NO_ADMIN_TOKEN,
            _ => HAS_NO_CLUSTER,
        })?;
        Ok((keys::listener_config(&secret, offer[0]), Entry::Proven(claim)))
    }
}
