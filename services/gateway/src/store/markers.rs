//! The markers of blobs that may be garbage.

use std::time::Duration;

use shoal_client::Version;
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;
use uuid::Uuid;

use super::heads::{Content, Object};
use super::records::{Blob, Bucket, Marker, Piece, Record, State};
use super::{Store, found, names};
use crate::error::Result;

/// In `collect_after`, a transfer touches its marker this often, and the collector looks as often.
pub(super) const BEATS: u32 = 4;

/// Keeps the collector from a blob for as long as it is held.
pub(crate) struct Pin {
    _touching: AbortOnDropHandle<()>,
}

impl Store {
    /// A short transfer costs nothing, and a blob with no marker only a refusal now and then.
    pub(super) fn pin(&self, blob: Uuid) -> Pin {
        let store = self.clone();
        let touching = tokio::spawn(async move {
            loop {
                sleep(store.beat()).await;
                let touch = store.pool.update(&names::marker(blob)).must_exist();
                if let Err(fault) = found(touch.await) {
                    tracing::debug!(%blob, %fault, "cannot pin a blob");
                }
            }
        });
        Pin { _touching: AbortOnDropHandle::new(touching) }
    }

    pub(super) fn beat(&self) -> Duration {
        self.collect_after / BEATS
    }

    /// It comes before the blob's first stripe.
    pub(super) async fn open_blob(&self, bucket: &Bucket, key: &str) -> Result<(Blob, Version)> {
        let blob = Blob { id: Uuid::now_v7(), pool: bucket.data_pool.clone() };
        let marker = Marker { blob, bucket: bucket.id, key: key.to_owned(), state: State::Open };
        let write = self.pool.update(&names::marker(marker.blob.id)).attributes(marker.attribute());
        Ok((marker.blob, write.if_absent().await?.version))
    }

    pub(super) async fn is_open(&self, blob: Uuid) -> Result<bool> {
        let marker = self.record::<Marker>(&names::marker(blob)).await?;
        Ok(marker.is_some_and(|marker| marker.state == State::Open))
    }

    pub(super) async fn mark(
        &self,
        blob: &Blob,
        bucket: Uuid,
        key: &str,
        state: State,
    ) -> Result<Version> {
        let marker = Marker { blob: blob.clone(), bucket, key: key.to_owned(), state };
        let write = self.pool.update(&names::marker(blob.id)).attributes(marker.attribute());
        Ok(write.despite_full().await?.version)
    }

    /// Decides the fate of a doubted blob, and ends its upload. Gives its pieces if the head has it.
    pub(super) async fn settle(
        &self,
        blob: &Blob,
        bucket: Uuid,
        key: &str,
    ) -> Result<Option<Vec<Piece>>> {
        self.fence(bucket, key).await?;
        let object = self.object(bucket, key).await?;
        found(self.pool.delete(&names::upload(bucket, key, blob.id)).await)?;
        match object {
            Some(Object { content: Content::Striped(its, pieces), .. }) if its == *blob => {
                Ok(Some(pieces))
            }
            _ => self.mark(blob, bucket, key, State::Dead).await.map(|_| None),
        }
    }
}
