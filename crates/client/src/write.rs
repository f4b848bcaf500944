//! A write that is being put together. It is sent when it is awaited.

use std::pin::Pin;

use bytes::Bytes;
use shoal_map::Version;
use shoal_protocol::client::{self as wire, Answer, Condition, Op, Position, Versions};
use shoal_protocol::object::{Attributes, ObjectName};
use shoal_protocol::pg::RequestId;

use crate::pool::object_name;
use crate::{Error, Pool, Written};

/// One atomic change to one object: a [`Put`], a [`Patch`], a [`Delete`] or a [`Rollback`].
///
/// It succeeds once every copy has it on disk.
#[derive(Clone, Debug)]
#[must_use = "a write does nothing until it is awaited"]
pub struct Write<Kind> {
    pool: Pool,
    name: Result<ObjectName, Error>,
    condition: Condition,
    id: Option<RequestId>,
    kind: Kind,
}

/// Replaces a whole object.
#[derive(Clone, Debug)]
pub struct Put {
    data: Bytes,
    attributes: Attributes,
}

/// Changes parts of an object. Whatever order they are given in, the omap is cleared first, then
/// attributes and keys are removed, and then they are set.
#[derive(Clone, Debug, Default)]
pub struct Patch(wire::Patch);

/// Removes an object.
#[derive(Clone, Debug)]
pub struct Delete(pub(crate) ());

/// Makes an object as a snapshot has it.
#[derive(Clone, Debug)]
pub struct Rollback(pub(crate) String);

/// What a [`Write`] turns into.
pub type Writing = Pin<Box<dyn Future<Output = Result<Written, Error>> + Send>>;

impl<Kind> Write<Kind> {
    /// Fails with [`Error::ConditionFailed`] unless the object is at this version.
    pub fn if_version(mut self, version: Version) -> Self {
        self.condition.if_match = Some(Versions::OneOf(vec![version]));
        self
    }

    /// Fails with [`Error::ConditionFailed`] if the object exists.
    pub fn if_absent(mut self) -> Self {
        self.condition.if_none_match = Some(Versions::Any);
        self
    }

    /// Any condition, in place of those given so far.
    pub fn condition(self, condition: Condition) -> Self {
        Self { condition, ..self }
    }

    /// Writes to this object with the same key are applied once, from whichever client, and all
    /// get the first one's answer. That makes it safe to repeat one after
    /// [`Error::OutcomeUnknown`]. A PG remembers the keys of at least its latest
    /// `osd_pg_log_dups_tracked` writes.
    pub fn idempotency_key(mut self, key: impl AsRef<[u8]>) -> Self {
        self.id = self.name.as_ref().ok().map(|name| RequestId::of_key(name, key.as_ref()));
        self
    }

    pub(crate) fn new(pool: &Pool, name: &str, kind: Kind) -> Self {
        let (pool, name) = (pool.clone(), object_name(name));
        Self { pool, name, condition: Condition::default(), id: None, kind }
    }

    fn send(self, to_wire: impl FnOnce(Kind) -> wire::Write) -> Writing {
        let Self { pool, name, condition, id, kind } = self;
        let write = to_wire(kind);
        Box::pin(async move {
            let id = id.unwrap_or_else(|| pool.client().new_request_id());
            match pool.call(Op::Write { name: name?, id, condition, write }).await? {
                Answer::Written { version, size } => Ok(Written { version, size }),
                _ => Err(Error::OutcomeUnknown(Error::bad_reply().to_string())),
            }
        })
    }
}

impl Write<Put> {
    /// The name must be a lower-case HTTP header name, and the value have no control character.
    pub fn attribute(self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.attributes([(name.into(), value.into())])
    }

    pub fn attributes(mut self, attributes: impl IntoIterator<Item = (String, String)>) -> Self {
        self.kind.attributes.extend(attributes);
        self
    }
}

impl Write<Patch> {
    /// Sets one attribute, and keeps the others. Its form is as for a put.
    pub fn attribute(self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.attributes([(name.into(), value.into())])
    }

    pub fn attributes(mut self, attributes: impl IntoIterator<Item = (String, String)>) -> Self {
        self.kind.0.set_attributes.extend(attributes);
        self
    }

    pub fn remove_attribute(mut self, name: impl Into<String>) -> Self {
        self.kind.0.remove_attributes.push(name.into());
        self
    }

    /// A key has 1 to 1,024 bytes and a value up to 64 KiB. One write takes 1,000 keys and 4 MiB.
    pub fn set_omap(mut self, key: impl Into<String>, value: impl Into<Bytes>) -> Self {
        self.kind.0.omap.set.push((key.into(), value.into().into()));
        self
    }

    pub fn remove_omap(mut self, key: impl Into<String>) -> Self {
        self.kind.0.omap.remove.push(key.into());
        self
    }

    pub fn clear_omap(mut self) -> Self {
        self.kind.0.omap.clear = true;
        self
    }

    /// Fails with [`Error::NotFound`] rather than create the object.
    pub fn must_exist(mut self) -> Self {
        self.kind.0.must_exist = true;
        self
    }

    /// Lets up to 2 KiB of attributes alone pass `full_ratio`. It is for a note that must be made
    /// before space can be freed, and for nothing else: no OSD sets room aside for it.
    pub fn despite_full(mut self) -> Self {
        self.kind.0.despite_full = true;
        self
    }
}

impl IntoFuture for Write<Put> {
    type Output = Result<Written, Error>;
    type IntoFuture = Writing;

    fn into_future(self) -> Writing {
        self.send(|Put { data, attributes }| wire::Write::Put { data: data.into(), attributes })
    }
}

impl IntoFuture for Write<Patch> {
    type Output = Result<Written, Error>;
    type IntoFuture = Writing;

    fn into_future(self) -> Writing {
        self.send(|Patch(patch)| wire::Write::Patch(patch))
    }
}

impl IntoFuture for Write<Delete> {
    type Output = Result<Written, Error>;
    type IntoFuture = Writing;

    fn into_future(self) -> Writing {
        self.send(|_| wire::Write::Delete)
    }
}

impl IntoFuture for Write<Rollback> {
    type Output = Result<Written, Error>;
    type IntoFuture = Writing;

    fn into_future(self) -> Writing {
        self.send(|Rollback(snapshot)| wire::Write::Rollback(snapshot))
    }
}

impl Put {
    pub(crate) fn new(data: Bytes) -> Self {
        Self { data, attributes: Attributes::new() }
    }
}

impl Patch {
    pub(crate) fn writing(position: Position, data: Bytes) -> Self {
        Self(wire::Patch { data: Some((position, data.into())), ..wire::Patch::default() })
    }
}
