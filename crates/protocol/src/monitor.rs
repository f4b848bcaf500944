//! Between a monitor and an OSD or a client.
//!
//! Any message may be lost or repeated. A sender repeats what it wants until a map shows it.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use shoal_map::{Epoch, Location, MapUpdate, OsdId, OsdSet, PgId, PoolId};
use uuid::Uuid;

use crate::report::Report;

/// An OSD that is up sends a full [`Report`], and repeats its other wishes, this often.
pub const REPORT_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ToMonitor {
    /// Asks for the maps after `have`, now and as they come, in place of any earlier
    /// subscription. It is always answered, if only with an empty update. A monitor serves this
    /// from what it has applied, with or without a quorum.
    Subscribe {
        have: Epoch,
        every_epoch: bool,
    },
    /// Asks for an epoch no older than any that was committed before the question. Only a
    /// quorum answers.
    LatestEpoch {
        question: u64,
    },
    Boot(Boot),
    /// Ignored unless `from` is up in the boot that it names.
    Osd {
        from: Incarnation,
        request: OsdRequest,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum FromMonitor {
    Maps(MapUpdate),
    LatestEpoch {
        question: u64,
        epoch: Epoch,
    },
    /// This OSD can never join. The text names the cause and the cure.
    BootRefused(String),
}

/// An OSD between one boot and being marked down.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Incarnation {
    pub osd: OsdId,
    pub up_from: Epoch,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Boot {
    pub uuid: Uuid,
    /// The id that it had before, if it has ever joined.
    pub id: Option<OsdId>,
    pub nonce: u64,
    /// The latest epoch in its map or on its disk. A boot that has not seen this OSD's last boot or
    /// down is an old message.
    pub seen: Epoch,
    /// Of the pools that it holds copies of. Monitors that lost epochs must not use the id again.
    pub highest_pool: Option<PoolId>,
    pub address: String,
    pub location: Location,
    /// As [`shoal_map::Osd::seat`].
    pub seat: String,
    pub capacity_bytes: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum OsdRequest {
    Stopping,
    /// Every peer that the sender cannot reach now, in place of its earlier list. A list that is
    /// not empty is repeated with each report, and lapses if it is not.
    Failures(Vec<(Incarnation, Failure)>),
    UpThru(Epoch),
    /// For each PG, the acting set that its primary wants as of `epoch`; empty for the up set.
    PgTemp {
        epoch: Epoch,
        wanted: Vec<(PgId, OsdSet)>,
    },
    Report(Report),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Failure {
    Silent,
    /// Nothing listens at its address, or something else does.
    Refused,
}
