//! `shoal ls`.

use anyhow::Result;
use clap::Args;
use futures_util::{StreamExt, TryStreamExt};
use serde_json::json;
use shoal_client::{Keys, ListedObject};

use super::{InPool, InSnapshot};
use crate::cli::examples;
use crate::output::{Format, Listing, bytes, for_stdout};
use shoal_admin::Api;

/// List objects, in byte order of their names
#[derive(Args)]
#[command(after_help = examples!("shoal ls", "shoal ls --long photos/2024/ --limit 10"))]
pub(crate) struct Ls {
    /// Only the names that start with this
    prefix: Option<String>,
    #[command(flatten)]
    pool: InPool,
    #[command(flatten)]
    snapshot: InSnapshot,
    /// Show sizes and versions too
    #[arg(short, long)]
    long: bool,
    /// Only the names that sort after this
    #[arg(long, value_name = "NAME")]
    after: Option<String>,
    /// At most this many
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
}

impl Ls {
    pub(super) async fn run(self, api: &Api, format: Format) -> Result<()> {
        let limit = self.limit.unwrap_or(usize::MAX);
        let keys = Keys::with_prefix(self.prefix.unwrap_or_default()).limit(limit);
        let keys = self.after.into_iter().fold(keys, Keys::after);
        let mut objects =
            self.snapshot.of(self.pool.connect(api).await?).list_all(keys).take(limit);

        let mut listing = Listing::new(format);
        while let Some(ListedObject { name, version, size, .. }) = objects.try_next().await? {
            let version = version.to_string();
            let text = || match self.long {
                true => format!("{:>10}  {version:>10}  {}", bytes(size), for_stdout(&name)),
                false => for_stdout(&name).into_owned(),
            };
            listing.item(|| json!({"name": name, "size": size, "version": version}), text)?;
        }
        listing.finish()
    }
}
