//! What OSDs serve. PG ids and versions are in their written forms, `1.2a` and `12'345`.

use serde::{Deserialize, Serialize};
use shoal_map::{Epoch, OsdId, OsdSet};

use crate::pg::{RecoveryKind, Scrubs};

/// `GET /v1/pools/{pool}/objects`
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Listing {
    pub objects: Vec<ListedObject>,
    /// The `after` of the next page, if there is one.
    pub next: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct ListedObject {
    pub name: String,
    pub size: u64,
    /// As in the `ETag` header, quotes included.
    pub etag: String,
}

/// One line of `GET /v1/admin/inventory`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct InventoryLine {
    pub pool: String,
    pub pgid: String,
    pub name: String,
    /// Only in an erasure-coded pool. `size` and `sha256` are then the shard's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub shard: Option<u8>,
    /// Only for a clone: the epoch of the newest snapshot that it was kept for.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub snapshot: Option<Epoch>,
    pub version: String,
    pub size: u64,
    /// Absent, with `error` in its place, if the data cannot be read or fails its checksum.
    pub sha256: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

/// `GET /v1/admin/dump_recovery_reservations`
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Reservations {
    pub local_reservations: ReserverDump,
    pub remote_reservations: ReserverDump,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct ReserverDump {
    pub max_allowed: usize,
    pub min_priority: u8,
    /// Highest priority first.
    pub queues: Vec<ReservationQueue>,
    pub in_progress: Vec<Reservation>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct ReservationQueue {
    pub priority: u8,
    pub items: Vec<Reservation>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Reservation {
    /// The PG.
    pub item: String,
    pub prio: u8,
    pub can_preempt: bool,
    pub kind: RecoveryKind,
    /// In the queue, or since the grant.
    pub seconds: f64,
}

/// One OSD's view of a PG: `GET /v1/admin/pgs/{pgid}`. A monitor's `GET /v1/pgs/{pgid}` relays
/// the primary's.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct PgQuery {
    pub pgid: String,
    pub state: String,
    /// Such as `Started/Primary/Active/Backfilling`.
    pub state_path: String,
    pub epoch: Epoch,
    pub up: OsdSet,
    pub acting: OsdSet,
    pub backfill_targets: Vec<OsdId>,
    /// Whom it waits for: to peer, or as possible holders of its unfound objects.
    pub blocked_by: Vec<OsdId>,
    /// The names of the first 1,000. That of a clone ends with `@` and a snapshot's epoch.
    pub unfound: Vec<String>,
    /// What the first 100 inconsistent objects looked like to this primary's latest scrub.
    pub inconsistent: Vec<Inconsistency>,
    pub scrubs: Scrubs,
    pub same_interval_since: Epoch,
    pub last_epoch_clean: Epoch,
    /// This OSD's copy first.
    pub copies: Vec<CopyView>,
    pub past_intervals: Vec<PastIntervalView>,
    /// The latest changes of state, oldest first.
    pub history: Vec<StateChange>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct CopyView {
    pub osd: OsdId,
    /// Null in a replicated pool.
    pub shard: Option<u8>,
    pub last_update: String,
    pub last_complete: String,
    pub log_tail: String,
    /// `MIN`, `MAX`, or an object's hash and name.
    pub last_backfill: String,
    pub last_epoch_started: Epoch,
    pub missing: usize,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct PastIntervalView {
    pub first: Epoch,
    pub last: Epoch,
    pub acting: Vec<OsdId>,
    pub may_have_written: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct StateChange {
    pub epoch: Epoch,
    pub state: String,
    pub state_path: String,
    pub seconds_ago: f64,
    /// By the clock of the OSD that answers.
    pub unix_time_ms: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Inconsistency {
    pub name: String,
    /// What each acting OSD holds: `absent`, `damaged`, or a version, a size and a checksum.
    pub copies: Vec<(OsdId, String)>,
}

/// The answer to `POST /v1/pgs/{pgid}/{action}`, which a monitor relays to the primary's
/// `POST /v1/admin/pgs/{pgid}/{action}`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct PgActionDone {
    pub message: String,
}
