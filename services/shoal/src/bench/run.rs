//! The objects of one write run.

use anyhow::{Context, Result};
use bytes::Bytes;
use futures_util::TryStreamExt;
use serde::{Deserialize, Serialize};
use shoal_client::{Error, Keys, Pool};

const PREFIX: &str = "shoal-bench/";
/// Each object starts at its own place in this much noise, so none need be made or copied.
const STARTS: u64 = 1 << 24;
/// Odd, so that starts repeat only after all have been used, and large, so that neighbours share
/// nothing that a compressor could find.
const STRIDE: u64 = 10_368_889;

/// Stored as JSON, in an object that is named for its version and the size.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Run {
    pub(super) id: u64,
    pub(super) size: usize,
    pub(super) count: u64,
}

pub(super) struct Contents {
    noise: Bytes,
    size: usize,
}

impl Run {
    pub(super) async fn last(pool: &Pool, size: usize) -> Result<Option<Self>> {
        let name = record_name(size);
        match pool.get(&name).await {
            Err(Error::NotFound) => Ok(None),
            found => {
                let run = serde_json::from_slice::<Self>(&found?.data).ok();
                let run = run.filter(|run| run.size == size);
                run.map(Some).with_context(|| format!("{name} is no record of a run; delete it"))
            }
        }
    }

    pub(super) async fn record(&self, pool: &Pool) -> Result<()> {
        pool.put(&record_name(self.size), serde_json::to_vec(self)?).await?;
        Ok(())
    }

    pub(super) fn name(&self, index: u64) -> String {
        format!("{PREFIX}{:016x}/{index}", self.id)
    }
}

impl Contents {
    pub(super) fn of(run: Run) -> Self {
        let mut noise = vec![0; STARTS as usize + run.size];
        fastrand::Rng::with_seed(run.id).fill(&mut noise);
        Self { noise: noise.into(), size: run.size }
    }

    pub(super) fn object(&self, index: u64) -> Bytes {
        let start = (index.wrapping_mul(STRIDE) % STARTS) as usize;
        self.noise.slice(start..start + self.size)
    }
}

pub(super) async fn delete_all(pool: &Pool, concurrency: usize) -> Result<u64> {
    let deletions = pool
        .list_all(Keys::with_prefix(PREFIX))
        .map_ok(|object| pool.delete(&object.name).into_future());
    let count = deletions.try_buffer_unordered(concurrency).try_fold(0, async |sum, _| Ok(sum + 1));
    Ok(count.await?)
}

fn record_name(size: usize) -> String {
    format!("{PREFIX}last-v1/{size}")
}
