//! DeleteObject and DeleteObjects.

use futures_util::{StreamExt, stream};
use s3s::S3Request;
use s3s::dto::*;
use uuid::Uuid;

use super::conditions::Replacing;
use super::{Answer, answer};
use crate::error::{Result, require};
use crate::store::{FAN_OUT, Store};

const MAX_KEYS: usize = 1000;

pub(super) async fn delete_object(
    store: &Store,
    S3Request { input, headers, .. }: S3Request<DeleteObjectInput>,
) -> Answer<DeleteObjectOutput> {
    let (bucket, replacing) = (store.bucket(&input.bucket).await?, Replacing::of(&headers)?);
    store.remove(bucket.id, &input.key, &|current| replacing.check(current)).await?;
    answer(Default::default())
}

pub(super) async fn delete_objects(
    store: &Store,
    S3Request { input, .. }: S3Request<DeleteObjectsInput>,
) -> Answer<DeleteObjectsOutput> {
    let Delete { objects, quiet } = input.delete;
    require!((1..=MAX_KEYS).contains(&objects.len()), MalformedXML, "give 1 to {MAX_KEYS} keys");
    let bucket = store.bucket(&input.bucket).await?.id;
    let one = |object| async move { (delete_one(store, bucket, &object).await, object) };
    let mut results = stream::iter(objects).map(one).buffered(FAN_OUT);
    let (mut deleted, mut errors) = (Vec::new(), Vec::new());
    while let Some((result, ObjectIdentifier { key, version_id, .. })) = results.next().await {
        let key = Some(key);
        match result {
            Ok(()) if quiet == Some(true) => {}
            Ok(()) => deleted.push(DeletedObject { key, version_id, ..Default::default() }),
            // SDKs try a failed request again, but not a failed key, and the rest would wait too.
            Err(fault) if fault.is(s3s::S3ErrorCode::ServiceUnavailable) => return Err(fault),
            Err(fault) => {
                let (code, message) =
                    (Some(fault.0.code().as_str().into()), Some(fault.to_string()));
                errors.push(Error { code, key, message, version_id });
            }
        }
    }
    answer(DeleteObjectsOutput {
        deleted: Some(deleted),
        errors: Some(errors),
        request_charged: None,
    })
}

async fn delete_one(store: &Store, bucket: Uuid, object: &ObjectIdentifier) -> Result {
    let ObjectIdentifier { key, e_tag, last_modified_time, size, version_id } = object;
    require!(s3s::path::check_key(key), KeyTooLongError, "a key has at most 1,024 bytes");
    require!(!key.is_empty(), UserKeyMustBeSpecified, "a key cannot be empty");
    require!(
        version_id.as_deref().is_none_or(|id| matches!(id, "" | "null"))
            && last_modified_time.is_none()
            && size.is_none(),
        NotImplemented,
        "versions, and conditions on a time or a size, are not supported"
    );
    let replacing = Replacing::matching(e_tag.as_ref().map(|it| it.value().to_owned()));
    store.remove(bucket, key, &|current| replacing.check(current)).await
}
