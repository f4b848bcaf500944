//! The JSON bodies of the HTTP API. Fields may be added, but never renamed or removed.

mod cluster;
mod error;
mod osd;

pub use cluster::*;
pub use error::*;
pub use osd::*;
