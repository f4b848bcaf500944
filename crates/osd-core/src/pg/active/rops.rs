//! Recovery ops. One carries many small objects, or one chunk of a large one.
//!
//! An object is *moving* from when a rop takes it until its last chunk is stored. Writes to its
//! family wait meanwhile, and so do its relatives. So it is the same version from first chunk to last, and
//! so is whatever it shares data with.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use shoal_map::{Holder, Time, Version};
use shoal_protocol::object::{Chunk, ObjectId, Progress};
use shoal_protocol::peer::ToReplica;
use shoal_protocol::pg::{RecoveryKind, Usage};
use shoal_store_model::StoreOp;

use super::Active;
use super::slots::Phase;
use crate::budget::Share;
use crate::completion::Committed;
use crate::pg::Context;
use crate::pg::copy::take_clones_at;
use crate::shared::Urgency;
use crate::{Notice, Rare};

#[derive(Debug, Default)]
pub(super) struct Rops {
    pub(super) running: BTreeMap<u64, Rop>,
    /// Large objects between two chunks.
    unfinished: VecDeque<Batch>,
    moving: BTreeSet<ObjectId>,
    /// Some object has gone in several chunks, so a part of one may be left on a disk.
    has_split_any: bool,
}

#[derive(Debug)]
pub(super) struct Rop {
    pub(super) batch: Batch,
    pub(super) stage: Stage,
    pub(super) started: Time,
    /// Counted for each OSD that receives it.
    pub(super) carried: Usage,
    /// A target that had no room for its chunks.
    refused_by: Option<Holder>,
    _share: Share,
}

#[derive(Debug)]
pub(super) enum Stage {
    Reading { come: BTreeMap<Holder, Vec<Option<Chunk>>> },
    Storing { awaiting: Vec<Holder> },
}

#[derive(Debug)]
pub(super) struct Batch {
    pub(super) route: Route,
    /// In order. None if it only removes objects.
    pub(super) sources: Vec<Holder>,
    pub(super) items: Vec<Item>,
    pub(super) urgency: Urgency,
    estimated_bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Route {
    Pull,
    Push(RecoveryKind),
}

#[derive(Debug)]
pub(super) struct Item {
    pub(super) object: ObjectId,
    /// `None` to remove the object from the targets.
    pub(super) version: Option<Version>,
    pub(super) targets: Vec<Holder>,
    /// Where its next chunk starts; `None` once the last is on its way.
    pub(super) next: Option<Progress>,
}

impl Active {
    /// Takes one turn, and says whether it started anything.
    pub(in crate::pg) fn start_rops(&mut self, cx: &mut Context<'_>, urgency: Urgency) -> bool {
        if urgency == Urgency::Background && self.scan_in_turn(cx) {
            return true;
        }
        let options = cx.options();
        let mut count = 0;
        while count < options.osd_recovery_max_single_start
            && let Some(_share) = cx.shared.rops.take(1, cx.rop_limits(urgency).active)
            && let Some(batch) = self.next_batch(cx, urgency)
        {
            let (stage, started) = (Stage::Storing { awaiting: Vec::new() }, cx.now);
            let rop =
                Rop { batch, stage, started, carried: Usage::default(), refused_by: None, _share };
            cx.shared.notify(Notice::RopStarted);
            if urgency == Urgency::Client {
                cx.reached(Rare::RecoveredOnDemand);
            }
            let id = cx.shared.new_id();
            self.start_transfer(cx, id, rop);
            count += 1;
        }
        count > 0
    }

    pub(super) fn ask_for_turns(&self, cx: &mut Context<'_>) {
        if matches!(self.phase, Phase::Activating { .. }) {
            return;
        }
        if self.backlog.has_hurried() || self.awaited_unfinished().is_some() {
            cx.shared.turns.ask(cx.now, cx.pg, Urgency::Client);
        }
        let has_work = match self.working_on() {
            Some(RecoveryKind::Recovery) => self.backlog.has_work(),
            Some(RecoveryKind::Backfill) => {
                self.backfill.as_ref().is_some_and(|b| b.has_work(cx, &self.rops))
            }
            None => false,
        };
        if has_work || self.rops.has_unfinished() {
            cx.shared.turns.ask(cx.now, cx.pg, Urgency::Background);
        }
    }

    /// With nothing moving, whatever was partly received has been abandoned.
    pub(super) fn discard_partial_objects(&mut self, cx: &mut Context<'_>) {
        if self.rops.moving.is_empty() && std::mem::take(&mut self.rops.has_split_any) {
            self.replicas.keys().for_each(|&peer| cx.send(peer, ToReplica::DiscardPartial));
            cx.commit(vec![StoreOp::DiscardPartial], Committed::Nothing);
        }
    }

    pub(super) fn on_chunks_stored(&mut self, cx: &mut Context<'_>, by: Holder, id: u64) {
        if let Some(Rop { stage: Stage::Storing { awaiting }, .. }) = self.rops.running.get_mut(&id)
        {
            awaiting.retain(|&peer| peer != by);
            if awaiting.is_empty() {
                self.end_rop(cx, id);
            }
        }
    }

    pub(super) fn on_push_refused(&mut self, cx: &mut Context<'_>, by: Holder, id: u64) {
        self.rops.running.entry(id).and_modify(|rop| rop.refused_by = Some(by));
        self.on_chunks_stored(cx, by, id);
    }

    /// The work pauses, and the batch's objects start over when it goes on.
    pub(super) fn give_up_for_want_of_room(
        &mut self,
        cx: &mut Context<'_>,
        batch: Batch,
        full: Holder,
    ) {
        cx.reached(Rare::RopFoundNoRoom);
        self.pause_too_full(cx, batch.route.kind(), full);
        for Item { object, .. } in batch.items {
            if batch.urgency == Urgency::Client {
                self.refuse_blocked(cx, &object, full);
            }
            self.let_go(cx, object);
        }
    }

    /// So that a slot is given up within one chunk, however large the objects under it.
    pub(super) fn abandon_unfinished_under_slot(&mut self, cx: &mut Context<'_>) {
        let lost = self.rops.take_unfinished(|batch| batch.urgency == Urgency::Background);
        lost.into_iter()
            .flat_map(|batch| batch.items)
            .for_each(|item| self.let_go(cx, item.object));
    }

    /// The rop's chunks are on their way to the disks of `awaiting`. The objects that it did not
    /// carry go back.
    pub(super) fn await_storing(
        &mut self,
        cx: &mut Context<'_>,
        id: u64,
        mut rop: Rop,
        awaiting: Vec<Holder>,
        left_out: Vec<Item>,
    ) {
        if !awaiting.is_empty() {
            rop.stage = Stage::Storing { awaiting };
            self.rops.running.insert(id, rop);
        }
        left_out.into_iter().rev().for_each(|item| self.let_go(cx, item.object));
    }

    /// Pulls from an OSD that has gone start over from another.
    pub(super) fn abandon_pulls_from(&mut self, cx: &mut Context<'_>, source: Holder) {
        let is_from = |batch: &Batch| batch.sources.contains(&source);
        let lost = self.rops.take_unfinished(is_from);
        let reading =
            (self.rops.running).extract_if(.., |_, rop| rop.is_reading() && is_from(&rop.batch));
        let items: Vec<Item> =
            reading.map(|(_, rop)| rop.batch).chain(lost).flat_map(|batch| batch.items).collect();
        if !items.is_empty() {
            cx.reached(Rare::PullAbandoned);
        }
        items.into_iter().for_each(|item| self.let_go(cx, item.object));
    }

    fn next_batch(&mut self, cx: &mut Context<'_>, urgency: Urgency) -> Option<Batch> {
        if matches!(self.phase, Phase::Activating { .. }) {
            return None;
        }
        let unfinished = match urgency {
            Urgency::Client => {
                self.awaited_unfinished().and_then(|at| self.rops.unfinished.remove(at))
            }
            Urgency::Background => self.rops.unfinished.pop_front(),
        };
        unfinished.or_else(|| match (urgency, self.working_on()) {
            (Urgency::Client, _) | (_, Some(RecoveryKind::Recovery)) => {
                self.next_recovery_batch(cx, urgency)
            }
            (_, Some(RecoveryKind::Backfill)) => self.next_backfill_batch(cx),
            (_, None) => None,
        })
    }

    fn awaited_unfinished(&self) -> Option<usize> {
        let is_awaited = |item: &Item| self.requests.waits_for_family(&item.object);
        self.rops.unfinished.iter().position(|batch| batch.items.iter().any(is_awaited))
    }

    fn end_rop(&mut self, cx: &mut Context<'_>, id: u64) {
        let Some(Rop { mut batch, started, carried, refused_by, .. }) =
            self.rops.running.remove(&id)
        else {
            return;
        };
        cx.shared.notify(Notice::RopEnded { took: cx.now.since(started) });
        self.rops.has_split_any |= batch.items.iter().any(|item| item.next.is_some());
        if let Some(full) = refused_by {
            return self.give_up_for_want_of_room(cx, batch, full);
        }
        if batch.urgency == Urgency::Background {
            self.too_full = None;
            cx.shared.pacer.moved(carried);
            cx.shared.turns.background_rop_ended(cx.now, cx.options(), started);
        }
        let finished: Vec<Item> = batch.items.extract_if(.., |item| item.next.is_none()).collect();
        let route = batch.route;
        let can_go_on = batch.sources.iter().all(|source| {
            *source == cx.me
                || self.replicas.contains_key(source)
                || self.strays.contains_key(source)
        });
        if !can_go_on {
            batch.items.into_iter().for_each(|item| self.let_go(cx, item.object));
        } else if !batch.items.is_empty() {
            self.rops.unfinished.push_back(batch);
        }
        for Item { object, version, targets, .. } in finished {
            self.scrub.iter_mut().for_each(|scrub| scrub.pass_over(&object));
            let version = version.unwrap_or_default();
            self.on_object_moved(&object, version, route == Route::Pull);
            self.backlog.forget_found_relatives(cx.copy, &object);
            match (route, &mut self.backfill) {
                (Route::Pull, _) => {}
                (Route::Push(RecoveryKind::Backfill), Some(backfill)) => backfill.on_done(&object),
                (Route::Push(_), _) => {
                    for (_, replica) in
                        self.replicas.iter_mut().filter(|(peer, _)| targets.contains(peer))
                    {
                        replica.missing.remove(&object);
                        take_clones_at(&mut replica.missing, &object, version);
                    }
                }
            }
            self.let_go(cx, object);
        }
    }

    /// The object stops moving, and goes back in line for whatever it still needs.
    fn let_go(&mut self, cx: &mut Context<'_>, object: ObjectId) {
        self.rops.moving.remove(&object);
        if let Some(backfill) = &mut self.backfill {
            backfill.put_back(&object);
        }
        for relative in self.missing_relatives(cx, &object).into_iter().rev() {
            self.requeue(cx, relative);
        }
        self.wake(cx, &object);
    }
}

impl Rops {
    /// It or any relative.
    pub(super) fn is_moving(&self, object: &ObjectId) -> bool {
        !self.is_idle() && self.moving.range(object.family()).next().is_some()
    }

    pub(super) fn is_idle(&self) -> bool {
        self.moving.is_empty()
    }

    pub(super) fn has_unfinished(&self) -> bool {
        !self.unfinished.is_empty()
    }

    /// Whether pulled chunks are on their way to the primary's disk.
    pub(super) fn is_storing(&self) -> bool {
        self.running.values().any(|rop| !rop.is_reading() && rop.batch.route == Route::Pull)
    }

    pub(super) fn any_recovering(&self) -> bool {
        self.batches().any(|batch| batch.route.kind() == RecoveryKind::Recovery)
    }

    pub(super) fn any_under_slot(&self) -> bool {
        self.batches().any(|batch| batch.urgency == Urgency::Background)
    }

    fn take_unfinished(&mut self, is_taken: impl Fn(&Batch) -> bool) -> VecDeque<Batch> {
        let taken;
        (taken, self.unfinished) =
            std::mem::take(&mut self.unfinished).into_iter().partition(is_taken);
        taken
    }

    fn batches(&self) -> impl Iterator<Item = &Batch> {
        self.running.values().map(|rop| &rop.batch).chain(&self.unfinished)
    }
}

impl Rop {
    fn is_reading(&self) -> bool {
        matches!(self.stage, Stage::Reading { .. })
    }

    /// Those that have yet to do their part.
    pub(super) fn awaited(&self) -> Vec<Holder> {
        match &self.stage {
            Stage::Reading { come } => {
                self.batch.sources.iter().copied().filter(|it| !come.contains_key(it)).collect()
            }
            Stage::Storing { awaiting } => awaiting.clone(),
        }
    }
}

impl Batch {
    pub(super) fn new(route: Route, urgency: Urgency) -> Self {
        Self { route, sources: Vec::new(), items: Vec::new(), urgency, estimated_bytes: 0 }
    }

    /// Takes the object and marks it as moving, unless it has other sources or the batch is likely full. Sizes are only
    /// estimated here; the store cuts the batch to the exact limit.
    pub(super) fn try_add(
        &mut self,
        cx: &Context<'_>,
        rops: &mut Rops,
        item: Item,
        sources: Vec<Holder>,
    ) -> bool {
        let bytes =
            self.estimated_bytes + item.version.map_or(0, |v| cx.copy.likely_size(v, cx.scheme()));
        let limits = cx.rop_limits(self.urgency);
        let fits = self.items.is_empty()
            || (self.items.len() < limits.objects && bytes <= limits.bytes as u64);
        let fits =
            fits && (self.sources == sources || self.sources.is_empty() || sources.is_empty());
        if fits {
            if self.sources.is_empty() {
                self.sources = sources;
            }
            rops.moving.insert(item.object.clone());
            self.items.push(item);
            self.estimated_bytes = bytes;
        }
        fits
    }
}

impl Route {
    pub(super) fn kind(self) -> RecoveryKind {
        match self {
            Self::Pull => RecoveryKind::Recovery,
            Self::Push(kind) => kind,
        }
    }
}

impl Item {
    pub(super) fn new(object: &ObjectId, version: Option<Version>, targets: Vec<Holder>) -> Self {
        Self { object: object.clone(), version, targets, next: Some(Progress::default()) }
    }

    /// Whether `chunk` is the one that comes next, of the version that is wanted.
    pub(super) fn expects(&self, chunk: &Chunk) -> bool {
        chunk.object == self.object
            && self.version == Some(chunk.meta.version)
            && Some(&chunk.start) == self.next.as_ref()
    }
}
