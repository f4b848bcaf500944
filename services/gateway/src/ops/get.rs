//! GetObject and HeadObject. Their answers are all headers, so they are made as such.

use std::ops::Range;

use http::{HeaderMap, StatusCode};
use s3s::dto::{self, GetObjectInput, GetObjectOutput, HeadObjectInput, HeadObjectOutput};
use s3s::{S3Request, S3Response};

use super::conditions::{check_read, range_applies, validators};
use super::description::CONTENT_HEADERS;
use super::{Answer, checksum_type, set_header};
use crate::checksum::Algorithm;
use crate::error::{Fault, Result, fault, require};
use crate::http::{Exchange, text};
use crate::store::Store;
use crate::store::reader::{Content, Object};
use crate::store::records::{Head, Piece};

const DEFAULT_CONTENT_TYPE: &str = "binary/octet-stream";

/// The bytes that a request asks for.
struct Selection {
    range: Range<u64>,
    is_partial: bool,
    /// Of just these bytes, if one is stored.
    checksum: Option<(Algorithm, String)>,
}

pub(super) async fn get_object(
    store: &Store,
    S3Request { input, headers, extensions, .. }: S3Request<GetObjectInput>,
) -> Answer<GetObjectOutput> {
    let (exchange, bucket) = (Exchange::of(&extensions), store.bucket(&input.bucket).await?);
    let Object { head, content } =
        store.object(bucket.id, &input.key).await?.ok_or_else(Fault::no_such_key)?;
    let selection = select(&headers, (input.range, input.part_number), &head, pieces_of(&content))?;
    let described = describe(&headers, &exchange, &head, &selection)?;
    exchange.answer_with(store.reader(content, selection.range)).await?;
    Ok(S3Response::with_headers(Default::default(), described))
}

pub(super) async fn head_object(
    store: &Store,
    S3Request { input, headers, extensions, .. }: S3Request<HeadObjectInput>,
) -> Answer<HeadObjectOutput> {
    let bucket = store.bucket(&input.bucket).await?.id;
    let found = match input.part_number {
        Some(_) => store.object(bucket, &input.key).await?.map(|it| (it.head, Some(it.content))),
        None => store.head(bucket, &input.key).await?.map(|head| (head, None)),
    };
    let (head, content) = found.ok_or_else(Fault::no_such_key)?;
    let pieces = content.as_ref().map_or(&[][..], pieces_of);
    let selection = select(&headers, (input.range, input.part_number), &head, pieces)?;
    let described = describe(&headers, &Exchange::of(&extensions), &head, &selection)?;
    Ok(S3Response::with_headers(Default::default(), described))
}

fn select(
    request: &HeaderMap,
    (range, part): (Option<dto::Range>, Option<i32>),
    head: &Head,
    pieces: &[Piece],
) -> Result<Selection> {
    require!(
        range.is_none() || part.is_none(),
        InvalidRequest,
        "give Range or partNumber, not both"
    );
    check_read(request, head)?;
    let size = head.summary.size;
    let whole = Selection { range: 0..size, is_partial: false, checksum: head.checksum_text() };
    Ok(match (range.filter(|_| range_applies(request, head)), part) {
        (None, None) => whole,
        (None, Some(1)) if head.parts == 0 => Selection { is_partial: size > 0, ..whole },
        (None, Some(number)) => {
            let index = usize::try_from(number).ok().and_then(|it| it.checked_sub(1));
            let index = index.filter(|index| *index < pieces.len()).ok_or_else(|| {
                let status = StatusCode::RANGE_NOT_SATISFIABLE;
                Fault::custom(status, "InvalidPartNumber", "the object has no such part")
            })?;
            let (start, piece) = (pieces[..index].iter().map(|it| it.size).sum(), &pieces[index]);
            let checksum = piece.checksum.as_ref().map(|it| (it.algorithm, it.text()));
            Selection { range: start..start + piece.size, is_partial: piece.size > 0, checksum }
        }
        (Some(range), _) => {
            let range = range.check(size).ok().filter(|range| !range.is_empty());
            let range = range.ok_or_else(|| fault!(InvalidRange, "the object has {size} bytes"))?;
            let checksum = whole.checksum.filter(|_| range == whole.range);
            Selection { range, is_partial: true, checksum }
        }
    })
}

fn describe(
    request: &HeaderMap,
    exchange: &Exchange,
    head: &Head,
    Selection { range, is_partial, checksum }: &Selection,
) -> Result<HeaderMap> {
    let mut headers = validators(head);
    let mut set = |name: &str, value: &str| set_header(&mut headers, name, value);
    set("accept-ranges", "bytes");
    set("content-type", DEFAULT_CONTENT_TYPE);
    set("content-length", &(range.end - range.start).to_string());
    if *is_partial {
        let Range { start, end } = range;
        set("content-range", &format!("bytes {start}-{}/{}", end - 1, head.summary.size));
    }
    for (name, value) in &head.description.headers {
        set(name, value);
    }
    for (parameter, value) in &exchange.query {
        match parameter.strip_prefix("response-") {
            Some(name) if CONTENT_HEADERS.contains(&name) => {
                require!(set(name, value), InvalidArgument, "{parameter} cannot be a header");
            }
            _ if parameter == "partNumber" && head.parts > 0 => {
                set("x-amz-mp-parts-count", &head.parts.to_string());
            }
            _ => {}
        }
    }
    if let tags @ 1.. = head.description.tags.len() {
        set("x-amz-tagging-count", &tags.to_string());
    }
    let mode = text(request, "x-amz-checksum-mode");
    if let Some((algorithm, checksum)) = checksum
        && mode.is_some_and(|mode| mode.eq_ignore_ascii_case("enabled"))
    {
        set(algorithm.header(), checksum);
        set("x-amz-checksum-type", checksum_type(head.is_composite).as_str());
    }
    Ok(headers)
}

fn pieces_of(content: &Content) -> &[Piece] {
    match content {
        Content::Inline(_) => &[],
        Content::Striped(_, pieces) => pieces,
    }
}
