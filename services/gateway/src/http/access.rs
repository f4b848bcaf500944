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

use super::exchange::Exchange;
use super::vocabulary::{Needs, Operation};
use crate::config::RESERVED_NAMES;
use crate::error::{Fault, Result, fault, require};
use crate::store::Store;
use crate::{GatewayConfig, Grant};

/// How long a request waits for its turn.
const QUEUE_PATIENCE: Duration = Duration::from_secs(20);
/// For XML bodies that are larger than what each request may hold anyway.
const LARGE_XML_BYTES: usize = 16 << 20;

#[derive(Clone)]
pub(super) struct Access {
    store: Store,
    first_key: Option<(String, SecretKey)>,
    credentials: Option<Credentials>,
    is_open: bool,
    turns: Arc<Semaphore>,
    large_xml: Budget,
}

impl Access {
    pub(super) fn new(config: &GatewayConfig, is_open: bool, store: Store) -> Self {
        let first_key = config.first_key.as_ref();
        Self {
            store,
            first_key: first_key.map(|key| (key.name.clone(), key.secret.as_str().into())),
            credentials: config.credentials.clone(),
            is_open,
            turns: Arc::new(Semaphore::new(config.max_requests)),
            large_xml: Budget::new(LARGE_XML_BYTES),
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
        let grant = match cx.credentials() {
            Some(signer) => {
                // The name may have gone to another key since the signature was checked.
                let (secret, grant) = self.look_up(&signer.access_key).await?;
                (secret.expose() == signer.secret_key.expose()).then_some(grant)
            }
            None if self.is_open => Some(Grant::default()),
            None => return Err(fault!(AccessDenied, "the request is not signed")),
        };
        let grant = grant.ok_or_else(no_such_key)?;
        let operation = Operation::named(cx.s3_op().name());
        exchange.recognise(operation.as_ref().ok().copied());
        let operation = operation?;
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
        let key = cx.s3_path().get_object_key().unwrap_or_default();
        require!(!key.contains('\0'), InvalidURI, "a key cannot have a NUL");
        operation.check(&exchange.query, cx.headers())?;

        let turn = timeout(QUEUE_PATIENCE, self.turns.clone().acquire_owned()).await;
        let turn = turn.ok().and_then(|turn| turn.ok()).ok_or_else(|| {
            fault!(SlowDown, "this gateway has too many requests, and nothing changed; try again")
        })?;
        exchange
            .admit(grant, turn, cx.headers(), cx.credentials().map(|it| &it.secret_key))
            .await?;
        if operation.needs == Needs::WritingXml {
            // A completion's checksum is that of the object.
            let has_own_checksum = operation.name != "CompleteMultipartUpload";
            exchange.read_xml(cx.headers(), has_own_checksum, &self.large_xml).await?;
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
