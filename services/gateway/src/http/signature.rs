//! Refuses the signed requests that s3s would take and should not.

use http::header::{AUTHORIZATION, CONTENT_TYPE};
use http::request::Parts;
use http::{HeaderName, HeaderValue, Method};

use super::{Query, text};
use crate::error::{Fault, Result, fault, require};

pub(super) const PAYLOAD_HASH: &str = "x-amz-content-sha256";
const ALGORITHM: &str = "AWS4-HMAC-SHA256";
const IN_QUERY: &str = "X-Amz-Signature";
const LONGEST_PRESIGNED_SECONDS: u32 = 7 * 24 * 3600;
/// Some SDKs sign the checksum of an empty body into every URL, and AWS ignores it.
const CHECKSUM_OF_NOTHING: (&str, &str) = ("x-amz-checksum-crc32", "AAAAAA==");
/// Parameters of a presigned URL that stand for no header.
const OF_PRESIGNING: [&str; 6] =
    ["algorithm", "credential", "date", "expires", "signedheaders", "signature"];

/// What the signatures of a body's chunks go on from.
pub(super) struct Signature {
    /// The day, the region, the service and a constant.
    pub scope: String,
    pub date: String,
    pub seed: String,
}

pub(super) fn is_signed(request: &Parts) -> bool {
    request.headers.get(AUTHORIZATION).is_some_and(|it| it.as_bytes().starts_with(b"AWS"))
        || request.uri.query().is_some_and(|query| query.contains("Signature="))
}

impl Signature {
    pub(super) fn has_plain_region(&self) -> bool {
        let is_plain = |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-');
        self.scope.split('/').nth(1).is_some_and(|region| region.bytes().all(is_plain))
    }
}

/// `None` if it is not signed. Whether the signature is good is yet to be seen.
pub(super) fn screen(request: &Parts, query: &Query) -> Result<Option<Signature>> {
    let parameter = |name| query.iter().find(|(it, _)| it == name).map(|(_, value)| value.as_str());
    let content_type = request.headers.get_all(CONTENT_TYPE).iter();
    let is_form = |it: &HeaderValue| {
        let media_type = it.as_bytes().trim_ascii().to_ascii_lowercase();
        media_type.starts_with(b"multipart/form-data")
    };
    require!(
        request.method != Method::POST || !content_type.into_iter().any(is_form),
        NotImplemented,
        "uploads from HTML forms are not supported; use a presigned PUT"
    );
    refuse_ambiguous_headers(request)?;
    let header = request.headers.get(AUTHORIZATION).map(|it| it.to_str().unwrap_or_default());
    require!(
        parameter("Signature").is_none() && header.is_none_or(|it| it.starts_with(ALGORITHM)),
        InvalidRequest,
        "The authorization mechanism you have provided is not supported. Please use {ALGORITHM}."
    );
    let ([credential, signed, seed], date) = match (header, parameter(IN_QUERY)) {
        (None, None) => return Ok(None),
        (Some(_), Some(_)) => {
            return Err(fault!(InvalidArgument, "sign in the header or in the query, not in both"));
        }
        (Some(header), None) => {
            (fields(header).ok_or_else(malformed)?, text(&request.headers, "x-amz-date"))
        }
        (None, Some(_)) => {
            let seconds = parameter("X-Amz-Expires").and_then(|it| it.parse::<u32>().ok());
            require!(
                seconds.is_some_and(|seconds| seconds <= LONGEST_PRESIGNED_SECONDS),
                AuthorizationQueryParametersError,
                "X-Amz-Expires must be at most {LONGEST_PRESIGNED_SECONDS} seconds"
            );
            let names = ["X-Amz-Credential", "X-Amz-SignedHeaders", IN_QUERY];
            (names.map(|name| parameter(name).unwrap_or_default()), parameter("X-Amz-Date"))
        }
    };
    require_signed(request, signed)?;
    let (scope, date) = (scope_of(credential)?.into(), date.unwrap_or_default().into());
    Ok(Some(Signature { scope, date, seed: seed.into() }))
}

/// s3s would sign one value, or none, and an operation might read another.
fn refuse_ambiguous_headers(request: &Parts) -> Result {
    for (name, value) in &request.headers {
        require!(
            str::from_utf8(value.as_bytes()).is_ok(),
            InvalidArgument,
            "the header {name} is not UTF-8"
        );
        let is_single = name == AUTHORIZATION || name == "host" || is_amazons(name.as_str());
        require!(
            !is_single || request.headers.get_all(name).iter().nth(1).is_none(),
            InvalidArgument,
            "the header {name} is given twice"
        );
    }
    Ok(())
}

/// Otherwise whoever holds a presigned PUT could add `x-amz-copy-source` to it.
fn require_signed(request: &Parts, signed: &str) -> Result {
    let mut names = Vec::from_iter(signed.split(';'));
    names.sort_unstable();
    // s3s would copy a header's value as often as it is named.
    if !names.is_sorted_by(|a, b| a < b) {
        return Err(malformed());
    }
    let amazons = request.headers.keys().map(HeaderName::as_str).filter(|it| is_amazons(it));
    for name in amazons.filter(|name| *name != PAYLOAD_HASH).chain(["host"]) {
        require!(
            names.binary_search(&name).is_ok(),
            AccessDenied,
            "the request has a header that is not signed: {name}"
        );
    }
    Ok(())
}

/// SDKs move `x-amz-*` headers into a presigned URL's query, where they are signed too.
pub(super) fn hoist(request: &mut Parts, query: &Query) -> Result {
    if query.iter().all(|(name, _)| name != IN_QUERY) {
        return Ok(());
    }
    for (name, value) in query {
        let name = name.to_ascii_lowercase();
        let is_header = name.strip_prefix("x-amz-").is_some_and(|it| !OF_PRESIGNING.contains(&it));
        if is_header && (name.as_str(), value.as_str()) != CHECKSUM_OF_NOTHING {
            let header = HeaderName::try_from(&name)
                .ok()
                .zip(HeaderValue::from_bytes(value.as_bytes()).ok());
            let (name, value) =
                header.ok_or_else(|| fault!(InvalidArgument, "{name:?} cannot be a header"))?;
            let entry = request.headers.try_entry(&name).ok();
            let held = entry.and_then(|entry| entry.or_try_insert(value.clone()).ok());
            require!(held.is_some_and(|it| *it == value), InvalidArgument, "{name} is given twice");
        }
    }
    Ok(())
}

/// As strict as s3s's own parser, so that the two see the same.
fn fields(header: &str) -> Option<[&str; 3]> {
    let mut fields = header.strip_prefix(ALGORITHM)?.strip_prefix(' ')?.split(',');
    let mut next = |name| fields.next()?.trim_start().strip_prefix(name);
    let found = [next("Credential=")?, next("SignedHeaders=")?, next("Signature=")?.trim_end()];
    fields.next().is_none().then_some(found)
}

fn scope_of(credential: &str) -> Result<&str> {
    let scope = credential.split_once('/').map(|(_, scope)| scope);
    scope.filter(|scope| scope.ends_with("/s3/aws4_request")).ok_or_else(malformed)
}

fn is_amazons(header: &str) -> bool {
    header.starts_with("x-amz-")
}

fn malformed() -> Fault {
    fault!(
        AuthorizationHeaderMalformed,
        "a signature needs Credential=KEY/DAY/REGION/s3/aws4_request, SignedHeaders and Signature"
    )
}
