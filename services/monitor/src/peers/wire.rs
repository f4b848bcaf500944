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
use crate::raft::{LogId, RaftId, Types};

/// Each call names whom it is for, since a connection may be older than the cluster.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Envelope {
    pub(crate) number: u64,
    pub(crate) target: Uuid,
    pub(crate) cluster: Option<ClusterId>,
    pub(crate) call: Call,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Call {
    Survey,
    Append {
        request: AppendEntriesRequest<Types>,
        has_quorum: bool,
    },
    Vote(VoteRequest<RaftId>),
    Snapshot(InstallSnapshotRequest<Types>),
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
    Survey(Survey),
    Append(AppendEntriesResponse<RaftId>),
    Vote(VoteResponse<RaftId>),
    Snapshot(Result<InstallSnapshotResponse<RaftId>, RaftError<RaftId, InstallSnapshotError>>),
    Ask(Reply),
}

/// What a monitor says of itself.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Survey {
    pub(crate) id: RaftId,
    pub(crate) uuid: Uuid,
    /// Who answers at each address of its `--peers`, once all do.
    pub(crate) listed: Option<BTreeSet<Uuid>>,
    /// Empty while it is blank.
    pub(crate) members: BTreeSet<Uuid>,
    pub(crate) term: u64,
    pub(crate) last_log: Option<LogId>,
    pub(crate) is_in_touch: bool,
}
