//! `shoal snapshot`.

use anyhow::{Result, anyhow};
use clap::{Args, Subcommand};
use serde_json::json;
use shoal_admin::{Api, Method};
use shoal_client::Error;
use shoal_map::Snapshot;

use super::show_applied;
use crate::cli::examples;
use crate::objects::{InPool, about};
use crate::output::{Format, table};
use crate::parse;

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Keep a pool as it is now
    #[command(after_help = examples!(
        "shoal snapshot create monday --pool photos",
        "shoal get cat.jpg --pool photos --snapshot monday",
    ))]
    Create(Named),
    /// List a pool's snapshots, oldest first
    #[command(after_help = examples!("shoal snapshot ls --pool photos"))]
    Ls(InPool),
    /// Remove a snapshot; its space comes back in the background
    #[command(after_help = examples!("shoal snapshot rm monday --pool photos"))]
    Rm(Named),
    /// Make objects as a snapshot has them, which deletes those that it lacks
    #[command(after_help = examples!("shoal snapshot rollback monday cat.jpg --pool photos"))]
    Rollback {
        #[command(flatten)]
        snapshot: Named,
        /// The objects, which are rolled back in turn
        #[arg(required = true, value_parser = parse::object_name)]
        objects: Vec<String>,
    },
}

#[derive(Args)]
pub(crate) struct Named {
    /// The snapshot: letters, digits, '-', '_' and '.'
    #[arg(value_parser = parse::snapshot_name)]
    name: String,
    #[command(flatten)]
    pool: InPool,
}

impl Command {
    pub(super) async fn run(self, api: &Api, format: Format) -> Result<()> {
        match self {
            Self::Create(snapshot) => snapshot.change(api, format, Method::PUT, "exists").await,
            Self::Rm(snapshot) => snapshot.change(api, format, Method::DELETE, "is removed").await,
            Self::Ls(pool) => {
                let all: Vec<Snapshot> = api.get(&route(&pool)).await?;
                format.show(&all, |all| {
                    let rows = all.iter().map(|it| [it.name.clone(), it.epoch.to_string()]);
                    table(["NAME", "EPOCH"], rows)
                })
            }
            Self::Rollback { snapshot: Named { name: snapshot, pool }, objects } => {
                let pool = pool.connect(api).await?;
                for name in &objects {
                    pool.rollback(name, &snapshot).await.map_err(|error| match error {
                        Error::NotFound => anyhow!(
                            "neither pool {} nor its snapshot {snapshot} has an object {name:?}",
                            pool.name()
                        ),
                        error => about(&pool, name)(error),
                    })?;
                }
                format.show(&json!({"rolled_back": objects}), |_| String::new())
            }
        }
    }
}

impl Named {
    async fn change(self, api: &Api, format: Format, method: Method, result: &str) -> Result<()> {
        let Self { name, pool } = self;
        let applied = api.apply(method, &format!("{}/{name}", route(&pool))).await?;
        show_applied(format, &applied, &format!("Snapshot {name} of pool {} {result}", pool.name()))
    }
}

fn route(pool: &InPool) -> String {
    format!("/v1/pools/{}/snapshots", pool.name())
}
