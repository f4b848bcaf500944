//! What monitors serve. PG ids are in their written form, `1.2a`.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use shoal_map::{ClusterId, Epoch, Erasure, Flag, OsdId, OsdSet, PoolId, Snapshot};
use uuid::Uuid;

use crate::pg::{LostMode, PgAction, RecoveryKind};

/// `GET /v1/status`
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Status {
    pub cluster: ClusterId,
    pub health: Health,
    pub checks: Vec<HealthCheck>,
    pub epoch: Epoch,
    pub monitors: MonitorCounts,
    pub osds: OsdCounts,
    pub pools: usize,
    pub pgs: PgCounts,
    pub objects: ObjectCounts,
    pub usage: ClusterUsage,
    pub recovery: RecoveryRate,
    pub redundancy: Redundancy,
}

/// Whether the data is safe.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Redundancy {
    /// The fewest whole copies on running OSDs that any PG has. Null if no PG has peered.
    /// In a coded pool k shards count as one copy, and each further OSD with a shard as another.
    pub fewest_copies: Option<usize>,
    pub summary: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub enum Health {
    #[serde(rename = "HEALTH_OK")]
    Ok,
    #[serde(rename = "HEALTH_WARN")]
    Warn,
    #[serde(rename = "HEALTH_ERR")]
    Err,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct HealthCheck {
    pub code: String,
    pub severity: Severity,
    pub summary: String,
    /// A line for each of the first OSDs or PGs concerned.
    pub detail: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    Warn,
    Error,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct MonitorCounts {
    pub total: usize,
    pub leader: Option<String>,
    pub quorum: Vec<String>,
    /// The monitors whose `--peers` names no majority of those with a vote.
    #[serde(default)]
    pub incomplete_peers: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct OsdCounts {
    pub total: usize,
    pub up: usize,
    pub r#in: usize,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct PgCounts {
    pub total: usize,
    pub by_state: BTreeMap<String, usize>,
}

/// `degraded` and `misplaced` count copies; the others count objects.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct ObjectCounts {
    pub total: u64,
    pub degraded: u64,
    pub misplaced: u64,
    pub unfound: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct ClusterUsage {
    /// The objects' sizes, counted once.
    pub stored_bytes: u64,
    pub used_bytes: u64,
    pub capacity_bytes: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct RecoveryRate {
    pub objects_per_second: u64,
    pub bytes_per_second: u64,
    pub bytes_remaining: u64,
    pub objects_remaining: u64,
    /// Since this healing began, or the monitors' leader changed.
    pub bytes_done: u64,
    /// For the work that can move. Null if there is none, or no rate has been measured yet.
    pub eta_seconds: Option<f64>,
}

/// `GET /v1/osdmap`
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct OsdMapView {
    pub cluster: ClusterId,
    pub epoch: Epoch,
    pub flags: Vec<Flag>,
    pub osds: Vec<OsdView>,
    pub pools: Vec<PoolView>,
    pub pg_temp: Vec<PgTempView>,
    /// The PGs that the operator has placed by hand.
    pub pg_upmap: Vec<PgTempView>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct OsdView {
    pub id: OsdId,
    pub uuid: Uuid,
    pub address: String,
    pub host: String,
    pub zone: String,
    /// Its place in the deployment, such as a pod's name, or empty.
    pub seat: String,
    /// Its capacity in MiB.
    pub weight: u64,
    /// The operator's factor on `weight`, from 0 to 1.
    pub reweight: f64,
    /// The operator has declared its data gone.
    pub lost: bool,
    pub up: bool,
    pub r#in: bool,
    pub up_from: Epoch,
    pub up_thru: Epoch,
    pub down_at: Epoch,
}

/// `GET` and `PUT /v1/pools/{name}`; `GET /v1/pools` has a list of them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct PoolView {
    pub id: PoolId,
    pub name: String,
    pub size: u8,
    pub min_size: u8,
    pub pg_num: u32,
    pub recovery_priority: i8,
    /// Null if it is replicated.
    pub erasure: Option<Erasure>,
    /// Oldest first.
    pub snapshots: Vec<Snapshot>,
}

/// The body of `PUT /v1/pools/{name}`. What is left out keeps its value, or takes its default.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct PoolSettings {
    /// How many copies to keep; 3 by default.
    #[cfg_attr(feature = "schema", schemars(range(min = 1, max = shoal_map::Pool::MAX_SIZE)))]
    pub size: Option<u8>,
    /// The fewest copies with which a PG serves; 2 by default, or `size` if that is less. With
    /// `erasure` it is k + 1 by default.
    #[cfg_attr(feature = "schema", schemars(range(min = 1, max = Erasure::MAX_K + Erasure::MAX_M)))]
    pub min_size: Option<u8>,
    /// 32 by default. It cannot change.
    #[cfg_attr(feature = "schema", schemars(range(min = 1, max = shoal_map::Pool::MAX_PG_NUM)))]
    pub pg_num: Option<u32>,
    /// A pool with a higher one heals sooner; 0 by default.
    pub recovery_priority: Option<i8>,
    /// In place of `size`, for an erasure-coded pool. It cannot change.
    pub erasure: Option<Erasure>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct PgTempView {
    pub pgid: String,
    pub osds: OsdSet,
}

/// The body of `PUT /v1/pgs/{pgid}/upmap`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct Upmap {
    /// As many as the pool's size, the primary first; in a coded pool, one for each shard in turn.
    pub osds: Vec<OsdId>,
}

/// On a request that a monitor relays, the uuid of the OSD that it is for.
pub const OSD_UUID_HEADER: &str = "shoal-osd-uuid";

/// The query of `POST /v1/pgs/{pgid}/{action}`, and of an OSD's route of that name.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct PgActionParameters {
    /// For `mark-unfound-lost`: `revert` or `delete`.
    #[cfg_attr(feature = "schema", schemars(extend("enum" = ["revert", "delete"])))]
    pub mode: Option<String>,
    /// Never needed, since giving a mode is deliberate enough. But `false` is obeyed.
    pub confirm: Option<bool>,
}

/// An element of `GET /v1/pgs`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct PgSummary {
    pub pgid: String,
    pub state: String,
    pub up: OsdSet,
    pub acting: OsdSet,
    pub objects: u64,
    pub bytes: u64,
    pub degraded: u64,
    pub misplaced: u64,
    pub unfound: u64,
}

/// `GET /v1/pools/{name}/locate/{object}`
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Located {
    pub pgid: String,
    pub up: OsdSet,
    pub acting: OsdSet,
}

/// `GET /v1/ok-to-stop` and `GET /v1/safe-to-destroy`, each with `?osds=1,2`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Safety {
    pub safe: bool,
    /// Why, in a sentence.
    pub reason: String,
}

/// `GET /v1/config`: each option's value, by name.
pub type Config = BTreeMap<String, serde_json::Number>;

/// The answer to a change of an OSD, a flag or an option, and to the deletion of a pool.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Applied {
    /// The first epoch that is sure to show the change.
    pub epoch: Epoch,
}

impl PgActionParameters {
    /// The names that [`Self::action`] knows.
    pub const ACTIONS: [&str; 8] = [
        "force-recovery",
        "force-backfill",
        "cancel-force-recovery",
        "cancel-force-backfill",
        "scrub",
        "deep-scrub",
        "repair",
        "mark-unfound-lost",
    ];

    /// The action of this name, or what is wrong with the request.
    pub fn action(&self, name: &str) -> Result<PgAction, &'static str> {
        let force = |kind, on| PgAction::Force { kind, on };
        let action = match name {
            _ if self.confirm == Some(false) => {
                return Err("an action on a PG has no preview; leave out confirm=false");
            }
            "mark-unfound-lost" => {
                return match self.mode.as_deref() {
                    Some("revert") => Ok(PgAction::MarkUnfoundLost(LostMode::Revert)),
                    Some("delete") => Ok(PgAction::MarkUnfoundLost(LostMode::Delete)),
                    _ => Err("mark-unfound-lost needs ?mode=revert or ?mode=delete"),
                };
            }
            "force-recovery" => force(RecoveryKind::Recovery, true),
            "force-backfill" => force(RecoveryKind::Backfill, true),
            "cancel-force-recovery" => force(RecoveryKind::Recovery, false),
            "cancel-force-backfill" => force(RecoveryKind::Backfill, false),
            "scrub" => PgAction::Scrub,
            "deep-scrub" => PgAction::DeepScrub,
            "repair" => PgAction::Repair,
            _ => {
                return Err("the actions on a PG are force-recovery, force-backfill, \
                            cancel-force-recovery, cancel-force-backfill, scrub, deep-scrub, \
                            repair and mark-unfound-lost");
            }
        };
        match self.mode {
            Some(_) => Err("only mark-unfound-lost takes a mode; leave it out"),
            None => Ok(action),
        }
    }
}
