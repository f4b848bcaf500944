//! Peering: a new primary finds out what the PG holds, and what each copy lacks.
//!
//! It changes no log, its own included, until it activates. So it can start again at any point,
//! and a log that it fetched from an OSD that then died leaves no trace. The one exception is a
//! [`Reset`], which only OSDs that were declared lost make necessary.

pub(super) mod choose;
mod logs;
mod prior;

use std::collections::{BTreeMap, BTreeSet};

use shoal_map::{Epoch, Holder, Time, Version};
use shoal_protocol::object::ObjectId;
use shoal_protocol::peer::{Lessee, Reset, ToPrimary, ToReplica};
use shoal_protocol::pg::{Forks, History, PgInfo, PgState};
use shoal_protocol::report::{SilentInterval, Wait};

use self::choose::Infos;
use super::Context;
use super::copy::{Log, MissingSet};
use super::lease::Grants;
use crate::Rare;
use crate::completion::Committed;
use crate::shared::Parked;

#[derive(Debug)]
pub(super) struct Peering {
    stage: Stage,
    /// The old interval's transactions are on this OSD's disk. To pass their entries on any
    /// sooner would leave the others needing data that one crash here can erase.
    pub(super) is_drained: bool,
    /// Those asked or heard from, each with the epoch of its boot.
    contacted: BTreeMap<Holder, Epoch>,
    answers: BTreeMap<Holder, Answer>,
    resetting: BTreeSet<Holder>,
    /// No whole copy of the latest start is left, so every OSD that may hold an older one counts too.
    seeks_older_copies: bool,
    /// The read leases that this OSD, and those who answered, had granted.
    grants: Grants,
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
    Down { blocked_by: BTreeSet<Holder>, intervals: Vec<SilentInterval> },
    Incomplete { blocked_by: BTreeSet<Holder> },
    WaitActingChange,
    GetLog { round: u64, from: Holder },
    GetMissing { round: u64, awaiting: BTreeSet<Holder>, findings: Findings },
    WaitUpThru(Findings),
    WaitLeases(Findings),
}

#[derive(Debug)]
pub(super) struct Findings {
    /// The authoritative log, as far back as any participant needs. `None` if it is the primary's.
    pub(super) fetched: Option<Log>,
    /// The latest start that this log has seen. A copy that takes the log has seen it too.
    pub(super) started: Epoch,
    pub(super) forks: Forks,
    /// What each other participant will lack once it has merged that log. `None` for one that
    /// the log cannot repair.
    pub(super) missing: BTreeMap<Holder, Option<MissingSet>>,
}

/// All that activation needs.
pub(super) struct Peered {
    pub(super) findings: Findings,
    pub(super) answers: BTreeMap<Holder, Answer>,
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
            resetting: BTreeSet::new(),
            seeks_older_copies: false,
            grants: cx.copy.grants.clone(),
            parked: Vec::new(),
        }
    }

    /// Starts again if a peer has gone, since any choice so far may rest on it.
    pub(super) fn on_map(&mut self, cx: &mut Context<'_>) {
        let has_gone = |peer: &Holder, boot: &mut Epoch| cx.running_since(*peer) != Some(*boot);
        let gone: Vec<(Holder, Epoch)> = self.contacted.extract_if(.., has_gone).collect();
        for (peer, _) in &gone {
            cx.reached(Rare::PeeringRestarted);
            self.answers.remove(peer);
            self.resetting.remove(peer);
        }
        if !gone.is_empty() || self.is_stuck() {
            self.restart(cx);
        }
    }

    pub(super) fn on_message(&mut self, cx: &mut Context<'_>, from: Holder, message: ToPrimary) {
        match message {
            ToPrimary::Info { info, leases, holds_copy } => {
                let answer = Answer::new(cx, from, info, holds_copy);
                self.grants.merge(cx.now, leases);
                self.contacted.insert(from, answer.up_from);
                let is_news = self.answers.insert(from, answer).is_none();
                if is_news && self.is_stuck() {
                    self.restart(cx);
                }
            }
            ToPrimary::WasReset(info) => {
                self.resetting.remove(&from);
                self.answers.entry(from).and_modify(|answer| answer.info = info);
            }
            ToPrimary::Log { round, log, missing, undo } => {
                self.on_log(
                    cx,
                    from,
                    round,
                    log,
                    (missing.into_iter().collect(), undo.into_iter().collect()),
                );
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
                Stage::WaitLeases(findings) if !will_serve || self.leases_end(cx) <= cx.now => {
                    let answers = std::mem::take(&mut self.answers);
                    return Some(Peered {
                        findings,
                        answers,
                        parked: std::mem::take(&mut self.parked),
                    });
                }
                waiting => {
                    if matches!(waiting, Stage::WaitLeases(_)) {
                        let end = self.leases_end(cx);
                        cx.shared.alarms.insert((end, cx.pg));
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
            Stage::Incomplete { .. } => (PgState::INCOMPLETE, "Started/Primary/Peering/Incomplete"),
            Stage::WaitActingChange => (PgState::PEERING, "Started/Primary/WaitActingChange"),
            Stage::GetLog { .. } => (PgState::PEERING, "Started/Primary/Peering/GetLog"),
            Stage::GetMissing { .. } => (PgState::PEERING, "Started/Primary/Peering/GetMissing"),
            Stage::WaitUpThru(_) => (PgState::PEERING, "Started/Primary/Peering/WaitUpThru"),
            Stage::WaitLeases(_) => (PgState::PEERING, "Started/Primary/Peering/WaitLeases"),
        }
    }

    pub(super) fn wait(&self) -> Wait {
        match &self.stage {
            Stage::GetInfo => Wait::Infos,
            Stage::Down { intervals, .. } => Wait::Down(intervals.clone()),
            Stage::Incomplete { .. } => Wait::Incomplete,
            Stage::WaitActingChange => Wait::PgTemp,
            Stage::GetLog { .. } | Stage::GetMissing { .. } => Wait::Logs,
            Stage::WaitUpThru(_) => Wait::UpThru,
            Stage::WaitLeases(_) => Wait::Leases,
        }
    }

    pub(super) fn blocked_by(&self) -> Vec<Holder> {
        match &self.stage {
            Stage::GetInfo => self
                .contacted
                .keys()
                .copied()
                .filter(|peer| !self.answers.contains_key(peer) || self.resetting.contains(peer))
                .collect(),
            Stage::Down { blocked_by: osds, .. }
            | Stage::Incomplete { blocked_by: osds }
            | Stage::GetMissing { awaiting: osds, .. } => osds.iter().copied().collect(),
            Stage::GetLog { from, .. } => vec![*from],
            _ => Vec::new(),
        }
    }

    pub(super) fn answers(&self) -> &BTreeMap<Holder, Answer> {
        &self.answers
    }

    fn leases_end(&self, cx: &Context<'_>) -> Time {
        self.grants.end(|lessee| match lessee {
            Lessee::Unknown => false,
            Lessee::Primary { holder, .. } if holder == cx.me => cx.lessee(holder) == lessee,
            Lessee::Primary { holder, up_from } => {
                self.answers.get(&holder).is_some_and(|answer| answer.up_from == up_from)
            }
        })
    }

    fn is_stuck(&self) -> bool {
        matches!(self.stage, Stage::Down { .. } | Stage::Incomplete { .. })
    }

    fn restart(&mut self, cx: &mut Context<'_>) {
        cx.shared.wishes.withdraw_pg_temp(cx.pg);
        self.stage = Stage::GetInfo;
    }

    fn get_info(&mut self, cx: &mut Context<'_>) -> Stage {
        // Each answer may show a later start, and so shorten the past that matters.
        let started = cx.copy.history.last_epoch_started;
        let (me, mut awaits_some) = (cx.me, !self.is_drained || !self.resetting.is_empty());
        let since = if self.seeks_older_copies {
            cx.copy.history.last_epoch_clean.min(started)
        } else {
            started
        };
        for peer in prior::to_ask(cx.intervals, since).into_iter().filter(|&peer| peer != me) {
            let Some(boot) = cx.running_since(peer) else { continue };
            if self.contacted.insert(peer, boot).is_none() {
                cx.send(peer, ToReplica::QueryInfo);
            }
            awaits_some |= !self.answers.contains_key(&peer);
        }
        if awaits_some {
            return Stage::GetInfo;
        }
        let has_answered = |peer| peer == me || self.answers.contains_key(&peer);
        let silent = prior::Silent::among(cx.intervals, cx.map, started, has_answered);
        if !silent.blocking.is_empty() {
            return Stage::Down {
                blocked_by: silent.blocking,
                intervals: silent.blocking_intervals,
            };
        }
        self.choose_acting(
            cx,
            silent.has_lost_interval,
            prior::Silent::among(cx.intervals, cx.map, since, has_answered),
        )
    }

    fn choose_acting(
        &mut self,
        cx: &mut Context<'_>,
        has_lost_interval: bool,
        silent: prior::Silent,
    ) -> Stage {
        let others = self.answers.iter().map(|(peer, answer)| (*peer, answer.info.clone()));
        let mut infos: Infos = others.chain([(cx.me, cx.copy.info())]).collect();
        let mut plan = choose::plan(&infos, cx.interval()).filter(|_| !has_lost_interval);
        // Writes will be given up, so first see every copy that could make them fewer.
        if plan.is_none() && !std::mem::replace(&mut self.seeks_older_copies, true) {
            return self.get_info(cx);
        }
        if plan.is_none() && silent.have_all_been_given_up() {
            cx.reached(Rare::LostIntervalSkipped);
            if let Some(peer) = choose::partial_copy_to_promote(&infos) {
                return self.reset(cx, peer, Reset::Promote);
            }
            infos.values_mut().for_each(|info| info.history = History::default());
            plan = choose::plan(&infos, cx.interval());
        }
        let sets = &cx.interval().sets;
        let wanted = plan.as_ref().map_or(&sets.up, |plan| &plan.acting);
        cx.want_acting(wanted);
        if *wanted != sets.acting {
            return Stage::WaitActingChange;
        }
        let Some(plan) = plan else { return Stage::Incomplete { blocked_by: silent.may_return } };
        if cx.interval().has_min_size() {
            cx.shared.wishes.want_up_thru(cx.interval().first);
        }

        self.get_log(cx, &infos, plan.authoritative)
    }

    /// Peering goes on once the copy has stored the change.
    fn reset(&mut self, cx: &mut Context<'_>, peer: Holder, reset: Reset) -> Stage {
        let (branch, text) = match reset {
            Reset::Disown => {
                (Rare::CopyDisowned, "is of a history that was given up, and will be backfilled")
            }
            Reset::Promote => {
                (Rare::CopyPromoted, "was not fully backfilled, but is all that is left")
            }
        };
        cx.reached(branch);
        cx.warn(format!("the copy on {peer} {text}"));
        if peer == cx.me {
            let ops = cx.copy.reset(reset, cx.map.epoch());
            cx.commit(ops, Committed::Drained);
            self.is_drained = false;
        } else {
            cx.send(peer, ToReplica::Reset(reset));
            self.resetting.insert(peer);
        }
        Stage::GetInfo
    }
}

impl Answer {
    /// Also takes in what the peer knows of the PG's history.
    pub(super) fn new(cx: &mut Context<'_>, from: Holder, info: PgInfo, holds_copy: bool) -> Self {
        cx.copy.history.merge(info.history);
        Self { info, holds_copy, up_from: cx.running_since(from).unwrap_or_default() }
    }

    pub(super) fn should_have(&self, object: &ObjectId, version: Version) -> bool {
        self.info.last_backfill.covers(object) && self.info.last_update >= version
    }
}
