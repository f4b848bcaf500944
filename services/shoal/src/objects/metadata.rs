//! `shoal stat`, `shoal attr` and `shoal omap`.

use anyhow::{Context, Result};
use base64::prelude::{BASE64_STANDARD, Engine};
use clap::Subcommand;
use serde_json::{Value, json};
use shoal_client::write::{Patch, Write};
use shoal_client::{Attributes, Keys, Metadata};

use super::{Named, ToRead, about, show_written};
use crate::cli::examples;
use crate::output::{self, Format, bytes, columns, fields, for_stdout, section};
use crate::parse;
use shoal_admin::Api;

#[derive(Subcommand)]
pub(crate) enum Attr {
    /// List the attributes and their values
    #[command(after_help = examples!("shoal attr ls cat.jpg"))]
    Ls(ToRead),
    /// Print one attribute's value
    #[command(after_help = examples!("shoal attr get cat.jpg owner"))]
    Get(OneKey),
    /// Set attributes of an object that exists, in one step
    #[command(after_help = examples!("shoal attr set cat.jpg owner=ada mood=calm"))]
    Set(Pairs),
    /// Remove attributes, in one step
    #[command(after_help = examples!("shoal attr rm cat.jpg mood"))]
    Rm(SomeKeys),
}

#[derive(Subcommand)]
pub(crate) enum Omap {
    /// List the keys, in byte order; in JSON, with their values
    #[command(after_help = examples!("shoal omap ls index", "shoal omap ls index a --format json"))]
    Ls {
        #[command(flatten)]
        object: ToRead,
        /// Only the keys that start with this
        prefix: Option<String>,
    },
    /// Print one key's value, exactly as it is
    #[command(after_help = examples!("shoal omap get index ada"))]
    Get(OneKey),
    /// Set keys in one step, and create the object if it is absent
    #[command(after_help = examples!("shoal omap set index ada=1815 grace=1906"))]
    Set(Pairs),
    /// Remove keys, in one step
    #[command(after_help = examples!("shoal omap rm index ada"))]
    Rm(SomeKeys),
    /// Remove every key
    #[command(after_help = examples!("shoal omap clear index"))]
    Clear(Named),
}

#[derive(clap::Args)]
pub(crate) struct OneKey {
    #[command(flatten)]
    object: ToRead,
    /// The key
    key: String,
}

#[derive(clap::Args)]
pub(crate) struct SomeKeys {
    #[command(flatten)]
    object: Named,
    /// The keys
    #[arg(required = true)]
    keys: Vec<String>,
}

#[derive(clap::Args)]
pub(crate) struct Pairs {
    #[command(flatten)]
    object: Named,
    /// The keys and their values
    #[arg(required = true, value_name = "KEY=VALUE", value_parser = parse::pair)]
    pairs: Vec<(String, String)>,
}

pub(super) async fn stat(object: ToRead, api: &Api, format: Format) -> Result<()> {
    let (name, Metadata { version, size, attributes, .. }) = metadata(object, api).await?;
    let version = version.to_string();
    let answer = json!({"name": name, "size": size, "version": version, "attributes": attributes});
    format.show(&answer, |_| {
        let size =
            if size < 1024 { bytes(size) } else { format!("{} ({size} bytes)", bytes(size)) };
        let object =
            section("Object", &fields([("name", name), ("size", size), ("version", version)]));
        match attributes.is_empty() {
            true => object,
            false => format!("{object}\n\n{}", section("Attributes", &describe(&attributes))),
        }
    })
}

impl Attr {
    pub(super) async fn run(self, api: &Api, format: Format) -> Result<()> {
        match self {
            Self::Ls(object) => format.show(&metadata(object, api).await?.1.attributes, describe),
            Self::Get(OneKey { object, key }) => {
                let (name, metadata) = metadata(object, api).await?;
                let value = metadata.attributes.get(&key);
                let value = value.with_context(|| {
                    format!("{name:?} has no attribute {key:?}; see `shoal attr ls`")
                })?;
                format.show(value, |value| for_stdout(value).into_owned())
            }
            Self::Set(Pairs { object, pairs }) => {
                update(object, api, format, |write| write.must_exist().attributes(pairs)).await
            }
            Self::Rm(SomeKeys { object, keys }) => {
                let remove = |write: Update| {
                    keys.into_iter().fold(write.must_exist(), Write::remove_attribute)
                };
                update(object, api, format, remove).await
            }
        }
    }
}

impl Omap {
    pub(super) async fn run(self, api: &Api, format: Format) -> Result<()> {
        match self {
            Self::Ls { object, prefix } => {
                list_omap(object, prefix.unwrap_or_default(), api, format).await
            }
            Self::Get(OneKey { object, key }) => {
                let (pool, name) = object.connect(api).await?;
                let (_, value) = pool.omap_value(&name, &key).await.map_err(about(&pool, &name))?;
                let value = value
                    .with_context(|| format!("{name:?} has no key {key:?}; see `shoal omap ls`"))?;
                match format {
                    Format::Text => output::write(&value),
                    Format::Json => format.show(&entry(&key, &value), |_| String::new()),
                }
            }
            Self::Set(Pairs { object, pairs }) => {
                let set =
                    |write: Update, (key, value): (String, String)| write.set_omap(key, value);
                update(object, api, format, |write| pairs.into_iter().fold(write, set)).await
            }
            Self::Rm(SomeKeys { object, keys }) => {
                let remove =
                    |write: Update| keys.into_iter().fold(write.must_exist(), Write::remove_omap);
                update(object, api, format, remove).await
            }
            Self::Clear(object) => {
                update(object, api, format, |write| write.must_exist().clear_omap()).await
            }
        }
    }
}

type Update = Write<Patch>;

async fn update(
    object: Named,
    api: &Api,
    format: Format,
    change: impl FnOnce(Update) -> Update,
) -> Result<()> {
    let (pool, name) = object.connect(api).await?;
    let written = change(pool.update(&name)).await.map_err(about(&pool, &name))?;
    show_written(format, &name, written)
}

async fn metadata(object: ToRead, api: &Api) -> Result<(String, Metadata)> {
    let (pool, name) = object.connect(api).await?;
    let metadata = pool.stat(&name).await.map_err(about(&pool, &name))?;
    Ok((name, metadata))
}

async fn list_omap(object: ToRead, prefix: String, api: &Api, format: Format) -> Result<()> {
    let (pool, name) = object.connect(api).await?;
    let mut listing = output::Listing::new(format);
    let mut next = Some(Keys::with_prefix(prefix));
    while let Some(keys) = next {
        let (_, page) = pool.omap(&name, keys.clone()).await.map_err(about(&pool, &name))?;
        for found in &page.entries {
            listing
                .item(|| entry(&found.key, &found.value), || for_stdout(&found.key).into_owned())?;
        }
        next = page.next.map(|last| keys.after(last));
    }
    listing.finish()
}

fn describe(attributes: &Attributes) -> String {
    columns(attributes.iter().map(|(key, value)| [key.clone(), value.clone()]))
}

/// A value is any bytes, which JSON cannot hold.
fn entry(key: &str, value: &[u8]) -> Value {
    json!({"key": key, "value_base64": BASE64_STANDARD.encode(value)})
}
