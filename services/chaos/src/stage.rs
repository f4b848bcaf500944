//! What every fault works with: the cluster under load, and waiting for it while keeping watch.

use std::time::Duration;

use anyhow::Result;
use shoal_admin::Api;
use shoal_map::{PgId, Version};
use shoal_protocol::api::{OsdView, PgQuery, PgSummary, PoolView, Status};
use tokio::time::{Instant, sleep};

use crate::changes::Changes;
use crate::failure::{Cause, PAUSE, in_time, is_final, persist};
use crate::history::{Change, History};
use crate::release::Release;
use crate::report::FaultReport;
use crate::timeline::Timeline;
use crate::workload::Workload;

/// The least time between two lines about the PGs, unless they have become clean.
const PG_LINE_INTERVAL: Duration = Duration::from_secs(1);

pub(crate) struct Stage<'a, 'run> {
    pub(crate) api: &'run Api,
    pub(crate) release: &'run Release,
    pub(crate) timeline: &'run Timeline,
    pub(crate) changes: &'a mut Changes<'run>,
    pub(crate) workload: Workload,
    pub(crate) pool: PoolView,
    pub(crate) patience: Duration,
    pub(crate) history: History,
    /// Of the epoch that the history has reached.
    pub(crate) status: Status,
    /// Of the fault in progress.
    pub(crate) record: FaultReport,
    /// When its pod was deleted, on the timeline's clock.
    pub(crate) struck: Duration,
    /// The last line about the PGs, and its time.
    pub(crate) shown: (String, Duration),
}

impl Stage<'_, '_> {
    /// Follows the cluster until `probe` finds something, and fails with `cause` if it never does.
    pub(crate) async fn until_found<T>(
        &mut self,
        cause: Cause,
        what: &str,
        probe: impl AsyncFn(&Self) -> Result<Option<T>>,
    ) -> Result<T> {
        let deadline = Instant::now() + self.patience;
        loop {
            self.workload.check()?;
            let (kept, seen) = (self.changes.keep_up().await, in_time(self.look()).await);
            let found = match kept.and(seen) {
                Ok(()) => in_time(probe(self)).await,
                Err(error) => Err(error),
            };
            let obstacle = match found {
                Ok(Some(found)) => return Ok(found),
                Ok(None) => format!("the PGs are {}", self.pg_states()),
                Err(error) if is_final(&error) => return Err(error),
                Err(error) => format!("{error:#}"),
            };
            if Instant::now() >= deadline {
                let patience = humantime::format_duration(self.patience);
                return Err(cause.because(format!("waited {patience} for {what}; {obstacle}")));
            }
            sleep(PAUSE).await;
        }
    }

    pub(crate) async fn until(
        &mut self,
        cause: Cause,
        what: &str,
        holds: impl AsyncFn(&Self) -> Result<bool>,
    ) -> Result<()> {
        self.until_found(cause, what, async |stage| Ok(holds(stage).await?.then_some(()))).await
    }

    pub(crate) async fn until_seen(&mut self, cause: Cause, change: Change) -> Result<()> {
        let is_seen = async |stage: &Self| Ok(stage.history.first(&change).is_some());
        self.until(cause, &format!("an epoch with `{change}`"), is_seen).await
    }

    pub(crate) async fn until_clean(&mut self) -> Result<()> {
        let is_clean = async |stage: &Self| Ok(stage.is_clean());
        self.until(Cause::NoConvergence, "every PG to be clean", is_clean).await
    }

    /// Until the log of each of these PGs begins after `version`.
    pub(crate) async fn until_trimmed(&mut self, pgs: &[PgId], version: Version) -> Result<()> {
        for pg in pgs {
            let is_trimmed = async |stage: &Self| {
                let query: PgQuery = stage.api.get(&format!("/v1/pgs/{pg}")).await?;
                let Some(own) = query.copies.first() else { return Ok(false) };
                Ok(own.log_tail.parse::<Version>()? > version)
            };
            let what = format!("the log of {pg} to be trimmed");
            self.until(Cause::FaultMissed, &what, is_trimmed).await?;
        }
        Ok(())
    }

    /// In every pool, and with no copy still on its way.
    pub(crate) fn is_clean(&self) -> bool {
        let is_clean = |state: &String| state.split('+').any(|part| part == "clean");
        self.status.pgs.by_state.keys().all(is_clean) && self.history.map.pg_temp.is_empty()
    }

    pub(crate) fn running_osds(&self) -> impl Iterator<Item = &OsdView> {
        self.history.map.osds.iter().filter(|osd| osd.up)
    }

    pub(crate) async fn own_pgs(&self) -> Result<Vec<(PgId, PgSummary)>> {
        let all: Vec<PgSummary> = persist(async || self.api.get("/v1/pgs").await).await?;
        let parsed = all.into_iter().filter_map(|pg| Some((pg.pgid.parse::<PgId>().ok()?, pg)));
        Ok(parsed.filter(|(id, _)| id.pool == self.pool.id).collect())
    }

    /// Reads every epoch, so that no transition is missed, however brief.
    async fn look(&mut self) -> Result<()> {
        let status: Status = self.api.get("/v1/status").await?;
        while self.history.map.epoch < status.epoch {
            let epoch = self.history.map.epoch.next();
            let map = self.api.osdmap(Some(epoch)).await?;
            if let Some(account) = self.history.push(map, self.timeline.elapsed()) {
                self.timeline.line(&format!("epoch {epoch}"), account);
            }
        }
        if status.monitors.leader != self.status.monitors.leader
            && let Some(leader) = &status.monitors.leader
        {
            self.timeline.line("monitors", format!("{leader} leads"));
        }
        self.status = status;
        let (states, now) = (self.pg_states(), self.timeline.elapsed());
        if states != self.shown.0 && (self.is_clean() || now >= self.shown.1 + PG_LINE_INTERVAL) {
            self.timeline.line("pgs", &states);
            self.shown = (states, now);
        }
        Ok(())
    }

    fn pg_states(&self) -> String {
        let states = self.status.pgs.by_state.iter();
        states.map(|(state, count)| format!("{count} {state}")).collect::<Vec<_>>().join(", ")
    }
}
