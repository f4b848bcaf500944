//! `shoal s3-key`.

use anyhow::Result;
use clap::{Args, Subcommand};
use serde::Serialize;
use serde_json::json;
use shoal_admin::Api;
use shoal_gateway::{Grant, KeyRing};

use crate::cli::examples;
use crate::daemons::gateway::DEFAULT_POOL;
use crate::output::{Format, list, table};
use crate::{objects, parse};

/// Make, list and revoke the keys of S3 gateways
#[derive(Args)]
#[command(after_help = examples!("shoal s3-key create gallery --bucket photos", "shoal s3-key ls"))]
pub(crate) struct Keys {
    /// The gateways' pool
    #[arg(long, global = true, value_name = "POOL", value_parser = parse::pool_name)]
    #[arg(default_value = DEFAULT_POOL)]
    s3_pool: String,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Make a key and print its secret, this once; with no limit, it may do everything
    #[command(after_help = examples!(
        "shoal s3-key create gallery --bucket photos > gallery.env",
        "shoal s3-key create auditor --bucket photos,backups --read-only --format json",
    ))]
    Create {
        /// The access key: letters, digits, '-', '_', '.' and '@'
        name: String,
        /// It may use only these buckets
        #[arg(long, value_name = "A,B", value_delimiter = ',', value_parser = parse::bucket_name)]
        bucket: Vec<String>,
        /// It may change nothing
        #[arg(long)]
        read_only: bool,
    },
    /// List the keys, apart from the first key that gateways are given
    #[command(after_help = examples!("shoal s3-key ls"))]
    Ls,
    /// Revoke a key, and every URL that it has signed
    #[command(after_help = examples!("shoal s3-key revoke gallery"))]
    Revoke {
        /// Its access key, from `shoal s3-key ls`
        name: String,
    },
}

#[derive(Serialize)]
struct Listed {
    access_key: String,
    #[serde(flatten)]
    grant: Grant,
}

impl Keys {
    pub(super) async fn run(self, api: &Api, format: Format) -> Result<()> {
        let keys = KeyRing::new(api.clone(), objects::connect(api, &self.s3_pool).await?);
        match self.command {
            Command::Create { name, bucket, read_only } => {
                let grant = Grant { buckets: bucket.into_iter().collect(), read_only };
                let secret = keys.create(&name, grant).await?;
                let text = format!("AWS_ACCESS_KEY_ID={name}\nAWS_SECRET_ACCESS_KEY={secret}");
                format.show(&json!({"access_key": name, "secret_key": secret}), |_| text)
            }
            Command::Ls => {
                let all = keys.list().await?.into_iter();
                let all = all.map(|(access_key, grant)| Listed { access_key, grant });
                format.show(&Vec::from_iter(all), |all| listing(all))
            }
            Command::Revoke { name } => {
                keys.revoke(&name).await?;
                format.show(&json!({"revoked": name}), |_| format!("Key {name} is revoked."))
            }
        }
    }
}

fn listing(keys: &[Listed]) -> String {
    let row = |Listed { access_key, grant }: &Listed| {
        let buckets = if grant.buckets.is_empty() { "(all)".into() } else { list(&grant.buckets) };
        let may = if grant.read_only { "read" } else { "read and write" };
        [access_key.clone(), buckets, may.to_owned()]
    };
    table(["ACCESS KEY", "BUCKETS", "MAY"], keys.iter().map(row))
}
