//! The operator's commands, in Ceph's words.

mod config;
mod daemon;
mod events;
mod explain;
mod osd;
mod osdmap;
mod pg;
mod polling;
mod pool;
mod s3_key;
mod snapshot;
mod status;
mod token;
mod usage;
mod wait;
mod watch;
mod what_if;

use anyhow::Result;
use clap::Subcommand;
use shoal_protocol::api::Applied;

pub(crate) use self::config::read as parse_option;
pub(crate) use self::events::causes as causes_of_epoch;
pub(crate) use self::osd::Command as OsdCommand;
pub(crate) use self::status::problems;
use crate::cli::examples;
use crate::output::Format;
use shoal_admin::Api;

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Show the cluster's health, daemons, data and PGs
    #[command(after_help = examples!(
        "shoal status",
        "shoal status --watch                  # follow a recovery",
        "shoal status --watch --format json    # a line for each change",
    ))]
    Status {
        /// Keep it up to date until Ctrl-C: redrawn on a terminal, and else a line for each change
        #[arg(long, short)]
        watch: bool,
    },
    /// Show what is wrong, if anything
    #[command(after_help = examples!("shoal health", "shoal health detail"))]
    Health {
        /// Name the OSDs and PGs concerned, with the cause and the cure
        #[arg(value_parser = ["detail"], value_name = "detail", hide_possible_values = true)]
        detail: Option<String>,
    },
    Events(events::Timeline),
    WhatIf(what_if::Forecast),
    Wait(wait::Wait),
    /// Compare the osdmap's epochs
    #[command(subcommand, after_help = examples!("shoal osdmap diff 12 20"))]
    Osdmap(osdmap::Command),
    /// Create, change and delete pools
    #[command(subcommand, after_help = examples!("shoal pool create photos", "shoal pool ls"))]
    Pool(pool::Command),
    /// Create, list and remove a pool's snapshots, and roll objects back
    #[command(subcommand, after_help = examples!("shoal snapshot create monday", "shoal snapshot ls"))]
    Snapshot(snapshot::Command),
    /// Look at, explain, scrub and repair placement groups
    #[command(subcommand, after_help = examples!("shoal pg ls degraded", "shoal pg explain"))]
    Pg(pg::Command),
    /// Read and change the cluster's options
    #[command(subcommand)]
    #[command(after_help = examples!("shoal config ls", "shoal config set osd_max_backfills 2"))]
    Config(config::Command),
    /// Make, list and revoke tokens
    #[command(subcommand)]
    #[command(after_help = examples!("shoal token create gallery --pool photos", "shoal token ls"))]
    Token(token::Command),
    S3Key(s3_key::Keys),
    Daemon(daemon::Daemon),
}

impl Command {
    pub(crate) async fn run(self, api: &Api, format: Format) -> Result<()> {
        match self {
            Self::Status { watch: true } => watch::run(api, format).await,
            Self::Status { .. } => format.show(&api.get("/v1/status").await?, status::describe),
            Self::Health { detail } => status::health(api, format, detail.is_some()).await,
            Self::Events(command) => command.run(api, format).await,
            Self::WhatIf(command) => command.run(api, format).await,
            Self::Wait(command) => command.run(api, format).await,
            Self::Osdmap(command) => command.run(api, format).await,
            Self::Pool(command) => command.run(api, format).await,
            Self::Snapshot(command) => command.run(api, format).await,
            Self::Pg(command) => command.run(api, format).await,
            Self::Config(command) => command.run(api, format).await,
            Self::Token(command) => command.run(api, format).await,
            Self::S3Key(command) => command.run(api, format).await,
            Self::Daemon(command) => command.run(api, format).await,
        }
    }
}

fn show_applied(format: Format, applied: &Applied, change: &str) -> Result<()> {
    format.show(applied, |applied| format!("{change}, as of epoch {}.", applied.epoch))
}
