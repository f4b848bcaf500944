//! What an operator does about lost OSDs, placement, priorities and damage.

mod damage;
mod flags;
mod loss;
mod placement;
mod refusals;

use serde_json::json;
use shoal_map::OsdId;
use shoal_protocol::api::{HealthCheck, PgQuery, Status};

use crate::harness::{Cluster, eventually, only_if};

/// The first PG of the pool.
const PG: &str = "1.0";

/// With one PG, on `placed`, which serves with a single copy.
async fn with_one_pg(osds: usize, placed: &[u32]) -> Cluster {
    let cluster = Cluster::without_pool(1, osds).await;
    cluster.set_pool(json!({"size": placed.len(), "min_size": 1, "pg_num": 1})).await;
    place(&cluster, PG, placed).await;
    cluster.clean().await;
    cluster
}

async fn place(cluster: &Cluster, pg: &str, osds: &[u32]) {
    cluster.change(&format!("PUT /v1/pgs/{pg}/upmap"), json!({"osds": osds})).await;
}

/// Runs a command that must succeed.
async fn order(cluster: &Cluster, line: &str) -> String {
    cluster.run(line).await.text()
}

async fn pg_where(cluster: &Cluster, pg: &str, holds: impl Fn(&PgQuery) -> bool) -> PgQuery {
    eventually("the PG to come to this", async || {
        let query = cluster.monitor().try_get(&format!("/v1/pgs/{pg}")).await?;
        only_if(query, &holds).map_err(|query| format!("{query:?}"))
    })
    .await
}

async fn pg_in(cluster: &Cluster, pg: &str, condition: &str) -> PgQuery {
    pg_where(cluster, pg, |pg| pg.state.split('+').any(|it| it == condition)).await
}

async fn health_where(cluster: &Cluster, holds: impl Fn(&[HealthCheck]) -> bool) {
    eventually("health to come to this", async || {
        let status: Status = cluster.monitor().try_get("/v1/status").await?;
        only_if(status.checks, |checks| holds(checks)).map_err(|checks| format!("{checks:?}"))
    })
    .await;
}

async fn health_says(cluster: &Cluster, code: &str, text: &str) {
    let says = |it: &HealthCheck| it.code == code && it.detail.iter().any(|it| it.contains(text));
    health_where(cluster, |checks| checks.iter().any(says)).await;
}

fn ids(osds: &[u32]) -> Vec<OsdId> {
    osds.iter().copied().map(OsdId).collect()
}
