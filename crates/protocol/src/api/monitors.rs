//! The monitors' own membership.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

/// One item of `GET /v1/monitors`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct MonitorView {
    /// Sixteen hexadecimal digits.
    pub id: String,
    pub uuid: Uuid,
    /// Where it last answered.
    pub address: String,
    pub role: MonitorRole,
    /// Whether it has lately answered the leader.
    pub up: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
pub enum MonitorRole {
    Leader,
    Follower,
    /// It is sent the log, and has no vote yet.
    Joining,
}
