//! The ways into the driver. Each kind of input has its own queue, so that no flood of one kind
//! holds back another.

use std::task::{Context, Poll};

use shoal_map::{PgId, Time};
use shoal_net::Sender;
use shoal_osd_core::{AfterCommit, Event, Osd, Session};
use shoal_protocol::client::OsdToClient;
use shoal_protocol::pg::{PgAction, PgActionError};
use shoal_store::{Committed, Reader, Space};
use tokio::sync::{mpsc, oneshot};

const QUEUE_LENGTH: usize = 256;
/// The most that one turn takes from each queue, which bounds how long a heartbeat waits.
const TURN_LENGTH: usize = 256;

pub(crate) enum Input {
    Event(Event),
    /// The space, if it has changed, and the commits that it includes.
    Stored(Option<Space>, Committed<AfterCommit>),
    SessionOpened(Session, Sender<OsdToClient>),
    SessionClosed(Session),
    Question(Question),
    Action(PgId, PgAction, ActionReply),
    /// The daemon must stop, for this reason.
    Failed(anyhow::Error),
}

pub(crate) type ActionReply = oneshot::Sender<Result<String, PgActionError>>;
pub(crate) type Question = Box<dyn FnOnce(&Osd, &Reader, Time) + Send>;

pub(crate) struct Inbox {
    urgent: mpsc::Receiver<Input>,
    finished: mpsc::UnboundedReceiver<Input>,
    others: [mpsc::Receiver<Input>; 3],
}

/// Once the driver has stopped, inputs are dropped.
#[derive(Clone)]
pub(crate) struct InboxSender {
    urgent: mpsc::Sender<Input>,
    finished: mpsc::UnboundedSender<Input>,
    peers: mpsc::Sender<Input>,
    clients: mpsc::Sender<Input>,
    operators: mpsc::Sender<Input>,
}

impl Inbox {
    pub(crate) fn new() -> (InboxSender, Self) {
        let [
            (urgent, from_urgent),
            (peers, from_peers),
            (clients, from_clients),
            (operators, from_operators),
        ] = std::array::from_fn(|_| mpsc::channel(QUEUE_LENGTH));
        let (finished, from_finished) = mpsc::unbounded_channel();
        let others = [from_peers, from_clients, from_operators];
        let inbox = Self { urgent: from_urgent, finished: from_finished, others };
        (InboxSender { urgent, finished, peers, clients, operators }, inbox)
    }

    /// Moves a turn's inputs to `batch`, the urgent ones first. Ready if it then holds any.
    pub(crate) fn poll_batch(&mut self, context: &mut Context, batch: &mut Vec<Input>) -> Poll<()> {
        let _ = self.urgent.poll_recv_many(context, batch, TURN_LENGTH);
        let _ = self.finished.poll_recv_many(context, batch, TURN_LENGTH);
        for queue in &mut self.others {
            let _ = queue.poll_recv_many(context, batch, TURN_LENGTH);
        }
        if batch.is_empty() { Poll::Pending } else { Poll::Ready(()) }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.urgent.is_empty()
            && self.finished.is_empty()
            && self.others.iter().all(mpsc::Receiver::is_empty)
    }
}

impl InboxSender {
    /// For heartbeats, monitors and news of connections.
    pub(crate) async fn urgent(&self, input: Input) {
        let _ = self.urgent.send(input).await;
    }

    /// For the results of work that the core asked for. That bounds them, so this never waits.
    pub(crate) fn finished(&self, input: Input) {
        let _ = self.finished.send(input);
    }

    pub(crate) async fn peer(&self, input: Input) {
        let _ = self.peers.send(input).await;
    }

    pub(crate) async fn client(&self, input: Input) {
        let _ = self.clients.send(input).await;
    }

    pub(crate) async fn operator(&self, input: Input) {
        let _ = self.operators.send(input).await;
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;

    use super::*;

    #[tokio::test]
    async fn a_flood_of_completions_holds_back_neither_heartbeats_nor_clients() {
        let (sender, mut inbox) = Inbox::new();
        (0..3 * TURN_LENGTH).for_each(|_| sender.finished(Input::Stored(None, Vec::new())));
        sender.client(Input::SessionClosed(Session(1))).await;
        sender.urgent(Input::Event(Event::MonitorConnected)).await;

        let mut batch = Vec::new();
        poll_fn(|context| inbox.poll_batch(context, &mut batch)).await;
        assert!(matches!(batch[..], [Input::Event(_), .., Input::SessionClosed(_)]));
        assert_eq!(batch.len(), TURN_LENGTH + 2);
        assert!(!inbox.is_empty());
    }
}
