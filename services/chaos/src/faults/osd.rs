//! The faults that take an OSD away.

use anyhow::{Context, Result};
use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Pod};
use shoal_map::{OsdId, PgId, Version};
use shoal_protocol::api::{OsdMapView, OsdView, Safety};

use super::SHORT_LOG_ENTRIES;
use crate::failure::{Cause, persist};
use crate::history::Change;
use crate::journal::Entry;
use crate::plan::Lot;
use crate::release::uid_of;
use crate::stage::Stage;

const OUT_INTERVAL: &str = "mon_osd_down_out_interval";
const MAX_LOG_ENTRIES: &str = "osd_max_pg_log_entries";
const OUT_AFTER_SECONDS: f64 = 5.0;
const MARKER_BYTES: usize = 4 << 10;

struct Victim {
    osd: OsdId,
    seat: String,
    /// Its PGs in the run's pool. There is at least one.
    pgs: Vec<PgId>,
    pod: Pod,
    claim: PersistentVolumeClaim,
}

impl Stage<'_, '_> {
    /// The OSD is held until it has missed a write in each of its PGs.
    pub(super) async fn restart_osd(&mut self, lot: Lot) -> Result<()> {
        let victim = self.choose(lot, |_, _| true).await?;
        self.changes.at_least_default(OUT_INTERVAL).await?;
        self.changes.at_least_default(MAX_LOG_ENTRIES).await?;
        let before = self.counters().await?;

        self.hold_away(&victim).await?;
        self.workload.plant("missed", &victim.pgs, MARKER_BYTES).await?;
        self.let_back(&victim).await?;
        self.until_healed().await?;
        self.evidence(&before, |osd| osd == victim.osd).await?.of_restart(victim.osd)
    }

    pub(super) async fn lose_osd(&mut self, lot: Lot) -> Result<()> {
        let victim = self.choose(lot, |_, _| true).await?;
        self.changes.adjust(MAX_LOG_ENTRIES, |entries| entries.min(SHORT_LOG_ENTRIES)).await?;
        // A log that still began with the first write would fill a new copy without backfill.
        self.until_trimmed(&victim.pgs, Version::ZERO).await?;
        self.changes.adjust(OUT_INTERVAL, |seconds| seconds.min(OUT_AFTER_SECONDS)).await?;
        let before = self.counters().await?;

        let first_missed = self.hold_away(&victim).await?;
        self.until_seen(Cause::FaultMissed, Change::Out(victim.osd)).await?;
        self.changes.restore(OUT_INTERVAL).await?;
        self.timeline.milestone("ChaosOsdOut", format!("the monitors marked {} out", victim.osd));
        self.until_healed().await?;
        let healed = self.history.map.epoch;

        self.until_trimmed(&victim.pgs, first_missed).await?;
        self.timeline.line("chaos", format!("the logs no longer reach back to {}", victim.osd));
        self.changes.restore(MAX_LOG_ENTRIES).await?;
        self.let_back(&victim).await?;
        self.until_seen(Cause::NoConvergence, Change::In(victim.osd)).await?;
        self.until_clean().await?;
        self.evidence(&before, |_| true).await?.of_loss(victim.osd, healed)
    }

    pub(super) async fn wipe_osd(&mut self, lot: Lot) -> Result<()> {
        let Victim { osd, seat, pgs, pod, claim } = self.choose(lot, is_replaceable).await?;
        // So that it is the newcomer, and not the clock, that gets the old OSD marked out.
        self.changes.at_least_default(OUT_INTERVAL).await?;
        self.workload.plant("wiped", &pgs, MARKER_BYTES).await?;
        let before = self.counters().await?;

        self.until_spare(osd).await?;
        self.changes.wipe(&seat, &claim).await?;
        self.strike(&pod, format!("deleting the claim and pod of {osd}, in {seat}")).await?;
        let is_refilled = async |stage: &Self| stage.release.refill(&seat, uid_of(&claim)).await;
        self.until(Cause::NoConvergence, &format!("a new claim for {seat}"), is_refilled).await?;
        self.timeline.line("chaos", format!("{seat} has a new claim"));
        self.until_seen(Cause::NoConvergence, Change::Out(osd)).await?;
        self.until_healed().await?;
        self.until_seen(Cause::NoConvergence, Change::Purged(osd)).await?;
        self.record.new_osd = Some(self.evidence(&before, |_| true).await?.of_wipe(osd, &seat)?);
        Ok(())
    }

    /// By seat, so that a seed means the same pod after OSDs have been replaced.
    async fn choose(
        &mut self,
        lot: Lot,
        is_fit: impl Fn(&OsdMapView, &OsdView) -> bool,
    ) -> Result<Victim> {
        let (own, release) = (self.own_pgs().await?, self.release);
        let pgs_of = |osd: &OsdView| -> Vec<PgId> {
            own.iter().filter(|(_, pg)| pg.acting.contains(&osd.id)).map(|(id, _)| *id).collect()
        };
        let mut osds: Vec<&OsdView> = self.running_osds().collect();
        osds.sort_by_key(|osd| &osd.seat);
        let osd = lot.pick(&osds, |osd| !pgs_of(osd).is_empty() && is_fit(&self.history.map, osd));
        let message = "every OSD that could be wiped has a reweight or an upmap; remove those";
        let osd = *osd.ok_or_else(|| Cause::CannotBear.because(message))?;

        let seats = [osd.seat.clone()];
        let pod =
            persist(async || release.pod_at(&release.osds, &seats, &osd.address).await).await?;
        let claim = persist(async || release.claim(&osd.seat).await).await?;
        let claim = claim.with_context(|| format!("{} has no claim", osd.seat))?;
        let message = format!("the claim of {} is being deleted; delete its pod too", osd.seat);
        Cause::Unhealthy.unless(claim.metadata.deletion_timestamp.is_none(), message)?;
        let victim = Victim { osd: osd.id, seat: osd.seat.clone(), pgs: pgs_of(osd), pod, claim };
        self.record.osd = Some(victim.osd);
        Ok(victim)
    }

    /// The monitors have the last word, just before the blow.
    async fn until_spare(&mut self, osd: OsdId) -> Result<()> {
        let is_spare = async |stage: &Self| {
            let safety: Safety = stage.api.get(&format!("/v1/ok-to-stop?osds={}", osd.0)).await?;
            anyhow::ensure!(safety.safe, "{}", safety.reason);
            Ok(stage.is_whole())
        };
        self.until(Cause::Unhealthy, &format!("{osd} to be safe to stop"), is_spare).await?;
        self.history.transitions.clear();
        Ok(())
    }

    /// Gives a version that is later than any write that the OSD has.
    async fn hold_away(&mut self, victim: &Victim) -> Result<Version> {
        let Victim { osd, seat, pod, claim, .. } = victim;
        self.changes.hold(seat, claim).await?;
        self.until_spare(*osd).await?;
        self.strike(pod, format!("deleting the pod {seat}, and holding {osd} away")).await?;
        self.until_seen(Cause::FaultMissed, Change::Down(*osd)).await?;
        let down = self.history.map.epoch;
        self.timeline.milestone("ChaosOsdDown", format!("the monitors marked {osd} down"));
        Ok(Version { epoch: down, counter: 0 })
    }

    async fn let_back(&mut self, victim: &Victim) -> Result<()> {
        self.until_gone(&self.release.osds, &victim.pod).await?;
        self.changes.revert(|entry| matches!(entry, Entry::Hold { .. })).await?;
        self.until_seen(Cause::NoConvergence, Change::Up(victim.osd)).await
    }
}

/// A successor inherits no reweight and no upmap, so the operator would lose those.
fn is_replaceable(map: &OsdMapView, osd: &OsdView) -> bool {
    osd.reweight == 1.0 && map.pg_upmap.iter().all(|upmap| !upmap.osds.contains(&osd.id))
}
