//! CopyObject and UploadPartCopy. The bytes pass through the gateway, and no stripe is shared.

use http::HeaderMap;
use s3s::S3Request;
use s3s::dto::*;

use super::conditions::{Replacing, check_source};
use super::{
    Answer, algorithm_of, answer, checksum_type_of, description, etag, parts, with_checksum,
};
use crate::error::{Fault, Result, fault, require};
use crate::http::{Exchange, MAX_BYTES, text};
use crate::store::Store;
use crate::store::reader::Object;
use crate::store::records::{Description, Head, Moment};

pub(super) async fn copy_object(
    store: &Store,
    S3Request { input, headers, extensions, .. }: S3Request<CopyObjectInput>,
) -> Answer<CopyObjectOutput> {
    let source = source_of(&input.copy_source, &Exchange::of(&extensions))?;
    let (bucket, replacing) = (store.bucket(&input.bucket).await?, Replacing::of(&headers)?);
    let algorithm = algorithm_of(input.checksum_algorithm.as_ref())?;
    let new_headers = replaces(&headers, "x-amz-metadata-directive")?;
    let new_headers = new_headers.then(|| description::headers_of(&headers)).transpose()?;
    let new_tags = replaces(&headers, "x-amz-tagging-directive")?;
    let new_tags = new_tags.then(|| description::tags_of(&headers)).transpose()?;
    let describe = |old: &Description| Description {
        headers: new_headers.as_ref().unwrap_or(&old.headers).clone(),
        tags: new_tags.as_ref().unwrap_or(&old.tags).clone(),
    };

    let head = if source == (&input.bucket, &input.key) && algorithm.is_none() {
        require!(
            new_headers.is_some() || new_tags.is_some(),
            InvalidRequest,
            "a copy of an object to itself must replace its metadata or its tags"
        );
        let change = |head: &mut Head| {
            check_source(&headers, head).and_then(|()| replacing.check(Some(head)))?;
            (head.description, head.modified) = (describe(&head.description), Moment::now());
            Ok(())
        };
        store.amend(bucket.id, &input.key, change).await?
    } else {
        let Object { head, content } = open(store, source, &headers).await?;
        let size = within_limit(head.summary.size)?;
        let algorithm = algorithm.or(head.summary.checksum.map(|it| it.algorithm));
        let mut reader = store.reader(content, 0..size);
        let draft = store.write_object((&bucket, &input.key), &mut reader, size, algorithm).await?;
        let (target, description) = ((&*bucket, input.key), describe(&head.description));
        store.publish_draft(target, draft, description, &|it| replacing.check(it)).await?
    };
    let result = CopyObjectResult {
        e_tag: etag(head.etag()),
        last_modified: Some(head.modified.time().into()),
        checksum_type: checksum_type_of(&head),
        ..Default::default()
    };
    let copy_object_result = Some(with_checksum!(result, head.checksum_text()));
    answer(CopyObjectOutput { copy_object_result, ..Default::default() })
}

pub(super) async fn upload_part_copy(
    store: &Store,
    S3Request { input, headers, extensions, .. }: S3Request<UploadPartCopyInput>,
) -> Answer<UploadPartCopyOutput> {
    let source = source_of(&input.copy_source, &Exchange::of(&extensions))?;
    let (number, bucket) = (parts::number(input.part_number)?, store.bucket(&input.bucket).await?);
    let upload = store.upload(bucket.id, &input.key, &input.upload_id).await?;
    let Object { head, content } = open(store, source, &headers).await?;
    let whole = head.summary.size;
    let range = match input.copy_source_range.as_deref().map(Range::parse) {
        None => 0..whole,
        Some(Ok(Range::Int { first, last: Some(last) })) if last < whole => first..last + 1,
        Some(_) => {
            return Err(fault!(InvalidArgument, "a range is bytes=FIRST-LAST, both below {whole}"));
        }
    };
    let size = within_limit(range.end - range.start)?;
    let mut reader = store.reader(content, range);
    let (run, summary) = store.write_run(&upload.blob, &mut reader, size, upload.algorithm).await?;
    let part = store.add_part(bucket.id, &upload, number, run, summary).await?;
    let (e_tag, last_modified) = (parts::etag_of(&part), Some(part.modified.time().into()));
    let result = CopyPartResult { e_tag, last_modified, ..Default::default() };
    let copy_part_result = Some(with_checksum!(result, parts::checksum_of(&part)));
    answer(UploadPartCopyOutput { copy_part_result, ..Default::default() })
}

/// Its bucket and key.
fn source_of<'a>(source: &'a CopySource, exchange: &Exchange) -> Result<(&'a str, &'a str)> {
    match source {
        CopySource::Bucket { bucket, key, version_id }
            if version_id.as_deref().is_none_or(|id| id == "null") =>
        {
            require!(
                exchange.may_read(bucket),
                AccessDenied,
                "this key is not for the bucket {bucket}"
            );
            Ok((bucket, key))
        }
        _ => Err(fault!(NotImplemented, "versions and access points are not supported")),
    }
}

async fn open(store: &Store, (bucket, key): (&str, &str), request: &HeaderMap) -> Result<Object> {
    let object = store.object(store.bucket(bucket).await?.id, key).await?;
    let object = object.ok_or_else(Fault::no_such_key)?;
    check_source(request, &object.head).map(|()| object)
}

fn replaces(request: &HeaderMap, directive: &str) -> Result<bool> {
    match text(request, directive) {
        None | Some("COPY") => Ok(false),
        Some("REPLACE") => Ok(true),
        Some(_) => Err(fault!(InvalidArgument, "{directive} is COPY or REPLACE")),
    }
}

fn within_limit(size: u64) -> Result<u64> {
    require!(size <= MAX_BYTES, InvalidRequest, "one request copies at most 5 GiB; use parts");
    Ok(size)
}
