//! What OSDs store about a PG and tell each other and the monitor.

use std::fmt;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
pub use shoal_map::Shard;
use shoal_map::{Epoch, PgId, Version};

pub use crate::forks::Forks;
use crate::object::{ObjectId, ObjectName};

/// One OSD's copy of a PG.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct CopyId {
    pub pg: PgId,
    pub shard: Shard,
}

/// Names a write, so that it is applied once however often it is sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RequestId(pub [u8; 16]);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum LogOp {
    Modify,
    Delete,
    /// The operator gave up on the object's version, and it is at this older one again. To give it
    /// the entry's version instead would hide its last copy, should the entry be rewound.
    LostRevert {
        to: Version,
    },
    /// The operator gave up on the object, of which no version after `held` was left.
    LostDelete {
        held: Version,
    },
    /// Keeps this version of a head for the snapshots that have it. The clone has that version too.
    Clone {
        of: Version,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LogEntry {
    pub op: LogOp,
    pub object: ObjectId,
    pub version: Version,
    /// Zero if the entry created the object.
    pub prior_version: Version,
    pub request: RequestId,
    /// The object's size afterwards, which a resent request is told again.
    pub size: u64,
}

/// The newest part of a log.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LogSegment {
    pub tail: Version,
    /// Oldest first, with consecutive counters. Any at or before `tail` have been trimmed, and
    /// are here only for their request ids.
    pub entries: Vec<LogEntry>,
}

/// An object that the log names but the copy does not hold at that version.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Missing {
    pub need: Version,
    /// Zero if the copy holds none.
    pub have: Version,
}

/// A place in hash order. Objects up to and including it lie before it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Cursor {
    Start,
    After(ObjectId),
    End,
}

/// Facts about the whole PG. All but the last only grow, so copies merge them by taking the larger.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct History {
    /// Every acting member stored an activation at this epoch.
    pub last_epoch_started: Epoch,
    pub last_epoch_clean: Epoch,
    pub scrubs: Scrubs,
    /// No clone is left of the snapshots that were removed up to this epoch. It holds only with the
    /// log that has those deletes, which may be given up, so it is not merged.
    pub trimmed_through: Epoch,
}

/// The outcome of the latest scrubs. Times are zero until the PG first starts, and then begin there.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Scrubs {
    /// How many have finished. It comes first, so that the later outcome is the larger.
    pub count: u64,
    pub last_unix_ms: u64,
    pub last_deep_unix_ms: u64,
    /// Objects whose copies differ, and were not repaired.
    pub errors: u64,
}

/// What the operator can ask of a PG's primary.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PgAction {
    Force {
        kind: RecoveryKind,
        on: bool,
    },
    Scrub,
    DeepScrub,
    /// A deep scrub that mends what it finds.
    Repair,
    MarkUnfoundLost(LostMode),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LostMode {
    /// To the newest version that some OSD holds; an object with none is deleted.
    Revert,
    Delete,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum PgActionError {
    #[error("this OSD is not the PG's primary now; try again")]
    NotPrimary,
    #[error(
        "the PG's members changed before the action was confirmed; look at the PG and try again"
    )]
    Interrupted,
    /// The text names the cause and the cure.
    #[error("{0}")]
    Refused(String),
}

/// What one copy says of itself.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PgInfo {
    pub last_update: Version,
    pub last_complete: Version,
    pub log_tail: Version,
    pub last_backfill: Cursor,
    /// This copy stored an activation at this epoch.
    pub last_epoch_started: Epoch,
    pub history: History,
    pub forks: Forks,
}

/// What one copy holds on disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    /// Clones included.
    pub objects: u64,
    /// The sum of their sizes, or their shards'. What they share counts about once.
    pub bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub enum RecoveryKind {
    /// From the log.
    Recovery,
    Backfill,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub enum ReserverKind {
    /// For the PGs that the OSD leads.
    Local,
    Remote,
}

/// A set of conditions, written as in `active+recovering+degraded`.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct PgState(u32);

impl CopyId {
    pub fn whole(pg: PgId) -> Self {
        Self { pg, shard: Shard::WHOLE }
    }
}

impl RequestId {
    /// For the `call`th request of the client that picked the random number `client`.
    pub fn of_call(client: u64, call: u64) -> Self {
        Self((u128::from(client) << 64 | u128::from(call)).to_be_bytes())
    }

    /// For a key that the user picked. Its scope is one object.
    pub fn of_key(object: &ObjectName, key: &[u8]) -> Self {
        let digest = Sha256::new()
            .chain_update((object.len() as u64).to_be_bytes())
            .chain_update(object.as_bytes())
            .chain_update(key)
            .finalize();
        Self(std::array::from_fn(|index| digest[index]))
    }
}

impl LogEntry {
    /// The object's version after this entry, if it exists then.
    pub fn object_version(&self) -> Option<Version> {
        match self.op {
            LogOp::Modify => Some(self.version),
            LogOp::LostRevert { to: version } | LogOp::Clone { of: version } => Some(version),
            LogOp::Delete | LogOp::LostDelete { .. } => None,
        }
    }
}

impl Missing {
    pub fn new(need: Version, have: Version) -> Self {
        Self { need, have }
    }
}

impl Cursor {
    pub fn covers(&self, object: &ObjectId) -> bool {
        match self {
            Self::Start => false,
            Self::After(last) => object <= last,
            Self::End => true,
        }
    }
}

impl History {
    pub fn merge(&mut self, other: Self) {
        self.last_epoch_started = self.last_epoch_started.max(other.last_epoch_started);
        self.last_epoch_clean = self.last_epoch_clean.max(other.last_epoch_clean);
        self.scrubs = self.scrubs.max(other.scrubs);
    }

    /// For a copy that has its primary's log.
    pub fn follow(&mut self, primary: Self) {
        self.merge(primary);
        self.trimmed_through = primary.trimmed_through;
    }
}

impl PgInfo {
    /// Of an OSD that holds nothing of the PG, which is a whole copy of the PG before any write.
    pub fn empty() -> Self {
        Self {
            last_update: Version::ZERO,
            last_complete: Version::ZERO,
            log_tail: Version::ZERO,
            last_backfill: Cursor::End,
            last_epoch_started: Epoch::ZERO,
            history: History::default(),
            forks: Forks::default(),
        }
    }

    pub fn is_backfilled(&self) -> bool {
        self.last_backfill == Cursor::End
    }
}

impl Usage {
    /// The effort of moving this much, in bytes. An object costs as much as its share of a rop.
    pub fn work(self) -> u64 {
        self.bytes.saturating_add(self.objects.saturating_mul(32 << 10))
    }

    pub fn saturating_sub(self, other: Self) -> Self {
        Self {
            objects: self.objects.saturating_sub(other.objects),
            bytes: self.bytes.saturating_sub(other.bytes),
        }
    }
}

/// It saturates, since the figures may come from other processes.
impl std::ops::Add for Usage {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            objects: self.objects.saturating_add(other.objects),
            bytes: self.bytes.saturating_add(other.bytes),
        }
    }
}

impl std::iter::Sum for Usage {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), |sum, part| sum + part)
    }
}

impl ReserverKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Local => "local",
            Self::Remote => "remote",
        }
    }
}

impl RecoveryKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Recovery => "recovery",
            Self::Backfill => "backfill",
        }
    }
}

macro_rules! pg_states {
    ($($constant:ident = $bit:literal $name:literal,)*) => {
        impl PgState {
            $(pub const $constant: Self = Self(1 << $bit);)*

            /// Each single condition, in the order in which they are written.
            pub const ALL: &[(Self, &str)] = &[$((Self::$constant, $name)),*];
        }
    };
}

pg_states! {
    STALE = 0 "stale",
    ACTIVE = 1 "active",
    CLEAN = 2 "clean",
    DOWN = 3 "down",
    INCOMPLETE = 4 "incomplete",
    PEERING = 5 "peering",
    ACTIVATING = 6 "activating",
    RECOVERY_WAIT = 7 "recovery_wait",
    RECOVERING = 8 "recovering",
    RECOVERY_TOOFULL = 16 "recovery_toofull",
    RECOVERY_UNFOUND = 9 "recovery_unfound",
    FORCED_RECOVERY = 17 "forced_recovery",
    UNDERSIZED = 10 "undersized",
    DEGRADED = 11 "degraded",
    REMAPPED = 12 "remapped",
    SCRUBBING = 18 "scrubbing",
    DEEP = 19 "deep",
    INCONSISTENT = 20 "inconsistent",
    REPAIR = 21 "repair",
    BACKFILL_WAIT = 13 "backfill_wait",
    BACKFILLING = 14 "backfilling",
    FORCED_BACKFILL = 22 "forced_backfill",
    BACKFILL_TOOFULL = 23 "backfill_toofull",
    SNAPTRIM_WAIT = 24 "snaptrim_wait",
    SNAPTRIM = 25 "snaptrim",
    PEERED = 15 "peered",
}

impl PgState {
    pub fn contains(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }

    pub fn with_if(self, other: Self, condition: bool) -> Self {
        if condition { self | other } else { self }
    }
}

impl std::ops::BitOr for PgState {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl fmt::Display for PgState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let held = Self::ALL.iter().filter(|(state, _)| self.contains(*state));
        f.write_str(&held.map(|(_, name)| *name).collect::<Vec<_>>().join("+"))
    }
}

impl fmt::Debug for PgState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
