//! Removes the stripes that no object has and no transfer uses. Every gateway does, side by side.
//!
//! It compares no clocks. A marker is *quiet* if nothing has touched it for [`BEATS`] passes.

use std::collections::{BTreeMap, HashSet, VecDeque};
use std::future::ready;

use futures_util::{StreamExt, TryStreamExt, stream};
use shoal_client::{Error, Keys, ListedObject, PgId, Version};
use tokio::time::sleep;

use super::listing::Query;
use super::markers::BEATS;
use super::records::{Blob, Bucket, Marker, Record, State, Upload};
use super::{FAN_OUT, Store, found, names, won};
use crate::error::{Fault, Result};

/// Of one blob's stripes.
const DELETES_AT_ONCE: usize = 8;
/// The collector shares the cluster with clients by requests in flight, so to keep up with any number
/// of them it takes on more blobs at once as its backlog grows.
const MARKERS_PER_TASK: usize = 4;
const MAX_TASKS: usize = 512;

/// The newest version that each pass saw in each PG, the earliest pass first. Versions only grow
/// within a PG, so whatever is no newer than that was written before that pass.
#[derive(Default)]
pub(super) struct Tides(VecDeque<BTreeMap<PgId, Version>>);

impl Store {
    /// Never ends.
    pub(crate) async fn collect<Never>(&self) -> Never {
        let mut tides = Tides::default();
        loop {
            if let Err(fault) = self.pass(&mut tides).await {
                tracing::warn!(%fault, "cannot collect unused stripes for now");
            }
            sleep(self.beat()).await;
        }
    }

    pub(super) async fn pass(&self, tides: &mut Tides) -> Result {
        // After a failure the count starts again, since transfers may have failed to pin too.
        let mut earlier = std::mem::take(&mut tides.0);
        let low = if earlier.len() >= BEATS as usize { earlier.pop_front() } else { None };
        let (mut high, mut markers) = (BTreeMap::new(), 0);
        let tasks =
            (self.metrics.markers.get() as usize / MARKERS_PER_TASK).clamp(FAN_OUT, MAX_TASKS);
        for folder in [names::MARKERS, names::TOMBSTONES] {
            let is_quiet = |listed: &ListedObject| {
                markers += u64::from(folder == names::MARKERS);
                let Some(pg) = self.pool.pg_of(&listed.name) else { return ready(false) };
                let newest = high.entry(pg).or_insert(listed.version);
                *newest = listed.version.max(*newest);
                ready(low.as_ref().and_then(|it| it.get(&pg)) >= Some(&listed.version))
            };
            let listed = self.pool.list_all(Keys::with_prefix(folder)).map_err(Fault::from);
            let quiet = listed.try_filter(is_quiet);
            quiet.try_for_each_concurrent(tasks, |listed| self.tend(listed)).await?;
        }
        self.metrics.markers.set(markers as f64);
        earlier.push_back(high);
        tides.0 = earlier;
        Ok(())
    }

    /// Removes the blob's stripes under `prefix`, apart from those of the runs in `kept`.
    pub(super) async fn remove_stripes(
        &self,
        blob: &Blob,
        prefix: &str,
        kept: &HashSet<u64>,
    ) -> Result {
        let pool = &self.pool_of(blob);
        let is_unused = |it: &ListedObject| {
            ready(names::run_of_stripe(&it.name).is_some_and(|run| !kept.contains(&run)))
        };
        let remove = |stripe: ListedObject| async move {
            match pool.delete(&stripe.name).await {
                Err(Error::NotFound) => Ok(()),
                deleted => deleted.map(|_| self.metrics.collected_bytes.inc_by(stripe.size)),
            }
        };
        let stripes = pool.list_all(Keys::with_prefix(prefix));
        match stripes.try_filter(is_unused).try_for_each_concurrent(DELETES_AT_ONCE, remove).await {
            // They have gone with their pool.
            Err(Error::NoSuchPool(_)) => Ok(()),
            removed => Ok(removed?),
        }
    }

    /// One that cannot be read must not hold up the others.
    async fn tend(&self, ListedObject { name, version, .. }: ListedObject) -> Result {
        let tended = match name.starts_with(names::MARKERS) {
            true => self.tend_marker(&name, version).await,
            false => self.tend_tombstone(&name, version).await,
        };
        if let Err(fault) = tended {
            tracing::warn!(name, %fault, "cannot collect this for now");
        }
        Ok(())
    }

    async fn tend_marker(&self, name: &str, version: Version) -> Result {
        let Some(marker) = self.unchanged::<Marker>(name, version).await? else { return Ok(()) };
        let Marker { ref blob, bucket, ref key, state } = marker;
        if state == State::Open {
            let upload = self.record::<Upload>(&names::upload(bucket, key, blob.id)).await?;
            // A multipart upload may pause for as long as it likes.
            if upload.is_some()
                && self.head(bucket, key).await?.and_then(|it| it.blob).as_ref() != Some(blob)
            {
                return Ok(());
            }
            let doubted = Marker { state: State::Doubted, ..marker.clone() }.attribute();
            let write = self.pool.update(name).attributes(doubted).despite_full();
            // It must be quiet once more, since a part may have begun just before its upload ended.
            if won(write.if_version(version).await)?.is_some() {
                self.settle(blob, bucket, key).await?;
            }
            return Ok(());
        }
        let mut kept = HashSet::new();
        if state == State::Dead {
            found(self.pool.delete(&names::upload(bucket, key, blob.id)).await)?;
        } else {
            // If it has only now been found dead, its readers get their time to pin it.
            let Some(pieces) = self.settle(blob, bucket, key).await? else { return Ok(()) };
            kept.extend(pieces.iter().map(|piece| piece.run));
        }
        self.remove_stripes(blob, &names::stripes_of(blob.id), &kept).await?;
        won(self.pool.delete(name).if_version(version).await).map(drop)
    }

    async fn tend_tombstone(&self, name: &str, version: Version) -> Result {
        let Some(bucket) = self.unchanged::<Bucket>(name, version).await? else { return Ok(()) };
        let id = bucket.id;
        // This also defeats a deletion that has stalled, which would otherwise have no tombstone.
        if !self.keep_bucket(&bucket).await? {
            let uploads = self.list_uploads(id, Query::first(FAN_OUT)).await?;
            let heads = self.list_heads(id, Query::first(FAN_OUT)).await?;
            let aborts = stream::iter(uploads.entries).map(Ok);
            aborts
                .try_for_each_concurrent(DELETES_AT_ONCE, |it| async move {
                    self.abort(id, &it).await.map(drop)
                })
                .await?;
            for head in heads.entries {
                self.remove(id, &head.key, &|_| Ok(())).await?;
            }
            if uploads.next.is_some() || heads.next.is_some() {
                return Ok(());
            }
        }
        won(self.pool.delete(name).if_version(version).await).map(drop)
    }

    async fn unchanged<T: Record>(&self, name: &str, version: Version) -> Result<Option<T>> {
        Ok(self.versioned(name).await?.filter(|(_, now)| *now == version).map(|(it, _)| it))
    }
}
