//! What goes into a [`crate::ClientCore`], and what comes out.

use std::time::Duration;

use shoal_map::{Epoch, OsdId, PgId};
use shoal_protocol::client::{Answer, ClientToOsd, Op, OsdToClient, Refusal};
use shoal_protocol::monitor::{FromMonitor, Incarnation, ToMonitor};
use uuid::Uuid;

/// The driver's name for one call. It must never use one twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CallId(pub u64);

#[derive(Clone, Debug)]
pub struct Call {
    pub pool: String,
    /// A write is sent with the same request id each time. [`Op::List`] lists the whole pool.
    pub op: Op,
    /// The name of the snapshot to read in.
    pub snapshot: Option<String>,
    /// In place of the map's `client_op_timeout`.
    pub timeout: Option<Duration>,
    /// How much of the timeout was spent before the call was started.
    pub waited: Duration,
}

#[derive(Debug)]
pub enum Event {
    /// There is a new connection to a monitor, the first one included.
    MonitorConnected,
    Monitor(FromMonitor),
    /// An [`Effect::Connect`] has succeeded.
    OsdConnected(Incarnation),
    /// An [`Effect::Connect`] has failed, or its connection has broken since.
    OsdLost(Incarnation),
    Osd(Incarnation, OsdToClient),
}

#[derive(Debug)]
pub enum Effect {
    /// The driver may drop it.
    Monitor(ToMonitor),
    /// Make one try at a connection, and answer with [`Event::OsdConnected`] or [`Event::OsdLost`].
    Connect { osd: Incarnation, uuid: Uuid, address: String },
    /// This incarnation is over. Drop any connection to it, with no event.
    Disconnect(Incarnation),
    /// If this or its reply is lost, the driver must report [`Event::OsdLost`].
    Osd(Incarnation, ClientToOsd),
    /// Comes once for each call that is not cancelled.
    Finished(CallId, Result<Answer, CallError>),
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CallError {
    /// Final, and nothing changed.
    #[error(transparent)]
    Refused(#[from] Refusal),
    /// As of some moment during the call.
    #[error("the pool does not exist")]
    NoSuchPool,
    /// A read, or a write that no OSD took. Nothing changed.
    #[error("timed out: {0}")]
    TimedOut(Blocker),
    /// A write that timed out after it was sent. It may have been applied, or may yet be.
    #[error("timed out with an unknown outcome: {0}")]
    OutcomeUnknown(Blocker),
    /// [`crate::ClientCore::MAX_CALLS`] were in flight, so this one was not sent.
    #[error("too many calls are in flight")]
    TooManyCalls,
    #[error("an OSD's reply does not fit the request")]
    BadReply,
}

/// What a call was waiting for when its time ran out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Blocker {
    #[error("no monitor has sent the osdmap")]
    NoMap,
    #[error("the pool is not in the osdmap, and no quorum of monitors confirms that it is absent")]
    PoolUnconfirmed,
    #[error("PG {0} has no OSD that is up")]
    NoPrimary(PgId),
    #[error("osdmap epoch {0} has not arrived")]
    StaleMap(Epoch),
    #[error("{1}, the primary of PG {0}, cannot be reached")]
    Unreachable(PgId, OsdId),
    #[error("{1}, the primary of PG {0}, is too busy")]
    Busy(PgId, OsdId),
    #[error("{1}, the primary of PG {0}, has not answered; the PG may not be active")]
    Unanswered(PgId, OsdId),
}

impl Call {
    pub fn new(pool: impl Into<String>, op: Op) -> Self {
        Self { pool: pool.into(), op, snapshot: None, timeout: None, waited: Duration::ZERO }
    }
}
