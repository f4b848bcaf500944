//! The steward of a release. It holds no state, and the cluster serves and heals without it.
//!
//! `settings` applies what the release declares. `drains` decides which OSD pods may be evicted,
//! and `budget` tells Kubernetes.

mod budget;
mod drains;
mod settings;

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::{Context, Result};
use axum::Router;
use k8s_openapi::api::core::v1::Node;
use kube::api::ListParams;
use kube::{Client, ResourceExt};
use shoal_admin::Api;
use shoal_metrics::{Gauge, Registry};
use shoal_net::http::openapi::{Daemon, Operation, Routes};
use shoal_net::http::{ApiError, metrics};
use tokio::net::TcpListener;

pub use self::settings::Settings;

#[derive(Debug)]
pub struct StewardConfig {
    /// The name of the OSDs' StatefulSet, and of their disruption budget.
    pub osd_set: String,
    pub settings: Settings,
    pub listen: String,
}

/// Ends only with an error, and only at its start.
pub async fn run_steward(shoal: Api, config: StewardConfig) -> Result<()> {
    let StewardConfig { osd_set, settings, listen } = config;
    let client = crate::connect()?;
    let listener = TcpListener::bind(&listen).await;
    let listener = listener.with_context(|| format!("cannot listen on {listen}"))?;
    let registry = Registry::default();
    let ready = registry.gauge("shoal_steward_ready", "1 once its readiness probe succeeds.");
    let help = "Attempts to keep the OSDs' disruption budget that have failed.";
    let failures = registry.counter("shoal_steward_budget_failures_total", help);
    let serving = axum::serve(listener, routes(registry, ready.clone()));
    let applying = async {
        settings::apply_and_await_health(&shoal, &client, &osd_set, &settings).await;
        ready.set(1.0);
    };
    let keeping = budget::keep(&shoal, &client, &osd_set, failures);
    let (served, (), ()) = tokio::join!(serving, applying, keeping);
    Ok(served?)
}

/// A release that may not read nodes sees none. Its drains then take one OSD at a time.
async fn node_names(client: &Client, which: ListParams) -> Result<BTreeSet<String>> {
    match kube::Api::<Node>::all(client.clone()).list_metadata(&which).await {
        Err(kube::Error::Api(status)) if status.is_forbidden() => Ok(BTreeSet::new()),
        nodes => {
            Ok(nodes.context("cannot list the nodes")?.iter().map(ResourceExt::name_any).collect())
        }
    }
}

fn routes(registry: Registry, ready: Gauge) -> Router {
    let registry = Arc::new(registry);
    let scrape = move || std::future::ready(metrics(Registry::text(&[&registry])));
    let ready = move || {
        std::future::ready(match ready.get() > 0.0 {
            true => Ok("ok\n"),
            false => {
                Err(ApiError::unavailable("not_ready", "waiting for the cluster; see the log"))
            }
        })
    };
    let of_ready = Operation::readiness("It is once the release's settings are applied.");
    Routes::default()
        .get("/healthz", async || "ok\n", Operation::liveness())
        .get("/readyz", ready, of_ready.refuses(503, &["not_ready"]))
        .get("/metrics", scrape, Operation::metrics())
        .into_router(&Daemon {
            title: "Shoal steward",
            about: "The probes and metrics of the steward of a Helm release.",
            audiences: None,
        })
}
