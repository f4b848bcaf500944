//! `shoal monitor ls`, `rm` and `recover`.

use std::path::PathBuf;

use anyhow::{Result, bail};
use clap::Subcommand;
use shoal_admin::{Api, Dialer, Method};
use shoal_monitor::{Consent, Recovery};
use shoal_protocol::api::{MonitorRole, MonitorView};

use crate::access::ClusterSecret;
use crate::cli::examples;
use crate::output::{Format, fields, list, table};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// List the cluster's monitors
    #[command(after_help = examples!("shoal monitor ls"))]
    Ls,
    /// Remove a monitor for good; if it is running, it exits
    #[command(after_help = examples!("shoal monitor rm 3f9c01d27a6be845"))]
    Rm {
        /// Its id, from `shoal monitor ls`
        #[arg(value_parser = id)]
        id: String,
    },
    /// When most monitors are lost for good, make a stopped survivor the only one
    #[command(after_help = examples!(
        "shoal monitor recover --data mon-0    # says what it holds",
        "shoal monitor recover --data mon-0 --confirm",
    ))]
    Recover {
        /// The survivor's data folder
        #[arg(long, value_name = "DIR")]
        data: PathBuf,
        /// Really give up the other monitors, and whatever only they know
        #[arg(long)]
        confirm: bool,
        /// With --confirm: even if this monitor was removed, replaced, or left out of a recovery
        #[arg(long)]
        even_if_dismissed: bool,
        #[command(flatten)]
        secret: ClusterSecret,
    },
}

impl Command {
    pub(crate) async fn run(self, api: &Api, format: Format) -> Result<()> {
        match self {
            Self::Ls => format.show(&api.get::<Vec<_>>("/v1/monitors").await?, |all| listing(all)),
            Self::Rm { id } => {
                let rest: Vec<_> =
                    api.call(Method::DELETE, &format!("/v1/monitors/{id}"), None).await?;
                format.show(&rest, |rest| {
                    format!(
                        "Removed {id}; take it out of --peers and --monitors. These remain:\n{}",
                        listing(rest)
                    )
                })
            }
            Self::Recover { data, confirm, even_if_dismissed, secret } => {
                let dialer = Dialer::of_daemon(secret.credentials()?.as_ref());
                let consent = match (confirm, even_if_dismissed) {
                    (false, _) => Consent::Preview,
                    (true, false) => Consent::Confirmed,
                    (true, true) => Consent::EvenIfDismissed,
                };
                format.show(&shoal_monitor::recover(&data, consent, &dialer).await?, describe)?;
                if !confirm {
                    bail!(
                        "nothing was changed. Recovery gives up the other monitors, and changes \
                         to the map after this epoch.\n\
                         If no majority can be started again, add --confirm on the survivor with \
                         the highest epoch."
                    );
                }
                Ok(())
            }
        }
    }
}

fn id(text: &str) -> Result<String, &'static str> {
    let is_id = text.len() == 16 && text.bytes().all(|byte| byte.is_ascii_hexdigit());
    is_id.then(|| text.to_lowercase()).ok_or("`shoal monitor ls` lists the ids, of 16 digits each")
}

fn listing(monitors: &[MonitorView]) -> String {
    let row = |monitor: &MonitorView| {
        let role = match monitor.role {
            MonitorRole::Leader => "leader",
            MonitorRole::Follower => "follower",
            MonitorRole::Joining => "joining",
        };
        let state = if monitor.up { "up" } else { "down" };
        [&monitor.id, &monitor.address, role, state].map(str::to_owned)
    };
    table(["ID", "ADDRESS", "ROLE", "STATE"], monitors.iter().map(row))
}

fn describe(recovery: &Recovery) -> String {
    let dismissal = recovery.dismissal.clone().map(|how| ("dismissed", how));
    let held = [
        ("cluster", recovery.cluster.to_string()),
        ("epoch", recovery.epoch.to_string()),
        ("OSDs", recovery.osds.to_string()),
        ("pools", list(&recovery.pools)),
        ("other monitors", list(&recovery.other_monitors)),
    ];
    let found = fields(held.into_iter().chain(dismissal));
    let (Some(epoch), Some(kept)) = (recovery.new_epoch, &recovery.kept) else { return found };
    format!(
        "{found}\n\n\
         This is now the only monitor, at epoch {epoch}. The old log is in {kept:?}. Next:\n  \
         1. Start this monitor, and the others with empty data folders.\n  \
         2. Start every OSD, and check that `shoal osd tree` shows them all.\n  \
         3. `shoal osd unset noup`\n  \
         4. `shoal osd lost ID --confirm` for each OSD that is gone for good.\n  \
         5. `shoal osd unset noout`"
    )
}
