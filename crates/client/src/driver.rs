//! The task that owns the [`ClientCore`], and gives it sockets and a clock.

use std::collections::{BTreeMap, HashMap};
use std::iter;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use shoal_client_core::{Call, CallError, CallId, ClientCore, Effect, Event};
use shoal_map::{OsdId, OsdMap, Time};
use shoal_net::{ConnectError, Dialer, Held, Hello, Lane, LinkEvent, MonitorLink, Sender, Share};
use shoal_protocol::client::{Answer, ClientToOsd};
use shoal_protocol::monitor::Incarnation;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{Instant, sleep_until};
use tokio_util::task::AbortOnDropHandle;

const MAX_UNREAD_NEWS: usize = 256;
/// So many calls that wait together are sent together.
const MAX_BATCH: usize = 64;
/// The timer is set again at least this often, so that no timeout is too long for the clock.
const LONGEST_SLEEP: Duration = Duration::from_secs(86_400);

#[derive(Debug)]
pub(crate) enum Command {
    Start(CallId, Call, Waiter),
    Cancel(CallId),
}

#[derive(Debug)]
pub(crate) struct Waiter {
    pub(crate) reply: oneshot::Sender<Result<Answer, Failure>>,
    /// Held until the core has forgotten the call.
    pub(crate) _room: (Share, Option<Share>),
}

#[derive(Debug)]
pub(crate) enum Failure {
    Call(CallError),
    Denied { reason: String, may_have_run: bool },
}

pub(crate) struct Driver {
    core: ClientCore,
    origin: Instant,
    monitor: MonitorLink,
    dialer: Dialer,
    /// Why the monitors refuse the credentials, for as long as they do.
    denial: Option<String>,
    waiters: HashMap<CallId, Waiter>,
    connections: BTreeMap<Incarnation, Connection>,
    unsent: Vec<Held>,
    news: mpsc::Sender<News>,
    map: watch::Sender<Option<Arc<OsdMap>>>,
}

struct Connection {
    sender: Option<Sender<ClientToOsd>>,
    _reader: AbortOnDropHandle<()>,
}

/// From the task that reads one OSD's connection.
enum News {
    Connected(Incarnation, Sender<ClientToOsd>),
    Denied(OsdId, String),
    Event(Event),
}

impl Driver {
    /// Runs until the sender of commands is dropped. The receiver follows the map.
    pub(crate) fn spawn(
        client: u64,
        monitor: MonitorLink,
        dialer: Dialer,
    ) -> (mpsc::UnboundedSender<Command>, watch::Receiver<Option<Arc<OsdMap>>>) {
        let core = ClientCore::new(client);
        let (commands, commands_out) = mpsc::unbounded_channel();
        let (news, news_out) = mpsc::channel(MAX_UNREAD_NEWS);
        let (map, map_out) = watch::channel(None);
        let driver = Self {
            core,
            origin: Instant::now(),
            monitor,
            dialer,
            denial: None,
            waiters: HashMap::new(),
            connections: BTreeMap::new(),
            unsent: Vec::new(),
            news,
            map,
        };
        tokio::spawn(driver.run(commands_out, news_out));
        (commands, map_out)
    }

    async fn run(
        mut self,
        mut commands: mpsc::UnboundedReceiver<Command>,
        mut news: mpsc::Receiver<News>,
    ) {
        let mut timer = pin!(sleep_until(self.origin));
        let mut armed_for = None;
        loop {
            tokio::select! {
                command = commands.recv() => match command {
                    Some(first) => {
                        let waiting = iter::from_fn(|| commands.try_recv().ok());
                        iter::once(first).chain(waiting).take(MAX_BATCH).for_each(|it| self.obey(it));
                    }
                    None => return,
                },
                Some(news) = news.recv() => self.hear(news),
                event = self.monitor.recv() => self.hear_monitor(event),
                () = &mut timer, if armed_for.is_some() => {
                    armed_for = None;
                    self.core.tick(self.now());
                }
            }
            while let Some(effect) = self.core.poll() {
                self.carry_out(effect);
            }
            self.unsent.clear();
            // An early tick is harmless, so the timer is not moved back as each call finishes.
            let is_sooner = |due: &Time| armed_for.is_none_or(|armed| *due < armed);
            if let Some(due) = self.core.next_deadline().filter(is_sooner) {
                let due = due.min(self.now() + LONGEST_SLEEP);
                timer.as_mut().reset(self.origin + due.since(Time::ZERO));
                armed_for = Some(due);
            }
        }
    }

    fn now(&self) -> Time {
        Time::from_origin(self.origin.elapsed())
    }

    fn obey(&mut self, command: Command) {
        match command {
            Command::Start(id, call, waiter) => {
                if let Some(reason) = self.denial.clone() {
                    return drop(
                        waiter.reply.send(Err(Failure::Denied { reason, may_have_run: false })),
                    );
                }
                self.waiters.insert(id, waiter);
                self.core.start(self.now(), id, call);
            }
            Command::Cancel(id) => {
                self.core.cancel(id);
                self.waiters.remove(&id);
            }
        }
    }

    fn hear(&mut self, news: News) {
        match news {
            News::Connected(osd, sender) => {
                if let Some(connection) = self.connections.get_mut(&osd) {
                    connection.sender = Some(sender);
                    self.handle(Event::OsdConnected(osd));
                }
            }
            News::Denied(osd, reason) => self.deny(Some(osd), &reason),
            News::Event(event) => {
                if let Event::OsdLost(osd) = &event {
                    self.connections.remove(osd);
                }
                self.handle(event);
            }
        }
    }

    fn hear_monitor(&mut self, event: LinkEvent) {
        match event {
            LinkEvent::Connected(_) => {
                self.denial = None;
                self.handle(Event::MonitorConnected);
            }
            LinkEvent::Denied(reason) => {
                self.deny(None, &reason);
                self.denial = Some(reason);
            }
            LinkEvent::Message(message) => self.handle(Event::Monitor(message)),
            LinkEvent::WrongCluster { address, reason } => {
                tracing::warn!(monitor = address, reason, "a monitor refuses this client");
            }
        }
    }

    /// To try again would not help, so the calls end now.
    fn deny(&mut self, osd: Option<OsdId>, reason: &str) {
        for (id, may_have_run) in self.core.abandon(osd) {
            self.finish(id, Err(Failure::Denied { reason: reason.to_owned(), may_have_run }));
        }
    }

    fn finish(&mut self, id: CallId, result: Result<Answer, Failure>) {
        if let Some(waiter) = self.waiters.remove(&id) {
            // The caller may just have given up.
            let _ = waiter.reply.send(result);
        }
    }

    fn handle(&mut self, event: Event) {
        let before = self.core.map().map(|map| map.epoch());
        self.core.handle(self.now(), event);
        if self.core.map().map(|map| map.epoch()) != before {
            self.map.send_replace(self.core.map().cloned());
        }
    }

    fn carry_out(&mut self, effect: Effect) {
        match effect {
            Effect::Monitor(message) => self.monitor.send(&message),
            Effect::Connect { osd, uuid, address } => {
                let cluster = self.core.map().map(|map| map.cluster());
                let hello = Hello { lane: Lane::Client, cluster, target: Some(uuid) };
                let (dialer, news) = (self.dialer.clone(), self.news.clone());
                let reader = tokio::spawn(follow(dialer, osd, address, hello, news));
                let connection =
                    Connection { sender: None, _reader: AbortOnDropHandle::new(reader) };
                self.connections.insert(osd, connection);
            }
            Effect::Disconnect(osd) => drop(self.connections.remove(&osd)),
            Effect::Osd(osd, message) => {
                if let Some(Connection { sender: Some(sender), .. }) = self.connections.get(&osd) {
                    self.unsent.extend(sender.hold(&message));
                }
            }
            Effect::Finished(id, result) => self.finish(id, result.map_err(Failure::Call)),
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.sender.iter().for_each(Sender::close);
    }
}

/// Makes one connection, and passes on all that happens to it.
async fn follow(
    dialer: Dialer,
    osd: Incarnation,
    address: String,
    hello: Hello,
    news: mpsc::Sender<News>,
) {
    // A send fails only once the driver is dropped, which also ends this task.
    let tell = async |item| drop(news.send(item).await);
    let reason = match dialer.connect(&address, hello).await {
        Ok((_, sender, mut receiver)) => {
            tell(News::Connected(osd, sender)).await;
            loop {
                match receiver.recv().await {
                    Ok(message) => tell(News::Event(Event::Osd(osd, message))).await,
                    Err(error) => break error.to_string(),
                }
            }
        }
        Err(ConnectError::Denied(reason)) => {
            tell(News::Denied(osd.osd, format!("{}: {reason}", osd.osd))).await;
            reason
        }
        Err(error) => error.to_string(),
    };
    tracing::debug!(osd = %osd.osd, address, reason, "no connection to an OSD");
    tell(News::Event(Event::OsdLost(osd))).await;
}
