//! The `Range` header.

use http::HeaderMap;
use http::header::RANGE;
use shoal_client::ByteRange;

/// The range to serve, or `None` for the whole object, which HTTP allows in answer to another unit
/// or to several ranges. A malformed range selects nothing, so it is refused like one past the end.
pub(super) fn requested(headers: &HeaderMap) -> Option<ByteRange> {
    let header = headers.get(RANGE)?;
    let Some((unit, list)) = header.to_str().ok().and_then(|text| text.split_once('=')) else {
        return Some(ByteRange::NONE);
    };
    if !unit.eq_ignore_ascii_case("bytes") {
        return None;
    }
    let ranges: Option<Vec<ByteRange>> = list.split(',').map(|text| parse(text.trim())).collect();
    match ranges.as_deref() {
        Some(&[range]) => Some(range),
        Some(_several) => None,
        None => Some(ByteRange::NONE),
    }
}

/// At most `bytes` of `range`.
pub(super) fn clipped(range: ByteRange, bytes: u64) -> ByteRange {
    match range {
        ByteRange::From { offset, length } => ByteRange::From { offset, length: length.min(bytes) },
        ByteRange::Last(length) => ByteRange::Last(length.min(bytes)),
    }
}

/// Decimal digits and nothing else. A number too large to hold is past every limit anyway.
pub(super) fn number(text: &str) -> Option<u64> {
    let is_digits = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    is_digits.then(|| text.parse().unwrap_or(u64::MAX))
}

fn parse(text: &str) -> Option<ByteRange> {
    Some(match text.split_once('-')? {
        ("", length) => ByteRange::Last(number(length)?),
        (first, "") => ByteRange::From { offset: number(first)?, length: u64::MAX },
        (first, last) => {
            let offset = number(first)?;
            ByteRange::From { offset, length: number(last)?.checked_sub(offset)?.saturating_add(1) }
        }
    })
}
