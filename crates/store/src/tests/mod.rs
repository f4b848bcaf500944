mod blobs;
mod commits;
mod damage;
mod differential;
mod engine_damage;
mod format;
mod journal;
mod sharing;
mod space;

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use bytes::Bytes;
use shoal_map::{Epoch, HashRange, ObjectHash, PgId, PoolId, Version};
use shoal_protocol::object::{
    Attributes, ByteRange, Chunk, Mutation, ObjectId, ObjectMeta, ObjectName, OmapEntry,
    OmapUpdate, Progress, SnapshotId, Wanted, Whole,
};
use shoal_protocol::pg::{CopyId, Cursor, Forks, History, Shard, Usage};
use shoal_store_model::{
    CopyRecord, Read, ReadError, ReadResult, StoreOp, StoredCopy, Transaction,
};
use tempfile::TempDir;

use crate::error::Result;
use crate::keys::{self, Kind};
use crate::manifest::Manifest;
use crate::tuning::Tuning;
use crate::{Committed, IfAbsent, Quota, Space, Store, StoreError};

const COPY: CopyId = CopyId { pg: PgId { pool: PoolId(1), seed: 0 }, shard: Shard::WHOLE };
const ALL_HASHES: HashRange = HashRange { first: ObjectHash(0), last: ObjectHash(u32::MAX) };
const VERSION: Version = Version::new(1, 1);
const TINY: Tuning = Tuning {
    inline_bytes: 8,
    blob_bytes: 32,
    file_bytes: 40,
    max_extent_bytes: 100,
    block_bytes: 16,
    max_pieces: 12,
    piece_bytes: 16,
    group_bytes: 2000,
    collect_keys: 2,
    memtable_bytes: 64 << 10,
    journal_bytes: 128 << 10,
    compact_bytes: 60_000,
    quiet_after: Duration::from_millis(20),
};

/// An open store, with calls that wait for their reports.
struct Fixture {
    store: Store<usize>,
    copies: Vec<StoredCopy>,
    reports: Receiver<Result<Committed<usize>>>,
    space: Arc<Mutex<Space>>,
    tuning: Tuning,
    root: TempDir,
}

impl Fixture {
    /// With an empty [`COPY`].
    fn new(tuning: Tuning) -> Self {
        let fixture = Self::open(TempDir::new().unwrap(), tuning);
        fixture.commit([StoreOp::SetRecord(record(ALL_HASHES))]);
        fixture
    }

    fn open(root: TempDir, tuning: Tuning) -> Self {
        Self::try_open(root, tuning, u64::MAX).unwrap()
    }

    fn try_open(root: TempDir, tuning: Tuning, capacity_bytes: u64) -> Result<Self> {
        Self::try_open_within(root, tuning, Quota { capacity_bytes, ..Quota::default() })
    }

    fn try_open_within(root: TempDir, tuning: Tuning, quota: Quota) -> Result<Self> {
        let (sender, reports) = mpsc::channel();
        let report = move |report| drop(sender.send(report));
        let space = Arc::new(Mutex::default());
        let latest = Arc::clone(&space);
        let note = Box::new(move |space, _| *latest.lock().unwrap() = space);
        let quota = Quota { report: note, ..quota };
        let (store, copies) =
            Store::open_tuned(root.path(), IfAbsent::Create, quota, tuning, report)?;
        Ok(Self { store, copies, reports, space, tuning, root })
    }

    fn used_bytes(&self) -> u64 {
        self.space.lock().unwrap().used_bytes
    }

    fn read(&self, read: Read) -> ReadResult {
        self.store.reader().read(COPY, &read).unwrap()
    }

    /// The objects that a scrub finds damaged.
    fn scrub(&self, is_deep: bool) -> Vec<String> {
        let (hashes, after) = (ALL_HASHES, Cursor::Start);
        let read = Read::Digests { hashes, after, limit: usize::MAX, max_bytes: u64::MAX, is_deep };
        let ReadResult::Digests(page) = self.read(read) else { unreachable!() };
        let damaged = page.entries.into_iter().filter(|(_, digest)| digest.is_err());
        damaged.map(|(object, _)| object.name.to_string()).collect()
    }

    /// Waits until everything is in tables and blob files.
    fn checkpoint(&self) {
        self.store.reader().view().snapshot.engine.wish_for_checkpoint();
        self.wait_for_empty_journal();
        // Until the next view is published, reads still find everything in memory.
        self.commit([]);
    }

    fn wait_for_empty_journal(&self) {
        let is_empty = |name| self.root.path().join(name).metadata().unwrap().len() == 0;
        eventually("the journal is empty", || ["journal/0", "journal/1"].into_iter().all(is_empty));
    }

    fn close(self) -> TempDir {
        self.root
    }

    fn reopen(self) -> Self {
        let tuning = self.tuning;
        Self::open(self.close(), tuning)
    }

    fn try_commit(&self, transactions: Vec<Transaction>) -> Result<Vec<Usage>> {
        let count = transactions.len();
        self.store.submit(transactions.into_iter().zip(0..).collect());
        let mut usages = Vec::new();
        while usages.len() < count {
            for (index, usage) in self.reports.recv().unwrap()? {
                assert_eq!(index, usages.len(), "reports come in order");
                usages.push(usage);
            }
        }
        Ok(usages)
    }

    fn commit(&self, ops: impl IntoIterator<Item = StoreOp>) -> Usage {
        self.try_commit(vec![transaction(ops)]).unwrap()[0]
    }

    fn get(&self, name: &str, range: ByteRange) -> std::result::Result<Option<Bytes>, ReadError> {
        match self.store.reader().read(COPY, &Read::Object { object: object(name), range })? {
            ReadResult::Object(found) => Ok(found.map(|(_, data)| data.0)),
            other => panic!("{other:?} does not answer a read of an object"),
        }
    }

    fn manifest(&self, name: &str) -> Manifest {
        self.store.reader().view().manifest(COPY, &object(name)).unwrap().unwrap()
    }

    fn count(&self, kind: Kind) -> usize {
        self.store.reader().view().entries(Some(keys::under(kind.alone()))).count()
    }

    fn extent_files(&self) -> Vec<PathBuf> {
        extent_files(self.root.path())
    }
}

/// Without the empty ones that are made ahead.
fn extent_files(store: &Path) -> Vec<PathBuf> {
    let mut files = files_under(&store.join("extents"));
    files.retain(|file| file.metadata().is_ok_and(|it| it.len() > 0));
    files
}

fn open_error(path: &Path, if_absent: IfAbsent) -> StoreError {
    Store::<()>::open(path, if_absent, drop).err().expect("the store is refused")
}

fn flip(path: &Path, index: usize) {
    let (file, mut byte) = (fs::File::options().read(true).write(true).open(path).unwrap(), [0]);
    file.read_exact_at(&mut byte, index as u64).unwrap();
    file.write_all_at(&[byte[0] ^ 0x04], index as u64).unwrap();
}

/// Damages the one place on disk that holds these bytes.
fn flip_where(root: &Path, bytes: &[u8]) {
    let find = |path: PathBuf| {
        let index = fs::read(&path).ok()?.windows(bytes.len()).position(|found| found == bytes)?;
        Some((path, index))
    };
    let places: Vec<_> = files_under(root).into_iter().filter_map(find).collect();
    assert_eq!(places.len(), 1, "{places:?}");
    flip(&places[0].0, places[0].1);
}

fn files_under(path: &Path) -> Vec<PathBuf> {
    let Ok(entries) = fs::read_dir(path) else { return vec![path.into()] };
    let mut files: Vec<_> = entries.flat_map(|entry| files_under(&entry.unwrap().path())).collect();
    files.sort();
    files
}

#[track_caller]
fn eventually(what: &str, condition: impl Fn() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(120);
    while !condition() {
        assert!(Instant::now() < deadline, "it never came to pass that {what}");
        std::thread::sleep(Duration::from_millis(2));
    }
}

fn noise(seed: u64, length: usize) -> Bytes {
    let mut data = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut data);
    data.into()
}

fn object(name: &str) -> ObjectId {
    ObjectId::head(ObjectName::new(name).unwrap())
}

fn record(hashes: HashRange) -> CopyRecord {
    CopyRecord {
        hashes,
        log_tail: Version::ZERO,
        last_backfill: Cursor::End,
        last_epoch_started: Epoch(1),
        history: History::default(),
        forks: Forks::default(),
    }
}

fn transaction(ops: impl IntoIterator<Item = StoreOp>) -> Transaction {
    Transaction { copy: COPY, ops: ops.into_iter().collect(), is_standby: false }
}

/// Objects that these make and change are always at [`VERSION`].
fn mutate(name: &str, mutation: Mutation) -> StoreOp {
    StoreOp::Mutate { object: object(name), prior_version: VERSION, version: VERSION, mutation }
}

fn put(name: &str, data: Bytes) -> StoreOp {
    mutate(name, Mutation::Replace { data: data.into(), attributes: Attributes::new() })
}

fn write_at(name: &str, offset: usize, data: Bytes) -> StoreOp {
    let write = Some((offset as u64, data.into()));
    mutate(name, Mutation::Patch { write, attributes: [].into(), omap: OmapUpdate::default() })
}

fn clone_of(name: &str, snapshot: u64) -> StoreOp {
    let (object, prior_version) = (object(name).relative(SnapshotId(snapshot)), Version::ZERO);
    let mutation = Mutation::Share { from: SnapshotId::HEAD, version: VERSION };
    StoreOp::Mutate { object, prior_version, version: VERSION, mutation }
}

fn set_omap(name: &str, set: Vec<OmapEntry>) -> StoreOp {
    let omap = OmapUpdate { set, ..OmapUpdate::default() };
    mutate(name, Mutation::Patch { write: None, attributes: [].into(), omap })
}

/// The first 50 bytes of an object of 100, with one omap entry.
fn first_half(name: &str) -> Chunk {
    Chunk {
        object: object(name),
        meta: ObjectMeta { version: VERSION, size: 100, ..ObjectMeta::default() },
        start: Progress::default(),
        data: noise(0, 50).into(),
        base: None,
        omap: vec![("key".into(), "value".into())],
        next: Some(Progress { offset: 50, omap_after: None }),
    }
}
