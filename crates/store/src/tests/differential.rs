//! Random transactions and reads, with reopens, against the model.

use std::collections::BTreeMap;

use fastrand::Rng;
use shoal_protocol::client::KeyRange;
use shoal_protocol::object::Base;
use shoal_protocol::pg::{LogEntry, LogOp, Missing, RequestId};
use shoal_store_model::MemoryStore;

use super::*;
use crate::records::Counters;
use crate::view::State;
use crate::{Limited, Reader};

const TEXTS: [&str; 8] = ["a", "a\0", "a\0b", "a\u{1}", "ab", "b", "\0", "\u{10ffff}"];
const LOW: HashRange = HashRange { first: ObjectHash(0), last: ObjectHash(0xff) };
const HIGH: HashRange = HashRange { first: ObjectHash(0x100), last: ObjectHash(u32::MAX) };
const COPIES: [(CopyId, HashRange); 3] = [
    (COPY, LOW),
    (CopyId { pg: PgId { pool: PoolId(1), seed: 1 }, shard: Shard::WHOLE }, HIGH),
    (CopyId { pg: PgId { pool: PoolId(1), seed: 1 }, shard: Shard(0) }, HIGH),
];

#[test]
fn the_store_answers_as_the_model_does() {
    let seeds = std::env::var("SHOAL_STORE_SEEDS").map_or(6, |count| count.parse().unwrap());
    for seed in 0..seeds {
        println!("seed {seed}");
        run(seed);
    }
}

fn run(seed: u64) {
    let mut world = World {
        rng: Rng::with_seed(seed),
        has_families: !seed.is_multiple_of(3),
        ..World::default()
    };
    let mut fixture = Fixture::open(TempDir::new().unwrap(), TINY);
    let records =
        COPIES.map(|(copy, hashes)| world.apply(copy, vec![StoreOp::SetRecord(record(hashes))]).0);
    fixture.try_commit(records.into()).unwrap();
    for round in 1..=200 {
        let (transactions, expected): (Vec<_>, Vec<_>) =
            (0..world.rng.usize(1..6)).map(|_| world.transaction()).unzip();
        let usages = fixture.try_commit(transactions).unwrap();
        assert_eq!(
            Vec::from_iter(usages.into_iter().map(|it| world.comparable(it))),
            Vec::from_iter(expected.into_iter().map(|it| world.comparable(it)))
        );
        if round % 50 == 0 {
            fixture = fixture.reopen();
            world.model.discard_partial();
            world.transfers.clear();
            let comparable = |copies: Vec<StoredCopy>| {
                Vec::from_iter(
                    copies
                        .into_iter()
                        .map(|it| StoredCopy { usage: world.comparable(it.usage), ..it }),
                )
            };
            assert_eq!(comparable(fixture.copies.clone()), comparable(world.model.copies()));
        }
        for _ in 0..12 {
            let (copy, read) = world.read();
            let answer = read_frugally(fixture.store.reader(), copy, &read, 100);
            assert_eq!(
                rehashed(answer),
                rehashed(world.model.read(copy, &read).unwrap()),
                "{read:?} in round {round}"
            );
        }
    }
    walk_matches(&fixture, &world.model);
    nothing_is_left_once_all_is_removed(&fixture, &world);
}

/// The index of clones has no hashes, and these objects' are not those of their names.
fn rehashed(mut answer: ReadResult) -> ReadResult {
    if let ReadResult::Clones(page) = &mut answer {
        page.entries.iter_mut().for_each(|(clone, _)| clone.hash = ObjectHash::of(&clone.name));
    }
    answer
}

fn read_frugally(reader: &Reader, copy: CopyId, read: &Read, max_bytes: usize) -> ReadResult {
    match reader.read_at_most(copy, read, max_bytes).unwrap() {
        Limited::Read(ReadResult::Object(Some((_, data)))) if data.len() > max_bytes => {
            panic!("{read:?} took {data:?}, over its limit of {max_bytes}")
        }
        Limited::Read(answer) => answer,
        Limited::Needs(bytes) => {
            assert!(bytes > max_bytes);
            read_frugally(reader, copy, read, bytes)
        }
    }
}

fn walk_matches(fixture: &Fixture, model: &MemoryStore) {
    let mut walk = fixture.store.reader().walk(|_| true).unwrap();
    let (mut data, mut count) = (Vec::new(), 0);
    while let Some(held) = walk.next_object(|part| data.extend_from_slice(part)).unwrap() {
        let read = Read::Object { object: held.object, range: ByteRange::ALL };
        let ReadResult::Object(Some((meta, expected))) = model.read(held.copy, &read).unwrap()
        else {
            panic!("the model lacks {read:?}");
        };
        assert_eq!((held.version, held.size, held.damage), (meta.version, meta.size, None));
        assert_eq!(expected.0, std::mem::take(&mut data));
        count += 1;
    }
    assert_eq!(count, model.copies().iter().map(|copy| copy.usage.objects).sum::<u64>());
}

fn nothing_is_left_once_all_is_removed(fixture: &Fixture, world: &World) {
    let removals = COPIES.map(|(copy, hashes)| Transaction {
        copy,
        ops: world.removal(copy, hashes),
        is_standby: false,
    });
    fixture.try_commit(removals.into()).unwrap();
    eventually("only the counters are left", || {
        fixture.checkpoint();
        let view = fixture.store.reader().view();
        let keys = (0..u8::MAX).flat_map(|kind| view.entries(Some(crate::keys::under(vec![kind]))));
        let kept =
            [Kind::Counters, Kind::Flushed, Kind::DeadFile, Kind::Separated].map(|it| it as u8);
        keys.map(|entry| entry.key().unwrap()).all(|key| kept.contains(&key[0]))
    });
    eventually("no file is left", || fixture.extent_files().is_empty());
    eventually("no blob file is left", || {
        files_under(&fixture.root.path().join("blobs")).is_empty()
    });
    let counters = fixture.store.reader().view().record::<Counters>(&Kind::Counters.alone());
    assert_eq!(counters.unwrap().unwrap().file_bytes, 0);
}

#[derive(Default)]
struct World {
    rng: Rng,
    model: MemoryStore,
    /// The chunks that are still to come, last first.
    transfers: BTreeMap<(CopyId, ObjectId), Vec<Chunk>>,
    counter: u64,
    /// Objects have clones, and keep what undoes changes.
    has_families: bool,
    /// The version that each undo has.
    kept: BTreeMap<u64, Version>,
}

impl World {
    /// The model only estimates what a family shares.
    fn comparable(&self, usage: Usage) -> Usage {
        Usage { bytes: if self.has_families { 0 } else { usage.bytes }, ..usage }
    }

    fn meta(&self, copy: CopyId, object: &ObjectId) -> Option<ObjectMeta> {
        match self
            .model
            .read(copy, &Read::Object { object: object.clone(), range: ByteRange::NONE })
        {
            Ok(ReadResult::Object(found)) => found.map(|(meta, _)| meta),
            other => unreachable!("{other:?}"),
        }
    }

    fn apply(&mut self, copy: CopyId, ops: Vec<StoreOp>) -> (Transaction, Usage) {
        let transaction = Transaction { copy, ops, is_standby: self.rng.bool() };
        (transaction.clone(), self.model.commit(transaction).unwrap())
    }

    fn transaction(&mut self) -> (Transaction, Usage) {
        let (copy, hashes) = self.pick(&COPIES);
        let (mut transaction, mut usage) = self.apply(copy, Vec::new());
        for _ in 0..self.rng.usize(0..6) {
            let ops = self.ops(copy, hashes);
            transaction.ops.extend(ops.clone());
            usage = self.apply(copy, ops).1;
        }
        (transaction, usage)
    }

    fn ops(&mut self, copy: CopyId, hashes: HashRange) -> Vec<StoreOp> {
        let object = self.object(hashes);
        self.counter += 1;
        let version = Version::new(self.rng.u64(1..6), self.counter);
        let current = self.meta(copy, &object).unwrap_or_default();
        let prior_version = current.version;
        let mutate =
            |mutation| StoreOp::Mutate { object: object.clone(), prior_version, version, mutation };
        vec![match self.rng.u32(0..1000) {
            0 => {
                self.transfers.retain(|(of, _), _| *of != copy);
                return [self.removal(copy, hashes), vec![StoreOp::SetRecord(record(hashes))]]
                    .concat();
            }
            1..5 => {
                self.transfers.retain(|(of, _), _| *of != copy);
                StoreOp::DiscardPartial
            }
            5..15 => mutate(Mutation::Delete),
            15..25 => StoreOp::RemoveObject(object),
            25..45 => mutate(Mutation::Replace {
                data: self.data().into(),
                attributes: self.attributes(),
            }),
            45..60 => StoreOp::SetRecord(CopyRecord { log_tail: version, ..record(hashes) }),
            60..140 => StoreOp::PutLogEntry(LogEntry {
                op: self.pick(&[
                    LogOp::Modify,
                    LogOp::Delete,
                    LogOp::LostRevert { to: prior_version },
                    LogOp::LostDelete { held: prior_version },
                ]),
                object,
                version: Version::new(self.counter, self.log_counter()),
                prior_version,
                request: RequestId::of_call(1, self.counter),
                size: current.size,
            }),
            140..160 => StoreOp::RemoveLogEntries(self.log_counter()..=self.log_counter()),
            160..200 => {
                let missing = Missing::new(version, prior_version);
                StoreOp::SetMissing(object, self.rng.bool().then_some(missing))
            }
            200..320 => return self.receive(copy, hashes, object),
            320..400 if self.has_families => {
                let from = self.snapshot();
                let source =
                    self.meta(copy, &object.relative(from)).filter(|_| from != object.snapshot);
                return source
                    .map(|it| mutate(Mutation::Share { from, version: it.version }))
                    .into_iter()
                    .collect();
            }
            400..440 if self.has_families => {
                self.kept.insert(self.counter, prior_version);
                StoreOp::KeepUndo(object, self.counter)
            }
            440..490 if self.has_families => return self.end_undo(copy),
            490..510 if self.has_families => {
                let (from, keeps) = (self.snapshot(), self.rng.u64(..=current.size));
                return self.receive_on_base(copy, object, version, from, keeps);
            }
            510..550 => {
                let whole = Whole { size: self.rng.u64(..1000), tail: self.data().to_vec() };
                let (keeps, data) = (self.rng.u64(..=current.size), self.data().into());
                mutate(Mutation::Shard { keeps, data, attributes: self.attributes(), whole })
            }
            // A shard is never patched.
            _ if current.whole.is_some() => mutate(Mutation::Delete),
            _ => mutate(self.patch(current.size)),
        }]
    }

    fn end_undo(&mut self, copy: CopyId) -> Vec<StoreOp> {
        let stored = self.model.copies().into_iter().find(|it| it.id == copy).unwrap();
        let Some((counter, object)) = self.rng.choice(stored.undo) else { return Vec::new() };
        vec![match self.rng.bool() {
            true => StoreOp::Undo(object, counter, self.kept[&counter]),
            false => StoreOp::DropUndo(object, counter),
        }]
    }

    /// In two chunks, each with some new data and then a part of a relative.
    fn receive_on_base(
        &mut self,
        copy: CopyId,
        object: ObjectId,
        version: Version,
        from: SnapshotId,
        middle: u64,
    ) -> Vec<StoreOp> {
        let base = self.meta(copy, &object.relative(from));
        let Some(base) =
            base.filter(|it| from != object.snapshot && (1..it.size).contains(&middle))
        else {
            return Vec::new();
        };
        self.transfers.remove(&(copy, object.clone()));
        let at = |offset| Progress { offset, omap_after: None };
        let chunk = |(start, end)| {
            let shared = self.rng.u64(start..end)..end;
            StoreOp::Receive(Chunk {
                object: object.clone(),
                meta: ObjectMeta { version, ..base.clone() },
                start: at(start),
                data: noise(self.counter, (shared.start - start) as usize).into(),
                base: Some(Base { snapshot: from, version: base.version, ranges: vec![shared] }),
                omap: Vec::new(),
                next: (end < base.size).then(|| at(end)),
            })
        };
        [(0, middle), (middle, base.size)].map(chunk).into()
    }

    fn patch(&mut self, size: u64) -> Mutation {
        let offset = if self.rng.bool() { size } else { self.rng.u64(..size + 30) };
        let omap = OmapUpdate {
            clear: self.rng.u8(..20) == 0,
            remove: (0..self.rng.u8(..2)).map(|_| self.text()).collect(),
            set: (0..self.rng.u8(..3)).map(|_| (self.text(), self.data().into())).collect(),
        };
        let write = (self.rng.u8(..10) > 0).then(|| (offset, self.data().into()));
        Mutation::Patch { write, attributes: self.attributes(), omap }
    }

    /// Goes on with a transfer, or starts to send some object's content as `object`.
    fn receive(&mut self, copy: CopyId, hashes: HashRange, object: ObjectId) -> Vec<StoreOp> {
        let open =
            self.transfers.iter_mut().find(|((of, _), rest)| *of == copy && !rest.is_empty());
        if let Some((_, rest)) = open.filter(|_| self.rng.u8(..8) > 0) {
            return rest.pop().map(StoreOp::Receive).into_iter().collect();
        }
        let (source, max_bytes) = (self.object(hashes), self.pick(&[30, 300, 10_000]));
        let (mut chunks, mut next) = (Vec::new(), Some(Progress::default()));
        while let Some(start) = next.take() {
            let read = Read::Chunks {
                objects: vec![Wanted { start, ..Wanted::new(source.clone(), Version::ZERO) }],
                max_bytes,
            };
            if let ReadResult::Chunks(mut found) = self.model.read(copy, &read).unwrap()
                && let Some(chunk) = found.remove(0)
            {
                next = chunk.next.clone();
                chunks.insert(0, Chunk { object: object.clone(), ..chunk });
            }
        }
        let first = chunks.pop().map(StoreOp::Receive);
        self.transfers.insert((copy, object), chunks);
        first.into_iter().collect()
    }

    fn removal(&self, copy: CopyId, hashes: HashRange) -> Vec<StoreOp> {
        let scan = Read::Scan { hashes, after: Cursor::Start, limit: usize::MAX };
        let ReadResult::Scan(page) = self.model.read(copy, &scan).unwrap() else { unreachable!() };
        let removals = page.entries.into_iter().map(|(object, _)| StoreOp::RemoveObject(object));
        removals.chain([StoreOp::RemoveCopy]).collect()
    }

    fn read(&mut self) -> (CopyId, Read) {
        let (copy, hashes) = self.pick(&COPIES);
        let object = self.object(hashes);
        let (offset, length) = (self.rng.u64(..500), self.rng.u64(..300));
        let read = match self.rng.u8(..13) {
            0 => Read::Object { object, range: ByteRange::ALL },
            1 => Read::Object { object, range: ByteRange::From { offset, length } },
            2 => Read::Object { object, range: ByteRange::Last(length) },
            3 => Read::Omap { object, keys: self.key_range() },
            4 => Read::List(self.key_range()),
            kind @ 5..8 => {
                let anywhere = self.pick(&[LOW, HIGH]);
                let cursors = [Cursor::Start, Cursor::After(self.object(anywhere)), Cursor::End];
                let (after, limit) = (self.pick(&cursors), self.rng.usize(..20));
                let max_bytes = self.pick(&[0, 1, 500, u64::MAX]);
                match kind {
                    5 => Read::Scan { hashes, after, limit },
                    _ => Read::Digests { hashes, after, limit, max_bytes, is_deep: kind == 7 },
                }
            }
            8 | 9 => Read::ListIn(SnapshotId(self.rng.u64(1..8)), self.key_range()),
            10 => Read::ClonesOf(object),
            11 => Read::Clones {
                after: Some(object).filter(|it| !it.is_head()),
                limit: self.rng.usize(..10),
            },
            _ => {
                let start = Progress { offset, omap_after: self.rng.bool().then(|| self.text()) };
                let kept =
                    self.kept.values().rev().nth(self.rng.usize(..4)).copied().unwrap_or_default();
                let relative = object.relative(self.snapshot());
                let relatives = self.meta(copy, &relative).unwrap_or_default().version;
                let first = Wanted { start, ..Wanted::new(object, self.pick(&[kept, relatives])) };
                let others = (0..3).map(|_| Wanted::new(self.object(hashes), Version::ZERO));
                let objects = [first].into_iter().chain(others).collect();
                Read::Chunks { objects, max_bytes: self.pick(&[1, 50, 500, 5000]) }
            }
        };
        (copy, read)
    }

    /// Names share the two hashes at the ends of the range, so that their own order matters.
    fn object(&mut self, hashes: HashRange) -> ObjectId {
        let name = ObjectName::new(&self.text()).unwrap();
        let hash = if name.starts_with('a') { hashes.last } else { hashes.first };
        ObjectId { hash, name, snapshot: self.snapshot() }
    }

    fn snapshot(&mut self) -> SnapshotId {
        let any = self.pick(&[SnapshotId(3), SnapshotId(6), SnapshotId::HEAD, SnapshotId::HEAD]);
        if self.has_families { any } else { SnapshotId::HEAD }
    }

    fn key_range(&mut self) -> KeyRange {
        KeyRange {
            prefix: if self.rng.bool() { self.text() } else { String::new() },
            after: self.rng.bool().then(|| self.text()),
            limit: self.rng.usize(..10),
        }
    }

    fn log_counter(&mut self) -> u64 {
        self.pick(&[0, 0, 5000, u64::MAX - 20]) + self.rng.u64(..=20)
    }

    fn attributes(&mut self) -> Attributes {
        (0..self.rng.u8(..3)).map(|_| (self.text(), self.text())).collect()
    }

    fn data(&mut self) -> Bytes {
        let most = self.pick(&[4, 4, 4, 12, 12, 12, 50, 50, 250, 1500]);
        noise(self.rng.u64(..), self.rng.usize(..most))
    }

    fn text(&mut self) -> String {
        self.pick(&TEXTS).into()
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())].clone()
    }
}
