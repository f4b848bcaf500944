//! What a gateway is given.

use std::time::Duration;

use anyhow::{Result, ensure};
use shoal_net::Credentials;
use shoal_protocol::api::PoolSettings;

/// A gateway answers these paths itself, so no bucket may have their names.
pub(crate) const RESERVED_NAMES: [&str; 4] = ["healthz", "readyz", "metrics", "openapi.json"];

pub struct GatewayConfig {
    pub listen: String,
    pub monitors: Vec<String>,
    pub credentials: Option<Credentials>,
    /// With neither this nor `credentials`, the gateway is open, and listens only on loopback.
    pub first_key: Option<FirstKey>,
    pub pool: String,
    /// What to make the pool with if it is absent. With none, the gateway waits for it.
    pub new_pool: Option<PoolSettings>,
    /// Made at the start, unless they exist.
    pub buckets: Vec<DeclaredBucket>,
    /// Where new buckets keep the data of large objects, if not in `pool`.
    pub data_pool: Option<String>,
    /// Under which a host's name starts with that of a bucket.
    pub domains: Vec<String>,
    pub max_requests: usize,
    /// How long stripes stay once no object has them and no transfer uses them.
    pub collect_after: Duration,
}

#[derive(Clone, Debug)]
pub struct DeclaredBucket {
    pub name: String,
    /// For its large objects from now on, whether or not the bucket is new.
    pub data_pool: Option<String>,
}

/// It may do everything, and is stored nowhere.
pub struct FirstKey {
    pub(crate) name: String,
    pub(crate) secret: String,
}

impl FirstKey {
    /// An error never quotes either.
    pub fn new(access_key: &str, secret_key: &str) -> Result<Self> {
        let secret_key = secret_key.trim_start_matches('\u{feff}');
        let (name, secret) = (access_key.trim_ascii(), secret_key.trim_ascii());
        validate_key_name(name)?;
        ensure!(
            (1..=1024).contains(&secret.len()) && secret.bytes().all(|it| it.is_ascii_graphic()),
            "a secret key is 1 to 1,024 ASCII letters, digits and punctuation, with no space"
        );
        Ok(Self { name: name.to_owned(), secret: secret.to_owned() })
    }
}

pub fn validate_key_name(name: &str) -> Result<()> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.@".contains(&byte);
    ensure!(
        (1..=128).contains(&name.len()) && name.bytes().all(is_plain),
        "an access key is 1 to 128 letters, digits or any of - _ . @"
    );
    Ok(())
}

pub fn validate_bucket_name(name: &str) -> Result<()> {
    ensure!(
        s3s::path::check_bucket_name(name),
        "a bucket's name is 3 to 63 lower-case letters, digits, dots and hyphens, starts and ends \
         with a letter or a digit, and is no IP address"
    );
    ensure!(!RESERVED_NAMES.contains(&name), "the gateway keeps the name {name} for itself");
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_from_a_file_may_have_a_byte_order_mark_and_a_line_end() {
        assert_eq!(FirstKey::new("key", "\u{feff}secret\r\n").unwrap().secret, "secret");
        assert!(FirstKey::new("key", "two\nlines").is_err() && FirstKey::new("a/b", "s").is_err());
    }
}
