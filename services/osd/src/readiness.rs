//! `/readyz`, and the stricter form of it that paces a rolling restart.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use axum::extract::State;
use schemars::JsonSchema;
use serde::Deserialize;
use shoal_map::Time;
use shoal_net::http::{ApiError, Query};
use shoal_osd_core::Lag;

use crate::admin::not_up;
use crate::shared::Shared;

/// A PG that is stuck must not keep the OSD from serving all the others.
const PEERING_PATIENCE: Duration = Duration::from_secs(10);
const HEALING_PATIENCE: Duration = Duration::from_secs(300);

#[derive(Deserialize, JsonSchema)]
pub(crate) struct Strictness {
    /// After a restart, also wait until it has got what it missed, for 5 minutes at most.
    #[serde(default)]
    caught_up: bool,
}

/// Whether this process has made up for the time that its OSD was away. Once true, it stays so.
#[derive(Debug)]
pub(crate) struct CatchingUp {
    first_seen_up: OnceLock<Time>,
    is_over: AtomicBool,
}

pub(crate) async fn ready(
    State(shared): State<Arc<Shared>>,
    Query(Strictness { caught_up }): Query<Strictness>,
) -> Result<&'static str, ApiError> {
    let seen = shared.ask(|core, _, now| core.lag().map(|lag| (lag, now))).await;
    let (lag, now) = seen.flatten().ok_or_else(not_up)?;
    if caught_up && !shared.catching_up.is_over(lag, now) {
        let message = "this OSD is up, and is still getting what it missed; try again shortly";
        return Err(ApiError::unavailable("catching_up", message));
    }
    Ok("ok\n")
}

impl CatchingUp {
    /// A new OSD has missed nothing, however long its backfill takes.
    pub(crate) fn new(has_run_before: bool) -> Self {
        Self { first_seen_up: OnceLock::new(), is_over: AtomicBool::new(!has_run_before) }
    }

    fn is_over(&self, lag: Lag, now: Time) -> bool {
        let patience = match lag {
            Lag::None => Duration::ZERO,
            Lag::Peering => PEERING_PATIENCE,
            Lag::Healing => HEALING_PATIENCE,
        };
        let is_over = now.since(*self.first_seen_up.get_or_init(|| now)) >= patience;
        self.is_over.fetch_or(is_over, Ordering::Relaxed) || is_over
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn answers(has_run_before: bool, looks: &[(Lag, u64)]) -> Vec<bool> {
        let state = CatchingUp::new(has_run_before);
        let at = |seconds| Time::ZERO + Duration::from_secs(seconds);
        looks.iter().map(|&(lag, seconds)| state.is_over(lag, at(seconds))).collect()
    }

    #[test]
    fn a_returning_osd_is_caught_up_from_when_it_first_lacks_nothing() {
        let looks = [(Lag::Peering, 50), (Lag::Healing, 99), (Lag::None, 100), (Lag::Healing, 101)];
        assert_eq!(answers(true, &looks), [false, false, true, true]);
        assert_eq!(answers(false, &looks), [true; 4]);
    }

    #[test]
    fn a_stuck_pg_holds_it_back_only_for_a_while() {
        assert_eq!(answers(true, &[(Lag::Peering, 0), (Lag::Peering, 10)]), [false, true]);
        assert_eq!(answers(true, &[(Lag::Healing, 0), (Lag::Healing, 300)]), [false, true]);
    }
}
