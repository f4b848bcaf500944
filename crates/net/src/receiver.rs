//! The reading half of a connection.

use std::{fmt, io, mem};

use bytes::{Buf, BufMut, BytesMut};
use futures_util::future::BoxFuture;
use serde::de::DeserializeOwned;
use shoal_buffers::{BLOCK_BYTES, BlockChecksums, Buffer, PAGE_BYTES};
use shoal_protocol::codec::{self, Encoded};
use tokio::io::AsyncReadExt;
use tokio::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;

use crate::budget::Revocable;
use crate::frame::{HEADER_BYTES, Header};
use crate::socket::{self, STALL_TIMEOUT};
use crate::stream::ReadHalf;
use crate::{Budget, FrameError, Lane, Permit};

/// Frames up to this size share one buffer, many to a read. A larger one gets its own.
const BUFFER_BYTES: usize = 32 << 10;
/// A large frame is read and checksummed in pieces that the processor's cache holds.
const PIECE_BYTES: usize = 256 << 10;
/// For the lanes whose messages are few and small.
const QUIET_BUFFER_BYTES: usize = 4 << 10;

/// Receives messages in order.
pub struct Receiver<In> {
    socket: Socket,
    lane: Lane,
    body_limit: usize,
    buffer: BytesMut,
    stage: Stage,
    budget: Option<Budget>,
    is_exempt: fn(&In) -> bool,
}

/// Why a connection has ended.
#[derive(Debug, thiserror::Error)]
pub enum RecvError {
    #[error("the connection is closed")]
    Closed,
    #[error("the connection was closed in the middle of a frame")]
    Cut,
    #[error("the other end stalled in the middle of a frame")]
    Stalled,
    #[error("the other end paused in the middle of a frame while others waited for its memory")]
    HoldsUpOthers,
    #[error(transparent)]
    Frame(#[from] FrameError),
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// How far the next frame has come. It is kept here so that a cancelled call loses nothing.
enum Stage {
    Header,
    Small(Header),
    Reserving(Header, BoxFuture<'static, Permit>),
    /// The content is the end of the buffer, which is filled up to the number.
    Large(Header, Buffer, usize, Option<BlockChecksums>, Option<Permit>),
    Ended,
}

struct Socket {
    half: ReadHalf,
    closed: CancellationToken,
    /// Set while a read waits for the rest of a frame.
    waiting_since: Option<Instant>,
}

impl<In: DeserializeOwned> Receiver<In> {
    /// The next message. Its large payloads are slices of the buffer that it was read into. An
    /// error ends the connection. It is safe to cancel.
    pub async fn recv(&mut self) -> Result<In, RecvError> {
        let result = self.next_frame().await.and_then(|(message, permit)| {
            let (bytes, limit) = (message.body.len(), self.body_limit);
            if bytes > limit {
                return Err(FrameError::Oversized { bytes, limit }.into());
            }
            let message = codec::decode(message).map_err(FrameError::from)?;
            if let Some(permit) = permit.filter(|_| (self.is_exempt)(&message)) {
                permit.revoke();
            }
            Ok(message)
        });
        if let Err(error) = &result {
            if matches!(error, RecvError::Frame(_) | RecvError::Stalled | RecvError::HoldsUpOthers)
            {
                let peer = self.socket.half.with_socket(|socket| socket.peer_addr().ok());
                tracing::warn!(lane = ?self.lane, ?peer, %error, "closing a connection");
            }
            self.stage = Stage::Ended;
            self.socket.half.with_socket(|socket| socket::hang_up(socket, &self.socket.closed));
        }
        result
    }
}

impl<In> Receiver<In> {
    /// Reads a frame of more than 32 KiB only once `budget` has room for it. The room is given
    /// back when the last of the message's payloads is dropped. A frame that pauses for three
    /// seconds while others wait for `budget` ends the connection.
    pub fn with_budget(self, budget: Budget) -> Self {
        Self { budget: Some(budget), ..self }
    }

    /// Such a message gives its room back as soon as it has been read.
    pub fn exempting(self, is_exempt: fn(&In) -> bool) -> Self {
        Self { is_exempt, ..self }
    }

    pub(crate) fn new(
        half: ReadHalf,
        already_read: &[u8],
        lane: Lane,
        closed: CancellationToken,
    ) -> Self {
        Self {
            socket: Socket { half, closed, waiting_since: None },
            lane,
            body_limit: lane.frame_limit(),
            buffer: already_read.into(),
            stage: Stage::Header,
            budget: None,
            is_exempt: |_| false,
        }
    }

    pub(crate) fn of_listener(self) -> Self {
        Self { body_limit: self.lane.request_body_limit(), ..self }
    }

    async fn next_frame(&mut self) -> Result<(Encoded, Option<Revocable>), RecvError> {
        loop {
            match &mut self.stage {
                Stage::Header => match self.buffer.first_chunk() {
                    Some(bytes) => {
                        self.stage =
                            self.stage_after(Header::parse(bytes, self.lane.frame_limit())?);
                        self.buffer.advance(HEADER_BYTES);
                    }
                    None => self.fill_buffer(HEADER_BYTES, !self.buffer.is_empty()).await?,
                },
                &mut Stage::Small(header) if self.buffer.len() < header.content_bytes => {
                    self.fill_buffer(header.content_bytes, true).await?;
                }
                &mut Stage::Small(header) => {
                    self.stage = Stage::Header;
                    let content = self.buffer.split_to(header.content_bytes).freeze();
                    return Ok((header.open(content)?, None));
                }
                Stage::Reserving(header, reserving) => {
                    let permit = self.socket.closed.run_until_cancelled(reserving).await;
                    self.stage = Stage::large(*header, Some(permit.ok_or(RecvError::Closed)?));
                }
                Stage::Large(header, content, filled, checksums, _) if *filled < content.len() => {
                    let end = content.len().min(*filled + PIECE_BYTES);
                    let mut room = &mut content[*filled..end];
                    let lacking = room.len();
                    if self.buffer.is_empty() {
                        self.socket.read(&mut room, true, self.budget.as_ref()).await?;
                    } else {
                        room.put_slice(&self.buffer.split_to(self.buffer.len().min(lacking)));
                    }
                    *filled = end - room.len();
                    if checksums.is_none() {
                        *checksums = checksums_for(*header, content, *filled);
                    }
                    checksums.iter_mut().for_each(|it| it.catch_up(&content[..*filled]));
                }
                Stage::Large(..) => {
                    let Stage::Large(header, content, end, Some(checksums), permit) =
                        mem::replace(&mut self.stage, Stage::Header)
                    else {
                        unreachable!("it has just matched, and a whole frame has its table")
                    };
                    let content = checksums.attach(content.freeze());
                    let content = content.slice(end - header.content_bytes..);
                    let (content, permit) = match permit {
                        Some(permit) => {
                            let (content, permit) = permit.attach_revocably(content);
                            (content, Some(permit))
                        }
                        None => (content, None),
                    };
                    return Ok((header.open(content)?, permit));
                }
                Stage::Ended => return Err(RecvError::Closed),
            }
        }
    }

    fn stage_after(&self, header: Header) -> Stage {
        match &self.budget {
            _ if header.content_bytes <= BUFFER_BYTES => Stage::Small(header),
            Some(budget) => {
                Stage::Reserving(header, Box::pin(budget.reserve(header.content_bytes)))
            }
            None => Stage::large(header, None),
        }
    }

    /// Reads once, with room for the buffer to reach `wanted` bytes.
    async fn fill_buffer(&mut self, wanted: usize, mid_frame: bool) -> Result<(), RecvError> {
        let usual = match self.lane {
            Lane::Client | Lane::Peer => BUFFER_BYTES,
            Lane::Monitor | Lane::Raft | Lane::Heartbeat => QUIET_BUFFER_BYTES,
        };
        if self.buffer.capacity() < wanted.max(usual / 4) {
            self.buffer.reserve(wanted.max(usual) - self.buffer.len());
        }
        self.socket.read(&mut self.buffer, mid_frame, None).await
    }
}

impl<In> fmt::Debug for Receiver<In> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Receiver").field("lane", &self.lane).finish_non_exhaustive()
    }
}

impl Stage {
    /// Payloads come last. So if the frame ends on a page, those of whole pages start on one, and
    /// can go to a disk without a copy.
    fn large(header: Header, permit: Option<Permit>) -> Self {
        let content = Buffer::new(header.content_bytes.next_multiple_of(PAGE_BYTES));
        let start = content.len() - header.content_bytes;
        Self::Large(header, content, start, None, permit)
    }
}

/// Blocks are counted from the last payload's start, as a store will count them.
fn checksums_for(header: Header, buffer: &[u8], filled: usize) -> Option<BlockChecksums> {
    let start = buffer.len() - header.content_bytes;
    let payload = header.last_attachment(&buffer[start..filled])?;
    Some(BlockChecksums::starting_at(start + payload % BLOCK_BYTES))
}

impl Socket {
    async fn read(
        &mut self,
        into: &mut impl BufMut,
        mid_frame: bool,
        held: Option<&Budget>,
    ) -> Result<(), RecvError> {
        let read = self.closed.run_until_cancelled(self.half.read_buf(into));
        let read = if mid_frame {
            let since = *self.waiting_since.get_or_insert_with(Instant::now);
            tokio::select! {
                biased;
                read = timeout_at(since + STALL_TIMEOUT, read) => {
                    read.map_err(|_| RecvError::Stalled)?
                }
                () = Budget::held_up(held, since) => return Err(RecvError::HoldsUpOthers),
            }
        } else {
            read.await
        };
        self.waiting_since = None;
        match read.transpose()? {
            Some(1..) => Ok(()),
            Some(0) if mid_frame => Err(RecvError::Cut),
            Some(0) | None => Err(RecvError::Closed),
        }
    }
}
