//! Cluster-wide options. They live in the osdmap, so a change reaches every daemon at once.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

const KIB: f64 = 1024.0;
const MIB: f64 = 1024.0 * KIB;
const DAY: f64 = 86_400.0;

/// Seconds and ratios are stored in millionths, so that a map holds only integers.
const MILLION: f64 = 1e6;

macro_rules! options {
    ($($name:ident: $kind:ident = $default:expr, $min:expr, $max:expr, $help:literal;)*) => {
        /// The value in force for each option.
        #[derive(Clone, Debug, Serialize, Deserialize)]
        #[serde(from = "BTreeMap<String, u64>", into = "BTreeMap<String, u64>")]
        pub struct Options {
            $(#[doc = $help] pub $name: options!(@type $kind),)*
            overrides: BTreeMap<String, u64>,
        }

        impl OptionSpec {
            pub const ALL: &[Self] = &[$(Self {
                name: stringify!($name),
                kind: OptionKind::$kind,
                default: $default as f64,
                min: $min as f64,
                max: $max as f64,
                help: $help,
            }),*];
        }

        impl From<BTreeMap<String, u64>> for Options {
            fn from(overrides: BTreeMap<String, u64>) -> Self {
                let mut stored = OptionSpec::ALL.iter().map(|spec| spec.stored(&overrides));
                let mut next = || stored.next().expect("one spec for each field");
                Self { $($name: options!(@value $kind, next()),)* overrides }
            }
        }
    };
    (@type Seconds) => { Duration };
    (@type Ratio) => { f64 };
    (@type $integer:ident) => { usize };
    (@value Seconds, $stored:expr) => { Duration::from_micros($stored) };
    (@value Ratio, $stored:expr) => { $stored as f64 / MILLION };
    (@value $integer:ident, $stored:expr) => { $stored as usize };
}

options! {
    osd_max_backfills: Count = 4, 0, 1024,
        "Slots in each of an OSD's two reservers, for log recovery and backfill alike.";
    osd_min_recovery_priority: Count = 0, 0, 255,
        "No slot goes to work of a lower priority.";
    osd_recovery_max_active: Count = 8, 1, 1024,
        "Recovery ops that one OSD runs at once.";
    osd_recovery_max_single_start: Count = 2, 1, 1024,
        "Recovery ops that one PG starts in one turn.";
    osd_recovery_sleep: Seconds = 0, 0, 3600,
        "Pause between one OSD's turns of recovery.";
    osd_recovery_max_chunk: Bytes = 4.0 * MIB, KIB, 64.0 * MIB,
        "Data that one recovery op carries.";
    osd_recovery_busy_max_active: Count = 1, 1, 1024,
        "A lower osd_recovery_max_active, for while the OSD serves clients.";
    osd_recovery_busy_max_chunk: Bytes = MIB, KIB, 64.0 * MIB,
        "A lower osd_recovery_max_chunk, for while the OSD serves clients.";
    osd_backfill_scan_max: Count = 1024, 1, 16_384,
        "Objects that backfill lists at a time.";
    osd_backfill_retry_interval: Seconds = 5, 0.01, DAY,
        "Wait before healing that found an OSD too full tries again.";
    osd_min_pg_log_entries: Count = 500, 1, 30_000,
        "Log entries that a clean PG keeps, if no more than osd_max_pg_log_entries.";
    osd_max_pg_log_entries: Count = 10_000, 1, 30_000,
        "Log entries that a PG keeps while it is not clean.";
    osd_pg_log_dups_tracked: Count = 3000, 1, 30_000,
        "A PG remembers the request ids of at least this many of its latest writes.";
    osd_scrub_min_interval: Seconds = DAY, 0.1, 365.0 * DAY,
        "Time between a PG's scrubs, which compare versions, sizes and attributes.";
    osd_deep_scrub_interval: Seconds = 7.0 * DAY, 0.1, 365.0 * DAY,
        "Time between a PG's deep scrubs, which also read and compare all data.";
    osd_max_scrubs: Count = 1, 1, 1024,
        "Scrubs that one OSD leads at once, counting the read-back before strays are deleted.";
    osd_scrub_chunk_max: Count = 256, 1, 16_384,
        "Objects that a scrub compares at a time.";
    osd_scrub_sleep: Seconds = 0.05, 0, 3600,
        "Pause between the steps of a scheduled scrub.";
    osd_scrub_auto_repair: Count = 1, 0, 1,
        "With 1, a scheduled scrub repairs copies that fail their checksums.";
    osd_max_trimming_pgs: Count = 2, 0, 1024,
        "PGs in which one OSD trims removed snapshots at once.";
    osd_write_poll_time: Seconds = 0.001, 0, 0.01,
        "How long an OSD polls instead of sleeping after each of a run of serial writes.";
    osd_heartbeat_interval: Seconds = 0.25, 0.01, 60,
        "Time between pings to each peer.";
    osd_heartbeat_grace: Seconds = 2, 0.05, 3600,
        "Silence after which a peer is reported; at least two intervals are always allowed.";
    mon_osd_down_out_interval: Seconds = 600, 0, 365.0 * DAY,
        "Time for which an OSD is down before it is marked out.";
    mon_osd_min_in_ratio: Ratio = 0.5, 0, 1,
        "No OSD is marked out automatically if fewer than this share would stay in.";
    mon_warn_on_shared_host: Count = 1, 0, 1,
        "With 1, health warns of a pool that has more copies than there are hosts.";
    mon_min_osdmap_epochs: Count = 500, 1, 1_000_000,
        "Past osdmaps that are kept even when no PG needs them.";
    nearfull_ratio: Ratio = 0.85, 0.01, 1,
        "Use of an OSD at which health warns.";
    backfillfull_ratio: Ratio = 0.90, 0.01, 1,
        "Use of an OSD at which it is too full to take a backfill.";
    full_ratio: Ratio = 0.95, 0.01, 1,
        "Use of an OSD at which it takes no more writes or log recovery.";
    client_op_timeout: Seconds = 30, 0.05, DAY,
        "Longest wait of a request that cannot be served.";
}

/// One option's name, range and default, in the units that users see.
#[derive(Debug, PartialEq)]
pub struct OptionSpec {
    pub name: &'static str,
    pub kind: OptionKind,
    pub default: f64,
    pub min: f64,
    pub max: f64,
    pub help: &'static str,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum OptionKind {
    Count,
    Bytes,
    Seconds,
    Ratio,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum OptionError {
    #[error("there is no option {0:?}; `shoal config ls` lists them")]
    Unknown(String),
    #[error("{} must be {} from {} to {}", .0.name, .0.kind.noun(), .0.min, .0.max)]
    BadValue(&'static OptionSpec),
}

impl Options {
    /// In the units that users see.
    pub fn get(&self, spec: &OptionSpec) -> f64 {
        spec.stored(&self.overrides) as f64 / spec.kind.scale()
    }

    pub(crate) fn set(&mut self, name: &str, value: Option<u64>) {
        let mut overrides = std::mem::take(&mut self.overrides);
        match value {
            Some(value) => overrides.insert(name.to_owned(), value),
            None => overrides.remove(name),
        };
        *self = overrides.into();
    }
}

impl Default for Options {
    fn default() -> Self {
        BTreeMap::new().into()
    }
}

impl From<Options> for BTreeMap<String, u64> {
    fn from(options: Options) -> Self {
        options.overrides
    }
}

impl OptionSpec {
    pub fn find(name: &str) -> Result<&'static Self, OptionError> {
        let spec = Self::ALL.iter().find(|spec| spec.name == name);
        spec.ok_or_else(|| OptionError::Unknown(name.chars().take(64).collect()))
    }

    /// Checks a user's value, and gives the form that [`crate::Change::SetOption`] carries.
    pub fn encode(&'static self, value: f64) -> Result<u64, OptionError> {
        let whole_enough = !self.kind.is_integer() || value.fract() == 0.0;
        if !(whole_enough && (self.min..=self.max).contains(&value)) {
            return Err(OptionError::BadValue(self));
        }
        Ok(self.kind.store(value))
    }

    fn stored(&self, overrides: &BTreeMap<String, u64>) -> u64 {
        overrides.get(self.name).copied().unwrap_or_else(|| self.kind.store(self.default))
    }
}

impl OptionKind {
    pub fn is_integer(self) -> bool {
        matches!(self, Self::Count | Self::Bytes)
    }

    fn scale(self) -> f64 {
        if self.is_integer() { 1.0 } else { MILLION }
    }

    fn store(self, value: f64) -> u64 {
        (value * self.scale()).round() as u64
    }

    fn noun(self) -> &'static str {
        match self {
            Self::Count => "a whole number",
            Self::Bytes => "a whole number of bytes",
            Self::Seconds => "a number of seconds",
            Self::Ratio => "a ratio",
        }
    }
}
