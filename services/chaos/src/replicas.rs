//! What the OSDs themselves say: what they have received, and what their disks hold.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use shoal_admin::{StatusCode, audit, pg_of, status_of};
use shoal_map::{Epoch, OsdId};
use shoal_protocol::api::InventoryLine;
use shoal_protocol::pg::RecoveryKind;
use tokio::time::timeout;

use crate::failure::{Cause, persist};
use crate::report::{Received, Report};
use crate::stage::Stage;
use crate::{POOL, journal};

/// Far more than the workload has, unless someone else writes to its pool.
const MAX_COPIES: usize = 100_000;

/// By OSD and the epoch of its boot, since a restart sets them to zero.
pub(crate) struct Counters(BTreeMap<(OsdId, Epoch), [u64; 4]>);

impl Stage<'_, '_> {
    pub(crate) async fn counters(&self) -> Result<Counters> {
        let mut counters = BTreeMap::new();
        for osd in self.running_osds() {
            let read = async || self.api.ask(&osd.address, "/metrics").await;
            counters.insert((osd.id, osd.up_from), parse(&persist(read).await?)?);
        }
        Ok(Counters(counters))
    }

    /// A stray would be an extra copy in the comparison, and could stand in during the next fault.
    pub(crate) async fn until_settled(&mut self) -> Result<()> {
        self.until_clean().await?;
        let is_settled = async |stage: &Self| Ok(stage.is_clean() && !stage.has_strays().await?);
        self.until(Cause::NoConvergence, "stray copies to be deleted", is_settled).await
    }

    pub(crate) async fn compare_replicas(&mut self, report: &mut Report) -> Result<()> {
        self.until_settled().await?;
        let mut copies = Vec::new();
        for osd in self.running_osds() {
            let keep = |line: InventoryLine| {
                if line.name != journal::OBJECT {
                    anyhow::ensure!(copies.len() < MAX_COPIES, "someone else writes to {POOL}");
                    copies.push((osd.id, line));
                }
                Ok(())
            };
            let read =
                timeout(self.patience, self.api.inventory_of_pool(&osd.address, POOL, keep)).await;
            let read = read.context("it takes longer than --timeout").flatten();
            read.with_context(|| format!("cannot read the inventory of {}", osd.id))?;
        }
        let pgs: BTreeMap<_, _> = self.own_pgs().await?.into_iter().collect();
        let acting = |name: &str| -> Vec<OsdId> {
            pgs.get(&pg_of(&self.pool, name)).iter().flat_map(|pg| pg.acting.to_vec()).collect()
        };
        let differences = self.workload.books().ledger.differences(&copies, acting);
        let account = format!("{} copies compared by SHA-256", copies.len());
        self.timeline
            .line("check", format!("{account}; objects that differ: {}", differences.len()));
        let message = differences.first().map(|first| format!("the replicas differ: {first}"));
        report.copies_compared = Some(copies.len());
        report.record_problems(differences);
        message.map_or(Ok(()), |message| Err(Cause::ReplicasDiffer.because(message)))
    }

    async fn has_strays(&self) -> Result<bool> {
        for (id, pg) in self.own_pgs().await? {
            for osd in self.running_osds().filter(|osd| !pg.acting.contains(&osd.id)) {
                match self.api.ask(&osd.address, &format!("/v1/admin/pgs/{id}")).await {
                    Err(error) if status_of(&error) == Some(StatusCode::NOT_FOUND) => {}
                    answer => return answer.map(|_| true),
                }
            }
        }
        Ok(false)
    }
}

impl Counters {
    /// What the OSDs that `counts` accepts have received since `earlier`.
    pub(crate) fn since(&self, earlier: &Self, counts: impl Fn(OsdId) -> bool) -> Received {
        let [recovery_objects, recovery_bytes, backfill_objects, backfill_bytes] =
            std::array::from_fn(|index| {
                let growth =
                    self.0.iter().filter(|((osd, _), _)| counts(*osd)).map(|(key, now)| {
                        now[index].saturating_sub(earlier.0.get(key).map_or(0, |then| then[index]))
                    });
                growth.sum()
            });
        Received { recovery_objects, recovery_bytes, backfill_objects, backfill_bytes }
    }
}

fn parse(metrics: &str) -> Result<[u64; 4]> {
    let recovery = audit::received(metrics, RecoveryKind::Recovery)?;
    let backfill = audit::received(metrics, RecoveryKind::Backfill)?;
    Ok([recovery.objects, recovery.bytes, backfill.objects, backfill.bytes])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_missing_metric_is_not_taken_for_zero() {
        let metrics = "shoal_recovered_bytes_total{kind=\"backfill\"} 4\n\
                       shoal_recovered_bytes_total{kind=\"recovery\"} 2\n\
                       shoal_recovered_objects_total{kind=\"backfill\"} 3\n\
                       shoal_recovered_objects_total{kind=\"recovery\"} 1\n";
        assert_eq!(parse(metrics).unwrap(), [1, 2, 3, 4]);
        assert!(parse(metrics.split_once('\n').unwrap().1).is_err());
    }

    #[test]
    fn a_restarted_osd_counts_from_zero() {
        let counters = |osds: [(u32, u64, u64); 2]| {
            Counters(osds.map(|(id, boot, count)| ((OsdId(id), Epoch(boot)), [count; 4])).into())
        };
        let (earlier, now) =
            (counters([(0, 2, 10), (1, 2, 10)]), counters([(0, 2, 11), (1, 9, 4)]));
        assert_eq!(now.since(&earlier, |_| true).recovery_objects, 5);
        assert_eq!(now.since(&earlier, |osd| osd == OsdId(1)).backfill_bytes, 4);
    }
}
