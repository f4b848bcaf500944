//! An object's tags.

use s3s::S3Request;
use s3s::dto::*;

use super::{Answer, answer};
use crate::error::{Fault, Result, require};
use crate::store::Store;

const MAX_TAGS: usize = 10;
const MAX_KEY_CHARACTERS: usize = 128;
const MAX_VALUE_CHARACTERS: usize = 256;
const MAX_BYTES: usize = 4 << 10;

pub(super) async fn get_object_tagging(
    store: &Store,
    S3Request { input, .. }: S3Request<GetObjectTaggingInput>,
) -> Answer<GetObjectTaggingOutput> {
    let bucket = store.bucket(&input.bucket).await?;
    let head = store.head(bucket.id, &input.key).await?.ok_or_else(Fault::no_such_key)?;
    let tags = head.description.tags.into_iter();
    let tag_set = tags.map(|(key, value)| Tag { key: Some(key), value: Some(value) }).collect();
    answer(GetObjectTaggingOutput { tag_set, version_id: None })
}

pub(super) async fn put_object_tagging(
    store: &Store,
    S3Request { input, .. }: S3Request<PutObjectTaggingInput>,
) -> Answer<PutObjectTaggingOutput> {
    let pair = |Tag { key, value }| (key.unwrap_or_default(), value.unwrap_or_default());
    let tags = checked(input.tagging.tag_set.into_iter().map(pair).collect())?;
    set(store, &input.bucket, &input.key, tags).await?;
    answer(Default::default())
}

pub(super) async fn delete_object_tagging(
    store: &Store,
    S3Request { input, .. }: S3Request<DeleteObjectTaggingInput>,
) -> Answer<DeleteObjectTaggingOutput> {
    set(store, &input.bucket, &input.key, Vec::new()).await?;
    answer(Default::default())
}

/// In order of their keys.
pub(super) fn checked(mut tags: Vec<(String, String)>) -> Result<Vec<(String, String)>> {
    require!(tags.len() <= MAX_TAGS, InvalidTag, "an object has at most {MAX_TAGS} tags");
    tags.sort();
    require!(tags.is_sorted_by(|a, b| a.0 < b.0), InvalidTag, "two tags have the same key");
    for (key, value) in &tags {
        require!(
            (1..=MAX_KEY_CHARACTERS).contains(&key.chars().count())
                && value.chars().count() <= MAX_VALUE_CHARACTERS
                && !key.chars().chain(value.chars()).any(char::is_control),
            InvalidTag,
            "a tag's key has 1 to {MAX_KEY_CHARACTERS} characters, its value at most \
             {MAX_VALUE_CHARACTERS}, and neither a control character"
        );
    }
    let bytes: usize = tags.iter().map(|(key, value)| key.len() + value.len()).sum();
    require!(bytes <= MAX_BYTES, InvalidTag, "an object's tags have at most {MAX_BYTES} bytes");
    Ok(tags)
}

async fn set(store: &Store, bucket: &str, key: &str, tags: Vec<(String, String)>) -> Result {
    let amended = store.amend(store.bucket(bucket).await?.id, key, |head| {
        head.description.tags.clone_from(&tags);
        Ok(())
    });
    amended.await.map(drop)
}
