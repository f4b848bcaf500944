//! Answers the calls of another monitor.

use std::sync::Arc;

use anyhow::{Context, ensure};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use openraft::raft::AppendEntriesResponse;
use shoal_net::{Receiver, Sender};

use super::wire::{Call, Envelope, Response, Survey};
use crate::monitor::{Monitor, lock};
use crate::raft::{Dismissal, RaftId};

/// Questions stop at half of this, so that they never crowd out Raft.
const MAX_RUNNING_CALLS: usize = 2048;

pub(crate) async fn serve(
    monitor: Arc<Monitor>,
    sender: Sender<(u64, Response)>,
    mut receiver: Receiver<Envelope>,
) {
    let mut running = FuturesUnordered::new();
    loop {
        let envelope = tokio::select! {
            Some(()) = running.next() => continue,
            received = receiver.recv() => match received {
                Ok(envelope) => envelope,
                Err(_) => return sender.close(),
            },
        };
        let (number, monitor, sender) = (envelope.number, &monitor, &sender);
        let refuse = move |why: anyhow::Error| Response::Refused(why.to_string());
        match admit(monitor, envelope, running.len()) {
            Ok(envelope) => running.push(async move {
                if let Some(response) = answer(monitor, envelope).await.transpose() {
                    sender.send(&(number, response.unwrap_or_else(refuse)));
                }
            }),
            Err(why) => sender.send(&(number, refuse(why))),
        }
    }
}

fn admit(monitor: &Monitor, envelope: Envelope, running: usize) -> anyhow::Result<Envelope> {
    let Envelope { target, cluster, ref call, .. } = envelope;
    ensure!(target == monitor.uuid, "this is monitor {}, not {target}", monitor.uuid);
    if let (Some(theirs), Some(ours)) = (cluster, monitor.cluster_id()) {
        ensure!(theirs == ours, "this monitor is of cluster {ours}, not {theirs}");
    }
    let is_question = matches!(call, Call::Ask(_));
    ensure!(running < MAX_RUNNING_CALLS >> u8::from(is_question), "this monitor is too busy");
    Ok(envelope)
}

async fn answer(monitor: &Monitor, envelope: Envelope) -> anyhow::Result<Option<Response>> {
    let Envelope { caller, cluster, group, call, .. } = envelope;
    // Anyone may survey, since that is how a monitor learns that it has no place here.
    if !matches!(call, Call::Survey { .. }) {
        ensure!(!monitor.has_retired(caller), Dismissal::Retired);
        let group = group.context("the caller is in no Raft group")?;
        ensure!(monitor.standing.enter(group).await?, "this monitor is of another Raft group");
    }
    Ok(Some(match call {
        Call::Survey { address } => {
            monitor.peers.note_caller(address, cluster.is_some());
            Response::Survey(Box::new(describe(monitor, caller)?))
        }
        Call::Append { request, has_quorum } => {
            let response = monitor.raft.append_entries(request).await?;
            // A leader without a quorum must not keep its few followers from electing another.
            if has_quorum && !matches!(response, AppendEntriesResponse::HigherVote(_)) {
                monitor.contact.heard_leader();
            }
            Response::Append(response)
        }
        Call::Vote(request) => {
            let response = monitor.raft.vote(request).await?;
            if response.vote_granted {
                monitor.contact.voted();
            }
            Response::Vote(response)
        }
        Call::Snapshot(request) => Response::Snapshot(monitor.raft.install_snapshot(request).await),
        Call::Campaign => {
            monitor.raft.trigger().elect().await?;
            return Ok(None);
        }
        Call::Ask(question) => Response::Ask(monitor.answer_as_leader(question).await),
        Call::Tell(message) => {
            monitor.hear_as_leader(message);
            return Ok(None);
        }
    }))
}

fn describe(monitor: &Monitor, caller: RaftId) -> anyhow::Result<Survey> {
    let seats = monitor.peers.seats();
    Ok(Survey {
        id: monitor.id,
        uuid: monitor.uuid,
        address: seats.own.clone(),
        seats: seats.all.clone(),
        listed: monitor.peers.listed(),
        reaches: monitor.peers.reached(),
        member_addresses: monitor.member_addresses(),
        lineage: monitor.lineage(),
        joining: *lock(&monitor.joining),
        has_retired_caller: monitor.has_retired(caller),
        term: monitor.raft_view(|view| view.current_term),
        last_log: monitor.log.last_id()?,
        is_in_touch: monitor.is_in_touch(),
    })
}
