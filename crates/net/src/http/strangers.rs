//! The limits on connections that have yet to show any credentials.
//!
//! A handshake and an ordinary head fit in what each may send freely, so peers, probes and most
//! callers never compete with strangers. To send more takes one of a few places.

use std::future::pending;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::task::AtomicWaker;
use tokio::io::{AsyncRead, AsyncReadExt, ReadBuf};
use tokio::net::TcpStream;
use tokio::sync::{Notify, Semaphore, SemaphorePermit};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::BodyReader;

pub(crate) const FREE_BYTES: usize = 4 << 10;
pub(crate) const PLACES: usize = if cfg!(test) { 4 } else { 256 };
/// hyper's buffer grows to 408 KiB for each.
pub(crate) const MAX_DISCARDS: usize = if cfg!(test) { 2 } else { 64 };
/// For how long a place is kept although others wait.
const TENURE: Duration = Duration::from_millis(500);

/// What the strangers of one server share.
#[derive(Debug)]
pub(super) struct Lobby {
    places: Semaphore,
    /// Each that waits for a place holds a clone.
    queue: Arc<()>,
    discards: Semaphore,
}

/// One connection's standing.
#[derive(Debug)]
pub(crate) struct Visit {
    lobby: Arc<Lobby>,
    has_asked: AtomicBool,
    wants_place: Notify,
    may_read_on: AtomicBool,
    reader: AtomicWaker,
    excused: CancellationToken,
}

/// Holds a socket's reads to what its [`Visit`] allows.
pub(crate) struct Meter {
    visit: Arc<Visit>,
    free_bytes: usize,
}

impl Lobby {
    pub(super) fn new() -> Arc<Self> {
        let [places, discards] = [PLACES, MAX_DISCARDS].map(Semaphore::new);
        Arc::new(Self { places, queue: Arc::new(()), discards })
    }

    pub(super) fn visit(self: &Arc<Self>) -> Arc<Visit> {
        Arc::new(Visit {
            lobby: self.clone(),
            has_asked: false.into(),
            wants_place: Notify::new(),
            may_read_on: false.into(),
            reader: AtomicWaker::new(),
            excused: CancellationToken::new(),
        })
    }

    async fn place(&self) -> Option<SemaphorePermit<'_>> {
        if let Ok(place) = self.places.try_acquire() {
            return Some(place);
        }
        let _waiting = self.queue.clone();
        self.places.acquire().await.ok()
    }
}

impl Visit {
    /// Lifts the limits for good.
    pub(crate) fn excuse(&self) {
        self.excused.cancel();
        self.let_read_on();
    }

    /// A stranger may once, since a command probes a monitor and then calls on that connection.
    pub(crate) fn may_ask_again(&self) -> bool {
        self.excused.is_cancelled() || !self.has_asked.swap(true, Ordering::Relaxed)
    }

    /// Reads a refused body for at most `patience`, unless too many are being read. The connection
    /// must close after the answer, since it keeps the buffer that this has grown.
    pub(crate) async fn discard(&self, body: BodyReader, patience: Duration) {
        if !body.has_ended()
            && let Ok(_permit) = self.lobby.discards.try_acquire()
        {
            self.excuse();
            let _ = timeout(patience, body.discard()).await;
        }
    }

    /// Finds a place when one is needed, and ends when the connection must make way for another.
    pub(super) async fn outstayed(&self) {
        let staying = async {
            self.wants_place.notified().await;
            let _place = self.lobby.place().await;
            self.let_read_on();
            sleep(TENURE).await;
            while Arc::strong_count(&self.lobby.queue) == 1 {
                sleep(TENURE).await;
            }
        };
        self.excused.run_until_cancelled(staying).await;
        if self.excused.is_cancelled() {
            pending().await
        }
    }

    fn let_read_on(&self) {
        self.may_read_on.store(true, Ordering::Release);
        self.reader.wake();
    }
}

impl Meter {
    pub(crate) fn new(visit: Arc<Visit>) -> Self {
        Self { visit, free_bytes: FREE_BYTES }
    }

    pub(crate) fn is_lifted(&self) -> bool {
        self.visit.may_read_on.load(Ordering::Acquire)
    }

    pub(crate) fn poll_read(
        &mut self,
        socket: &mut TcpStream,
        cx: &mut Context,
        into: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        if self.free_bytes == 0 && !self.is_lifted() {
            self.visit.reader.register(cx.waker());
            self.visit.wants_place.notify_one();
        }
        if self.is_lifted() {
            return Pin::new(socket).poll_read(cx, into);
        }
        if self.free_bytes == 0 {
            return Poll::Pending;
        }
        let mut limited = socket.take(self.free_bytes as u64);
        let polled = Pin::new(&mut limited).poll_read(cx, into);
        self.free_bytes = limited.limit() as usize;
        polled
    }
}
