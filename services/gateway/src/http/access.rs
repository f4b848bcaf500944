//! Who may do what, and how many at once.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use s3s::S3Result;
use s3s::access::{S3Access, S3AccessContext};
use s3s::auth::{S3Auth, SecretKey};
use shoal_net::{Budget, Credentials};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::exchange::{Exchange, Signer};
use super::vocabulary::{Needs, Operation};
use super::{Claims, xml};
use crate::config::RESERVED_NAMES;
use crate::error::{Fault, Result, fault, require};
use crate::store::Store;
use crate::{GatewayConfig, Grant};

/// How long a request waits for its turn.
pub(super) const QUEUE_PATIENCE: Duration = Duration::from_secs(20);

#[derive(Clone)]
pub(super) struct Access {
    store: Store,
    first_key: Option<(String, SecretKey)>,
    credentials: Option<Credentials>,
    turns: Arc<Semaphore>,
    large_xml: Budget,
}

impl Access {
    pub(super) fn new(config: &GatewayConfig, store: Store) -> Self {
        let first_key = config.first_key.as_ref();
        Self {
            store,
            first_key: first_key.map(|key| (key.name.clone(), key.secret.as_str().into())),
            credentials: config.credentials.clone(),
            turns: Arc::new(Semaphore::new(config.max_requests)),
            large_xml: Budget::new(xml::SHARED_BYTES),
        }
    }

    async fn look_up(&self, access_key: &str) -> Result<(SecretKey, Grant)> {
        if let Some((_, secret)) = self.first_key.as_ref().filter(|(it, _)| it == access_key) {
            return Ok((secret.clone(), Grant::default()));
        }
        let key = self.store.key(access_key).await?.ok_or_else(no_such_key)?;
        let secret = Credentials::s3_secret(self.credentials.as_ref(), &key.seed);
        Ok((secret.into(), key.grant.clone()))
    }

    async fn admit(&self, cx: &S3AccessContext<'_>, exchange: &Exchange) -> Result {
        let operation = Operation::named(cx.s3_op().name())?;
        exchange.operation.get_or_init(|| operation);
        let turn = timeout(QUEUE_PATIENCE, self.turns.clone().acquire_owned()).await;
        let turn = turn.ok().and_then(|turn| turn.ok()).ok_or_else(Fault::too_busy)?;
        let grant = match &exchange.signer {
            // It may have been revoked while it waited, and its name may have gone to another.
            Some(Signer { key, .. }) => match self.look_up(&key.access_key).await? {
                (secret, grant) if secret.expose() == key.secret_key.expose() => grant,
                _ => return Err(no_such_key()),
            },
            None => Grant::default(),
        };
        if let Some(bucket) = cx.s3_path().get_bucket_name() {
            require!(grant.covers(bucket), AccessDenied, "this key is not for the bucket {bucket}");
            require!(
                !RESERVED_NAMES.contains(&bucket),
                InvalidBucketName,
                "the gateway keeps the name {bucket} for itself"
            );
        }
        require!(
            !grant.read_only || operation.needs == Needs::Reading,
            AccessDenied,
            "this key may only read"
        );
        let (key, headers) = (cx.s3_path().get_object_key().unwrap_or_default(), &exchange.headers);
        require!(!key.contains('\0'), InvalidURI, "a key cannot have a NUL");
        operation.check(&exchange.query, headers)?;
        exchange.admit(grant, turn).await?;
        if operation.needs == Needs::WritingXml {
            let claims = match operation.name {
                // Its checksum is that of the object.
                "CompleteMultipartUpload" => Claims::of_md5(headers)?,
                _ => Claims::of(headers)?,
            };
            let mut payload = exchange.payload().await;
            exchange.set_xml(xml::read(&mut payload, claims, headers, &self.large_xml).await?);
        }
        Ok(())
    }
}

#[async_trait]
impl S3Auth for Access {
    async fn get_secret_key(&self, access_key: &str) -> S3Result<SecretKey> {
        Ok(self.look_up(access_key).await?.0)
    }
}

#[async_trait]
impl S3Access for Access {
    async fn check(&self, cx: &mut S3AccessContext<'_>) -> S3Result<()> {
        let exchange = Exchange::of(cx.extensions_mut());
        Ok(self.admit(cx, &exchange).await?)
    }
}

fn no_such_key() -> Fault {
    fault!(InvalidAccessKeyId, "there is no such access key; it may have been revoked")
}
