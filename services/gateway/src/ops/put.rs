//! PutObject.

use s3s::S3Request;
use s3s::dto::{PutObjectInput, PutObjectOutput};

use super::conditions::Replacing;
use super::{Answer, answer, checksum_type_of, description, etag, with_checksum};
use crate::http::{Claims, Exchange};
use crate::store::{SMALL_BYTES, Store};

pub(super) async fn put_object(
    store: &Store,
    S3Request { input, headers, extensions, .. }: S3Request<PutObjectInput>,
) -> Answer<PutObjectOutput> {
    let (exchange, PutObjectInput { bucket, key, .. }) = (Exchange::of(&extensions), input);
    let mut payload = exchange.payload().await;
    let (size, claims) = (payload.size()?, Claims::of(&headers)?);
    let (description, replacing) = (description::of(&headers)?, Replacing::of(&headers)?);
    let bucket = store.bucket(&bucket).await?;
    if size > SMALL_BYTES && replacing.is_conditional() {
        // This only spares an upload. The check that counts comes with the write.
        replacing.check(store.head(bucket.id, &key).await?.as_ref())?;
    }
    let draft = store.write_object((&bucket, &key), &mut *payload, size, claims.algorithm).await?;
    claims.check(&draft.summary, &payload)?;
    store.metrics.received_bytes.inc_by(size);
    let check = |current: Option<&_>| replacing.check(current);
    let head = store.publish_draft((&bucket, key), draft, description, &check).await?;
    let (e_tag, checksum_type) = (etag(head.etag()), checksum_type_of(&head));
    let output = PutObjectOutput { e_tag, checksum_type, ..Default::default() };
    answer(with_checksum!(output, head.checksum_text()))
}
