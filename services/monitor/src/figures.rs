//! The leader's figures, as each monitor keeps them for its `/metrics`.
//!
//! Every monitor serves them, so that they outlast any one. One task does all the asking, so the
//! leader's load does not depend on how many scrapes there are.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use shoal_map::OsdMap;
use shoal_protocol::api::{PgCounts, Status};
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, sleep_until, timeout, timeout_at};

use crate::ask::{Question, Reply};
use crate::monitor::Monitor;

/// An answer is fresh for this long, and a scrape waits no longer for the next.
const FRESH: Duration = Duration::from_millis(500);
/// With no scrape, so that there is a recent answer whenever an election begins.
const IDLE_INTERVAL: Duration = Duration::from_secs(5);
/// Leaves ten seconds for an election, and for the OSDs to report to its winner.
const KEPT: Duration = Duration::from_secs(15);
/// Long enough for the PGs of an OSD that fell with the leader to peer again.
const RECOUNT: Duration = Duration::from_secs(60);
const MAX_REMEMBERED_STATES: usize = 128;
const COMMON_STATES: [&str; 16] = [
    "active+clean",
    "active+clean+scrubbing",
    "active+clean+scrubbing+deep",
    "active+recovery_wait+degraded",
    "active+recovering+degraded",
    "active+remapped+backfill_wait",
    "active+remapped+backfilling",
    "active+undersized+degraded",
    "active+undersized+degraded+remapped+backfill_wait",
    "active+undersized+degraded+remapped+backfilling",
    "undersized+degraded+peered",
    "activating",
    "peering",
    "down",
    "incomplete",
    "stale",
];

#[derive(Default)]
pub(crate) struct Figures {
    latest: watch::Sender<Option<Arc<Answer>>>,
    wanted: Notify,
}

pub(crate) struct Answer {
    /// Its PG states include, at zero, the common ones and those of earlier answers.
    pub(crate) status: Status,
    /// Of the status's epoch.
    pub(crate) map: Arc<OsdMap>,
    pub(crate) given: SystemTime,
    received: Instant,
}

impl Figures {
    /// `None` once no leader has answered for a while.
    pub(crate) async fn recent(&self) -> Option<Arc<Answer>> {
        let mut latest = self.latest.subscribe();
        if younger(&latest.borrow_and_update(), FRESH).is_none() {
            self.wanted.notify_one();
            let _ = timeout(FRESH, latest.changed()).await;
        }
        younger(&latest.borrow(), KEPT)
    }
}

/// Never ends.
pub(crate) async fn keep_recent(monitor: Arc<Monitor>) -> anyhow::Result<()> {
    let mut states = BTreeMap::from(COMMON_STATES.map(|state| (state.to_owned(), 0)));
    let mut last_count = None;
    loop {
        let Some(mut answer) = ask(&monitor).await else {
            sleep(FRESH).await;
            continue;
        };
        fill_in(&mut answer.status.pgs.by_state, &mut states);
        let is_whole_count = has_counted_every_pg(&answer.status.pgs);
        if let Some(earlier) = younger(&last_count, RECOUNT).filter(|_| !is_whole_count) {
            keep_totals(&mut answer.status, &earlier.status);
        }
        let (stale_at, answer) = (answer.received + FRESH, Some(Arc::new(answer)));
        if is_whole_count {
            last_count = answer.clone();
        }
        monitor.figures.latest.send_replace(answer);
        sleep_until(stale_at).await;
        let _ = timeout(IDLE_INTERVAL - FRESH, monitor.figures.wanted.notified()).await;
    }
}

async fn ask(monitor: &Monitor) -> Option<Answer> {
    // Not `Monitor::deadline`, which a short `client_op_timeout` would cut.
    let by = Instant::now() + IDLE_INTERVAL;
    let Ok(Reply::Status(status)) = monitor.ask(Question::Status, by).await else { return None };
    let (given, received) = (SystemTime::now(), Instant::now());
    let mut states = monitor.state.clone();
    let applied =
        states.wait_for(|it| it.cluster().is_some_and(|it| it.map().epoch() >= status.epoch));
    let state = timeout_at(by, applied).await.ok()?.ok()?.clone();
    let cluster = state.cluster()?;
    let map = match cluster.map() {
        latest if latest.epoch() == status.epoch => latest.clone(),
        _ => Arc::new(cluster.history().at(status.epoch)?),
    };
    Some(Answer { status, map, given, received })
}

fn younger(answer: &Option<Arc<Answer>>, age: Duration) -> Option<Arc<Answer>> {
    answer.clone().filter(|answer| answer.received.elapsed() < age)
}

/// A new leader learns what a PG holds only once the PG has peered.
fn has_counted_every_pg(pgs: &PgCounts) -> bool {
    let has_peered =
        |state: &str| state.split('+').any(|word| ["active", "peered"].contains(&word));
    pgs.by_state.iter().all(|(state, &count)| count == 0 || has_peered(state))
}

fn keep_totals(status: &mut Status, earlier: &Status) {
    status.objects.total = status.objects.total.max(earlier.objects.total);
    status.usage.stored_bytes = status.usage.stored_bytes.max(earlier.usage.stored_bytes);
}

/// Adds the `known` states that no PG is in, and remembers the new ones while there is room.
fn fill_in(counts: &mut BTreeMap<String, usize>, known: &mut BTreeMap<String, usize>) {
    for state in counts.keys() {
        if known.len() < MAX_REMEMBERED_STATES {
            known.insert(state.clone(), 0);
        }
    }
    *counts = known.clone().into_iter().chain(std::mem::take(counts)).collect();
}

#[cfg(test)]
mod tests {
    use shoal_protocol::pg::PgState;

    use super::*;

    #[test]
    fn a_state_stays_at_zero_once_seen_and_none_is_left_out_when_memory_is_full() {
        let mut known = BTreeMap::new();
        for index in 0..2 * MAX_REMEMBERED_STATES {
            let mut counts = BTreeMap::from([(index.to_string(), 7)]);
            fill_in(&mut counts, &mut known);
            assert_eq!((counts[&index.to_string()], counts.values().sum()), (7, 7));
            assert_eq!(counts.len(), index.min(MAX_REMEMBERED_STATES) + 1);
        }
    }

    #[test]
    fn the_common_states_are_spelled_as_pgs_spell_them() {
        for state in COMMON_STATES {
            let held =
                PgState::ALL.iter().filter(|(_, name)| state.split('+').any(|it| it == *name));
            let parsed = held.fold(PgState::default(), |all, (one, _)| all | *one);
            assert_eq!(parsed.to_string(), state);
        }
    }
}
