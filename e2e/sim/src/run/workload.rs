//! The clients' calls: several at once, to the same objects, with real timeouts.

use std::time::Duration;

use shoal_client_core::{Call, CallError};
use shoal_map::{Time, Version};
use shoal_protocol::client::{
    Answer, Condition, KeyRange, Op, Patch, Position, Refusal, Versions, Write,
};
use shoal_protocol::codec::Payload;
use shoal_protocol::object::{Attributes, ByteRange, MAX_PAGE_ENTRIES, OmapUpdate};
use shoal_protocol::pg::RequestId;

use super::Run;
use super::history::{Seen, Span};
use super::plan::FEW_REQUEST_IDS;
use crate::cluster::CLIENTS;
use crate::{CallResult, Ticket};

const MAX_OPEN_CALLS: usize = 24;
/// To one object, which bounds the checker's search.
const MAX_OPEN_CALLS_EACH: usize = 4;
/// A PG need not know a request again once it has forgotten its id. So where it keeps few, no
/// more than this many writes overtake one that may still be sent.
const MAX_OVERTAKING_WRITES: usize = FEW_REQUEST_IDS / 4;
/// Longer than a message takes that nothing holds up.
const STRAGGLING: Duration = Duration::from_millis(50);

pub(super) struct OpenCall {
    ticket: Ticket,
    object: usize,
    op: Op,
    /// The one that it reads in.
    snapshot: Option<usize>,
    began: u64,
    /// Writes to the same PG that began after it.
    overtaken_by: usize,
    finished: Option<Time>,
}

impl Run {
    pub(super) fn work(&mut self, steps: usize, step: Duration) {
        for _ in 0..steps {
            if self.plan.has_snapshots && self.one_in(8) {
                self.change_snapshots();
            }
            (0..self.rng.usize(..4)).for_each(|_| self.call_at_random());
            self.pass(step);
            self.erode();
        }
    }

    pub(super) fn pass(&mut self, time: Duration) {
        self.cluster.run_for(time);
        self.collect();
    }

    pub(super) fn is_idle(&self) -> bool {
        self.open.iter().all(|call| call.finished.is_some())
    }

    /// Usually one in the PG in focus.
    pub(super) fn some_object(&mut self) -> usize {
        let all = 0..self.objects.len();
        let in_focus: Vec<usize> = all.filter(|&it| self.objects[it].pg == self.focus).collect();
        let chosen = self.rng.choice(in_focus).filter(|_| !self.one_in(3));
        chosen.unwrap_or_else(|| self.rng.usize(..self.objects.len()))
    }

    pub(super) fn read(&self, object: usize) -> Op {
        Op::Read { name: self.objects[object].id.name.clone(), range: ByteRange::ALL }
    }

    pub(super) fn read_omap(&self, object: usize) -> Op {
        Op::ReadOmap { name: self.objects[object].id.name.clone(), keys: every_key() }
    }

    pub(super) fn delete(&mut self, object: usize) {
        let delete = self.write(object, Condition::default(), Write::Delete);
        self.call(0, object, delete);
    }

    fn write(&mut self, object: usize, condition: Condition, write: Write) -> Op {
        let name = self.objects[object].id.name.clone();
        let id = RequestId::of_key(&name, &self.rng.u64(..).to_le_bytes());
        Op::Write { name, id, condition, write }
    }

    pub(super) fn some_write(&mut self, object: usize) -> Op {
        let is_coded = self.erasure(self.objects[object].pg).is_some();
        let mut write = match self.rng.u8(..13) {
            0..=2 => Write::Put { data: self.some_data(), attributes: self.some_attributes() },
            3..=4 => Write::Delete,
            5..=8 => self.some_patch(Some(Position::End)),
            9 if !is_coded => {
                let offset = self.rng.u64(..100);
                self.some_patch(Some(Position::Offset(offset)))
            }
            10 if let Some(number) = self.some_snapshot(object) => {
                Write::Rollback(self.snapshots[number].name.clone())
            }
            _ => self.some_patch(None),
        };
        if let (Write::Patch(patch), true) = (&mut write, is_coded) {
            patch.omap = OmapUpdate::default();
        }
        let seen = Versions::OneOf(vec![self.told(object).unwrap_or(Version::ZERO)]);
        let (if_match, if_none_match) = match self.rng.u8(..16) {
            0..=1 => (Some(seen), None),
            2 => (Some(Versions::Any), None),
            3 => (None, Some(Versions::Any)),
            4 => (None, Some(seen)),
            _ => (None, None),
        };
        self.write(object, Condition { if_match, if_none_match }, write)
    }

    pub(super) fn call(&mut self, client: usize, object: usize, op: Op) {
        self.call_in(client, object, op, None);
    }

    /// Does nothing if too many calls are open.
    fn call_in(&mut self, client: usize, object: usize, op: Op, snapshot: Option<usize>) {
        let (pg, is_write) = (self.objects[object].pg, op.id().is_some());
        let running = || self.open.iter().filter(|call| call.finished.is_none());
        let is_rival =
            |call: &OpenCall| call.op.id().is_some() && self.objects[call.object].pg == pg;
        let would_outrun = is_write
            && self.plan.has_few_request_ids
            && self.open.iter().any(|it| is_rival(it) && it.overtaken_by >= MAX_OVERTAKING_WRITES);
        if would_outrun
            || running().count() >= MAX_OPEN_CALLS
            || running().filter(|call| call.object == object).count() >= MAX_OPEN_CALLS_EACH
        {
            return;
        }
        for call in self.open.iter_mut().filter(|it| is_write && self.objects[it.object].pg == pg) {
            call.overtaken_by += 1;
        }
        let timeout = Duration::from_millis(self.pick(&[5, 50, 300, 1000, 1000, 4000]));
        self.begin(client, object, (op, snapshot), timeout);
    }

    pub(super) fn begin(
        &mut self,
        client: usize,
        object: usize,
        (op, snapshot): (Op, Option<usize>),
        timeout: Duration,
    ) -> Ticket {
        let call = Call {
            timeout: Some(timeout),
            snapshot: snapshot.map(|it| self.snapshots[it].name.clone()),
            ..Call::new(&self.objects[object].pool, op.clone())
        };
        let (began, ticket) = (self.cluster.world.steps, self.cluster.begin_call(client, call));
        self.open.push(OpenCall {
            ticket,
            object,
            op,
            snapshot,
            began,
            overtaken_by: 0,
            finished: None,
        });
        ticket
    }

    /// Enters every result that has come into its object's history.
    pub(super) fn collect(&mut self) {
        self.tend_snapshots();
        let now = self.cluster.now();
        self.open.retain(|call| call.finished.is_none_or(|at| now < at + STRAGGLING));
        for index in 0..self.open.len() {
            let call = &mut self.open[index];
            if let Some((result, ended)) = self.cluster.take_result(call.ticket) {
                call.finished = Some(now);
                let (object, op, span) =
                    (call.object, call.op.clone(), Span::new(call.began, ended));
                let snapshot = call.snapshot;
                self.record(object, (op, snapshot), span, result);
            }
        }
    }

    fn call_at_random(&mut self) {
        let (client, object) = (self.rng.usize(..CLIENTS as usize), self.some_object());
        let name = self.objects[object].id.name.clone();
        let op = match self.rng.u8(..40) {
            0 => Op::List(every_key()),
            1..=2 if self.erasure(self.objects[object].pg).is_none() => self.read_omap(object),
            3 => Op::Read { name, range: ByteRange::NONE },
            4 => Op::Read { name, range: ByteRange::Last(self.rng.u64(1..2000)) },
            5..=14 => self.read(object),
            // The same idempotency key again, whatever came of it before.
            15..=17 if !self.plan.has_few_request_ids => match self.objects[object].last_write() {
                Some(op) => op.clone(),
                None => return,
            },
            _ => self.some_write(object),
        };
        let snapshot = self.some_snapshot(object).filter(|_| op.id().is_none() && self.rng.bool());
        self.call_in(client, object, op, snapshot);
    }

    fn record(
        &mut self,
        object: usize,
        (op, snapshot): (Op, Option<usize>),
        span: Span,
        result: CallResult,
    ) {
        self.note((&self.objects[object].id.name.clone(), &op, snapshot, span, &result));
        self.tally(match &result {
            Ok(Answer::Written { .. }) => "writes acknowledged",
            Ok(_) if snapshot.is_some() => "reads answered in snapshots",
            Ok(_) => "reads answered",
            Err(CallError::Refused(_)) => "calls refused",
            Err(CallError::OutcomeUnknown(_)) => "writes with an unknown outcome",
            Err(CallError::TimedOut(_)) => "calls timed out",
            Err(error) => panic!("{op:?} gave {error:?}"),
        });
        if let Err(CallError::Refused(Refusal::NoSuchSnapshot(name))) = &result {
            let is_withdrawn = self.snapshots.iter().any(|it| it.name == *name && it.is_withdrawn);
            assert!(is_withdrawn, "{op:?} did not find the snapshot {name}, which was confirmed");
        }
        match (&op, result) {
            _ if snapshot.is_some_and(|number| self.snapshots[number].is_void) => {}
            (Op::List(_), Ok(Answer::Listed(page))) => {
                let (pool, mut entries) = (self.objects[object].pg.pool, page.entries);
                for object in self.objects.iter_mut().filter(|it| it.pg.pool == pool) {
                    let place = entries.iter().position(|entry| entry.name == object.id.name);
                    object.record(
                        snapshot,
                        span,
                        Seen::Listed(place.map(|place| entries.remove(place))),
                    );
                }
                assert!(entries.is_empty() && !page.more, "a listing made up {entries:?}");
            }
            (Op::List(_), _) => {}
            (_, result) => self.objects[object].record(snapshot, span, Seen::Call(op, result)),
        }
    }

    fn some_patch(&mut self, position: Option<Position>) -> Write {
        let mut patch = Patch {
            data: position.map(|position| (position, self.some_data())),
            set_attributes: self.some_attributes(),
            remove_attributes: self.some_attributes().into_keys().collect(),
            must_exist: self.one_in(8),
            despite_full: false,
            ..Patch::default()
        };
        if position.is_none() || self.one_in(6) {
            let [removed, set] = [(); 2].map(|()| format!("k{}", self.rng.u8(..4)));
            let set = vec![(set, self.some_data())];
            patch.omap = OmapUpdate { clear: self.one_in(8), remove: vec![removed], set };
        }
        Write::Patch(patch)
    }

    fn some_attributes(&mut self) -> Attributes {
        let entry = (format!("x{}", self.rng.u8(..2)), self.rng.u16(..).to_string());
        self.one_in(4).then_some(entry).into_iter().collect()
    }

    /// No two are alike.
    fn some_data(&mut self) -> Payload {
        let is_large = self.plan.has_large_writes && self.one_in(24);
        let words = if is_large { 2100 } else { self.pick(&[1, 1, 1, 1, 8, 40, 170]) };
        self.rng.u64(..).to_le_bytes().repeat(words).into()
    }
}

pub(super) fn every_key() -> KeyRange {
    KeyRange { prefix: String::new(), after: None, limit: MAX_PAGE_ENTRIES }
}
