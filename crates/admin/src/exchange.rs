//! One request to one daemon.

use std::time::Duration;

use anyhow::{Error, Result, anyhow};
use http::{HeaderMap, Method, StatusCode};
use shoal_net::ConnectError;
use shoal_net::http::{Answer, HttpConnection};
use tokio::time::timeout;

/// A daemon that takes longer to answer a probe is taken for hung.
const PROBE_TIMEOUT: Duration = Duration::from_secs(3);
/// Well over the default `client_op_timeout`, after which a daemon itself says what is wrong.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(120);

/// A daemon's answer that is not a success.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Refused {
    status: StatusCode,
    message: String,
}

/// `None` if no daemon answered. Credentials that fail in the TLS handshake count as 401.
pub fn status_of(error: &Error) -> Option<StatusCode> {
    let of_handshake = || is_denial(error).then_some(StatusCode::UNAUTHORIZED);
    error.downcast_ref::<Refused>().map(|refused| refused.status).or_else(of_handshake)
}

pub(crate) fn is_denial(error: &Error) -> bool {
    matches!(error.downcast_ref(), Some(ConnectError::Denied(_)))
}

/// Gives the connection, free for another request, once it has promptly answered `GET path`.
pub(crate) async fn probe(
    connecting: impl Future<Output = Result<HttpConnection, ConnectError>>,
    path: &str,
) -> Result<HttpConnection> {
    let probing = async {
        let mut connection = connecting.await?;
        send(&mut connection, Method::GET, path, Vec::new()).await?.text().await?;
        Ok(connection)
    };
    within(PROBE_TIMEOUT, probing).await?
}

pub(crate) async fn send(
    connection: &mut HttpConnection,
    method: Method,
    path: &str,
    body: Vec<u8>,
) -> Result<Answer> {
    let answer = patiently(connection.send(method, path, HeaderMap::new(), body.into())).await??;
    let status = answer.status();
    if status.is_success() {
        return Ok(answer);
    }
    let message = match answer.refusal().await {
        Ok(Some(refusal)) => refusal.message,
        _ => format!("the answer was {status}, and not from a Shoal daemon"),
    };
    Err(Refused { status, message }.into())
}

pub(crate) async fn patiently<T>(waiting: impl Future<Output = T>) -> Result<T> {
    within(SILENCE_TIMEOUT, waiting).await
}

async fn within<T>(limit: Duration, waiting: impl Future<Output = T>) -> Result<T> {
    timeout(limit, waiting).await.map_err(|_| anyhow!("timed out: no answer within {limit:?}"))
}
