//! The death of the monitors' leader during a backfill.

use anyhow::{Context, Result};
use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;
use shoal_admin::Method;
use shoal_map::{OsdId, PgId, Version};
use shoal_protocol::api::{Applied, MonitorRole, MonitorView, PgQuery, Upmap};

use super::SHORT_LOG_ENTRIES;
use crate::failure::{Cause, persist};
use crate::limits::takes_data;
use crate::plan::Lot;
use crate::stage::Stage;

const MIN_LOG_ENTRIES: &str = "osd_min_pg_log_entries";
/// With the two options below, this takes over three minutes to backfill.
const BALLAST_BYTES: usize = 8 << 20;
const THROTTLE: [(&str, f64); 2] =
    [("osd_recovery_max_chunk", 4096.0), ("osd_recovery_sleep", 0.2)];
/// A leader whose pod is back before the others miss it just goes on leading.
const MAX_DELETIONS: usize = 5;

impl Stage<'_, '_> {
    /// An upmap starts the backfill, so that no other pool's data moves.
    pub(super) async fn kill_leader(&mut self, lot: Lot) -> Result<()> {
        let (pg, osds, target) = self.choose_move(lot).await?;
        self.changes.adjust(MIN_LOG_ENTRIES, |entries| entries.min(SHORT_LOG_ENTRIES)).await?;
        self.workload.plant("ballast", &[pg], BALLAST_BYTES).await?;
        self.until_trimmed(&[pg], Version::ZERO).await?;
        for (option, value) in THROTTLE {
            self.changes.adjust(option, |_| value).await?;
        }
        let before = self.counters().await?;

        let (path, upmap) = (format!("/v1/pgs/{pg}/upmap"), Upmap { osds });
        self.timeline.line("chaos", format!("moving a copy of {pg} to {target}"));
        persist(async || self.api.put::<Applied>(&path, &upmap).await).await?;
        let is_under_way = async |stage: &Self| {
            let query: PgQuery = stage.api.get(&format!("/v1/pgs/{pg}")).await?;
            Ok(stage.history.map.pg_temp.iter().any(|temp| temp.pgid == query.pgid)
                && query.state.split('+').any(|part| part == "backfilling")
                && stage.counters().await?.since(&before, |osd| osd == target).backfill_bytes > 0)
        };
        self.until(Cause::FaultMissed, &format!("{pg} to be backfilling"), is_under_way).await?;
        self.changes.restore(MIN_LOG_ENTRIES).await?;

        let killed = self.history.map.epoch;
        let (deposed, pod) = self.depose(pg).await?;
        let elected = persist(async || self.api.osdmap(None).await).await?.epoch;
        self.changes.revert(|_| true).await?;
        self.until_healed().await?;
        self.until_gone(&self.release.monitors, &pod).await?;
        // The status alone could still be counting the old pod.
        let is_whole = async |stage: &Self| {
            stage.api.ask(&deposed.address, "/readyz").await.map(|_| stage.is_whole())
        };
        self.until(Cause::NoConvergence, "every monitor to be in the quorum", is_whole).await?;
        self.timeline.line("monitors", "all are in the quorum");
        self.evidence(&before, |osd| osd == target).await?.of_election(pg, killed, elected)?;

        persist(async || self.api.apply(Method::DELETE, &path).await).await?;
        self.until_clean().await
    }

    /// A PG, its OSDs with the last one replaced, and the replacement.
    async fn choose_move(&self, lot: Lot) -> Result<(PgId, Vec<OsdId>, OsdId)> {
        let pgs = self.own_pgs().await?;
        let (pg, summary) = lot.pick(&pgs, |_| true).context("the run's pool is gone")?;
        let others: Vec<_> =
            self.running_osds().filter(|it| !summary.up.contains(&it.id)).collect();
        let target = lot.pick(&others, |osd| takes_data(osd)).context("no OSD is to spare")?.id;
        let kept = summary.up.iter().take(usize::from(self.pool.size) - 1);
        Ok((*pg, kept.copied().chain([target]).collect(), target))
    }

    /// Gives the monitor that has lost the lead, and the pod that it had.
    async fn depose(&mut self, pg: PgId) -> Result<(MonitorView, Pod)> {
        let (release, seats) = (self.release, self.release.monitors.seats());
        for _ in 0..MAX_DELETIONS {
            let of_all = async |stage: &Self| stage.leader(|monitor| monitor.up).await;
            let old = self.until_found(Cause::Unhealthy, "every monitor to be up", of_all).await?;
            let find = async || release.pod_at(&release.monitors, &seats, &old.address).await;
            let pod = persist(find).await?;
            let account = format!("deleting the leader, {}, while {pg} backfills", pod.name_any());
            self.strike(&pod, account).await?;

            // A pod can linger long after its process, so a new leader does not wait for that.
            let of_outcome = async |stage: &Self| {
                let is_gone = release.is_gone(&release.monitors, &pod).await?;
                Ok(stage.leader(|_| true).await?.filter(|new| is_gone || new.id != old.id))
            };
            let new = self.until_found(Cause::NoConvergence, "a new leader", of_outcome).await?;
            if new.id != old.id {
                let time = self.after_strike(self.timeline.elapsed());
                self.record.times.seconds_to_leader = Some(time);
                self.timeline
                    .milestone("ChaosNewLeader", format!("{} has taken over", new.address));
                return Ok((old, pod));
            }
        }
        let message = format!("the same monitor led again after each of {MAX_DELETIONS} deletions");
        Err(Cause::FaultMissed.because(message))
    }

    /// If there is one, and every monitor is as `wanted`.
    async fn leader(&self, wanted: impl Fn(&MonitorView) -> bool) -> Result<Option<MonitorView>> {
        let monitors: Vec<MonitorView> = self.api.get("/v1/monitors").await?;
        let leader = monitors.iter().find(|monitor| monitor.role == MonitorRole::Leader);
        Ok(leader.filter(|_| monitors.iter().all(wanted)).cloned())
    }
}
