//! What the OSDs have reported to this leader.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use shoal_map::{Epoch, OsdId, OsdMap, PgId, PgSets, Pool, Time};
use shoal_protocol::api::{PgQuery, PgSummary, RecoveryRate};
use shoal_protocol::monitor::{Incarnation, PgReport, Report};
use shoal_protocol::pg::{PgState, Usage};

use crate::Cluster;

/// The recovery rate is the mean over this time.
const RATE_WINDOW: Duration = Duration::from_secs(4);
const RATE_BUCKET: Duration = Duration::from_millis(100);

#[derive(Debug, Default)]
pub(crate) struct Statistics {
    osds: BTreeMap<OsdId, OsdRecord>,
    pgs: BTreeMap<PgId, PgRecord>,
    recovered: VecDeque<(Time, Usage)>,
}

#[derive(Debug)]
pub(crate) struct OsdRecord {
    pub(crate) capacity_bytes: u64,
    pub(crate) used_bytes: u64,
    pub(crate) is_refusing_writes: bool,
    up_from: Epoch,
    sequence: u64,
    recovered: Usage,
}

#[derive(Debug)]
struct PgRecord {
    /// The first epoch of the interval that the report speaks of.
    interval: Epoch,
    sequence: u64,
    report: PgReport,
}

/// A PG as the monitor presents it.
pub(crate) struct PgStatus<'a> {
    pub(crate) id: PgId,
    pub(crate) state: PgState,
    pub(crate) sets: PgSets,
    /// The last one, which may be of an earlier interval.
    report: Option<&'a PgReport>,
    is_current: bool,
}

impl Statistics {
    /// `from` is running, and the report's epoch has been applied.
    pub(crate) fn record(
        &mut self,
        now: Time,
        cluster: &Cluster,
        from: Incarnation,
        report: Report,
    ) {
        self.record_osd(now, from, &report);
        for mut pg in report.pgs {
            let Some(interval) = cluster.interval_start(pg.pg) else { continue };
            let old = self.pgs.get(&pg.pg);
            // An interval has one primary in one incarnation, so sequences compare within it.
            let overtaken =
                old.is_some_and(|old| (old.interval, old.sequence) >= (interval, report.sequence));
            if overtaken
                || report.epoch < interval
                || cluster.map().primary(pg.pg) != Some(from.osd)
            {
                continue;
            }
            pg.last_epoch_clean = pg.last_epoch_clean.min(report.epoch);
            pg.blocked_by.truncate(usize::from(Pool::MAX_SIZE).pow(2));
            if let Some(old) = old {
                pg.usage = pg.usage.or(old.report.usage);
                pg.last_epoch_clean = pg.last_epoch_clean.max(old.report.last_epoch_clean);
            }
            self.pgs.insert(pg.pg, PgRecord { interval, sequence: report.sequence, report: pg });
        }
    }

    pub(crate) fn forget_absent(&mut self, map: &OsdMap) {
        self.pgs.retain(|&pg, _| map.pool_of(pg).is_some());
        self.osds.retain(|&osd, _| map.osd(osd).is_some());
    }

    pub(crate) fn osd(&self, osd: OsdId) -> Option<&OsdRecord> {
        self.osds.get(&osd)
    }

    pub(crate) fn pg(&self, cluster: &Cluster, id: PgId) -> PgStatus<'_> {
        let sets = cluster.map().sets(id);
        let record = self.pgs.get(&id);
        let current = record.filter(|record| Some(record.interval) == cluster.interval_start(id));
        let state = match current {
            Some(record) => record.report.state,
            None if sets.acting.is_empty() => PgState::STALE,
            None => PgState::PEERING,
        };
        let report = record.map(|record| &record.report);
        PgStatus { id, state, sets, report, is_current: current.is_some() }
    }

    /// No PG needs a map before this epoch. One that has not reported may need any.
    pub(crate) fn clean_since(&self, map: &OsdMap) -> Epoch {
        let clean = |pg| self.pgs.get(&pg).map_or(Epoch::ZERO, |pg| pg.report.last_epoch_clean);
        map.pgs().map(clean).min().unwrap_or(map.epoch())
    }

    pub(crate) fn recovery_rate(&self, now: Time, bytes_remaining: u64) -> RecoveryRate {
        let recent = self.recovered.iter().filter(|(time, _)| now.since(*time) < RATE_WINDOW);
        let Usage { objects, bytes } = recent.map(|&(_, usage)| usage).fold(Usage::default(), add);
        let bytes_per_second = bytes.div_ceil(RATE_WINDOW.as_secs());
        RecoveryRate {
            objects_per_second: objects.div_ceil(RATE_WINDOW.as_secs()),
            bytes_per_second,
            bytes_remaining,
            eta_seconds: (bytes_remaining > 0 && bytes_per_second > 0)
                .then(|| bytes_remaining as f64 / bytes_per_second as f64),
        }
    }

    fn record_osd(&mut self, now: Time, from: Incarnation, report: &Report) {
        let &Report { sequence, capacity_bytes, used_bytes, is_refusing_writes, recovered, .. } =
            report;
        if let Some(old) = self.osds.get(&from.osd).filter(|old| old.up_from == from.up_from) {
            if old.sequence >= sequence {
                return;
            }
            let gained = Usage {
                objects: recovered.objects.saturating_sub(old.recovered.objects),
                bytes: recovered.bytes.saturating_sub(old.recovered.bytes),
            };
            match self.recovered.back_mut() {
                Some((time, sum)) if now.since(*time) < RATE_BUCKET => *sum = add(*sum, gained),
                _ => self.recovered.push_back((now, gained)),
            }
            self.recovered.retain(|(time, _)| now.since(*time) < RATE_WINDOW);
        }
        let up_from = from.up_from;
        let record = OsdRecord {
            capacity_bytes,
            used_bytes,
            is_refusing_writes,
            up_from,
            sequence,
            recovered,
        };
        self.osds.insert(from.osd, record);
    }
}

impl PgStatus<'_> {
    /// A last known figure, or zero.
    pub(crate) fn count(&self, figure: impl Fn(&PgReport) -> u64) -> u64 {
        self.report.map_or(0, figure)
    }

    pub(crate) fn usage(&self) -> Usage {
        self.report.and_then(|report| report.usage).unwrap_or_default()
    }

    /// The OSDs that the PG waits for.
    pub(crate) fn blocked_by(&self, map: &OsdMap) -> Vec<OsdId> {
        match self.report.filter(|_| self.is_current) {
            Some(report) => report.blocked_by.clone(),
            None if self.sets.acting.is_empty() => map.placed(self.id).to_vec(),
            None => Vec::new(),
        }
    }

    pub(crate) fn strays(&self) -> &[OsdId] {
        self.report.filter(|_| self.is_current).map_or(&[], |report| &report.strays)
    }

    pub(crate) fn summary(self) -> PgSummary {
        PgSummary {
            pgid: self.id.to_string(),
            state: self.state.to_string(),
            objects: self.usage().objects,
            bytes: self.usage().bytes,
            degraded: self.count(|report| report.degraded),
            misplaced: self.count(|report| report.misplaced),
            unfound: self.count(|report| report.unfound),
            up: self.sets.up,
            acting: self.sets.acting,
        }
    }

    pub(crate) fn query(self, cluster: &Cluster) -> PgQuery {
        let state_path = if self.sets.acting.is_empty() { "NoPrimary" } else { "PrimarySilent" };
        PgQuery {
            pgid: self.id.to_string(),
            state: self.state.to_string(),
            state_path: state_path.to_owned(),
            epoch: cluster.map().epoch(),
            blocked_by: self.blocked_by(cluster.map()),
            same_interval_since: cluster.interval_start(self.id).unwrap_or_default(),
            last_epoch_clean: Epoch(self.count(|report| report.last_epoch_clean.0)),
            up: self.sets.up,
            acting: self.sets.acting,
            ..PgQuery::default()
        }
    }
}

fn add(a: Usage, b: Usage) -> Usage {
    Usage { objects: a.objects.saturating_add(b.objects), bytes: a.bytes.saturating_add(b.bytes) }
}
