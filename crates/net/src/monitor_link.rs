//! One connection to any of the monitors, replaced whenever it fails.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::future::{pending, ready};
use std::sync::Mutex;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use shoal_map::ClusterId;
use shoal_protocol::monitor::{FromMonitor, ToMonitor};
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use crate::{ConnectError, Dialer, Hello, Identity, Lane, Receiver, Sender};

/// A monitor that knows a leader sends its subscribers something every second.
const SILENCE_TIMEOUT: Duration = Duration::from_millis(2500);
/// The head start of each monitor over the next, so that a frozen one delays nobody for long.
const STAGGER: Duration = Duration::from_millis(50);
/// A connection that ends sooner counts as a failure, so that monitors that answer and hang up
/// are not asked in a tight loop.
const SETTLED_AFTER: Duration = Duration::from_secs(1);
const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);
const LOOK_UP_INTERVAL: Duration = Duration::from_secs(10);
const MAX_UNREAD_EVENTS: usize = 64;

/// Keeps a connection to one monitor until it is dropped.
#[derive(Debug)]
pub struct MonitorLink {
    sender: MonitorSender,
    events: mpsc::Receiver<LinkEvent>,
    _task: AbortOnDropHandle<()>,
}

/// Sends on whichever connection its [`MonitorLink`] has at the time.
#[derive(Clone, Debug)]
pub struct MonitorSender(watch::Receiver<Option<Sender<ToMonitor>>>);

#[derive(Debug)]
pub enum LinkEvent {
    /// There is a new connection, and earlier messages may have been lost. Subscribe on it, or
    /// the monitor stays silent and the link moves on.
    Connected(Identity),
    Message(FromMonitor),
    /// This monitor belongs to another cluster. The link goes on trying all of them.
    WrongCluster {
        address: String,
        reason: String,
    },
    /// Every monitor has been tried, and those that answer refuse the credentials. One refusal is
    /// not enough, since a stale name may lead to another cluster. The link goes on trying.
    Denied(String),
}

impl MonitorLink {
    /// Connects in the background, on the current tokio runtime. With no `cluster`, the link
    /// keeps to that of the first monitor that it reaches.
    pub fn new(dialer: Dialer, monitors: Vec<String>, cluster: Option<ClusterId>) -> Self {
        Self::once_known(dialer, monitors, ready(cluster))
    }

    /// As [`Self::new`], but it calls no monitor until `cluster` is ready.
    pub fn once_known(
        dialer: Dialer,
        monitors: Vec<String>,
        cluster: impl Future<Output = Option<ClusterId>> + Send + 'static,
    ) -> Self {
        let (current, sender) = watch::channel(None);
        let (events_in, events) = mpsc::channel(MAX_UNREAD_EVENTS);
        let task = tokio::spawn(async move {
            Keeper { dialer, monitors, cluster: cluster.await, current, events: events_in }
                .run()
                .await;
        });
        Self { sender: MonitorSender(sender), events, _task: AbortOnDropHandle::new(task) }
    }

    /// The next event. It is safe to cancel.
    pub async fn recv(&mut self) -> LinkEvent {
        match self.events.recv().await {
            Some(event) => event,
            // The runtime is shutting down.
            None => pending().await,
        }
    }

    /// As [`MonitorSender::send`].
    pub fn send(&self, message: &ToMonitor) {
        self.sender.send(message);
    }

    pub fn sender(&self) -> MonitorSender {
        self.sender.clone()
    }
}

impl MonitorSender {
    /// Never blocks. With no connection, the message is dropped.
    pub fn send(&self, message: &ToMonitor) {
        if let Some(sender) = &*self.0.borrow() {
            sender.send(message);
        }
    }
}

type Connection = (Identity, Sender<ToMonitor>, Receiver<FromMonitor>);

/// For each monitor that has been tried in vain, why it refuses the credentials, if it does.
type Denials = Mutex<BTreeMap<usize, Option<String>>>;

struct Keeper {
    dialer: Dialer,
    monitors: Vec<String>,
    cluster: Option<ClusterId>,
    current: watch::Sender<Option<Sender<ToMonitor>>>,
    events: mpsc::Sender<LinkEvent>,
}

impl Keeper {
    async fn run(mut self) {
        // Spreads the links of a cluster over its monitors.
        fastrand::shuffle(&mut self.monitors);
        let mut brief_connections = 0;
        while let Some((index, connection)) = self.reach_any().await {
            let since = Instant::now();
            self.cluster = self.cluster.or(connection.0.cluster);
            let reason = tokio::select! {
                reason = self.relay(connection) => reason,
                never = self.keep_names_fresh() => match never {},
            };
            tracing::debug!(monitor = self.monitors[index], reason, "leaving a monitor");
            self.monitors.rotate_left(index + 1);
            if since.elapsed() < SETTLED_AFTER {
                pause(&mut brief_connections).await;
            } else {
                brief_connections = 0;
            }
        }
    }

    /// So that the other monitors can be reached if this one goes while DNS is failing.
    async fn keep_names_fresh(&self) -> Infallible {
        sleep(SETTLED_AFTER).await;
        loop {
            for address in &self.monitors {
                let _ = self.dialer.names.look_up(address).await;
            }
            sleep(LOOK_UP_INTERVAL).await;
        }
    }

    /// `None` only if there are no monitors.
    async fn reach_any(&self) -> Option<(usize, Connection)> {
        let denials = &Denials::default();
        let attempts = (0..self.monitors.len()).map(|index| async move {
            if index > 0 {
                sleep(STAGGER * index as u32).await;
            }
            (index, self.reach(index, denials).await)
        });
        attempts.collect::<FuturesUnordered<_>>().next().await
    }

    async fn reach(&self, index: usize, denials: &Denials) -> Connection {
        let address = &self.monitors[index];
        let (mut failures, mut last_reason) = (0, String::new());
        loop {
            let error = match self.connect(address).await {
                Ok(connection) => return connection,
                Err(error) => error,
            };
            if error.to_string() != last_reason {
                last_reason = error.to_string();
                let verdict = self.tally(denials, index, &error);
                self.report(address, error).await;
                if let Some(reason) = verdict {
                    self.emit(LinkEvent::Denied(reason)).await;
                }
            }
            pause(&mut failures).await;
        }
    }

    async fn connect(&self, address: &str) -> Result<Connection, ConnectError> {
        let hello = Hello { lane: Lane::Monitor, cluster: self.cluster, target: None };
        match self.dialer.connect(address, hello).await {
            // A refusal in the TLS handshake proves nothing and names no cluster. A monitor that
            // shares the credentials says which is its own to a caller that asks for none.
            Err(refusal @ ConnectError::WrongDaemon(_)) if hello.cluster.is_some() => {
                let any = self.dialer.connect(address, Hello { cluster: None, ..hello }).await;
                let connection: Connection = any.map_err(|_| refusal)?;
                hello.check(connection.0)?;
                Ok(connection)
            }
            result => result,
        }
    }

    /// Gives the reason for [`LinkEvent::Denied`], if that is due.
    fn tally(&self, denials: &Denials, index: usize, error: &ConnectError) -> Option<String> {
        let is_denial = matches!(error, ConnectError::Denied(_));
        let denial = is_denial.then(|| format!("{}: {error}", self.monitors[index]));
        let mut denials = denials.lock().expect("no holder panics");
        denials.insert(index, denial);
        denials.values().flatten().next().filter(|_| denials.len() == self.monitors.len()).cloned()
    }

    async fn report(&self, address: &str, error: ConnectError) {
        match error {
            ConnectError::WrongCluster(reason) => {
                self.emit(LinkEvent::WrongCluster { address: address.to_owned(), reason }).await;
            }
            ConnectError::WrongDaemon(_)
            | ConnectError::WrongVersion(_)
            | ConnectError::Denied(_) => {
                tracing::warn!(monitor = address, %error, "cannot use a monitor");
            }
            _ => tracing::debug!(monitor = address, %error, "cannot reach a monitor"),
        }
    }

    /// Passes messages on until the connection fails, and says why it did.
    async fn relay(&self, (identity, sender, mut receiver): Connection) -> String {
        self.current.send_replace(Some(sender.clone()));
        self.emit(LinkEvent::Connected(identity)).await;
        let reason = loop {
            match timeout(SILENCE_TIMEOUT, receiver.recv()).await {
                Ok(Ok(message)) => self.emit(LinkEvent::Message(message)).await,
                Ok(Err(error)) => break error.to_string(),
                Err(_) => break "it has gone silent".to_owned(),
            }
        };
        sender.close();
        self.current.send_replace(None);
        reason
    }

    async fn emit(&self, event: LinkEvent) {
        // It fails only once the link is dropped, which also ends this task.
        let _ = self.events.send(event).await;
    }
}

/// Counts a failure. The first costs nothing, and each one after it a longer wait.
async fn pause(failures: &mut u32) {
    if let Some(doublings) = failures.checked_sub(1) {
        let longest = (FIRST_PAUSE * (1 << doublings.min(8))).min(LONGEST_PAUSE);
        sleep(longest.mul_f32(0.5 + fastrand::f32() / 2.0)).await;
    }
    *failures = failures.saturating_add(1);
}
