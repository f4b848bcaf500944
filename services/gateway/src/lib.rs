//! The S3 gateway. It keeps nothing of its own: buckets, keys and objects are all in one pool.
//!
//! `http` checks requests and their bodies around the s3s crate, `ops` gives each operation S3's
//! meaning, and `store` lays the results out over Shoal objects.

mod checksum;
mod config;
mod daemon;
mod error;
mod http;
mod metrics;
mod ops;
mod store;
mod tied;

pub use config::{
    DeclaredBucket, FirstKey, GatewayConfig, validate_bucket_name, validate_key_name,
};
pub use daemon::run;
pub use store::keys::{Grant, KeyRing};
