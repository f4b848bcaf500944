//! The JSON bodies of the HTTP API. Fields may be added, but never renamed or removed.

mod cluster;
mod error;
mod insight;
mod monitors;
mod osd;
mod tokens;

pub use cluster::*;
pub use error::*;
pub use insight::*;
pub use monitors::*;
pub use osd::*;
pub use tokens::*;
