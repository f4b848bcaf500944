//! `shoal get`.

use std::cell::{Cell, RefCell};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::Args;
use futures_util::TryStreamExt;
use serde_json::json;
use shoal_client::{ByteRange, Error, Keys, ListedObject, Object, Pool};
use tokio::task::spawn_blocking;

use super::scan::LeftOut;
use super::target::{TargetFolder, write_file};
use super::transfer::{transfer, with_spinner};
use super::{InPool, InSnapshot, about, flags_for, folder_prefix};
use crate::cli::examples;
use crate::output::{self, Format, bytes, count, shell_word, warn};
use crate::parse;
use shoal_admin::Api;
use shoal_admin::Signals;

/// Fetch an object, or a folder of them
#[derive(Args)]
#[command(after_help = examples!(
    "shoal get greeting",
    "shoal get disk.img header.bin --offset 1MiB --length 512",
    "shoal get --recursive photos restored",
))]
pub(crate) struct Get {
    /// The object's name, or with --recursive the part of the names before a slash
    name: String,
    /// A file, a folder with --recursive, or - for stdout
    #[arg(default_value = "-")]
    target: PathBuf,
    #[command(flatten)]
    pool: InPool,
    #[command(flatten)]
    snapshot: InSnapshot,
    /// Fetch every object under NAME/ into a folder
    #[arg(short, long)]
    recursive: bool,
    /// Start at this offset
    #[arg(long, value_name = "SIZE", value_parser = parse::size)]
    offset: Option<u64>,
    /// Fetch at most this much
    #[arg(long, value_name = "SIZE", value_parser = parse::size)]
    length: Option<u64>,
}

impl Get {
    pub(super) async fn run(self, api: &Api, format: Format) -> Result<()> {
        let to_stdout = self.target == Path::new("-");
        if self.recursive {
            ensure!(!to_stdout, "--recursive needs a folder to write to, after the name");
            ensure!(
                self.offset.or(self.length).is_none(),
                "--offset and --length are for one object"
            );
            let pool = self.snapshot.of(self.pool.connect(api).await?);
            // The runtime then lets each file that is being written be finished.
            return Signals::catch()?.guard(self.folder(&pool, format)).await;
        }

        let pool = self.snapshot.of(self.pool.connect(api).await?);
        let Object { metadata, data, .. } = with_spinner("Fetching", self.fetch(&pool)).await?;
        if to_stdout {
            return output::write(&data);
        }
        // Caught and not heeded, so that no temporary file is left. A pipe may block, and has none.
        let is_stream = self.target.exists() && !self.target.is_file();
        let _signals = (!is_stream).then(Signals::catch).transpose()?;
        write_file(&self.target, &data)?;
        let version = metadata.version.to_string();
        format.show(&json!({"name": self.name, "bytes": data.len(), "version": version}), |_| {
            let fetched = format!("Fetched {}, at version {version}.", bytes(data.len() as u64));
            if is_stream { String::new() } else { fetched }
        })
    }

    async fn fetch(&self, pool: &Pool) -> Result<Object> {
        let (name, offset) = (&self.name, self.offset.unwrap_or(0));
        let range = ByteRange::From { offset, length: self.length.unwrap_or(u64::MAX) };
        let object = pool.get_range(name, range).await;
        if object == Err(Error::NotFound) {
            let below = pool.list(Keys::with_prefix(folder_prefix(name)).limit(1)).await;
            if below.is_ok_and(|page| !page.entries.is_empty()) {
                let command =
                    format!("shoal get {} --recursive {}", flags_for(pool), shell_word(name));
                bail!("{name:?} is no object, but a folder of them; run `{command} FOLDER`");
            }
        }
        let object = object.map_err(about(pool, name))?;
        let size = object.metadata.size;
        ensure!(
            offset <= size,
            "--offset {offset} is past the end of {name:?}, which has {size} bytes"
        );
        Ok(object)
    }

    async fn folder(&self, pool: &Pool, format: Format) -> Result<()> {
        let prefix = folder_prefix(&self.name);
        let listing = pool.list_all(Keys::with_prefix(&prefix)).try_collect();
        let objects: Vec<ListedObject> = with_spinner("Listing", listing).await?;
        ensure!(
            !objects.is_empty(),
            "no object's name starts with {prefix:?}; see `shoal ls {}`",
            flags_for(pool)
        );

        let target = Arc::new(TargetFolder::create(&self.target)?);
        let (size, left_out) = (Cell::new(0), RefCell::new(Vec::new()));
        let fetch = async |ListedObject { name, .. }: &ListedObject| {
            let written = match pool.get(name).await {
                _ if is_also_a_folder(name, &objects) => {
                    Err(anyhow!("other objects need a folder of that name"))
                }
                Ok(Object { data, .. }) => {
                    let relative = name.strip_prefix(&prefix).context("the listing is wrong")?;
                    let (target, relative) = (target.clone(), relative.to_owned());
                    spawn_blocking(move || target.write(&relative, &data).map(|()| data.len()))
                        .await?
                }
                Err(Error::NotFound) => Err(anyhow!("it has just been deleted")),
                Err(error) => return Err(about(pool, name)(error)),
            };
            match written {
                Ok(length) => size.set(size.get() + length as u64),
                Err(error) => left_out
                    .borrow_mut()
                    .push(LeftOut { name: name.clone(), reason: error.to_string() }),
            }
            Ok(())
        };
        transfer("Fetching", &objects, |object| object.size, fetch).await?;

        let mut left_out = left_out.into_inner();
        left_out.sort_by(|a, b| a.name.cmp(&b.name));
        left_out.iter().for_each(|object| warn(format!("skipped {object}")));
        let (files, size) = (objects.len() - left_out.len(), size.get());
        format.show(&json!({"objects": files, "bytes": size, "skipped": left_out}), |_| {
            format!("Fetched {}, {}.", count(files, "file"), bytes(size))
        })?;
        ensure!(
            left_out.is_empty(),
            "{} could not be written; fetch each with `shoal get NAME FILE`",
            count(left_out.len(), "object")
        );
        Ok(())
    }
}

/// Of `a` and `a/b` only one can be a file, and which must not depend on timing.
fn is_also_a_folder(name: &str, sorted: &[ListedObject]) -> bool {
    let folder = format!("{name}/");
    let first = sorted.partition_point(|object| object.name < folder);
    sorted.get(first).is_some_and(|object| object.name.starts_with(&folder))
}
