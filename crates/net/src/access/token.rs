//! The text of a token that the cluster has made: `shoal1_ID_EPOCH_SIGNATURE`.
//!
//! Any daemon can work the signature out again, so none has to store it.

use std::fmt;

use ring::hmac;
use shoal_map::{ClusterId, Epoch, TokenId};

pub(super) const PREFIX: &str = "shoal1_";

/// The part of a token that is no secret.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Stub {
    pub(crate) id: TokenId,
    /// Of a map that has the token. It tells a revoked token from one that is still on its way.
    pub(crate) epoch: Epoch,
}

impl Stub {
    pub(super) fn parse(text: &str) -> Option<Self> {
        let (id, epoch) = text.strip_prefix(PREFIX)?.split_once('_')?;
        Some(Self { id: id.parse().ok()?, epoch: Epoch(epoch.parse().ok()?) })
    }

    pub(super) fn of_token(text: &str) -> Option<Self> {
        Self::parse(text.rsplit_once('_')?.0)
    }

    /// The whole token. It is no use in another cluster, even one with the same secret.
    pub(super) fn sign(self, key: &hmac::Key, cluster: ClusterId) -> String {
        let signature = hmac::sign(key, format!("{self} of {cluster}").as_bytes());
        format!("{self}_{}", hex::encode(signature))
    }
}

impl fmt::Display for Stub {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{PREFIX}{}_{}", self.id, self.epoch.0)
    }
}
