//! The faults. Each starts from a clean cluster, takes one daemon away, and ends when all is clean
//! again. None rests on timing: what must not happen too soon is held back until it may.

mod leader;
mod osd;

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::Result;
use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;
use shoal_map::OsdId;
use shoal_protocol::api::Health;

use crate::failure::{Cause, persist};
use crate::history::Change;
use crate::limits::require_bearable;
use crate::plan::{Fault, Lot};
use crate::release::Set;
use crate::replicas::Counters;
use crate::report::{FaultReport, seconds};
use crate::stage::Stage;
use crate::verdict::Evidence;

/// Short enough for the workload to pass within a second or two.
const SHORT_LOG_ENTRIES: f64 = 8.0;

impl Stage<'_, '_> {
    pub(crate) async fn inflict(&mut self, fault: Fault, lot: Lot) -> Result<()> {
        self.until_settled().await?;
        // The cluster's users may have changed it since the run began.
        let config = persist(async || self.api.get("/v1/config").await).await?;
        require_bearable(fault, &self.status, &self.history.map, &config)?;
        let is_fit = async |stage: &Self| Ok(stage.is_whole());
        self.until(Cause::Unhealthy, "every daemon to be up, with no flag or error", is_fit)
            .await?;

        self.history.transitions.clear();
        self.record.fault = Some(fault);
        self.record.epochs.before = Some(self.history.map.epoch);
        self.changes.at_least_default("mon_min_osdmap_epochs").await?;
        match fault {
            Fault::RestartOsd => self.restart_osd(lot).await?,
            Fault::LoseOsd => self.lose_osd(lot).await?,
            Fault::WipeOsd => self.wipe_osd(lot).await?,
            Fault::KillLeader => self.kill_leader(lot).await?,
        }
        self.changes.revert(|_| true).await?;
        self.record.passed = true;
        self.timeline.milestone("ChaosHealed", format!("{fault} went as it should, and is healed"));
        Ok(())
    }

    /// The record of the latest fault, however far that got.
    pub(crate) fn take_record(&mut self) -> Option<FaultReport> {
        let mut record = std::mem::take(&mut self.record);
        if let Some(osd) = record.osd {
            let first = |change: fn(OsdId) -> Change| self.history.first(&change(osd));
            let epoch = |change| first(change).map(|transition| transition.epoch);
            let time = |change| first(change).map(|transition| self.after_strike(transition.seen));
            let FaultReport { epochs, times, .. } = &mut record;
            (epochs.down, times.seconds_to_down) = (epoch(Change::Down), time(Change::Down));
            (epochs.out, times.seconds_to_out) = (epoch(Change::Out), time(Change::Out));
            (epochs.up, epochs.r#in) = (epoch(Change::Up), epoch(Change::In));
            epochs.purged = epoch(Change::Purged);
        }
        let remapped = self.history.transitions.iter().filter_map(|it| match it.change {
            Change::TempSet(pg) => Some(pg),
            _ => None,
        });
        record.pgs_remapped = remapped.collect::<BTreeSet<_>>().len();
        record.fault.is_some().then_some(record)
    }

    /// Not `HEALTH_OK`, since the run's own pool may have more copies than there are hosts.
    fn is_whole(&self) -> bool {
        let (monitors, map) = (&self.status.monitors, &self.history.map);
        self.is_clean()
            && self.status.health != Health::Err
            && monitors.quorum.len() == monitors.total
            && map.flags.is_empty()
            && map.osds.iter().all(|osd| osd.up || !osd.r#in)
    }

    async fn strike(&mut self, pod: &Pod, account: String) -> Result<()> {
        self.timeline.milestone("ChaosFault", account);
        (self.record.pod, self.struck) = (Some(pod.name_any()), self.timeline.elapsed());
        persist(async || self.release.delete_pod(pod).await).await
    }

    /// What the map shows could have another cause, so the pod's end is checked too.
    async fn until_gone(&mut self, set: &Set, pod: &Pod) -> Result<()> {
        let name = pod.name_any();
        let is_gone = async |stage: &Self| stage.release.is_gone(set, pod).await;
        self.until(Cause::FaultMissed, &format!("the pod {name} to end"), is_gone).await
    }

    async fn until_healed(&mut self) -> Result<()> {
        self.until_clean().await?;
        self.record.epochs.clean = Some(self.history.map.epoch);
        self.record.times.seconds_to_clean = Some(self.after_strike(self.timeline.elapsed()));
        Ok(())
    }

    async fn evidence(
        &mut self,
        before: &Counters,
        counts: impl Fn(OsdId) -> bool,
    ) -> Result<Evidence<'_>> {
        let received = self.counters().await?.since(before, counts);
        let (recovered, backfilled) = (received.recovery_objects, received.backfill_objects);
        let account =
            format!("objects received: {recovered} by log recovery, {backfilled} by backfill");
        self.timeline.line("osds", account);
        self.record.received = Some(received);
        Ok(Evidence { transitions: &self.history.transitions, pool: self.pool.id, received })
    }

    fn after_strike(&self, time: Duration) -> f64 {
        seconds(time.saturating_sub(self.struck))
    }
}
