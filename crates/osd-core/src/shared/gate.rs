//! Lets only so many PGs do some background work at once, in order of arrival.

use std::collections::VecDeque;

use shoal_map::PgId;

use crate::budget::{Budget, Share};

#[derive(Debug, Default)]
pub(crate) struct Gate {
    holders: Budget,
    waiting: VecDeque<PgId>,
}

impl Gate {
    /// Takes a place unless `share` is one already. If none is free, the PG is woken when one is.
    pub(crate) fn hold(&mut self, pg: PgId, share: &mut Option<Share>, limit: usize) -> bool {
        *share = share.take().or_else(|| self.holders.take(1, limit));
        if share.is_none() && !self.waiting.contains(&pg) {
            self.waiting.push_back(pg);
        }
        share.is_some()
    }

    pub(crate) fn next_to_wake(&mut self, limit: usize) -> Option<PgId> {
        self.waiting.pop_front_if(|_| self.holders.used() < limit)
    }
}
