//! Streams a body into stripes.

use std::collections::HashSet;

use bytes::{Buf, Bytes};
use shoal_buffers::Buffer;
use shoal_client::Version;
use tokio::task::JoinSet;
use uuid::Uuid;

use super::heads::{Check, Content, Object};
use super::markers::Pin;
use super::records::{Blob, Bucket, Description, Head, Moment, Piece};
use super::{SMALL_BYTES, STRIPE_BYTES, Store, found, names};
use crate::checksum::{Algorithm, Summary, Summer};
use crate::error::{Fault, Result, fault, require};

/// Of one transfer, beside the one that is being filled.
const MAX_WRITES: usize = 2;

/// Bytes to store. They are good only once it has ended with no error.
pub(crate) trait Source: Send {
    fn next(&mut self) -> impl Future<Output = Result<Option<Bytes>>> + Send;
}

/// Stripes that nothing refers to yet. To drop it removes them, unless they are kept.
pub(crate) struct Run {
    store: Store,
    blob: Blob,
    id: u64,
    is_kept: bool,
    _pin: Pin,
}

/// A whole object's bytes, stored or in hand, and not yet visible.
pub(crate) struct Draft {
    pub summary: Summary,
    bytes: Held,
}

enum Held {
    Inline(Bytes),
    /// With its marker's first version.
    Striped(Run, Version),
}

/// Cuts a source into pieces of any size, and sums them up.
struct Cutter<'a, S> {
    source: &'a mut S,
    rest: Bytes,
    summer: Summer,
}

impl Store {
    pub(crate) async fn write_object(
        &self,
        (bucket, key): (&Bucket, &str),
        source: &mut impl Source,
        size: u64,
        algorithm: Option<Algorithm>,
    ) -> Result<Draft> {
        if size <= SMALL_BYTES {
            let (bytes, summary) = read_whole(source, size as usize, algorithm).await?;
            return Ok(Draft { summary, bytes: Held::Inline(bytes) });
        }
        let (blob, opened) = self.open_blob(bucket, key).await?;
        let (run, summary) = self.write_run(&blob, source, size, algorithm).await?;
        Ok(Draft { summary, bytes: Held::Striped(run, opened) })
    }

    pub(crate) async fn publish_draft(
        &self,
        (bucket, key): (&Bucket, String),
        Draft { summary, mut bytes }: Draft,
        description: Description,
        check: Check<'_>,
    ) -> Result<Head> {
        let (blob, content) = match &mut bytes {
            Held::Inline(bytes) => (None, Content::Inline(bytes.clone())),
            Held::Striped(run, _) => {
                let (size, checksum) = (summary.size, summary.checksum.clone());
                let piece = Piece { run: run.keep(), size, checksum };
                (Some(run.blob.clone()), Content::Striped(run.blob.clone(), vec![piece]))
            }
        };
        let modified = Moment::now();
        let head =
            Head { key, modified, summary, parts: 0, is_composite: false, description, blob };
        let object = Object { head, content };
        self.publish(bucket, &object, check).await?;
        if let Held::Striped(run, opened) = bytes {
            // If it has changed or this fails, the collector sees to it.
            let _ = self.pool.delete(&names::marker(run.blob.id)).if_version(opened).await;
        }
        Ok(object.head)
    }

    /// Every stripe is on disk when it returns.
    pub(crate) async fn write_run(
        &self,
        blob: &Blob,
        source: &mut impl Source,
        size: u64,
        algorithm: Option<Algorithm>,
    ) -> Result<(Run, Summary)> {
        let (high, low) = Uuid::new_v4().as_u64_pair();
        let id = high ^ low;
        let (pool, _pin) = (self.pool_of(blob), self.pin(blob.id));
        let run = Run { store: self.clone(), blob: blob.clone(), id, is_kept: false, _pin };
        let (mut cutter, mut writes) = (Cutter::new(source, algorithm), JoinSet::new());
        let mut offset = 0;
        while offset < size {
            let in_stripe = offset % STRIPE_BYTES;
            let rest = (STRIPE_BYTES - in_stripe).min(size - offset);
            let buffer = (rest > SMALL_BYTES).then(|| self.stripe_buffer()).flatten();
            let length = if buffer.is_some() { rest } else { rest.min(SMALL_BYTES) };
            let piece = cutter.cut(length as usize).await?;
            let name = names::stripe(blob.id, id, offset / STRIPE_BYTES);
            let write = match in_stripe {
                0 => pool.put(&name, piece).into_future(),
                _ => pool.write_at(&name, in_stripe, piece).must_exist().into_future(),
            };
            match buffer {
                Some(buffer) => {
                    finish_writes(&mut writes, MAX_WRITES - 1).await?;
                    writes.spawn(async move {
                        found(write.await)?.map(|_| drop(buffer)).ok_or_else(Fault::given_up)
                    });
                }
                // The request has room for one small piece, and the next may belong after it.
                None => drop(found(write.await)?.ok_or_else(Fault::given_up)?),
            }
            offset += length;
        }
        let summary = cutter.finish().await?;
        finish_writes(&mut writes, 0).await?;
        Ok((run, summary))
    }
}

pub(crate) async fn read_whole(
    source: &mut impl Source,
    size: usize,
    algorithm: Option<Algorithm>,
) -> Result<(Bytes, Summary)> {
    let mut cutter = Cutter::new(source, algorithm);
    let bytes = cutter.cut(size).await?;
    Ok((bytes, cutter.finish().await?))
}

impl Run {
    /// Call it before any write that refers to the run, since even a failed one may take effect.
    pub(super) fn keep(&mut self) -> u64 {
        self.is_kept = true;
        self.id
    }
}

impl Drop for Run {
    fn drop(&mut self) {
        if !self.is_kept
            && let Ok(turn) = self.store.cleanups.clone().try_acquire_owned()
        {
            let (store, blob) = (self.store.clone(), self.blob.clone());
            let prefix = names::run(blob.id, self.id);
            // The blob's marker covers whatever this misses.
            tokio::spawn(async move {
                let _ = store.remove_stripes(&blob, &prefix, &HashSet::new()).await;
                drop(turn);
            });
        }
    }
}

impl<'a, S: Source> Cutter<'a, S> {
    fn new(source: &'a mut S, algorithm: Option<Algorithm>) -> Self {
        Self { source, rest: Bytes::new(), summer: Summer::new(algorithm) }
    }

    async fn cut(&mut self, length: usize) -> Result<Bytes> {
        if length > 0 && self.fill().await? >= length {
            return Ok(self.rest.split_to(length));
        }
        let (mut piece, mut filled) = (Buffer::new(length), 0);
        while filled < length {
            let more = self.fill().await?.min(length - filled);
            self.rest.copy_to_slice(&mut piece[filled..][..more]);
            filled += more;
        }
        Ok(piece.freeze())
    }

    /// Says how much is at hand, which is never nothing.
    async fn fill(&mut self) -> Result<usize> {
        while self.rest.is_empty() {
            self.rest = self.source.next().await?.ok_or_else(wrong_length)?;
            self.summer.update(&self.rest);
        }
        Ok(self.rest.len())
    }

    async fn finish(mut self) -> Result<Summary> {
        while self.rest.is_empty() {
            match self.source.next().await? {
                Some(more) => self.rest = more,
                None => return Ok(self.summer.finish()),
            }
        }
        Err(wrong_length())
    }
}

/// Waits until at most `left` are in flight.
async fn finish_writes(writes: &mut JoinSet<Result>, left: usize) -> Result {
    while writes.len() > left {
        let joined = writes.join_next().await;
        require!(matches!(joined, Some(Ok(_))), ServiceUnavailable, "the gateway is stopping");
        joined.into_iter().flatten().try_for_each(|written| written)?;
    }
    Ok(())
}

fn wrong_length() -> Fault {
    fault!(
        IncompleteBody,
        "the body is not of the length that the request gives; nothing is stored"
    )
}
