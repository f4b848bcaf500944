//! The ways into the driver. Each kind of input has its own queue, so that no flood of one kind
//! holds back another.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Poll, Waker};

use shoal_map::{PgId, Time};
use shoal_net::Sender;
use shoal_osd_core::{AfterCommit, Event, Osd, Session};
use shoal_protocol::client::OsdToClient;
use shoal_protocol::pg::{PgAction, PgActionError};
use shoal_store::{Committed, Reader, Space};
use tokio::sync::{Semaphore, oneshot};

const KINDS: usize = 5;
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

/// To drop it closes the queues.
pub(crate) struct Inbox(Arc<Shared>);

/// Once the driver has stopped, inputs are dropped.
#[derive(Clone)]
pub(crate) struct InboxSender(Arc<Shared>);

/// In the order in which a turn takes them.
#[derive(Clone, Copy)]
enum Kind {
    Urgent,
    Finished,
    Peers,
    Clients,
    Operators,
}

struct Shared {
    /// One lock for all, since a turn seldom finds more than one input.
    queues: Mutex<Queues>,
    /// That of [`Kind::Finished`] is not used.
    room: [Semaphore; KINDS],
}

#[derive(Default)]
struct Queues {
    inputs: [VecDeque<Input>; KINDS],
    waiter: Option<Waker>,
    is_roused: bool,
    is_closed: bool,
}

impl Inbox {
    pub(crate) fn new() -> (InboxSender, Self) {
        let room = std::array::from_fn(|_| Semaphore::new(QUEUE_LENGTH));
        let shared = Arc::new(Shared { queues: Mutex::default(), room });
        (InboxSender(shared.clone()), Self(shared))
    }

    /// Moves a turn's inputs to `batch`, the urgent ones first.
    pub(crate) fn take(&self, batch: &mut Vec<Input>) {
        let counts = self.0.queues().inputs.each_mut().map(|queue| {
            let count = queue.len().min(TURN_LENGTH);
            batch.extend(queue.drain(..count));
            count
        });
        for (kind, count) in counts.into_iter().enumerate() {
            if count > 0 && kind != Kind::Finished as usize {
                self.0.room[kind].add_permits(count);
            }
        }
    }
}

impl Drop for Inbox {
    fn drop(&mut self) {
        let closed = Queues { is_closed: true, ..Queues::default() };
        let _dropped_unlocked = std::mem::replace(&mut *self.0.queues(), closed);
        self.0.room.iter().for_each(Semaphore::close);
    }
}

impl InboxSender {
    /// For heartbeats, monitors and news of connections.
    pub(crate) async fn urgent(&self, input: Input) {
        self.bounded(Kind::Urgent, input).await;
    }

    /// For the results of work that the core asked for. That bounds them, so this never waits.
    pub(crate) fn finished(&self, input: Input) {
        self.push(Kind::Finished, input, true);
    }

    /// The caller must then take a turn itself, or call [`Self::rouse`].
    pub(crate) fn finished_quietly(&self, input: Input) {
        self.push(Kind::Finished, input, false);
    }

    pub(crate) async fn peer(&self, input: Input) {
        self.bounded(Kind::Peers, input).await;
    }

    pub(crate) async fn client(&self, input: Input) {
        self.bounded(Kind::Clients, input).await;
    }

    pub(crate) async fn operator(&self, input: Input) {
        self.bounded(Kind::Operators, input).await;
    }

    /// Ends [`Self::wait`], with or without an input.
    pub(crate) fn rouse(&self) {
        let mut queues = self.0.queues();
        queues.is_roused = true;
        wake(queues);
    }

    /// Only one task may call it.
    pub(crate) async fn wait(&self) {
        poll_fn(|context| {
            let mut queues = self.0.queues();
            if std::mem::take(&mut queues.is_roused) || !queues.is_empty() {
                return Poll::Ready(());
            }
            queues.waiter = Some(context.waker().clone());
            Poll::Pending
        })
        .await;
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.queues().is_empty()
    }

    async fn bounded(&self, kind: Kind, input: Input) {
        if let Ok(place) = self.0.room[kind as usize].acquire().await {
            place.forget();
            self.push(kind, input, true);
        }
    }

    fn push(&self, kind: Kind, input: Input, wakes: bool) {
        let mut queues = self.0.queues();
        if !queues.is_closed {
            queues.inputs[kind as usize].push_back(input);
        }
        if wakes {
            wake(queues);
        }
    }
}

impl Shared {
    fn queues(&self) -> MutexGuard<'_, Queues> {
        self.queues.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Queues {
    fn is_empty(&self) -> bool {
        self.inputs.iter().all(VecDeque::is_empty)
    }
}

fn wake(mut queues: MutexGuard<'_, Queues>) {
    let waiter = queues.waiter.take();
    drop(queues);
    waiter.into_iter().for_each(Waker::wake);
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn a_flood_of_completions_holds_back_neither_heartbeats_nor_clients() {
        let (sender, inbox) = Inbox::new();
        (0..3 * TURN_LENGTH).for_each(|_| sender.finished(Input::Stored(None, Vec::new())));
        sender.client(Input::SessionClosed(Session(1))).await;
        sender.urgent(Input::Event(Event::MonitorConnected)).await;

        let mut batch = Vec::new();
        inbox.take(&mut batch);
        assert!(matches!(batch[..], [Input::Event(_), .., Input::SessionClosed(_)]));
        assert_eq!(batch.len(), TURN_LENGTH + 2);
        assert!(!sender.is_empty());
    }

    #[tokio::test]
    async fn a_full_queue_takes_more_only_after_a_turn_and_holds_nobody_once_closed() {
        let (sender, inbox) = Inbox::new();
        let send = || tokio::task::unconstrained(sender.client(Input::SessionClosed(Session(1))));
        let fill = || std::iter::from_fn(|| send().now_or_never()).take(9999).count();
        assert_eq!([fill(), fill()], [QUEUE_LENGTH, 0]);
        inbox.take(&mut Vec::new());
        assert_eq!(fill(), TURN_LENGTH);
        drop(inbox);
        send().await;
        assert!(sender.is_empty());
    }
}
