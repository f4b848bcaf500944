//! S3's operations.

mod buckets;
mod conditions;
mod copy;
mod delete;
mod description;
mod get;
mod list;
mod multipart;
mod parts;
mod put;
mod tags;

use async_trait::async_trait;
use http::{HeaderMap, HeaderName, HeaderValue};
use s3s::dto::*;
use s3s::{S3, S3Request, S3Response, S3Result};

use crate::checksum::Algorithm;
use crate::error::Result;
use crate::http::Exchange;
use crate::store::Store;
use crate::store::records::Head;

pub(crate) struct Operations(pub Store);

type Answer<T> = Result<S3Response<T>>;

macro_rules! operations {
    ($($module:ident::$name:ident($input:ty) -> $output:ty,)*) => {
        #[async_trait]
        impl S3 for Operations {$(
            async fn $name(&self, mut request: S3Request<$input>) -> S3Result<S3Response<$output>> {
                request.headers = Exchange::of(&request.extensions).headers.clone();
                Ok($module::$name(&self.0, request).await?)
            }
        )*}
    };
}

operations! {
    buckets::create_bucket(CreateBucketInput) -> CreateBucketOutput,
    buckets::delete_bucket(DeleteBucketInput) -> DeleteBucketOutput,
    buckets::head_bucket(HeadBucketInput) -> HeadBucketOutput,
    buckets::get_bucket_location(GetBucketLocationInput) -> GetBucketLocationOutput,
    buckets::list_buckets(ListBucketsInput) -> ListBucketsOutput,
    put::put_object(PutObjectInput) -> PutObjectOutput,
    get::get_object(GetObjectInput) -> GetObjectOutput,
    get::head_object(HeadObjectInput) -> HeadObjectOutput,
    copy::copy_object(CopyObjectInput) -> CopyObjectOutput,
    copy::upload_part_copy(UploadPartCopyInput) -> UploadPartCopyOutput,
    delete::delete_object(DeleteObjectInput) -> DeleteObjectOutput,
    delete::delete_objects(DeleteObjectsInput) -> DeleteObjectsOutput,
    list::list_objects(ListObjectsInput) -> ListObjectsOutput,
    list::list_objects_v2(ListObjectsV2Input) -> ListObjectsV2Output,
    list::list_multipart_uploads(ListMultipartUploadsInput) -> ListMultipartUploadsOutput,
    parts::upload_part(UploadPartInput) -> UploadPartOutput,
    parts::list_parts(ListPartsInput) -> ListPartsOutput,
    multipart::create_multipart_upload(CreateMultipartUploadInput) -> CreateMultipartUploadOutput,
    multipart::complete_multipart_upload(CompleteMultipartUploadInput) -> CompleteMultipartUploadOutput,
    multipart::abort_multipart_upload(AbortMultipartUploadInput) -> AbortMultipartUploadOutput,
    tags::get_object_tagging(GetObjectTaggingInput) -> GetObjectTaggingOutput,
    tags::put_object_tagging(PutObjectTaggingInput) -> PutObjectTaggingOutput,
    tags::delete_object_tagging(DeleteObjectTaggingInput) -> DeleteObjectTaggingOutput,
}

/// Each of s3s's types has a field of its own for each algorithm.
macro_rules! checksum_field {
    ($value:expr, $algorithm:expr) => {
        match $algorithm {
            $crate::checksum::Algorithm::Crc32 => &mut $value.checksum_crc32,
            $crate::checksum::Algorithm::Crc32c => &mut $value.checksum_crc32c,
            $crate::checksum::Algorithm::Crc64Nvme => &mut $value.checksum_crc64nvme,
            $crate::checksum::Algorithm::Sha1 => &mut $value.checksum_sha1,
            $crate::checksum::Algorithm::Sha256 => &mut $value.checksum_sha256,
        }
    };
}

/// The value, with the checksum that an `Option<(Algorithm, String)>` gives.
macro_rules! with_checksum {
    ($value:expr, $checksum:expr) => {{
        let mut value = $value;
        if let Some((algorithm, text)) = $checksum {
            *$crate::ops::checksum_field!(value, algorithm) = Some(text);
        }
        value
    }};
}

use {checksum_field, with_checksum};

fn answer<T>(output: T) -> Answer<T> {
    Ok(S3Response::new(output))
}

fn etag(text: String) -> Option<ETag> {
    Some(ETag::Strong(text))
}

fn checksum_type(is_composite: bool) -> ChecksumType {
    let name = if is_composite { ChecksumType::COMPOSITE } else { ChecksumType::FULL_OBJECT };
    ChecksumType::from_static(name)
}

fn checksum_type_of(head: &Head) -> Option<ChecksumType> {
    head.summary.checksum.as_ref().map(|_| checksum_type(head.is_composite))
}

fn algorithm_of(name: Option<&ChecksumAlgorithm>) -> Result<Option<Algorithm>> {
    name.map(|name| Algorithm::named(name.as_str())).transpose()
}

fn name_of(algorithm: Algorithm) -> ChecksumAlgorithm {
    ChecksumAlgorithm::from_static(algorithm.name())
}

/// Everything belongs to one account.
fn owner() -> Option<Owner> {
    Some(Owner { id: Some("shoal".into()), display_name: Some("shoal".into()) })
}

/// Says whether they can be a header.
fn set_header(headers: &mut HeaderMap, name: &str, value: &str) -> bool {
    let header =
        HeaderName::try_from(name).ok().zip(HeaderValue::from_bytes(value.as_bytes()).ok());
    header.map(|(name, value)| headers.insert(name, value)).is_some()
}
