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
//! An unfound object holds back no other. It becomes missing on the targets as their cursors pass it.
//!
//! All of this state may be dropped when no rop runs. The stored cursors cover only finished
//! objects, and whatever lies past them is compared again.

mod compare;

use std::collections::{BTreeMap, VecDeque};

use shoal_map::{OsdId, Time, Version};
use shoal_protocol::object::{ObjectId, Page};
use shoal_protocol::peer::ToReplica;
use shoal_protocol::pg::{Cursor, LogEntry, Missing, RecoveryKind};

use self::compare::{Listing, Target, Task, compare};
use super::rops::{Batch, Item, Rops, Route};
use super::{Active, Participant, end_of};
use crate::Rare;
use crate::completion::ReadFor;
use crate::pg::Context;
use crate::shared::Urgency;

#[derive(Debug)]
pub(super) struct Backfill {
    /// Up to here, every difference is in `waiting` or `moving`, or has been mended.
    planned_to: Cursor,
    waiting: BTreeMap<ObjectId, Task>,
    moving: BTreeMap<ObjectId, Task>,
    /// Planned objects that the primary lacks, with the version that each target holds.
    unfound: BTreeMap<ObjectId, BTreeMap<OsdId, Version>>,
    /// Where each planned scan ended. The cursors advance to these.
    milestones: VecDeque<Cursor>,
    scan: Option<Scan>,
}

#[derive(Debug)]
struct Scan {
    id: u64,
    started: Time,
    /// The primary's and each target's, as they come in.
    pages: BTreeMap<OsdId, Option<Page<(ObjectId, Version)>>>,
    /// What clients have written since it began, which the primary's page may lack.
    written: BTreeMap<ObjectId, Option<Version>>,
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

    pub(super) fn on_scanned(&mut self, from: OsdId, id: u64, page: Page<(ObjectId, Version)>) {
        let scan = self.backfill.as_mut().and_then(|backfill| backfill.scan.as_mut());
        if let Some(slot) = scan.filter(|scan| scan.id == id).and_then(|s| s.pages.get_mut(&from)) {
            *slot = Some(page);
        }
    }

    pub(super) fn advance_backfill(&mut self, cx: &mut Context<'_>) {
        let is_working = self.working_on() == Some(RecoveryKind::Backfill);
        let Some(backfill) = self.backfill.as_mut().filter(|_| is_working) else { return };
        backfill.plan(cx, &self.replicas);
        if let Some(cursor) = backfill.take_milestone() {
            let passed: Vec<_> =
                backfill.unfound.extract_if(.., |object, _| cursor.covers(object)).collect();
            for (&osd, target) in self.replicas.iter_mut().filter(|(_, t)| t.last_backfill < cursor)
            {
                let missing: Vec<(ObjectId, Missing)> = (passed.iter())
                    .filter_map(|(object, held)| {
                        let missing = Missing { have: *held.get(&osd)?, ..cx.copy.missing[object] };
                        // A target that has the very version could not read it, but may yet.
                        (missing.have != missing.need).then(|| (object.clone(), missing))
                    })
                    .collect();
                target.last_backfill = cursor.clone();
                target.missing.extend(missing.iter().cloned());
                if cursor == Cursor::End {
                    cx.send(osd, ToReplica::OlderLog(cx.copy.log.up_to(target.log_tail)));
                }
                cx.send(osd, ToReplica::AdvanceCursor { cursor: cursor.clone(), missing });
            }
        }
        if backfill.is_running_low(cx) {
            backfill.start_scan(cx, &self.replicas);
        }
    }
}

impl Backfill {
    pub(super) fn new(replicas: &BTreeMap<OsdId, Participant>) -> Self {
        let least = replicas.values().map(|replica| &replica.last_backfill).min();
        Self {
            planned_to: least.cloned().unwrap_or(Cursor::End),
            waiting: BTreeMap::new(),
            moving: BTreeMap::new(),
            unfound: BTreeMap::new(),
            milestones: VecDeque::new(),
            scan: None,
        }
    }

    pub(super) fn has_work(&self) -> bool {
        !self.waiting.is_empty()
    }

    /// When the scan under way began, and who has yet to answer it.
    pub(super) fn awaited_scan(&self) -> Option<(Time, Vec<OsdId>)> {
        let scan = self.scan.as_ref()?;
        let silent = scan.pages.iter().filter(|(_, page)| page.is_none());
        Some((scan.started, silent.map(|(&osd, _)| osd).collect()))
    }

    /// `left_behind` are the targets that got the log entry alone.
    pub(super) fn on_write(
        &mut self,
        cx: &mut Context<'_>,
        entry: &LogEntry,
        left_behind: Vec<OsdId>,
    ) {
        let version = entry.object_version();
        if let Some(task) = self.waiting.get_mut(&entry.object) {
            cx.reached(Rare::WriteToPlannedObject);
            *task = Task { version, targets: left_behind };
        } else if let Some(scan) = &mut self.scan {
            cx.reached(Rare::WriteDuringScan);
            scan.written.insert(entry.object.clone(), version);
        }
    }

    pub(super) fn next_batch(&mut self, cx: &Context<'_>, rops: &mut Rops) -> Option<Batch> {
        let mut batch = Batch::new(Route::Push(RecoveryKind::Backfill), Urgency::Background);
        while let Some(next) = self.waiting.first_entry() {
            let item = Item::new(next.key(), next.get().version, next.get().targets.clone());
            if !batch.try_add(cx, rops, item) {
                break;
            }
            self.moving.extend([next.remove_entry()]);
        }
        (!batch.items.is_empty()).then_some(batch)
    }

    pub(super) fn on_done(&mut self, object: &ObjectId) {
        self.moving.remove(object);
    }

    /// For an object that a rop took but did not carry.
    pub(super) fn put_back(&mut self, object: &ObjectId) {
        self.waiting.extend(self.moving.remove_entry(object));
    }

    fn is_running_low(&self, cx: &Context<'_>) -> bool {
        self.scan.is_none()
            && self.planned_to != Cursor::End
            && self.waiting.len() <= cx.options().osd_backfill_scan_max / 2
    }

    /// Each scan waits for the transactions before it, so it shows every write up to now.
    fn start_scan(&mut self, cx: &mut Context<'_>, replicas: &BTreeMap<OsdId, Participant>) {
        let id = cx.shared.new_id();
        let mut pages = BTreeMap::from([(cx.me, None)]);
        for (&osd, target) in replicas.iter().filter(|(_, t)| t.last_backfill != Cursor::End) {
            let after = (&target.last_backfill).max(&self.planned_to).clone();
            cx.send(osd, ToReplica::Scan { scan: id, after });
            pages.insert(osd, None);
        }
        cx.commit_then_scan(Vec::new(), self.planned_to.clone(), ReadFor::Backfill { scan: id });
        self.scan = Some(Scan { id, started: cx.now, pages, written: BTreeMap::new() });
    }

    /// Once every page is in, plans as far as all of them reach.
    fn plan(&mut self, cx: &mut Context<'_>, replicas: &BTreeMap<OsdId, Participant>) {
        let Some(scan) = self.scan.take_if(|scan| scan.pages.values().all(Option::is_some)) else {
            return;
        };
        let end = scan.pages.values().flatten().map(end_of).min().unwrap_or(Cursor::End);
        let is_in_window =
            |object: &ObjectId| !self.planned_to.covers(object) && end.covers(object);
        let mut listings: BTreeMap<OsdId, Listing> = (scan.pages.into_iter())
            .filter_map(|(osd, page)| Some((osd, page?.entries)))
            .map(|(osd, all)| (osd, all.into_iter().filter(|(o, _)| is_in_window(o)).collect()))
            .collect();

        let mut own = listings.remove(&cx.me).unwrap_or_default();
        for (object, version) in scan.written.into_iter().filter(|(o, _)| is_in_window(o)) {
            match version {
                Some(version) => own.insert(object, version),
                None => own.remove(&object),
            };
        }
        let targets: Vec<Target<'_>> = (listings.into_iter())
            .map(|(osd, holds)| Target { osd, last_backfill: &replicas[&osd].last_backfill, holds })
            .collect();
        let mut tasks = compare(&own, &targets);
        for object in cx.copy.missing.keys().filter(|object| is_in_window(object)) {
            tasks.remove(object);
            let behind = targets.iter().filter(|target| !target.last_backfill.covers(object));
            let held = behind
                .map(|target| (target.osd, target.holds.get(object).copied().unwrap_or_default()));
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
