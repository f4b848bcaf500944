//! Chaos experiments on a Helm release.
//!
//! `run` is the outline. `plan` picks faults that `limits` allows, and `faults` causes them on a
//! `stage`, through `release` for pods and `changes` for all that must be undone. `verdict` judges
//! the osdmap's `history`, and the `ledger` judges what the `workload` reads and the disks hold.

mod changes;
mod failure;
mod faults;
#[cfg(test)]
mod fixtures;
mod history;
mod journal;
mod ledger;
mod limits;
mod plan;
mod release;
mod replicas;
mod report;
mod run;
mod stage;
mod timeline;
mod verdict;
mod workload;

use std::time::Duration;

use clap::Args;
use shoal_admin::Api;

use crate::plan::Experiment;

/// Made for a run and deleted after it.
const POOL: &str = "shoal-chaos";
const POOL_SIZE: u8 = 3;
/// Few, so that each log soon has enough writes to be trimmed.
const PG_NUM: u32 = 8;
const MAX_DURATION: Duration = Duration::from_secs(24 * 3600);

/// In a pod: take a release's OSDs or monitors away under load, and check that nothing is lost
#[derive(Args)]
#[command(after_help = "Examples:
  shoal chaos lose-osd --release shoal
  shoal chaos random --release shoal --seed 7 --duration 10m")]
pub struct Chaos {
    /// What to do to the cluster
    experiment: Experiment,
    /// The release's full name: its StatefulSets are NAME-osd and NAME-monitor
    #[arg(long, value_name = "NAME", value_parser = object_name)]
    release: String,
    /// Fixes the faults and their victims [default: a random one]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// The time after which `random` starts no more faults
    #[arg(long, value_name = "TIME", default_value = "2m", value_parser = duration)]
    duration: Duration,
    /// The longest wait for any one step, such as the healing after a fault
    #[arg(long, value_name = "TIME", default_value = "5m", value_parser = duration)]
    timeout: Duration,
    /// The pod that the Kubernetes Events are about [default: the OSDs' StatefulSet]
    #[arg(long, value_name = "NAME", value_parser = object_name)]
    pod: Option<String>,
}

impl Chaos {
    /// Prints the report, and fails unless the experiment passed.
    pub async fn run(self, api: Api) -> anyhow::Result<()> {
        run::run(&self, &api).await
    }
}

/// It becomes part of a URL.
fn object_name(text: &str) -> Result<String, &'static str> {
    let is_plain = |letter: char| letter.is_ascii_lowercase() || letter.is_ascii_digit();
    let is_valid = text.len() <= 253
        && text.starts_with(is_plain)
        && text.chars().all(|letter| is_plain(letter) || "-.".contains(letter));
    is_valid.then(|| text.to_owned()).ok_or("a name has only lower-case letters, digits, - and .")
}

fn duration(text: &str) -> Result<Duration, &'static str> {
    let seconds = || text.parse().ok().map(Duration::from_secs);
    let duration = humantime::parse_duration(text).ok().or_else(seconds);
    let range = Duration::from_secs(1)..=MAX_DURATION;
    duration.filter(|it| range.contains(it)).ok_or("give a time from 1s to 24h, such as 90s or 10m")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_and_times_are_checked() {
        assert!(object_name("a-shoal.2").is_ok());
        for text in ["", "../other", "a/b", "a?b", "Shoal"] {
            assert!(object_name(text).is_err(), "{text}");
        }
        assert_eq!(duration("90"), duration("1m 30s"));
        for text in ["0s", "25h", "soon", "-1"] {
            assert!(duration(text).is_err(), "{text}");
        }
    }
}
