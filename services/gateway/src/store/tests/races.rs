use s3s::S3ErrorCode;
use shoal_client::Error;

use super::*;
use crate::store::heads::{Content, Object};
use crate::store::listing::Query;
use crate::store::records::{Moment, Piece, State, Upload};

async fn upload_of_one_part(it: &Fixture, bytes: &[u8]) -> (Upload, Object) {
    let upload = it.store.begin_upload(&it.bucket, "k".into(), (None, false), Default::default());
    let upload = upload.await.unwrap();
    let object = add_part(it, &upload, bytes).await.unwrap();
    (upload, object)
}

async fn add_part(it: &Fixture, upload: &Upload, bytes: &[u8]) -> Result<Object> {
    let (mut source, size) = (Some(Bytes::copy_from_slice(bytes)), bytes.len() as u64);
    let (run, summary) = it.store.write_run(&upload.blob, &mut source, size, None).await?;
    let part = it.store.add_part(it.bucket.id, upload, 1, run, summary).await?;
    let head = Head {
        key: "k".into(),
        modified: Moment(0),
        summary: part.summary,
        parts: 1,
        is_composite: false,
        description: Default::default(),
        blob: Some(upload.blob.clone()),
    };
    let pieces = vec![Piece { run: part.run, size, checksum: None }];
    Ok(Object { head, content: Content::Striped(upload.blob.clone(), pieces) })
}

#[tokio::test]
async fn a_writer_that_stalls_until_it_is_collected_cannot_publish() {
    let it = Fixture::new().await;
    it.put("old", b"old").await;
    let drafts = [it.draft("old", &noise(LARGE)).await, it.draft("new", &noise(LARGE)).await];
    it.collect(2).await;
    assert_eq!(it.count("d/").await + it.count("m/").await, 0);
    for (key, draft) in ["old", "new"].into_iter().zip(drafts) {
        assert!(it.publish(key, draft).await.unwrap_err().is(S3ErrorCode::RequestTimeout));
    }
    assert_eq!((it.get("old").await.unwrap(), it.count("o/").await), (b"old".into(), 1));
}

#[tokio::test]
async fn a_last_write_that_is_delayed_past_the_collector_is_fenced_off() {
    let it = Fixture::new().await;
    it.put("old", b"old").await;
    for key in ["old", "new"] {
        let (blob, _) = it.store.open_blob(&it.bucket, key).await.unwrap();
        let name = names::head(it.bucket.id, key);
        let seen = it.store.slot::<Head>(&name).await.unwrap().version;
        let aim = it.store.take_aim(&name, seen, blob.id, false).await.unwrap().unwrap();
        let listed = it.store.list_heads(it.bucket.id, Query::first(9)).await.unwrap();
        assert_eq!((listed.entries.len(), it.get("new").await), (1, None));
        it.collect(1).await;
        let late = it.store.pool.put(&name, "late").if_version(aim).await;
        assert!(matches!(late, Err(Error::ConditionFailed { .. })), "{key}: {late:?}");
    }
    assert_eq!((it.get("old").await.unwrap(), it.count("o/").await), (b"old".into(), 1));
}

#[tokio::test]
async fn a_blob_that_was_doubted_by_a_writer_that_died_is_kept() {
    let (it, bytes) = (Fixture::new().await, noise(LARGE));
    let blob = it.put("k", &bytes).await.blob.unwrap();
    assert_eq!(it.count("m/").await, 0);
    it.store.mark(&blob, it.bucket.id, "k", State::Doubted).await.unwrap();
    it.collect(3).await;
    assert_eq!((it.get("k").await.unwrap() == bytes, it.count("m/").await), (true, 0));
}

#[tokio::test]
async fn a_reader_keeps_a_replaced_blob_for_as_long_as_it_reads() {
    let (it, bytes) = (Fixture::collecting_after(Duration::from_millis(20)).await, noise(LARGE));
    let marker = names::marker(it.put("k", &bytes).await.blob.unwrap().id);
    let object = it.store.object(it.bucket.id, "k").await.unwrap().unwrap();
    let reader = it.store.reader(object.content, 0..LARGE as u64);
    it.put("k", b"new").await;
    let mut tides = Tides::default();
    for _ in 0..3 * BEATS {
        it.store.pass(&mut tides).await.unwrap();
        let seen = it.store.pool.stat(&marker).await.unwrap().version;
        let touched = async { while it.store.pool.stat(&marker).await.unwrap().version == seen {} };
        tokio::time::timeout(Duration::from_secs(60), touched).await.unwrap();
    }
    assert!(drain(reader).await == bytes);
    it.collect(2).await;
    assert_eq!(it.count("d/").await + it.count("m/").await, 0);
}

#[tokio::test]
async fn a_blob_that_is_found_dead_waits_once_more_for_its_readers() {
    let it = Fixture::new().await;
    let blob = it.put("k", &noise(LARGE)).await.blob.unwrap();
    // As a delete does, whose gateway then dies.
    it.store.mark(&blob, it.bucket.id, "k", State::Doubted).await.unwrap();
    it.store.pool.delete(&names::head(it.bucket.id, "k")).await.unwrap();
    for stripes in [1, 0] {
        it.collect(1).await;
        assert_eq!(it.count("d/").await, stripes);
    }
}

#[tokio::test]
async fn an_idle_upload_stays_and_its_replaced_parts_go_once_it_is_complete() {
    let it = Fixture::new().await;
    let (upload, replaced) = upload_of_one_part(&it, b"first").await;
    let object = add_part(&it, &upload, b"second").await.unwrap();
    it.collect(3).await;
    assert_eq!(it.count("d/").await, 2);
    for _ in 0..2 {
        it.store.complete(&it.bucket, &upload, &object, &|_| Ok(())).await.unwrap();
    }
    let other = it.store.complete(&it.bucket, &upload, &replaced, &|_| Ok(())).await;
    assert!(other.unwrap_err().is(S3ErrorCode::NoSuchUpload));
    it.collect(1).await;
    assert_eq!(it.count("m/").await, 1, "a part that began in time may still need it");
    assert!(!it.store.abort(it.bucket.id, &upload).await.unwrap());
    it.collect(1).await;
    assert!(add_part(&it, &upload, b"late").await.is_err());
    it.collect(1).await;
    assert_eq!((it.count("d/").await, it.count("m/").await, it.count("u/").await), (1, 0, 0));
    assert_eq!(it.get("k").await.unwrap(), b"second");

    it.store.remove(it.bucket.id, "k", &|_| Ok(())).await.unwrap();
    let again = it.store.complete(&it.bucket, &upload, &object, &|_| Ok(())).await;
    assert!(again.unwrap_err().is(S3ErrorCode::NoSuchUpload));
}

#[tokio::test]
async fn of_a_completion_and_an_abort_exactly_one_succeeds() {
    let it = Fixture::new().await;
    for delay in 0..20 {
        let (upload, object) = upload_of_one_part(&it, b"part").await;
        let abort = async {
            for _ in 0..delay % 10 {
                it.store.answers().await.unwrap();
            }
            it.store.abort(it.bucket.id, &upload).await.unwrap()
        };
        let complete = it.store.complete(&it.bucket, &upload, &object, &|_| Ok(()));
        let (completed, is_aborted) = tokio::join!(complete, abort);
        assert_eq!((completed.is_ok(), it.get("k").await.is_some()), (!is_aborted, !is_aborted));
        it.store.remove(it.bucket.id, "k", &|_| Ok(())).await.unwrap();
    }
    it.collect(2).await;
    assert_eq!(it.count("").await, 1);
}

#[tokio::test]
async fn a_write_and_the_deletion_of_its_bucket_do_not_both_succeed() {
    let it = Fixture::new().await;
    let closing = async {
        while !it.store.read_bucket("bucket").await.unwrap().unwrap().0.is_closing {}
        it.publish("k", it.draft("k", b"new").await).await
    };
    let (deleted, written) = tokio::join!(it.store.delete_bucket("bucket"), closing);
    assert_ne!(deleted.is_ok(), written.is_ok());
    assert_eq!(it.get("k").await.is_some(), written.is_ok());
}

#[tokio::test]
async fn a_deleted_bucket_takes_no_late_write_and_leaves_nothing() {
    let it = Fixture::new().await;
    upload_of_one_part(&it, b"part").await;
    let draft = it.draft("late", &noise(LARGE)).await;
    it.store.delete_bucket("bucket").await.unwrap();
    it.store.create_bucket("bucket", None).await.unwrap();
    assert!(it.publish("late", draft).await.unwrap_err().is(S3ErrorCode::NoSuchBucket));
    it.collect(3).await;
    assert_eq!(it.count("").await, 1);
}

#[tokio::test]
async fn with_no_stripe_buffer_transfers_go_on_in_small_pieces() {
    let (it, bytes) = (Fixture::new().await, noise(STRIPE_BYTES as usize + LARGE));
    let _all = it.store.stripe_buffers.acquire_many(STRIPE_BUFFERS as u32).await.unwrap();
    it.put("k", &bytes).await;
    assert_eq!((it.get("k").await.unwrap() == bytes, it.count("d/").await), (true, 2));
}

#[tokio::test]
async fn an_upload_whose_gateway_died_as_it_completed_goes_with_its_object() {
    let it = Fixture::new().await;
    let (_, object) = upload_of_one_part(&it, b"part").await;
    it.store.publish(&it.bucket, &object, &|_| Ok(())).await.unwrap();
    it.store.remove(it.bucket.id, "k", &|_| Ok(())).await.unwrap();
    it.collect(1).await;
    assert_eq!(it.count("").await, 1);
}

#[tokio::test]
async fn a_marker_that_cannot_be_read_holds_up_no_other() {
    let it = Fixture::new().await;
    it.store.pool.update("m/0").attribute("s3", "2:").await.unwrap();
    it.put("k", &noise(LARGE)).await;
    it.put("k", b"").await;
    it.collect(1).await;
    assert_eq!((it.count("d/").await, it.count("m/").await), (0, 1));
}
