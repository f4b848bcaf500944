//! What monitors say to each other on `Lane::Raft`.

use std::collections::BTreeSet;

use openraft::error::{InstallSnapshotError, RaftError};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, InstallSnapshotRequest, InstallSnapshotResponse,
    VoteRequest, VoteResponse,
};
use serde::{Deserialize, Serialize};
use shoal_map::ClusterId;
use shoal_protocol::monitor::ToMonitor;
use uuid::Uuid;

use crate::ask::{Question, Reply};
use crate::raft::{Group, LogId, RaftId, Types};

/// Each call names whom it is for, since a connection may be older than the cluster.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Envelope {
    pub(crate) number: u64,
    pub(crate) target: Uuid,
    pub(crate) caller: RaftId,
    pub(crate) cluster: Option<ClusterId>,
    pub(crate) group: Option<Group>,
    pub(crate) call: Call,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Call {
    /// Says where the caller listens, since the other may not know.
    Survey {
        address: String,
    },
    Append {
        request: AppendEntriesRequest<Types>,
        has_quorum: bool,
    },
    Vote(VoteRequest<RaftId>),
    Snapshot(InstallSnapshotRequest<Types>),
    /// From a leader that wants this monitor to take over.
    Campaign,
    /// For the leader.
    Ask(Question),
    /// For the leader, and never answered.
    Tell(ToMonitor),
}

/// Sent with the number of its call.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Response {
    /// The call was not carried out.
    Refused(String),
    Survey(Box<Survey>),
    Append(AppendEntriesResponse<RaftId>),
    Vote(VoteResponse<RaftId>),
    Snapshot(Result<InstallSnapshotResponse<RaftId>, RaftError<RaftId, InstallSnapshotError>>),
    Ask(Reply),
}

/// One cluster's monitors, between two recoveries from lost quorum.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Lineage {
    pub(crate) cluster: ClusterId,
    pub(crate) group: Group,
}

/// What a monitor says of itself.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Survey {
    pub(crate) id: RaftId,
    pub(crate) uuid: Uuid,
    /// Its own entry in `seats`.
    pub(crate) address: String,
    /// Its `--peers`.
    pub(crate) seats: Vec<String>,
    /// Who answers at each of those, once all do.
    pub(crate) listed: Option<BTreeSet<Uuid>>,
    /// Everyone that it is connected to.
    pub(crate) reaches: BTreeSet<Uuid>,
    pub(crate) member_addresses: Vec<String>,
    pub(crate) lineage: Option<Lineage>,
    /// What it asks to be taken into, while it has no lineage.
    pub(crate) joining: Option<Lineage>,
    pub(crate) has_retired_caller: bool,
    pub(crate) term: u64,
    pub(crate) last_log: Option<LogId>,
    pub(crate) is_in_touch: bool,
}
