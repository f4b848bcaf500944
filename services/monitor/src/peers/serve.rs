//! Answers the calls of another monitor.

use std::sync::Arc;

use anyhow::ensure;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use openraft::raft::AppendEntriesResponse;
use shoal_net::{Receiver, Sender};

use super::wire::{Call, Envelope, Response, Survey};
use crate::monitor::Monitor;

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
            Ok(call) => running.push(async move {
                if let Some(response) = answer(monitor, call).await.transpose() {
                    sender.send(&(number, response.unwrap_or_else(refuse)));
                }
            }),
            Err(why) => sender.send(&(number, refuse(why))),
        }
    }
}

fn admit(monitor: &Monitor, envelope: Envelope, running: usize) -> anyhow::Result<Call> {
    let Envelope { target, cluster, call, .. } = envelope;
    ensure!(target == monitor.uuid, "this is monitor {}, not {target}", monitor.uuid);
    if let (Some(theirs), Some(ours)) = (cluster, monitor.cluster_id()) {
        ensure!(theirs == ours, "this monitor is of cluster {ours}, not {theirs}");
    }
    let is_question = matches!(call, Call::Ask(_));
    ensure!(running < MAX_RUNNING_CALLS >> u8::from(is_question), "this monitor is too busy");
    Ok(call)
}

async fn answer(monitor: &Monitor, call: Call) -> anyhow::Result<Option<Response>> {
    Ok(Some(match call {
        Call::Survey => Response::Survey(Survey {
            id: monitor.id,
            uuid: monitor.uuid,
            listed: monitor.peers.listed(),
            members: monitor.members().values().map(|member| member.uuid).collect(),
            term: monitor.raft_view(|view| view.current_term),
            last_log: monitor.log.last_id()?,
            is_in_touch: monitor.is_in_touch(),
        }),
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
        Call::Ask(question) => Response::Ask(monitor.answer_as_leader(question).await),
        Call::Tell(message) => {
            monitor.hear_as_leader(message);
            return Ok(None);
        }
    }))
}
