//! The beginning and the two ends of a multipart upload.

use std::collections::BTreeMap;

use http::HeaderMap;
use md5::{Digest, Md5};
use s3s::dto::*;
use s3s::{S3ErrorCode, S3Request};
use shoal_client::MAX_PAGE_ENTRIES;
use uuid::Uuid;

use super::conditions::Replacing;
use super::{
    Answer, algorithm_of, answer, checksum_field, checksum_type, checksum_type_of, description,
    etag, name_of, parts, with_checksum,
};
use crate::checksum::{Algorithm, Summary};
use crate::error::{Fault, Result, fault, require};
use crate::http::text;
use crate::store::Store;
use crate::store::reader::{Content, Object};
use crate::store::records::{Bucket, Head, Moment, Part, Piece, Upload};

/// Of every part but the last.
const MIN_PART_BYTES: u64 = 5 << 20;

pub(super) async fn create_multipart_upload(
    store: &Store,
    S3Request { input, headers, .. }: S3Request<CreateMultipartUploadInput>,
) -> Answer<CreateMultipartUploadOutput> {
    let algorithm = algorithm_of(input.checksum_algorithm.as_ref())?;
    let is_composite = match (algorithm, input.checksum_type.as_ref().map(ChecksumType::as_str)) {
        (None | Some(Algorithm::Crc64Nvme), None) => false,
        (Some(it), Some(ChecksumType::FULL_OBJECT)) if it.crc().is_some() => false,
        (Some(it), None | Some(ChecksumType::COMPOSITE)) if it != Algorithm::Crc64Nvme => true,
        _ => return Err(fault!(InvalidRequest, "that checksum type does not suit the algorithm")),
    };
    let (bucket, description) = (store.bucket(&input.bucket).await?, description::of(&headers)?);
    let upload =
        store.begin_upload(&bucket, input.key, (algorithm, is_composite), description).await?;
    answer(CreateMultipartUploadOutput {
        bucket: Some(input.bucket),
        key: Some(upload.key),
        upload_id: Some(upload.blob.id.simple().to_string()),
        checksum_algorithm: algorithm.map(name_of),
        checksum_type: algorithm.map(|_| checksum_type(is_composite)),
        ..Default::default()
    })
}

pub(super) async fn abort_multipart_upload(
    store: &Store,
    S3Request { input, .. }: S3Request<AbortMultipartUploadInput>,
) -> Answer<AbortMultipartUploadOutput> {
    let bucket = store.bucket(&input.bucket).await?.id;
    let upload = store.upload(bucket, &input.key, &input.upload_id).await?;
    match store.abort(bucket, &upload).await? {
        true => answer(Default::default()),
        false => Err(Fault::no_such_upload()),
    }
}

pub(super) async fn complete_multipart_upload(
    store: &Store,
    S3Request { mut input, headers, uri, .. }: S3Request<CompleteMultipartUploadInput>,
) -> Answer<CompleteMultipartUploadOutput> {
    let bucket = store.bucket(&input.bucket).await?;
    let mut listed = input.multipart_upload.take().and_then(|it| it.parts).unwrap_or_default();
    let md5 = md5_of(&listed)?;
    let head = match complete(store, &bucket, &input, &headers, &mut listed, md5).await {
        // The answer to a first attempt may have been lost.
        Err(fault) if fault.is(S3ErrorCode::NoSuchUpload) => {
            let id = Uuid::try_parse(&input.upload_id).ok();
            let is_its = |it: &Head| {
                id.is_some() && it.blob.as_ref().map(|blob| blob.id) == id && it.summary.md5 == md5
            };
            store.head(bucket.id, &input.key).await?.filter(is_its).ok_or(fault)?
        }
        completed => completed?,
    };
    let output = CompleteMultipartUploadOutput {
        location: Some(uri.path().to_owned()),
        bucket: Some(input.bucket),
        key: Some(input.key),
        e_tag: etag(head.etag()),
        checksum_type: checksum_type_of(&head),
        ..Default::default()
    };
    answer(with_checksum!(output, head.checksum_text()))
}

async fn complete(
    store: &Store,
    bucket: &Bucket,
    input: &CompleteMultipartUploadInput,
    request: &HeaderMap,
    listed: &mut [CompletedPart],
    md5: [u8; 16],
) -> Result<Head> {
    let replacing = Replacing::of(request)?;
    let upload = store.upload(bucket.id, &input.key, &input.upload_id).await?;
    let (mut stored, mut has_more) = (BTreeMap::new(), true);
    while has_more {
        let (page, after);
        after = stored.keys().next_back().copied().unwrap_or(0);
        (page, has_more) = store.parts(bucket.id, &upload, after, MAX_PAGE_ENTRIES).await?;
        stored.extend(page.into_iter().map(|part| (part.number, part)));
    }
    let pieces = listed.iter_mut().map(|listed| piece_of(&upload, listed, &stored));
    let object = assemble(&upload, pieces.collect::<Result<_>>()?, md5)?;
    check_claims(input, request, &object.head)?;
    store.complete(bucket, &upload, &object, &|current| replacing.check(current)).await?;
    Ok(object.head)
}

/// Of the parts' MD5s, as the list gives them.
fn md5_of(listed: &[CompletedPart]) -> Result<[u8; 16]> {
    require!(
        !listed.is_empty()
            && listed.iter().all(|it| it.part_number.is_some() && it.e_tag.is_some()),
        MalformedXML,
        "list at least one part, each with its PartNumber and ETag"
    );
    require!(
        listed.is_sorted_by(|a, b| a.part_number < b.part_number),
        InvalidPartOrder,
        "list the parts in ascending order, each once"
    );
    let md5s = listed.iter().flat_map(|it| hex::decode(it.e_tag.as_ref()?.value()).ok());
    Ok(md5s.fold(Md5::new(), Md5::chain_update).finalize().into())
}

fn piece_of(
    upload: &Upload,
    listed: &mut CompletedPart,
    stored: &BTreeMap<u16, Part>,
) -> Result<Piece> {
    let number = listed.part_number.unwrap_or_default();
    let part = u16::try_from(number).ok().and_then(|number| stored.get(&number));
    let part = part.ok_or_else(|| fault!(InvalidPart, "part {number} was not uploaded"))?;
    require!(listed.e_tag == parts::etag_of(part), InvalidPart, "part {number} has another ETag");
    for algorithm in Algorithm::ALL {
        let claimed = checksum_field!(listed, algorithm).take().filter(|it| !it.is_empty());
        require!(
            claimed.is_none_or(|text| Some((algorithm, text)) == parts::checksum_of(part)),
            InvalidPart,
            "part {number} has another checksum"
        );
    }
    let checksum = part.summary.checksum.clone().filter(|_| upload.algorithm.is_some());
    Ok(Piece { run: part.run, size: part.summary.size, checksum })
}

fn assemble(upload: &Upload, pieces: Vec<Piece>, md5: [u8; 16]) -> Result<Object> {
    require!(
        pieces.iter().rev().skip(1).all(|piece| piece.size >= MIN_PART_BYTES),
        EntityTooSmall,
        "every part but the last must have at least 5 MiB"
    );
    let checksums = pieces.iter().filter_map(|it| Some((it.checksum.as_ref()?, it.size)));
    let checksum = upload.algorithm.and_then(|algorithm| match upload.is_composite {
        true => Some(algorithm.composite(checksums.map(|(checksum, _)| checksum))),
        false => algorithm.combined(checksums),
    });
    let head = Head {
        key: upload.key.clone(),
        modified: Moment::now(),
        summary: Summary { size: pieces.iter().map(|piece| piece.size).sum(), md5, checksum },
        parts: pieces.len() as u16,
        is_composite: upload.is_composite,
        description: upload.description.clone(),
        blob: Some(upload.blob.clone()),
    };
    Ok(Object { head, content: Content::Striped(upload.blob.clone(), pieces) })
}

fn check_claims(input: &CompleteMultipartUploadInput, request: &HeaderMap, head: &Head) -> Result {
    let size = head.summary.size;
    require!(
        input.mpu_object_size.is_none_or(|claimed| claimed == size as i64),
        InvalidRequest,
        "the parts have {size} bytes, which is not x-amz-mp-object-size"
    );
    require!(
        input.checksum_type.is_none() || input.checksum_type == checksum_type_of(head),
        BadDigest,
        "the upload was created with another checksum type"
    );
    for algorithm in Algorithm::ALL {
        let Some(claimed) = text(request, algorithm.header()) else { continue };
        let actual = head.summary.checksum.as_ref().filter(|it| it.algorithm == algorithm);
        let actual = actual.ok_or_else(|| {
            fault!(InvalidRequest, "the upload was not created with {}", algorithm.name())
        })?;
        // With or without the count of parts.
        require!(
            claimed == actual.text() || head.checksum_text().is_some_and(|(_, it)| it == claimed),
            BadDigest,
            "the parts do not match {}",
            algorithm.header()
        );
    }
    Ok(())
}
