//! Intervals: the runs of epochs in which a PG's membership stays the same.
//!
//! They are a pure function of the map history, so an OSD stores none and replays them instead.

use std::collections::{BTreeMap, BTreeSet};

use crate::gap::Gap;
use crate::{Epoch, Erasure, Holder, MapHistory, Osd, OsdId, OsdMap, PgId, PgSets, Shard};

/// A PG's present interval.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Interval {
    pub first: Epoch,
    pub sets: PgSets,
    pub size: u8,
    pub min_size: u8,
    pub erasure: Option<Erasure>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PastInterval {
    pub first: Epoch,
    pub last: Epoch,
    pub acting: Vec<Holder>,
    /// The rest of its up set, which may have been given some objects.
    pub backfill_targets: Vec<Holder>,
    pub may_have_written: bool,
}

/// One PG's present interval and those before it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Intervals {
    pg: PgId,
    current: Interval,
    /// As of the last map seen, what the present interval would be if it ended.
    may_have_written: bool,
    past: Vec<PastInterval>,
    /// The history starts after lost epochs, which the PG has yet to put behind it.
    gap: Option<Gap>,
}

impl Interval {
    /// Takes `map` for the interval's first. A PG that does not exist has no members.
    pub fn starting(pg: PgId, map: &OsdMap) -> Self {
        let (size, min_size) = map.pool_of(pg).map_or((0, 0), |pool| (pool.size, pool.min_size));
        let erasure = map.pool_of(pg).and_then(|pool| pool.erasure);
        Self { first: map.epoch(), sets: map.sets(pg), size, min_size, erasure }
    }

    /// The interval that `map` starts, if it ends this one. Call it with every map in turn.
    pub fn successor(&self, pg: PgId, map: &OsdMap) -> Option<Self> {
        let next = Self::starting(pg, map);
        let restarted = |osd| map.running_since(osd).is_some_and(|boot| boot > self.first);
        let same = (&next.sets, next.size, next.min_size) == (&self.sets, self.size, self.min_size);
        (!same || self.sets.members().any(restarted)).then_some(next)
    }

    pub fn has_min_size(&self) -> bool {
        self.sets.acting.count_osds() >= self.min_size.max(1).into()
    }

    /// Whether `map` records that the primary was alive in this interval. It serves nothing before.
    pub fn is_up_thru_recorded(&self, map: &OsdMap) -> bool {
        let primary = self.sets.primary().and_then(|id| map.osd(id));
        primary.is_some_and(|osd| osd.up_thru >= self.first)
    }
}

impl Intervals {
    /// Works out the intervals of each PG from the whole of `history`, in one pass over it.
    pub fn replay(history: &MapHistory, pgs: &[PgId]) -> BTreeMap<PgId, Self> {
        if pgs.is_empty() {
            return BTreeMap::new();
        }
        let mut map = history.oldest().without_placement();
        let mut all: BTreeMap<PgId, Self> =
            pgs.iter().map(|&pg| (pg, Self::from_oldest(pg, &map))).collect();
        for increment in history.increments_after(map.epoch()) {
            map.apply(increment);
            let can_end = increment.can_end_intervals();
            for intervals in all.values_mut() {
                intervals.advance(&map, can_end);
            }
        }
        all
    }

    /// The interval that holds the oldest map began at an unknown epoch, so its primary's
    /// `up_thru` cannot rule out writes.
    fn from_oldest(pg: PgId, map: &OsdMap) -> Self {
        let current = Interval::starting(pg, map);
        let may_have_written = !current.sets.acting.is_empty();
        let gap = map.gaps.last().filter(|gap| gap.end == map.epoch() && map.pool_of(pg).is_some());
        let mut intervals =
            Self { pg, current, may_have_written, past: Vec::new(), gap: gap.cloned() };
        intervals.suspect_every_osd(map);
        intervals
    }

    /// In lost epochs, each OSD may have been the only acting member of some interval, or have had
    /// any shard.
    fn suspect_every_osd(&mut self, map: &OsdMap) {
        let Some(gap) = &self.gap else { return };
        let last = Epoch(gap.end.0 - 1);
        let in_gap = self.past.iter().filter(|past| past.last == last);
        let known: BTreeSet<OsdId> =
            in_gap.flat_map(|past| &past.acting).map(|it| it.osd).collect();
        // The map's gap may have been widened since this copy was taken.
        let was_there = |id| id < gap.osds.end || map.may_have_forgotten_osd(id);
        let new = map.osds().filter(|osd| was_there(osd.id) && !known.contains(&osd.id));
        let shards = match self.current.erasure {
            Some(_) => (0..self.current.size).map(Shard).collect(),
            None => vec![Shard::WHOLE],
        };
        let alone = |osd: &Osd| PastInterval {
            first: Epoch::ZERO,
            last,
            acting: shards.iter().map(|&shard| Holder { osd: osd.id, shard }).collect(),
            backfill_targets: Vec::new(),
            may_have_written: true,
        };
        self.past.splice(..0, new.map(alone));
    }

    /// Takes in the next map, and says whether it started an interval. `can_end` is its
    /// increment's [`crate::Increment::can_end_intervals`].
    pub fn advance(&mut self, map: &OsdMap, can_end: bool) -> bool {
        let next = if can_end { self.current.successor(self.pg, map) } else { None };
        self.suspect_every_osd(map);
        let started = next.is_some();
        if let Some(next) = next {
            let ended = std::mem::replace(&mut self.current, next);
            if !ended.sets.acting.is_empty() {
                self.past.push(PastInterval {
                    first: ended.first,
                    last: Epoch(map.epoch().0 - 1),
                    backfill_targets: ended.sets.holders().skip(ended.sets.acting.len()).collect(),
                    acting: ended.sets.acting_holders().collect(),
                    may_have_written: self.may_have_written,
                });
            }
            self.may_have_written = false;
        }
        self.may_have_written |=
            self.current.has_min_size() && self.current.is_up_thru_recorded(map);
        started
    }

    pub fn current(&self) -> &Interval {
        &self.current
    }

    /// Oldest first. Intervals with no acting member are left out.
    pub fn past(&self) -> &[PastInterval] {
        &self.past
    }

    /// Drops the past intervals that ended before `epoch`.
    pub fn forget_before(&mut self, epoch: Epoch) {
        self.past.retain(|interval| interval.last >= epoch);
        self.gap.take_if(|gap| gap.end <= epoch);
    }
}
