//! Makes commits durable until a flush has put them in tables.
//!
//! Two files take turns: one is written while the commits in the other are flushed. Each is then
//! written over from its start. A sync of blocks that a file already has needs no change to the
//! file system's own records, and takes less than half as long as that of an append.

mod frame;
mod replay;

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use shoal_buffers::Buffer;
use shoal_daemon::Witness;

pub(crate) use self::frame::Change;
use crate::direct::{self, ALIGNMENT, Staged};
use crate::error::{At, Result, StoreError};
use crate::folder::{missing, sync_folder};
use crate::records::{seal, unseal};

const FOLDER: &str = "journal";
const SEED: &str = "seed";
const FILES: [&str; 2] = ["0", "1"];

pub(crate) struct Journal {
    seed: u64,
    current: Half,
    other: Half,
    /// The number of the last commit.
    commits: u64,
    witness: Witness,
    head: Vec<u8>,
    stage: Buffer,
}

struct Half {
    path: PathBuf,
    file: File,
    length: u64,
    /// Up to here it has commits that no table has yet.
    live: u64,
}

impl Journal {
    pub(crate) fn create(store: &Path) -> Result<()> {
        let folder = store.join(FOLDER);
        fs::create_dir_all(&folder).at(&folder)?;
        let (high, low) = uuid::Uuid::new_v4().as_u64_pair();
        let seed = seal(SEED.as_bytes(), (high ^ low).to_le_bytes().to_vec()).to_vec();
        for (name, content) in
            FILES.map(|name| (name, &[][..])).into_iter().chain([(SEED, &seed[..])])
        {
            let path = folder.join(name);
            let mut file = File::create(&path).at(&path)?;
            file.write_all(content).and_then(|()| file.sync_all()).at(&path)?;
        }
        sync_folder(&folder)
    }

    /// Passes each commit after `flushed` to `apply`, in order.
    pub(crate) fn open(store: &Path, flushed: u64, apply: impl FnMut(Vec<Change>)) -> Result<Self> {
        let folder = store.join(FOLDER);
        if let Some(lost) = [SEED, FILES[0], FILES[1]].iter().find(|it| !folder.join(it).exists()) {
            return Err(missing(&folder.join(lost)));
        }
        let path = folder.join(SEED);
        let sealed = fs::read(&path).at(&path)?;
        let seed = unseal(SEED.as_bytes(), &sealed).ok().and_then(|seed| seed.try_into().ok());
        let seed =
            seed.ok_or_else(|| StoreError::Damaged(format!("{path:?} fails its checksum")))?;
        let seed = u64::from_le_bytes(seed);

        let mut halves = [Half::open(folder.join(FILES[0]))?, Half::open(folder.join(FILES[1]))?];
        let (commits, witness) = replay::run(store, &mut halves, seed, flushed, apply)?;
        let [current, other] = halves;
        Ok(Self {
            seed,
            current,
            other,
            commits,
            witness,
            head: Vec::new(),
            stage: direct::stage(),
        })
    }

    /// Returns once the commit is synced. A file that must grow gains `spare_bytes` of zeros too.
    pub(crate) fn append(&mut self, changes: &[Change], spare_bytes: u64) -> Result<()> {
        self.witness.prepare(self.commits)?;
        let Half { path, file, length, live } = &mut self.current;
        let end = *live + frame::begin(&mut self.head, self.seed, self.commits + 1, changes);
        let spare = if end > *length { spare_bytes - spare_bytes % ALIGNMENT as u64 } else { 0 };
        let mut out = Staged::new(&mut self.stage, file, *live);
        (out.put(&self.head).and_then(|()| frame::put_values(&mut out, changes)))
            .and_then(|()| out.finish(end + spare))
            .and_then(|()| file.sync_data())
            .at(path)?;
        (*live, *length) = (end, (end + spare).max(*length));
        self.commits += 1;
        Ok(self.witness.record(self.commits)?)
    }

    pub(crate) fn commits(&self) -> u64 {
        self.commits
    }

    /// Of the file that is being written.
    pub(crate) fn live_bytes(&self) -> u64 {
        self.current.live
    }

    pub(crate) fn file_bytes(&self) -> u64 {
        self.current.length + self.other.length
    }

    pub(crate) fn unflushed_bytes(&self) -> u64 {
        self.current.live + self.other.live
    }

    /// False if the other file still has commits that no table has, as after a restart.
    pub(crate) fn turn(&mut self) -> bool {
        let is_free = self.other.live == 0;
        if is_free {
            std::mem::swap(&mut self.current, &mut self.other);
        }
        is_free
    }

    /// Tables have every commit up to the last turn. That file keeps at most `bytes` of its room.
    pub(crate) fn release_other(&mut self, bytes: u64) -> Result<()> {
        self.other.release(bytes)
    }

    /// Tables have every commit.
    pub(crate) fn release_all(&mut self) -> Result<()> {
        self.other.release(0).and_then(|()| self.current.release(0))
    }
}

impl Half {
    fn open(path: PathBuf) -> Result<Self> {
        let file = direct::open(File::options().read(true).write(true), &path).at(&path)?;
        let length = file.metadata().at(&path)?.len();
        Ok(Self { path, file, length, live: 0 })
    }

    /// This needs no sync: whatever a crash brings back is older than the tables.
    fn release(&mut self, kept_bytes: u64) -> Result<()> {
        self.live = 0;
        if self.length > kept_bytes {
            self.length = kept_bytes - kept_bytes % ALIGNMENT as u64;
            self.file.set_len(self.length).at(&self.path)?;
        }
        Ok(())
    }
}
