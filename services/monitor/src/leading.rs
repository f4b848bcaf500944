//! Drives the core's [`Leader`] for as long as this monitor leads a quorum.

use std::future::pending;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::{Context, anyhow};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use openraft::ServerState;
use shoal_daemon::{now, sleep_until};
use shoal_map::ClusterId;
use shoal_monitor_core::{Cluster, Command, Effect, Leader, Outcome};
use shoal_protocol::monitor::ToMonitor;
use tokio::sync::{mpsc, oneshot};
use tokio::time::sleep;
use uuid::Uuid;

use crate::ask::{Question, Reply};
use crate::membership;
use crate::monitor::{Monitor, lock};

const MAX_QUEUED_INPUTS: usize = 4096;
const RESUME_PAUSE: Duration = Duration::from_millis(50);

pub(crate) enum Input {
    Message(ToMonitor),
    Question(Question, oneshot::Sender<Reply>),
}

type Caller = Option<oneshot::Sender<Reply>>;

/// Ends only if Raft has stopped, as it does when the disk fails.
pub(crate) async fn lead_when_elected(monitor: Arc<Monitor>) -> anyhow::Result<()> {
    let mut role = monitor.raft.server_metrics();
    loop {
        let elected = role.wait_for(|role| role.state == ServerState::Leader).await;
        let Ok(vote) = elected.map(|role| role.vote) else {
            let cause = monitor.raft_view(|view| view.running_state.clone().err());
            let cause = cause.map_or(anyhow!("no cause is known"), anyhow::Error::from);
            return Err(cause).context("the monitor's Raft log has stopped; check its disk");
        };
        tokio::select! {
            _ = lead(&monitor) => {}
            () = membership::steer(&monitor) => {}
            _ = role.wait_for(|role| role.vote != vote || role.state != ServerState::Leader) => {}
        }
        if lock(&monitor.leading).take().is_some() {
            tracing::info!("no longer leading a quorum");
        }
        sleep(RESUME_PAUSE).await;
    }
}

/// Ends when the quorum is lost: OSDs leave such a monitor, and that must not count as their
/// silence if the quorum returns within the same term.
async fn lead(monitor: &Monitor) -> Option<()> {
    // The first leader forms the cluster with this. For every later one it changes nothing, but
    // proves a quorum, and that all earlier commands have been applied here.
    monitor.commit(Command::Form { cluster: ClusterId(Uuid::new_v4()) }).await?;
    let mut leader = Leader::new(now(), monitor.state().cluster()?);
    let (sender, mut inputs) = mpsc::channel(MAX_QUEUED_INPUTS);
    *lock(&monitor.leading) = Some(sender);
    tracing::info!(term = monitor.raft_view(|view| view.current_term), "leading the monitors");

    let mut proposal: BoxFuture<Option<Outcome>> = pending().boxed();
    let mut arrived = Vec::new();
    while monitor.contact.has_quorum() {
        let state = monitor.state();
        let cluster = state.cluster()?;
        for input in arrived.drain(..) {
            handle(monitor, &mut leader, cluster, input);
        }
        for effect in leader.poll(now(), unix_time_ms(), cluster) {
            match effect {
                Effect::Propose(command) => proposal = monitor.commit(command).boxed(),
                Effect::Reply { to, message } => reply(to, Reply::Boot(message)),
                Effect::Answer { to, result } => {
                    reply(to, result.map_or_else(Reply::Refused, Reply::Changed));
                }
            }
        }
        tokio::select! {
            outcome = &mut proposal => {
                proposal = pending().boxed();
                let outcome = outcome?;
                if let Some(increment) = &outcome.increment {
                    tracing::info!(epoch = %increment.epoch, "{:.400}", format!("{:?}", increment.changes));
                }
                leader.handle_outcome(monitor.state().cluster()?, outcome);
            }
            _ = inputs.recv_many(&mut arrived, MAX_QUEUED_INPUTS) => {}
            () = sleep_until(leader.next_deadline()) => {}
        }
    }
    None
}

fn handle(monitor: &Monitor, leader: &mut Leader<Caller>, cluster: &Cluster, input: Input) {
    let (question, caller) = match input {
        Input::Message(message) => return leader.handle_message(now(), cluster, None, message),
        Input::Question(question, caller) => (question, Some(caller)),
    };
    let answer = match question {
        Question::Boot(boot) => {
            return leader.handle_message(now(), cluster, caller, ToMonitor::Boot(boot));
        }
        Question::Change(request) => return leader.handle_request(caller, request),
        _ if caller.as_ref().is_some_and(oneshot::Sender::is_closed) => return,
        Question::Epoch => Reply::Epoch(cluster.map().epoch()),
        Question::Monitors => Reply::Monitors(monitor.views()),
        // `answer_as_leader` keeps this from coming here.
        Question::RemoveMonitor(_) => Reply::NotLeading,
        // Any primary can be asked without the reports.
        Question::Pg(pg) => {
            leader.insight(cluster).pg_query(pg).map_or_else(Reply::Refused, Reply::Pg)
        }
        _ if !leader.is_informed(cluster) => Reply::NotLeading,
        Question::Status => Reply::Status(leader.insight(cluster).status(monitor.counts())),
        Question::Safety(absence, osds) => leader
            .insight(cluster)
            .safety(absence, &osds)
            .map_or_else(Reply::Refused, Reply::Safety),
        Question::Pgs => Reply::Pgs(leader.insight(cluster).pgs()),
        Question::Explain(pg) => {
            leader.insight(cluster).explain(pg).map_or_else(Reply::Refused, Reply::Explanation)
        }
        Question::WhatIf(what) => {
            leader.insight(cluster).what_if(&what).map_or_else(Reply::Refused, Reply::WhatIf)
        }
        Question::Osds => Reply::Osds(leader.insight(cluster).osds()),
        Question::Reservations => Reply::Reservations(leader.insight(cluster).reservations()),
    };
    reply(caller, answer);
}

fn reply(caller: Caller, reply: Reply) {
    if let Some(caller) = caller {
        let _ = caller.send(reply);
    }
}

fn unix_time_ms() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_millis() as u64)
}
