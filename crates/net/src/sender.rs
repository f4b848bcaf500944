//! The writing half of a connection: a bounded queue, and the task that drains it.

use std::collections::VecDeque;
use std::marker::PhantomData;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::{fmt, io, mem};

use parking_lot::Mutex;
use serde::Serialize;
use shoal_protocol::codec::{self, Encoded};
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use crate::stream::WriteHalf;
use crate::writer::Writer;
use crate::{Budget, Lane, frame, socket};

/// [`Sender::room`] waits while this much is queued: enough to keep a fast link busy.
const ROOMY_BYTES: usize = 8 << 20;
/// What a queued message takes beside its content.
const OVERHEAD_BYTES: usize = 128;
/// A batch takes no more messages once it holds this much.
const BATCH_BYTES: usize = 256 << 10;
/// With more than this queued, checksums and writes are left to the task.
const AT_ONCE_BYTES: usize = 64 << 10;
/// A queue that has been longer gives its memory back.
const USUAL_QUEUE_LENGTH: usize = 64;

/// Sends messages in order. Clones share the connection.
pub struct Sender<Out> {
    shared: Arc<Shared>,
    _last: Arc<LastSender>,
    message: PhantomData<fn(&Out)>,
}

/// Messages that wait for more to join them. To drop it sends them, on this very thread if they are
/// short and the socket has room, which saves waking a task.
#[must_use]
pub struct Held(Arc<Shared>);

struct LastSender(Arc<Shared>);

struct Shared {
    lane: Lane,
    queue: Mutex<Queue>,
    /// `None` while the task has it.
    idle: Mutex<Option<Outlet>>,
    /// Wakes the task.
    has_work: Notify,
    queued_bytes: AtomicUsize,
    drained: Notify,
    budget: OnceLock<Budget>,
    closed: CancellationToken,
}

#[derive(Default)]
struct Queue {
    messages: VecDeque<Encoded>,
    /// No message can come after these.
    is_ended: bool,
}

struct Outlet {
    writer: Writer,
    /// Of the messages that the writer has taken and not finished.
    batch_cost: usize,
}

/// However it ends, the queue is emptied and the socket let go.
struct Task {
    shared: Arc<Shared>,
    outlet: Option<Outlet>,
    /// Every sender is dropped, but the receiver may still be in use.
    is_finished: bool,
}

impl<Out: Serialize> Sender<Out> {
    /// Queues the message without blocking or copying its payloads, or drops it if the connection
    /// is closed. A message or a queue over the lane's limit closes the connection, because
    /// leaving out one message would break the order.
    pub fn send(&self, message: &Out) {
        if self.enqueue(message) {
            self.shared.has_work.notify_one();
        }
    }

    /// As [`Self::send`]. `None` if the message will go with an earlier one.
    pub fn hold(&self, message: &Out) -> Option<Held> {
        self.enqueue(message).then(|| Held(self.shared.clone()))
    }

    /// True if it is the first in the queue, which nobody has yet been told of.
    fn enqueue(&self, message: &Out) -> bool {
        let Shared { lane, queued_bytes, queue, .. } = &*self.shared;
        let message = codec::encode(message);
        let (bytes, cost) = (frame::content_bytes(&message), cost(&message));
        let mut queue = queue.lock();
        if queue.is_ended {
            return false;
        } else if bytes > lane.frame_limit() {
            tracing::error!(?lane, bytes, "closing a connection: a message is too large to send");
        } else if queued_bytes.fetch_add(cost, Ordering::SeqCst) + cost > lane.queue_limit() {
            tracing::warn!(?lane, "closing a connection: the other end is not keeping up");
        } else {
            queue.messages.push_back(message);
            return queue.messages.len() == 1;
        }
        drop(queue);
        self.close();
        false
    }
}

impl<Out> Sender<Out> {
    /// Names, once, the budget that queued payloads are charged to. The connection ends if the
    /// other end takes nothing for three seconds while others wait for `budget`.
    pub fn with_budget(self, budget: Budget) -> Self {
        self.shared.budget.get_or_init(|| budget);
        self
    }

    /// Waits until little is queued, or the connection is closed. A caller that does so before
    /// each send never overflows the queue.
    pub async fn room(&self) {
        while !self.has_room() && !self.is_closed() {
            let drained = self.shared.drained.notified();
            if !self.has_room() {
                self.shared.closed.run_until_cancelled(drained).await;
            }
        }
    }

    pub fn has_room(&self) -> bool {
        self.shared.queued_bytes.load(Ordering::SeqCst) < ROOMY_BYTES
    }

    /// Ends the connection in both directions, and discards what is queued.
    pub fn close(&self) {
        self.shared.close();
    }

    pub fn is_closed(&self) -> bool {
        self.shared.closed.is_cancelled()
    }

    /// Waits for the connection to end. Only a write, or a [`crate::Receiver`] that is being read,
    /// notices that the other end has gone.
    pub async fn closed(&self) {
        self.shared.closed.cancelled().await;
    }

    pub(crate) fn spawn(socket: WriteHalf, lane: Lane, closed: CancellationToken) -> Self {
        let shared = Arc::new(Shared {
            lane,
            queue: Mutex::default(),
            idle: Mutex::new(Some(Outlet { writer: Writer::new(socket), batch_cost: 0 })),
            has_work: Notify::new(),
            queued_bytes: 0.into(),
            drained: Notify::new(),
            budget: OnceLock::new(),
            closed: closed.clone(),
        });
        let mut task = Task { shared: shared.clone(), outlet: None, is_finished: false };
        tokio::spawn(async move {
            if let Some(Err(error)) = closed.run_until_cancelled(task.run()).await {
                tracing::debug!(?lane, %error, "cannot write to a peer");
            }
        });
        Self { _last: Arc::new(LastSender(shared.clone())), shared, message: PhantomData }
    }
}

impl<Out> Clone for Sender<Out> {
    fn clone(&self) -> Self {
        Self { shared: self.shared.clone(), _last: self._last.clone(), message: PhantomData }
    }
}

impl<Out> fmt::Debug for Sender<Out> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sender").field("lane", &self.shared.lane).finish_non_exhaustive()
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        if !self.0.write_at_once() {
            self.0.has_work.notify_one();
        }
    }
}

impl Drop for LastSender {
    fn drop(&mut self) {
        self.0.queue.lock().is_ended = true;
        self.0.has_work.notify_one();
    }
}

impl Shared {
    fn close(&self) {
        self.closed.cancel();
        let _dropped_unlocked = mem::replace(
            &mut *self.queue.lock(),
            Queue { messages: VecDeque::new(), is_ended: true },
        );
    }

    /// Says whether it has left nothing for the task.
    fn write_at_once(&self) -> bool {
        let is_short = self.queued_bytes.load(Ordering::SeqCst) <= AT_ONCE_BYTES;
        let Some(mut idle) = self.idle.try_lock().filter(|_| is_short) else { return false };
        let Some(outlet) = idle.as_mut().filter(|outlet| outlet.batch_cost == 0) else {
            return false;
        };
        let has_taken_all = self.take_batch(outlet);
        let is_written = !self.closed.is_cancelled() && outlet.writer.write_at_once();
        if is_written {
            self.finish_batch(outlet);
        }
        is_written && has_taken_all
    }

    /// Says whether that has emptied the queue.
    fn take_batch(&self, outlet: &mut Outlet) -> bool {
        while outlet.batch_cost < BATCH_BYTES {
            let mut queue = self.queue.lock();
            let Some(message) = queue.messages.pop_front() else {
                queue.messages.shrink_to(USUAL_QUEUE_LENGTH);
                return true;
            };
            drop(queue);
            outlet.batch_cost += cost(&message);
            outlet.writer.push(message);
        }
        false
    }

    fn finish_batch(&self, outlet: &mut Outlet) {
        let cost = mem::take(&mut outlet.batch_cost);
        if self.queued_bytes.fetch_sub(cost, Ordering::SeqCst) >= ROOMY_BYTES {
            self.drained.notify_waiters();
        }
    }
}

impl Task {
    async fn run(&mut self) -> io::Result<()> {
        let shared = &*self.shared;
        while !self.is_finished {
            shared.has_work.notified().await;
            let is_last = shared.queue.lock().is_ended;
            let outlet = self.outlet.insert(shared.idle.lock().take().expect("only this takes it"));
            while !shared.take_batch(outlet) || outlet.batch_cost > 0 {
                outlet.writer.write_all(shared.budget.get()).await?;
                shared.finish_batch(outlet);
            }
            *shared.idle.lock() = self.outlet.take();
            self.is_finished = is_last;
        }
        Ok(())
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        let Shared { idle, closed, .. } = &*self.shared;
        let Some(Outlet { writer, .. }) = self.outlet.take().or_else(|| idle.lock().take()) else {
            return;
        };
        if self.is_finished && !closed.is_cancelled() {
            return writer.socket.forget();
        }
        writer.socket.with_socket(|socket| socket::hang_up(socket, closed));
        self.shared.close();
    }
}

fn cost(message: &Encoded) -> usize {
    frame::content_bytes(message) + OVERHEAD_BYTES
}
