//! The calls on a pool's objects.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{Stream, TryStreamExt, stream};
use shoal_map::{PgId, Version};
use shoal_protocol::client::{Answer, Op, Position};
use shoal_protocol::object::{ByteRange, Listed, ObjectMeta, ObjectName};

use crate::write::{Delete, Patch, Put, Rollback, Write};
use crate::{Client, Error, Keys, ListedObject, Metadata, Object, OmapEntry, Page};

/// One pool of a cluster. Clones are cheap.
///
/// An object's name is any text of 1 to 1,024 bytes. It holds up to 64 MiB of data, a few
/// attributes, and an ordered map of keys to values, its omap. A read sees every write that was
/// acknowledged before it began.
///
/// An erasure-coded pool has no omap, and writes only whole objects or at their ends. It refuses
/// anything else with [`Error::Invalid`].
#[derive(Clone, Debug)]
pub struct Pool {
    client: Client,
    name: Arc<str>,
    snapshot: Option<Arc<str>>,
    timeout: Option<Duration>,
}

impl Pool {
    pub fn name(&self) -> &str {
        &self.name
    }

    /// How long each call waits for the cluster.
    pub fn timeout(&self) -> Duration {
        self.timeout.unwrap_or_else(|| self.client.default_timeout())
    }

    /// The same pool, with this timeout in place of the cluster's `client_op_timeout`.
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self { timeout: Some(timeout), ..self.clone() }
    }

    /// The same pool as one of its snapshots has it, for reads and listings. It takes no write.
    #[must_use]
    pub fn at_snapshot(&self, snapshot: &str) -> Self {
        Self { snapshot: Some(snapshot.into()), ..self.clone() }
    }

    /// The name given to [`Pool::at_snapshot`].
    pub fn snapshot(&self) -> Option<&str> {
        self.snapshot.as_deref()
    }

    /// The object's PG, if the client has a map by now and this pool is in it.
    pub fn pg_of(&self, name: &str) -> Option<PgId> {
        self.client.pg_of(&self.name, name)
    }

    /// Creates the object, or replaces all of it, its attributes and omap included.
    pub fn put(&self, name: &str, data: impl Into<Bytes>) -> Write<Put> {
        Write::new(self, name, Put::new(data.into()))
    }

    /// Writes at `offset`, and creates the object if it is absent. A gap reads as zeros.
    pub fn write_at(&self, name: &str, offset: u64, data: impl Into<Bytes>) -> Write<Patch> {
        Write::new(self, name, Patch::writing(Position::Offset(offset), data.into()))
    }

    /// Writes at the end, and creates the object if it is absent.
    pub fn append(&self, name: &str, data: impl Into<Bytes>) -> Write<Patch> {
        Write::new(self, name, Patch::writing(Position::End, data.into()))
    }

    /// Changes attributes and omap entries in one step, and leaves the data as it is. It creates an
    /// absent object, empty, unless [`Write::must_exist`] is given.
    pub fn update(&self, name: &str) -> Write<Patch> {
        Write::new(self, name, Patch::default())
    }

    /// Fails with [`Error::NotFound`] if the object is absent.
    pub fn delete(&self, name: &str) -> Write<Delete> {
        Write::new(self, name, Delete(()))
    }

    /// Makes the object as the snapshot has it, at a new version. One that the snapshot lacks is
    /// deleted, or gets [`Error::NotFound`] if it is absent already.
    pub fn rollback(&self, name: &str, snapshot: &str) -> Write<Rollback> {
        Write::new(self, name, Rollback(snapshot.to_owned()))
    }

    pub async fn get(&self, name: &str) -> Result<Object, Error> {
        self.get_range(name, ByteRange::ALL).await
    }

    /// The part of `range` that lies within the object, which may be none of it.
    pub async fn get_range(&self, name: &str, range: ByteRange) -> Result<Object, Error> {
        match self.call(Op::Read { name: object_name(name)?, range }).await? {
            Answer::Read { meta: ObjectMeta { version, size, attributes, whole: None }, data }
                if data.len() as u64 == range.within(size).end - range.within(size).start =>
            {
                Ok(Object { metadata: Metadata { version, size, attributes }, data: data.0 })
            }
            _ => Err(Error::bad_reply()),
        }
    }

    /// The object's version, size and attributes.
    pub async fn stat(&self, name: &str) -> Result<Metadata, Error> {
        Ok(self.get_range(name, ByteRange::NONE).await?.metadata)
    }

    /// A page of the object's omap, of at most 4 MiB, and the version that it was read at.
    pub async fn omap(&self, name: &str, keys: Keys) -> Result<(Version, Page<OmapEntry>), Error> {
        match self.call(Op::ReadOmap { name: object_name(name)?, keys: keys.0 }).await? {
            Answer::Omap { version, page } => {
                let convert = |(key, value): shoal_protocol::object::OmapEntry| OmapEntry {
                    key,
                    value: value.0,
                };
                Ok((version, Page::of(page, convert, |entry| &entry.key)))
            }
            _ => Err(Error::bad_reply()),
        }
    }

    /// The value of one omap key, if the object has it, and the version that it was read at.
    pub async fn omap_value(
        &self,
        name: &str,
        key: &str,
    ) -> Result<(Version, Option<Bytes>), Error> {
        // A key sorts before every other that it is a prefix of.
        let (version, mut page) = self.omap(name, Keys::with_prefix(key).limit(1)).await?;
        Ok((version, page.entries.pop_if(|entry| entry.key == key).map(|entry| entry.value)))
    }

    /// A page of objects. Except in a snapshot, one written or deleted meanwhile may be in it or not.
    pub async fn list(&self, keys: Keys) -> Result<Page<ListedObject>, Error> {
        let convert =
            |Listed { name, version, size }| ListedObject { name: name.to_string(), version, size };
        match self.call(Op::List(keys.0)).await? {
            Answer::Listed(page) => Ok(Page::of(page, convert, |object| &object.name)),
            _ => Err(Error::bad_reply()),
        }
    }

    /// The objects of every page of [`Pool::list`], each page fetched when it is needed.
    pub fn list_all(
        &self,
        keys: Keys,
    ) -> impl Stream<Item = Result<ListedObject, Error>> + Send + Unpin + use<> {
        let pages = stream::try_unfold((self.clone(), Some(keys)), |(pool, keys)| async {
            let Some(keys) = keys else { return Ok::<_, Error>(None) };
            let Page { entries, next } = pool.list(keys.clone()).await?;
            let rest = (pool, next.map(|name| keys.after(name)));
            Ok(Some((stream::iter(entries.into_iter().map(Ok)), rest)))
        });
        Box::pin(pages.try_flatten())
    }

    pub(crate) fn new(client: Client, name: &str) -> Self {
        Self { client, name: name.into(), snapshot: None, timeout: None }
    }

    pub(crate) fn client(&self) -> &Client {
        &self.client
    }

    pub(crate) fn own_timeout(&self) -> Option<Duration> {
        self.timeout
    }

    pub(crate) async fn call(&self, op: Op) -> Result<Answer, Error> {
        self.client.call(self, op).await
    }
}

pub(crate) fn object_name(name: &str) -> Result<ObjectName, Error> {
    ObjectName::new(name).map_err(|error| Error::Invalid(error.to_string()))
}
