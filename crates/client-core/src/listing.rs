//! Merges the listings of a pool's PGs into one page, in byte order.
//!
//! Names are spread evenly, so each PG is asked for a little more than its share of the page. A PG
//! is asked again only if its answer stopped before the page's last name so far.

use std::collections::{BTreeMap, VecDeque};
use std::mem;

use shoal_map::PgId;
use shoal_protocol::client::KeyRange;
use shoal_protocol::object::{Listed, ObjectName, Page};

use crate::CallError;

/// PGs that one listing asks at once.
pub(crate) const MAX_ASKED: usize = 32;

#[derive(Debug)]
pub(crate) struct Listing {
    limit: usize,
    /// The first `limit` of the names seen so far.
    entries: BTreeMap<ObjectName, Listed>,
    more: bool,
    to_ask: VecDeque<(PgId, KeyRange)>,
    asked: BTreeMap<PgId, KeyRange>,
    /// PGs of this round that have more names, with the range that would fetch them.
    unfinished: Vec<(PgId, KeyRange)>,
    first_round: FirstRound,
}

/// Kept apart so that a pool of many PGs costs no copy of the range for each.
#[derive(Debug)]
struct FirstRound {
    pgs: std::vec::IntoIter<PgId>,
    keys: KeyRange,
}

impl Listing {
    pub(crate) fn new(pgs: Vec<PgId>, keys: &KeyRange) -> Self {
        // Three standard deviations above the mean make a second round rare.
        let mean = keys.limit.div_ceil(pgs.len().max(1));
        let share = (mean + 3 * mean.isqrt()).min(keys.limit);
        Self {
            limit: keys.limit,
            entries: BTreeMap::new(),
            more: false,
            to_ask: VecDeque::new(),
            asked: BTreeMap::new(),
            unfinished: Vec::new(),
            first_round: FirstRound {
                pgs: pgs.into_iter(),
                keys: KeyRange { limit: share, ..keys.clone() },
            },
        }
    }

    /// A request to send now. Call it until there is none, and then [`Self::finish`].
    pub(crate) fn next_request(&mut self) -> Option<(PgId, KeyRange)> {
        if self.asked.len() >= MAX_ASKED {
            return None;
        }
        let (pg, keys) = match self.first_round.pgs.next() {
            Some(pg) => (pg, self.first_round.keys.clone()),
            None => self.next_refill()?,
        };
        self.asked.insert(pg, keys.clone());
        Some((pg, keys))
    }

    pub(crate) fn receive(&mut self, pg: PgId, page: Page<Listed>) -> Result<(), CallError> {
        let keys = self.asked.remove(&pg).ok_or(CallError::BadReply)?;
        if !page.entries.iter().all(|entry| keys.admits(&entry.name)) {
            return Err(CallError::BadReply);
        }
        if page.more {
            let last = page.entries.last().ok_or(CallError::BadReply)?;
            let (after, limit) = (Some(last.name.to_string()), self.limit.min(keys.limit * 2));
            self.unfinished.push((pg, KeyRange { after, limit, ..keys }));
        }
        self.entries.extend(page.entries.into_iter().map(|entry| (entry.name.clone(), entry)));
        while self.entries.len() > self.limit {
            self.entries.pop_last();
            self.more = true;
        }
        Ok(())
    }

    /// The page, once no answer is awaited.
    pub(crate) fn finish(&mut self) -> Option<Page<Listed>> {
        self.asked.is_empty().then(|| Page {
            entries: mem::take(&mut self.entries).into_values().collect(),
            more: self.more,
        })
    }

    /// A round starts only when the last has ended, since each answer can spare other PGs a refill.
    fn next_refill(&mut self) -> Option<(PgId, KeyRange)> {
        let is_full = self.entries.len() == self.limit;
        let page_end = self.entries.keys().next_back().filter(|_| is_full);
        loop {
            if self.asked.is_empty() && self.to_ask.is_empty() {
                self.to_ask.extend(self.unfinished.drain(..));
            }
            let (pg, keys) = self.to_ask.pop_front()?;
            // The end of a full page only ever moves back, so a PG that is past it stays so.
            if page_end.is_none_or(|end| keys.after.as_deref() < Some(&**end)) {
                return Some((pg, keys));
            }
            self.more = true;
        }
    }
}
