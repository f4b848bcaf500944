//! What belongs to one request, and passes by s3s: its body, its rights, and its answer's body.

use std::sync::{Arc, OnceLock};

use axum::body::{Body, HttpBody};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::request::Parts;
use http::{Extensions, HeaderMap};
use parking_lot::Mutex;
use s3s::auth::SecretKey;
use shoal_net::Budget;
use shoal_net::http::Visitor;
use tokio::sync::{self, OwnedSemaphorePermit};

use super::payload::{Claims, Payload};
use super::signature::Signature;
use super::vocabulary::Operation;
use crate::Grant;
use crate::error::{Fault, Result, fault, require};
use crate::metrics::Metrics;
use crate::store::SMALL_BYTES;
use crate::store::reader::Reader;
use crate::store::writer::{Source, read_whole};

/// Enough for 10,000 parts with checksums, or 1,000 of the longest keys.
const MAX_XML_BYTES: u64 = 4 << 20;

pub(crate) struct Exchange {
    pub query: Vec<(String, String)>,
    visitor: Visitor,
    metrics: Arc<Metrics>,
    has_body: bool,
    signature: OnceLock<Option<Signature>>,
    /// Set once the signature has proved good, even for an operation that is unknown.
    operation: OnceLock<Option<&'static Operation>>,
    admission: OnceLock<(Grant, OwnedSemaphorePermit)>,
    payload: sync::Mutex<Payload>,
    xml: Arc<Mutex<Bytes>>,
    answer: Mutex<Option<Body>>,
}

impl Exchange {
    pub(super) fn new(
        request: &Parts,
        body: Body,
        visitor: Visitor,
        metrics: Arc<Metrics>,
    ) -> Self {
        let query = form_urlencoded::parse(request.uri.query().unwrap_or_default().as_bytes());
        Self {
            query: query.into_owned().collect(),
            visitor,
            metrics,
            has_body: !body.is_end_stream(),
            signature: OnceLock::new(),
            operation: OnceLock::new(),
            admission: OnceLock::new(),
            payload: Payload::new(&request.headers, body).into(),
            xml: Arc::default(),
            answer: Mutex::default(),
        }
    }

    pub(crate) fn of(extensions: &Extensions) -> Arc<Self> {
        extensions.get::<Arc<Self>>().expect("the front gives every request one").clone()
    }

    pub(crate) fn may_read(&self, bucket: &str) -> bool {
        self.admission.get().is_some_and(|(grant, _)| grant.covers(bucket))
    }

    pub(crate) async fn payload(&self) -> sync::MutexGuard<'_, Payload> {
        self.payload.lock().await
    }

    /// The first piece is read now, so that a failure can still be an S3 error. After that it cuts
    /// the connection. The request keeps its turn until the last piece.
    pub(crate) async fn answer_with(self: &Arc<Self>, mut reader: Reader) -> Result {
        let first = reader.next().await?.unwrap_or_default();
        self.metrics.sent_bytes.inc_by(first.len() as u64);
        let body = match reader {
            Reader::Inline(_) => first.into(),
            reader => {
                let rest = stream::try_unfold((reader, self.clone()), Self::next_piece);
                Body::from_stream(stream::iter([Ok(first)]).chain(rest))
            }
        };
        *self.answer.lock() = Some(body);
        Ok(())
    }

    pub(super) fn take_answer(&self) -> Option<Body> {
        self.answer.lock().take()
    }

    pub(super) fn set_signature(&self, signature: Option<Signature>) {
        self.signature.get_or_init(|| signature);
    }

    pub(super) fn recognise(&self, operation: Option<&'static Operation>) {
        self.visitor.excuse();
        self.operation.get_or_init(|| operation);
    }

    pub(super) fn operation(&self) -> Option<&'static Operation> {
        *self.operation.get()?
    }

    pub(super) async fn admit(
        &self,
        grant: Grant,
        turn: OwnedSemaphorePermit,
        headers: &HeaderMap,
        secret: Option<&SecretKey>,
    ) -> Result {
        self.metrics.active.inc();
        self.admission.get_or_init(|| (grant, turn));
        let signature = self.signature.get().and_then(Option::as_ref);
        self.payload().await.prepare(headers, signature.zip(secret.map(SecretKey::expose)))
    }

    pub(super) async fn read_xml(
        &self,
        headers: &HeaderMap,
        has_own_checksum: bool,
        large: &Budget,
    ) -> Result {
        let mut payload = self.payload().await;
        require!(!payload.is_chunked(), NotImplemented, "XML cannot be sent as aws-chunked");
        let size = if self.has_body { payload.size()? } else { 0 };
        require!(
            size <= MAX_XML_BYTES,
            MaxMessageLengthExceeded,
            "an XML body has at most {MAX_XML_BYTES} bytes"
        );
        let room = if size > SMALL_BYTES { Some(large.reserve(size as usize).await) } else { None };
        let claims = if has_own_checksum { Claims::of(headers)? } else { Claims::of_md5(headers)? };
        let (xml, summary) = read_whole(&mut *payload, size as usize, claims.algorithm).await?;
        claims.check(&summary, &payload)?;
        // s3s would leave the section out, and so delete another key than the one that is meant.
        if xml.windows(3).any(|it| it == b"<![" || it == b"<!D") {
            return Err(fault!(MalformedXML, "CDATA and DOCTYPE are not supported"));
        }
        *self.xml.lock() = room.into_iter().fold(xml, |xml, room| room.attach(xml));
        Ok(())
    }

    /// What s3s gets for a body. It reads it only to parse XML, and only after `read_xml`.
    pub(super) fn xml_body(&self) -> s3s::Body {
        if !self.has_body {
            return s3s::Body::empty();
        }
        let xml = self.xml.clone();
        let later = stream::once(async move { Ok::<_, Fault>(std::mem::take(&mut *xml.lock())) });
        s3s::Body::http_body_unsync(Body::from_stream(later))
    }

    /// Reads what is left, so that the client sees the answer and not a reset. Says whether the
    /// connection may take another request.
    pub(super) async fn finish_body(&self) -> bool {
        let Some(rest) = self.payload().await.take_rest() else { return false };
        if self.operation.get().is_some() {
            rest.discard().await;
            return true;
        }
        self.visitor.discard(rest).await;
        !self.has_body && self.visitor.may_ask_again()
    }

    async fn next_piece(
        (mut reader, exchange): (Reader, Arc<Self>),
    ) -> Result<Option<(Bytes, (Reader, Arc<Self>))>> {
        let next = reader.next().await;
        let next = next.inspect_err(|fault| tracing::warn!(%fault, "cutting off a download"))?;
        exchange.metrics.sent_bytes.inc_by(next.as_ref().map_or(0, |it| it.len() as u64));
        Ok(next.map(|piece| (piece, (reader, exchange))))
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        if self.admission.get().is_some() {
            self.metrics.active.dec();
        }
    }
}
