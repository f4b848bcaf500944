//! What the Helm chart runs besides the daemons.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::Args;
use serde::Deserialize;
use serde_json::Value;
use shoal_admin::Api;
use shoal_daemon::shutdown_signal;
use shoal_kube::{Settings, StewardConfig};
use shoal_map::{OptionSpec, Pool};
use shoal_osd::OsdConfig;
use shoal_protocol::api::PoolSettings;

use crate::cli::examples;
use crate::daemons::Process;
use crate::operator::parse_option;

/// In a pod: apply a release's pools and options, and let node drains go ahead when that is safe
#[derive(Args)]
#[command(after_help = examples!("shoal steward --osd-set shoal-osd --settings settings.json"))]
pub(crate) struct Steward {
    /// The OSDs' StatefulSet
    #[arg(long, value_name = "NAME")]
    osd_set: String,
    /// A JSON file with "pools" and "options", each by name
    #[arg(long, value_name = "FILE")]
    settings: Option<PathBuf>,
    /// The address for /healthz, /readyz and /metrics, which are all that it serves
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:6900")]
    listen: String,
    #[command(flatten)]
    process: Process,
}

/// What an OSD in a pod learns from Kubernetes.
#[derive(Args)]
pub(crate) struct Surroundings {
    /// In a pod: take the zone from this node's topology.kubernetes.io/zone label
    #[arg(long, value_name = "NODE")]
    kube_node: Option<String>,
    /// In a pod: take the capacity from this volume claim
    #[arg(long, value_name = "CLAIM")]
    kube_claim: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct SettingsFile {
    pools: BTreeMap<String, Option<PoolSettings>>,
    options: BTreeMap<String, Value>,
}

impl Steward {
    pub(crate) async fn run(self, api: Api) -> Result<()> {
        let Self { osd_set, settings, listen, process } = self;
        process.set_up()?;
        let settings = settings.as_deref().map(read_settings).transpose()?.unwrap_or_default();
        tokio::select! {
            result = shoal_kube::run_steward(api, StewardConfig { osd_set, settings, listen }) => result,
            () = shutdown_signal() => Ok(()),
        }
    }
}

impl Surroundings {
    /// Fills in what the flags have left open. False if the process was told to stop meanwhile.
    pub(crate) async fn complete(self, config: &mut OsdConfig) -> Result<bool> {
        let (node, claim) = (self.kube_node.filter(|_| config.zone.is_none()), self.kube_claim);
        if node.is_none() && claim.is_none() {
            return Ok(true);
        }
        let found = tokio::select! {
            found = shoal_kube::look_around(&config.data, node.as_deref(), claim.as_deref()) => found?,
            () = shutdown_signal() => return Ok(false),
        };
        config.zone = config.zone.take().or(found.zone);
        config.capacity = config.capacity.or(found.capacity_bytes);
        Ok(true)
    }
}

fn read_settings(path: &Path) -> Result<Settings> {
    let read = std::fs::read_to_string(path).map_err(Into::into);
    read.and_then(|text| parse_settings(&text))
        .with_context(|| format!("cannot use the settings in {}", path.display()))
}

/// Everything is checked first, so that one bad entry changes nothing.
fn parse_settings(text: &str) -> Result<Settings> {
    let file: SettingsFile = serde_json::from_str(text.trim_start_matches('\u{feff}'))?;
    let mut settings = Settings::default();
    for (name, pool) in file.pools {
        Pool::validate_name(&name)?;
        settings.pools.insert(name, pool.unwrap_or_default());
    }
    for (name, value) in file.options {
        let text = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        let spec = OptionSpec::find(&name)?;
        let value = (text != "default").then(|| parse_option(spec, &text)).transpose()?;
        settings.options.insert(name, value);
    }
    Ok(settings)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn options_take_numbers_units_and_the_word_default() {
        let text = r#"{"pools": {"a": null, "b": {"size": 2}}, "options": {
            "osd_max_backfills": 2, "mon_osd_down_out_interval": "10m", "full_ratio": "default"}}"#;
        let Settings { pools, options } = parse_settings(text).unwrap();
        assert_eq!((pools["a"].size, pools["b"].size), (None, Some(2)));
        assert_eq!(Vec::from_iter(options.into_values()), [None, Some(600.0), Some(2.0)]);
    }

    #[test]
    fn a_bad_entry_is_named() {
        for (text, named) in [
            (r#"{"options": {"osd_max_backfill": 1}}"#, "osd_max_backfill"),
            (r#"{"options": {"full_ratio": 7}}"#, "full_ratio"),
            (r#"{"options": {"full_ratio": [1]}}"#, "full_ratio"),
            (r#"{"pools": {"a": {"copies": 1}}}"#, "copies"),
            (r#"{"pools": {"a/b": {}}}"#, "name"),
            (r#"{"pool": {}}"#, "pool"),
        ] {
            let error = format!("{:#}", parse_settings(text).unwrap_err());
            assert!(error.contains(named), "{text}: {error}");
        }
    }
}
