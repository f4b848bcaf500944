//! Connections that peers and clients open to this OSD.

use std::sync::Arc;

use axum::extract::State;
use axum::response::{IntoResponse, Response};
use shoal_net::http::ApiError;
use shoal_net::{Caller, Lane, Receiver, Sender, Upgrade};
use shoal_osd_core::Event;
use shoal_protocol::client::{ClientToOsd, Op, OsdToClient, Outcome, Refusal, Request};
use shoal_protocol::peer::PeerMessage;

use crate::inbox::Input;
use crate::shared::Shared;

pub(crate) async fn upgrade(State(shared): State<Arc<Shared>>, upgrade: Upgrade) -> Response {
    let (identity, hello) = (shared.identity(), upgrade.hello());
    let (caller, stopped) = (upgrade.caller(), shared.stopped.child_token());
    // A caller that wants another daemon is told so at once, since that is news of a failure.
    let is_meant = hello.target.is_none_or(|target| target == identity.uuid);
    match hello.lane {
        Lane::Monitor | Lane::Raft => upgrade.refuse_lane(),
        _ if is_meant && identity.cluster.is_none() => {
            let message = "this OSD has not reached a monitor yet; try again shortly";
            ApiError::unavailable("not_ready", message).into_response()
        }
        Lane::Client => upgrade.accept(identity, async move |sender, receiver| {
            stopped.run_until_cancelled(serve_client(&shared, caller, sender, receiver)).await;
        }),
        Lane::Peer | Lane::Heartbeat => {
            upgrade.accept(identity, async move |_: Sender<()>, receiver| {
                stopped.run_until_cancelled(serve_peer(&shared, hello.lane, receiver)).await;
            })
        }
    }
}

async fn serve_client(
    shared: &Shared,
    caller: Caller,
    sender: Sender<OsdToClient>,
    receiver: Receiver<ClientToOsd>,
) {
    let sender = sender.with_budget(shared.read_budget.clone());
    let mut receiver = receiver.with_budget(shared.request_budget.clone());
    let session = shared.new_session();
    shared.inbox.client(Input::SessionOpened(session, sender.clone())).await;
    while let Ok(message) = receiver.recv().await {
        match refusal(&caller, &message) {
            Some(refusal) => sender.send(&refusal),
            None => shared.inbox.client(Input::Event(Event::Client(session, message))).await,
        }
        // A client that does not take its answers gets to ask for no more.
        sender.room().await;
    }
    shared.inbox.client(Input::SessionClosed(session)).await;
}

/// A token's grant never changes, so every attempt at the call gets the same refusal.
fn refusal(caller: &Caller, message: &ClientToOsd) -> Option<OsdToClient> {
    let Request { attempt, pg, op, .. } = match message {
        ClientToOsd::Request(request) => request,
        ClientToOsd::FetchMap => return None,
    };
    let is_read = matches!(op, Op::Read { .. } | Op::ReadOmap { .. } | Op::List(_));
    let reason = caller.check_pool(Some(pg.pool), !is_read).err()?;
    let outcome = Outcome::Refused(Refusal::Forbidden(reason.to_owned()));
    Some(OsdToClient::Reply { attempt: *attempt, outcome })
}

/// What a peer sends waits only for this OSD's own disk, so its budget can close no cycle of
/// waiting; a message from a later epoch also waits for the monitors, which take none of it. The
/// clients' budget could: it is held until other OSDs have answered. So is a shard that was pulled,
/// which the core has counted already.
async fn serve_peer(shared: &Shared, lane: Lane, mut receiver: Receiver<PeerMessage>) {
    if lane == Lane::Peer {
        receiver =
            receiver.with_budget(shared.peer_budget.clone()).exempting(|it| it.body.is_pulled());
    }
    while let Ok(message) = receiver.recv().await {
        let input = Input::Event(Event::Peer(message));
        match lane {
            Lane::Heartbeat => shared.inbox.urgent(input).await,
            _ => shared.inbox.peer(input).await,
        }
    }
}
