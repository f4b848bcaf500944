//! The writing half of a connection: a bounded queue, and the task that drains it.

use std::collections::VecDeque;
use std::io::{self, IoSlice};
use std::marker::PhantomData;
use std::pin::pin;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::task::Poll;
use std::{fmt, iter};

use bytes::{Buf, Bytes, BytesMut};
use futures_util::poll;
use serde::Serialize;
use shoal_protocol::codec::{self, Encoded};
use tokio::io::AsyncWriteExt;
use tokio::sync::{Notify, mpsc};
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

use crate::socket::{self, STALL_TIMEOUT};
use crate::stream::WriteHalf;
use crate::{Budget, Lane, frame};

/// [`Sender::room`] waits while this much is queued: enough to keep a fast link busy.
const ROOMY_BYTES: usize = 8 << 20;
/// What a queued message takes beside its content.
const OVERHEAD_BYTES: usize = 128;
/// A batch takes no more messages once it holds this much.
const BATCH_BYTES: usize = 256 << 10;
/// A part shorter than this is copied next to its header rather than given a slice.
const MIN_SLICE_BYTES: usize = 2048;
/// Apart from its slices.
const USUAL_FRAME_BYTES: usize = 256;
const MAX_SLICES_PER_WRITE: usize = 256;

/// Sends messages in order. Clones share the connection.
pub struct Sender<Out> {
    queue: mpsc::UnboundedSender<Encoded>,
    shared: Arc<Shared>,
    message: PhantomData<fn(&Out)>,
}

struct Shared {
    lane: Lane,
    queued_bytes: AtomicUsize,
    drained: Notify,
    budget: OnceLock<Budget>,
    closed: CancellationToken,
}

impl<Out: Serialize> Sender<Out> {
    /// Queues the message without blocking or copying its payloads, or drops it if the connection
    /// is closed. A message or a queue over the lane's limit closes the connection, because
    /// leaving out one message would break the order.
    pub fn send(&self, message: &Out) {
        if self.is_closed() {
            return;
        }
        let Shared { lane, queued_bytes, .. } = &*self.shared;
        let message = codec::encode(message);
        let (bytes, cost) = (frame::content_bytes(&message), cost(&message));
        if bytes > lane.frame_limit() {
            tracing::error!(?lane, bytes, "closing a connection: a message is too large to send");
            self.close();
        } else if queued_bytes.fetch_add(cost, Ordering::SeqCst) + cost > lane.queue_limit() {
            tracing::warn!(?lane, "closing a connection: the other end is not keeping up");
            self.close();
        } else if self.queue.send(message).is_err() {
            self.close();
        }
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
        self.shared.closed.cancel();
    }

    pub fn is_closed(&self) -> bool {
        self.shared.closed.is_cancelled()
    }

    /// Waits for the connection to end. Only a write, or a [`crate::Receiver`] that is being read,
    /// notices that the other end has gone.
    pub async fn closed(&self) {
        self.shared.closed.cancelled().await;
    }

    pub(crate) fn spawn(mut socket: WriteHalf, lane: Lane, closed: CancellationToken) -> Self {
        let (queue, messages) = mpsc::unbounded_channel();
        let shared = Arc::new(Shared {
            lane,
            queued_bytes: 0.into(),
            drained: Notify::new(),
            budget: OnceLock::new(),
            closed,
        });
        let sender = Self { queue, shared: shared.clone(), message: PhantomData };
        tokio::spawn(async move {
            let writing = write_queue(&mut socket, messages, &shared);
            match shared.closed.run_until_cancelled(writing).await {
                // Every sender is dropped, but the receiver may still be in use.
                Some(Ok(())) => return socket.forget(),
                Some(Err(error)) => tracing::debug!(?lane, %error, "cannot write to a peer"),
                None => {}
            }
            socket.with_socket(|socket| socket::hang_up(socket, &shared.closed));
        });
        sender
    }
}

impl<Out> Clone for Sender<Out> {
    fn clone(&self) -> Self {
        Self { queue: self.queue.clone(), shared: self.shared.clone(), message: PhantomData }
    }
}

impl<Out> fmt::Debug for Sender<Out> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sender").field("lane", &self.shared.lane).finish_non_exhaustive()
    }
}

fn cost(message: &Encoded) -> usize {
    frame::content_bytes(message) + OVERHEAD_BYTES
}

/// Checksums are computed here, off the thread of whoever sends.
async fn write_queue(
    socket: &mut WriteHalf,
    mut messages: mpsc::UnboundedReceiver<Encoded>,
    shared: &Shared,
) -> io::Result<()> {
    let mut batch = Batch::default();
    while let Some(first) = messages.recv().await {
        let mut batch_cost = 0;
        for message in iter::once(first).chain(iter::from_fn(|| messages.try_recv().ok())) {
            batch_cost += cost(&message);
            batch.push(message);
            if batch_cost >= BATCH_BYTES {
                break;
            }
        }
        batch.write_to(socket, shared.budget.get()).await?;
        if shared.queued_bytes.fetch_sub(batch_cost, Ordering::SeqCst) >= ROOMY_BYTES {
            shared.drained.notify_waiters();
        }
    }
    Ok(())
}

/// Frames on their way out: `slices`, then `small`, where headers and short parts gather.
#[derive(Default)]
struct Batch {
    slices: VecDeque<Bytes>,
    small: BytesMut,
}

impl Batch {
    fn push(&mut self, message: Encoded) {
        self.small.reserve(USUAL_FRAME_BYTES);
        frame::put_prefix(&message, &mut self.small);
        for part in iter::once(message.body).chain(message.attachments) {
            if part.len() < MIN_SLICE_BYTES {
                self.small.extend_from_slice(&part);
            } else {
                self.seal_small();
                self.slices.push_back(part);
            }
        }
    }

    fn seal_small(&mut self) {
        if !self.small.is_empty() {
            self.slices.push_back(self.small.split().freeze());
        }
    }

    async fn write_to(&mut self, socket: &mut WriteHalf, held: Option<&Budget>) -> io::Result<()> {
        self.seal_small();
        // An idle connection keeps no buffer.
        self.small = BytesMut::new();
        while !self.slices.is_empty() {
            let slices = self.slices.iter().take(MAX_SLICES_PER_WRITE);
            let slices: Vec<IoSlice> = slices.map(|slice| IoSlice::new(slice)).collect();
            match unless_stalled(socket.write_vectored(&slices), held).await? {
                0 => return Err(io::ErrorKind::WriteZero.into()),
                written => self.advance(written),
            }
        }
        // TLS keeps what the socket did not take at once.
        unless_stalled(socket.flush(), held).await
    }

    fn advance(&mut self, mut written: usize) {
        while let Some(done) = self.slices.pop_front_if(|slice| slice.len() <= written) {
            written -= done.len();
        }
        if let Some(slice) = self.slices.front_mut() {
            slice.advance(written);
        }
    }
}

async fn unless_stalled<T>(
    writing: impl Future<Output = io::Result<T>>,
    held: Option<&Budget>,
) -> io::Result<T> {
    let mut writing = pin!(writing);
    // Most writes end at once, and need no clock.
    if let Poll::Ready(written) = poll!(&mut writing) {
        return written;
    }
    tokio::select! {
        biased;
        written = timeout(STALL_TIMEOUT, writing) => written?,
        () = Budget::held_up(held, Instant::now()) => {
            tracing::warn!("closing a connection: it reads nothing, and holds up others");
            Err(io::ErrorKind::TimedOut.into())
        }
    }
}
