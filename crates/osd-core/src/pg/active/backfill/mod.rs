//! Backfill: brings targets level by comparing objects in hash order, while clients write.
//!
//! It plans one scan ahead of its pushes. For a client's write, an object is in one of four places:
//!
//! | the object is | the targets get |
//! | --- | --- |
//! | before their cursor, or planned and finished | the write in full |
//! | moving | nothing yet: the write waits |
//! | planned and waiting | the log entry; its task is brought up to date |
//! | not planned yet | the log entry; a scan under way is corrected |
//!
//! A cursor never splits a family. A write that copies a relative reaches only the targets that have it.
//!
//! An unfound object holds back no other. It becomes missing on the targets as their cursors pass it.
//!
//! All of this state may be dropped when no rop runs. The stored cursors cover only finished
//! objects, and whatever lies past them is compared again.

mod compare;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Bound::{self, Excluded, Unbounded};

use shoal_map::{Holder, Time, Version};
use shoal_protocol::object::{ObjectId, Page, SnapshotId};
use shoal_protocol::peer::ToReplica;
use shoal_protocol::pg::{Cursor, LogEntry, LogOp, Missing, RecoveryKind};

use self::compare::{Listing, Target, Task, compare};
use super::rops::{Batch, Item, Rops, Route};
use super::{Active, Participant, end_of};
use crate::Rare;
use crate::budget::Share;
use crate::completion::ReadFor;
use crate::pg::Context;
use crate::shared::Urgency;

/// Each rop brings this part of a scan's length in older log entries.
const LOG_PIECES_PER_SCAN: usize = 16;

#[derive(Debug)]
pub(super) struct Backfill {
    /// Up to here, every difference is in `waiting` or `moving`, or has been mended.
    planned_to: Cursor,
    waiting: BTreeMap<ObjectId, Task>,
    moving: BTreeMap<ObjectId, Task>,
    /// Planned objects that the primary lacks, with the version that each target holds.
    unfound: BTreeMap<ObjectId, BTreeMap<Holder, Version>>,
    /// Clones that a target made from a head that nothing has read. No push may build on them.
    adopted: BTreeSet<ObjectId>,
    /// Where each planned scan ended. The cursors advance to these.
    milestones: VecDeque<Cursor>,
    scan: Option<Scan>,
}

#[derive(Debug)]
struct Scan {
    id: u64,
    started: Time,
    /// The primary's and each target's, as they come in.
    pages: BTreeMap<Holder, Option<Page<(ObjectId, Version)>>>,
    /// What clients have written since it began, which the primary's page may lack.
    written: BTreeMap<ObjectId, Option<Version>>,
    _rop: Option<Share>,
}

impl Active {
    /// Whether every target has the object as the primary does, though its cursor may not say so yet.
    pub(super) fn is_backfilled(&self, object: &ObjectId) -> bool {
        self.backfill.as_ref().is_some_and(|backfill| {
            backfill.planned_to.covers(object)
                && !backfill.waiting.contains_key(object)
                && !backfill.moving.contains_key(object)
                && !backfill.unfound.contains_key(object)
        })
    }

    pub(super) fn on_scanned(&mut self, from: Holder, id: u64, page: Page<(ObjectId, Version)>) {
        let scan = self.backfill.as_mut().and_then(|backfill| backfill.scan.as_mut());
        if let Some(slot) = scan.filter(|scan| scan.id == id).and_then(|s| s.pages.get_mut(&from)) {
            *slot = Some(page);
        }
    }

    pub(super) fn next_backfill_batch(&mut self, cx: &mut Context<'_>) -> Option<Batch> {
        let mut batch = Batch::new(Route::Push(RecoveryKind::Backfill), Urgency::Background);
        let mut after = Unbounded;
        while let Some((object, task)) = self.backfill.as_ref()?.next_waiting(after, &self.rops) {
            let (object, item) =
                (object.clone(), Item::new(object, task.version, task.targets.clone()));
            let sources = match item.version {
                Some(need) => {
                    self.sources(cx, &object, need, &item.targets, &batch.sources).ok_or(need)
                }
                None => Ok(Vec::new()),
            };
            match sources.map(|sources| batch.try_add(cx, &mut self.rops, item, sources)) {
                Ok(true) => self.backfill.as_mut()?.start_moving(&object),
                Ok(false) => break,
                Err(need) => self.note_too_few_shards(cx, &object, need),
            }
            after = Excluded(object);
        }
        (!batch.items.is_empty()).then_some(batch).inspect(|_| self.send_some_older_log(cx))
    }

    /// A target needs the whole log by the end. To store it all then would hold up its clients.
    fn send_some_older_log(&mut self, cx: &mut Context<'_>) {
        let most = cx.options().osd_backfill_scan_max.div_ceil(LOG_PIECES_PER_SCAN);
        for (&peer, target) in
            self.replicas.iter_mut().filter(|(_, t)| t.last_backfill != Cursor::End)
        {
            if let Some((piece, before)) = cx.copy.log.piece_up_to(target.log_tail, most) {
                target.log_tail = before;
                cx.send(peer, ToReplica::OlderLog(piece));
            }
        }
    }

    pub(super) fn advance_backfill(&mut self, cx: &mut Context<'_>) {
        let is_working = self.working_on() == Some(RecoveryKind::Backfill);
        let Some(backfill) = self.backfill.as_mut().filter(|_| is_working) else { return };
        backfill.plan(cx, &self.replicas);
        if let Some(cursor) = backfill.take_milestone() {
            backfill.adopted.retain(|clone| !cursor.covers(clone));
            let passed: Vec<_> =
                backfill.unfound.extract_if(.., |object, _| cursor.covers(object)).collect();
            for (&peer, target) in
                self.replicas.iter_mut().filter(|(_, t)| t.last_backfill < cursor)
            {
                let missing: Vec<(ObjectId, Missing)> = (passed.iter())
                    .filter_map(|(object, held)| {
                        let missing =
                            Missing { have: *held.get(&peer)?, ..cx.copy.missing[object] };
                        // A target that has the very version could not read it, but may yet.
                        (missing.have != missing.need).then(|| (object.clone(), missing))
                    })
                    .collect();
                target.last_backfill = cursor.clone();
                target.missing.extend(missing.iter().cloned());
                if cursor == Cursor::End {
                    cx.send(peer, ToReplica::OlderLog(cx.copy.log.up_to(target.log_tail)));
                }
                cx.send(peer, ToReplica::AdvanceCursor { cursor: cursor.clone(), missing });
            }
        }
        if backfill.is_running_low(cx) && !cx.shared.turns.is_busy(cx.now) {
            backfill.start_scan(cx, &self.replicas, None);
        }
    }

    /// On a busy OSD a scan takes the place of a rop. Otherwise every PG would start one at once,
    /// just as the clients that waited for peering catch up. What is planned goes first.
    pub(super) fn scan_in_turn(&mut self, cx: &mut Context<'_>) -> bool {
        if self.working_on() == Some(RecoveryKind::Backfill)
            && !self.rops.has_unfinished()
            && let Some(backfill) = self.backfill.as_mut().filter(|it| it.is_running_low(cx))
            && backfill.next_waiting(Unbounded, &self.rops).is_none()
            && let Some(rop) = cx.shared.rops.take(1, cx.rop_limits(Urgency::Background).active)
        {
            backfill.start_scan(cx, &self.replicas, Some(rop));
            return true;
        }
        false
    }
}

impl Backfill {
    pub(super) fn new(replicas: &BTreeMap<Holder, Participant>) -> Self {
        let least = replicas.values().map(|replica| &replica.last_backfill).min();
        Self {
            planned_to: least.cloned().unwrap_or(Cursor::End),
            waiting: BTreeMap::new(),
            moving: BTreeMap::new(),
            unfound: BTreeMap::new(),
            adopted: BTreeSet::new(),
            milestones: VecDeque::new(),
            scan: None,
        }
    }

    pub(super) fn has_work(&self, cx: &Context<'_>, rops: &Rops) -> bool {
        self.is_running_low(cx) || self.next_waiting(Unbounded, rops).is_some()
    }

    /// Those of the family that some target may not have as the primary does.
    pub(super) fn unfinished_relatives(
        &self,
        object: &ObjectId,
    ) -> impl Iterator<Item = &ObjectId> {
        let unfound = self.unfound.range(object.family()).map(|(it, _)| it);
        let waiting = self.waiting.range(object.family()).map(|(it, _)| it);
        waiting.chain(unfound).chain(self.adopted.range(object.family()))
    }

    /// When the scan under way began, and who has yet to answer it.
    pub(super) fn awaited_scan(&self) -> Option<(Time, Vec<Holder>)> {
        let scan = self.scan.as_ref()?;
        let silent = scan.pages.iter().filter(|(_, page)| page.is_none());
        Some((scan.started, silent.map(|(&peer, _)| peer).collect()))
    }

    /// `left_behind` are the targets that got the log entry alone.
    pub(super) fn on_write(
        &mut self,
        cx: &mut Context<'_>,
        entry: &LogEntry,
        mut left_behind: Vec<Holder>,
    ) {
        // The head may be waiting for only some of them. The others have it, and are about to lose it.
        if let LogOp::Clone { of } = entry.op
            && let Some(head) = self.waiting.get(&entry.object.relative(SnapshotId::HEAD))
            && head.version == Some(of)
        {
            for peer in left_behind.extract_if(.., |peer| !head.targets.contains(peer)) {
                cx.reached(Rare::ClonedBeforeBackfill);
                self.adopted.insert(entry.object.clone());
                cx.send(peer, ToReplica::MakeClones(vec![(entry.object.clone(), of)]));
            }
        }
        let version = entry.object_version();
        if let Some(task) = self.waiting.get_mut(&entry.object) {
            cx.reached(Rare::WriteToPlannedObject);
            *task = Task { version, targets: left_behind };
        } else if self.planned_to.covers(&entry.object) && !left_behind.is_empty() {
            cx.reached(Rare::CloneLeftToBackfill);
            self.waiting.insert(entry.object.clone(), Task { version, targets: left_behind });
        } else if let Some(scan) = &mut self.scan {
            cx.reached(Rare::WriteDuringScan);
            scan.written.insert(entry.object.clone(), version);
        }
    }

    pub(super) fn on_done(&mut self, object: &ObjectId) {
        self.moving.remove(object);
    }

    /// For an object that a rop took but did not carry.
    pub(super) fn put_back(&mut self, object: &ObjectId) {
        self.waiting.extend(self.moving.remove_entry(object));
    }

    fn next_waiting(&self, after: Bound<ObjectId>, rops: &Rops) -> Option<(&ObjectId, &Task)> {
        self.waiting.range((after, Unbounded)).find(|(object, _)| !rops.is_moving(object))
    }

    fn start_moving(&mut self, object: &ObjectId) {
        self.moving.extend(self.waiting.remove_entry(object));
    }

    fn is_running_low(&self, cx: &Context<'_>) -> bool {
        self.scan.is_none()
            && self.planned_to != Cursor::End
            && self.waiting.len() <= cx.options().osd_backfill_scan_max / 2
    }

    /// Each scan waits for the transactions before it, so it shows every write up to now.
    fn start_scan(
        &mut self,
        cx: &mut Context<'_>,
        replicas: &BTreeMap<Holder, Participant>,
        _rop: Option<Share>,
    ) {
        let id = cx.shared.new_id();
        let mut pages = BTreeMap::from([(cx.me, None)]);
        for (&peer, target) in replicas.iter().filter(|(_, t)| t.last_backfill != Cursor::End) {
            let after = (&target.last_backfill).max(&self.planned_to).clone();
            cx.send(peer, ToReplica::Scan { scan: id, after });
            pages.insert(peer, None);
        }
        cx.commit_then_scan(Vec::new(), self.planned_to.clone(), ReadFor::Backfill { scan: id });
        self.scan = Some(Scan { id, started: cx.now, pages, written: BTreeMap::new(), _rop });
    }

    /// Once every page is in, plans as far as all of them reach.
    fn plan(&mut self, cx: &mut Context<'_>, replicas: &BTreeMap<Holder, Participant>) {
        let Some(scan) = self.scan.take_if(|scan| scan.pages.values().all(Option::is_some)) else {
            return;
        };
        let end = match scan.pages.values().flatten().map(end_of).min().unwrap_or(Cursor::End) {
            Cursor::After(last) => Cursor::After(last.family().into_inner().1),
            end => end,
        };
        let is_in_window =
            |object: &ObjectId| !self.planned_to.covers(object) && end.covers(object);
        let mut listings: BTreeMap<Holder, Listing> = (scan.pages.into_iter())
            .filter_map(|(peer, page)| Some((peer, page?.entries)))
            .map(|(peer, all)| (peer, all.into_iter().filter(|(o, _)| is_in_window(o)).collect()))
            .collect();

        let mut own = listings.remove(&cx.me).unwrap_or_default();
        for (object, version) in scan.written.into_iter().filter(|(o, _)| is_in_window(o)) {
            match version {
                Some(version) => own.insert(object, version),
                None => own.remove(&object),
            };
        }
        let mut targets: Vec<Target<'_>> = (listings.into_iter())
            .map(|(peer, holds)| Target {
                peer,
                last_backfill: &replicas[&peer].last_backfill,
                holds,
            })
            .collect();
        for target in &mut targets {
            let stored = own.iter().filter(|(it, _)| !cx.copy.missing.contains_key(it));
            let lacking = cx.copy.missing.iter().filter(|(it, _)| is_in_window(it));
            let needed = (stored.map(|(it, version)| (it, *version)))
                .chain(lacking.map(|(it, missing)| (it, missing.need)));
            let clones = target.adopt_clones(needed);
            if !clones.is_empty() {
                cx.reached(Rare::ClonedBeforeBackfill);
                self.adopted.extend(clones.iter().map(|(clone, _)| clone.clone()));
                cx.send(target.peer, ToReplica::MakeClones(clones));
            }
        }
        let mut tasks = compare(&own, &targets);
        for object in cx.copy.missing.keys().filter(|object| is_in_window(object)) {
            tasks.remove(object);
            let behind = targets.iter().filter(|target| !target.last_backfill.covers(object));
            let held = behind
                .map(|target| (target.peer, target.holds.get(object).copied().unwrap_or_default()));
            self.unfound.insert(object.clone(), held.collect());
        }
        if !self.unfound.is_empty() {
            cx.reached(Rare::BackfillPassedUnfound);
        }
        self.waiting.extend(tasks);
        self.milestones.push_back(end.clone());
        self.planned_to = end;
    }

    /// The furthest milestone with nothing unfinished before it.
    fn take_milestone(&mut self) -> Option<Cursor> {
        let unfinished = self.waiting.keys().take(1).chain(self.moving.keys().take(1)).min();
        let is_reached = |end: &mut Cursor| unfinished.is_none_or(|object| !end.covers(object));
        std::iter::from_fn(|| self.milestones.pop_front_if(is_reached)).last()
    }
}
