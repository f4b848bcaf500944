//! The listener's side of the handshake.

use std::future::pending;
use std::io;

use axum::extract::FromRequestParts;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use http::request::Parts;
use hyper::upgrade::{OnUpgrade, Upgraded};
use tokio_util::sync::CancellationToken;

use crate::handshake::{UNNAMED, WRONG_DAEMON, malformed};
use crate::http::{ApiError, Seat};
use crate::{Caller, Hello, Identity, Receiver, Sender, socket};

/// An extractor for `GET` [`crate::PEER_PATH`]: a caller that speaks this protocol version, and
/// may use the lane that it asks for.
#[derive(Debug)]
pub struct Upgrade {
    hello: Hello,
    handover: Handover,
}

/// A connection that is about to stop being HTTP.
#[derive(Debug)]
pub(crate) struct Handover {
    upgrade: OnUpgrade,
    seat: Seat,
    caller: Caller,
}

impl Upgrade {
    pub fn hello(&self) -> Hello {
        self.hello
    }

    pub fn caller(&self) -> Caller {
        self.handover.caller.clone()
    }

    /// Refuses a caller that wants another daemon or cluster than `identity`. Otherwise it runs
    /// `handler` in a task of its own. The connection is closed when [`crate::http::serve`] ends,
    /// or the caller's token is revoked.
    pub fn accept<Out, In, Handling>(
        self,
        identity: Identity,
        handler: impl FnOnce(Sender<Out>, Receiver<In>) -> Handling + Send + 'static,
    ) -> Response
    where
        Out: 'static,
        In: 'static,
        Handling: Future<Output = ()> + Send + 'static,
    {
        let Self { hello, handover } = self;
        if let Err(refusal) = hello.check(identity) {
            let names = (refusal.code == UNNAMED).then(|| identity.to_headers());
            return (names, refusal).into_response();
        }
        handover.spawn(move |upgraded, closed| async move {
            let (sender, receiver) = socket::split(upgraded, hello.lane, closed)?;
            handler(sender, receiver.of_listener()).await;
            Ok(())
        });
        (StatusCode::SWITCHING_PROTOCOLS, identity.to_headers()).into_response()
    }

    /// The answer for a lane that this kind of daemon never serves.
    pub fn refuse_lane(self) -> Response {
        let message = format!(
            "the daemon there takes no {} connections; check which addresses are monitors' and \
             which are OSDs'",
            self.hello.lane.name()
        );
        ApiError::conflict(WRONG_DAEMON, message).into_response()
    }
}

impl<S: Sync> FromRequestParts<S> for Upgrade {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, ApiError> {
        let hello = Hello::from_headers(&parts.headers)?;
        let handover = Handover::take(parts).ok_or_else(|| malformed("upgrade"))?;
        if hello.lane.is_between_daemons() && !handover.caller.is_daemon() {
            return Err(ApiError::forbidden(format!(
                "a {} connection needs the cluster secret, and no token will do",
                hello.lane.name()
            )));
        }
        Ok(Self { hello, handover })
    }
}

impl Handover {
    pub(crate) fn take(Parts { extensions, .. }: &mut Parts) -> Option<Self> {
        let (upgrade, seat) = (extensions.remove()?, extensions.remove()?);
        Some(Self { upgrade, seat, caller: extensions.remove()? })
    }

    /// Runs `serve` once the response has gone, with a token that says when it must stop.
    pub(crate) fn spawn<Serving: Future<Output = io::Result<()>> + Send>(
        self,
        serve: impl FnOnce(Upgraded, CancellationToken) -> Serving + Send + 'static,
    ) {
        let Self { upgrade, seat, caller } = self;
        tokio::spawn(async move {
            let closed = seat.server_ended.child_token();
            let serving =
                async { serve(upgrade.await.map_err(io::Error::other)?, closed.clone()).await };
            let watching = async {
                caller.revoked().await;
                closed.cancel();
                pending().await
            };
            if let Err(error) = tokio::select!(ended = serving => ended, never = watching => never)
            {
                tracing::debug!(%error, "an upgraded connection failed");
            }
            drop(seat);
        });
    }
}
