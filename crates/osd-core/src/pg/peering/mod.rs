//! Peering: a new primary finds out what the PG holds, and what each copy lacks.
//!
//! It changes no copy, its own included, until it activates. So it can start again at any point,
//! and a log that it fetched from an OSD that then died leaves no trace.

pub(super) mod choose;
mod prior;

use std::collections::{BTreeMap, BTreeSet};

use shoal_map::{Epoch, OsdId, Time};
use shoal_protocol::peer::{ToPrimary, ToReplica};
use shoal_protocol::pg::{LogSegment, PgInfo, PgState};

use self::choose::{Infos, log_reaches};
use super::Context;
use super::copy::{Log, MissingSet, merge};
use crate::completion::Committed;
use crate::shared::Parked;

#[derive(Debug)]
pub(super) struct Peering {
    stage: Stage,
    /// The old interval's transactions are on this OSD's disk. To pass their entries on any
    /// sooner would leave the others needing data that one crash here can erase.
    pub(super) is_drained: bool,
    /// Those asked or heard from, each with the epoch of its boot.
    contacted: BTreeMap<OsdId, Epoch>,
    answers: BTreeMap<OsdId, Answer>,
    /// When every read lease that those who answered had granted is over.
    leases_end: Time,
    pub(super) parked: Vec<Parked>,
}

/// What another OSD said of its copy. It holds for the whole interval, unless the OSD is activated.
#[derive(Debug)]
pub(super) struct Answer {
    pub(super) info: PgInfo,
    pub(super) holds_copy: bool,
    pub(super) up_from: Epoch,
}

#[derive(Debug)]
enum Stage {
    GetInfo,
    Down { blocked_by: BTreeSet<OsdId> },
    Incomplete,
    WaitActingChange,
    GetLog { round: u64, from: OsdId },
    GetMissing { round: u64, awaiting: BTreeSet<OsdId>, findings: Findings },
    WaitUpThru(Findings),
    WaitLeases(Findings),
}

#[derive(Debug)]
pub(super) struct Findings {
    /// The authoritative log, as far back as any participant needs. `None` if it is the primary's.
    pub(super) fetched: Option<Log>,
    /// The latest start that this log has seen. A copy that takes the log has seen it too.
    pub(super) started: Epoch,
    /// What each other participant will lack once it has merged that log. `None` for one that
    /// the log cannot repair.
    pub(super) missing: BTreeMap<OsdId, Option<MissingSet>>,
}

/// All that activation needs.
pub(super) struct Peered {
    pub(super) findings: Findings,
    pub(super) answers: BTreeMap<OsdId, Answer>,
    pub(super) parked: Vec<Parked>,
}

impl Peering {
    pub(super) fn new(cx: &mut Context<'_>) -> Self {
        cx.commit(Vec::new(), Committed::Drained);
        Self {
            stage: Stage::GetInfo,
            is_drained: false,
            contacted: BTreeMap::new(),
            answers: BTreeMap::new(),
            leases_end: cx.copy.granted_until,
            parked: Vec::new(),
        }
    }

    /// Starts again if a peer has gone, since any choice so far may rest on it.
    pub(super) fn on_map(&mut self, cx: &mut Context<'_>) {
        let has_gone = |osd: &OsdId, boot: &mut Epoch| cx.map.running_since(*osd) != Some(*boot);
        let gone: Vec<(OsdId, Epoch)> = self.contacted.extract_if(.., has_gone).collect();
        for (osd, _) in &gone {
            self.answers.remove(osd);
        }
        if !gone.is_empty() || matches!(self.stage, Stage::Down { .. }) {
            self.restart(cx);
        }
    }

    pub(super) fn on_message(&mut self, cx: &mut Context<'_>, from: OsdId, message: ToPrimary) {
        match message {
            ToPrimary::Info { info, lease_remaining, holds_copy } => {
                let answer = Answer::new(cx, from, info, holds_copy);
                self.leases_end = self.leases_end.max(cx.now + lease_remaining);
                self.contacted.insert(from, answer.up_from);
                let is_news = self.answers.insert(from, answer).is_none();
                if is_news && matches!(self.stage, Stage::Down { .. } | Stage::Incomplete) {
                    self.restart(cx);
                }
            }
            ToPrimary::Log { round, log, missing } => {
                self.on_log(cx, from, round, log, missing.into_iter().collect());
            }
            _ => {}
        }
    }

    /// Goes as far as it can. `Some` means that the PG may activate now.
    pub(super) fn advance(&mut self, cx: &mut Context<'_>) -> Option<Peered> {
        // Below min_size nothing is served and no start is recorded, so nothing need be awaited.
        let will_serve = cx.interval().has_min_size();
        if matches!(self.stage, Stage::GetInfo) {
            self.stage = self.get_info(cx);
        }
        loop {
            self.stage = match std::mem::replace(&mut self.stage, Stage::GetInfo) {
                Stage::GetMissing { awaiting, findings, .. } if awaiting.is_empty() => {
                    Stage::WaitUpThru(findings)
                }
                Stage::WaitUpThru(findings)
                    if !will_serve || cx.interval().is_up_thru_recorded(cx.map) =>
                {
                    Stage::WaitLeases(findings)
                }
                Stage::WaitLeases(findings) if !will_serve || self.leases_end <= cx.now => {
                    let answers = std::mem::take(&mut self.answers);
                    return Some(Peered {
                        findings,
                        answers,
                        parked: std::mem::take(&mut self.parked),
                    });
                }
                waiting => {
                    if matches!(waiting, Stage::WaitLeases(_)) {
                        cx.shared.alarms.insert((self.leases_end, cx.pg));
                    }
                    self.stage = waiting;
                    return None;
                }
            };
        }
    }

    pub(super) fn state(&self) -> (PgState, &'static str) {
        match self.stage {
            Stage::GetInfo => (PgState::PEERING, "Started/Primary/Peering/GetInfo"),
            Stage::Down { .. } => (PgState::DOWN, "Started/Primary/Peering/Down"),
            Stage::Incomplete => (PgState::INCOMPLETE, "Started/Primary/Peering/Incomplete"),
            Stage::WaitActingChange => (PgState::PEERING, "Started/Primary/WaitActingChange"),
            Stage::GetLog { .. } => (PgState::PEERING, "Started/Primary/Peering/GetLog"),
            Stage::GetMissing { .. } => (PgState::PEERING, "Started/Primary/Peering/GetMissing"),
            Stage::WaitUpThru(_) => (PgState::PEERING, "Started/Primary/Peering/WaitUpThru"),
            Stage::WaitLeases(_) => (PgState::PEERING, "Started/Primary/Peering/WaitLeases"),
        }
    }

    pub(super) fn blocked_by(&self) -> Vec<OsdId> {
        match &self.stage {
            Stage::GetInfo => self
                .contacted
                .keys()
                .copied()
                .filter(|osd| !self.answers.contains_key(osd))
                .collect(),
            Stage::Down { blocked_by: osds } | Stage::GetMissing { awaiting: osds, .. } => {
                osds.iter().copied().collect()
            }
            Stage::GetLog { from, .. } => vec![*from],
            _ => Vec::new(),
        }
    }

    pub(super) fn answers(&self) -> &BTreeMap<OsdId, Answer> {
        &self.answers
    }

    fn restart(&mut self, cx: &mut Context<'_>) {
        cx.shared.wishes.withdraw_pg_temp(cx.pg);
        self.stage = Stage::GetInfo;
    }

    fn get_info(&mut self, cx: &mut Context<'_>) -> Stage {
        // Each answer may show a later start, and so shorten the past that matters.
        let started = cx.copy.history.last_epoch_started;
        let (me, mut awaits_some) = (cx.me, !self.is_drained);
        for osd in prior::to_ask(cx.intervals, started).into_iter().filter(|&osd| osd != me) {
            let Some(boot) = cx.map.running_since(osd) else { continue };
            if self.contacted.insert(osd, boot).is_none() {
                cx.send(osd, ToReplica::QueryInfo);
            }
            awaits_some |= !self.answers.contains_key(&osd);
        }
        if awaits_some {
            return Stage::GetInfo;
        }
        let has_answered = |osd| osd == me || self.answers.contains_key(&osd);
        let blocked_by = prior::blocked_by(cx.intervals, started, has_answered);
        if blocked_by.is_empty() { self.choose_acting(cx) } else { Stage::Down { blocked_by } }
    }

    fn choose_acting(&mut self, cx: &mut Context<'_>) -> Stage {
        let others = self.answers.iter().map(|(osd, answer)| (*osd, answer.info.clone()));
        let infos: Infos = others.chain([(cx.me, cx.copy.info())]).collect();
        let sets = &cx.interval().sets;
        let plan = choose::plan(&infos, cx.interval());
        let wanted = plan.as_ref().map_or(&sets.up, |plan| &plan.acting);
        cx.want_acting(wanted);
        if *wanted != sets.acting {
            return Stage::WaitActingChange;
        }
        let Some(plan) = plan else { return Stage::Incomplete };
        if cx.interval().has_min_size() {
            cx.shared.wishes.want_up_thru(cx.interval().first);
        }

        let best = &infos[&plan.authoritative];
        let repairable = (sets.members().map(|osd| &infos[&osd]))
            .filter(|info| log_reaches(info, best.log_tail));
        let since = repairable.map(|info| info.last_update).fold(best.last_update, Ord::min);
        if cx.copy.log.head() == best.last_update && cx.copy.log.tail() <= since {
            return self.get_missing(cx, None, best.last_epoch_started);
        }
        let round = cx.shared.new_id();
        cx.send(plan.authoritative, ToReplica::QueryLog { round, since });
        Stage::GetLog { round, from: plan.authoritative }
    }

    /// A copy that is only behind, and misses nothing, need not be asked.
    fn get_missing(&self, cx: &mut Context<'_>, fetched: Option<Log>, started: Epoch) -> Stage {
        let (round, me) = (cx.shared.new_id(), cx.me);
        let (mut findings, mut awaiting) =
            (Findings { fetched, started, missing: BTreeMap::new() }, BTreeSet::new());
        for osd in cx.interval().sets.members().filter(|&osd| osd != me) {
            let info = &self.answers[&osd].info;
            let log = findings.fetched.as_ref().unwrap_or(&cx.copy.log);
            if !log_reaches(info, log.tail()) {
                findings.missing.insert(osd, None);
            } else if log.holds(info.last_update) && info.last_complete == info.last_update {
                let own = LogSegment { tail: info.last_update, entries: Vec::new() };
                findings.predict(cx, osd, info, own, MissingSet::new());
            } else {
                let since = log.at_or_before(info.last_update);
                cx.send(osd, ToReplica::QueryLog { round, since });
                awaiting.insert(osd);
            }
        }
        Stage::GetMissing { round, awaiting, findings }
    }

    fn on_log(
        &mut self,
        cx: &mut Context<'_>,
        from: OsdId,
        answered: u64,
        log: LogSegment,
        missing: MissingSet,
    ) {
        let is_related = match &mut self.stage {
            Stage::GetLog { round, .. } if *round == answered => {
                let fetched = Log::from(log);
                let is_related = cx.copy.log.last_shared(&fetched).is_some();
                if is_related {
                    let started = self.answers[&from].info.last_epoch_started;
                    self.stage = self.get_missing(cx, Some(fetched), started);
                }
                is_related
            }
            Stage::GetMissing { round, awaiting, findings } if *round == answered => {
                awaiting.remove(&from);
                findings.predict(cx, from, &self.answers[&from].info, log, missing)
            }
            _ => true,
        };
        if !is_related {
            cx.warn(format!("the log of {from} shares no entry with the one it should continue"));
            self.stage = Stage::Incomplete;
        }
    }
}

impl Answer {
    /// Also takes in what the peer knows of the PG's history.
    pub(super) fn new(cx: &mut Context<'_>, from: OsdId, info: PgInfo, holds_copy: bool) -> Self {
        cx.copy.history.merge(info.history);
        Self { info, holds_copy, up_from: cx.map.running_since(from).unwrap_or_default() }
    }
}

impl Findings {
    /// Runs the merge that the replica will run. False if it cannot succeed.
    fn predict(
        &mut self,
        cx: &Context<'_>,
        osd: OsdId,
        info: &PgInfo,
        log: LogSegment,
        mut missing: MissingSet,
    ) -> bool {
        let sent = self.fetched.as_ref().unwrap_or(&cx.copy.log).since(info.last_update);
        let merged = merge(&mut log.into(), &mut missing, &info.last_backfill, &sent.into());
        self.missing.insert(osd, Some(missing));
        merged.is_ok()
    }
}
