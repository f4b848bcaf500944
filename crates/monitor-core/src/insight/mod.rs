//! The operator's questions, answered from the map and from what the OSDs have told the leader.
//!
//! - Is my data safe, and when will it be done? `status`, with `schedule` for the time left.
//! - What is recovery waiting for? `explain`.
//! - What if I lose more? `what_if` and `safety`, which both judge a PG by `fate`.

mod explain;
mod fate;
mod safety;
mod schedule;
mod status;
mod what_if;

use std::collections::BTreeMap;
use std::time::Duration;

use shoal_map::{Epoch, Osd, OsdId, OsdMap, PgId, Time};
use shoal_protocol::api::{OsdReservations, OsdUsage, PgQuery, PgSummary};
use shoal_protocol::pg::ReserverKind;

pub use self::safety::Absence;
use crate::statistics::{OsdRecord, PgStatus, Statistics};
use crate::{Cluster, RequestError};

/// Three missed reports. What an OSD said before that is no longer taken for the present.
pub(crate) const SILENT_AFTER: Duration = Duration::from_millis(3500);
/// A step that should take milliseconds is called stalled after this.
pub(crate) const STALLED_AFTER: Duration = Duration::from_secs(5);

/// The cluster as its leader sees it at one moment.
pub struct Insight<'a> {
    pub(crate) now: Time,
    pub(crate) cluster: &'a Cluster,
    pub(crate) map: &'a OsdMap,
    pub(crate) statistics: &'a Statistics,
    pub(crate) ahead: Vec<(&'a str, Epoch)>,
    /// By reporter and target, both of which are up.
    pub(crate) unreachable: BTreeMap<(OsdId, OsdId), Duration>,
    pub(crate) down_for: BTreeMap<OsdId, Duration>,
}

impl<'a> Insight<'a> {
    pub fn pgs(&self) -> Vec<PgSummary> {
        self.all_pgs().map(PgStatus::summary).collect()
    }

    /// What the monitor itself knows of a PG, for when no primary answers.
    pub fn pg_query(&self, pg: PgId) -> Result<PgQuery, RequestError> {
        Ok(self.find_pg(pg)?.query(self.cluster))
    }

    pub fn osds(&self) -> Vec<OsdUsage> {
        let mut counts = BTreeMap::<OsdId, (usize, usize)>::new();
        for pg in self.map.pgs() {
            self.map.placed(pg).iter().for_each(|&osd| counts.entry(osd).or_default().0 += 1);
            self.map.primary(pg).into_iter().for_each(|osd| counts.entry(osd).or_default().1 += 1);
        }
        let usage = |osd: &Osd| {
            let (disk, view) = (self.statistics.osd(osd.id), crate::views::osd(osd));
            let (pgs, primary_pgs) = counts.get(&osd.id).copied().unwrap_or_default();
            OsdUsage {
                id: osd.id,
                host: view.host,
                zone: view.zone,
                seat: view.seat,
                up: view.up,
                r#in: view.r#in,
                reweight: view.reweight,
                capacity_bytes: disk.map_or(0, |disk| disk.capacity_bytes),
                used_bytes: disk.map_or(0, |disk| disk.used_bytes),
                used_ratio: disk.map_or(0.0, OsdRecord::used_ratio),
                pgs,
                primary_pgs,
            }
        };
        self.map.osds().map(usage).collect()
    }

    pub fn reservations(&self) -> Vec<OsdReservations> {
        let dump = |(osd, record): (OsdId, &OsdRecord)| {
            let (slots, options) = (record.slots.as_ref()?, self.map.options());
            Some(OsdReservations {
                osd,
                local_reservations: slots.dump(ReserverKind::Local, options),
                remote_reservations: slots.dump(ReserverKind::Remote, options),
            })
        };
        self.running().filter_map(dump).collect()
    }

    pub(crate) fn all_pgs(&self) -> impl Iterator<Item = PgStatus<'a>> {
        self.map.pgs().map(|pg| self.statistics.pg(self.cluster, pg))
    }

    /// The OSDs that are up and have reported.
    pub(crate) fn running(&self) -> impl Iterator<Item = (OsdId, &'a OsdRecord)> + Clone {
        let up = self.map.osds().filter(|osd| osd.is_up);
        up.filter_map(|osd| Some((osd.id, self.statistics.osd(osd.id)?)))
    }

    /// How long ago it last reported, if that is too long.
    fn silence(&self, osd: OsdId) -> Option<Duration> {
        let heard = self.statistics.osd(osd).map_or(Time::ZERO, |record| record.heard);
        Some(self.now.since(heard)).filter(|silence| *silence >= SILENT_AFTER)
    }

    fn find_pg(&self, pg: PgId) -> Result<PgStatus<'a>, RequestError> {
        self.map.pool_of(pg).ok_or(RequestError::NoSuchPg(pg))?;
        Ok(self.statistics.pg(self.cluster, pg))
    }

    /// Its pool's `size` and `min_size`.
    fn sizes(&self, pg: PgId) -> (usize, usize) {
        self.map.pool_of(pg).map_or((0, 0), |pool| (pool.size.into(), pool.min_size.into()))
    }
}
