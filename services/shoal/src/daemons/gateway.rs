//! `shoal gateway`.

use std::ffi::OsString;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use clap::{Args, value_parser};
use shoal_daemon::shutdown_signal;
use shoal_gateway::{DeclaredBucket, FirstKey, GatewayConfig};
use shoal_protocol::api::PoolSettings;

use super::Process;
use crate::access::{ServerAccess, read_secret};
use crate::cli::examples;
use crate::parse;

pub(crate) const DEFAULT_POOL: &str = "s3";

/// Run an S3 gateway; it keeps nothing of its own, so run as many as you like
#[derive(Args)]
#[command(after_help = examples!(
    "SHOAL_S3_ACCESS_KEY=admin SHOAL_S3_SECRET_KEY=$SECRET shoal gateway --listen 0.0.0.0:7480",
    "shoal gateway --s3-buckets photos,backups --s3-domains s3.example.com",
    "shoal gateway --s3-buckets photos,archive=cold",
))]
pub(crate) struct Gateway {
    /// The address to serve on
    #[arg(long, value_name = "HOST:PORT", value_parser = parse::gateway_address)]
    #[arg(default_value = "127.0.0.1:7480")]
    listen: String,
    /// A first key, which may do everything; `shoal s3-key` makes more
    #[arg(long, help_heading = "Credentials", value_name = "NAME", allow_hyphen_values = true)]
    s3_access_key: Option<OsString>,
    /// The first key's secret
    #[arg(long, help_heading = "Credentials", value_name = "SECRET", allow_hyphen_values = true)]
    s3_secret_key: Option<OsString>,
    /// A file that holds the first key's secret
    #[arg(long, help_heading = "Credentials", value_name = "PATH")]
    s3_secret_key_file: Option<OsString>,
    /// The pool of every bucket, which is created if it is absent
    #[arg(long, value_name = "POOL", value_parser = parse::pool_name, default_value = DEFAULT_POOL)]
    s3_pool: String,
    /// How many copies the pool keeps, if the gateway creates it [default: 3]
    #[arg(long, value_name = "N")]
    s3_pool_size: Option<u8>,
    /// How many PGs the pool has, if the gateway creates it [default: 32]
    #[arg(long, value_name = "N")]
    s3_pool_pg_num: Option<u32>,
    /// Wait for the pool rather than create it
    #[arg(long, conflicts_with_all = ["s3_pool_size", "s3_pool_pg_num"])]
    s3_await_pool: bool,
    /// Where the buckets that it creates keep large objects, such as an erasure-coded pool
    #[arg(long, value_name = "POOL", value_parser = parse::pool_name)]
    s3_data_pool: Option<String>,
    /// Buckets to create at the start, unless they exist; BUCKET=POOL also sets its data pool
    #[arg(long, value_name = "A,B", value_delimiter = ',', value_parser = parse::declared_bucket)]
    s3_buckets: Vec<DeclaredBucket>,
    /// Domains under which BUCKET.DOMAIN is a bucket's own host
    #[arg(long, value_name = "A,B", value_delimiter = ',', value_parser = domain)]
    #[arg(default_value = "localhost")]
    s3_domains: Vec<String>,
    /// How many requests to serve at once; others wait
    #[arg(long, value_name = "N", default_value_t = 256, value_parser = value_parser!(u16).range(1..))]
    s3_max_requests: u16,
    /// How long unused stripes stay; give every gateway of a pool the same
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = collect_after)]
    s3_collect_after: Duration,
    /// How long to go on taking connections after SIGTERM, until a load balancer has noticed
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = parse::duration)]
    s3_stop_delay: Duration,
    #[command(flatten)]
    process: Process,
    #[command(flatten)]
    access: ServerAccess,
}

impl Gateway {
    pub(crate) async fn run(self, monitors: Vec<String>) -> Result<()> {
        let secret = read_secret("s3-secret-key", self.s3_secret_key, self.s3_secret_key_file)?;
        let first_key = match (self.s3_access_key, secret) {
            (Some(name), Some((_, secret))) => {
                let key = FirstKey::new(&name.to_string_lossy(), &String::from_utf8_lossy(&secret));
                Some(key.context("what --s3-access-key and --s3-secret-key give will not do")?)
            }
            (None, None) => None,
            _ => bail!("a first key needs both --s3-access-key and --s3-secret-key"),
        };
        let config = GatewayConfig {
            listen: self.listen,
            monitors,
            credentials: self.access.credentials(None)?,
            first_key,
            pool: self.s3_pool,
            new_pool: (!self.s3_await_pool).then(|| PoolSettings {
                size: self.s3_pool_size,
                pg_num: self.s3_pool_pg_num,
                ..Default::default()
            }),
            buckets: self.s3_buckets,
            data_pool: self.s3_data_pool,
            domains: self.s3_domains,
            max_requests: self.s3_max_requests.into(),
            collect_after: self.s3_collect_after,
        };
        self.process.set_up()?;
        let signal = shutdown_signal();
        let shutdown = async move {
            signal.await;
            tokio::time::sleep(self.s3_stop_delay).await;
        };
        shoal_gateway::run(config, shutdown).await
    }
}

fn domain(text: &str) -> Result<String, &'static str> {
    let is_label = |label: &str| {
        !label.is_empty() && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
    };
    let is_name = text.split('.').all(is_label) && text.parse::<std::net::IpAddr>().is_err();
    is_name.then(|| text.to_owned()).ok_or("expected a name such as s3.example.com, with no port")
}

fn collect_after(text: &str) -> Result<Duration, &'static str> {
    let time = Some(parse::duration(text)?).filter(|time| (1..=86_400).contains(&time.as_secs()));
    time.ok_or("expected a time from 1s to 24h")
}
