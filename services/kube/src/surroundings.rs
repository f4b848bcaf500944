//! An OSD's zone and capacity, from its node and its volume claim.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use k8s_openapi::api::core::v1::{Node, PersistentVolumeClaim};
use kube::{Api, Client, ResourceExt};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep, timeout};

use crate::Remarks;

/// On a claim: its OSD does not start before this RFC 3339 time.
pub const HOLD_ANNOTATION: &str = "shoal/hold-until";

const ZONE_LABEL: &str = "topology.kubernetes.io/zone";
const RETRY_PAUSE: Duration = Duration::from_millis(500);
/// After this long without the Kubernetes API, an OSD goes by what it learnt last time.
const PATIENCE: Duration = Duration::from_secs(10);
const MEMO_VERSION: u32 = 1;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Surroundings {
    pub zone: Option<String>,
    pub capacity_bytes: Option<u64>,
}

/// What was learnt last time. Losing it costs only the start without the API.
#[derive(Serialize, Deserialize)]
struct Memo {
    version: u32,
    node: Option<String>,
    found: Surroundings,
}

/// Waits out a hold on the claim. A memo is kept beside the folder `data`, since a wrong guess at
/// either value would move data.
pub async fn look_around(
    data: &Path,
    node: Option<&str>,
    claim: Option<&str>,
) -> Result<Surroundings> {
    let (client, memo) = (crate::connect()?, memo_path(data));
    let (mut remarks, mut answered) = (Remarks::default(), Instant::now());
    loop {
        let asked = timeout(PATIENCE, ask(&client, node, claim)).await;
        match asked.context("the Kubernetes API does not answer").flatten() {
            Ok((_, Some(until))) if SystemTime::now() < until => {
                let until = humantime::format_rfc3339_seconds(until);
                remarks
                    .warn(format!("{HOLD_ANNOTATION} on its claim holds this OSD until {until}"));
                answered = Instant::now();
            }
            Ok((found, _)) => {
                if let Err(error) = remember(&memo, node, &found) {
                    tracing::warn!(?memo, "cannot keep the zone and capacity: {error:#}");
                }
                return Ok(found);
            }
            Err(error) => {
                remarks.warn(format!("{error:#}"));
                if let Some(found) = recall(&memo, node).filter(|_| answered.elapsed() > PATIENCE) {
                    tracing::warn!(?found, "going by the zone and capacity of the last start");
                    return Ok(found);
                }
            }
        }
        sleep(RETRY_PAUSE).await;
    }
}

async fn ask(
    client: &Client,
    node: Option<&str>,
    claim: Option<&str>,
) -> Result<(Surroundings, Option<SystemTime>)> {
    let (mut found, mut held_until) = (Surroundings::default(), None);
    if let Some(name) = claim {
        let claims = Api::<PersistentVolumeClaim>::default_namespaced(client.clone());
        let claim = claims.get(name).await;
        let claim = claim.with_context(|| format!("cannot read the claim {name:?}"))?;
        let hold = claim.annotations().get(HOLD_ANNOTATION);
        held_until = hold.and_then(|time| {
            let warn = |error: &_| tracing::warn!("ignoring {HOLD_ANNOTATION}={time:?}: {error}");
            humantime::parse_rfc3339_weak(time.trim_end_matches("+00:00")).inspect_err(warn).ok()
        });
        let size = capacity_of(&claim).with_context(|| format!("the claim {name:?} has no size"));
        found.capacity_bytes = Some(size?);
    }
    if let Some(name) = node {
        let node = Api::<Node>::all(client.clone()).get_metadata(name).await;
        let node = node.with_context(|| format!("cannot read the node {name:?}"))?;
        found.zone = node.labels().get(ZONE_LABEL).filter(|zone| !zone.is_empty()).cloned();
    }
    Ok((found, held_until))
}

/// What the volume has, which may be more than the claim asked for.
fn capacity_of(claim: &PersistentVolumeClaim) -> Option<u64> {
    let bound = || claim.status.as_ref()?.capacity.as_ref()?.get("storage");
    let asked = || claim.spec.as_ref()?.resources.as_ref()?.requests.as_ref()?.get("storage");
    bytes_in(&bound().or_else(asked)?.0)
}

/// Reads a Kubernetes quantity, such as `10Gi`, `5G` or `12e9`.
fn bytes_in(quantity: &str) -> Option<u64> {
    let number = quantity.trim_end_matches(char::is_alphabetic);
    let power =
        |prefix: &str| ["", "K", "M", "G", "T", "P", "E"].iter().position(|it| *it == prefix);
    let factor = match &quantity[number.len()..] {
        "m" => 1e-3,
        "k" => 1e3,
        suffix => match suffix.strip_suffix('i') {
            Some(prefix) => 1024_f64.powi(power(prefix)? as i32),
            None => 1000_f64.powi(power(suffix)? as i32),
        },
    };
    Some((number.parse::<f64>().ok()? * factor).round() as u64).filter(|&bytes| bytes > 0)
}

fn memo_path(data: &Path) -> PathBuf {
    data.with_added_extension("kube.json")
}

fn remember(path: &Path, node: Option<&str>, found: &Surroundings) -> Result<()> {
    if recall(path, node).as_ref() != Some(found) {
        let memo = Memo { version: MEMO_VERSION, node: node.map(Into::into), found: found.clone() };
        fs::write(path, serde_json::to_vec(&memo)?)?;
    }
    Ok(())
}

/// A volume that has moved to another node may be in another zone.
fn recall(path: &Path, node: Option<&str>) -> Option<Surroundings> {
    let memo: Memo = serde_json::from_slice(&fs::read(path).ok()?).ok()?;
    (memo.version == MEMO_VERSION && memo.node.as_deref() == node).then_some(memo.found)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantities_are_read_in_every_notation() {
        for (text, bytes) in [
            ("10Gi", 10 << 30),
            ("1536Mi", 3 << 29),
            ("5G", 5_000_000_000),
            ("2k", 2000),
            ("12e9", 12_000_000_000),
            ("1E", 1_000_000_000_000_000_000),
            ("1181116006400m", 1_181_116_006),
            ("4096", 4096),
        ] {
            assert_eq!(bytes_in(text), Some(bytes), "{text}");
        }
        for text in ["", "Gi", "0", "-1Gi", "1GB", "1é"] {
            assert_eq!(bytes_in(text), None, "{text}");
        }
    }

    #[test]
    fn a_memo_counts_only_on_its_own_node_and_only_if_whole() {
        let folder = tempfile::tempdir().unwrap();
        let path = memo_path(&folder.path().join("osd"));
        let found = Surroundings { zone: Some("west".into()), capacity_bytes: Some(7) };
        remember(&path, Some("a"), &found).unwrap();
        assert_eq!((recall(&path, Some("a")), recall(&path, Some("b"))), (Some(found), None));
        fs::write(&path, r#"{"version":1,"node":"a","fou"#).unwrap();
        assert_eq!(recall(&path, Some("a")), None);
    }
}
