//! Buckets, objects and uploads, as Shoal objects. `docs/s3-design.md` argues why this is safe.
//!
//! An S3 object is one *head*, whose write makes it visible. A small one's bytes are in the head.
//! A larger one's are a *blob* of immutable stripes. A blob that may be garbage has a *marker*.
//! Only stripes can be in another pool, which may be erasure-coded.

mod buckets;
mod collector;
mod contest;
mod heads;
pub(crate) mod keys;
mod lease;
pub(crate) mod listing;
mod markers;
mod names;
pub(crate) mod reader;
pub(crate) mod records;
#[cfg(test)]
mod tests;
mod uploads;
pub(crate) mod writer;

use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use shoal_client::{Client, Error, Keys, Pool, Version};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use self::keys::Key;
use self::lease::Leased;
use self::records::{Blob, Bucket, Record};
use crate::error::Result;
use crate::metrics::Metrics;

/// Part of the format: a byte's offset in its part says which stripe has it.
const STRIPE_BYTES: u64 = 4 << 20;
/// Any request may hold this much, and an object up to this size is kept in its head.
pub(crate) const SMALL_BYTES: u64 = 512 << 10;
/// Shared by all transfers. One that finds none free goes on in small pieces, and never waits.
const STRIPE_BUFFERS: usize = 12;
/// At a time, of failed uploads. The collector gets the rest later.
const MAX_CLEANUPS: usize = 16;
/// How many small calls one request or one pass has in flight.
pub(crate) const FAN_OUT: usize = 32;

#[derive(Clone)]
pub(crate) struct Store(Arc<Shared>);

pub(crate) struct Shared {
    client: Client,
    pool: Pool,
    /// Of new buckets.
    data_pool: Option<String>,
    buckets: Leased<Bucket>,
    keys: Leased<Key>,
    stripe_buffers: Arc<Semaphore>,
    cleanups: Arc<Semaphore>,
    collect_after: Duration,
    pub metrics: Arc<Metrics>,
}

/// What a name holds. A head with a version and no record is a placeholder.
struct Slot<T> {
    version: Option<Version>,
    record: Option<T>,
}

impl Store {
    pub(crate) fn new(
        client: Client,
        (pool, data_pool): (&str, Option<String>),
        collect_after: Duration,
        metrics: Arc<Metrics>,
    ) -> Self {
        Self(Arc::new(Shared {
            pool: client.pool(pool),
            client,
            data_pool,
            buckets: Leased::default(),
            keys: Leased::default(),
            stripe_buffers: Arc::new(Semaphore::new(STRIPE_BUFFERS)),
            cleanups: Arc::new(Semaphore::new(MAX_CLEANUPS)),
            collect_after,
            metrics,
        }))
    }

    /// Succeeds once every PG of the pool serves.
    pub(crate) async fn answers(&self) -> Result {
        Ok(self.pool.list(Keys::all().limit(1)).await.map(drop)?)
    }

    async fn slot<T: Record>(&self, name: &str) -> Result<Slot<T>> {
        Ok(match found(self.pool.stat(name).await)? {
            Some(it) => Slot { version: Some(it.version), record: T::of(name, &it.attributes)? },
            None => Slot { version: None, record: None },
        })
    }

    async fn record<T: Record>(&self, name: &str) -> Result<Option<T>> {
        Ok(self.slot(name).await?.record)
    }

    async fn versioned<T: Record>(&self, name: &str) -> Result<Option<(T, Version)>> {
        let Slot { version, record } = self.slot(name).await?;
        Ok(record.zip(version))
    }

    fn pool_of(&self, blob: &Blob) -> Pool {
        blob.pool.as_ref().map_or_else(|| self.pool.clone(), |name| self.client.pool(name))
    }

    fn stripe_buffer(&self) -> Option<OwnedSemaphorePermit> {
        self.stripe_buffers.clone().try_acquire_owned().ok()
    }
}

impl Deref for Store {
    type Target = Shared;

    fn deref(&self) -> &Shared {
        &self.0
    }
}

/// `None` if the object is absent.
fn found<T>(result: std::result::Result<T, Error>) -> Result<Option<T>> {
    match result {
        Err(Error::NotFound) => Ok(None),
        result => Ok(Some(result?)),
    }
}

/// `None` if another write came first.
fn won<T>(result: std::result::Result<T, Error>) -> Result<Option<T>> {
    match result {
        Err(Error::ConditionFailed { .. }) => Ok(None),
        result => Ok(Some(result?)),
    }
}
