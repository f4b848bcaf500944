//! The cluster in figures.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use shoal_map::Holder;
use shoal_protocol::api::{
    ClusterUsage, Health, MonitorCounts, ObjectCounts, OsdCounts, PgCounts, RecoveryRate,
    Redundancy, Severity, Status,
};
use shoal_protocol::pg::{PgState, RecoveryKind, ReserverKind, Usage};
use shoal_protocol::report::{PgReport, Wait};

use super::Insight;
use super::schedule::Job;
use crate::health;
use crate::statistics::PgStatus;
use crate::words::{counted, sentence};

impl Insight<'_> {
    pub fn status(&self, monitors: MonitorCounts) -> Status {
        let (map, pgs) = (self.map, Vec::from_iter(self.all_pgs()));
        let total = |figure: fn(&PgReport) -> u64| sum(pgs.iter().map(|pg| pg.count(figure)));
        let mut by_state = BTreeMap::new();
        for pg in &pgs {
            *by_state.entry(pg.state).or_default() += 1;
        }
        let stored: Usage = pgs.iter().map(PgStatus::stored).sum();
        let checks = health::checks(self, &pgs, &monitors);
        Status {
            cluster: map.cluster(),
            health: match checks.first().map(|check| check.severity) {
                None => Health::Ok,
                Some(Severity::Warn) => Health::Warn,
                Some(Severity::Error) => Health::Err,
            },
            checks,
            epoch: map.epoch(),
            monitors,
            osds: OsdCounts {
                total: map.osds().count(),
                up: map.osds().filter(|osd| osd.is_up).count(),
                r#in: map.osds().filter(|osd| osd.is_in).count(),
            },
            pools: map.pools().count(),
            pgs: PgCounts {
                total: pgs.len(),
                by_state: by_state
                    .into_iter()
                    .map(|(state, pgs)| (state.to_string(), pgs))
                    .collect(),
            },
            objects: ObjectCounts {
                total: stored.objects,
                degraded: total(|report| report.degraded),
                misplaced: total(|report| report.misplaced),
                unfound: total(|report| report.unfound),
            },
            usage: ClusterUsage {
                stored_bytes: stored.bytes,
                used_bytes: sum(self.running().map(|(_, disk)| disk.used_bytes)),
                capacity_bytes: sum(self.running().map(|(_, disk)| disk.capacity_bytes)),
            },
            recovery: self.recovery(&pgs),
            redundancy: self.redundancy(&pgs),
        }
    }

    fn recovery(&self, pgs: &[PgStatus<'_>]) -> RecoveryRate {
        let heard = self.running().filter(|(osd, _)| self.silence(*osd).is_none());
        let rate: Usage = heard.map(|(_, osd)| osd.receiving).sum();
        let remaining: Usage = pgs.iter().map(|pg| pg.remaining).sum();
        let mut jobs: Vec<_> = pgs.iter().filter_map(|pg| self.job_under_way(pg)).collect();
        jobs.sort_by_key(|(rank, _)| Reverse(*rank));
        let jobs: Vec<_> = jobs.into_iter().map(|(_, job)| job).collect();
        RecoveryRate {
            objects_per_second: rate.objects,
            bytes_per_second: rate.bytes,
            bytes_remaining: remaining.bytes,
            objects_remaining: remaining.objects,
            bytes_done: self.statistics.bytes_done(),
            eta_seconds: self.seconds_for(&jobs),
        }
    }

    /// With its rank for the slots: those that hold the most go first.
    fn job_under_way(&self, pg: &PgStatus<'_>) -> Option<((u8, u8, u128), Job)> {
        let (report, primary) = (pg.current()?, pg.sets.primary()?);
        let Wait::Healing { kind, priority, slot } = report.wait else { return None };
        if usize::from(priority) < self.map.options().osd_min_recovery_priority
            || pg.remaining == Usage::default()
        {
            return None;
        }
        let mut remotes: Vec<_> = (pg.sets.holders().skip(1))
            .filter(|&it| kind == RecoveryKind::Recovery || !pg.sets.acts(it))
            .map(|it| it.osd)
            .collect();
        remotes.sort_unstable();
        remotes.dedup();
        let stage = match slot {
            Some((_, ReserverKind::Local)) => 0,
            Some((_, ReserverKind::Remote)) => 1,
            None => 2,
        };
        let job = Job { primary, remotes, amount: pg.remaining };
        Some(((stage, priority, report.waited.as_millis()), job))
    }

    fn redundancy(&self, pgs: &[PgStatus<'_>]) -> Redundancy {
        let (mut fewest, mut short, mut unsure) = (None::<usize>, 0_usize, 0_usize);
        let (mut unreachable, mut unfound) = (0_usize, 0_u64);
        for pg in pgs {
            if pg.state.contains(PgState::PEERING) || self.is_in_doubt(pg) {
                unsure += 1;
                continue;
            }
            let apart = self.copies_apart(pg);
            short += usize::from(apart < self.sizes(pg.id).0);
            let is_readable = self.copies(pg) >= pg.needed;
            let copies = (apart + 1).saturating_sub(pg.needed).max(is_readable.into());
            fewest = Some(fewest.map_or(copies, |fewest| fewest.min(copies)));
            unreachable += usize::from(pg.peered().is_none());
            unfound = unfound.saturating_add(pg.count(|report| report.unfound));
        }
        let mut summary = match fewest {
            _ if self.map.next_osd_id().0 == 0 => {
                "no OSD has joined yet, so there is no data".to_owned()
            }
            None if unsure == 0 => "there is no pool yet".to_owned(),
            None => "every PG is peering, or has not been heard from".to_owned(),
            Some(_) if unreachable > 0 => {
                format!("the data of {} is on no running OSD", counted(unreachable, "PG"))
            }
            Some(_) if unfound > 0 => format!("no running OSD has {}", counted(unfound, "object")),
            Some(0) => "some PGs are spread over partial copies; stop no OSD".to_owned(),
            Some(1) if short == 0 => {
                "every PG has all its copies, but a pool keeps only one".into()
            }
            Some(copies) if short == 0 => {
                format!("every object has all its copies, and none has fewer than {copies}")
            }
            Some(copies) => format!(
                "every object has at least {}; {} of {} PGs have too few",
                counted(copies, "copy"),
                short,
                pgs.len()
            ),
        };
        if fewest.is_some() && unsure > 0 {
            summary += &format!(", apart from {} not heard from or peering", counted(unsure, "PG"));
        }
        if fewest.is_some() && pgs.iter().any(|pg| pg.sets.is_coded) {
            summary +=
                " (k shards count as one copy, and each further OSD with a shard as another)";
        }
        let damaged = sum(pgs.iter().map(|pg| pg.count(|report| report.scrub_errors)));
        if damaged > 0 {
            summary +=
                &format!("; but copies of {} differ or are damaged", counted(damaged, "object"));
        }
        Redundancy { fewest_copies: fewest, summary: sentence(&summary) }
    }

    /// Whether a member that the map shows as up may be dead.
    pub(super) fn is_in_doubt(&self, pg: &PgStatus<'_>) -> bool {
        pg.sets.acting.iter().any(|&osd| self.silence(osd).is_some())
    }

    /// How many copies or different shards each of its objects has on running OSDs, at least.
    pub(super) fn copies(&self, pg: &PgStatus<'_>) -> usize {
        self.fewest(pg, Holder::count)
    }

    /// The same, with one at most for each OSD.
    pub(super) fn copies_apart(&self, pg: &PgStatus<'_>) -> usize {
        self.fewest(pg, |holders| Holder::spread(holders).len())
    }

    fn fewest(&self, pg: &PgStatus<'_>, count: fn(Vec<Holder>) -> usize) -> usize {
        if pg.peered().is_some_and(|report| report.unfound > 0) {
            return 0;
        }
        let sources =
            pg.peered().filter(|it| !it.lacking.is_empty()).map_or(&[][..], |it| &it.sources);
        let whole = pg.whole_copies().unwrap_or_default();
        let members =
            whole.iter().copied().chain(pg.sets.acting_holders().filter(|it| !whole.contains(it)));
        count(members.collect()).min(count([&whole, sources].concat()))
    }
}

/// The figures come from other processes, so they must not be able to overflow.
fn sum(figures: impl Iterator<Item = u64>) -> u64 {
    figures.fold(0, u64::saturating_add)
}
