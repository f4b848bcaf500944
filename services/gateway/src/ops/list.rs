//! Listings of a bucket's objects and uploads.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use s3s::S3Request;
use s3s::dto::*;

use super::{Answer, answer, checksum_type, checksum_type_of, etag, name_of, owner};
use crate::error::{Result, fault, require};
use crate::store::Store;
use crate::store::listing::{ID_SEPARATOR, Query};
use crate::store::records::Head;

const MAX_ENTRIES: i32 = 1000;
const ENCODED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'_').remove(b'.').remove(b'~');
/// Starts a continuation token, to give its format.
const TOKEN_FORMAT: &str = "1";

/// How keys are written in the answer.
#[derive(Clone, Copy)]
struct Encoding {
    is_url: bool,
}

pub(super) async fn list_objects(
    store: &Store,
    S3Request { input, .. }: S3Request<ListObjectsInput>,
) -> Answer<ListObjectsOutput> {
    let ListObjectsInput { bucket, prefix, delimiter, marker, max_keys, encoding_type, .. } = input;
    let (encoding, after) = (Encoding::of(&encoding_type)?, marker.unwrap_or_default());
    let query = query(&prefix, &delimiter, &after, max_keys)?;
    let page = store.list_heads(store.bucket(&bucket).await?.id, query).await?;
    answer(ListObjectsOutput {
        name: Some(bucket),
        prefix: encoding.of_text(query.prefix),
        marker: encoding.of_text(&after),
        max_keys: Some(query.limit as i32),
        is_truncated: Some(page.next.is_some()),
        next_marker: encoding.of_given(&page.next),
        contents: encoding.of_heads(page.entries, true),
        common_prefixes: encoding.of_prefixes(page.prefixes),
        delimiter: encoding.of_given(&delimiter),
        encoding_type,
        request_charged: None,
    })
}

pub(super) async fn list_objects_v2(
    store: &Store,
    S3Request { input, .. }: S3Request<ListObjectsV2Input>,
) -> Answer<ListObjectsV2Output> {
    let encoding = Encoding::of(&input.encoding_type)?;
    let after = match input.continuation_token.as_deref() {
        None | Some("") => input.start_after.clone().unwrap_or_default(),
        Some(token) => place_of(token)
            .ok_or_else(|| fault!(InvalidArgument, "the continuation token is not one of ours"))?,
    };
    let query = query(&input.prefix, &input.delimiter, &after, input.max_keys)?;
    let page = store.list_heads(store.bucket(&input.bucket).await?.id, query).await?;
    let token = |place| TOKEN_FORMAT.to_owned() + &BASE64_URL_SAFE_NO_PAD.encode(place);
    answer(ListObjectsV2Output {
        name: Some(input.bucket),
        prefix: encoding.of_text(query.prefix),
        max_keys: Some(query.limit as i32),
        key_count: Some((page.entries.len() + page.prefixes.len()) as i32),
        continuation_token: input.continuation_token,
        is_truncated: Some(page.next.is_some()),
        next_continuation_token: page.next.map(token),
        contents: encoding.of_heads(page.entries, input.fetch_owner == Some(true)),
        common_prefixes: encoding.of_prefixes(page.prefixes),
        delimiter: encoding.of_given(&input.delimiter),
        start_after: encoding.of_given(&input.start_after),
        encoding_type: input.encoding_type,
        request_charged: None,
    })
}

pub(super) async fn list_multipart_uploads(
    store: &Store,
    S3Request { input, .. }: S3Request<ListMultipartUploadsInput>,
) -> Answer<ListMultipartUploadsOutput> {
    let encoding = Encoding::of(&input.encoding_type)?;
    // With no id, it starts after every upload of that key.
    let id = input.upload_id_marker.as_deref().filter(|id| !id.is_empty()).unwrap_or("~");
    let key = input.key_marker.as_deref().unwrap_or_default();
    let after = format!("{key}{ID_SEPARATOR}{id}");
    let query = query(&input.prefix, &input.delimiter, &after, input.max_uploads)?;
    let page = store.list_uploads(store.bucket(&input.bucket).await?.id, query).await?;
    let next = page.next.as_ref().map(|it| it.split_once(ID_SEPARATOR).unwrap_or((it, "")));
    let uploads = page.entries.into_iter().map(|upload| MultipartUpload {
        key: encoding.of_text(&upload.key),
        upload_id: Some(upload.blob.id.simple().to_string()),
        initiated: Some(upload.started.time().into()),
        checksum_algorithm: upload.algorithm.map(name_of),
        checksum_type: upload.algorithm.map(|_| checksum_type(upload.is_composite)),
        storage_class: Some(StorageClass::from_static(StorageClass::STANDARD)),
        owner: owner(),
        initiator: None,
    });
    answer(ListMultipartUploadsOutput {
        uploads: Some(uploads.collect()),
        common_prefixes: encoding.of_prefixes(page.prefixes),
        is_truncated: Some(next.is_some()),
        next_key_marker: next.and_then(|(key, _)| encoding.of_text(key)),
        next_upload_id_marker: next.map(|(_, id)| id.to_owned()),
        max_uploads: Some(query.limit as i32),
        key_marker: encoding.of_text(key),
        prefix: encoding.of_given(&input.prefix),
        delimiter: encoding.of_given(&input.delimiter),
        bucket: Some(input.bucket),
        upload_id_marker: input.upload_id_marker,
        encoding_type: input.encoding_type,
        request_charged: None,
    })
}

/// More than a page's worth is no error, and gets a page.
pub(super) fn limit(asked: Option<i32>) -> Result<usize> {
    let limit = usize::try_from(asked.unwrap_or(MAX_ENTRIES).min(MAX_ENTRIES));
    limit.map_err(|_| fault!(InvalidArgument, "the most entries to list cannot be negative"))
}

fn query<'a>(
    prefix: &'a Option<String>,
    delimiter: &'a Option<String>,
    after: &'a str,
    most: Option<i32>,
) -> Result<Query<'a>> {
    let [prefix, delimiter] = [prefix, delimiter].map(|it| it.as_deref().unwrap_or_default());
    Ok(Query { prefix, delimiter, after, limit: limit(most)? })
}

fn place_of(token: &str) -> Option<String> {
    String::from_utf8(BASE64_URL_SAFE_NO_PAD.decode(token.strip_prefix(TOKEN_FORMAT)?).ok()?).ok()
}

impl Encoding {
    fn of(asked: &Option<EncodingType>) -> Result<Self> {
        let is_known = asked.as_ref().is_none_or(|it| it.as_str() == EncodingType::URL);
        require!(is_known, InvalidArgument, "the only encoding-type is url");
        Ok(Self { is_url: asked.is_some() })
    }

    fn of_text(self, text: &str) -> Option<String> {
        Some(if self.is_url { utf8_percent_encode(text, ENCODED).collect() } else { text.into() })
    }

    fn of_given(self, text: &Option<String>) -> Option<String> {
        self.of_text(text.as_ref().filter(|text| !text.is_empty())?)
    }

    fn of_prefixes(self, prefixes: Vec<String>) -> Option<Vec<CommonPrefix>> {
        Some(prefixes.iter().map(|prefix| CommonPrefix { prefix: self.of_text(prefix) }).collect())
    }

    fn of_heads(self, heads: Vec<Head>, with_owner: bool) -> Option<Vec<Object>> {
        let object = |head: Head| Object {
            key: self.of_text(&head.key),
            size: Some(head.summary.size as i64),
            e_tag: etag(head.etag()),
            last_modified: Some(head.modified.time().into()),
            checksum_type: checksum_type_of(&head),
            checksum_algorithm: head.summary.checksum.map(|it| vec![name_of(it.algorithm)]),
            storage_class: Some(ObjectStorageClass::from_static(ObjectStorageClass::STANDARD)),
            owner: with_owner.then(owner).flatten(),
            restore_status: None,
        };
        Some(heads.into_iter().map(object).collect())
    }
}
