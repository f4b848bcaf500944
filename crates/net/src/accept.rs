//! The listener's side of the handshake.

use std::io;

use axum::extract::FromRequestParts;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use http::request::Parts;
use hyper::upgrade::OnUpgrade;

use crate::handshake::{UNNAMED, WRONG_DAEMON, malformed};
use crate::http::{ApiError, Seat};
use crate::{Hello, Identity, Receiver, Sender, socket};

/// An extractor for `GET` [`crate::PEER_PATH`]: a caller that speaks this protocol version.
#[derive(Debug)]
pub struct Upgrade {
    hello: Hello,
    upgrade: OnUpgrade,
    seat: Option<Seat>,
}

impl Upgrade {
    pub fn hello(&self) -> Hello {
        self.hello
    }

    /// Refuses a caller that wants another daemon or cluster than `identity`. Otherwise it runs
    /// `handler` in a task of its own. The connection is closed when [`crate::http::serve`] ends.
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
        let Self { hello, upgrade, seat } = self;
        if let Err(refusal) = hello.check(identity) {
            let names = (refusal.code == UNNAMED).then(|| identity.to_headers());
            return (names, refusal).into_response();
        }
        tokio::spawn(async move {
            let closed = seat.as_ref().map(|seat| seat.server_ended.child_token());
            let upgraded = upgrade.await.map_err(io::Error::other);
            match upgraded.and_then(|it| socket::split(it, hello.lane, closed.unwrap_or_default()))
            {
                Ok((sender, receiver)) => handler(sender, receiver.of_listener()).await,
                Err(error) => tracing::debug!(%error, "a caller left during the handshake"),
            }
            drop(seat);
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
        let upgrade = parts.extensions.remove().ok_or_else(|| malformed("upgrade"))?;
        Ok(Self { hello, upgrade, seat: parts.extensions.remove() })
    }
}
