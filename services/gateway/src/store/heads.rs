//! Reads and replaces the one Shoal object that makes an S3 object visible.
//!
//! Every change is conditional on the version that it has read. That makes S3's conditions atomic,
//! tells the writer which blob it frees, and lets the collector fence off a writer that has stalled.

use bytes::Bytes;
use s3s::S3ErrorCode;
use shoal_client::Version;
use uuid::Uuid;

use super::contest::Contest;
use super::listing::{Listing, Query};
use super::records::{self, Blob, Bucket, FILLER, Head, Piece, Record, State};
use super::{Slot, Store, found, names, won};
use crate::error::{Fault, Result};

/// Up to this size, to send a write that may be refused costs less than to look first.
const BLIND_BYTES: usize = 64 << 10;

/// One version of an S3 object.
pub(crate) struct Object {
    pub head: Head,
    pub content: Content,
}

pub(crate) enum Content {
    Inline(Bytes),
    Striped(Blob, Vec<Piece>),
}

/// Decides, from the object that is there, whether a change may go ahead.
pub(crate) type Check<'a> = &'a (dyn Fn(Option<&Head>) -> Result + Sync);

impl Store {
    pub(crate) async fn head(&self, bucket: Uuid, key: &str) -> Result<Option<Head>> {
        self.record(&names::head(bucket, key)).await
    }

    pub(crate) async fn object(&self, bucket: Uuid, key: &str) -> Result<Option<Object>> {
        let name = names::head(bucket, key);
        let Some(stored) = found(self.pool.get(&name).await)? else { return Ok(None) };
        let Some(head) = Head::of(&name, &stored.metadata.attributes)? else { return Ok(None) };
        let content = match head.blob.clone() {
            Some(blob) => Content::Striped(blob, records::decode(&name, &stored.data)?),
            None if head.summary.size == 0 => Content::Inline(Bytes::new()),
            None => Content::Inline(stored.data),
        };
        let size = match &content {
            Content::Inline(bytes) => bytes.len() as u64,
            Content::Striped(_, pieces) => pieces.iter().map(|piece| piece.size).sum(),
        };
        if size != head.summary.size {
            return Err(records::unreadable(&name));
        }
        Ok(Some(Object { head, content }))
    }

    pub(crate) async fn list_heads(&self, bucket: Uuid, query: Query<'_>) -> Result<Listing<Head>> {
        self.list(&names::heads_of(bucket), query).await
    }

    /// Makes the object visible, in one write.
    pub(crate) async fn publish(
        &self,
        bucket: &Bucket,
        object: &Object,
        check: Check<'_>,
    ) -> Result {
        let Object { head, content } = object;
        let data = match content {
            Content::Inline(bytes) if bytes.is_empty() => FILLER,
            Content::Inline(bytes) => bytes.clone(),
            Content::Striped(_, pieces) => records::encode(pieces).into(),
        };
        let (name, mut contest) = (names::head(bucket.id, &head.key), Contest::new(&self.pool));
        let may_be_blind = head.blob.is_none() && data.len() <= BLIND_BYTES && check(None).is_ok();
        loop {
            let Slot { mut version, record: old } = match may_be_blind && contest.is_first_round() {
                true => Slot { version: None, record: None },
                false => self.slot::<Head>(&name).await?,
            };
            // A blob is published once, so its list of pieces never changes.
            if let Some(old) = old.as_ref().filter(|it| it.blob.is_some() && it.blob == head.blob) {
                match old.summary == head.summary {
                    true => break,
                    false => return Err(Fault::no_such_upload()),
                }
            }
            check(old.as_ref())?;
            if let Some(blob) = &head.blob {
                version = self.take_aim(&name, version, blob.id, head.parts > 0).await?;
            }
            if head.blob.is_none() || version.is_some() {
                let write = self.pool.put(&name, data.clone()).attributes(head.attribute());
                let write = match version {
                    Some(version) => write.if_version(version),
                    None => write.if_absent(),
                };
                if self.replacing(bucket.id, old.as_ref(), write.into_future()).await? {
                    break;
                }
            }
            contest.lost().await?;
        }
        let confirmed = self.confirm_bucket(bucket).await;
        if confirmed.as_ref().is_err_and(|fault| fault.is(S3ErrorCode::NoSuchBucket)) {
            self.remove(bucket.id, &head.key, &|_| Ok(())).await?;
        }
        confirmed
    }

    /// Succeeds if there is no such object, unless `check` says otherwise.
    pub(crate) async fn remove(&self, bucket: Uuid, key: &str, check: Check<'_>) -> Result {
        let (name, mut contest) = (names::head(bucket, key), Contest::new(&self.pool));
        loop {
            let Some((old, version)) = self.versioned(&name).await? else { return check(None) };
            check(Some(&old))?;
            let write = self.pool.delete(&name).if_version(version);
            if self.replacing(bucket, Some(&old), write.into_future()).await? {
                return Ok(());
            }
            contest.lost().await?;
        }
    }

    /// Changes what is said about an object, and leaves its bytes where they are.
    pub(crate) async fn amend(
        &self,
        bucket: Uuid,
        key: &str,
        change: impl Fn(&mut Head) -> Result,
    ) -> Result<Head> {
        let (name, mut contest) = (names::head(bucket, key), Contest::new(&self.pool));
        loop {
            let (mut head, version) =
                self.versioned(&name).await?.ok_or_else(Fault::no_such_key)?;
            change(&mut head)?;
            let write = self.pool.update(&name).attributes(head.attribute());
            if won(write.if_version(version).await)?.is_some() {
                return Ok(head);
            }
            contest.lost().await?;
        }
    }

    /// After this, no write that has read the head's version before it can succeed.
    pub(super) async fn fence(&self, bucket: Uuid, key: &str) -> Result {
        let name = names::head(bucket, key);
        let Slot { version: Some(version), record } = self.slot::<Head>(&name).await? else {
            return Ok(());
        };
        // To lose this race is as good as to win it.
        won(match record {
            Some(_) => self.pool.update(&name).must_exist().if_version(version).await,
            None => self.pool.delete(&name).if_version(version).await,
        })?;
        Ok(())
    }

    /// The version that a write of `blob` may replace, unless another write has come first.
    ///
    /// It is read before the marker, so whoever doubts the blob later also fences off that write.
    /// "Absent" cannot be fenced off, since it can come back, so a placeholder gives it a version.
    pub(super) async fn take_aim(
        &self,
        name: &str,
        seen: Option<Version>,
        blob: Uuid,
        is_multipart: bool,
    ) -> Result<Option<Version>> {
        let version = match seen {
            Some(version) => version,
            None => match won(self.pool.put(name, Bytes::new()).if_absent().await)? {
                Some(placeholder) => placeholder.version,
                None => return Ok(None),
            },
        };
        if self.is_open(blob).await? {
            return Ok(Some(version));
        } else if seen.is_none() {
            won(self.pool.delete(name).if_version(version).await)?;
        }
        Err(match is_multipart {
            true => Fault::no_such_upload(),
            false => Fault::given_up(),
        })
    }

    /// The marker comes first, so the old blob is found wherever this stops. Says whether it won.
    async fn replacing(
        &self,
        bucket: Uuid,
        old: Option<&Head>,
        write: shoal_client::write::Writing,
    ) -> Result<bool> {
        let Some((blob, key)) = old.and_then(|old| Some((old.blob.as_ref()?, &old.key))) else {
            return Ok(won(write.await)?.is_some());
        };
        self.mark(blob, bucket, key, State::Doubted).await?;
        let has_won = won(write.await)?.is_some();
        if has_won {
            // It only saves the collector a round.
            let _ = self.mark(blob, bucket, key, State::Dead).await;
        }
        Ok(has_won)
    }
}
