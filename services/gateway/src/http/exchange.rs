//! What belongs to one request, and passes by s3s: its headers, its rights, and the two bodies.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::request::Parts;
use http::{Extensions, HeaderMap, Uri};
use parking_lot::Mutex;
use s3s::auth::Credentials;
use shoal_net::Permit;
use tokio::sync::{self, OwnedSemaphorePermit};
use tokio::time::timeout;

use super::payload::Payload;
use super::signature::Signature;
use super::vocabulary::Operation;
use super::{Query, text};
use crate::Grant;
use crate::error::{Fault, Result, fault};
use crate::metrics::Metrics;
use crate::store::reader::Reader;
use crate::store::writer::Source;
use crate::tied::tied;

/// For the rest of a body that is refused, or that nothing wants.
const DISCARD_PATIENCE: Duration = Duration::from_secs(60);
/// s3s gets no others. It refuses values that AWS takes, and panics on the metadata `=?=`.
const PARSED_HEADERS: [&str; 8] = [
    "host",
    "content-length",
    "range",
    "x-amz-copy-source",
    "x-amz-copy-source-range",
    "x-amz-checksum-algorithm",
    "x-amz-checksum-type",
    "x-amz-mp-object-size",
];

pub(crate) struct Exchange {
    pub headers: HeaderMap,
    pub query: Query,
    pub(super) signer: Option<Signer>,
    pub(super) operation: OnceLock<&'static Operation>,
    metrics: Arc<Metrics>,
    admission: OnceLock<Arc<Admission>>,
    payload: sync::Mutex<Payload>,
    xml: OnceLock<(Bytes, Option<Permit>)>,
    answer: Mutex<Option<Body>>,
}

/// Whose signature has proved good.
pub(super) struct Signer {
    pub key: Credentials,
    pub signature: Signature,
}

struct Admission {
    grant: Grant,
    metrics: Arc<Metrics>,
    _turn: OwnedSemaphorePermit,
}

impl Exchange {
    pub(super) fn new(
        headers: HeaderMap,
        query: Query,
        signer: Option<Signer>,
        payload: Payload,
        metrics: Arc<Metrics>,
    ) -> Self {
        let (operation, admission, xml, answer) = Default::default();
        Self {
            headers,
            query,
            signer,
            operation,
            metrics,
            admission,
            payload: payload.into(),
            xml,
            answer,
        }
    }

    pub(crate) fn of(extensions: &Extensions) -> Arc<Self> {
        extensions.get::<Arc<Self>>().expect("the front gives every request one").clone()
    }

    pub(crate) fn may_read(&self, bucket: &str) -> bool {
        self.admission.get().is_some_and(|it| it.grant.covers(bucket))
    }

    pub(crate) async fn payload(&self) -> sync::MutexGuard<'_, Payload> {
        self.payload.lock().await
    }

    /// The first piece is read now, so that a failure can still be an S3 error. After that it cuts
    /// the connection.
    pub(crate) async fn answer_with(self: &Arc<Self>, mut reader: Reader) -> Result {
        let first = reader.next().await?.unwrap_or_default();
        self.metrics.sent_bytes.inc_by(first.len() as u64);
        let body = match reader {
            Reader::Inline(_) => self.holding_turn(first).into(),
            reader => {
                let rest = stream::try_unfold((reader, self.clone()), Self::next_piece);
                Body::from_stream(stream::iter([Ok(self.holding_turn(first))]).chain(rest))
            }
        };
        *self.answer.lock() = Some(body);
        Ok(())
    }

    /// The request keeps its turn until these bytes have been sent.
    pub(super) fn holding_turn(&self, bytes: Bytes) -> Bytes {
        tied(bytes, self.admission.get().cloned())
    }

    pub(super) fn take_answer(&self) -> Option<Body> {
        self.answer.lock().take()
    }

    pub(super) async fn admit(&self, grant: Grant, turn: OwnedSemaphorePermit) -> Result {
        self.metrics.active.inc();
        let metrics = self.metrics.clone();
        self.admission.get_or_init(|| Arc::new(Admission { grant, metrics, _turn: turn }));
        let signed_by = self.signer.as_ref().map(|it| (&it.signature, it.key.secret_key.expose()));
        self.payload().await.prepare(&self.headers, signed_by)
    }

    pub(super) fn set_xml(&self, xml: (Bytes, Option<Permit>)) {
        self.xml.get_or_init(|| xml);
    }

    /// The request with no signature. s3s reads its body only to parse XML, after `set_xml`.
    pub(super) fn for_s3s(self: &Arc<Self>, mut request: Parts) -> Result<s3s::HttpRequest> {
        // A range that cannot be served, such as a list of them, gets the whole object.
        let has_range =
            text(&self.headers, "range").is_some_and(|it| s3s::dto::Range::parse(it).is_ok());
        for name in PARSED_HEADERS.into_iter().filter(|name| has_range || *name != "range") {
            self.headers.get(name).map(|value| request.headers.insert(name, value.clone()));
        }
        let is_ours = |(name, _): &&(String, String)| {
            name == "X-Amz-Signature" || name.starts_with("response-")
        };
        if self.query.iter().any(|pair| is_ours(&pair)) {
            let mut query = form_urlencoded::Serializer::new(String::new());
            let query =
                query.extend_pairs(self.query.iter().filter(|pair| !is_ours(pair))).finish();
            let uri = Uri::try_from(format!("{}?{query}", request.uri.path()));
            request.uri = uri.map_err(|_| fault!(InvalidURI, "the URL is too long"))?;
        }
        request.extensions.insert(self.clone());
        let exchange = self.clone();
        let xml = async move {
            Ok::<_, Fault>(exchange.xml.get().map(|it| it.0.clone()).unwrap_or_default())
        };
        let body = s3s::Body::http_body_unsync(Body::from_stream(stream::once(xml)));
        Ok(http::Request::from_parts(request, body))
    }

    /// Reads what is left, so that the client sees the answer and not a reset. Says whether the
    /// connection may take another request.
    pub(super) async fn finish_body(&self) -> bool {
        let Some(rest) = self.payload().await.take_rest() else { return false };
        timeout(DISCARD_PATIENCE, rest.discard()).await.is_ok()
    }

    async fn next_piece(
        (mut reader, exchange): (Reader, Arc<Self>),
    ) -> Result<Option<(Bytes, (Reader, Arc<Self>))>> {
        let next = reader.next().await;
        let next = next.inspect_err(|fault| tracing::warn!(%fault, "cutting off a download"))?;
        exchange.metrics.sent_bytes.inc_by(next.as_ref().map_or(0, |it| it.len() as u64));
        Ok(next.map(|piece| (exchange.holding_turn(piece), (reader, exchange))))
    }
}

impl Drop for Admission {
    fn drop(&mut self) {
        self.metrics.active.dec();
    }
}
