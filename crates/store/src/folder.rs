//! The store's folder: its format marker, its creation, and the witness of its last commit.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use crate::engine::Engine;
use crate::error::{At, Result, StoreError};
use crate::files::Files;
use crate::records::{seal, unseal};
use crate::store::IfAbsent;

pub(crate) const FORMAT: u32 = 1;
const MARKER: &str = "format";
/// The marker's name until the store is whole. Nothing is committed before then, so a folder that
/// has this file can safely be made anew.
const UNFINISHED_MARKER: &str = "format.unfinished";
const ENGINE: &str = "engine";
const EXTENTS: &str = "extents";
const WITNESS: &str = "witness";

/// Holds the number of the last group that was synced.
///
/// fjall takes a damaged record in its journal for the torn end of it, and drops all that follows
/// without a word. The witness tells that loss from a crash. It is written after each sync and is
/// never synced itself, so it may lag but cannot run ahead.
pub(crate) struct Witness {
    path: PathBuf,
    file: File,
}

pub(crate) fn open(path: &Path, if_absent: IfAbsent) -> Result<(Engine, Files)> {
    let engine = match fs::read(path.join(MARKER)) {
        Ok(marker) => {
            check_format(path, &marker)?;
            Engine::open(&path.join(ENGINE), IfAbsent::Refuse)?
        }
        Err(error) if error.kind() != ErrorKind::NotFound => return Err(error).at(path),
        Err(_) if if_absent == IfAbsent::Create && is_blank(path)? => create(path)?,
        Err(_) => return Err(missing(&path.join(MARKER))),
    };
    // An earlier process may have died between the marker's rename and its sync.
    sync_folder(path)?;
    Ok((engine, Files::new(path.join(EXTENTS))))
}

pub(crate) fn sync_folder(path: &Path) -> Result<()> {
    File::open(path).and_then(|folder| folder.sync_all()).at(path)
}

pub(crate) fn missing(path: &Path) -> StoreError {
    StoreError::Damaged(format!("{path:?} is missing"))
}

impl Witness {
    /// Fails if the engine has fewer groups than were once synced.
    pub(crate) fn open(folder: &Path, groups: u64) -> Result<Self> {
        let path = folder.join(WITNESS);
        let file =
            File::options().create(true).truncate(false).write(true).open(&path).at(&path)?;
        let sealed = fs::read(&path).at(&path)?;
        let value = unseal(WITNESS.as_bytes(), &sealed).ok();
        match value.and_then(<[u8]>::first_chunk).copied().map(u64::from_le_bytes) {
            Some(synced) if synced > groups => Err(StoreError::Damaged(format!(
                "{synced} commits were synced in {folder:?}, and only {groups} can be read back"
            ))),
            _ => Ok(Self { path, file }),
        }
    }

    pub(crate) fn record(&self, groups: u64) -> Result<()> {
        self.file.write_all_at(&seal(WITNESS.as_bytes(), &groups.to_le_bytes()), 0).at(&self.path)
    }
}

fn check_format(path: &Path, marker: &[u8]) -> Result<()> {
    match str::from_utf8(marker).ok().and_then(|text| text.trim_end().parse().ok()) {
        Some(FORMAT) => Ok(()),
        Some(found) if found > FORMAT => Err(StoreError::NewerFormat { path: path.into(), found }),
        _ => Err(StoreError::Damaged(format!("{:?} names no format", path.join(MARKER)))),
    }
}

fn is_blank(path: &Path) -> Result<bool> {
    Ok(!path.try_exists().at(path)?
        || path.join(UNFINISHED_MARKER).exists()
        || fs::read_dir(path).at(path)?.next().is_none())
}

fn create(path: &Path) -> Result<Engine> {
    let unfinished = path.join(UNFINISHED_MARKER);
    fs::create_dir_all(path).at(path)?;
    let mut marker = File::create(&unfinished).at(&unfinished)?;
    writeln!(marker, "{FORMAT}").and_then(|()| marker.sync_all()).at(&unfinished)?;
    sync_folder(path)?;
    sync_folder(&path.join(".."))?;

    let engine_path = path.join(ENGINE);
    if engine_path.exists() {
        fs::remove_dir_all(&engine_path).at(&engine_path)?;
    }
    let engine = Engine::open(&engine_path, IfAbsent::Create)?;
    fs::create_dir_all(path.join(EXTENTS)).at(path)?;
    sync_folder(path)?;
    fs::rename(&unfinished, path.join(MARKER)).at(path)?;
    Ok(engine)
}
