//! Serves one OSD's or client's connection.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use shoal_monitor_core::Subscription;
use shoal_net::{Caller, Receiver, Sender};
use shoal_protocol::monitor::{FromMonitor, ToMonitor};
use tokio::time::{Instant, MissedTickBehavior, interval_at};

use crate::ask::{Question, Reply};
use crate::monitor::Monitor;
use crate::recover::is_of_later_history;

const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(1);
/// With no leader for this many intervals, the other end is sent to try another monitor.
const MAX_LEADERLESS_INTERVALS: u32 = 3;
/// More are dropped, and their sender repeats them.
const MAX_OPEN_QUESTIONS: usize = 64;

pub(crate) async fn serve(
    monitor: Arc<Monitor>,
    caller: Caller,
    sender: Sender<FromMonitor>,
    mut receiver: Receiver<ToMonitor>,
) {
    let mut states = monitor.state.clone();
    let mut subscription: Option<Subscription> = None;
    let mut questions = FuturesUnordered::new();
    let mut keepalive = interval_at(Instant::now() + KEEPALIVE_INTERVAL, KEEPALIVE_INTERVAL);
    keepalive.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut leaderless_intervals = 0;
    loop {
        let state = states.borrow_and_update().clone();
        let Some(history) = state.cluster().map(|cluster| cluster.history()) else { break };
        let mut is_backed_up = !sender.has_room();
        while !is_backed_up
            && let Some(update) = subscription.as_mut().and_then(|it| it.next_update(history))
        {
            sender.send(&FromMonitor::Maps(update));
            is_backed_up = !sender.has_room();
        }
        tokio::select! {
            () = sender.closed() => break,
            () = sender.room(), if is_backed_up => {}
            Ok(()) = states.changed() => {}
            Some(answer) = questions.next() => {
                if let Some(answer) = answer {
                    sender.send(&answer);
                }
            }
            message = receiver.recv() => match message {
                // This monitor has been superseded and has yet to hear of it.
                Ok(ToMonitor::Subscribe { have, .. })
                    if is_of_later_history(have, history.latest().epoch()) => break,
                Ok(ToMonitor::Subscribe { have, every_epoch }) => {
                    subscription = Some(Subscription::new(have, every_epoch));
                }
                Ok(ToMonitor::Boot(_) | ToMonitor::Osd { .. }) if !caller.is_daemon() => {
                    tracing::warn!("closing a connection: a client has sent what only OSDs may");
                    break;
                }
                Ok(message @ ToMonitor::Osd { .. }) => monitor.tell(message),
                Ok(_) if questions.len() >= MAX_OPEN_QUESTIONS => {}
                Ok(message) => questions.push(answer(&monitor, message)),
                Err(_) => break,
            },
            _ = keepalive.tick() => {
                leaderless_intervals = if monitor.is_in_touch() { 0 } else { leaderless_intervals + 1 };
                if leaderless_intervals >= MAX_LEADERLESS_INTERVALS {
                    break;
                }
                if leaderless_intervals == 0 && subscription.is_some() && !is_backed_up {
                    sender.send(&FromMonitor::Maps(Subscription::keepalive(history)));
                }
            }
        }
    }
    sender.close();
}

async fn answer(monitor: &Monitor, message: ToMonitor) -> Option<FromMonitor> {
    let ask = |question| monitor.ask(question, monitor.deadline());
    match message {
        ToMonitor::LatestEpoch { question } => match ask(Question::Epoch).await {
            Ok(Reply::Epoch(epoch)) => Some(FromMonitor::LatestEpoch { question, epoch }),
            _ => None,
        },
        ToMonitor::Boot(boot) => match ask(Question::Boot(boot)).await {
            Ok(Reply::Boot(refusal)) => Some(refusal),
            _ => None,
        },
        ToMonitor::Subscribe { .. } | ToMonitor::Osd { .. } => None,
    }
}
