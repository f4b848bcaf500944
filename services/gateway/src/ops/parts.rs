//! UploadPart and ListParts.

use s3s::S3Request;
use s3s::dto::{self, *};

use super::{Answer, answer, checksum_type, etag, list, name_of, owner, with_checksum};
use crate::checksum::Algorithm;
use crate::error::{Result, fault, require};
use crate::http::{Claims, Exchange};
use crate::store::Store;
use crate::store::records::Part;

const MAX_PARTS: u16 = 10_000;

pub(super) async fn upload_part(
    store: &Store,
    S3Request { input, headers, extensions, .. }: S3Request<UploadPartInput>,
) -> Answer<UploadPartOutput> {
    let exchange = Exchange::of(&extensions);
    let mut payload = exchange.payload().await;
    let (number, size, claims) =
        (number(input.part_number)?, payload.size()?, Claims::of(&headers)?);
    let bucket = store.bucket(&input.bucket).await?.id;
    let upload = store.upload(bucket, &input.key, &input.upload_id).await?;
    let algorithm = upload.algorithm.or(claims.algorithm);
    require!(
        claims.algorithm.is_none_or(|claimed| Some(claimed) == algorithm),
        InvalidRequest,
        "the part's checksum is of another kind than its upload's"
    );
    let (run, summary) = store.write_run(&upload.blob, &mut *payload, size, algorithm).await?;
    claims.check(&summary, &payload)?;
    store.metrics.received_bytes.inc_by(size);
    let part = store.add_part(bucket, &upload, number, run, summary).await?;
    let output = UploadPartOutput { e_tag: etag_of(&part), ..Default::default() };
    answer(with_checksum!(output, checksum_of(&part)))
}

pub(super) async fn list_parts(
    store: &Store,
    S3Request { input, .. }: S3Request<ListPartsInput>,
) -> Answer<ListPartsOutput> {
    let (bucket, limit) = (store.bucket(&input.bucket).await?.id, list::limit(input.max_parts)?);
    let upload = store.upload(bucket, &input.key, &input.upload_id).await?;
    let after = input.part_number_marker.unwrap_or(0).clamp(0, MAX_PARTS.into());
    let (parts, has_more) = match limit {
        0 => (Vec::new(), false),
        limit => store.parts(bucket, &upload, after as u16, limit).await?,
    };
    let listed = parts.iter().map(|part| {
        let listed = dto::Part {
            part_number: Some(part.number.into()),
            size: Some(part.summary.size as i64),
            e_tag: etag_of(part),
            last_modified: Some(part.modified.time().into()),
            ..Default::default()
        };
        with_checksum!(listed, checksum_of(part).filter(|_| upload.algorithm.is_some()))
    });
    answer(ListPartsOutput {
        parts: Some(listed.collect()),
        is_truncated: Some(has_more),
        max_parts: Some(limit as i32),
        part_number_marker: Some(after),
        next_part_number_marker: Some(parts.last().map_or(after, |part| part.number.into())),
        checksum_algorithm: upload.algorithm.map(name_of),
        checksum_type: upload.algorithm.map(|_| checksum_type(upload.is_composite)),
        storage_class: Some(StorageClass::from_static(StorageClass::STANDARD)),
        owner: owner(),
        bucket: Some(input.bucket),
        key: Some(input.key),
        upload_id: Some(input.upload_id),
        ..Default::default()
    })
}

pub(super) fn number(given: i32) -> Result<u16> {
    let number = u16::try_from(given).ok().filter(|number| (1..=MAX_PARTS).contains(number));
    number.ok_or_else(|| fault!(InvalidArgument, "a part's number is from 1 to {MAX_PARTS}"))
}

pub(super) fn etag_of(part: &Part) -> Option<ETag> {
    etag(hex::encode(part.summary.md5))
}

pub(super) fn checksum_of(part: &Part) -> Option<(Algorithm, String)> {
    part.summary.checksum.as_ref().map(|it| (it.algorithm, it.text()))
}
