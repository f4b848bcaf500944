//! The handle that callers share, and how a call gets from it to the driver.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures_util::FutureExt;
use shoal_client_core::{Call, CallError, CallId, ClientCore};
use shoal_map::{ClusterId, ObjectHash, Options, OsdMap, PgId};
use shoal_net::{Dialer, MonitorLink, Secret, Shares, Tunnel};
use shoal_protocol::client::{Answer, Op};
use shoal_protocol::pg::RequestId;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{Instant, timeout};
use uuid::Uuid;

use crate::driver::{Command, Driver, Failure, Waiter};
use crate::{Error, Pool};

/// Well under what a connection queues, so that writes and their resends never overflow one.
const MAX_WRITE_BYTES_IN_FLIGHT: usize = 256 << 20;
/// A write up to this size never waits behind larger ones. The limit on calls bounds them.
const SMALL_WRITE_BYTES: usize = 64 << 10;

/// A connection to a cluster. Clones are cheap and share it, and it ends with the last of them.
///
/// At most 4,096 calls and 256 MiB of writes over 64 KiB are in flight, and at most half of either
/// for one PG. Further calls wait their turn, within their timeout.
#[derive(Clone, Debug)]
pub struct Client(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    id: u64,
    next_call: AtomicU64,
    /// `slots` bounds it: each start holds one, and is followed by at most one cancellation.
    commands: mpsc::UnboundedSender<Command>,
    slots: Shares<Option<PgId>>,
    write_bytes: Shares<Option<PgId>>,
    map: watch::Receiver<Option<Arc<OsdMap>>>,
}

/// Tells the driver when a caller gives up, so that the call is not sent again.
struct CancelOnDrop<'a> {
    commands: &'a mpsc::UnboundedSender<Command>,
    call: Option<CallId>,
}

impl Client {
    /// Connects in the background to any of `monitors`, each `host:port`. Calls wait for that.
    /// The client keeps to the cluster of the first one that answers.
    ///
    /// # Panics
    /// Outside a tokio runtime.
    pub fn new(monitors: Vec<String>) -> Self {
        Self::with_dialer(Dialer::default().tunnelling(Tunnel::Auto, &monitors), monitors)
    }

    /// As [`Client::new`], for a cluster that has credentials. All traffic is encrypted, the
    /// daemons prove that they know the token, and it is never sent.
    pub fn with_token(monitors: Vec<String>, token: &Secret) -> Self {
        Self::with_dialer(Dialer::with_token(token).tunnelling(Tunnel::Auto, &monitors), monitors)
    }

    /// As [`Client::new`], with the credentials and the use of tunnels that `dialer` has.
    pub fn with_dialer(dialer: Dialer, monitors: Vec<String>) -> Self {
        Self::following(MonitorLink::new(dialer.clone(), monitors, None), dialer)
    }

    /// As [`Client::with_dialer`], but it talks to no other cluster than this one, and to none
    /// until that is known.
    pub fn of_cluster(
        dialer: Dialer,
        monitors: Vec<String>,
        cluster: impl Future<Output = ClusterId> + Send + 'static,
    ) -> Self {
        Self::following(
            MonitorLink::once_known(dialer.clone(), monitors, cluster.map(Some)),
            dialer,
        )
    }

    /// A handle to the pool of this name. Each call finds out whether there is one.
    pub fn pool(&self, name: impl AsRef<str>) -> Pool {
        Pool::new(self.clone(), name.as_ref())
    }

    fn following(monitor: MonitorLink, dialer: Dialer) -> Self {
        // Each half of a UUID has a few fixed bits, in different places.
        let (high, low) = Uuid::new_v4().as_u64_pair();
        let id = high ^ low;
        let (commands, map) = Driver::spawn(id, monitor, dialer);
        Self(Arc::new(Shared {
            id,
            next_call: AtomicU64::new(1),
            commands,
            slots: Shares::new(ClientCore::MAX_CALLS),
            write_bytes: Shares::new(MAX_WRITE_BYTES_IN_FLIGHT),
            map,
        }))
    }

    pub(crate) fn default_timeout(&self) -> Duration {
        let of_map = self.0.map.borrow().as_ref().map(|map| map.options().client_op_timeout);
        of_map.unwrap_or_else(|| Options::default().client_op_timeout)
    }

    pub(crate) fn pg_of(&self, pool: &str, name: &str) -> Option<PgId> {
        let hash = ObjectHash::of(name);
        Some(self.0.map.borrow().as_ref()?.pool_by_name(pool)?.pg_of(hash))
    }

    pub(crate) fn new_request_id(&self) -> RequestId {
        RequestId::of_call(self.0.id, self.next_number())
    }

    pub(crate) async fn call(&self, pool: &Pool, op: Op) -> Result<Answer, Error> {
        let failed = |error| Error::of_call(error, pool.name());
        // Bad input is refused at once, rather than after waiting for room.
        op.validate_in(pool.snapshot()).map_err(|refusal| failed(refusal.into()))?;
        let (is_write, bytes) = (matches!(op, Op::Write { .. }), op.bytes());

        let pg = op.name().and_then(|name| pool.pg_of(name));
        let mut room = pin!(async {
            let mut memory = None;
            if bytes > SMALL_WRITE_BYTES {
                memory = Some(self.0.write_bytes.reserve(pg, bytes).await);
            }
            (self.0.slots.reserve(pg, 1).await, memory)
        });
        let (room, waited) = match room.as_mut().now_or_never() {
            Some(room) => (room, Duration::ZERO),
            None => {
                let since = Instant::now();
                let room = timeout(pool.timeout(), room).await;
                (room.map_err(|_| failed(CallError::TooManyCalls))?, since.elapsed())
            }
        };

        let id = CallId(self.next_number());
        let (snapshot, timeout) = (pool.snapshot().map(str::to_owned), pool.own_timeout());
        let call = Call { snapshot, timeout, waited, ..Call::new(pool.name(), op) };
        let (reply, replied) = oneshot::channel();
        // If the driver is gone, this drops `reply`.
        let _ = self.0.commands.send(Command::Start(id, call, Waiter { reply, _room: room }));
        let mut guard = CancelOnDrop { commands: &self.0.commands, call: Some(id) };
        let result = replied.await;
        guard.call = None;
        match result {
            Ok(result) => result.map_err(|failure| match failure {
                Failure::Call(error) => failed(error),
                Failure::Denied { reason, may_have_run: false } => Error::Unauthorized(reason),
                Failure::Denied { reason, may_have_run: true } => {
                    Error::OutcomeUnknown(Error::Unauthorized(reason).to_string())
                }
            }),
            Err(_) => {
                let error = if is_write { Error::OutcomeUnknown } else { Error::Unavailable };
                Err(error("the runtime that the client was made in has stopped".to_owned()))
            }
        }
    }

    fn next_number(&self) -> u64 {
        self.0.next_call.fetch_add(1, Ordering::Relaxed)
    }
}

impl Drop for CancelOnDrop<'_> {
    fn drop(&mut self) {
        if let Some(call) = self.call {
            let _ = self.commands.send(Command::Cancel(call));
        }
    }
}
