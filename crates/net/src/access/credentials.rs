//! What a daemon is given.

use std::path::PathBuf;
use std::sync::Arc;

use ring::{hkdf, hmac};
use shoal_map::{ClusterId, Epoch, TokenId};

use super::Secret;
use super::certificate::Certificate;
use super::keys::Claim;
use super::token::{self, Stub};

#[derive(Clone, Debug)]
pub struct Credentials {
    pub(crate) cluster_secret: Secret,
    admin_token: Option<Secret>,
    signing_key: hmac::Key,
    pub(super) certificate: Option<Arc<Certificate>>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum CredentialsError {
    #[error("the admin token is the same as the cluster secret; make another for it")]
    SameSecret,
    #[error("the admin token cannot be one that `shoal token create` made; make a random one")]
    MadeToken,
    /// The path is not quoted, since it may be the key itself.
    #[error("cannot use the file that {flag} names for HTTPS: {reason}")]
    Certificate { flag: &'static str, reason: String },
}

impl Credentials {
    pub fn new(
        cluster_secret: Secret,
        admin_token: Option<Secret>,
    ) -> Result<Self, CredentialsError> {
        match admin_token.as_ref().map(Secret::expose) {
            Some(it) if it == cluster_secret.expose() => return Err(CredentialsError::SameSecret),
            Some(it) if it.starts_with(token::PREFIX) => return Err(CredentialsError::MadeToken),
            _ => {}
        }
        let root = hkdf::Salt::new(hkdf::HKDF_SHA256, b"shoal1 tokens");
        let root = root.extract(cluster_secret.expose().as_bytes());
        let signing_key = root.expand(&[], hmac::HMAC_SHA256).expect("the key is short").into();
        Ok(Self { cluster_secret, admin_token, signing_key, certificate: None })
    }

    /// Serves HTTPS with these PEM files, and reads them again when they change.
    pub fn with_certificate(self, chain: PathBuf, key: PathBuf) -> Result<Self, CredentialsError> {
        Ok(Self { certificate: Some(Arc::new(Certificate::load(chain, key)?)), ..self })
    }

    /// The text of the token that `cluster` has had since `epoch`.
    pub fn token_text(&self, cluster: ClusterId, id: TokenId, epoch: Epoch) -> String {
        Stub { id, epoch }.sign(&self.signing_key, cluster)
    }

    /// The secret of the S3 key that has this seed. In an open cluster, the seed hides nothing.
    pub fn s3_secret(credentials: Option<&Self>, seed: &str) -> String {
        let Some(Self { signing_key, .. }) = credentials else { return seed.to_owned() };
        hex::encode(&hmac::sign(signing_key, format!("s3 key {seed}").as_bytes()).as_ref()[..20])
    }

    /// What a caller must know to be what it claims, if this daemon can tell.
    pub(super) fn secret_of(&self, claim: Claim, cluster: Option<ClusterId>) -> Option<String> {
        match claim {
            Claim::Daemon => Some(self.cluster_secret.expose().to_owned()),
            Claim::Admin => Some(self.admin_token.as_ref()?.expose().to_owned()),
            Claim::Token(stub) => Some(stub.sign(&self.signing_key, cluster?)),
        }
    }

    /// In constant time.
    pub(super) fn are_equal(&self, offered: &str, expected: &str) -> bool {
        let tag = hmac::sign(&self.signing_key, expected.as_bytes());
        hmac::verify(&self.signing_key, offered.as_bytes(), tag.as_ref()).is_ok()
    }
}
