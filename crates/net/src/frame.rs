//! The layout of one message on a connection. Every number is a little-endian `u32`.
//!
//! ```text
//! header   content length | attachment count | CRC-32C of the content | CRC-32C of those three
//! content  each attachment's length | body | attachments
//! ```
//!
//! The header has its own checksum, so that a garbled length is never believed.

use std::iter;

use bytes::{Buf, BufMut, Bytes};
use shoal_buffers::{Crc32c, crc32c};
use shoal_protocol::codec::{DecodeError, Encoded};

pub(crate) const HEADER_BYTES: usize = 16;
const LENGTH_BYTES: usize = 4;
/// More than the largest frame can hold, since the codec attaches nothing under 2 KiB.
const MAX_ATTACHMENTS: usize = 1 << 17;

/// Why a frame was not accepted.
#[derive(Debug, thiserror::Error)]
pub enum FrameError {
    #[error("a frame fails its checksum")]
    Checksum,
    #[error("a frame of {bytes} bytes is over the limit of {limit}")]
    Oversized { bytes: usize, limit: usize },
    #[error("a frame's attachments do not fit in it")]
    Layout,
    #[error(transparent)]
    Undecodable(#[from] DecodeError),
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Header {
    pub(crate) content_bytes: usize,
    attachments: usize,
    checksum: u32,
}

pub(crate) fn content_bytes(message: &Encoded) -> usize {
    let attached: usize = message.attachments.iter().map(|part| LENGTH_BYTES + part.len()).sum();
    message.body.len() + attached
}

/// Appends all that comes before the body. The message must be within a lane's limit.
pub(crate) fn put_prefix(message: &Encoded, out: &mut bytes::BytesMut) {
    let start = out.len();
    out.put_bytes(0, HEADER_BYTES);
    message.attachments.iter().for_each(|part| out.put_u32_le(part.len() as u32));
    let (header, lengths) = out[start..].split_at_mut(HEADER_BYTES);

    let mut digest = Crc32c::default();
    digest.update(lengths);
    iter::once(&message.body).chain(&message.attachments).for_each(|part| digest.update(part));
    header.copy_from_slice(&header_of(
        content_bytes(message) as u32,
        message.attachments.len() as u32,
        digest.finish(),
    ));
}

pub(crate) fn header_of(content_bytes: u32, attachments: u32, checksum: u32) -> [u8; HEADER_BYTES] {
    let mut header = [0; HEADER_BYTES];
    let (fields, own_checksum) = header.split_at_mut(HEADER_BYTES - LENGTH_BYTES);
    fields.copy_from_slice(
        [content_bytes, attachments, checksum].map(u32::to_le_bytes).as_flattened(),
    );
    own_checksum.copy_from_slice(&crc32c(fields).to_le_bytes());
    header
}

impl Header {
    pub(crate) fn parse(bytes: &[u8; HEADER_BYTES], limit: usize) -> Result<Self, FrameError> {
        let mut fields = &bytes[..];
        let [content_bytes, attachments, checksum] = [(); 3].map(|()| fields.get_u32_le());
        if header_of(content_bytes, attachments, checksum) != *bytes {
            return Err(FrameError::Checksum);
        }
        let (content_bytes, attachments) = (content_bytes as usize, attachments as usize);
        if content_bytes > limit {
            return Err(FrameError::Oversized { bytes: content_bytes, limit });
        }
        if attachments > MAX_ATTACHMENTS.min(content_bytes / LENGTH_BYTES) {
            return Err(FrameError::Layout);
        }
        Ok(Self { content_bytes, attachments, checksum })
    }

    /// Where in the content the last attachment starts, once enough has come to tell.
    pub(crate) fn last_attachment(self, content: &[u8]) -> Option<usize> {
        let table = content.get(..self.attachments * LENGTH_BYTES)?;
        let length = table.last_chunk().map_or(0, |length| u32::from_le_bytes(*length) as usize);
        Some(self.content_bytes.saturating_sub(length))
    }

    /// Checks the `content_bytes` that followed this header, and slices them into a message.
    pub(crate) fn open(self, mut content: Bytes) -> Result<Encoded, FrameError> {
        if crc32c(&content) != self.checksum {
            return Err(FrameError::Checksum);
        }
        let table = content.split_to(self.attachments * LENGTH_BYTES);
        let lengths = table.as_chunks().0.iter().map(|length| u32::from_le_bytes(*length) as usize);
        let body_bytes = lengths.clone().try_fold(content.len(), usize::checked_sub);
        let body = content.split_to(body_bytes.ok_or(FrameError::Layout)?);
        Ok(Encoded { body, attachments: lengths.map(|length| content.split_to(length)).collect() })
    }
}
