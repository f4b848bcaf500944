//! Lets strays delete their copies, once the primary has read all of its own back from the disk.
//!
//! A clean PG may rest on copies whose damage nothing has read yet, and a stray may then hold the
//! last good one. So what the primary cannot read is fetched first, from a replica or a stray. In a
//! coded pool, it takes k members' shards to vouch for the data, and they are read in turn.

use std::collections::BTreeMap;
use std::time::Duration;

use shoal_map::{Epoch, Holder, Time, Version};
use shoal_protocol::object::{Digests, ObjectId};
use shoal_protocol::peer::ToReplica;
use shoal_protocol::pg::{Cursor, LogOp};

use super::slots::Phase;
use super::{Active, end_of};
use crate::Rare;
use crate::budget::Share;
use crate::completion::ReadFor;
use crate::pg::Context;

/// After an object could not be fetched though a stray may have it.
const RETRY: Duration = Duration::from_secs(60);

#[derive(Debug)]
pub(super) struct ReadBack {
    /// With the epoch of each one's boot. A stray that turns up later was no source for the
    /// objects read so far, so it waits for the next pass.
    strays: BTreeMap<Holder, Epoch>,
    /// The replicas that have yet to read their shards, from the last. The primary reads after them.
    others: Vec<Holder>,
    /// Where the latest page began.
    page_start: Cursor,
    done_to: Cursor,
    /// Takes the place of `done_to` once no read is under way.
    again_from: Option<Cursor>,
    /// The read under way, and what was committed when it began.
    reading: Option<(u64, Version)>,
    /// The reads may have seen writes up to here, which count only once they cannot be rewound.
    rests_on: Version,
    rests_until: Time,
    /// Of `osd_max_scrubs`. It is given up while the PG heals.
    share: Option<Share>,
}

impl Active {
    pub(super) fn advance_read_back(&mut self, cx: &mut Context<'_>) {
        let is_clean = matches!(self.phase, Phase::Clean);
        let committed = self.writes.committed;
        if let Some(pass) = self.read_back.as_mut().filter(|pass| pass.reading.is_none()) {
            if let Some(cursor) = pass.again_from.take() {
                pass.done_to = cursor;
            } else if pass.done_to == Cursor::End && pass.others.pop().is_some() {
                (pass.page_start, pass.done_to) = (Cursor::Start, Cursor::Start);
            }
        }
        let is_done = |pass: &mut ReadBack| {
            is_clean && pass.done_to == Cursor::End && pass.rests_on <= committed
        };
        for (peer, boot) in self.read_back.take_if(is_done).into_iter().flat_map(|pass| pass.strays)
        {
            if self.strays.get(&peer).is_some_and(|stray| stray.up_from == boot) {
                self.strays.remove(&peer);
                cx.send(peer, ToReplica::RemoveCopy);
            }
        }
        if is_clean && self.read_back.is_none() && !self.strays.is_empty() {
            let boots = self.strays.iter().map(|(&peer, stray)| (peer, stray.up_from));
            let others = self.replicas.keys().copied().take(cx.scheme().needed() - 1);
            self.read_back = Some(ReadBack::new(boots.collect(), others.collect()));
        }
        match &mut self.read_back {
            Some(ReadBack { reading: Some(_), .. }) | None => {}
            Some(pass) if !is_clean || pass.done_to == Cursor::End => pass.share = None,
            Some(pass) => pass.read_on(cx, committed),
        }
    }

    pub(super) fn is_reading_back(&self, round: u64) -> bool {
        self.read_back.as_ref().and_then(|pass| pass.reading).is_some_and(|(id, _)| id == round)
    }

    pub(super) fn on_read_back(&mut self, cx: &mut Context<'_>, from: Holder, page: Digests) {
        let Some(pass) = &mut self.read_back else { return };
        let Some((_, since)) = pass.reading.take() else { return };
        (pass.done_to, pass.rests_on) = (end_of(&page), cx.copy.log.head());
        for (object, read) in page.entries {
            let Err(unreadable) = read else { continue };
            cx.reached(Rare::DamageFoundBeforeRemoval);
            cx.warn(format!(
                "{from} cannot read {object:?}, so it is looked for before strays are deleted"
            ));
            // The page is older than such a clone, which shares the damage.
            if was_cloned_since(cx, &object, since) {
                cx.reached(Rare::ClonedDuringReadBack);
                self.read_back_again(&object, cx.now);
            }
            match unreadable.version {
                Some(version) if self.repair_copy(cx, from, &object, version, since) => {}
                Some(_) => self.read_back_again(&object, cx.now),
                // A scrub's repair can still mend it.
                None => self.read_back_again(&object, cx.now + RETRY),
            }
        }
    }

    /// For a damaged object that no OSD has given back. A stray that should have it may have
    /// failed for a passing reason, so it stays until the object is mended, replaced or deleted.
    pub(super) fn keep_strays_for(&mut self, cx: &mut Context<'_>, object: &ObjectId) {
        let need = cx.copy.missing[object].need;
        let mut tried = self.backlog.tried.get(object).into_iter().flatten();
        let may_have_it =
            |peer| self.strays.get(peer).is_some_and(|it| it.should_have(object, need));
        if tried.any(|(peer, held)| held.is_none() && may_have_it(peer)) {
            cx.reached(Rare::StrayKeptForDamage);
            self.read_back_again(object, cx.now + RETRY);
        }
    }

    fn read_back_again(&mut self, object: &ObjectId, not_before: Time) {
        if let Some(pass) = &mut self.read_back {
            let is_earlier =
                pass.page_start.covers(object) || pass.again_from == Some(Cursor::Start);
            pass.again_from =
                Some(if is_earlier { Cursor::Start } else { pass.page_start.clone() });
            pass.rests_until = pass.rests_until.max(not_before);
        }
    }
}

fn was_cloned_since(cx: &Context<'_>, head: &ObjectId, since: Version) -> bool {
    (cx.copy.log.after(since))
        .any(|entry| matches!(entry.op, LogOp::Clone { .. }) && entry.object.name == head.name)
}

impl ReadBack {
    fn new(strays: BTreeMap<Holder, Epoch>, others: Vec<Holder>) -> Self {
        Self {
            strays,
            others,
            page_start: Cursor::Start,
            done_to: Cursor::Start,
            again_from: None,
            reading: None,
            rests_on: Version::ZERO,
            rests_until: Time::ZERO,
            share: None,
        }
    }

    fn read_on(&mut self, cx: &mut Context<'_>, since: Version) {
        if cx.now < self.rests_until {
            self.share = None;
            cx.shared.alarms.insert((self.rests_until, cx.pg));
        } else if cx.hold_scrub_share(&mut self.share) {
            let (round, after) = (cx.shared.new_id(), self.done_to.clone());
            (self.page_start, self.reading) = (after.clone(), Some((round, since)));
            match self.others.last() {
                Some(&peer) => cx.send(peer, ToReplica::Digest { round, after, is_deep: true }),
                None => cx.read_digests(after, true, ReadFor::ReadBack),
            }
        }
    }
}
