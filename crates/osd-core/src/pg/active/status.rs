//! An active PG's state and counts.

use std::collections::{BTreeMap, BTreeSet};

use shoal_map::{HashRange, Holder, Interval, Intervals, OsdMap, Version};
use shoal_protocol::api::PgQuery;
use shoal_protocol::object::{MAX_PAGE_ENTRIES, ObjectId};
use shoal_protocol::pg::{Cursor, PgInfo, PgState, RecoveryKind, Usage};
use shoal_protocol::report::PgReport;

use super::scrub::Scrub;
use super::slots::{Healing, Phase, Step, copies_short};
use super::trim::Trimming;
use super::{Active, Participant};
use crate::pg::LocalCopy;
use crate::pg::scheme::Scheme;
use crate::pg::view::{copy_view, osds};

macro_rules! path {
    ($leaf:literal) => {
        concat!("Started/Primary/Active/", $leaf)
    };
}

impl Active {
    pub(in crate::pg) fn state(
        &self,
        copy: &LocalCopy,
        interval: &Interval,
    ) -> (PgState, &'static str) {
        let is_unfound = !self.backlog.unfound.is_empty() && !self.can_recover_any();
        let too_full = match self.too_full.as_ref().map(|too_full| too_full.kind) {
            Some(RecoveryKind::Recovery) => PgState::RECOVERY_TOOFULL,
            Some(RecoveryKind::Backfill) => PgState::BACKFILL_TOOFULL,
            None => PgState::default(),
        };
        let (doing, path) = match &self.phase {
            Phase::Activating { .. } => (PgState::ACTIVATING, path!("Activating")),
            Phase::Healing(healing) => healing.state(),
            Phase::NotRecovering if self.too_full.is_some() => (too_full, path!("NotRecovering")),
            Phase::NotBackfilling if self.too_full.is_some() => (too_full, path!("NotBackfilling")),
            Phase::NotRecovering if is_unfound => {
                (PgState::RECOVERY_UNFOUND, path!("NotRecovering"))
            }
            Phase::NotRecovering => (PgState::RECOVERY_WAIT, path!("NotRecovering")),
            Phase::NotBackfilling => (PgState::BACKFILL_WAIT, path!("NotBackfilling")),
            Phase::Recovered => (PgState::default(), path!("Recovered")),
            Phase::Clean => (PgState::CLEAN, path!("Clean")),
        };
        let is_undersized = copies_short(interval) > 0;
        let is_forced = |kind| copy.orders.forced.contains(&kind);
        let trimming = self.trimming.as_ref().map(Trimming::state).unwrap_or_default();
        let state = (doing
            | too_full
            | trimming
            | self.scrub.as_ref().map(Scrub::state).unwrap_or_default())
        .with_if(PgState::RECOVERY_UNFOUND, is_unfound && doing != PgState::ACTIVATING)
        .with_if(PgState::INCONSISTENT, copy.history.scrubs.errors > 0)
        .with_if(PgState::FORCED_RECOVERY, is_forced(RecoveryKind::Recovery))
        .with_if(PgState::FORCED_BACKFILL, is_forced(RecoveryKind::Backfill))
        .with_if(PgState::ACTIVE, self.is_serving)
        .with_if(PgState::PEERED, !self.is_serving && doing != PgState::ACTIVATING)
        .with_if(PgState::UNDERSIZED, is_undersized)
        .with_if(PgState::DEGRADED, is_undersized || self.has_missing(copy));
        (state, path)
    }

    pub(in crate::pg) fn blocked_by(&self, intervals: &Intervals, map: &OsdMap) -> Vec<Holder> {
        match &self.phase {
            Phase::Activating { awaiting } => awaiting.iter().copied().collect(),
            _ if self.backlog.unfound.is_empty() => Vec::new(),
            _ => self.unheard(intervals, map).into_iter().collect(),
        }
    }

    pub(in crate::pg) fn count(
        &self,
        me: Holder,
        copy: &LocalCopy,
        interval: &Interval,
        report: &mut PgReport,
    ) {
        let (mut total, scheme) = (copy.usage, Scheme::of(interval));
        for missing in copy.missing.values().filter(|missing| missing.have == Version::ZERO) {
            total.objects += 1;
            total.bytes += copy.likely_size(missing.need, scheme);
        }
        report.usage = Some(total);
        report.strays = osds(self.strays.keys().copied());
        report.unfound = self.backlog.unfound.len() as u64;

        let mut lacking = BTreeMap::<Holder, Usage>::new();
        let mut newest_needed = Version::ZERO;
        let members = self.replicas.iter().map(|(&peer, replica)| (peer, &replica.missing));
        for (peer, set) in members.chain([(me, &copy.missing)]).filter(|(_, set)| !set.is_empty()) {
            let needs = set.values().map(|missing| missing.need);
            let bytes = needs.clone().map(|need| copy.likely_size(need, scheme)).sum();
            lacking.insert(peer, Usage { objects: set.len() as u64, bytes });
            report.degraded += set.len() as u64;
            newest_needed = needs.fold(newest_needed, Ord::max);
        }
        // A pull has shown that these lack an object, though no missing set says so yet.
        let tried =
            self.backlog.tried.iter().filter(|(object, _)| copy.missing.contains_key(object));
        let failed: BTreeSet<Holder> = tried.flat_map(|(_, osds)| osds.keys().copied()).collect();
        for &peer in failed.iter().filter(|peer| self.replicas.contains_key(peer)) {
            lacking.entry(peer).or_default();
        }
        let has_all = |info: &PgInfo| info.is_backfilled() && info.last_complete >= newest_needed;
        let sources =
            self.strays.iter().filter(|(peer, it)| !failed.contains(peer) && has_all(&it.info));
        report.sources = sources.map(|(&peer, _)| peer).collect();

        // A target either makes up for an absent copy, or replaces one that is in the wrong place.
        let mut absent = u64::from(copies_short(interval));
        let sets = &interval.sets;
        let elsewhere =
            sets.acting_holders().filter(|&peer| sets.up_holders().all(|up| up != peer));
        let doubled = sets.acting.len() - sets.acting.count_osds();
        let mut misplaced = elsewhere.count().saturating_sub(doubled) as u64;
        for (&peer, target) in self.replicas.iter().filter(|(peer, _)| !sets.acts(**peer)) {
            let left = target.left_to_backfill(total, copy.hashes);
            if target.needs_backfill {
                lacking.insert(peer, lacking.get(&peer).copied().unwrap_or_default() + left);
            }
            let is_spare = sets.is_coded
                && !target.needs_backfill
                && sets.acting_holders().any(|acting| acting.shard == peer.shard);
            if absent > 0 && !is_spare {
                (absent, report.degraded) = (absent - 1, report.degraded + left.objects);
            } else {
                (misplaced, report.misplaced) =
                    (misplaced.saturating_sub(1), report.misplaced + left.objects);
            }
        }
        report.degraded += absent * total.objects;
        report.misplaced += misplaced * total.objects;
        report.lacking = lacking.into_iter().collect();
    }

    pub(in crate::pg) fn describe(
        &self,
        copy: &LocalCopy,
        interval: &Interval,
        query: &mut PgQuery,
    ) {
        for (&peer, replica) in &self.replicas {
            query.copies.push(copy_view(peer, &replica.info(copy), replica.missing.len()));
            query.backfill_targets.extend((!interval.sets.acts(peer)).then_some(peer.osd));
        }
        query
            .copies
            .extend(self.strays.iter().map(|(&peer, stray)| copy_view(peer, &stray.info, 0)));
        let unfound = self.backlog.unfound.iter().take(MAX_PAGE_ENTRIES);
        query.inconsistent = self.inconsistent.clone();
        query.unfound = unfound.map(ObjectId::label).collect();
    }
}

impl Healing {
    fn state(&self) -> (PgState, &'static str) {
        use RecoveryKind::{Backfill, Recovery};
        match (self.kind, self.step) {
            (Recovery, Step::WaitLocal) => {
                (PgState::RECOVERY_WAIT, path!("WaitLocalRecoveryReserved"))
            }
            (Recovery, Step::WaitRemote) => {
                (PgState::RECOVERY_WAIT, path!("WaitRemoteRecoveryReserved"))
            }
            (Recovery, Step::Working | Step::Draining) => {
                (PgState::RECOVERING, path!("Recovering"))
            }
            (Backfill, Step::WaitLocal) => {
                (PgState::BACKFILL_WAIT, path!("WaitLocalBackfillReserved"))
            }
            (Backfill, Step::WaitRemote) => {
                (PgState::BACKFILL_WAIT, path!("WaitRemoteBackfillReserved"))
            }
            (Backfill, Step::Working | Step::Draining) => {
                (PgState::BACKFILLING, path!("Backfilling"))
            }
        }
    }
}

impl Participant {
    /// What it lacks by count; or, over old objects, the share of hash order still to go.
    fn left_to_backfill(&self, total: Usage, hashes: HashRange) -> Usage {
        let hashes_left = match &self.last_backfill {
            Cursor::End => return Usage::default(),
            Cursor::Start => hashes.last.0 - hashes.first.0,
            Cursor::After(object) => hashes.last.0.saturating_sub(object.hash.0),
        };
        if !self.has_old_objects {
            return Usage {
                objects: total.objects.saturating_sub(self.usage.objects),
                bytes: total.bytes.saturating_sub(self.usage.bytes),
            };
        }
        let span = u128::from(hashes.last.0 - hashes.first.0).max(1);
        let share = |all: u64| (u128::from(all) * u128::from(hashes_left)).div_ceil(span) as u64;
        Usage { objects: share(total.objects), bytes: share(total.bytes) }
    }
}
