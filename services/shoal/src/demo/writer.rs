//! The client that creates, overwrites and deletes objects throughout the demo.

use std::time::Duration;

use anyhow::{Context, Result};
use bytes::Bytes;
use shoal_client::{Error, Pool};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::ledger::{SharedLedger, content};

const LANES: usize = 4;
/// Leaves the machine to the cluster: this is a witness, not a benchmark.
const PAUSE: Duration = Duration::from_millis(25);
const MAX_OBJECT_BYTES: usize = 16 << 10;

pub(super) struct Writer {
    lanes: JoinSet<Result<()>>,
    stop: CancellationToken,
}

impl Writer {
    pub(super) fn start(pool: &Pool, ledger: &SharedLedger) -> Self {
        let stop = CancellationToken::new();
        let lanes = (0..LANES).map(|lane| write(lane, pool.clone(), ledger.clone(), stop.clone()));
        Self { lanes: lanes.collect(), stop }
    }

    /// Fails if a lane has.
    pub(super) fn check(&mut self) -> Result<()> {
        self.lanes.try_join_next().unwrap_or(Ok(Ok(())))?
    }

    /// Waits for the answers to the writes in flight.
    pub(super) async fn finish(&mut self) -> Result<()> {
        self.stop.cancel();
        while let Some(lane) = self.lanes.join_next().await {
            lane??;
        }
        Ok(())
    }
}

/// Each lane has names of its own and one write in flight, so each object's last write is known.
async fn write(
    lane: usize,
    pool: Pool,
    ledger: SharedLedger,
    stop: CancellationToken,
) -> Result<()> {
    let mut random = fastrand::Rng::new();
    let mut existing: Vec<String> = Vec::new();
    for serial in (0..).take_while(|_| !stop.is_cancelled()) {
        let is_new = existing.is_empty() || random.bool();
        let name = match is_new {
            true => format!("live/{lane}-{serial}"),
            false => existing.swap_remove(random.usize(..existing.len())),
        };
        let (result, written) = if !is_new && random.u8(..3) == 0 {
            (pool.delete(&name).await.map(drop), None)
        } else {
            let mut data = vec![0; random.usize(..MAX_OBJECT_BYTES)];
            random.fill(&mut data);
            let written = content(&data);
            (pool.put(&name, Bytes::from(data)).await.map(drop), written)
        };
        match result {
            Ok(()) => {
                existing.extend(written.is_some().then(|| name.clone()));
                ledger.lock().acknowledge(&name, written);
            }
            Err(Error::OutcomeUnknown(_)) => ledger.lock().doubt(&name, written),
            Err(error) => {
                return Err(error).with_context(|| format!("a write to {name} was refused"));
            }
        }
        tokio::time::sleep(PAUSE).await;
    }
    Ok(())
}
