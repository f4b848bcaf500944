//! What goes into the replicated log, and what comes of it.
//!
//! Commands are stored by position, so a new variant goes at the end of its enum.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use shoal_map::{
    ClusterId, DownReason, Epoch, Flag, Increment, OsdId, OsdSet, PgId, Pool, TokenId,
};
use shoal_protocol::api::{Applied, PoolSettings, PoolView};
use shoal_protocol::monitor::{Boot, Incarnation};

pub(crate) const MAX_POOLS: usize = 256;
pub(crate) const MAX_TOKENS: usize = 1024;
/// Of all pools together.
pub(crate) const MAX_PGS: u64 = 65_536;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Command {
    /// Makes epoch 1. Only the first one counts.
    Form { cluster: ClusterId },
    /// Makes one epoch, unless no request changes anything.
    Change { unix_time_ms: u64, requests: Vec<Request> },
    /// Forgets the maps before `to`.
    Trim { to: Epoch },
}

/// A wish for a change. It names what it was based on, because it may meet a later state.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Request {
    Boot(Boot),
    Down { target: Incarnation, reason: DownReason },
    AutoOut { osd: OsdId, down_at: Epoch, down_for: Duration },
    UpThru { from: Incarnation, epoch: Epoch },
    PgTemp { from: Incarnation, epoch: Epoch, pg: PgId, osds: OsdSet },
    Operator(OperatorRequest),
    // The leader's form of an unconfirmed purge, if every PG was clean in its interval of `as_of`.
    SafePurge { osd: OsdId, as_of: Epoch },
    // Marks out an OSD whose seat another has taken.
    Replaced(OsdId),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum OperatorRequest {
    Down(OsdId),
    Out(OsdId),
    In(OsdId),
    SetFlag {
        flag: Flag,
        on: bool,
    },
    /// In the units that users see, or `None` for the default.
    SetOption {
        name: String,
        value: Option<f64>,
    },
    /// Creates the pool, or changes the settings that are given.
    PutPool {
        name: String,
        settings: PoolSettings,
    },
    DeletePool(String),
    /// Places one PG by hand. An empty list gives it back to placement.
    PgUpmap {
        pg: PgId,
        osds: Vec<OsdId>,
    },
    /// Lets PGs stop waiting for an OSD that is down, and so give up what only it holds.
    Lost {
        osd: OsdId,
        confirmed: bool,
    },
    /// Removes an OSD that is down, for good. It needs no confirmation if no data depends on it.
    Purge {
        osd: OsdId,
        confirmed: bool,
    },
    /// A factor from 0 to 1 on the OSD's share of the data.
    Reweight {
        osd: OsdId,
        weight: f64,
    },
    /// The name must be free. `id` is random.
    CreateToken {
        id: TokenId,
        name: String,
        pool: Option<String>,
        may_write: bool,
    },
    /// By name.
    RevokeToken(String),
    /// It is answered once no later write can be in the snapshot.
    CreateSnapshot {
        pool: String,
        name: String,
    },
    RemoveSnapshot {
        pool: String,
        name: String,
    },
}

/// What applying one command did.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Outcome {
    pub increment: Option<Arc<Increment>>,
    /// One for each request, in order.
    pub verdicts: Vec<Verdict>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Verdict {
    /// Carried out, true already, or out of date.
    Settled,
    /// It would hide an earlier change of the same epoch, so it must be proposed again.
    Deferred,
    Refused(RequestError),
    /// The pool, as [`OperatorRequest::PutPool`] left it.
    Pool(PoolView),
}

/// The result of an [`OperatorRequest`] that succeeded.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Answer {
    Applied(Applied),
    Pool(PoolView),
}

/// Why a request changed nothing.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum RequestError {
    #[error("{0}")]
    Invalid(String),
    #[error("there is no {0}; `shoal osd tree` lists the OSDs")]
    NoSuchOsd(OsdId),
    #[error("there is no pool {0:?}; `shoal pool ls` lists the pools")]
    NoSuchPool(String),
    #[error("there is no PG {0}; `shoal pg ls` lists the PGs")]
    NoSuchPg(PgId),
    #[error(
        "the pool exists with a pg_num of {0}, which cannot change; leave pg_num out, or create \
         another pool"
    )]
    PgNumFixed(u32),
    #[error("a cluster holds at most {MAX_POOLS} pools; delete one first")]
    TooManyPools,
    #[error(
        "a cluster holds at most {MAX_PGS} PGs and has room for {room} more; choose a smaller \
         pg_num, or delete a pool"
    )]
    TooManyPgs { room: u64 },
    #[error("the pool exists, and how it keeps its data cannot change; create another pool")]
    ErasureFixed,
    #[error("the monitors cannot take another change now, and nothing was changed; try again")]
    Busy,
    #[error("{0} is up; stop its process first, and wait until `shoal osd tree` shows it down")]
    OsdIsUp(OsdId),
    #[error(
        "this gives up every write that only {osd} holds: {risk}; start {osd} if you can, or else \
         confirm with ?confirm=true or --confirm"
    )]
    Unconfirmed { osd: OsdId, risk: String },
    #[error("the OSD has seen an epoch that these monitors never made")]
    AheadOfMonitors,
    #[error("there is no token {0:?}; `shoal token ls` lists the tokens")]
    NoSuchToken(String),
    #[error("there is a token {0:?} already; revoke it first, or choose another name")]
    TokenExists(String),
    #[error("a cluster holds at most {MAX_TOKENS} tokens; revoke one first")]
    TooManyTokens,
    #[error("no OSD is in {0}; `shoal osd tree` lists the zones and hosts")]
    NoSuchLocation(String),
    #[error("there is no epoch {epoch}; ask for one of {oldest} to {latest}")]
    NoSuchEpoch { epoch: Epoch, oldest: Epoch, latest: Epoch },
    #[error("the pool has no snapshot {0:?}; `shoal snapshot ls` lists them")]
    NoSuchSnapshot(String),
    #[error("a pool has at most {} snapshots; remove one first", Pool::MAX_SNAPSHOTS)]
    TooManySnapshots,
    /// The one error after which something has changed.
    #[error(
        "the snapshot exists, but PG {0} has not confirmed it, so later writes may yet be in it; see \
         `shoal pg explain {0}`, and repeat this request until it succeeds"
    )]
    SnapshotUnconfirmed(PgId),
}

impl OperatorRequest {
    /// The pool that it creates, changes or deletes.
    pub fn pool(&self) -> Option<&str> {
        match self {
            Self::PutPool { name, .. } | Self::DeletePool(name) => Some(name),
            Self::CreateSnapshot { pool, .. } | Self::RemoveSnapshot { pool, .. } => Some(pool),
            _ => None,
        }
    }
}

impl RequestError {
    pub fn invalid(cause: impl ToString) -> Self {
        Self::Invalid(cause.to_string())
    }
}
