//! What is stored beside the data. A field's place is its name, so any change needs a new format.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use base64::prelude::{BASE64_STANDARD_NO_PAD, Engine};
use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use shoal_client::Attributes;
use uuid::Uuid;

use crate::checksum::{Algorithm, Checksum, Summary};
use crate::error::{Fault, Result, fault};

const ATTRIBUTE: &str = "s3";
/// It starts the attribute, and is also that of the object's data and omap.
const FORMAT: &str = "1:";
/// The data of a record that has no other. Listings take an empty object for a placeholder.
pub(super) const FILLER: Bytes = Bytes::from_static(b"\n");

/// Kept in one attribute, so that a stat reads it.
pub(crate) trait Record: Serialize + DeserializeOwned + Send {
    fn attribute(&self) -> [(String, String); 1] {
        let mut text = FORMAT.to_owned();
        BASE64_STANDARD_NO_PAD.encode_string(encode(self), &mut text);
        [(ATTRIBUTE.to_owned(), text)]
    }

    fn of(name: &str, attributes: &Attributes) -> Result<Option<Self>> {
        let Some(text) = attributes.get(ATTRIBUTE) else { return Ok(None) };
        let bytes = text.strip_prefix(FORMAT).and_then(|it| BASE64_STANDARD_NO_PAD.decode(it).ok());
        decode(name, &bytes.ok_or_else(|| unreadable(name))?).map(Some)
    }
}

/// Milliseconds since 1970. They are shown to clients, and decide nothing else.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Moment(pub u64);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Bucket {
    pub name: String,
    /// Never used again, even by a bucket of the same name.
    pub id: Uuid,
    pub created: Moment,
    pub location: Option<String>,
    /// Of new blobs.
    pub data_pool: Option<String>,
    /// A deletion is finding out whether it is empty.
    pub is_closing: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Head {
    pub key: String,
    pub modified: Moment,
    /// After a multipart upload, the MD5 is that of the parts' MD5s.
    pub summary: Summary,
    /// Zero unless a multipart upload made it.
    pub parts: u16,
    /// Whether the checksum is that of the parts' checksums.
    pub is_composite: bool,
    pub description: Description,
    /// With one, the head's data is the list of [`Piece`]s. Without, it is the object's bytes.
    pub blob: Option<Blob>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Blob {
    pub id: Uuid,
    /// Of its stripes, unless that is the pool of the records.
    pub pool: Option<String>,
}

/// What a client says about an object.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Description {
    /// As they came, user metadata included.
    pub headers: Vec<(String, String)>,
    pub tags: Vec<(String, String)>,
}

/// One part of a blob, in the stripes of one *run*: one attempt at uploading it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Piece {
    pub run: u64,
    pub size: u64,
    pub checksum: Option<Checksum>,
}

/// Its omap has its [`Part`]s.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Upload {
    pub key: String,
    /// Its id is also the upload's.
    pub blob: Blob,
    pub started: Moment,
    pub algorithm: Option<Algorithm>,
    pub is_composite: bool,
    pub description: Description,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Part {
    pub number: u16,
    pub run: u64,
    pub modified: Moment,
    pub summary: Summary,
}

/// Says which head has a blob, if any has.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Marker {
    pub blob: Blob,
    pub bucket: Uuid,
    pub key: String,
    pub state: State,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum State {
    /// Being uploaded. A marker is made so, and never becomes so.
    Open,
    /// No writer may begin to publish it. The head may have it, or a write may be on its way.
    Doubted,
    /// The head does not have it, and never will.
    Dead,
}

impl Record for Bucket {}
impl Record for Head {}
impl Record for Upload {}
impl Record for Marker {}

impl Head {
    pub(crate) fn etag(&self) -> String {
        hex::encode(self.summary.md5) + &self.suffix(true)
    }

    pub(crate) fn checksum_text(&self) -> Option<(Algorithm, String)> {
        let checksum = self.summary.checksum.as_ref()?;
        Some((checksum.algorithm, checksum.text() + &self.suffix(self.is_composite)))
    }

    fn suffix(&self, is_wanted: bool) -> String {
        if is_wanted && self.parts > 0 { format!("-{}", self.parts) } else { String::new() }
    }
}

impl Moment {
    pub(crate) fn now() -> Self {
        Self(UNIX_EPOCH.elapsed().map_or(0, |age| age.as_millis() as u64))
    }

    /// In whole seconds, as an HTTP date has it, so that listings and headers agree.
    pub(crate) fn time(self) -> SystemTime {
        UNIX_EPOCH + Duration::from_secs(self.0 / 1000)
    }
}

pub(super) fn encode(value: &(impl Serialize + ?Sized)) -> Vec<u8> {
    postcard::to_stdvec(value).expect("every record can be encoded")
}

pub(super) fn decode<T: DeserializeOwned>(name: &str, bytes: &[u8]) -> Result<T> {
    match postcard::take_from_bytes(bytes) {
        Ok((value, [])) => Ok(value),
        _ => Err(unreadable(name)),
    }
}

pub(super) fn unreadable(name: &str) -> Fault {
    fault!(
        InternalError,
        "the pool's object {name:?} is in no format that this gateway knows; a newer gateway or \
         another program wrote it"
    )
}
