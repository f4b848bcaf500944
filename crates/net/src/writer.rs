//! Puts frames on a socket.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::iter;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes, BytesMut};
use futures_util::poll;
use shoal_protocol::codec::Encoded;
use tokio::io::AsyncWrite;
use tokio::time::{Instant, timeout};

use crate::socket::STALL_TIMEOUT;
use crate::stream::WriteHalf;
use crate::{Budget, frame};

/// A part shorter than this is copied next to its header rather than given a slice.
const MIN_SLICE_BYTES: usize = 2048;
/// Apart from its slices.
const USUAL_FRAME_BYTES: usize = 256;
const MAX_SLICES_PER_WRITE: usize = 256;

/// Frames on their way out: `slices`, then `small`, where headers and short parts gather.
pub(crate) struct Writer {
    pub socket: WriteHalf,
    slices: VecDeque<Bytes>,
    small: BytesMut,
}

impl Writer {
    pub(crate) fn new(socket: WriteHalf) -> Self {
        Self { socket, slices: VecDeque::new(), small: BytesMut::new() }
    }

    /// Computes its checksum.
    pub(crate) fn push(&mut self, message: Encoded) {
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

    /// Gives up if the other end stalls, and sooner if others wait for `held`.
    pub(crate) async fn write_all(&mut self, held: Option<&Budget>) -> io::Result<()> {
        loop {
            let mut step = poll_fn(|context| self.poll_step(context));
            // Most writes end at once, and need no clock.
            let is_done = match poll!(&mut step) {
                Poll::Ready(is_done) => is_done?,
                Poll::Pending => unless_stalled(step, held).await?,
            };
            if is_done {
                return Ok(());
            }
        }
    }

    /// Says whether all has gone. If not, [`Self::write_all`] goes on, and meets any error.
    pub(crate) fn write_at_once(&mut self) -> bool {
        let mut context = Context::from_waker(std::task::Waker::noop());
        loop {
            match self.poll_step(&mut context) {
                Poll::Ready(Ok(false)) => {}
                ended => return matches!(ended, Poll::Ready(Ok(true))),
            }
        }
    }

    /// Makes one write, or says that none is left.
    fn poll_step(&mut self, context: &mut Context) -> Poll<io::Result<bool>> {
        self.seal_small();
        // An idle connection keeps no buffer.
        self.small = BytesMut::new();
        let socket = Pin::new(&mut self.socket);
        if self.slices.is_empty() {
            // TLS keeps what the socket did not take at once.
            return socket.poll_flush(context).map_ok(|()| true);
        }
        let slices = self.slices.iter().take(MAX_SLICES_PER_WRITE);
        let slices: Vec<IoSlice> = slices.map(|slice| IoSlice::new(slice)).collect();
        match ready!(socket.poll_write_vectored(context, &slices))? {
            0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
            written => self.advance(written),
        }
        Poll::Ready(Ok(false))
    }

    fn seal_small(&mut self) {
        if !self.small.is_empty() {
            self.slices.push_back(self.small.split().freeze());
        }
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
    tokio::select! {
        biased;
        written = timeout(STALL_TIMEOUT, writing) => written?,
        () = Budget::held_up(held, Instant::now()) => {
            tracing::warn!("closing a connection: it reads nothing, and holds up others");
            Err(io::ErrorKind::TimedOut.into())
        }
    }
}
