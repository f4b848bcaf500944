//! Entity tags, and the headers that make a request conditional on them.

use axum::response::{IntoResponse, Response};
use http::header::{ETAG, IF_MATCH, IF_NONE_MATCH, IF_RANGE};
use http::{HeaderMap, HeaderName, StatusCode};
use shoal_client::{Condition, Error, Version, Versions};
use shoal_net::http::ApiError;
use shoal_net::http::openapi::{Operation, Parameter};

use super::api_error;

pub(super) const ETAG_MEANING: &str = "The object's version in quotes. Every write changes it.";

pub(super) fn describe(operation: Operation) -> Operation {
    let unless = "`*` or a list of ETags. If one matches, a read gets 304 and a write 412.";
    operation
        .with(Parameter::header("If-Match", "`*` or a list of ETags, of which one must match."))
        .with(Parameter::header("If-None-Match", unless))
        .refuses(400, &["bad_header"])
        .refuses(412, &["condition_failed"])
}

pub(super) fn etag(version: Version) -> String {
    format!("\"{version}\"")
}

pub(super) fn etag_header(version: Version) -> [(HeaderName, String); 1] {
    [(ETAG, etag(version))]
}

/// `If-Match` compares strongly, so a weak tag in it matches nothing. `If-None-Match` does not.
pub(super) fn condition(headers: &HeaderMap) -> Result<Condition, ApiError> {
    Ok(Condition {
        if_match: versions(headers, &IF_MATCH, false)?,
        if_none_match: versions(headers, &IF_NONE_MATCH, true)?,
    })
}

/// What a read answers in place of the object, if its condition does not hold at `current`.
pub(super) fn unmet(condition: &Condition, current: Version) -> Option<Response> {
    if condition.if_match.as_ref().is_some_and(|wanted| !wanted.include(Some(current))) {
        return Some(api_error(Error::ConditionFailed { current: Some(current) }).into_response());
    }
    (!condition.holds(Some(current)))
        .then(|| (StatusCode::NOT_MODIFIED, etag_header(current)).into_response())
}

/// Whether `Range` applies. Objects have no dates, so an `If-Range` that gives one never matches.
pub(super) fn allows_range(headers: &HeaderMap, current: Version) -> bool {
    headers.get(IF_RANGE).is_none_or(|tag| *tag == etag(current))
}

fn versions(
    headers: &HeaderMap,
    name: &HeaderName,
    weak_tags_match: bool,
) -> Result<Option<Versions>, ApiError> {
    let malformed = || {
        let message = format!("{name} must be * or a list of ETags, such as \"12'345\"");
        ApiError::bad_request("bad_header", message)
    };
    let mut tags = Vec::new();
    for value in headers.get_all(name) {
        tags.extend(value.to_str().ok().and_then(split_tags).ok_or_else(malformed)?);
    }
    match tags[..] {
        [] => return Ok(None),
        ["*"] => return Ok(Some(Versions::Any)),
        _ if tags.contains(&"*") => return Err(malformed()),
        _ => {}
    }
    let strong = tags.iter().filter_map(|&tag| match tag.strip_prefix("W/") {
        Some(tag) => weak_tags_match.then_some(tag),
        None => Some(tag),
    });
    // A tag is opaque: one that Shoal never wrote is no error, but it matches nothing.
    let version_in = |tag: &str| {
        let text = tag.trim_matches('"');
        text.parse().ok().filter(|version: &Version| version.to_string() == text)
    };
    Ok(Some(Versions::OneOf(strong.filter_map(version_in).collect())))
}

/// Splits a list that is not empty. A tag may have lost its quotes, as they easily do in a shell.
fn split_tags(list: &str) -> Option<Vec<&str>> {
    let mut quoted = false;
    let pieces = list.split(|c| {
        quoted ^= c == '"';
        c == ',' && !quoted
    });
    let tags: Vec<&str> = pieces.map(str::trim).filter(|tag| !tag.is_empty()).collect();
    let is_well_formed = |tag: &&str| {
        let tag = tag.strip_prefix("W/").unwrap_or(tag);
        let text = tag.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(tag);
        !text.contains(['"', ' ', '\t'])
    };
    (!tags.is_empty() && tags.iter().all(is_well_formed)).then_some(tags)
}
