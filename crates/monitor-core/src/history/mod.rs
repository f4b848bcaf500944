//! The retained osdmaps, for people: what caused each epoch, and how two epochs differ.

mod diff;
mod events;

use shoal_map::{Epoch, MapHistory, OsdMap};

pub use self::diff::diff;
pub use self::events::{MAX_EVENTS, events};
use crate::RequestError;

pub fn map_at(history: &MapHistory, epoch: Epoch) -> Result<OsdMap, RequestError> {
    let (oldest, latest) = (history.oldest().epoch(), history.latest().epoch());
    history.at(epoch).ok_or(RequestError::NoSuchEpoch { epoch, oldest, latest })
}
