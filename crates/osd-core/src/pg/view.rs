//! How a PG looks from outside: its state, its report to the monitor, and `pg query`.

use std::collections::BTreeSet;

use shoal_map::{Epoch, Holder, OsdId, OsdMap, Time};
use shoal_protocol::api::{CopyView, PastIntervalView, PgQuery, StateChange};
use shoal_protocol::pg::{Cursor, PgInfo, PgState};
use shoal_protocol::report::PgReport;

use super::{Host, Pg, Role};
use crate::Notice;

const REMEMBERED_STATES: usize = 40;

#[derive(Debug)]
pub(super) struct Observed {
    state: PgState,
    path: &'static str,
    interval: Epoch,
    epoch: Epoch,
    at: Time,
    /// Earlier than `at` if only the state changed then.
    step_began: Time,
}

impl Pg {
    /// `None` unless this OSD is the primary.
    pub(crate) fn report(&self, now: Time, me: OsdId, map: &OsdMap) -> Option<PgReport> {
        let me = self.holder(me);
        let mut report = PgReport {
            waited: self.states.back().map(|seen| now.since(seen.step_began)).unwrap_or_default(),
            held: self.copy.usage,
            scrub_errors: self.copy.history.scrubs.errors,
            last_epoch_clean: self.copy.history.last_epoch_clean.min(map.epoch()),
            blocked_by: self.blocked_by(map),
            ..PgReport::new(self.owner.copy.pg, self.state().0)
        };
        match &self.role {
            Role::Replica(_) => return None,
            Role::Peering(peering) => report.wait = peering.wait(),
            Role::Active(active) => {
                (report.wait, report.lag) = (active.wait(now, me), active.lag(now, me));
                report.settled = active.settled(map);
                active.count(me, &self.copy, self.intervals.current(), &mut report);
            }
        }
        Some(report)
    }

    pub(crate) fn query(&self, now: Time, unix_ms: u64, me: OsdId, map: &OsdMap) -> PgQuery {
        let (interval, (state, path)) = (self.intervals.current(), self.state());
        let mut query = PgQuery {
            pgid: self.owner.copy.pg.to_string(),
            state: if matches!(self.role, Role::Replica(_)) {
                "unknown".to_owned()
            } else {
                state.to_string()
            },
            state_path: path.to_owned(),
            epoch: map.epoch(),
            up: interval.sets.up.clone(),
            acting: interval.sets.acting.clone(),
            blocked_by: self.blocked_by(map),
            scrubs: self.copy.history.scrubs,
            same_interval_since: interval.first,
            last_epoch_clean: self.copy.history.last_epoch_clean,
            copies: vec![copy_view(self.holder(me), &self.copy.info(), self.copy.missing.len())],
            past_intervals: (self.intervals.past().iter())
                .map(|past| PastIntervalView {
                    first: past.first,
                    last: past.last,
                    acting: osds(past.acting.iter().copied()),
                    may_have_written: past.may_have_written,
                })
                .collect(),
            history: (self.states.iter())
                .map(|seen| StateChange {
                    epoch: seen.epoch,
                    state: seen.state.to_string(),
                    state_path: seen.path.to_owned(),
                    seconds_ago: now.since(seen.at).as_secs_f64(),
                    unix_time_ms: unix_ms.saturating_sub(now.since(seen.at).as_millis() as u64),
                })
                .collect(),
            ..PgQuery::default()
        };
        match &self.role {
            Role::Replica(_) => {}
            Role::Active(active) => active.describe(&self.copy, interval, &mut query),
            Role::Peering(peering) => {
                let answers = peering.answers().iter();
                query.copies.extend(answers.map(|(osd, answer)| copy_view(*osd, &answer.info, 0)));
            }
        }
        query
    }

    pub(crate) fn state_path(&self) -> Option<&'static str> {
        self.states.back().map(|seen| seen.path)
    }

    /// Records the state, and says whether the monitor has yet to hear of it.
    pub(super) fn observe(&mut self, host: Host<'_>) -> bool {
        let ((state, path), interval) = (self.state(), self.intervals.current().first);
        let last = self.states.back();
        let is_news = last.is_none_or(|last| (last.state, last.interval) != (state, interval));
        if is_news || last.is_some_and(|last| last.path != path) {
            let same_step = last.filter(|last| (last.path, last.interval) == (path, interval));
            let step_began = same_step.map_or(host.now, |last| last.step_began);
            if let Some(last) = last.filter(|last| same_step.is_none() && last.was_primary()) {
                let took = host.now.since(last.step_began);
                host.shared.notify(Notice::StepEnded { path: last.path, took });
            }
            if self.states.len() == REMEMBERED_STATES {
                self.states.pop_front();
            }
            let epoch = host.map.epoch();
            self.states.push_back(Observed {
                state,
                path,
                interval,
                epoch,
                at: host.now,
                step_began,
            });
            if !matches!(self.role, Role::Replica(_)) {
                host.shared.notify(Notice::PgState { pg: self.owner.copy.pg, state, path });
            }
        }
        is_news
    }

    /// Only the primary knows the PG's state.
    fn state(&self) -> (PgState, &'static str) {
        let interval = self.intervals.current();
        let (state, path) = match &self.role {
            Role::Replica(replica) => return (PgState::default(), replica.path()),
            Role::Peering(peering) => peering.state(),
            Role::Active(active) => active.state(&self.copy, interval),
        };
        (state.with_if(PgState::REMAPPED, interval.sets.up != interval.sets.acting), path)
    }

    fn blocked_by(&self, map: &OsdMap) -> Vec<OsdId> {
        match &self.role {
            Role::Peering(peering) => osds(peering.blocked_by()),
            Role::Active(active) => osds(active.blocked_by(&self.intervals, map)),
            Role::Replica(_) => Vec::new(),
        }
    }
}

impl Observed {
    fn was_primary(&self) -> bool {
        self.state != PgState::default()
    }
}

/// Each once.
pub(super) fn osds(holders: impl IntoIterator<Item = Holder>) -> Vec<OsdId> {
    let mut seen = BTreeSet::new();
    holders.into_iter().map(|holder| holder.osd).filter(|&osd| seen.insert(osd)).collect()
}

pub(super) fn copy_view(Holder { osd, shard }: Holder, info: &PgInfo, missing: usize) -> CopyView {
    CopyView {
        osd,
        shard: shard.number(),
        last_update: info.last_update.to_string(),
        last_complete: info.last_complete.to_string(),
        log_tail: info.log_tail.to_string(),
        last_backfill: match &info.last_backfill {
            Cursor::Start => "MIN".to_owned(),
            Cursor::After(object) => format!("{:08x}:{}", object.hash.0, &*object.name),
            Cursor::End => "MAX".to_owned(),
        },
        last_epoch_started: info.last_epoch_started,
        missing,
    }
}
