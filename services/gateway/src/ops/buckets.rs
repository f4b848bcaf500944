//! Operations on whole buckets.

use s3s::S3Request;
use s3s::dto::*;

use super::{Answer, answer, owner};
use crate::error::require;
use crate::http::Exchange;
use crate::store::Store;
use crate::store::listing::Query;

/// What a bucket with no location is in.
const DEFAULT_REGION: &str = "us-east-1";
const MAX_BUCKETS_LISTED: i32 = 10_000;

pub(super) async fn create_bucket(
    store: &Store,
    S3Request { input, .. }: S3Request<CreateBucketInput>,
) -> Answer<CreateBucketOutput> {
    let settings = input.create_bucket_configuration.unwrap_or_default();
    require!(
        settings.bucket.is_none() && settings.location.is_none(),
        NotImplemented,
        "directory buckets are not supported"
    );
    let location = settings.location_constraint.map(|it| it.as_str().to_owned());
    let location = location.filter(|it| !it.is_empty() && it != DEFAULT_REGION);
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'-';
    require!(
        location.as_ref().is_none_or(|it| it.len() <= 63 && it.bytes().all(is_plain)),
        InvalidLocationConstraint,
        "a location is up to 63 letters, digits and hyphens"
    );
    let is_new = store.create_bucket(&input.bucket, location).await?;
    require!(is_new, BucketAlreadyOwnedByYou, "there is a bucket {} already", input.bucket);
    answer(CreateBucketOutput { location: Some(format!("/{}", input.bucket)) })
}

pub(super) async fn delete_bucket(
    store: &Store,
    request: S3Request<DeleteBucketInput>,
) -> Answer<DeleteBucketOutput> {
    store.delete_bucket(&request.input.bucket).await?;
    answer(DeleteBucketOutput {})
}

pub(super) async fn head_bucket(
    store: &Store,
    request: S3Request<HeadBucketInput>,
) -> Answer<HeadBucketOutput> {
    let location = store.bucket(&request.input.bucket).await?.location.clone();
    let bucket_region = location.or_else(|| Some(DEFAULT_REGION.into()));
    answer(HeadBucketOutput { bucket_region, ..Default::default() })
}

pub(super) async fn get_bucket_location(
    store: &Store,
    request: S3Request<GetBucketLocationInput>,
) -> Answer<GetBucketLocationOutput> {
    let location = store.bucket(&request.input.bucket).await?.location.clone();
    answer(GetBucketLocationOutput { location_constraint: location.map(Into::into) })
}

/// A key that is limited sees only its own buckets.
pub(super) async fn list_buckets(
    store: &Store,
    S3Request { input, extensions, .. }: S3Request<ListBucketsInput>,
) -> Answer<ListBucketsOutput> {
    let limit = input.max_buckets.unwrap_or(MAX_BUCKETS_LISTED);
    require!(
        (1..=MAX_BUCKETS_LISTED).contains(&limit),
        InvalidArgument,
        "max-buckets must be from 1 to {MAX_BUCKETS_LISTED}"
    );
    let (exchange, limit) = (Exchange::of(&extensions), limit as usize);
    let prefix = input.prefix.as_deref().unwrap_or_default();
    let (mut visible, mut next) = (Vec::new(), Some(input.continuation_token.unwrap_or_default()));
    while let Some(after) = next.take().filter(|_| visible.len() <= limit) {
        let page =
            store.list_buckets(Query { prefix, after: &after, ..Query::first(1000) }).await?;
        visible.extend(page.entries.into_iter().filter(|it| exchange.may_read(&it.name)));
        next = page.next;
    }
    let continuation_token = visible.get(limit).map(|_| visible[limit - 1].name.clone());
    let buckets = visible.into_iter().take(limit).map(|bucket| Bucket {
        name: Some(bucket.name),
        creation_date: Some(bucket.created.time().into()),
        bucket_region: None,
    });
    let (buckets, prefix) = (Some(buckets.collect()), input.prefix);
    answer(ListBucketsOutput { buckets, continuation_token, owner: owner(), prefix })
}
