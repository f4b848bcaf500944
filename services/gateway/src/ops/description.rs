//! The headers and tags that are stored with an object. Their limits make them fit in its head.

use http::HeaderMap;

use super::tags;
use crate::error::{Result, require};
use crate::http::text;
use crate::store::records::Description;

pub(super) const CONTENT_HEADERS: [&str; 6] = [
    "content-type",
    "content-encoding",
    "content-language",
    "content-disposition",
    "cache-control",
    "expires",
];
const METADATA: &str = "x-amz-meta-";
/// Of names, without their prefix, and values.
const MAX_METADATA_BYTES: usize = 2 << 10;
const MAX_HEADER_BYTES: usize = 6 << 10;

pub(super) fn of(request: &HeaderMap) -> Result<Description> {
    Ok(Description { headers: headers_of(request)?, tags: tags_of(request)? })
}

pub(super) fn headers_of(request: &HeaderMap) -> Result<Vec<(String, String)>> {
    let (mut kept, mut metadata_bytes) = (Vec::new(), 0);
    for name in request.keys().map(|name| name.as_str()) {
        let lines = request.get_all(name).iter().flat_map(|it| str::from_utf8(it.as_bytes()));
        let mut value = Vec::from_iter(lines).join(",");
        if name == "content-encoding" {
            // That one is of the request, and not of the object.
            let codings = value.split(',').filter(|coding| coding.trim() != "aws-chunked");
            value = Vec::from_iter(codings).join(",").trim().to_owned();
        }
        match name.strip_prefix(METADATA) {
            Some(own_name) => metadata_bytes += own_name.len() + value.len(),
            None if CONTENT_HEADERS.contains(&name) && !value.is_empty() => {}
            None => continue,
        }
        kept.push((name.to_owned(), value));
    }
    require!(
        metadata_bytes <= MAX_METADATA_BYTES,
        MetadataTooLarge,
        "an object's metadata has at most {MAX_METADATA_BYTES} bytes"
    );
    require!(
        kept.iter().map(|(name, value)| name.len() + value.len()).sum::<usize>()
            <= MAX_HEADER_BYTES,
        RequestHeaderSectionTooLarge,
        "the headers that are stored with an object have at most {MAX_HEADER_BYTES} bytes"
    );
    Ok(kept)
}

pub(super) fn tags_of(request: &HeaderMap) -> Result<Vec<(String, String)>> {
    let query = text(request, "x-amz-tagging").unwrap_or_default();
    tags::checked(form_urlencoded::parse(query.as_bytes()).into_owned().collect())
}
