//! `shoal pool`.

use anyhow::{Context, Result, bail};
use clap::Subcommand;
use serde_json::json;
use shoal_admin::{Api, Method};
use shoal_map::Erasure;
use shoal_protocol::api::{PgSummary, PoolSettings, PoolView};

use super::show_applied;
use crate::cli::examples;
use crate::output::{Format, bytes, count, table};
use crate::parse;

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Create a pool
    #[command(after_help = examples!(
        "shoal pool create photos",
        "shoal pool create scratch --size 2 --min-size 1 --pg-num 64",
        "shoal pool create archive --erasure 4+2",
    ))]
    Create {
        /// Letters, digits, '-', '_' and '.'
        #[arg(value_parser = parse::pool_name)]
        name: String,
        /// Copies of each object [default: 3]
        #[arg(long)]
        size: Option<u8>,
        /// In place of copies, K data shards and M parity shards
        #[arg(long, value_name = "K+M", value_parser = parse::erasure, conflicts_with = "size")]
        erasure: Option<Erasure>,
        /// Copies or shards below which a PG serves nothing [default: 2, or K+1]
        #[arg(long)]
        min_size: Option<u8>,
        /// Placement groups [default: 32]
        #[arg(long)]
        pg_num: Option<u32>,
        /// From -10 to 10; a higher one recovers first [default: 0]
        #[arg(long, allow_negative_numbers = true)]
        recovery_priority: Option<i8>,
    },
    /// List the pools
    #[command(after_help = examples!("shoal pool ls"))]
    Ls,
    /// Show a pool's settings
    #[command(after_help = examples!("shoal pool get photos"))]
    Get {
        /// The pool
        #[arg(value_parser = parse::pool_name)]
        name: String,
    },
    /// Change one of a pool's settings
    #[command(after_help = examples!("shoal pool set photos size 4"))]
    Set {
        /// The pool
        #[arg(value_parser = parse::pool_name)]
        name: String,
        /// What to change
        #[arg(value_parser = ["size", "min_size", "pg_num", "recovery_priority"])]
        setting: String,
        /// Its new value
        #[arg(allow_negative_numbers = true)]
        value: i64,
    },
    /// Delete a pool and every object in it
    #[command(after_help = examples!(
        "shoal pool rm scratch    # says what would be lost",
        "shoal pool rm scratch --confirm",
    ))]
    Rm {
        /// The pool
        #[arg(value_parser = parse::pool_name)]
        name: String,
        /// Really delete it
        #[arg(long)]
        confirm: bool,
    },
}

impl Command {
    pub(super) async fn run(self, api: &Api, format: Format) -> Result<()> {
        let route = |name: &str| format!("/v1/pools/{name}");
        let pool: PoolView = match self {
            Self::Create { name, size, erasure, min_size, pg_num, recovery_priority } => {
                let settings = PoolSettings { size, min_size, pg_num, recovery_priority, erasure };
                // The same route changes a pool that exists, which `create` must never do.
                let pools: Vec<PoolView> = api.get("/v1/pools").await?;
                if pools.iter().any(|pool| pool.name == name && !agrees(pool, &settings)) {
                    bail!("pool {name} exists with other settings; see `shoal pool get {name}`");
                }
                api.put(&route(&name), settings).await?
            }
            Self::Ls => {
                let pools: Vec<PoolView> = api.get("/v1/pools").await?;
                return format.show(&pools, |pools| describe(pools));
            }
            Self::Get { name } => api.get(&route(&name)).await?,
            Self::Set { name, setting, value } => {
                let settings: PoolSettings = serde_json::from_value(json!({&setting: value}))
                    .with_context(|| format!("{value} is out of range for {setting}"))?;
                // Nor must `set` create one.
                api.get::<PoolView>(&route(&name)).await?;
                api.put(&route(&name), settings).await?
            }
            Self::Rm { name, confirm: false } => {
                let held = contents(api, &api.get(&route(&name)).await?).await?;
                bail!(
                    "deleting pool {name} would destroy {held}, for good\n\
                     To do so: `shoal pool rm {name} --confirm`"
                );
            }
            Self::Rm { name, confirm: true } => {
                let applied = api.apply(Method::DELETE, &(route(&name) + "?confirm=true")).await?;
                return show_applied(format, &applied, &format!("Pool {name} is deleted"));
            }
        };
        format.show(&pool, |pool| describe(std::slice::from_ref(pool)))
    }
}

pub(super) fn describe(pools: &[PoolView]) -> String {
    let rows = pools.iter().map(|pool| {
        [
            pool.id.to_string(),
            pool.name.clone(),
            pool.erasure.map_or(pool.size.to_string(), |Erasure { k, m }| format!("{k}+{m}")),
            pool.min_size.to_string(),
            pool.pg_num.to_string(),
            pool.recovery_priority.to_string(),
        ]
    });
    table(["ID", "NAME", "SIZE", "MIN_SIZE", "PG_NUM", "RECOVERY_PRIORITY"], rows)
}

fn agrees(pool: &PoolView, settings: &PoolSettings) -> bool {
    settings.erasure == pool.erasure
        && settings.size.is_none_or(|size| size == pool.size)
        && settings.min_size.is_none_or(|min_size| min_size == pool.min_size)
        && settings.pg_num.is_none_or(|pg_num| pg_num == pool.pg_num)
        && settings.recovery_priority.is_none_or(|priority| priority == pool.recovery_priority)
}

async fn contents(api: &Api, pool: &PoolView) -> Result<String> {
    let mut pgs: Vec<PgSummary> = api.get("/v1/pgs").await?;
    pgs.retain(|pg| pg.pgid.starts_with(&format!("{}.", pool.id)));
    let objects: u64 = pgs.iter().map(|pg| pg.objects).sum();
    let size = bytes(pgs.iter().map(|pg| pg.bytes).sum());
    Ok(format!("all that it holds ({}, {size} at the last report)", count(objects, "object")))
}
