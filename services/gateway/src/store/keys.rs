//! The keys that an operator makes. The pool has a seed for each, and not its secret.

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use futures_util::TryStreamExt;
use serde::{Deserialize, Serialize};
use shoal_admin::Api;
use shoal_client::{Error, Keys, Pool};
use shoal_protocol::api::NewS3Secret;

use super::lease::wait_out_leases;
use super::records::{FILLER, Record};
use super::{Store, found, names};
use crate::error::Result;
use crate::{validate_bucket_name, validate_key_name};

const MAX_BUCKETS: usize = 100;

/// What a key may do.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Grant {
    /// By name. With none, it is for every bucket.
    pub buckets: BTreeSet<String>,
    pub read_only: bool,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Key {
    pub seed: String,
    pub grant: Grant,
}

/// The keys of the gateways that use one pool.
pub struct KeyRing {
    api: Api,
    pool: Pool,
}

impl Record for Key {}

impl Grant {
    pub(crate) fn covers(&self, bucket: &str) -> bool {
        self.buckets.is_empty() || self.buckets.contains(bucket)
    }
}

impl KeyRing {
    pub fn new(api: Api, pool: Pool) -> Self {
        Self { api, pool }
    }

    /// Gives the secret key, which cannot be had again.
    pub async fn create(&self, access_key: &str, grant: Grant) -> anyhow::Result<String> {
        validate_key_name(access_key)?;
        grant.buckets.iter().try_for_each(|name| validate_bucket_name(name))?;
        ensure!(grant.buckets.len() <= MAX_BUCKETS, "a key lists at most {MAX_BUCKETS} buckets");
        let NewS3Secret { seed, secret } = self.api.post("/v1/s3-secrets").await?;
        let record = Key { seed, grant }.attribute();
        match self.pool.put(&name_of(access_key), FILLER).attributes(record).if_absent().await {
            Err(Error::ConditionFailed { .. }) => {
                bail!(
                    "there is a key {access_key} already; revoke it first, or choose another name"
                )
            }
            written => Ok(written.map(|_| secret)?),
        }
    }

    pub async fn list(&self) -> anyhow::Result<Vec<(String, Grant)>> {
        let (mut listed, mut keys) = (self.pool.list_all(Keys::with_prefix(names::KEYS)), vec![]);
        while let Some(object) = listed.try_next().await? {
            if let Some(key) = read(&self.pool, &object.name).await? {
                keys.push((object.name[names::KEYS.len()..].to_owned(), key.grant));
            }
        }
        Ok(keys)
    }

    /// Once it returns, no gateway lets a request begin with that key.
    pub async fn revoke(&self, access_key: &str) -> anyhow::Result<()> {
        validate_key_name(access_key)?;
        let deleted = found(self.pool.delete(&name_of(access_key)).await)?;
        wait_out_leases().await;
        deleted.map(drop).context(
            "there is no such key; `shoal s3-key ls` lists them, and a first key is changed by \
             restarting its gateway",
        )
    }
}

impl Store {
    pub(crate) async fn key(&self, access_key: &str) -> Result<Option<Arc<Key>>> {
        if let Some(key) = self.keys.get(access_key) {
            return Ok(Some(key));
        } else if validate_key_name(access_key).is_err() {
            return Ok(None);
        }
        let asked = shoal_daemon::now();
        let key = read(&self.pool, &name_of(access_key)).await?.map(Arc::new);
        Ok(key.inspect(|key| self.keys.keep(access_key, asked, key.clone())))
    }
}

async fn read(pool: &Pool, name: &str) -> Result<Option<Key>> {
    found(pool.stat(name).await)?.map_or(Ok(None), |it| Key::of(name, &it.attributes))
}

fn name_of(access_key: &str) -> String {
    [names::KEYS, access_key].concat()
}
