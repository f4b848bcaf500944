//! The caller's side of the handshake.

use std::io;
use std::pin::pin;
use std::time::Duration;

use bytes::Bytes;
use http::header::HOST;
use http::{Request, Response, StatusCode};
use http_body_util::{BodyExt, Empty, Limited};
use hyper::body::Incoming;
use hyper::client::conn::http1;
use hyper::upgrade::Upgraded;
use hyper_util::rt::TokioIo;
use shoal_protocol::api::ErrorBody;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use crate::handshake::{WRONG_CLUSTER, WRONG_DAEMON, WRONG_VERSION};
use crate::http::ApiError;
use crate::{Hello, Identity, PEER_PATH, Receiver, Sender, socket};

/// For resolving the name, connecting and the handshake together.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_REFUSAL_BYTES: usize = 4096;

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
    /// The caller left out a name that this lane requires, and this is what listens there.
    #[error("the connection must name the cluster and the daemon that it is for")]
    Unnamed(Identity),
    /// The daemon takes no such connection now, but may later.
    #[error("{0}")]
    Unavailable(String),
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// Opens a connection to the daemon at `address`, which is `host:port`, and says what it is.
pub async fn connect<Out, In>(
    address: &str,
    hello: Hello,
) -> Result<(Identity, Sender<Out>, Receiver<In>), ConnectError> {
    let handshake = timeout(CONNECT_TIMEOUT, handshake(address, hello));
    let (identity, upgraded) = handshake.await.map_err(|_| ConnectError::Timeout)??;
    let (sender, receiver) = socket::split(upgraded, hello.lane, CancellationToken::new())?;
    Ok((identity, sender, receiver))
}

async fn handshake(address: &str, hello: Hello) -> Result<(Identity, Upgraded), ConnectError> {
    let mut request = (Request::get(PEER_PATH).header(HOST, address).body(Empty::<Bytes>::new()))
        .map_err(io::Error::other)?;
    request.headers_mut().extend(hello.to_headers());

    let stream = TcpStream::connect(address).await.map_err(|error| match error.kind() {
        io::ErrorKind::ConnectionRefused => ConnectError::Refused,
        _ => error.into(),
    })?;
    socket::configure(&stream)?;
    let (mut requests, connection) =
        http1::handshake(TokioIo::new(stream)).await.map_err(broken)?;
    let mut exchange = pin!(async {
        let response = requests.send_request(request).await.map_err(broken)?;
        if response.status() != StatusCode::SWITCHING_PROTOCOLS {
            return Err(refusal_in(response).await);
        }
        let identity = Identity::from_headers(response.headers()).map_err(refusal)?;
        hello.check(identity).map_err(refusal)?;
        Ok((identity, hyper::upgrade::on(response).await.map_err(broken)?))
    });
    tokio::select! {
        result = &mut exchange => result,
        // However the HTTP connection ends, the exchange hears of it.
        _ = connection.with_upgrades() => exchange.await,
    }
}

async fn refusal_in(response: Response<Incoming>) -> ConnectError {
    let status = response.status();
    if status == StatusCode::UPGRADE_REQUIRED
        && let Ok(identity) = Identity::from_headers(response.headers())
    {
        return ConnectError::Unnamed(identity);
    }
    let body = match Limited::new(response.into_body(), MAX_REFUSAL_BYTES).collect().await {
        Ok(body) => body.to_bytes(),
        Err(error) if error.is::<hyper::Error>() => return io::Error::other(error).into(),
        Err(_too_long) => Bytes::new(),
    };
    match serde_json::from_slice(&body) {
        Ok(ErrorBody { error }) => refusal(ApiError::new(status, error.code, error.message)),
        Err(_) => {
            ConnectError::WrongDaemon(format!("a server that is not Shoal answered {status}"))
        }
    }
}

fn refusal(error: ApiError) -> ConnectError {
    // The text came from the network, and goes to logs and terminals.
    let message = error.message.replace(char::is_control, " ");
    match &*error.code {
        WRONG_VERSION => ConnectError::WrongVersion(message),
        WRONG_CLUSTER => ConnectError::WrongCluster(message),
        WRONG_DAEMON => ConnectError::WrongDaemon(message),
        _ => ConnectError::Unavailable(message),
    }
}

fn broken(error: hyper::Error) -> ConnectError {
    if error.is_parse() {
        ConnectError::WrongDaemon("a server that does not speak HTTP answered".to_owned())
    } else {
        io::Error::other(error).into()
    }
}
