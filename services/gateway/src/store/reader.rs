//! Streams a range of one version of an object. Stripes never change, so it cannot mix two.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::Bytes;
use shoal_client::{ByteRange, Pool};
use tokio_util::task::AbortOnDropHandle;
use uuid::Uuid;

pub(crate) use super::heads::{Content, Object};
use super::markers::Pin;
use super::writer::Source;
use super::{SMALL_BYTES, STRIPE_BYTES, Store, found, names};
use crate::error::{Result, fault};
use crate::tied::tied;

/// Of one transfer, beside the one that is being sent.
const MAX_READS_AHEAD: usize = 2;
/// A piece that is still in the processor's cache is cheaper to send on than a whole stripe.
const READ_BYTES: u64 = 1 << 20;

pub(crate) enum Reader {
    Inline(Option<Bytes>),
    Striped(Stripes),
}

pub(crate) struct Stripes {
    store: Store,
    pool: Pool,
    blob: Uuid,
    /// Runs, each with the range of it that is yet to be asked for.
    unread: VecDeque<(u64, Range<u64>)>,
    reads: VecDeque<AbortOnDropHandle<Result<Bytes>>>,
    _pin: Pin,
}

impl Store {
    /// The range lies within the object.
    pub(crate) fn reader(&self, content: Content, range: Range<u64>) -> Reader {
        let (blob, pieces) = match content {
            Content::Striped(blob, pieces) => (blob, pieces),
            Content::Inline(bytes) => {
                return Reader::Inline(Some(bytes.slice(range.start as usize..range.end as usize)));
            }
        };
        let (mut unread, mut start) = (VecDeque::new(), 0);
        for piece in pieces {
            let within = |offset: u64| offset.saturating_sub(start).min(piece.size);
            let wanted = within(range.start)..within(range.end);
            unread.extend((!wanted.is_empty()).then_some((piece.run, wanted)));
            start += piece.size;
        }
        let (store, reads) = (self.clone(), VecDeque::new());
        let (pool, blob) = (self.pool_of(&blob), blob.id);
        Reader::Striped(Stripes { store, pool, blob, unread, reads, _pin: self.pin(blob) })
    }
}

impl Source for Reader {
    async fn next(&mut self) -> Result<Option<Bytes>> {
        let stripes = match self {
            Self::Inline(bytes) => return Ok(bytes.take()),
            Self::Striped(stripes) => stripes,
        };
        while stripes.reads.len() <= MAX_READS_AHEAD && stripes.start_read() {}
        let Some(read) = stripes.reads.pop_front() else { return Ok(None) };
        read.await.map_err(|_| fault!(ServiceUnavailable, "the gateway is stopping"))?.map(Some)
    }
}

impl Stripes {
    /// Says whether it has. Only a read that is needed now may go without a stripe buffer.
    fn start_read(&mut self) -> bool {
        let Some((run, range)) = self.unread.front_mut() else { return false };
        let offset = range.start % STRIPE_BYTES;
        let rest = (STRIPE_BYTES - offset).min(range.end - range.start);
        let is_ahead = !self.reads.is_empty();
        let buffer = (is_ahead || rest > SMALL_BYTES).then(|| self.store.stripe_buffer()).flatten();
        let length = match buffer {
            Some(_) => rest.min(READ_BYTES),
            None if is_ahead => return false,
            None => rest.min(SMALL_BYTES),
        };
        let name = names::stripe(self.blob, *run, range.start / STRIPE_BYTES);
        range.start += length;
        if range.is_empty() {
            self.unread.pop_front();
        }
        let pool = self.pool.clone();
        self.reads.push_back(AbortOnDropHandle::new(tokio::spawn(async move {
            match found(pool.get_range(&name, ByteRange::From { offset, length }).await)? {
                Some(read) if read.data.len() as u64 == length => Ok(tied(read.data, buffer)),
                _ => Err(fault!(InternalError, "the stripe {name} is missing or short")),
            }
        })));
        true
    }
}
