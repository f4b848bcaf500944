//! Read leases: short, and taken only when a read needs one.
//!
//! Before it serves, a new primary hears from some member of every interval that may have been
//! active, and waits out what that member has granted. So while the old primary holds a grant
//! from *every* acting member, no newer interval has taken a write, and its reads are current.

use std::collections::BTreeSet;
use std::time::Duration;

use shoal_map::{Holder, Time};
use shoal_protocol::peer::ToReplica;

use super::Context;

/// How long a member stands by a grant, from when the request reached it.
pub(super) const GRANTED_FOR: Duration = Duration::from_millis(250);
/// How long the primary uses it, from when it asked. The difference allows for clock drift.
const USED_FOR: Duration = Duration::from_millis(220);
/// Under steady reads the lease is renewed before it ends, so that none of them waits.
const RENEW_WITHIN: Duration = Duration::from_millis(110);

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
