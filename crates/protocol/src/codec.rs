//! Turns messages into bytes and back without copying their payloads.
//!
//! A message becomes a small postcard *body* and a list of *attachments*, which are its large
//! payloads as they are. serde has no channel for that list, so it goes through a thread-local
//! for the length of one call.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::fmt;
use std::ops::Deref;

use bytes::Bytes;
use serde::de::{DeserializeOwned, Error as _};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// Below this, a copy costs less than another slice in a vectored write.
const MIN_ATTACHMENT_BYTES: usize = 2048;
const USUAL_BODY_BYTES: usize = 128;

thread_local! {
    static ATTACHMENTS: RefCell<Option<VecDeque<Bytes>>> = const { RefCell::new(None) };
}

/// Object data within a message.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Payload(pub Bytes);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Encoded {
    pub body: Bytes,
    pub attachments: Vec<Bytes>,
}

#[derive(Debug, thiserror::Error)]
pub enum DecodeError {
    #[error("malformed message: {0}")]
    Malformed(#[from] postcard::Error),
    #[error("malformed message: bytes are left over at its end")]
    LeftOver,
}

pub fn encode<T: Serialize>(message: &T) -> Encoded {
    let fill = || postcard::to_extend(message, Vec::with_capacity(USUAL_BODY_BYTES));
    let (body, attachments) = with_attachments(VecDeque::new(), fill);
    let body = body.expect("every message has a postcard form");
    Encoded { body: body.into(), attachments: attachments.into() }
}

pub fn decode<T: DeserializeOwned>(encoded: Encoded) -> Result<T, DecodeError> {
    let Encoded { body, attachments } = encoded;
    let (result, unused) =
        with_attachments(attachments.into(), || postcard::take_from_bytes(&body));
    let (message, rest) = result?;
    if rest.is_empty() && unused.is_empty() { Ok(message) } else { Err(DecodeError::LeftOver) }
}

fn with_attachments<R>(list: VecDeque<Bytes>, work: impl FnOnce() -> R) -> (R, VecDeque<Bytes>) {
    let outer = ATTACHMENTS.replace(Some(list));
    let result = work();
    (result, ATTACHMENTS.replace(outer).unwrap_or_default())
}

/// `None` stands for the next attachment. Outside [`encode`], a payload is always inline.
impl Serialize for Payload {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let attach = |list: &mut VecDeque<Bytes>| list.push_back(self.0.clone());
        let attached = self.len() >= MIN_ATTACHMENT_BYTES
            && ATTACHMENTS.with_borrow_mut(|list| list.as_mut().map(attach).is_some());
        (!attached).then_some(&self.0).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Payload {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Option::<Bytes>::deserialize(deserializer)?
            .or_else(|| ATTACHMENTS.with_borrow_mut(|list| list.as_mut()?.pop_front()))
            .map(Self)
            .ok_or_else(|| D::Error::custom("an attachment is missing"))
    }
}

impl Deref for Payload {
    type Target = Bytes;

    fn deref(&self) -> &Bytes {
        &self.0
    }
}

impl<T: Into<Bytes>> From<T> for Payload {
    fn from(bytes: T) -> Self {
        Self(bytes.into())
    }
}

impl fmt::Debug for Payload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "<{} bytes>", self.len())
    }
}
