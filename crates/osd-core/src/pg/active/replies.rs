//! Holds each answer until it can never turn out false.
//!
//! An answer rests on a version, which must be committed everywhere. If it reports the object's
//! state without changing it, it also needs a lease: a refusal is a read like any other.

use std::collections::{BTreeMap, VecDeque};

use shoal_map::{Holder, Time, Version};
use shoal_protocol::client::{Attempt, Outcome};

use super::Active;
use crate::Rare;
use crate::pg::Context;
use crate::pg::lease::{Lease, Round};
use crate::shared::Caller;

const REMEMBERED_REFUSALS: usize = 1024;

#[derive(Debug, Default)]
pub(super) struct Replies {
    pub(super) lease: Lease,
    awaiting_lease: Vec<(Round, Version, Reply)>,
    awaiting_commit: BTreeMap<Version, Vec<Reply>>,
    /// Resent writes that were refused. An earlier attempt may still be on its way over an old
    /// connection, and must not be applied after its client was told that nothing changed.
    refused: VecDeque<Attempt>,
}

type Reply = (Caller, Outcome);

impl Replies {
    pub(super) fn note_refusal(&mut self, attempt: Attempt) {
        if attempt.is_resend() {
            if self.refused.len() == REMEMBERED_REFUSALS {
                self.refused.pop_front();
            }
            self.refused.push_back(attempt);
        }
    }

    pub(super) fn is_overtaken(&self, attempt: Attempt) -> bool {
        self.refused.iter().any(|refused| refused.overtakes(attempt))
    }

    pub(super) fn expire(&mut self, now: Time) {
        self.awaiting_lease.retain(|(_, _, (caller, _))| caller.still_waits(now));
        self.awaiting_commit.retain(|_, replies| {
            replies.retain(|(caller, _)| caller.still_waits(now));
            !replies.is_empty()
        });
    }

    pub(super) fn into_callers(self) -> impl Iterator<Item = Caller> {
        (self.awaiting_lease.into_iter().map(|(_, _, reply)| reply))
            .chain(self.awaiting_commit.into_values().flatten())
            .map(|(caller, _)| caller)
    }
}

impl Active {
    pub(super) fn reply(
        &mut self,
        cx: &mut Context<'_>,
        caller: Caller,
        outcome: Outcome,
        rests_on: Version,
        lease: Option<Round>,
    ) {
        let replies = &mut self.replies;
        if let Some(round) = lease.filter(|&round| !replies.lease.covers(cx.now, round)) {
            cx.reached(Rare::ReadAwaitedLease);
            replies.lease.ask(cx);
            replies.awaiting_lease.push((round, rests_on, (caller, outcome)));
        } else if rests_on > self.writes.committed {
            replies.awaiting_commit.entry(rests_on).or_default().push((caller, outcome));
        } else {
            cx.shared.answer(caller, outcome);
        }
    }

    pub(super) fn on_lease_granted(&mut self, cx: &mut Context<'_>, from: Holder, round: u64) {
        if self.replies.lease.on_grant(from, round) {
            for (round, rests_on, (caller, outcome)) in
                std::mem::take(&mut self.replies.awaiting_lease)
            {
                self.reply(cx, caller, outcome, rests_on, Some(round));
            }
        }
    }

    pub(super) fn release_committed(&mut self, cx: &mut Context<'_>) {
        let ready = self.replies.awaiting_commit.extract_if(..=self.writes.committed, |_, _| true);
        for (caller, outcome) in ready.flat_map(|(_, replies)| replies) {
            cx.shared.answer(caller, outcome);
        }
    }
}
