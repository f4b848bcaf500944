//! Buckets, and the rule that one is deleted only while it is empty.
//!
//! A deletion marks the bucket as closing, waits out the leases, and then looks for objects. A
//! writer looks at the bucket after its write. So one of the two always sees the other.

use std::sync::Arc;

use shoal_client::Version;
use uuid::Uuid;

use super::contest::Contest;
use super::lease::wait_out_leases;
use super::listing::{Listing, Query};
use super::records::{Bucket, FILLER, Moment, Record};
use super::{Store, names, won};
use crate::error::{Fault, Result, fault};

impl Store {
    pub(crate) async fn bucket(&self, name: &str) -> Result<Arc<Bucket>> {
        match self.buckets.get(name) {
            Some(bucket) => Ok(bucket),
            None => Ok(self.read_bucket(name).await?.ok_or_else(|| no_such_bucket(name))?.0),
        }
    }

    /// False if there is one already.
    pub(crate) async fn create_bucket(&self, name: &str, location: Option<String>) -> Result<bool> {
        self.create_bucket_in(name, location, self.data_pool.clone()).await
    }

    /// Creates the bucket, or else has its later blobs go to `data_pool`, if one is given.
    pub(crate) async fn declare_bucket(&self, name: &str, data_pool: Option<&String>) -> Result {
        let mut contest = Contest::new(&self.pool);
        while !self
            .create_bucket_in(name, None, data_pool.or(self.data_pool.as_ref()).cloned())
            .await?
        {
            let Some((bucket, version)) = self.read_bucket(name).await? else { continue };
            if data_pool.is_none() || data_pool == bucket.data_pool.as_ref() {
                break;
            }
            let record = Bucket { data_pool: data_pool.cloned(), ..(*bucket).clone() }.attribute();
            let write = self.pool.update(&name_of(name)).attributes(record).despite_full();
            if won(write.if_version(version).await)?.is_none() {
                contest.lost().await?;
            }
        }
        Ok(())
    }

    async fn create_bucket_in(
        &self,
        name: &str,
        location: Option<String>,
        data_pool: Option<String>,
    ) -> Result<bool> {
        // A full cluster would refuse the write before it looked at the condition.
        if self.read_bucket(name).await?.is_some() {
            return Ok(false);
        }
        let (id, created) = (Uuid::new_v4(), Moment::now());
        let bucket =
            Bucket { name: name.to_owned(), id, created, location, data_pool, is_closing: false };
        let write = self.pool.put(&name_of(name), FILLER).attributes(bucket.attribute());
        Ok(won(write.if_absent().await)?.is_some())
    }

    pub(crate) async fn list_buckets(&self, query: Query<'_>) -> Result<Listing<Bucket>> {
        self.list(names::BUCKETS, query).await
    }

    pub(crate) async fn delete_bucket(&self, name: &str) -> Result {
        let mut contest = Contest::new(&self.pool);
        loop {
            let (bucket, version) =
                self.read_bucket(name).await?.ok_or_else(|| no_such_bucket(name))?;
            if self.has_objects(bucket.id).await? {
                if bucket.is_closing {
                    self.set_closing(&bucket, version, false).await?;
                }
                return Err(fault!(BucketNotEmpty, "the bucket has objects; delete them first"));
            }
            let closing = match bucket.is_closing {
                true => Some(version),
                false => self.set_closing(&bucket, version, true).await?,
            };
            if let Some(closing) = closing {
                wait_out_leases().await;
                if !self.has_objects(bucket.id).await? && self.bury(&bucket, closing).await? {
                    return Ok(());
                }
            }
            contest.lost().await?;
        }
    }

    /// Call it after a write into the bucket. If that still exists, no deletion can miss the write.
    pub(super) async fn confirm_bucket(&self, bucket: &Bucket) -> Result {
        let is_leased = self.buckets.get(&bucket.name).is_some_and(|it| it.id == bucket.id);
        let exists = is_leased || self.keep_bucket(bucket).await.map_err(Fault::after_write)?;
        if exists { Ok(()) } else { Err(no_such_bucket(&bucket.name)) }
    }

    /// Defeats any deletion that is under way. False if one has finished.
    pub(super) async fn keep_bucket(&self, bucket: &Bucket) -> Result<bool> {
        let mut contest = Contest::new(&self.pool);
        loop {
            let same = self.read_bucket(&bucket.name).await?.filter(|(it, _)| it.id == bucket.id);
            let Some((current, version)) = same else { return Ok(false) };
            if !current.is_closing || self.set_closing(&current, version, false).await?.is_some() {
                return Ok(true);
            }
            contest.lost().await?;
        }
    }

    pub(super) async fn read_bucket(&self, name: &str) -> Result<Option<(Arc<Bucket>, Version)>> {
        let asked = shoal_daemon::now();
        let Some((bucket, version)) = self.versioned::<Bucket>(&name_of(name)).await? else {
            return Ok(None);
        };
        let bucket = Arc::new(bucket);
        if !bucket.is_closing {
            self.buckets.keep(name, asked, bucket.clone());
        }
        Ok(Some((bucket, version)))
    }

    async fn set_closing(
        &self,
        bucket: &Bucket,
        version: Version,
        is_closing: bool,
    ) -> Result<Option<Version>> {
        let record = Bucket { is_closing, ..bucket.clone() }.attribute();
        let write = self.pool.update(&name_of(&bucket.name)).attributes(record).despite_full();
        Ok(won(write.if_version(version).await)?.map(|written| written.version))
    }

    /// The tombstone has the collector remove the bucket's uploads, and any write that came late.
    async fn bury(&self, bucket: &Bucket, closing: Version) -> Result<bool> {
        let tombstone = self.pool.update(&names::tombstone(bucket.id));
        tombstone.attributes(bucket.attribute()).despite_full().await?;
        Ok(won(self.pool.delete(&name_of(&bucket.name)).if_version(closing).await)?.is_some())
    }

    async fn has_objects(&self, bucket: Uuid) -> Result<bool> {
        let first = self.list_heads(bucket, Query::first(1)).await?;
        Ok(!first.entries.is_empty() || first.next.is_some())
    }
}

fn name_of(bucket: &str) -> String {
    [names::BUCKETS, bucket].concat()
}

fn no_such_bucket(name: &str) -> Fault {
    fault!(NoSuchBucket, "there is no bucket {name}")
}
