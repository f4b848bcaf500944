//! The store's folder: its format marker and its creation.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::path::Path;

use crate::engine::Engine;
use crate::error::{At, Result, StoreError};
use crate::files::Files;
use crate::journal::Journal;
use crate::room::{Quota, Room};
use crate::store::IfAbsent;
use crate::tuning::Tuning;

pub(crate) const FORMAT: u32 = 1;
const MARKER: &str = "format";
/// The marker's name until the store is whole. Nothing is committed before then, so a folder that
/// has this file can safely be made anew.
const UNFINISHED_MARKER: &str = "format.unfinished";
const EXTENTS: &str = "extents";

pub(crate) fn open(
    path: &Path,
    if_absent: IfAbsent,
    quota: Quota,
    tuning: &Tuning,
) -> Result<(Engine, Files, Room)> {
    match fs::read(path.join(MARKER)) {
        Ok(marker) => check_format(path, &marker)?,
        Err(error) if error.kind() != ErrorKind::NotFound => return Err(error).at(path),
        Err(_) if if_absent == IfAbsent::Create && is_blank(path)? => create(path)?,
        Err(_) => return Err(missing(&path.join(MARKER))),
    }
    let room = Room::new(path, quota);
    let engine = Engine::open(path, tuning.blob_bytes)?;
    // An earlier process may have died between the marker's rename and its sync.
    sync_folder(path)?;
    Ok((engine, Files::new(path.join(EXTENTS)), room))
}

pub(crate) fn sync_folder(path: &Path) -> Result<()> {
    File::open(path).and_then(|folder| folder.sync_all()).at(path)
}

pub(crate) fn missing(path: &Path) -> StoreError {
    StoreError::Damaged(format!("{path:?} is missing"))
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

fn create(path: &Path) -> Result<()> {
    let unfinished = path.join(UNFINISHED_MARKER);
    fs::create_dir_all(path).at(path)?;
    let mut marker = File::create(&unfinished).at(&unfinished)?;
    writeln!(marker, "{FORMAT}").and_then(|()| marker.sync_all()).at(&unfinished)?;
    sync_folder(path)?;
    sync_folder(&path.join(".."))?;

    Engine::create(path)?;
    Journal::create(path)?;
    fs::create_dir_all(path.join(EXTENTS)).at(path)?;
    sync_folder(path)?;
    fs::rename(&unfinished, path.join(MARKER)).at(path)
}
