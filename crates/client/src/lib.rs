//! The Rust client for Shoal.
//!
//! It follows the osdmap, sends each call straight to the primary OSD of its object, and sends it
//! again when the cluster changes. A write is applied once however often it is sent.
//!
//! ```no_run
//! use shoal_client::{Client, Error, Keys};
//!
//! # async fn example() -> Result<(), Error> {
//! let client = Client::new(vec!["127.0.0.1:6789".to_owned()]);
//! let pool = client.pool("data");
//!
//! let written = pool.put("notes/today", "hello").attribute("author", "ada").if_absent().await?;
//! pool.append("notes/today", ", world").if_version(written.version).await?;
//! assert_eq!(pool.get("notes/today").await?.data, "hello, world");
//!
//! for object in pool.list(Keys::with_prefix("notes/")).await?.entries {
//!     println!("{} has {} bytes", object.name, object.size);
//! }
//! # Ok(())
//! # }
//! ```
//!
//! A cluster that has credentials needs [`Client::with_token`].
//!
//! Any call may be cancelled by dropping its future. A cancelled write is applied wholly or not
//! at all. Calls that overlap may take effect in any order.

mod client;
mod driver;
mod error;
mod pool;
#[cfg(test)]
mod tests;
mod types;
pub mod write;

pub use bytes::Bytes;
pub use client::Client;
pub use error::Error;
pub use pool::Pool;
pub use shoal_map::{ClusterId, PgId, Version};
pub use shoal_net::{Dialer, Secret, SecretError, Tunnel};
pub use shoal_protocol::client::{Condition, Versions};
pub use shoal_protocol::object::{
    Attributes, ByteRange, MAX_NAME_BYTES, MAX_OBJECT_BYTES, MAX_PAGE_ENTRIES,
};
pub use types::{Keys, ListedObject, Metadata, Object, OmapEntry, Page, Written};
