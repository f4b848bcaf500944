//! The commands on objects, which go through the client crate.

mod get;
mod listing;
mod metadata;
mod put;
pub(crate) mod scan;
mod target;
pub(crate) mod transfer;

use anyhow::{Result, anyhow};
use clap::{Args, Subcommand};
use serde_json::json;
use shoal_client::{Condition, Error, Pool, Version, Versions, Written};
use shoal_map::ParseIdError;

use crate::cli::examples;
use crate::output::{Format, bytes, for_stdout, shell_word};
use crate::{local, parse};
use shoal_admin::Api;

#[derive(Subcommand)]
pub(crate) enum Command {
    Put(put::Put),
    Get(get::Get),
    Ls(listing::Ls),
    /// Delete objects
    #[command(after_help = examples!("shoal rm greeting", "shoal rm -p photos cat.jpg dog.jpg"))]
    Rm {
        /// The objects, which are deleted in turn
        #[arg(required = true, value_parser = parse::object_name)]
        names: Vec<String>,
        /// Only if the object is at this version
        #[arg(long, value_name = "VERSION", value_parser = version)]
        if_match: Option<Version>,
        #[command(flatten)]
        pool: InPool,
    },
    /// Show an object's size, version and attributes
    #[command(after_help = examples!("shoal stat greeting"))]
    Stat(ToRead),
    /// Read and change an object's attributes
    #[command(subcommand)]
    #[command(after_help = examples!("shoal attr set cat.jpg owner=ada", "shoal attr ls cat.jpg"))]
    Attr(metadata::Attr),
    /// Read and change an object's ordered map of keys and values
    #[command(subcommand)]
    #[command(after_help = examples!("shoal omap set index ada=1815", "shoal omap ls index"))]
    Omap(metadata::Omap),
}

#[derive(Args)]
pub(crate) struct InPool {
    /// The pool
    #[arg(short, long, default_value = local::POOL, value_parser = parse::pool_name)]
    pool: String,
}

#[derive(Args)]
pub(crate) struct Named {
    /// The object
    #[arg(value_parser = parse::object_name)]
    name: String,
    #[command(flatten)]
    pool: InPool,
}

#[derive(Args)]
pub(crate) struct InSnapshot {
    /// Read the pool as this snapshot has it
    #[arg(long, value_name = "NAME", value_parser = parse::snapshot_name)]
    snapshot: Option<String>,
}

#[derive(Args)]
pub(crate) struct ToRead {
    #[command(flatten)]
    object: Named,
    #[command(flatten)]
    snapshot: InSnapshot,
}

impl Command {
    pub(crate) async fn run(self, api: &Api, format: Format) -> Result<()> {
        match self {
            Self::Put(command) => command.run(api, format).await,
            Self::Get(command) => command.run(api, format).await,
            Self::Ls(command) => command.run(api, format).await,
            Self::Rm { names, if_match, pool } => {
                let pool = pool.connect(api).await?;
                for name in &names {
                    let delete = pool.delete(name).condition(condition(if_match, false));
                    delete.await.map_err(about(&pool, name))?;
                }
                format.show(&json!({"deleted": names}), |_| String::new())
            }
            Self::Stat(object) => metadata::stat(object, api, format).await,
            Self::Attr(command) => command.run(api, format).await,
            Self::Omap(command) => command.run(api, format).await,
        }
    }
}

impl InPool {
    pub(crate) fn name(&self) -> &str {
        &self.pool
    }

    pub(crate) async fn connect(&self, api: &Api) -> Result<Pool> {
        connect(api, &self.pool).await
    }
}

impl InSnapshot {
    fn of(&self, pool: Pool) -> Pool {
        self.snapshot.iter().fold(pool, |pool, snapshot| pool.at_snapshot(snapshot))
    }
}

impl ToRead {
    async fn connect(self, api: &Api) -> Result<(Pool, String)> {
        let (pool, name) = self.object.connect(api).await?;
        Ok((self.snapshot.of(pool), name))
    }
}

impl Named {
    async fn connect(self, api: &Api) -> Result<(Pool, String)> {
        Ok((self.pool.connect(api).await?, self.name))
    }
}

pub(crate) async fn connect(api: &Api, pool: &str) -> Result<Pool> {
    api.require_monitor().await?;
    Ok(api.client().pool(pool))
}

/// Says which object an error is about.
pub(crate) fn about(pool: &Pool, name: &str) -> impl FnOnce(Error) -> anyhow::Error {
    let flags = flags_for(pool);
    let place = pool.snapshot().map(|it| format!("snapshot {it} of ")).unwrap_or_default();
    move |error| match (error, pool.name()) {
        (Error::NotFound, pool) => {
            anyhow!(
                "{place}pool {pool} has no object {name:?}; `shoal ls {flags}` lists its objects"
            )
        }
        (error @ (Error::NoSuchPool(_) | Error::NoSuchSnapshot(_) | Error::Unauthorized(_)), _) => {
            error.into()
        }
        (error @ Error::ConditionFailed { .. }, pool) => {
            anyhow!(
                "{name:?} is unchanged, as {error}; see `shoal stat --pool {pool} {}`",
                shell_word(name)
            )
        }
        (error, _) => anyhow!("{name:?}: {error}"),
    }
}

/// Those with which another command reads the same objects.
fn flags_for(pool: &Pool) -> String {
    let snapshot = pool.snapshot().map(|it| format!(" --snapshot {it}")).unwrap_or_default();
    format!("--pool {}{snapshot}", pool.name())
}

/// With or without the quotes of an `ETag`.
fn version(text: &str) -> Result<Version, ParseIdError> {
    text.trim_matches('"').parse()
}

fn condition(if_match: Option<Version>, if_absent: bool) -> Condition {
    Condition {
        if_match: if_match.map(|version| Versions::OneOf(vec![version])),
        if_none_match: if_absent.then_some(Versions::Any),
    }
}

/// The start of the names of a folder's files.
fn folder_prefix(name: &str) -> String {
    if name.is_empty() || name.ends_with('/') { name.to_owned() } else { format!("{name}/") }
}

fn show_written(format: Format, name: &str, Written { version, size, .. }: Written) -> Result<()> {
    format.show(&json!({"name": name, "size": size, "version": version.to_string()}), |_| {
        format!("{} holds {}, at version {version}.", for_stdout(name), bytes(size))
    })
}
