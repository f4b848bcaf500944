//! What the OSDs have reported to this leader.

use std::collections::BTreeMap;
use std::time::Duration;

use shoal_map::{Epoch, Erasure, Holder, OsdId, OsdMap, PgId, PgSets, Pool, Time};
use shoal_protocol::api::{PgQuery, PgSummary};
use shoal_protocol::monitor::Incarnation;
use shoal_protocol::pg::{PgState, Usage};
use shoal_protocol::report::{Pace, PgReport, Report, Slots};

use crate::Cluster;

/// Work that turns up within this time of the last belongs to the same healing.
const LONGEST_LULL: Duration = Duration::from_secs(3);

#[derive(Debug, Default)]
pub(crate) struct Statistics {
    osds: BTreeMap<OsdId, OsdRecord>,
    pgs: BTreeMap<PgId, PgRecord>,
    progress: Progress,
}

#[derive(Debug)]
pub(crate) struct OsdRecord {
    pub(crate) capacity_bytes: u64,
    pub(crate) used_bytes: u64,
    pub(crate) is_refusing_writes: bool,
    pub(crate) receiving: Usage,
    pub(crate) pace: Pace,
    /// `None` until its first periodic report.
    pub(crate) slots: Option<Slots>,
    pub(crate) heard: Time,
    up_from: Epoch,
    sequence: u64,
}

#[derive(Debug)]
struct PgRecord {
    /// The first epoch of the interval that the report speaks of.
    interval: Epoch,
    sequence: u64,
    report: PgReport,
    /// As of the last time that it had peered.
    remaining: Usage,
}

#[derive(Debug, Default)]
struct Progress {
    bytes_done: u64,
    last_seen_work: Time,
}

/// A PG as the monitor presents it.
pub(crate) struct PgStatus<'a> {
    pub(crate) id: PgId,
    pub(crate) state: PgState,
    pub(crate) sets: PgSets,
    /// How many different copies it takes to read an object: one, or k shards.
    pub(crate) needed: usize,
    /// The last one, which may be of an earlier interval.
    report: Option<&'a PgReport>,
    is_current: bool,
    pub(crate) remaining: Usage,
}

impl Statistics {
    /// `from` is running, and the report's epoch has been applied.
    pub(crate) fn record(
        &mut self,
        now: Time,
        cluster: &Cluster,
        from: Incarnation,
        mut report: Report,
    ) {
        self.record_osd(now, from, &mut report);
        self.progress.forget_if_over(now);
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
            let before = old.map(|old| old.remaining).unwrap_or_default();
            let remaining = if pg.usage.is_some() { pg.remaining() } else { before };
            self.progress.note(now, before, remaining);
            if let Some(old) = old {
                pg.usage = pg.usage.or(old.report.usage);
                pg.last_epoch_clean = pg.last_epoch_clean.max(old.report.last_epoch_clean);
            }
            let sequence = report.sequence;
            self.pgs.insert(pg.pg, PgRecord { interval, sequence, report: pg, remaining });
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
        let remaining = record.map(|record| record.remaining).unwrap_or_default();
        let needed = Erasure::needed(cluster.map().pool_of(id).and_then(|pool| pool.erasure));
        PgStatus { id, state, sets, needed, report, is_current: current.is_some(), remaining }
    }

    /// No PG needs a map before this epoch. One that has not reported may need any.
    pub(crate) fn clean_since(&self, map: &OsdMap) -> Epoch {
        let clean = |pg| self.pgs.get(&pg).map_or(Epoch::ZERO, |pg| pg.report.last_epoch_clean);
        map.pgs().map(clean).min().unwrap_or(map.epoch())
    }

    pub(crate) fn bytes_done(&self) -> u64 {
        self.progress.bytes_done
    }

    fn record_osd(&mut self, now: Time, from: Incarnation, report: &mut Report) {
        let old = self.osds.get_mut(&from.osd).filter(|old| old.up_from == from.up_from);
        if old.as_ref().is_some_and(|old| old.sequence >= report.sequence) {
            return;
        }
        let record = OsdRecord {
            capacity_bytes: report.capacity_bytes,
            used_bytes: report.used_bytes,
            is_refusing_writes: report.is_refusing_writes,
            receiving: report.receiving,
            pace: report.pace,
            slots: report.slots.take().or_else(|| old?.slots.take()),
            heard: now,
            up_from: from.up_from,
            sequence: report.sequence,
        };
        self.osds.insert(from.osd, record);
    }
}

impl Progress {
    fn note(&mut self, now: Time, before: Usage, after: Usage) {
        if before + after != Usage::default() {
            self.last_seen_work = now;
        }
        self.bytes_done = self.bytes_done.saturating_add(before.saturating_sub(after).bytes);
    }

    fn forget_if_over(&mut self, now: Time) {
        if now.since(self.last_seen_work) > LONGEST_LULL {
            self.bytes_done = 0;
        }
    }
}

impl OsdRecord {
    pub(crate) fn used_ratio(&self) -> f64 {
        self.used_bytes as f64 / self.capacity_bytes.max(1) as f64
    }
}

impl<'a> PgStatus<'a> {
    /// Its primary's report on the present interval.
    pub(crate) fn current(&self) -> Option<&'a PgReport> {
        self.report.filter(|_| self.is_current)
    }

    /// The same, once that says what each member holds.
    pub(crate) fn peered(&self) -> Option<&'a PgReport> {
        let is_in = |state| self.state.contains(state);
        let unpeered = [PgState::PEERING, PgState::DOWN, PgState::INCOMPLETE];
        self.current().filter(|_| !unpeered.into_iter().any(is_in))
    }

    /// The members of its up and acting sets that have all of it, if it has peered.
    pub(crate) fn whole_copies(&self) -> Option<Vec<Holder>> {
        let lacking = &self.peered()?.lacking;
        let is_whole = |member: &Holder| lacking.iter().all(|(holder, _)| holder != member);
        let mut members: Vec<_> = self.sets.holders().filter(is_whole).collect();
        members.sort_unstable();
        Some(members)
    }

    /// What its copies are called.
    pub(crate) fn noun(&self) -> &'static str {
        if self.sets.is_coded { "shard" } else { "copy" }
    }

    /// The size of its objects, where [`Self::usage`] has that of one copy or shard.
    pub(crate) fn stored(&self) -> Usage {
        let usage = self.usage();
        Usage { bytes: usage.bytes.saturating_mul(self.needed as u64), ..usage }
    }

    /// A last known figure, or zero.
    pub(crate) fn count(&self, figure: impl Fn(&PgReport) -> u64) -> u64 {
        self.report.map_or(0, figure)
    }

    pub(crate) fn usage(&self) -> Usage {
        self.report.map(|report| report.usage.unwrap_or(report.held)).unwrap_or_default()
    }

    /// The OSDs that the PG waits for.
    pub(crate) fn blocked_by(&self, map: &OsdMap) -> Vec<OsdId> {
        match self.current() {
            Some(report) => report.blocked_by.clone(),
            None if self.sets.acting.is_empty() => map.placed(self.id).to_vec(),
            None => Vec::new(),
        }
    }

    pub(crate) fn strays(&self) -> &[OsdId] {
        self.current().map_or(&[], |report| &report.strays)
    }

    pub(crate) fn summary(self) -> PgSummary {
        PgSummary {
            pgid: self.id.to_string(),
            state: self.state.to_string(),
            objects: self.usage().objects,
            bytes: self.stored().bytes,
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
