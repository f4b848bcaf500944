//! `If-Match` and its kin. They are read from the headers, since s3s takes a list for one tag.

use http::HeaderMap;
use httpdate::{fmt_http_date, parse_http_date};

use super::set_header;
use crate::error::{Fault, Result, fault, require};
use crate::http::text;
use crate::store::records::Head;

/// What a write or a delete asks of the object that it replaces.
pub(super) struct Replacing {
    if_match: Option<String>,
    must_be_new: bool,
}

impl Replacing {
    pub(super) fn of(headers: &HeaderMap) -> Result<Self> {
        let if_none_match = text(headers, "if-none-match");
        require!(
            if_none_match.is_none_or(|it| it == "*")
                && !headers.contains_key("if-unmodified-since"),
            NotImplemented,
            "a write's condition is If-Match, or If-None-Match: *"
        );
        let if_match = text(headers, "if-match").map(str::to_owned);
        Ok(Self { if_match, must_be_new: if_none_match.is_some() })
    }

    pub(super) fn matching(etag: Option<String>) -> Self {
        Self { if_match: etag, must_be_new: false }
    }

    pub(super) fn is_conditional(&self) -> bool {
        self.must_be_new || self.if_match.is_some()
    }

    pub(super) fn check(&self, current: Option<&Head>) -> Result {
        if let Some(tags) = &self.if_match {
            let current = current.ok_or_else(Fault::no_such_key)?;
            require!(matches(tags, current, false), PreconditionFailed, "If-Match does not hold");
        }
        require!(!self.must_be_new || current.is_none(), PreconditionFailed, "the object exists");
        Ok(())
    }
}

pub(super) fn check_read(headers: &HeaderMap, head: &Head) -> Result {
    if is_wanted(headers, "", head)? {
        return Ok(());
    }
    let (mut fault, mut headers) = (fault!(NotModified, "it is not modified"), validators(head));
    for (name, value) in &head.description.headers {
        if matches!(name.as_str(), "cache-control" | "expires") {
            set_header(&mut headers, name, value);
        }
    }
    fault.0.set_headers(headers);
    Err(fault)
}

pub(super) fn check_source(headers: &HeaderMap, head: &Head) -> Result {
    let is_wanted = is_wanted(headers, "x-amz-copy-source-", head)?;
    require!(is_wanted, PreconditionFailed, "the source is not modified");
    Ok(())
}

/// False if `If-Range` names another version, of which the client has the rest.
pub(super) fn range_applies(headers: &HeaderMap, head: &Head) -> bool {
    text(headers, "if-range").is_none_or(|validator| match parse_http_date(validator) {
        Ok(date) => date == head.modified.time(),
        Err(_) => matches(validator, head, false),
    })
}

pub(super) fn validators(head: &Head) -> HeaderMap {
    let mut headers = HeaderMap::new();
    set_header(&mut headers, "etag", &format!("\"{}\"", head.etag()));
    set_header(&mut headers, "last-modified", &fmt_http_date(head.modified.time()));
    headers
}

/// False if the client has this version already. A tag beats a date, as in RFC 9110.
fn is_wanted(headers: &HeaderMap, prefix: &str, head: &Head) -> Result<bool> {
    let header = |name| text(headers, &[prefix, name].concat());
    let is_newer = |name| Some(head.modified.time() > parse_http_date(header(name)?).ok()?);
    let holds = match header("if-match") {
        Some(tags) => matches(tags, head, false),
        None => is_newer("if-unmodified-since") != Some(true),
    };
    require!(holds, PreconditionFailed, "the object has changed");
    Ok(match header("if-none-match") {
        Some(tags) => !matches(tags, head, true),
        None => is_newer("if-modified-since") != Some(false),
    })
}

fn matches(tags: &str, head: &Head, may_be_weak: bool) -> bool {
    let etag = head.etag();
    tags.split(',').map(str::trim).any(|tag| {
        let strong = tag.strip_prefix("W/").filter(|_| may_be_weak).unwrap_or(tag);
        tag == "*" || strong.trim_matches('"') == etag
    })
}
