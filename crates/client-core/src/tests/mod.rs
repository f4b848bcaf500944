mod deadlines;
mod listing;
mod pools;
mod resending;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use shoal_map::{
    Change, ClusterId, DownReason, Epoch, Increment, Location, MapHistory, OsdId, OsdMap, PgId,
    Pool, PoolId, Time, Version,
};
use shoal_protocol::client::{
    Answer, ClientToOsd, Condition, Op, OsdToClient, Outcome, Request, Write,
};
use shoal_protocol::monitor::{FromMonitor, Incarnation, ToMonitor};
use shoal_protocol::object::{ByteRange, ObjectName};
use shoal_protocol::pg::RequestId;
use uuid::Uuid;

use crate::{Call, CallError, CallId, ClientCore, Effect, Event};

/// The only PG of the pool `data`.
const PG: PgId = PgId { pool: PoolId(1), seed: 0 };
const WRITTEN: Answer = Answer::Written { version: Version::new(2, 1), size: 0 };

/// A client, the monitors' maps, and all that the client has done and a test not yet looked at.
struct World {
    core: ClientCore,
    now: Time,
    history: MapHistory,
    last_call: u64,
    accepts_connections: bool,
    connects: Vec<Incarnation>,
    disconnects: Vec<Incarnation>,
    fetches: Vec<Incarnation>,
    requests: VecDeque<Sent>,
    to_monitor: Vec<ToMonitor>,
    finished: Vec<(CallId, Result<Answer, CallError>)>,
}

type Sent = (Incarnation, Request);

impl World {
    /// Three OSDs, of which osd.0 leads [`PG`]. The client has no map yet.
    fn unconnected() -> Self {
        let mut world = Self {
            core: ClientCore::new(7),
            now: Time::ZERO,
            history: MapHistory::new(OsdMap::new(ClusterId::default())),
            last_call: 0,
            accepts_connections: true,
            connects: Vec::new(),
            disconnects: Vec::new(),
            fetches: Vec::new(),
            requests: VecDeque::new(),
            to_monitor: Vec::new(),
            finished: Vec::new(),
        };
        let osds = (0..3).flat_map(|id| [boot(id), Change::In { osd: OsdId(id) }]);
        world.commit(osds.chain([pool(1, "data", 1), lead(0)]));
        world
    }

    fn new() -> Self {
        let mut world = Self::unconnected();
        world.publish();
        world
    }

    /// Makes an epoch, of which the client hears nothing.
    fn commit(&mut self, changes: impl IntoIterator<Item = Change>) -> Epoch {
        let (epoch, changes) =
            (self.history.latest().epoch().next(), changes.into_iter().collect());
        self.history.push(Arc::new(Increment { epoch, unix_time_ms: 0, changes }));
        epoch
    }

    fn publish(&mut self) {
        let have = self.core.map().map_or(Epoch::ZERO, |map| map.epoch());
        self.handle(Event::Monitor(FromMonitor::Maps(self.history.shortcut_since(have))));
    }

    fn change(&mut self, changes: impl IntoIterator<Item = Change>) {
        self.commit(changes);
        self.publish();
    }

    fn start(&mut self, call: Call) -> CallId {
        self.last_call += 1;
        self.core.start(self.now, CallId(self.last_call), call);
        self.drain();
        CallId(self.last_call)
    }

    fn handle(&mut self, event: Event) {
        self.core.handle(self.now, event);
        self.drain();
    }

    fn reply(&mut self, (osd, request): &Sent, outcome: Outcome) {
        self.handle(Event::Osd(*osd, OsdToClient::Reply { attempt: request.attempt, outcome }));
    }

    /// Goes to the next deadline, and says how far off it was.
    fn wait(&mut self) -> Duration {
        let (before, deadline) = (self.now, self.core.next_deadline().unwrap());
        self.now = before.max(deadline);
        self.core.tick(self.now);
        self.drain();
        self.now.since(before)
    }

    fn wait_for_result(&mut self) -> Result<Answer, CallError> {
        while self.finished.is_empty() {
            self.wait();
        }
        self.finished.remove(0).1
    }

    #[track_caller]
    fn only_request(&mut self) -> Sent {
        assert_eq!(self.requests.len(), 1, "{:?}", self.requests);
        self.requests.pop_front().unwrap()
    }

    #[track_caller]
    fn assert_quiet(&self) {
        assert!(self.requests.is_empty(), "{:?}", self.requests);
        assert_eq!(self.finished, []);
    }

    fn drain(&mut self) {
        while let Some(effect) = self.core.poll() {
            match effect {
                Effect::Monitor(message) => self.to_monitor.push(message),
                Effect::Connect { osd, .. } => {
                    self.connects.push(osd);
                    let answer =
                        if self.accepts_connections { Event::OsdConnected } else { Event::OsdLost };
                    self.core.handle(self.now, answer(osd));
                }
                Effect::Disconnect(osd) => self.disconnects.push(osd),
                Effect::Osd(osd, ClientToOsd::FetchMap) => self.fetches.push(osd),
                Effect::Osd(osd, ClientToOsd::Request(request)) => {
                    self.requests.push_back((osd, request))
                }
                Effect::Finished(id, result) => self.finished.push((id, result)),
            }
        }
    }
}

fn boot(id: u32) -> Change {
    Change::Boot {
        osd: OsdId(id),
        uuid: Uuid::from_u128(id.into()),
        nonce: 0,
        address: format!("osd-{id}:6800"),
        seat: String::new(),
        location: Location { zone: String::new(), host: id.to_string() },
        weight: 1,
    }
}

fn down(id: u32) -> Change {
    Change::Down { osd: OsdId(id), reason: DownReason::Operator }
}

fn lead(id: u32) -> Change {
    Change::PgTemp { pg: PG, osds: [OsdId(id)].into_iter().collect() }
}

fn pool(id: u32, name: &str, pg_num: u32) -> Change {
    Change::SetPool(Pool { pg_num, ..Pool::new(PoolId(id), name, Epoch(2)) })
}

fn write(pool: &str) -> Call {
    let (name, id) = (ObjectName::new("a").unwrap(), RequestId([1; 16]));
    Call::new(pool, Op::Write { name, id, condition: Condition::default(), write: Write::Delete })
}

fn read() -> Call {
    Call::new("data", Op::Read { name: ObjectName::new("a").unwrap(), range: ByteRange::ALL })
}
