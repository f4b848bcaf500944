//! The gateway's life.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use shoal_admin::{Api, StatusCode, status_of};
use shoal_net::{Dialer, Gate, http};
use shoal_protocol::api::PoolView;
use tokio::time::{sleep, timeout};

use crate::http::Front;
use crate::metrics::Metrics;
use crate::store::Store;
use crate::{GatewayConfig, validate_bucket_name};

/// For running requests to finish. It is within what Kubernetes gives a pod by default.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(20);
/// After this it takes requests anyway: one PG that is down must not keep them from all others.
const READY_PATIENCE: Duration = Duration::from_secs(20);
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

/// Runs a gateway until `shutdown`, or until it cannot go on, in which case the error says why.
pub async fn run(config: GatewayConfig, shutdown: impl Future<Output = ()> + Send) -> Result<()> {
    ensure!(!config.monitors.is_empty(), "a gateway needs a monitor's address; give --monitors");
    config.buckets.iter().try_for_each(|bucket| validate_bucket_name(&bucket.name))?;
    let is_open = config.first_key.is_none() && config.credentials.is_none();
    let listener = match http::bind_unadvertised(&config.listen, is_open).await {
        Err(http::BindError::NotLoopback(address)) => bail!(
            "{address} is not a loopback address, and a gateway with no key is open to whoever can \
             reach it; listen on 127.0.0.1, or give it --s3-access-key and --s3-secret-key"
        ),
        bound => bound?,
    };
    tracing::info!(address = %listener.local_addr()?, pool = config.pool, is_open, "gateway starting");

    let api = Api::new(Dialer::of_daemon(config.credentials.as_ref()), config.monitors.clone());
    let metrics = Arc::new(Metrics::new());
    let pools = (&*config.pool, config.data_pool.clone());
    let store = Store::new(api.client().clone(), pools, config.collect_after, metrics.clone());
    let gate = Gate::without_tokens(config.credentials.clone(), vec![config.listen.clone()]);
    let front = Front::new(&config, is_open, store.clone(), gate.clone(), metrics);
    let working = async {
        let pool = persist(|| make_pool(&config, &api)).await?;
        ensure!(
            pool.erasure.is_none(),
            "the pool {} is erasure-coded, and a gateway's records need a replicated one; give it as \
             --s3-data-pool, and another as --s3-pool",
            pool.name
        );
        persist(|| find_data_pools(&config, &api)).await?;
        let becoming_ready = async {
            let mut preparing = pin!(persist(|| make_buckets(&config, &store)));
            let prepared = timeout(READY_PATIENCE, &mut preparing).await;
            front.is_ready.store(true, Ordering::Relaxed);
            tracing::info!("ready");
            match prepared {
                Ok(prepared) => prepared,
                Err(_) => preparing.await,
            }
        };
        tokio::try_join!(becoming_ready, store.collect::<Result<()>>()).map(drop)
    };
    let router = front.clone().into_router();
    tokio::select! {
        () = http::serve_unguarded(listener, router, gate, SHUTDOWN_GRACE, shutdown) => Ok(()),
        failure = working => failure,
    }
}

/// Waits for the cluster for as long as it takes, unless that refuses the gateway's settings.
async fn persist<T, F: Future<Output = Result<T>>>(attempt: impl Fn() -> F) -> Result<T> {
    let (mut pause, mut last_cause) = (FIRST_PAUSE, String::new());
    loop {
        let error = match attempt().await {
            Err(error) if status_of(&error) != Some(StatusCode::BAD_REQUEST) => error,
            outcome => return outcome,
        };
        let cause = format!("{error:#}");
        if cause != last_cause {
            tracing::warn!(cause, "waiting for the cluster");
        }
        sleep(pause).await;
        (pause, last_cause) = (LONGEST_PAUSE.min(pause * 2), cause);
    }
}

async fn make_pool(config: &GatewayConfig, api: &Api) -> Result<PoolView> {
    let path = format!("/v1/pools/{}", config.pool);
    match (api.get::<PoolView>(&path).await, &config.new_pool) {
        (Err(error), Some(settings)) if status_of(&error) == Some(StatusCode::NOT_FOUND) => {
            let made = api.put::<PoolView>(&path, settings).await;
            made.with_context(|| format!("cannot make the pool {}", config.pool))
        }
        (found, _) => found,
    }
}

/// So that a misspelt name is never stored in a bucket.
async fn find_data_pools(config: &GatewayConfig, api: &Api) -> Result<()> {
    for pool in config.buckets.iter().flat_map(|it| &it.data_pool).chain(&config.data_pool) {
        let found = api.get::<PoolView>(&format!("/v1/pools/{pool}")).await;
        found.with_context(|| format!("cannot find the data pool {pool}"))?;
    }
    Ok(())
}

async fn make_buckets(config: &GatewayConfig, store: &Store) -> Result<()> {
    for bucket in &config.buckets {
        store.declare_bucket(&bucket.name, bucket.data_pool.as_ref()).await?;
    }
    Ok(store.answers().await?)
}
