//! How a caller reaches a daemon: with which credentials, and by which way.

use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use uuid::Uuid;

use crate::access::entry::{
    HAS_NO_ADMIN_TOKEN, HAS_NO_CLUSTER, HAS_NO_CREDENTIALS, NOT_THAT_DAEMON,
};
use crate::access::keys::{self, Claim};
use crate::handshake::Addressee;
use crate::http::HttpConnection;
use crate::names::Names;
use crate::stream::Stream;
use crate::tunnel::Tunnels;
use crate::{ConnectError, Credentials, Secret, Tunnel, socket};

/// For resolving the name, connecting and the handshakes together.
pub(crate) const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// Opens connections to daemons. The default has no credentials, and reaches only open daemons.
/// One that has credentials never falls back to going without.
#[derive(Clone, Default)]
pub struct Dialer {
    key: Option<(Claim, Arc<ClientConfig>)>,
    tunnels: Option<Arc<Tunnels>>,
    pub(crate) names: Arc<Names>,
}

impl Dialer {
    pub fn with_token(token: &Secret) -> Self {
        Self::proving(Claim::of_token(token.expose()), token)
    }

    pub fn of_daemon(credentials: Option<&Credentials>) -> Self {
        credentials
            .map_or_else(Self::default, |it| Self::proving(Claim::Daemon, &it.cluster_secret))
    }

    /// It then reaches OSDs through these monitors, when `tunnel` says so.
    pub fn tunnelling(self, tunnel: Tunnel, monitors: &[String]) -> Self {
        Self { tunnels: Tunnels::new(tunnel, monitors).map(Arc::new), ..self }
    }

    /// Whether it would reach an OSD at `address` through a monitor, given the OSD's UUID.
    pub fn tunnels_to(&self, address: &str) -> bool {
        self.tunnels.as_ref().is_some_and(|tunnels| tunnels.lead_to(address))
    }

    /// A connection for HTTP requests to `address`, which is `host:port`, where `osd` should be.
    pub async fn http(
        &self,
        address: &str,
        osd: Option<Uuid>,
    ) -> Result<HttpConnection, ConnectError> {
        self.open(address, Addressee { cluster: None, daemon: osd }, async |it| Ok(it)).await
    }

    /// `greet` shares the time that there is for connecting.
    pub(crate) async fn open<T, Greeting: Future<Output = Result<T, ConnectError>>>(
        &self,
        address: &str,
        to: Addressee,
        greet: impl FnOnce(HttpConnection) -> Greeting,
    ) -> Result<T, ConnectError> {
        let tunnel = match (&self.tunnels, to.daemon) {
            (Some(tunnels), Some(osd)) if tunnels.lead_to(address) => {
                Some(tunnels.open(self, to.cluster, osd).await?)
            }
            _ => None,
        };
        in_time(async {
            let connection = match tunnel {
                Some(stream) => self.start(stream, address.to_owned(), to).await?,
                None => self.direct(address, to).await?,
            };
            greet(connection).await
        })
        .await
    }

    pub(crate) async fn direct(
        &self,
        address: &str,
        to: Addressee,
    ) -> Result<HttpConnection, ConnectError> {
        let socket = self.names.connect(address).await.map_err(|error| match error.kind() {
            io::ErrorKind::ConnectionRefused => ConnectError::Refused,
            _ => error.into(),
        })?;
        socket::configure(&socket)?;
        // An open daemon trusts no name but its own, whatever the name resolves to.
        let host = socket.peer_addr()?.to_string();
        self.start(Stream::Plain(socket, None), host, to).await
    }

    fn proving(claim: Claim, secret: &Secret) -> Self {
        Self { key: Some((claim, keys::caller_config(secret.expose()))), ..Self::default() }
    }

    async fn start(
        &self,
        mut stream: Stream,
        host: String,
        to: Addressee,
    ) -> Result<HttpConnection, ConnectError> {
        if let Some((claim, config)) = &self.key {
            let unused_name = ServerName::try_from("shoal").expect("it is a DNS name");
            let connector = TlsConnector::from(config.clone());
            let session =
                connector.with_alpn(claim.offer(to)).connect(unused_name, stream.buffered());
            stream = Stream::tls(session.await.map_err(|error| refusal(error, *claim))?);
        }
        HttpConnection::start(stream, host).await
    }
}

impl fmt::Debug for Dialer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let claim = self.key.as_ref().map(|(claim, _)| claim);
        f.debug_struct("Dialer").field("claim", &claim).field("tunnels", &self.tunnels).finish()
    }
}

pub(crate) async fn in_time<T>(
    connecting: impl Future<Output = Result<T, ConnectError>>,
) -> Result<T, ConnectError> {
    timeout(CONNECT_TIMEOUT, connecting).await.map_err(|_| ConnectError::Timeout)?
}

fn refusal(error: io::Error, claim: Claim) -> ConnectError {
    use rustls::CertificateError::ApplicationVerificationFailure as Mismatch;
    use rustls::Error::{AlertReceived, InvalidCertificate};

    let denied = |message: &str| ConnectError::Denied(message.to_owned());
    let Some(cause) = error.get_ref().and_then(|it| it.downcast_ref()) else { return error.into() };
    match (cause, claim) {
        (AlertReceived(NOT_THAT_DAEMON), _) => {
            ConnectError::WrongDaemon(Addressee::ELSEWHERE.to_owned())
        }
        (AlertReceived(HAS_NO_CLUSTER), _) => {
            ConnectError::Unavailable("the daemon there is not yet in a cluster".to_owned())
        }
        (AlertReceived(HAS_NO_CREDENTIALS), Claim::Daemon) => denied(
            "the daemon there has no cluster secret, and this one has; give every daemon the same \
             --cluster-secret",
        ),
        (AlertReceived(HAS_NO_CREDENTIALS), _) => denied(
            "the daemon there has no credentials, so it cannot prove that it is of the token's \
             cluster; check the address, or leave out --token and SHOAL_TOKEN",
        ),
        (InvalidCertificate(Mismatch), Claim::Daemon) => denied(
            "the daemon there has another cluster secret; check the address, and give every daemon \
             the same --cluster-secret",
        ),
        (InvalidCertificate(Mismatch) | AlertReceived(HAS_NO_ADMIN_TOKEN), _) => denied(
            "the token is not one of that daemon's cluster; check the token, and the address",
        ),
        _ => ConnectError::WrongDaemon(format!("a server that is not Shoal answered ({cause})")),
    }
}
