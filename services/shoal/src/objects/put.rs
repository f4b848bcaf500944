//! `shoal put`.

use std::cell::Cell;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use clap::Args;
use serde_json::json;
use shoal_client::write::Write;
use shoal_client::{Pool, Version, Written};

use super::transfer::{transfer, with_spinner};
use super::{InPool, about, condition, folder_prefix, scan, show_written, version};
use crate::cli::examples;
use crate::output::{Format, bytes, count, warn};
use crate::parse;
use shoal_admin::Api;

const MAX_UNFIT_SHOWN: usize = 20;

/// Store a file, stdin or a folder
#[derive(Args)]
#[command(after_help = examples!(
    "shoal put readme README.md --attr owner=ada",
    "date | shoal put journal - --append",
    "shoal put photos ~/Pictures    # as photos/cat.jpg, photos/2024/dog.jpg, ...",
))]
pub(crate) struct Put {
    /// The object's name, or for a folder the start of its files' names
    name: String,
    /// A file of up to 64 MiB, a folder, or - for stdin
    source: PathBuf,
    #[command(flatten)]
    pool: InPool,
    /// Write at this offset, and keep the rest of the object
    #[arg(long, value_name = "SIZE", value_parser = parse::size, conflicts_with = "append")]
    offset: Option<u64>,
    /// Write at the object's end
    #[arg(long)]
    append: bool,
    /// Set an attribute; may be repeated
    #[arg(long, value_name = "KEY=VALUE", value_parser = parse::pair)]
    attr: Vec<(String, String)>,
    /// Only if the object is at this version
    #[arg(long, value_name = "VERSION", value_parser = version, conflicts_with = "if_absent")]
    if_match: Option<Version>,
    /// Only if the object does not exist
    #[arg(long)]
    if_absent: bool,
    /// A write that is repeated with the same key is applied once
    #[arg(long, value_name = "KEY")]
    idempotency_key: Option<String>,
}

impl Put {
    pub(super) async fn run(self, api: &Api, format: Format) -> Result<()> {
        if self.source != Path::new("-") && self.source.is_dir() {
            return self.folder(api, format).await;
        }
        parse::object_name(&self.name)?;
        let pool = self.pool.connect(api).await?;
        let data = scan::read(&self.source).await?;
        let written = with_spinner("Storing", self.write(&pool, &self.name, data)).await?;
        show_written(format, &self.name, written)
    }

    async fn folder(&self, api: &Api, format: Format) -> Result<()> {
        ensure!(
            self.offset.is_none() && !self.append && self.if_match.is_none(),
            "--offset, --append and --if-match are for one object; leave them out for a folder"
        );
        let scan::Scan { files, skipped, unfit } =
            scan::scan(&self.source, &folder_prefix(&self.name));
        if !unfit.is_empty() {
            let shown: String =
                unfit.iter().take(MAX_UNFIT_SHOWN).map(|file| format!("\n  {file}")).collect();
            bail!(
                "nothing was stored, since {} cannot be:{shown}\n\
                 Split, rename or move them, and run this again.",
                count(unfit.len(), "file")
            );
        }
        skipped.iter().for_each(|file| warn(format!("skipping {file}")));

        let pool = self.pool.connect(api).await?;
        let (stored, size) = (Cell::new(0), Cell::new(0));
        let store = async |file: &scan::Found| {
            let written = self.write(&pool, &file.name, scan::read(&file.path).await?).await?;
            stored.set(stored.get() + 1);
            size.set(size.get() + written.size);
            Ok(())
        };
        let result = transfer("Storing", &files, |file| file.size, store).await;
        let (stored, size) = (stored.get(), size.get());
        result
            .with_context(|| format!("stopped after {stored} of {}", count(files.len(), "file")))?;
        format.show(&json!({"objects": stored, "bytes": size, "skipped": skipped}), |_| {
            format!("Stored {}, {}.", count(stored, "file"), bytes(size))
        })
    }

    async fn write(&self, pool: &Pool, name: &str, data: Bytes) -> Result<Written> {
        let attributes = self.attr.iter().cloned();
        let written = match (self.offset, self.append) {
            (Some(offset), _) => {
                self.guard(pool.write_at(name, offset, data)).attributes(attributes).await
            }
            (None, true) => self.guard(pool.append(name, data)).attributes(attributes).await,
            (None, false) => self.guard(pool.put(name, data)).attributes(attributes).await,
        };
        written.map_err(about(pool, name))
    }

    fn guard<Kind>(&self, write: Write<Kind>) -> Write<Kind> {
        let write = write.condition(condition(self.if_match, self.if_absent));
        match &self.idempotency_key {
            Some(key) => write.idempotency_key(key),
            None => write,
        }
    }
}
