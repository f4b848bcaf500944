//! Reads an XML body, and makes it safe for s3s to parse.

use bytes::Bytes;
use http::HeaderMap;
use shoal_net::{Budget, Permit};
use tokio::time::timeout;

use super::access::QUEUE_PATIENCE;
use super::payload::{Claims, Payload};
use crate::error::{Fault, Result, require};
use crate::store::writer::read_whole;

/// Enough for 10,000 parts with checksums, or 1,000 of the longest keys.
const MAX_BYTES: usize = 4 << 20;
/// Up to this size, a body and what is parsed from it fit in what any request may hold.
const SMALL_BYTES: usize = 128 << 10;
/// What s3s takes for each item of a list, however short that is.
const ITEM_BYTES: usize = 160;
const MAX_ITEMS: usize = 10_000;
/// No item that could be of use is shorter.
const SHORTEST_ITEM_BYTES: usize = 20;
/// For larger ones.
pub(super) const SHARED_BYTES: usize = 16 << 20;

/// The permit is for what is parsed from it too.
pub(super) async fn read(
    payload: &mut Payload,
    claims: Claims,
    headers: &HeaderMap,
    shared: &Budget,
) -> Result<(Bytes, Option<Permit>)> {
    require!(!payload.is_chunked(), NotImplemented, "XML cannot be sent as aws-chunked");
    let has_length =
        ["content-length", "transfer-encoding"].iter().any(|it| headers.contains_key(*it));
    let size = if has_length { payload.size()? as usize } else { 0 };
    require!(size <= MAX_BYTES, MaxMessageLengthExceeded, "XML has at most {MAX_BYTES} bytes");
    let mut room = None;
    if size > SMALL_BYTES {
        let reserving = timeout(QUEUE_PATIENCE, shared.reserve(2 * size + MAX_ITEMS * ITEM_BYTES));
        room = Some(reserving.await.map_err(|_| Fault::too_busy())?);
    }
    let (xml, summary) = read_whole(payload, size, claims.algorithm).await?;
    claims.check(&summary, payload)?;
    Ok((screened(xml)?, room))
}

fn screened(xml: Bytes) -> Result<Bytes> {
    let (mut items, tags) = (0, xml.split(|byte| *byte == b'<').skip(1));
    for tag in tags {
        // s3s would leave the section out, and so delete another key than the one that is meant.
        require!(
            !tag.starts_with(b"!") || tag.starts_with(b"!--"),
            MalformedXML,
            "CDATA and DOCTYPE are not supported"
        );
        let name = tag.split(|byte| !byte.is_ascii_alphanumeric()).next().unwrap_or_default();
        items += usize::from(matches!(name, b"Part" | b"Object" | b"Tag"));
    }
    let most = MAX_ITEMS.min(xml.len() / SHORTEST_ITEM_BYTES);
    require!(items <= most, MalformedXML, "the list has too many items, or empty ones");
    Ok(match str::from_utf8(&xml) {
        Ok(text) if text.contains("&#") => spell_out_high_characters(text).into(),
        _ => xml,
    })
}

/// s3s refuses references to most characters past U+FFFF. The length stays, since it checks that.
fn spell_out_high_characters(text: &str) -> String {
    let mut pieces = text.split("&#");
    let mut spelt = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let reference = piece.split_once(';').and_then(|(number, rest)| {
            let hex = number.strip_prefix('x').map(|digits| u32::from_str_radix(digits, 16));
            Some((char::from_u32(hex.unwrap_or_else(|| number.parse()).ok()?)?, rest))
        });
        match reference.filter(|(character, _)| *character > '\u{ffff}') {
            Some((character, rest)) => spelt.extend([character].into_iter().chain(rest.chars())),
            None => spelt.extend(["&#", piece]),
        }
    }
    let padding = " ".repeat(text.len() - spelt.len());
    spelt + &padding
}
