//! Clients that share a few objects at a time. An object is retired while its history is still
//! short enough to check, and read once more much later.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use fastrand::Rng;
use shoal_map::Version;
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use super::clients::Client;
use super::history::{Answer, History, Piece, Request};
use crate::harness::{Objects, eventually, only_if};

const OBJECTS_IN_USE: usize = 8;
const OPERATIONS_PER_OBJECT: usize = 40;
/// Of calls that run or have an unknown outcome. The search is exponential in this.
const MAX_OPEN_CALLS: usize = 5;
const MAX_UNKNOWN_WRITES: usize = 2;
/// Retired objects are what backfill moves. Older ones are deleted, to keep a long run steady.
const OBJECTS_KEPT: usize = 200;

pub(super) struct Workload {
    began: Instant,
    objects: RefCell<BTreeMap<u32, Object>>,
    in_use: RefCell<Vec<u32>>,
    last_id: Cell<u32>,
    pub(super) tally: RefCell<BTreeMap<&'static str, u64>>,
}

#[derive(Default)]
struct Object {
    history: History,
    running: usize,
    unknown: usize,
    last_seen: Option<Version>,
}

impl Workload {
    pub(super) fn new() -> Self {
        Self {
            began: Instant::now(),
            objects: RefCell::default(),
            in_use: RefCell::default(),
            last_id: Cell::default(),
            tally: RefCell::default(),
        }
    }

    pub(super) async fn run(&self, client: Client, mut rng: Rng, is_over: &Cell<bool>) {
        while !is_over.get() {
            if let Some(object) = self.pick(&mut rng) {
                let request = self.draw(object, &mut rng);
                let key = rng.bool().then(|| self.new_id().to_string());
                self.call(&client, object, request, key.as_deref()).await;
            }
            // Leaves the daemons some of a small machine.
            sleep(Duration::from_millis(rng.u64(..20))).await;
        }
    }

    /// Reads, deletes and checks the oldest objects.
    pub(super) async fn tidy(&self, client: Client, is_over: &Cell<bool>) {
        while !is_over.get() {
            let Some(object) = self.oldest_surplus() else {
                sleep(Duration::from_millis(100)).await;
                continue;
            };
            if self.call(&client, object, Request::Read, None).await != Answer::Unavailable
                && let Answer::Deleted | Answer::NotFound =
                    self.call(&client, object, Request::Delete, None).await
            {
                self.check(object).await;
            }
        }
    }

    /// Reads and checks every object that is left, and gives what the pool must hold.
    pub(super) async fn finish(&self, client: Client) -> Objects {
        let mut contents = Objects::new();
        let left = Vec::from_iter(self.objects.borrow().keys().copied());
        for object in left {
            let read = async || {
                let answer = self.call(&client, object, Request::Read, None).await;
                only_if(answer, |answer| *answer != Answer::Unavailable)
            };
            if let Answer::Found(_, pieces) = eventually("a last read", read).await {
                let data = Vec::from_iter(pieces.into_iter().map(Piece::bytes)).concat();
                contents.insert(name(object), data.into());
            }
            self.check(object).await;
        }
        contents
    }

    /// In microseconds.
    pub(super) fn now(&self) -> i64 {
        self.began.elapsed().as_micros() as i64
    }

    pub(super) fn objects_in_use(&self) -> Vec<u32> {
        self.in_use.borrow().clone()
    }

    /// A snapshot has what a read could have found while it was being `taken`.
    pub(super) fn record_in_snapshot(&self, id: u32, taken: Range<i64>, answer: Answer) {
        if let Some(object) = self.objects.borrow_mut().get_mut(&id) {
            object.history.record(taken.start, taken.end, Request::Read, answer);
            self.count("read in a snapshot");
        }
    }

    fn pick(&self, rng: &mut Rng) -> Option<u32> {
        let (mut objects, mut in_use) = (self.objects.borrow_mut(), self.in_use.borrow_mut());
        in_use.retain(|id| {
            let Object { history, unknown, .. } = &objects[id];
            history.len() < OPERATIONS_PER_OBJECT && *unknown < MAX_UNKNOWN_WRITES
        });
        in_use.resize_with(OBJECTS_IN_USE, || self.new_id());
        let id = rng.choice(in_use.iter().copied())?;
        in_use.iter().for_each(|&id| _ = objects.entry(id).or_default());
        (objects[&id].running + objects[&id].unknown < MAX_OPEN_CALLS).then_some(id)
    }

    fn draw(&self, object: u32, rng: &mut Rng) -> Request {
        // The store keeps each of these sizes in a different way.
        let length = match rng.u8(..20) {
            0 => rng.u32(64 << 10..200 << 10),
            1..8 => rng.u32(512..8 << 10),
            _ => rng.u32(8..512),
        };
        let piece = Piece { id: self.new_id(), length };
        match rng.u8(..20) {
            0..8 => Request::Read,
            8..14 => Request::Append(piece),
            14..16 => Request::Put(piece),
            16..19 => Request::PutIf(piece, self.objects.borrow()[&object].last_seen),
            _ => Request::Delete,
        }
    }

    async fn call(&self, client: &Client, id: u32, request: Request, key: Option<&str>) -> Answer {
        self.objects.borrow_mut().get_mut(&id).unwrap().running += 1;
        let called = self.now();
        let answer = client.send(&name(id), request, key).await;

        let mut objects = self.objects.borrow_mut();
        let object = objects.get_mut(&id).unwrap();
        object.running -= 1;
        object.history.record(called, self.now(), request, answer.clone());
        match answer {
            Answer::Found(version, _) | Answer::Written(version) => {
                object.last_seen = Some(version)
            }
            Answer::Deleted | Answer::NotFound => object.last_seen = None,
            Answer::Unknown => object.unknown += 1,
            Answer::ConditionFailed | Answer::Unavailable => {}
        }
        self.count(match (request, &answer) {
            (_, Answer::Unknown) => "unknown",
            (_, Answer::Unavailable) => "unavailable",
            (_, Answer::NotFound | Answer::ConditionFailed) => "refused",
            (Request::Read, _) => "read",
            (Request::Put(_), _) => "put",
            (Request::PutIf(..), _) => "conditional put",
            (Request::Append(_), _) => "append",
            (Request::Delete, _) => "delete",
        });
        if matches!(answer, Answer::Written(_)) {
            self.count(match client {
                Client::Rust(_) => "written by Rust",
                Client::Http(_) => "written by HTTP",
            });
        }
        answer
    }

    /// One with an unknown write stays to the end, as that write may yet bring it back.
    fn oldest_surplus(&self) -> Option<u32> {
        let (objects, in_use) = (self.objects.borrow(), self.in_use.borrow());
        let mut settled = (objects.iter())
            .filter(|(id, object)| object.running + object.unknown == 0 && !in_use.contains(id));
        let (&oldest, _) = settled.next()?;
        (settled.count() >= OBJECTS_KEPT).then_some(oldest)
    }

    async fn check(&self, id: u32) {
        let history = self.objects.borrow_mut().remove(&id).unwrap().history;
        if let Err(verdict) = spawn_blocking(|| history.check()).await.unwrap() {
            panic!("the history of {} is {verdict}", name(id));
        }
        self.count("histories checked");
    }

    fn count(&self, what: &'static str) {
        *self.tally.borrow_mut().entry(what).or_default() += 1;
    }

    fn new_id(&self) -> u32 {
        self.last_id.update(|id| id + 1);
        self.last_id.get()
    }
}

pub(super) fn name(object: u32) -> String {
    format!("object-{object}")
}
