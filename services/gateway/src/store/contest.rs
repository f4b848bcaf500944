//! Paces the attempts of a write that others keep getting ahead of.

use std::time::Duration;

use shoal_client::Pool;
use tokio::time::{Instant, sleep};

use crate::error::{Result, require};

const LONGEST_PAUSE_MS: u64 = 64;

pub(super) struct Contest {
    began: Instant,
    patience: Duration,
    losses: u32,
}

impl Contest {
    pub(super) fn new(pool: &Pool) -> Self {
        Self { began: Instant::now(), patience: pool.timeout(), losses: 0 }
    }

    pub(super) fn is_first_round(&self) -> bool {
        self.losses == 0
    }

    /// Returns when it is time to try again.
    pub(super) async fn lost(&mut self) -> Result {
        self.losses += 1;
        if self.losses > 2 {
            require!(
                self.began.elapsed() < self.patience,
                SlowDown,
                "other requests kept changing it, and nothing changed; try again"
            );
            let longest = LONGEST_PAUSE_MS.min(1 << (self.losses - 2).min(16));
            sleep(Duration::from_millis(fastrand::u64(..longest))).await;
        }
        Ok(())
    }
}
