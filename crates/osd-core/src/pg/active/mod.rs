//! The primary after peering: it activates the participants, serves clients, and heals.
//!
//! - Clients: `requests` admits, `credit` finds room, `writes` orders, `replicate` sends, `reads`
//!   and `gather` read, and `replies` holds answers back.
//! - Snapshots: `lineage` tells which clone has what, and `trim` removes those that none needs.
//! - Healing: `slots` decides what runs, `backlog` and `backfill` find the objects, `sources` finds
//!   their copies, and `rops` moves them through `transfer`.
//! - Faults: `scrub` and `damage` find bad copies, and `unfound` has objects with no good one.
//! - Once the PG is clean, `strays` has the copies elsewhere deleted.

mod backfill;
mod backlog;
mod credit;
mod damage;
mod decide;
mod gather;
mod lineage;
mod reads;
mod replicate;
mod replies;
mod requests;
mod rops;
mod scrub;
mod slots;
mod sources;
mod status;
mod strays;
mod transfer;
mod trim;
mod unfound;
mod waits;
mod writes;

use std::collections::{BTreeMap, BTreeSet};

use shoal_map::{Epoch, Holder, OsdSet, Version};
use shoal_protocol::api::Inconsistency;
use shoal_protocol::object::{ObjectId, Page};
use shoal_protocol::peer::{Activation, ToPrimary, ToReplica};
use shoal_protocol::pg::{Cursor, History, PgInfo, RecoveryKind, Usage};
use shoal_store_model::{ReadError, ReadResult};

use self::backfill::Backfill;
use self::backlog::Backlog;
use self::credit::{AwaitingCredit, Credit};
use self::replies::Replies;
use self::requests::Requests;
use self::rops::Rops;
use self::scrub::Scrub;
use self::slots::{Phase, TooFull};
use self::strays::ReadBack;
use self::trim::{Allowance, Trimming};
use self::unfound::Search;
use self::writes::Writes;
use super::copy::{LocalCopy, MissingSet};
use super::peering::choose::{self, Infos, Plan};
use super::peering::{Answer, Findings, Peered};
use super::{Context, chunks_of};
use crate::Rare;
use crate::completion::{Committed, ReadFor};

#[derive(Debug)]
pub(super) struct Active {
    phase: Phase,
    /// Every participant has stored its activation, and `min_size` OSDs act.
    is_serving: bool,
    /// The members of the acting and up sets, but for the primary.
    replicas: BTreeMap<Holder, Participant>,
    /// The other running OSDs that hold a copy.
    strays: BTreeMap<Holder, Answer>,
    read_back: Option<ReadBack>,
    requests: Requests,
    writes: Writes,
    replies: Replies,
    backlog: Backlog,
    rops: Rops,
    backfill: Option<Backfill>,
    too_full: Option<TooFull>,
    awaiting_credit: AwaitingCredit,
    search: Search,
    scrub: Option<Scrub>,
    inconsistent: Vec<Inconsistency>,
    trimming: Option<Trimming>,
    trim_allowance: Allowance,
    /// The newest snapshot that a report has confirmed.
    confirmed: Epoch,
}

/// A replica as it will be once it has stored all that it was sent.
#[derive(Debug)]
struct Participant {
    missing: MissingSet,
    last_backfill: Cursor,
    /// As of its activation. A backfill target may lack the entries up to here.
    log_tail: Version,
    /// It is a backfill target, and has yet to confirm the end.
    needs_backfill: bool,
    /// Its backfill began over objects from an older time, so its count says little of progress.
    has_old_objects: bool,
    /// The last entry that it has confirmed.
    stored: Version,
    usage: Usage,
    credit: Credit,
}

impl Active {
    pub(super) fn activate(cx: &mut Context<'_>, peered: Peered) -> Self {
        let Peered { findings, mut answers, parked } = peered;
        let Findings { fetched, started, mut forks, missing } = findings;
        let head = fetched.as_ref().unwrap_or(&cx.copy.log).head();
        forks.note_activation(cx.map.epoch(), head);
        let last_epoch_started =
            if cx.interval().has_min_size() { cx.map.epoch() } else { started };
        let history = cx.copy.history;
        let activation = |log, restart_backfill| Activation {
            last_epoch_started,
            history,
            log,
            forks: forks.clone(),
            restart_backfill,
        };

        let log = fetched.map_or_else(|| cx.copy.log.since(head), |log| log.whole());
        cx.activate(activation(log, false)).expect("peering found a shared entry");

        let mut replicas = BTreeMap::new();
        for (peer, missing) in missing {
            let info = answers.remove(&peer).expect("every member has answered").info;
            match (&missing, &info.last_backfill) {
                (None, Cursor::After(_)) => cx.reached(Rare::BackfillRestarted),
                (Some(_), Cursor::After(_)) => cx.reached(Rare::BackfillResumed),
                _ => {}
            }
            let (log, last_backfill) = match missing {
                Some(_) => (cx.copy.log.since(info.last_update), info.last_backfill),
                // Clients wait for this, so the rest of the log follows with the backfill.
                None if cx.interval().has_min_size() => (cx.copy.log.since(head), Cursor::Start),
                // Here the head may yet be rewound, after the backfill has begun.
                None => (cx.copy.log.whole(), Cursor::Start),
            };
            let log_tail = if missing.is_some() { info.log_tail } else { log.tail };
            cx.send(peer, ToReplica::Activate(activation(log, missing.is_none())));
            let replica = Participant {
                missing: missing.unwrap_or_default(),
                needs_backfill: last_backfill != Cursor::End,
                has_old_objects: false,
                last_backfill,
                log_tail,
                stored: head,
                usage: Usage::default(),
                credit: Credit::default(),
            };
            replicas.insert(peer, replica);
        }
        let mut search = Search::default();
        search
            .empty_handed
            .extend(answers.extract_if(.., |_, answer| !answer.holds_copy).map(|(peer, _)| peer));

        let awaiting: BTreeSet<Holder> = replicas.keys().copied().chain([cx.me]).collect();
        let mut active = Self {
            phase: Phase::Activating { awaiting },
            is_serving: false,
            replicas,
            strays: answers,
            read_back: None,
            requests: Requests::new(parked),
            writes: Writes::new(cx.now, head),
            replies: Replies::default(),
            backlog: Backlog::default(),
            rops: Rops::default(),
            backfill: None,
            too_full: None,
            awaiting_credit: AwaitingCredit::new(),
            search,
            scrub: None,
            inconsistent: Vec::new(),
            trimming: None,
            trim_allowance: Allowance::default(),
            confirmed: Epoch::ZERO,
        };
        active.rebuild_backlog(cx);
        active
    }

    pub(super) fn on_map(&mut self, cx: &mut Context<'_>) {
        let has_gone =
            |peer: &Holder, stray: &mut Answer| cx.running_since(*peer) != Some(stray.up_from);
        let gone: Vec<Holder> =
            self.strays.extract_if(.., has_gone).map(|(peer, _)| peer).collect();
        for &peer in &gone {
            self.abandon_pulls_from(cx, peer);
        }
        if !gone.is_empty() {
            self.on_strays_changed(cx);
        }
        // The map may have raised a ratio.
        self.too_full.iter_mut().for_each(|too_full| too_full.retry_at = cx.now);
        if matches!(self.phase, Phase::Clean) {
            cx.copy.history.last_epoch_clean = cx.map.epoch();
        }
    }

    /// From another OSD, or from the primary's own disk.
    pub(super) fn on_message(&mut self, cx: &mut Context<'_>, from: Holder, message: ToPrimary) {
        match message {
            ToPrimary::Info { info, holds_copy, .. } => {
                if !holds_copy {
                    self.search.empty_handed.insert(from);
                } else if !self.replicas.contains_key(&from) {
                    self.strays.insert(from, Answer::new(cx, from, info, holds_copy));
                    self.backlog.give_another_chance(from);
                    self.on_strays_changed(cx);
                }
            }
            ToPrimary::Activated { usage } => self.on_activated(cx, from, usage),
            ToPrimary::Stored(version) => self.on_stored(cx, from, version),
            ToPrimary::LeaseGranted { round } => self.on_lease_granted(cx, from, round),
            ToPrimary::Space { granted, standing, is_answer } => {
                self.on_space(cx, from, granted, standing, is_answer)
            }
            ToPrimary::Reserved { request } => self.on_remote_slot(cx, request),
            ToPrimary::Preempted { request } => self.on_remote_slot_preempted(request),
            ToPrimary::Rejected { request } => self.on_rejected(cx, from, request),
            ToPrimary::PushRefused { rop } => self.on_push_refused(cx, from, rop),
            ToPrimary::Digests { round, page } if self.is_reading_back(round) => {
                self.on_read_back(cx, from, page)
            }
            ToPrimary::Digests { round, page } => self.on_digests(from, round, page),
            ToPrimary::Pulled { rop, chunks } if self.is_gathered(from, rop) => {
                self.on_gathered(cx, from, rop, chunks)
            }
            ToPrimary::Pulled { rop, chunks } => self.on_pulled(cx, from, rop, chunks),
            ToPrimary::Pushed { rop, usage } => {
                self.replicas.entry(from).and_modify(|replica| replica.usage = usage);
                self.on_chunks_stored(cx, from, rop);
            }
            ToPrimary::Scanned { scan, page } => self.on_scanned(from, scan, page),
            ToPrimary::Backfilled => {
                self.replicas.entry(from).and_modify(|replica| replica.needs_backfill = false);
            }
            ToPrimary::Log { .. } | ToPrimary::WasReset(_) => {}
        }
    }

    pub(super) fn on_read(
        &mut self,
        cx: &mut Context<'_>,
        purpose: ReadFor,
        result: Result<ReadResult, ReadError>,
    ) {
        match purpose {
            ReadFor::Writes { object, since } => self.on_object_loaded(cx, object, since, result),
            ReadFor::Scrub { round } => {
                if let Some(page) = cx.digested(result) {
                    self.on_digests(cx.me, round, page);
                }
            }
            ReadFor::ReadBack => {
                if let Some(page) = cx.digested(result) {
                    self.on_read_back(cx, cx.me, page);
                }
            }
            ReadFor::Client { read } => self.on_client_read(cx, read, result),
            ReadFor::Gather { read } => self.on_gathered(cx, cx.me, read, chunks_of(result)),
            ReadFor::Rop { rop } => self.on_pulled(cx, cx.me, rop, chunks_of(result)),
            ReadFor::Trim => self.on_clones_listed(cx, result),
            ReadFor::Backfill { scan } => {
                if let Some(page) = cx.scanned(result) {
                    self.on_scanned(cx.me, scan, page);
                }
            }
            ReadFor::Deletion => unreachable!("only a stray deletes its copy"),
        }
    }

    /// Takes every step that the events since the last call have made possible.
    pub(super) fn settle(&mut self, cx: &mut Context<'_>) {
        self.advance_credit(cx);
        self.advance_phase(cx);
        self.advance_backfill(cx);
        self.advance_scrub(cx);
        self.advance_trimming(cx);
        self.advance_search(cx);
        self.discard_partial_objects(cx);
        self.ask_for_turns(cx);
        self.advance_read_back(cx);
        // While writes flow, each carries the trim.
        if self.writes.committed == cx.copy.log.head()
            && self.trim_point(cx).log > cx.copy.log.tail()
        {
            self.publish(cx);
        }
    }

    fn on_activated(&mut self, cx: &mut Context<'_>, from: Holder, usage: Usage) {
        if let Some(replica) = self.replicas.get_mut(&from) {
            replica.usage = usage;
            replica.has_old_objects = replica.last_backfill == Cursor::Start && usage.objects > 0;
        }
        let Phase::Activating { awaiting } = &mut self.phase else { return };
        awaiting.remove(&from);
        if !awaiting.is_empty() {
            return;
        }
        self.phase = Phase::NotRecovering;
        if cx.interval().has_min_size() {
            // Each participant stores this before any write, so whoever has a write of this
            // interval also knows that the interval started.
            cx.copy.history.last_epoch_started = cx.copy.info().last_epoch_started;
            let (unix_ms, scrubs) = (cx.shared.unix_ms(cx.now), &mut cx.copy.history.scrubs);
            if scrubs.last_unix_ms == 0 {
                (scrubs.last_unix_ms, scrubs.last_deep_unix_ms) = (unix_ms, unix_ms);
            }
            self.publish(cx);
            self.is_serving = true;
            self.serve_parked(cx);
        }
        self.reconsider_acting(cx);
    }

    fn on_strays_changed(&mut self, cx: &mut Context<'_>) {
        if self.has_missing(cx.copy) {
            self.look_again_for_shards(cx);
            self.rebuild_backlog(cx);
        }
        self.reconsider_acting(cx);
    }

    /// Stores the PG's history and trims its log, here and on every replica.
    fn publish(&mut self, cx: &mut Context<'_>) {
        let (history, trim_to) = (cx.copy.history, self.trim_point(cx));
        for &peer in self.replicas.keys() {
            cx.send(peer, ToReplica::Update { history, trim_to });
        }
        let ops = cx.copy.trim(trim_to, cx.options().osd_pg_log_dups_tracked).collect();
        cx.commit(ops, Committed::Nothing);
    }

    /// Once all that can be healed is, the up set takes over. Before that, the acting set changes only to
    /// take in a stray that has turned up.
    fn reconsider_acting(&self, cx: &mut Context<'_>) {
        let present = &cx.interval().sets.acting;
        let has_work = self.needs(cx.copy, RecoveryKind::Backfill)
            || (self.has_missing(cx.copy) && self.can_recover_any());
        let is_healed = !has_work && !matches!(self.phase, Phase::Activating { .. });
        if !is_healed && slots::copies_short(cx.interval()) == 0 {
            return;
        }
        // Peering has judged the history, which after a loss may be ahead of every copy.
        let judged = |info: &PgInfo| PgInfo { history: History::default(), ..info.clone() };
        let own = cx.copy.info();
        let whole =
            self.replicas.keys().filter(|peer| is_healed || cx.interval().sets.acts(**peer));
        let infos: Infos = (whole.chain([&cx.me]).map(|peer| (*peer, judged(&own))))
            .chain(self.strays.iter().map(|(peer, stray)| (*peer, judged(&stray.info))))
            .collect();
        let is_better = |plan: &Plan| {
            let is_later = infos[&plan.authoritative].last_epoch_started > own.last_epoch_started;
            let breadth = |set: &OsdSet| (set.count_osds(), set.len());
            is_healed || is_later || breadth(&plan.acting) > breadth(present)
        };
        let wanted = choose::plan(&infos, cx.interval()).filter(is_better).map(|plan| plan.acting);
        if !is_healed && wanted.is_some() {
            cx.reached(Rare::StrayJoinedActing);
        }
        cx.want_acting(wanted.as_ref().unwrap_or(present));
    }
}

impl Participant {
    fn info(&self, primary: &LocalCopy) -> PgInfo {
        PgInfo {
            last_update: self.stored,
            last_complete: primary.log.last_complete(&self.missing).min(self.stored),
            last_backfill: self.last_backfill.clone(),
            ..primary.info()
        }
    }
}

/// How far a page of a scan reaches.
fn end_of<T>(page: &Page<(ObjectId, T)>) -> Cursor {
    match page.entries.last() {
        Some((last, _)) if page.more => Cursor::After(last.clone()),
        _ => Cursor::End,
    }
}
