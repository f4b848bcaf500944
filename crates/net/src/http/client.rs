//! HTTP to a daemon, over a connection that a [`crate::Dialer`] has made.

use std::io;

use bytes::Bytes;
use http::header::HOST;
use http::{HeaderMap, Method, Request, Response, StatusCode};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::client::conn::http1;
use hyper::upgrade::Upgraded;
use hyper_util::rt::TokioIo;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use shoal_protocol::api::ErrorBody;
use tokio::time::timeout;

use super::ApiError;
use crate::socket::STALL_TIMEOUT;
use crate::stream::Stream;
use crate::{ConnectError, Identity};

const MAX_TEXT_BYTES: usize = 256 << 20;
const MAX_REFUSAL_BYTES: usize = 64 << 10;
/// What no request's target may hold.
const UNSAFE: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'#').add(b'<').add(b'>').add(b'`');

/// Carries one request at a time. It closes once it and its last [`Answer`] are dropped.
#[derive(Debug)]
pub struct HttpConnection {
    requests: http1::SendRequest<Full<Bytes>>,
    host: String,
}

/// A response whose body has yet to be read.
#[derive(Debug)]
pub struct Answer(Response<Incoming>);

impl HttpConnection {
    /// Waits for as long as the daemon takes to begin its answer.
    pub async fn send(
        &mut self,
        method: Method,
        path: &str,
        headers: HeaderMap,
        body: Bytes,
    ) -> Result<Answer, ConnectError> {
        let path = utf8_percent_encode(path, UNSAFE).to_string();
        let request = Request::builder().method(method).uri(path).header(HOST, &self.host);
        let mut request = request.body(Full::new(body)).map_err(io::Error::other)?;
        request.headers_mut().extend(headers);
        self.requests.ready().await.map_err(broken)?;
        Ok(Answer(self.requests.send_request(request).await.map_err(broken)?))
    }

    pub(crate) async fn start(stream: Stream, host: String) -> Result<Self, ConnectError> {
        let (requests, connection) =
            http1::handshake(TokioIo::new(stream)).await.map_err(broken)?;
        // However it ends, the request in progress hears of it.
        tokio::spawn(connection.with_upgrades());
        Ok(Self { requests, host })
    }

    pub(crate) async fn upgrade(
        mut self,
        path: &str,
        headers: HeaderMap,
    ) -> Result<(HeaderMap, Upgraded), ConnectError> {
        let Answer(mut response) = self.send(Method::GET, path, headers, Bytes::new()).await?;
        let status = response.status();
        if status == StatusCode::SWITCHING_PROTOCOLS {
            let upgraded = hyper::upgrade::on(&mut response).await.map_err(broken)?;
            return Ok((response.into_parts().0.headers, upgraded));
        }
        if status == StatusCode::UPGRADE_REQUIRED
            && let Ok(identity) = Identity::from_headers(response.headers())
        {
            return Err(ConnectError::Unnamed(identity));
        }
        Err(match Answer(response).refusal().await? {
            Some(refusal) => refusal.into(),
            None => {
                ConnectError::WrongDaemon(format!("a server that is not Shoal answered {status}"))
            }
        })
    }
}

impl Answer {
    pub fn status(&self) -> StatusCode {
        self.0.status()
    }

    /// The next piece of the body, or `None` at its end. It waits for as long as that takes.
    pub async fn next(&mut self) -> io::Result<Option<Bytes>> {
        while let Some(frame) = self.0.body_mut().frame().await {
            if let Ok(data) = frame.map_err(io::Error::other)?.into_data() {
                return Ok(Some(data));
            }
        }
        Ok(None)
    }

    /// The whole body, unless it stalls or is longer than `limit`.
    pub async fn bytes(mut self, limit: usize) -> io::Result<Vec<u8>> {
        let mut body = Vec::new();
        while let Some(data) = timeout(STALL_TIMEOUT, self.next()).await?? {
            if body.len() + data.len() > limit {
                return Err(io::Error::new(io::ErrorKind::FileTooLarge, "the answer is too long"));
            }
            body.extend_from_slice(&data);
        }
        Ok(body)
    }

    /// As [`Self::bytes`], for UTF-8 of up to 256 MiB.
    pub async fn text(self) -> io::Result<String> {
        String::from_utf8(self.bytes(MAX_TEXT_BYTES).await?).map_err(io::Error::other)
    }

    /// The error in the body, or `None` if no Shoal daemon wrote it.
    pub async fn refusal(self) -> io::Result<Option<ApiError>> {
        let status = self.status();
        let body = match self.bytes(MAX_REFUSAL_BYTES).await {
            Err(error) if error.kind() == io::ErrorKind::FileTooLarge => return Ok(None),
            body => body?,
        };
        let body = serde_json::from_slice(&body).ok();
        Ok(body.map(|ErrorBody { error }| ApiError::new(status, error.code, error.message)))
    }
}

fn broken(error: hyper::Error) -> ConnectError {
    if error.is_parse() {
        ConnectError::WrongDaemon("a server that does not speak HTTP answered".to_owned())
    } else {
        io::Error::other(error).into()
    }
}
