//! The OSD's room on disk.
//!
//! A replica cannot refuse a write that its primary has ordered. So it sets room aside first, as
//! *credit*, and a primary orders a write only against the credit of every OSD that will store it.
//! What is set aside or on its way to the disk counts as used, however many primaries write at once.

use std::time::Duration;

use shoal_map::{Options, Time};

use crate::budget::{Budget, Share};

const MAX_STANDING_CREDIT: u64 = 16 << 20;
/// Credit that idle PGs hold is at most one part in this many of the capacity.
const STANDING_PARTS: u64 = 200;
const REFUSAL_SHOWN_FOR: Duration = Duration::from_secs(600);

#[derive(Debug, Default)]
pub(crate) struct Space {
    pub(crate) capacity: u64,
    pub(crate) used: u64,
    pub(crate) pgs: usize,
    pledged: Budget,
    /// What accepted backfills have yet to bring. It holds back other backfills, but no client.
    expected: Budget,
    /// The latest write that did not fit, and its size.
    refused: Option<(Time, u64)>,
}

impl Space {
    /// What may still be pledged before the use reaches `ratio`.
    pub(crate) fn room(&self, ratio: f64) -> u64 {
        let limit = (self.capacity as f64 * ratio) as u64;
        limit.saturating_sub(self.used.saturating_add(self.pledged.used() as u64))
    }

    pub(crate) fn note_refusal(&mut self, now: Time, bytes: u64) {
        // One that needs half of the OSD says little of how full it is.
        self.refused = Some((now, bytes)).filter(|_| bytes < self.capacity / 2).or(self.refused);
    }

    /// Whether a write was refused lately, and would be again.
    pub(crate) fn is_refusing_writes(&self, now: Time, options: &Options) -> bool {
        self.refused.is_some_and(|(at, bytes)| {
            now.since(at) < REFUSAL_SHOWN_FOR && bytes > self.room(options.full_ratio)
        })
    }

    pub(crate) fn pledge(&self, bytes: u64) -> Share {
        self.pledged.charge(bytes as usize)
    }

    /// Nothing at all always fits.
    pub(crate) fn pledge_within(&self, bytes: u64, ratio: f64) -> Option<Share> {
        (bytes <= self.room(ratio)).then(|| self.pledge(bytes))
    }

    /// What a PG is given unasked, so that most writes need no exchange of their own.
    pub(crate) fn standing_credit(&self, options: &Options) -> u64 {
        if self.used as f64 >= self.capacity as f64 * options.full_ratio {
            return 0;
        }
        (self.capacity / STANDING_PARTS / self.pgs.max(1) as u64).min(MAX_STANDING_CREDIT)
    }

    /// `None` if the OSD is, or would end up, over `backfillfull_ratio`.
    pub(crate) fn expect_backfill(&self, bytes: u64, options: &Options) -> Option<Share> {
        let room =
            self.room(options.backfillfull_ratio).saturating_sub(self.expected.used() as u64);
        (bytes < room).then(|| self.expected.charge(bytes as usize))
    }
}
