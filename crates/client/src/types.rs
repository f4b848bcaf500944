//! What calls take and give.

use bytes::Bytes;
use shoal_map::Version;
use shoal_protocol::client::KeyRange;
use shoal_protocol::object::{self, Attributes, MAX_PAGE_ENTRIES};

/// An object, or the part of it that was asked for.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Object {
    pub metadata: Metadata,
    pub data: Bytes,
}

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Metadata {
    /// Changes with every write, to the attributes and omap too.
    pub version: Version,
    /// Of the whole object.
    pub size: u64,
    pub attributes: Attributes,
}

/// An object just after a write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Written {
    pub version: Version,
    pub size: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ListedObject {
    pub name: String,
    pub version: Version,
    pub size: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct OmapEntry {
    pub key: String,
    pub value: Bytes,
}

/// Entries in byte order.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Page<T> {
    pub entries: Vec<T>,
    /// If more follow, what to give [`Keys::after`] for them.
    pub next: Option<String>,
}

/// Which object names or omap keys a page holds.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub struct Keys(pub(crate) KeyRange);

impl Keys {
    pub fn all() -> Self {
        Self::with_prefix("")
    }

    pub fn with_prefix(prefix: impl Into<String>) -> Self {
        Self(KeyRange { prefix: prefix.into(), after: None, limit: MAX_PAGE_ENTRIES })
    }

    /// Only those that sort after `key`.
    pub fn after(self, key: impl Into<String>) -> Self {
        Self(KeyRange { after: Some(key.into()), ..self.0 })
    }

    /// At most `limit` to a page, and never more than [`MAX_PAGE_ENTRIES`].
    pub fn limit(self, limit: usize) -> Self {
        Self(KeyRange { limit: limit.min(MAX_PAGE_ENTRIES), ..self.0 })
    }
}

impl<T> Page<T> {
    pub(crate) fn of<Sent>(
        page: object::Page<Sent>,
        convert: impl Fn(Sent) -> T,
        key: impl Fn(&T) -> &String,
    ) -> Self {
        let entries: Vec<T> = page.entries.into_iter().map(convert).collect();
        Self { next: entries.last().filter(|_| page.more).map(key).cloned(), entries }
    }
}
