//! Read leases: short, and taken only when a read needs one.
//!
//! Before it serves, a new primary hears from some member of every interval that may have been
//! active, and waits out what that member has granted. So while the old primary holds a grant
//! from *every* acting member, no newer interval has taken a write, and its reads are current.
//! It need not be waited for once it has come to the new interval itself, since it then has no lease.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use shoal_map::{Holder, Time};
use shoal_protocol::peer::{Lessee, ToReplica};

use super::Context;

/// How long a member stands by a grant, from when the request reached it.
const GRANTED_FOR: Duration = Duration::from_millis(250);
/// How long the primary uses it, from when it asked. The difference allows for clock drift.
const USED_FOR: Duration = Duration::from_millis(220);
/// Under steady reads the lease is renewed before it ends, so that none of them waits.
const RENEW_WITHIN: Duration = Duration::from_millis(110);

/// When each lessee's latest grant ends.
#[derive(Clone, Debug, Default)]
pub(super) struct Grants(BTreeMap<Lessee, Time>);

/// The primary's side.
#[derive(Debug, Default)]
pub(super) struct Lease {
    until: Time,
    confirmed: Round,
    asking: Option<Asking>,
}

/// Rounds of asking count from 1 in each interval.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Round(u64);

#[derive(Debug)]
struct Asking {
    sent_at: Time,
    awaiting: BTreeSet<Holder>,
}

impl Grants {
    /// The process before this one may have granted a lease with its last breath.
    pub(super) fn after_restart(now: Time) -> Self {
        Self([(Lessee::Unknown, now + GRANTED_FOR)].into())
    }

    pub(super) fn grant(&mut self, now: Time, lessee: Lessee) {
        self.0.retain(|_, until| *until > now);
        self.0.insert(lessee, now + GRANTED_FOR);
    }

    pub(super) fn remaining(&self, now: Time) -> Vec<(Lessee, Duration)> {
        let running = self.0.iter().filter(|(_, until)| **until > now);
        running.map(|(lessee, until)| (*lessee, until.since(now))).collect()
    }

    /// Takes in another OSD's [`Self::remaining`].
    pub(super) fn merge(&mut self, now: Time, grants: Vec<(Lessee, Duration)>) {
        for (lessee, remaining) in grants {
            let until = self.0.entry(lessee).or_default();
            *until = (*until).max(now + remaining);
        }
    }

    /// Of the last grant that may still be in use.
    pub(super) fn end(&self, has_moved_on: impl Fn(Lessee) -> bool) -> Time {
        let in_use = self.0.iter().filter(|(lessee, _)| !has_moved_on(**lessee));
        in_use.map(|(_, until)| *until).max().unwrap_or_default()
    }
}

impl Lease {
    /// For a read that has arrived: the round that it must wait for, or `None` if it is covered.
    pub(super) fn cover(&mut self, cx: &mut Context<'_>) -> Option<Round> {
        if cx.interval().sets.acting.len() == 1 {
            return None;
        }
        // A round that is already out was asked before this read came, and proves nothing about
        // it unless the lease that it brings is still running.
        let needed = Round(self.confirmed.0 + 1 + u64::from(self.asking.is_some()));
        if self.until.since(cx.now) < RENEW_WITHIN {
            self.ask(cx);
        }
        (self.until <= cx.now).then_some(needed)
    }

    /// Whether a read that was told to wait for `round` is covered now. A round asked after the
    /// read came covers it however slow it was, so reads finish even on a network slower than
    /// the lease.
    pub(super) fn covers(&self, now: Time, round: Round) -> bool {
        now < self.until || round <= self.confirmed
    }

    pub(super) fn ask(&mut self, cx: &mut Context<'_>) {
        if self.asking.is_none() {
            let awaiting: BTreeSet<Holder> = cx.interval().sets.acting_holders().skip(1).collect();
            for &member in &awaiting {
                cx.send(member, ToReplica::RequestLease { round: self.confirmed.0 + 1 });
            }
            self.asking = Some(Asking { sent_at: cx.now, awaiting });
        }
    }

    /// Says whether that grant was the round's last.
    pub(super) fn on_grant(&mut self, from: Holder, round: u64) -> bool {
        let is_complete = |asking: &mut Asking| {
            round == self.confirmed.0 + 1
                && asking.awaiting.remove(&from)
                && asking.awaiting.is_empty()
        };
        let Some(asking) = self.asking.take_if(is_complete) else { return false };
        (self.until, self.confirmed) = (asking.sent_at + USED_FOR, Round(round));
        true
    }
}
