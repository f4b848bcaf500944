//! The caller's side of the handshake.

use std::io;

use http::StatusCode;
use tokio_util::sync::CancellationToken;

use crate::dial::CONNECT_TIMEOUT;
use crate::handshake::{WRONG_CLUSTER, WRONG_DAEMON, WRONG_VERSION};
use crate::http::{ApiError, HttpConnection};
use crate::{Dialer, Hello, Identity, PEER_PATH, Receiver, Sender, socket};

#[derive(Debug, thiserror::Error)]
pub enum ConnectError {
    #[error("nothing listens there")]
    Refused,
    #[error("no answer within {CONNECT_TIMEOUT:?}")]
    Timeout,
    /// Another daemon listens there, or something that is not Shoal.
    #[error("{0}")]
    WrongDaemon(String),
    #[error("{0}")]
    WrongCluster(String),
    #[error("{0}")]
    WrongVersion(String),
    /// The credentials are refused, or lacking at one end. A listener that is not the daemon or
    /// the cluster that the caller named says so instead.
    #[error("{0}")]
    Denied(String),
    /// The caller left out a name that this lane requires, and this is what listens there.
    #[error("the connection must name the cluster and the daemon that it is for")]
    Unnamed(Identity),
    /// The daemon takes no such connection now, but may later.
    #[error("{0}")]
    Unavailable(String),
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl Dialer {
    /// Opens a connection to the daemon at `address`, which is `host:port`, and says what it is.
    pub async fn connect<Out, In>(
        &self,
        address: &str,
        hello: Hello,
    ) -> Result<(Identity, Sender<Out>, Receiver<In>), ConnectError> {
        let greet = |http: HttpConnection| http.upgrade(PEER_PATH, hello.to_headers());
        let (headers, upgraded) = Box::pin(self.open(address, hello.addressee(), greet)).await?;
        let identity = Identity::from_headers(&headers)?;
        hello.check(identity)?;
        let (sender, receiver) = socket::split(upgraded, hello.lane, CancellationToken::new())?;
        Ok((identity, sender, receiver))
    }
}

impl From<ApiError> for ConnectError {
    fn from(error: ApiError) -> Self {
        // The text came from the network, and goes to logs and terminals.
        let message = error.message.replace(char::is_control, " ");
        match (&*error.code, error.status) {
            (WRONG_VERSION, _) => Self::WrongVersion(message),
            (WRONG_CLUSTER, _) => Self::WrongCluster(message),
            (WRONG_DAEMON, _) => Self::WrongDaemon(message),
            (_, StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN) => Self::Denied(message),
            _ => Self::Unavailable(message),
        }
    }
}
