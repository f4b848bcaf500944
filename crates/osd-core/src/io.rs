//! What goes into an [`crate::Osd`], and what comes out.

use std::time::Duration;

use shoal_map::{Epoch, OsdId, PgId};
use shoal_protocol::client::{ClientToOsd, OsdToClient};
use shoal_protocol::monitor::{FromMonitor, Incarnation, ToMonitor};
use shoal_protocol::peer::PeerMessage;
use shoal_protocol::pg::{
    CopyId, PgAction, PgActionError, PgState, RecoveryKind, ReserverKind, Usage,
};
use shoal_store_model::{Read, ReadError, ReadResult, Transaction};
use uuid::Uuid;

use crate::Rare;
use crate::completion::{AfterCommit, AfterRead};

/// The driver's name for one client connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Session(pub u64);

/// The driver's name for one request of the operator.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(pub u64);

#[derive(Debug)]
pub enum Event {
    /// There is a new connection to a monitor, the first one included.
    MonitorConnected,
    Monitor(FromMonitor),
    /// There is a new data connection to this peer, so earlier messages may have been lost.
    PeerConnected(Incarnation),
    /// Nothing listens at this peer's address, or a different daemon does.
    PeerRefused(Incarnation),
    Peer(PeerMessage),
    Client(Session, ClientToOsd),
    /// An [`Effect::Commit`] is synced. These must come in the order of their effects. A commit
    /// that fails has no event: the driver stops the process.
    Committed(AfterCommit, Usage),
    /// The result of an [`Effect::Read`], in any order.
    Read(AfterRead, Result<ReadResult, ReadError>),
    /// The bytes that the store takes, and the most that it can take in all. A transaction counts
    /// as used until its [`Event::Committed`], so a figure that includes it must come first.
    Space {
        used_bytes: u64,
        capacity_bytes: u64,
    },
    /// It is answered by one [`Effect::Operator`].
    Operator(Ticket, PgId, PgAction),
    /// Asks to be marked down and to stay so. [`Notice::Stopped`] follows if a monitor answers.
    Stop,
}

/// The driver may drop any message, as a broken connection would.
#[derive(Debug)]
pub enum Effect {
    Monitor(ToMonitor),
    /// Keep connections to this peer from now on. It comes before any message for the peer.
    OpenPeer {
        peer: Incarnation,
        uuid: Uuid,
        address: String,
    },
    ClosePeer(Incarnation),
    Peer(PeerMessage),
    Client(Session, OsdToClient),
    Commit(Transaction, AfterCommit),
    Read(CopyId, Read, AfterRead),
    /// A success says in words what was done.
    Operator(Ticket, Result<String, PgActionError>),
    Notice(Notice),
}

/// News for the driver's log, metrics and life cycle.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Notice {
    /// A map shows this boot. The driver stores the id for [`crate::OsdConfig::id`].
    Booted {
        id: OsdId,
        epoch: Epoch,
    },
    /// It was marked down while running, and boots again.
    WronglyMarkedDown,
    /// It can never join; the driver exits with this text.
    BootRefused(String),
    /// The store cannot list its own objects; the driver exits with this text.
    StoreFailed(String),
    Stopped,
    PgState {
        pg: PgId,
        state: PgState,
        path: &'static str,
    },
    SlotGranted {
        pg: PgId,
        reserver: ReserverKind,
        waited: Duration,
    },
    /// This OSD has no room for a backfill.
    SlotRejected,
    SlotPreempted {
        reserver: ReserverKind,
    },
    /// A primary has left one of [`crate::Osd::PRIMARY_PATHS`].
    StepEnded {
        path: &'static str,
        took: Duration,
    },
    /// A read of a coded pool is put off, perhaps for answers that a client does not take.
    NoRoomToGather,
    RopStarted,
    RopEnded {
        took: Duration,
    },
    /// `bytes` were written or read, which is none unless it is done.
    Answered {
        kind: RequestKind,
        result: RequestResult,
        bytes: u64,
        took: Duration,
    },
    Rare(Rare),
    /// This OSD has stored what it received.
    Recovered {
        kind: RecoveryKind,
        amount: Usage,
    },
    Warning {
        pg: PgId,
        text: String,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RequestKind {
    Read,
    Write,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RequestResult {
    Done,
    Refused,
    /// The client was told to send it again.
    Retry,
}
