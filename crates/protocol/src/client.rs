//! Between a client and an OSD.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use shoal_map::{Epoch, OsdId, OsdMap, PgId, Snapshot, Version};

use crate::codec::Payload;
use crate::object::{
    Attributes, ByteRange, Listed, MAX_ATTRIBUTE_BYTES, MAX_ATTRIBUTES, MAX_NAME_BYTES,
    MAX_OBJECT_BYTES, MAX_OMAP_BATCH_BYTES, MAX_OMAP_KEY_BYTES, MAX_OMAP_VALUE_BYTES,
    MAX_PAGE_ENTRIES, ObjectMeta, ObjectName, OmapEntry, OmapUpdate, Page,
};
use crate::pg::RequestId;

const MAX_NOTE_BYTES: usize = 2 << 10;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ClientToOsd {
    Request(Request),
    /// Asks for the OSD's map, so that a client can follow the cluster without a monitor.
    FetchMap,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum OsdToClient {
    Reply { attempt: Attempt, outcome: Outcome },
    Map(Arc<OsdMap>),
}

/// One sending of one call. A client heeds only the reply to its latest attempt, because an
/// earlier refusal says nothing of what a later attempt did.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Attempt {
    /// Random for each client.
    pub client: u64,
    pub call: u64,
    /// Counts from 1.
    pub number: u32,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Request {
    pub attempt: Attempt,
    /// Of the map that named this OSD as the primary.
    pub epoch: Epoch,
    pub pg: PgId,
    /// How much longer the client waits. After that the OSD may drop the request unanswered.
    pub patience: Duration,
    pub op: Op,
    /// The name of the snapshot to read in.
    pub snapshot: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Op {
    Write {
        name: ObjectName,
        id: RequestId,
        condition: Condition,
        write: Write,
    },
    /// With [`ByteRange::NONE`], a stat.
    Read {
        name: ObjectName,
        range: ByteRange,
    },
    ReadOmap {
        name: ObjectName,
        keys: KeyRange,
    },
    /// The names in one PG.
    List(KeyRange),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Write {
    /// Replaces the whole object, its attributes and omap included.
    Put {
        data: Payload,
        attributes: Attributes,
    },
    Patch(Patch),
    Delete,
    /// Makes the object as the snapshot of this name has it, which deletes one that it lacks.
    Rollback(String),
}

/// Changes parts of an object in one atomic step.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Patch {
    pub data: Option<(Position, Payload)>,
    pub remove_attributes: Vec<String>,
    pub set_attributes: Attributes,
    pub omap: OmapUpdate,
    /// Refuse with [`Refusal::NotFound`] rather than create the object.
    pub must_exist: bool,
    /// For a note without which space cannot be freed. It has attributes only, and is taken past
    /// `full_ratio` for as long as the primary has any room.
    pub despite_full: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Position {
    Offset(u64),
    End,
}

/// What must be true of the object for a write to apply, as in HTTP's headers of the same names.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Condition {
    pub if_match: Option<Versions>,
    pub if_none_match: Option<Versions>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Versions {
    Any,
    OneOf(Vec<Version>),
}

/// The first `limit` keys that start with `prefix` and sort after `after`, in byte order.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyRange {
    pub prefix: String,
    pub after: Option<String>,
    pub limit: usize,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    Done(Answer),
    /// Final, and nothing changed.
    Refused(Refusal),
    /// The PG's interval is not the one that the request was sent to. Send it again with a map
    /// of at least this epoch. A write may have been applied.
    Resend(Epoch),
    /// The OSD holds too many requests, and did not take this attempt. Send it again shortly.
    Busy,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Answer {
    Written {
        version: Version,
        size: u64,
    },
    /// `data` is the part of the range that lies within the object.
    Read {
        meta: ObjectMeta,
        data: Payload,
    },
    Omap {
        version: Version,
        page: Page<OmapEntry>,
    },
    Listed(Page<Listed>),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Refusal {
    #[error("the object does not exist")]
    NotFound,
    #[error("the condition does not hold: {}", match current {
        Some(version) => format!("the object is at version {version}"),
        None => "the object does not exist".to_owned(),
    })]
    ConditionFailed { current: Option<Version> },
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    TooLarge(String),
    #[error("the primary cannot read its copy: {0}")]
    Damaged(String),
    /// Deletes are still taken.
    #[error("{0} is full; delete objects, or add OSDs")]
    Full(OsdId),
    /// The caller's token does not allow it.
    #[error("{0}")]
    Forbidden(String),
    #[error("the pool has no snapshot {0:?}; `shoal snapshot ls` lists them")]
    NoSuchSnapshot(String),
}

impl Attempt {
    pub fn is_resend(self) -> bool {
        self.number > 1
    }

    /// Whether this is a later attempt at the same call.
    pub fn overtakes(self, other: Self) -> bool {
        (self.client, self.call) == (other.client, other.call) && self.number > other.number
    }
}

impl Op {
    pub fn name(&self) -> Option<&ObjectName> {
        match self {
            Self::Write { name, .. } | Self::Read { name, .. } | Self::ReadOmap { name, .. } => {
                Some(name)
            }
            Self::List(_) => None,
        }
    }

    pub fn id(&self) -> Option<RequestId> {
        match self {
            Self::Write { id, .. } => Some(*id),
            _ => None,
        }
    }

    /// Of data and omap.
    pub fn bytes(&self) -> usize {
        match self {
            Self::Write { write: Write::Put { data, .. }, .. } => data.len(),
            Self::Write { write: Write::Patch(patch), .. } => {
                patch.data.as_ref().map_or(0, |(_, data)| data.len()) + patch.omap.bytes()
            }
            _ => 0,
        }
    }

    /// As [`Self::validate`], for an op that may name a snapshot to read in.
    pub fn validate_in(&self, snapshot: Option<&str>) -> Result<(), Refusal> {
        require(snapshot.is_none() || self.id().is_none(), || {
            Refusal::Invalid("a snapshot cannot be changed; leave it out to write".to_owned())
        })?;
        snapshot.map_or(Ok(()), validate_snapshot)?;
        self.validate()
    }

    /// Checks every limit that does not depend on the stored object. Clients do so to fail early,
    /// and OSDs because they trust no client.
    pub fn validate(&self) -> Result<(), Refusal> {
        if let Self::Write { condition, .. } = self {
            condition.validate()?;
        }
        match self {
            Self::Write { write: Write::Put { data, attributes }, .. } => {
                validate_end(0, data)?;
                validate_attributes(attributes)
            }
            Self::Write { write: Write::Patch(patch), .. } => patch.validate(),
            Self::Write { write: Write::Rollback(snapshot), .. } => validate_snapshot(snapshot),
            Self::Write { write: Write::Delete, .. } | Self::Read { .. } => Ok(()),
            Self::ReadOmap { keys, .. } | Self::List(keys) => keys.validate(),
        }
    }
}

impl Patch {
    fn validate(&self) -> Result<(), Refusal> {
        match &self.data {
            Some((Position::Offset(offset), data)) => drop(validate_end(*offset, data)?),
            Some((Position::End, data)) => drop(validate_end(0, data)?),
            None => {}
        }
        let is_note = || {
            let bytes = self.set_attributes.iter().map(|(name, value)| name.len() + value.len());
            self.data.is_none()
                && self.omap == OmapUpdate::default()
                && bytes.sum::<usize>() <= MAX_NOTE_BYTES
        };
        require(!self.despite_full || is_note(), || {
            Refusal::Invalid(format!(
                "a write that a full cluster takes has only attributes, of {MAX_NOTE_BYTES} bytes"
            ))
        })?;
        validate_attributes(&self.set_attributes)?;
        let removed = &self.remove_attributes;
        validate_attribute_sizes(removed.len(), removed.iter().map(String::len).sum())?;
        let OmapUpdate { remove, set, .. } = &self.omap;
        let mut keys = remove.iter().chain(set.iter().map(|(key, _)| key));
        require(keys.all(|key| (1..=MAX_OMAP_KEY_BYTES).contains(&key.len())), || {
            Refusal::Invalid(format!("an omap key must be 1 to {MAX_OMAP_KEY_BYTES} bytes long"))
        })?;
        require(set.iter().all(|(_, value)| value.len() <= MAX_OMAP_VALUE_BYTES), || {
            Refusal::TooLarge(format!("an omap value holds at most {MAX_OMAP_VALUE_BYTES} bytes"))
        })?;
        let fits = remove.len() + set.len() <= MAX_PAGE_ENTRIES
            && self.omap.bytes() <= MAX_OMAP_BATCH_BYTES;
        require(fits, || {
            Refusal::TooLarge(format!(
                "one omap update holds at most {MAX_PAGE_ENTRIES} keys and \
                 {MAX_OMAP_BATCH_BYTES} bytes; split it"
            ))
        })
    }
}

impl Condition {
    const MAX_VERSIONS: usize = 100;

    fn validate(&self) -> Result<(), Refusal> {
        let is_short = |versions: &Versions| match versions {
            Versions::Any => true,
            Versions::OneOf(versions) => versions.len() <= Self::MAX_VERSIONS,
        };
        require(self.if_match.iter().chain(&self.if_none_match).all(is_short), || {
            Refusal::Invalid(format!("a condition lists at most {} versions", Self::MAX_VERSIONS))
        })
    }

    /// `current` is the object's version, if it exists.
    pub fn holds(&self, current: Option<Version>) -> bool {
        self.if_match.as_ref().is_none_or(|versions| versions.include(current))
            && self.if_none_match.as_ref().is_none_or(|versions| !versions.include(current))
    }
}

impl Versions {
    pub fn include(&self, current: Option<Version>) -> bool {
        current.is_some_and(|version| match self {
            Self::Any => true,
            Self::OneOf(versions) => versions.contains(&version),
        })
    }
}

impl KeyRange {
    /// Whether `key` is in the range, if the limit is not reached first.
    pub fn admits(&self, key: &str) -> bool {
        key.starts_with(&self.prefix) && self.after.as_deref().is_none_or(|after| key > after)
    }

    pub fn validate(&self) -> Result<(), Refusal> {
        require((1..=MAX_PAGE_ENTRIES).contains(&self.limit), || {
            Refusal::Invalid(format!("limit must be from 1 to {MAX_PAGE_ENTRIES}"))
        })?;
        let longest = self.prefix.len().max(self.after.as_ref().map_or(0, String::len));
        require(longest <= MAX_NAME_BYTES, || {
            Refusal::Invalid(format!("prefix and after hold at most {MAX_NAME_BYTES} bytes"))
        })
    }
}

/// The offset at which a write ends, if an object may be that large.
pub fn validate_end(offset: u64, data: &Payload) -> Result<u64, Refusal> {
    let end = offset.saturating_add(data.len() as u64);
    require(end <= MAX_OBJECT_BYTES, || {
        Refusal::TooLarge(format!(
            "the write would end at byte {end}, and an object holds at most {MAX_OBJECT_BYTES} \
             (64 MiB); split the data over several objects"
        ))
    })?;
    Ok(end)
}

pub fn validate_attributes(attributes: &Attributes) -> Result<(), Refusal> {
    let bytes: usize = attributes.iter().map(|(name, value)| name.len() + value.len()).sum();
    validate_attribute_sizes(attributes.len(), bytes)?;
    let is_token =
        |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || "!#$%&'*+-.^_`|~".contains(c);
    attributes.iter().try_for_each(|(name, value)| {
        require(!name.is_empty() && name.chars().all(is_token), || {
            Refusal::Invalid(format!("attribute name {name:?} is not a lower-case header name"))
        })?;
        require(!value.contains(char::is_control) && value.trim_matches(' ') == value, || {
            Refusal::Invalid(format!(
                "the value of attribute {name:?} has a control character, or a space at one end"
            ))
        })
    })
}

fn validate_snapshot(name: &str) -> Result<(), Refusal> {
    Snapshot::validate_name(name).map_err(|error| Refusal::Invalid(error.to_string()))
}

fn validate_attribute_sizes(count: usize, bytes: usize) -> Result<(), Refusal> {
    require(count <= MAX_ATTRIBUTES && bytes <= MAX_ATTRIBUTE_BYTES, || {
        Refusal::TooLarge(format!(
            "an object has at most {MAX_ATTRIBUTES} attributes of {MAX_ATTRIBUTE_BYTES} bytes in \
             all; keep more in its omap"
        ))
    })
}

fn require(holds: bool, refusal: impl FnOnce() -> Refusal) -> Result<(), Refusal> {
    if holds { Ok(()) } else { Err(refusal()) }
}
