//! Puts a question to the leader, wherever that is.

use std::collections::BTreeSet;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use shoal_map::{Epoch, OsdId, PgId};
use shoal_monitor_core::{Absence, Answer, OperatorRequest, RequestError};
use shoal_protocol::api::{
    Explanation, MonitorView, OsdReservations, OsdUsage, PgQuery, PgSummary, Safety, Status,
    WhatIf, WhatIfParameters,
};
use shoal_protocol::monitor::{Boot, FromMonitor, ToMonitor};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use uuid::Uuid;

use crate::leading::Input;
use crate::membership::{self, RemovalError};
use crate::monitor::{Monitor, lock};
use crate::peers::{Call, CallError, Response};
use crate::raft::RaftId;

/// Long enough for an election. A shorter `client_op_timeout` takes its place.
const PATIENCE: Duration = Duration::from_secs(5);
/// Long enough for a silent OSD to be marked down, which a pool's deletion may wait for.
const POOL_PATIENCE: Duration = Duration::from_secs(12);
/// Long enough for a leader to hand over first.
const REMOVAL_PATIENCE: Duration = Duration::from_secs(12);
const RETRY_PAUSE: Duration = Duration::from_millis(25);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Question {
    Epoch,
    Status,
    Pgs,
    Pg(PgId),
    Boot(Boot),
    Change(OperatorRequest),
    Monitors,
    RemoveMonitor(RaftId),
    Safety(Absence, BTreeSet<OsdId>),
    Explain(PgId),
    WhatIf(WhatIfParameters),
    Osds,
    Reservations,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Reply {
    /// Nothing was done, so the question may be asked again.
    NotLeading,
    /// The leader has let go of the question. A change may yet take effect.
    Dropped,
    Epoch(Epoch),
    Status(Status),
    Pgs(Vec<PgSummary>),
    Pg(PgQuery),
    Boot(FromMonitor),
    Changed(Answer),
    Refused(RequestError),
    Monitors(Vec<MonitorView>),
    NotRemoved(RemovalError),
    Safety(Safety),
    Explanation(Explanation),
    WhatIf(WhatIf),
    Osds(Vec<OsdUsage>),
    Reservations(Vec<OsdReservations>),
}

/// No leader has answered in time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Unanswered {
    NothingChanged,
    OutcomeUnknown,
}

impl Question {
    fn patience(&self) -> Duration {
        match self {
            Self::Change(request) if request.pool().is_some() => POOL_PATIENCE,
            Self::RemoveMonitor(_) => REMOVAL_PATIENCE,
            _ => PATIENCE,
        }
    }
}

impl Monitor {
    /// For a request that arrives now.
    pub(crate) fn deadline(&self) -> Instant {
        self.deadline_within(PATIENCE)
    }

    pub(crate) fn deadline_within(&self, patience: Duration) -> Instant {
        let state = self.state();
        let configured = state.cluster().map(|cluster| cluster.map().options().client_op_timeout);
        Instant::now() + configured.unwrap_or(patience).min(patience)
    }

    /// Asks until a leader answers, so the question must be harmless to repeat.
    pub(crate) async fn ask(&self, question: Question, by: Instant) -> Result<Reply, Unanswered> {
        let asking = async {
            loop {
                let mut changes = self.raft.server_metrics();
                changes.mark_unchanged();
                let reply = tokio::select! {
                    reply = self.ask_once(question.clone()) => reply,
                    // A frozen leader never answers, but its successor will.
                    Ok(()) = changes.changed() => continue,
                };
                match (reply, &question) {
                    (reply @ Reply::Dropped, Question::Boot(_)) => return reply,
                    (Reply::NotLeading | Reply::Dropped, _) => sleep(RETRY_PAUSE).await,
                    (reply, _) => return reply,
                }
            }
        };
        timeout_at(by, asking).await.map_err(|_| Unanswered::NothingChanged)
    }

    /// A change that may have reached a leader is never sent again, since it could then undo a
    /// later one. A read goes first, so that an election or a lost quorum seldom leaves it in doubt.
    pub(crate) async fn change(&self, request: OperatorRequest) -> Result<Reply, Unanswered> {
        let question = Question::Change(request);
        let (by, answered_by) = (self.deadline(), self.deadline_within(question.patience()));
        loop {
            self.ask(Question::Epoch, by).await?;
            match timeout_at(answered_by, self.ask_once(question.clone())).await {
                Ok(Reply::NotLeading) => sleep(RETRY_PAUSE).await,
                Ok(Reply::Dropped) | Err(_) => return Err(Unanswered::OutcomeUnknown),
                Ok(reply) => return Ok(reply),
            }
        }
    }

    /// An id is never used again, so this is harmless to repeat.
    pub(crate) async fn remove_monitor(&self, id: RaftId) -> Result<Reply, Unanswered> {
        self.ask(Question::Epoch, self.deadline()).await?;
        let asked = self.ask(Question::RemoveMonitor(id), Instant::now() + REMOVAL_PATIENCE).await;
        asked.map_err(|_| Unanswered::OutcomeUnknown)
    }

    /// Passes on a message that needs no reply, and that its sender will repeat.
    pub(crate) fn tell(&self, message: ToMonitor) {
        match self.other_leader() {
            Some(leader) => self.peers.send(leader, Call::Tell(message)),
            None => self.hear_as_leader(message),
        }
    }

    pub(crate) fn hear_as_leader(&self, message: ToMonitor) {
        self.submit(Input::Message(message));
    }

    pub(crate) async fn answer_as_leader(&self, question: Question) -> Reply {
        let patience = question.patience();
        let answering = async {
            let is_read = !matches!(question, Question::Boot(_) | Question::Change(_));
            if is_read && self.raft.ensure_linearizable().await.is_err() {
                return Reply::NotLeading;
            }
            if let Question::RemoveMonitor(id) = question {
                return membership::remove(self, id).await.unwrap_or(Reply::NotLeading);
            }
            self.answer_unconfirmed(question).await
        };
        // openraft's waits have no deadline of their own.
        timeout(patience, answering).await.unwrap_or(Reply::Dropped)
    }

    /// A leader that has just been deposed may still answer this.
    pub(crate) async fn answer_unconfirmed(&self, question: Question) -> Reply {
        let (reply, replied) = oneshot::channel();
        if !self.submit(Input::Question(question, reply)) {
            return Reply::NotLeading;
        }
        replied.await.unwrap_or(Reply::Dropped)
    }

    async fn ask_once(&self, question: Question) -> Reply {
        let Some(leader) = self.other_leader() else {
            return self.answer_as_leader(question).await;
        };
        match self.peers.call(leader, Call::Ask(question)).await {
            Ok(Response::Ask(reply)) => reply,
            Err(CallError::NotDelivered(_)) => Reply::NotLeading,
            _ => Reply::Dropped,
        }
    }

    fn other_leader(&self) -> Option<Uuid> {
        self.raft_view(|view| {
            let leader = view.current_leader.filter(|&leader| leader != self.id)?;
            Some(view.membership_config.membership().get_node(&leader)?.uuid)
        })
    }

    fn submit(&self, input: Input) -> bool {
        lock(&self.leading).as_ref().is_some_and(|inputs| inputs.try_send(input).is_ok())
    }
}
