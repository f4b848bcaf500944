//! Who is calling, and what they may do.
//!
//! Shoal's own callers prove who they are in the TLS handshake ([`keys`]), and others send a token
//! with each request. Either way the [`Gate`] makes a [`Caller`] of them.

pub(crate) mod caller;
mod certificate;
mod credentials;
pub(crate) mod entry;
pub(crate) mod gate;
pub(crate) mod keys;
mod pages;
mod secret;
mod token;

pub use caller::{Audience, Caller};
pub use credentials::{Credentials, CredentialsError};
pub use gate::{Gate, Premises};
pub use secret::{Secret, SecretError};
