//! A request's body, and all that its headers say that it must be.

use axum::body::Body;
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, EXPECT};
use http::{HeaderMap, StatusCode};
use ring::digest::{Context, SHA256};
use shoal_net::http::BodyReader;

use super::chunks::{Chunks, Signer};
use super::signature::{PAYLOAD_HASH, Signature};
use crate::checksum::{Algorithm, Checksum, Summary};
use crate::error::{Fault, Result, fault, require};
use crate::store::writer::Source;

/// Of one PUT or one part.
pub(crate) const MAX_BYTES: u64 = 5 << 30;

pub(crate) struct Payload {
    body: Option<BodyReader>,
    /// The client sends the body only once it is asked for.
    is_awaiting_continue: bool,
    size: Option<u64>,
    rest: Bytes,
    chunks: Option<Chunks>,
    sha256: Option<(Context, Vec<u8>)>,
}

/// The checksums that a request gives for its body.
pub(crate) struct Claims {
    md5: Option<Vec<u8>>,
    pub algorithm: Option<Algorithm>,
    checksum: Option<Checksum>,
    is_in_trailer: bool,
}

impl Payload {
    pub(super) fn new(headers: &HeaderMap, body: Body) -> Self {
        Self {
            body: Some(BodyReader::new(body)),
            is_awaiting_continue: headers.contains_key(EXPECT),
            size: None,
            rest: Bytes::new(),
            chunks: None,
            sha256: None,
        }
    }

    /// With no signature, as on an open gateway, those of the chunks go unchecked too.
    pub(super) fn prepare(
        &mut self,
        headers: &HeaderMap,
        signed_by: Option<(&Signature, &str)>,
    ) -> Result {
        let signer = || signed_by.map(|(signature, secret)| Signer::new(signature, secret));
        match text(headers, PAYLOAD_HASH) {
            None | Some("UNSIGNED-PAYLOAD") => {}
            Some("STREAMING-UNSIGNED-PAYLOAD-TRAILER") => self.chunks = Some(Chunks::new(None)),
            Some(
                "STREAMING-AWS4-HMAC-SHA256-PAYLOAD" | "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER",
            ) => self.chunks = Some(Chunks::new(signer())),
            Some(hash) => {
                let hash = hex::decode(hash);
                let hash = hash.map_err(|_| fault!(InvalidArgument, "{PAYLOAD_HASH} is not valid"));
                self.sha256 = Some((Context::new(&SHA256), hash?));
            }
        }
        let codings = headers.get_all(CONTENT_ENCODING).iter().flat_map(|it| it.to_str());
        require!(
            self.is_chunked()
                || !codings.flat_map(|it| it.split(',')).any(|it| it.trim() == "aws-chunked"),
            InvalidArgument,
            "an aws-chunked body needs a {PAYLOAD_HASH} that starts with STREAMING"
        );
        let length = match self.chunks {
            Some(_) => "x-amz-decoded-content-length",
            None => CONTENT_LENGTH.as_str(),
        };
        self.size = text(headers, length).and_then(|it| it.parse().ok());
        Ok(())
    }

    pub(crate) fn size(&self) -> Result<u64> {
        let size =
            self.size.ok_or_else(|| fault!(MissingContentLength, "give the body's length"))?;
        require!(size <= MAX_BYTES, EntityTooLarge, "one request takes at most 5 GiB; use parts");
        Ok(size)
    }

    pub(super) fn is_chunked(&self) -> bool {
        self.chunks.is_some()
    }

    /// `None` if the client was never asked for the body, and may or may not send it.
    pub(super) fn take_rest(&mut self) -> Option<BodyReader> {
        self.body.take().filter(|_| !self.is_awaiting_continue)
    }

    fn finish(&mut self) -> Result {
        self.chunks.iter().try_for_each(Chunks::finish)?;
        if self.sha256.take().is_some_and(|(hash, claimed)| hash.finish().as_ref() != claimed) {
            let message = format!("the body does not match {PAYLOAD_HASH}; nothing is stored");
            return Err(Fault::custom(
                StatusCode::BAD_REQUEST,
                "XAmzContentSHA256Mismatch",
                message,
            ));
        }
        Ok(())
    }
}

impl Source for Payload {
    async fn next(&mut self) -> Result<Option<Bytes>> {
        loop {
            let data = match &mut self.chunks {
                Some(chunks) => chunks.decode(&mut self.rest)?,
                None => std::mem::take(&mut self.rest),
            };
            if !data.is_empty() {
                self.sha256.iter_mut().for_each(|(hash, _)| hash.update(&data));
                return Ok(Some(data));
            }
            let Some(body) = &mut self.body else { return Ok(None) };
            match body.next().await {
                Ok(Some(more)) => (self.rest, self.is_awaiting_continue) = (more, false),
                Ok(None) => return self.finish().map(|()| None),
                Err(_) if body.has_stalled() => {
                    return Err(fault!(RequestTimeout, "the body stalled"));
                }
                Err(_) => return Err(fault!(IncompleteBody, "the body was cut off")),
            }
        }
    }
}

impl Claims {
    pub(crate) fn of(headers: &HeaderMap) -> Result<Self> {
        let mut claims = Self { checksum: Self::in_headers(headers)?, ..Self::of_md5(headers)? };
        let trailer = text(headers, "x-amz-trailer").map(|name| {
            let name = name.trim().to_ascii_lowercase();
            Algorithm::named(name.strip_prefix("x-amz-checksum-").unwrap_or("?"))
        });
        let announced = ["x-amz-sdk-checksum-algorithm", "x-amz-checksum-algorithm"];
        let announced = announced.into_iter().filter_map(|name| text(headers, name));
        claims.is_in_trailer = trailer.is_some();
        claims.algorithm = claims.checksum.as_ref().map(|it| it.algorithm);
        for algorithm in trailer.into_iter().chain(announced.map(Algorithm::named)) {
            let algorithm = algorithm?;
            require!(
                *claims.algorithm.get_or_insert(algorithm) == algorithm,
                InvalidRequest,
                "the request names more than one kind of checksum"
            );
        }
        Ok(claims)
    }

    pub(super) fn of_md5(headers: &HeaderMap) -> Result<Self> {
        let md5 = text(headers, "content-md5").map(|text| {
            let md5 = BASE64_STANDARD.decode(text).ok().filter(|md5| md5.len() == 16);
            md5.ok_or_else(|| fault!(InvalidDigest, "Content-MD5 must be 16 bytes in base64"))
        });
        Ok(Self { md5: md5.transpose()?, algorithm: None, checksum: None, is_in_trailer: false })
    }

    /// The payload has been read to its end.
    pub(crate) fn check(&self, summary: &Summary, payload: &Payload) -> Result {
        require!(
            self.md5.as_ref().is_none_or(|md5| *md5 == summary.md5),
            BadDigest,
            "the body does not match Content-MD5; nothing is stored"
        );
        let trailer = payload.chunks.as_ref().and_then(Chunks::trailer);
        let trailed = match (self.algorithm.filter(|_| self.is_in_trailer), trailer) {
            (None, None) => None,
            (Some(it), Some((name, value))) if name == it.header() => Some(it.parse(value)?),
            _ => {
                let message = "the body's trailer is not the one that x-amz-trailer names";
                return Err(Fault::custom(
                    StatusCode::BAD_REQUEST,
                    "MalformedTrailerError",
                    message,
                ));
            }
        };
        for claimed in self.checksum.iter().chain(&trailed) {
            require!(
                summary.checksum.as_ref() == Some(claimed),
                BadDigest,
                "the body does not match {}; nothing is stored",
                claimed.algorithm.header()
            );
        }
        Ok(())
    }

    fn in_headers(headers: &HeaderMap) -> Result<Option<Checksum>> {
        let given = |it: Algorithm| text(headers, it.header()).map(|text| it.parse(text));
        let mut given = Algorithm::ALL.into_iter().filter_map(given);
        let first = given.next().transpose()?;
        require!(given.next().is_none(), InvalidRequest, "give only one x-amz-checksum-* header");
        Ok(first)
    }
}

/// The front has refused any header that is not UTF-8.
pub(crate) fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    str::from_utf8(headers.get(name)?.as_bytes()).ok()
}
