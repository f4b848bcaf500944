//! openraft's calls to other members. It puts its own timeout on each.

use std::sync::Arc;
use std::time::Duration;

use openraft::error::{InstallSnapshotError, RPCError, RaftError, RemoteError, Unreachable};
use openraft::network::{Backoff, RPCOption};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, InstallSnapshotRequest, InstallSnapshotResponse,
    VoteRequest, VoteResponse,
};
use openraft::{RaftNetwork, RaftNetworkFactory};
use uuid::Uuid;

use super::{Contact, Member, RaftId, Types};
use crate::peers::{Call, CallError, Peers, Response};

/// Trying a member that has no connection costs next to nothing.
const RETRY_PAUSE: Duration = Duration::from_millis(100);

type Failure<E = openraft::error::Infallible> = RPCError<RaftId, Member, RaftError<RaftId, E>>;

#[derive(Clone)]
pub(crate) struct Network {
    pub(crate) peers: Arc<Peers>,
    pub(crate) contact: Arc<Contact>,
}

pub(crate) struct Channel {
    network: Network,
    id: RaftId,
    uuid: Uuid,
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Channel;

    async fn new_client(&mut self, id: RaftId, member: &Member) -> Channel {
        Channel { network: self.clone(), id, uuid: member.uuid }
    }
}

impl RaftNetwork<Types> for Channel {
    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Result<AppendEntriesResponse<RaftId>, Failure> {
        let Network { peers, contact } = &self.network;
        #[cfg(test)]
        let trap = crate::tests::trap::before_sending(self.id, &request).await;
        let call = Call::Append { request, has_quorum: contact.has_quorum() };
        let result = peers.call(self.uuid, call).await;
        #[cfg(test)]
        trap.after_sending(result.is_ok()).await;
        match result {
            Ok(Response::Append(response)) => {
                if !matches!(response, AppendEntriesResponse::HigherVote(_)) {
                    contact.heard_follower(self.id);
                }
                Ok(response)
            }
            other => Err(unreachable(other).into()),
        }
    }

    async fn install_snapshot(
        &mut self,
        request: InstallSnapshotRequest<Types>,
        _: RPCOption,
    ) -> Result<InstallSnapshotResponse<RaftId>, Failure<InstallSnapshotError>> {
        match self.network.peers.call(self.uuid, Call::Snapshot(request)).await {
            Ok(Response::Snapshot(result)) => {
                result.map_err(|error| RemoteError::new(self.id, error).into())
            }
            other => Err(unreachable(other).into()),
        }
    }

    async fn vote(
        &mut self,
        request: VoteRequest<RaftId>,
        _: RPCOption,
    ) -> Result<VoteResponse<RaftId>, Failure> {
        match self.network.peers.call(self.uuid, Call::Vote(request)).await {
            Ok(Response::Vote(response)) => Ok(response),
            other => Err(unreachable(other).into()),
        }
    }

    fn backoff(&self) -> Backoff {
        Backoff::new(std::iter::repeat(RETRY_PAUSE))
    }
}

fn unreachable(result: Result<Response, CallError>) -> Unreachable {
    Unreachable::new(&result.err().unwrap_or(CallError::Unanswered))
}
