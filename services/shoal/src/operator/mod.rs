//! The operator's commands, in Ceph's words.

mod config;
mod daemon;
mod osd;
mod pg;
mod pool;
mod status;
mod token;

use anyhow::Result;
use clap::Subcommand;
use shoal_protocol::api::Applied;

pub(crate) use self::config::read as parse_option;
pub(crate) use self::osd::Command as OsdCommand;
use crate::cli::examples;
use crate::output::Format;
use shoal_admin::Api;

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Show the cluster's health, daemons, data and PGs
    #[command(after_help = examples!("shoal status", "shoal status --format json"))]
    Status,
    /// Show what is wrong, if anything
    #[command(after_help = examples!("shoal health", "shoal health detail"))]
    Health {
        /// Name the OSDs and PGs concerned
        #[arg(value_parser = ["detail"], value_name = "detail", hide_possible_values = true)]
        detail: Option<String>,
    },
    /// Create, change and delete pools
    #[command(subcommand, after_help = examples!("shoal pool create photos", "shoal pool ls"))]
    Pool(pool::Command),
    /// Look at, scrub and repair placement groups
    #[command(subcommand, after_help = examples!("shoal pg ls degraded", "shoal pg query 1.2a"))]
    Pg(pg::Command),
    /// Read and change the cluster's options
    #[command(subcommand)]
    #[command(after_help = examples!("shoal config ls", "shoal config set osd_max_backfills 2"))]
    Config(config::Command),
    /// Make, list and revoke tokens
    #[command(subcommand)]
    #[command(after_help = examples!("shoal token create gallery --pool photos", "shoal token ls"))]
    Token(token::Command),
    Daemon(daemon::Daemon),
}

impl Command {
    pub(crate) async fn run(self, api: &Api, format: Format) -> Result<()> {
        match self {
            Self::Status => format.show(&api.get("/v1/status").await?, status::describe),
            Self::Health { detail } => status::health(api, format, detail.is_some()).await,
            Self::Pool(command) => command.run(api, format).await,
            Self::Pg(command) => command.run(api, format).await,
            Self::Config(command) => command.run(api, format).await,
            Self::Token(command) => command.run(api, format).await,
            Self::Daemon(command) => command.run(api, format).await,
        }
    }
}

fn show_applied(format: Format, applied: &Applied, change: &str) -> Result<()> {
    format.show(applied, |applied| format!("{change}, as of epoch {}.", applied.epoch))
}
