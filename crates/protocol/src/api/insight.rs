//! What monitors say of a recovery: why it waits, what led to it, and what another failure would do.

use serde::{Deserialize, Serialize};
use shoal_map::{Epoch, OsdId, OsdSet};

use super::{PastIntervalView, ReserverDump, Safety};
use crate::pg::ReserverKind;

/// `GET /v1/pgs/{pgid}/explain`. In its sentences, a command to run is between backticks.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Explanation {
    pub pgid: String,
    pub state: String,
    pub up: OsdSet,
    pub acting: OsdSet,
    pub cause: Cause,
    /// What the PG waits for, in a sentence.
    pub summary: String,
    /// The facts behind the summary, and anything else that holds the PG back.
    pub details: Vec<String>,
    /// Whether it serves, and how many whole copies it has, in a sentence.
    pub safety: String,
    /// What to do, the safest step first. Empty if the PG needs no help.
    pub advice: Vec<String>,
    /// The OSDs that the cause is about.
    pub osds: Vec<OsdId>,
    /// The slot that it waits for.
    pub slot: Option<SlotWait>,
    /// For a PG that is `down`, the intervals that may have taken writes and have no member left.
    pub intervals: Vec<PastIntervalView>,
    /// How long its primary has been at the present step.
    pub seconds: f64,
    pub bytes_remaining: u64,
}

/// More may be added.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    Clean,
    /// Every OSD that placement gives it is down.
    NoOsdUp,
    /// Its primary has yet to report on the present interval, or has fallen silent.
    PrimarySilent,
    /// Its primary waits for other OSDs' answers, or for read leases to end.
    Peering,
    /// Its primary waits for a new osdmap.
    WaitingForMonitor,
    /// The only OSDs that may have its latest writes are down.
    Down,
    /// No running OSD has a whole, current copy.
    Incomplete,
    /// It lacks a copy because an OSD is down and still in.
    OsdDown,
    /// Fewer OSDs are in than the pool has copies.
    TooFewOsds,
    /// Its primary cannot reach an OSD that the map shows as up.
    Unreachable,
    /// An OSD answers pings, but does not finish a write or a recovery op.
    Stalled,
    PausedByFlag,
    LocalSlot,
    RemoteSlot,
    /// `osd_max_backfills` is 0.
    NoSlots,
    /// Its priority is under `osd_min_recovery_priority`.
    PriorityTooLow,
    BackfillTooFull,
    RecoveryTooFull,
    Unfound,
    Recovering,
    Backfilling,
    /// A scrub found copies that differ.
    Inconsistent,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct SlotWait {
    pub osd: OsdId,
    pub reserver: ReserverKind,
    /// The PGs that hold that reserver's slots.
    pub holders: Vec<String>,
    /// 1 is next. Unknown until that OSD's next report, a second at most.
    pub place: Option<usize>,
    pub queued: usize,
}

/// The query of `GET /v1/what-if`. Each of the first four is a list with commas.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct WhatIfParameters {
    /// OSDs that stop, and stay in.
    pub down: Option<String>,
    /// OSDs that are marked out. One that is not also in `down` keeps running.
    pub out: Option<String>,
    /// Hosts whose OSDs stop and are then marked out.
    pub host: Option<String>,
    /// Zones whose OSDs stop and are then marked out.
    pub zone: Option<String>,
    /// With `down` or `out`, only that happens to the OSDs of `host` and `zone`.
    #[cfg_attr(feature = "schema", schemars(extend("enum" = ["down", "out"])))]
    pub only: Option<String>,
}

/// `GET /v1/what-if`. The counts are of the whole cluster just after the event, and may overlap.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct WhatIf {
    /// The epoch that the forecast starts from.
    pub epoch: Epoch,
    pub down: Vec<OsdId>,
    pub out: Vec<OsdId>,
    /// The forecast in sentences, the worst news first.
    pub summary: Vec<String>,
    /// PGs that would not serve.
    pub pgs_inactive: usize,
    /// PGs that would have some copies, but too few.
    pub pgs_degraded: usize,
    /// PGs that would lose data, unless an OSD that is down came back with its disk.
    pub pgs_lost: usize,
    /// PGs that are peering. They are judged by their acting sets, which may hold nothing yet.
    pub pgs_unknown: usize,
    /// The first 1,000 PGs that would not serve or would lose data, the worst first.
    pub pgs: Vec<PgForecast>,
    /// Counted at the OSDs that receive, and including what is yet to move now.
    pub bytes_to_move: u64,
    pub objects_to_move: u64,
    /// Unknown if no running OSD has led a recovery yet, or if the data would not fit.
    pub eta_seconds: Option<f64>,
    /// Every OSD, once the data has moved.
    pub osds: Vec<OsdForecast>,
    /// As `GET /v1/ok-to-stop` answers for `down`.
    pub ok_to_stop: Safety,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct PgForecast {
    pub pgid: String,
    pub inactive: bool,
    pub lost: bool,
    /// The running OSDs that would still have all of it.
    pub whole_copies: Vec<OsdId>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct OsdForecast {
    pub id: OsdId,
    pub up: bool,
    pub r#in: bool,
    pub used_ratio: f64,
    pub used_ratio_now: f64,
    pub used_bytes: u64,
    pub bytes_to_receive: u64,
}

/// An element of `GET /v1/osds`. Its use is as last reported, and zero if it never has been.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct OsdUsage {
    pub id: OsdId,
    pub host: String,
    pub zone: String,
    pub seat: String,
    pub up: bool,
    pub r#in: bool,
    pub reweight: f64,
    pub capacity_bytes: u64,
    pub used_bytes: u64,
    pub used_ratio: f64,
    /// The PGs that placement gives it.
    pub pgs: usize,
    /// The PGs that it leads.
    pub primary_pgs: usize,
}

/// An element of `GET /v1/reservations`: a running OSD's reservers, up to a second old.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct OsdReservations {
    pub osd: OsdId,
    pub local_reservations: ReserverDump,
    pub remote_reservations: ReserverDump,
}

/// `GET /v1/events?after=&limit=`: the first epochs after `after`, or without it the latest.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Events {
    /// The oldest retained map. What led to it is no longer known.
    pub oldest: Epoch,
    pub latest: Epoch,
    /// Oldest first; 100 unless `limit` says otherwise, and 1,000 at most.
    pub events: Vec<EpochEvent>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct EpochEvent {
    pub epoch: Epoch,
    /// By the clock of the monitor that led then.
    pub unix_time_ms: u64,
    /// The weightiest first.
    pub causes: Vec<EventCause>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct EventCause {
    /// `down`, `lost`, `purge`, `boot`, `out`, `in`, `reweight`, `pool`, `flag`, `option`,
    /// `snapshot`, `upmap`, `token`, `gap`, `pg_temp` or `up_thru`. More may be added.
    pub kind: String,
    pub osds: Vec<OsdId>,
    pub text: String,
}

/// `GET /v1/osdmap/diff?from=&to=`. Without `to`, it is the latest epoch.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct OsdMapDiff {
    pub from: Epoch,
    pub to: Epoch,
    pub changes: Vec<Difference>,
    /// The PGs of both maps whose up or acting set differs.
    pub pgs: Vec<PgMove>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Difference {
    /// Such as `osd.3`, `pool data`, `flag noout`, `option full_ratio` or `pg_temp 1.2a`.
    pub subject: String,
    /// Such as `up`. Empty if the subject has one value, or is in only one of the maps.
    pub field: String,
    /// Null if the subject is not in that map.
    pub from: Option<String>,
    pub to: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct PgMove {
    pub pgid: String,
    pub up_from: OsdSet,
    pub up_to: OsdSet,
    pub acting_from: OsdSet,
    pub acting_to: OsdSet,
}
