//! HTTP to one daemon, as a client sends it and as bytes on a socket.

use std::net::SocketAddr;

use bytes::Bytes;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::header::HeaderMap;
use serde::de::DeserializeOwned;
use shoal_protocol::api::ErrorBody;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::PATIENCE;

#[derive(Clone)]
pub(crate) struct Http {
    client: reqwest::Client,
    token: Option<String>,
    pub(crate) address: SocketAddr,
}

pub(crate) struct Reply {
    request: String,
    pub(crate) status: u16,
    headers: HeaderMap,
    pub(crate) body: Bytes,
}

/// For what no well-behaved client would send.
pub(crate) struct Wire(TcpStream);

impl Http {
    pub(crate) fn new(address: SocketAddr) -> Self {
        Self {
            client: reqwest::Client::builder().no_proxy().timeout(PATIENCE).build().unwrap(),
            token: None,
            address,
        }
    }

    pub(crate) fn with_token(&self, token: Option<&str>) -> Self {
        Self { token: token.map(str::to_owned), ..self.clone() }
    }

    /// With the same token.
    pub(crate) fn at(&self, address: SocketAddr) -> Self {
        Self { address, ..self.clone() }
    }

    /// `request` is a method and a path.
    pub(crate) async fn try_send(
        &self,
        request: &str,
        headers: &[(&str, &str)],
        body: impl Into<Bytes>,
    ) -> reqwest::Result<Reply> {
        let (method, path) = request.split_once(' ').unwrap();
        let builder =
            self.client.request(method.parse().unwrap(), format!("http://{}{path}", self.address));
        let builder =
            headers.iter().fold(builder, |builder, (name, value)| builder.header(*name, *value));
        let builder = self.token.iter().fold(builder, |builder, token| builder.bearer_auth(token));
        let response = builder.body(body.into()).send().await?;
        let (status, headers) = (response.status().as_u16(), response.headers().clone());
        let request = request.chars().take(200).collect();
        Ok(Reply { request, status, headers, body: response.bytes().await? })
    }

    pub(crate) async fn send(
        &self,
        request: &str,
        headers: &[(&str, &str)],
        body: impl Into<Bytes>,
    ) -> Reply {
        self.try_send(request, headers, body).await.unwrap()
    }

    pub(crate) async fn call(&self, request: &str) -> Reply {
        self.send(request, &[], "").await
    }

    pub(crate) async fn try_get<T: DeserializeOwned>(&self, path: &str) -> Result<T, String> {
        let reply = self.try_send(&format!("GET {path}"), &[], "").await;
        let reply = reply.map_err(|error| format!("{error:?}"))?;
        if reply.is_success() { Ok(reply.json()) } else { Err(format!("{reply:?}")) }
    }
}

impl Reply {
    pub(crate) fn is_success(&self) -> bool {
        (200..300).contains(&self.status)
    }

    #[track_caller]
    pub(crate) fn ok(self) -> Self {
        assert!(self.is_success(), "{self:?}");
        self
    }

    #[track_caller]
    pub(crate) fn json<T: DeserializeOwned>(&self) -> T {
        serde_json::from_slice(&self.body).unwrap_or_else(|error| panic!("{error}: {self:?}"))
    }

    pub(crate) fn text(&self) -> &str {
        std::str::from_utf8(&self.body).unwrap()
    }

    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| std::str::from_utf8(value.as_bytes()).unwrap())
    }

    #[track_caller]
    pub(crate) fn etag(&self) -> String {
        self.header("etag").unwrap_or_else(|| panic!("no ETag: {self:?}")).to_owned()
    }

    /// It is the contract's error, with this status. Gives the message.
    #[track_caller]
    pub(crate) fn refused(&self, status: u16) -> String {
        assert_eq!(self.status, status, "{self:?}");
        let ErrorBody { error } = self.json();
        assert!(!error.code.is_empty() && !error.message.is_empty(), "{self:?}");
        assert_eq!(self.header("retry-after").is_some(), status == 503, "{self:?}");
        error.message
    }
}

impl std::fmt::Debug for Reply {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let body = String::from_utf8_lossy(&self.body[..self.body.len().min(500)]);
        write!(f, "{} gave {}: {body}", self.request, self.status)
    }
}

impl Wire {
    /// Sends the head of a request. Each of `headers` is a whole line.
    pub(crate) async fn open(address: SocketAddr, request: &str, headers: &[&str]) -> Self {
        let mut wire = Self(TcpStream::connect(address).await.unwrap());
        let headers: String = headers.iter().map(|line| format!("{line}\r\n")).collect();
        wire.send(format!("{request} HTTP/1.1\r\nHost: {address}\r\n{headers}\r\n").as_bytes())
            .await;
        wire
    }

    pub(crate) async fn send(&mut self, bytes: &[u8]) {
        self.0.write_all(bytes).await.unwrap();
    }

    /// Whether anything comes back for these bytes.
    pub(crate) async fn try_exchange(&mut self, bytes: &[u8]) -> bool {
        self.0.write_all(bytes).await.is_ok()
            && matches!(timeout(PATIENCE, self.0.read(&mut [0; 4096])).await.unwrap(), Ok(1..))
    }

    pub(crate) async fn finish_sending(&mut self) {
        self.0.shutdown().await.unwrap();
    }

    /// Reads the head of the response.
    pub(crate) async fn status(&mut self) -> u16 {
        let mut head = Vec::new();
        while !head.ends_with(b"\r\n\r\n") {
            head.push(timeout(PATIENCE, self.0.read_u8()).await.unwrap().unwrap());
        }
        std::str::from_utf8(&head[9..12]).unwrap().parse().unwrap()
    }

    /// Waits for the daemon to close the connection, and gives what it sent first.
    pub(crate) async fn closed(mut self) -> Vec<u8> {
        let mut rest = Vec::new();
        // A reset is a close too.
        let _ = timeout(PATIENCE, self.0.read_to_end(&mut rest)).await.expect("it stayed open");
        rest
    }
}

pub(crate) fn encode(text: &str) -> String {
    utf8_percent_encode(text, NON_ALPHANUMERIC).to_string()
}
