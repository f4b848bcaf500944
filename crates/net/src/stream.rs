//! A connection's bytes, with or without TLS.

use std::io::{self, IoSlice};
use std::ops::Range;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio_rustls::TlsStream;

use crate::http::strangers::Meter;

/// rustls by itself reads 4 KiB to a system call.
const CIPHERTEXT_BUFFER_BYTES: usize = 64 << 10;

/// Through a tunnel, one TLS session is inside another.
pub(crate) enum Stream {
    /// A listener's has a meter.
    Plain(TcpStream, Option<Meter>),
    Tls(Box<TlsStream<ReadAhead>>),
}

/// A read buffer that takes no memory while its stream is metered.
pub(crate) struct ReadAhead {
    stream: Stream,
    buffer: Vec<u8>,
    unread: Range<usize>,
}

/// The halves of a plain stream share nothing. Those of TLS share the session, and each holds it
/// for one record that it reads or 64 KiB that it writes, and never while it waits.
pub(crate) enum Half<Plain> {
    Plain(Plain),
    Shared(Arc<Mutex<Stream>>),
}

pub(crate) type ReadHalf = Half<OwnedReadHalf>;
pub(crate) type WriteHalf = Half<OwnedWriteHalf>;

impl Stream {
    pub(crate) fn tls(session: impl Into<TlsStream<ReadAhead>>) -> Self {
        Self::Tls(Box::new(session.into()))
    }

    /// Ready to carry TLS.
    pub(crate) fn buffered(self) -> ReadAhead {
        ReadAhead { stream: self, buffer: Vec::new(), unread: 0..0 }
    }

    pub(crate) fn split(self) -> (ReadHalf, WriteHalf) {
        if let Self::Plain(socket, _) = self {
            let (read, write) = socket.into_split();
            return (Half::Plain(read), Half::Plain(write));
        }
        let shared = Arc::new(Mutex::new(self));
        (Half::Shared(shared.clone()), Half::Shared(shared))
    }

    pub(crate) fn socket(&self) -> &TcpStream {
        match self {
            Self::Plain(socket, _) => socket,
            Self::Tls(session) => session.get_ref().0.stream.socket(),
        }
    }

    fn write_with<T>(&mut self, write: impl FnOnce(Writer) -> T) -> T {
        match self {
            Self::Plain(socket, _) => write(Pin::new(socket)),
            Self::Tls(session) => write(Pin::new(session)),
        }
    }
}

impl ReadAhead {
    fn write_with<T>(&mut self, write: impl FnOnce(Writer) -> T) -> T {
        self.stream.write_with(write)
    }
}

impl<Plain: AsRef<TcpStream>> Half<Plain> {
    pub(crate) fn with_socket<T>(&self, work: impl FnOnce(&TcpStream) -> T) -> T {
        match self {
            Self::Plain(half) => work(half.as_ref()),
            Self::Shared(stream) => work(stream.lock().socket()),
        }
    }
}

impl WriteHalf {
    /// Lets go of it without ending the connection.
    pub(crate) fn forget(self) {
        if let Self::Plain(half) = self {
            half.forget();
        }
    }

    fn write_with<T>(&mut self, write: impl FnOnce(Writer) -> T) -> T {
        match self {
            Self::Plain(half) => write(Pin::new(half)),
            Self::Shared(stream) => stream.lock().write_with(write),
        }
    }
}

impl AsyncRead for Stream {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context, into: &mut ReadBuf) -> Polled<()> {
        match self.get_mut() {
            Self::Plain(socket, Some(meter)) => meter.poll_read(socket, cx, into),
            Self::Plain(socket, None) => Pin::new(socket).poll_read(cx, into),
            Self::Tls(session) => match Pin::new(session).poll_read(cx, into) {
                // Frames and bodies say how long they are, so an abrupt end can hide nothing.
                Poll::Ready(Err(error)) if error.kind() == io::ErrorKind::UnexpectedEof => {
                    Poll::Ready(Ok(()))
                }
                other => other,
            },
        }
    }
}

impl AsyncRead for ReadAhead {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context, into: &mut ReadBuf) -> Polled<()> {
        let Self { stream, buffer, unread } = self.get_mut();
        if matches!(stream, Stream::Plain(_, Some(meter)) if !meter.is_lifted()) {
            return Pin::new(stream).poll_read(cx, into);
        }
        if Range::is_empty(unread) {
            if buffer.is_empty() {
                *buffer = vec![0; CIPHERTEXT_BUFFER_BYTES];
            }
            let mut space = ReadBuf::new(buffer);
            ready!(Pin::new(stream).poll_read(cx, &mut space))?;
            *unread = 0..space.filled().len();
        }
        let count = unread.len().min(into.remaining());
        into.put_slice(&buffer[unread.start..][..count]);
        unread.start += count;
        Poll::Ready(Ok(()))
    }
}

impl AsyncRead for ReadHalf {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context, into: &mut ReadBuf) -> Polled<()> {
        match self.get_mut() {
            Self::Plain(half) => Pin::new(half).poll_read(cx, into),
            Self::Shared(stream) => Pin::new(&mut *stream.lock()).poll_read(cx, into),
        }
    }
}

macro_rules! write_through {
    ($($writer:ty),+) => {$(
        impl AsyncWrite for $writer {
            fn poll_write(self: Pin<&mut Self>, cx: &mut Context, bytes: &[u8]) -> Polled<usize> {
                self.get_mut().write_with(|to| to.poll_write(cx, bytes))
            }

            fn poll_write_vectored(
                self: Pin<&mut Self>,
                cx: &mut Context,
                slices: &[IoSlice],
            ) -> Polled<usize> {
                self.get_mut().write_with(|to| to.poll_write_vectored(cx, slices))
            }

            fn is_write_vectored(&self) -> bool {
                true
            }

            fn poll_flush(self: Pin<&mut Self>, cx: &mut Context) -> Polled<()> {
                self.get_mut().write_with(|to| to.poll_flush(cx))
            }

            fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context) -> Polled<()> {
                self.get_mut().write_with(|to| to.poll_shutdown(cx))
            }
        }
    )+};
}
write_through!(Stream, ReadAhead, WriteHalf);

type Writer<'a> = Pin<&'a mut (dyn AsyncWrite + Unpin)>;
type Polled<T> = Poll<io::Result<T>>;
