//! The pools and options that a release declares.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use k8s_openapi::api::apps::v1::StatefulSet;
use kube::Client;
use kube::api::ListParams;
use shoal_admin::{Api, Method};
use shoal_protocol::api::{Applied, Health, PoolSettings, PoolView, Status};
use tokio::time::{Instant, sleep};

use crate::Remarks;

const SHARED_HOST_OPTION: &str = "mon_warn_on_shared_host";
const LOOK_INTERVAL: Duration = Duration::from_millis(300);
/// After a refusal, which only a change of the values or the cluster can end.
const REFUSAL_PAUSE: Duration = Duration::from_secs(5);
/// A cluster that is unwell must still be open to an upgrade.
const HEALTH_PATIENCE: Duration = Duration::from_secs(60);

#[derive(Debug, Default)]
pub struct Settings {
    pub pools: BTreeMap<String, PoolSettings>,
    /// `None` for the default.
    pub options: BTreeMap<String, Option<f64>>,
}

pub(super) async fn apply_and_await_health(
    shoal: &Api,
    client: &Client,
    osd_set: &str,
    settings: &Settings,
) {
    let mut remarks = Remarks::default();
    while let Err(error) = apply(shoal, client, settings).await {
        let is_refusal = shoal_admin::status_of(&error).is_some_and(|it| it.is_client_error());
        remarks.warn(format!("{error:#}"));
        sleep(if is_refusal { REFUSAL_PAUSE } else { LOOK_INTERVAL }).await;
    }
    tracing::info!(pools = settings.pools.len(), "the declared pools and options are applied");
    let applied = Instant::now();
    while let Err(error) = check_health(shoal, client, osd_set).await {
        if applied.elapsed() > HEALTH_PATIENCE {
            return tracing::warn!("no longer waiting for a healthy cluster: {error:#}");
        }
        sleep(LOOK_INTERVAL).await;
    }
    tracing::info!("the cluster is healthy");
}

async fn apply(shoal: &Api, client: &Client, settings: &Settings) -> Result<()> {
    let mut options = settings.options.clone();
    if !options.contains_key(SHARED_HOST_OPTION) {
        // With a single node, the warning would ask for what cannot be done.
        let is_alone = super::node_names(client, ListParams::default().limit(2)).await?.len() == 1;
        options.insert(SHARED_HOST_OPTION.to_owned(), is_alone.then_some(0.0));
    }
    for (name, value) in options {
        let path = format!("/v1/config/{name}");
        let applied: Result<Applied> = match value {
            Some(value) => shoal.put(&path, value).await,
            None => shoal.apply(Method::DELETE, &path).await,
        };
        applied.with_context(|| format!("cannot set the option {name}"))?;
    }
    for (name, pool) in &settings.pools {
        let made: Result<PoolView> = shoal.put(&format!("/v1/pools/{name}"), pool).await;
        made.with_context(|| format!("cannot make the pool {name} as it is declared"))?;
    }
    Ok(())
}

async fn check_health(shoal: &Api, client: &Client, osd_set: &str) -> Result<()> {
    let status: Status = shoal.get("/v1/status").await?;
    let codes: Vec<&str> = status.checks.iter().map(|check| &*check.code).collect();
    ensure!(status.health == Health::Ok, "{}", codes.join(", "));
    let set = kube::Api::<StatefulSet>::default_namespaced(client.clone()).get(osd_set).await?;
    let wanted = set.spec.and_then(|spec| spec.replicas).unwrap_or_default() as usize;
    ensure!(status.osds.up >= wanted, "{} of {wanted} OSDs are up", status.osds.up);
    Ok(())
}
