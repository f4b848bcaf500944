//! Finds out which of a folder's files can be objects, before any is stored.

use std::io::{self, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use bytes::Bytes;
use serde::Serialize;
use shoal_protocol::object::{MAX_OBJECT_BYTES, ObjectName};
use walkdir::{DirEntry, WalkDir};

const TOO_LARGE: &str = "it is over 64 MiB, the most that an object holds";

#[derive(Default)]
pub(crate) struct Scan {
    pub(crate) files: Vec<Found>,
    /// What is no regular file.
    pub(crate) skipped: Vec<LeftOut>,
    /// Regular files that cannot be stored, and folders that cannot be read.
    pub(crate) unfit: Vec<LeftOut>,
}

pub(crate) struct Found {
    pub(crate) name: String,
    pub(crate) path: PathBuf,
    pub(crate) size: u64,
}

#[derive(Serialize)]
pub(crate) struct LeftOut {
    pub(crate) name: String,
    pub(crate) reason: String,
}

/// Each file is named by `prefix` and its path within `folder`.
pub(crate) fn scan(folder: &Path, prefix: &str) -> Scan {
    let mut scan = Scan::default();
    for entry in WalkDir::new(folder).min_depth(1).sort_by_file_name() {
        match entry {
            Ok(entry) if entry.file_type().is_dir() => {}
            Ok(entry) if entry.file_type().is_file() => match examine(&entry, folder, prefix) {
                Ok(found) => scan.files.push(found),
                Err(error) => scan.unfit.push(LeftOut::file(entry.path(), error)),
            },
            Ok(entry) => {
                let kind = if entry.path_is_symlink() {
                    "symbolic link"
                } else {
                    "device, pipe or socket"
                };
                scan.skipped.push(LeftOut::file(entry.path(), format!("it is a {kind}")));
            }
            Err(error) => {
                let reason =
                    error.io_error().map_or_else(|| error.to_string(), ToString::to_string);
                scan.unfit.push(LeftOut::file(error.path().unwrap_or(folder), reason));
            }
        }
    }
    scan
}

/// Reads a file, or stdin for `-`, and never more than an object holds.
pub(crate) async fn read(path: &Path) -> Result<Bytes> {
    let owned = path.to_owned();
    let data = tokio::task::spawn_blocking(move || read_now(&owned)).await?;
    data.with_context(|| format!("cannot store {}", path.display()))
}

impl LeftOut {
    fn file(path: &Path, reason: impl ToString) -> Self {
        Self { name: path.display().to_string(), reason: reason.to_string() }
    }
}

impl std::fmt::Display for LeftOut {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:?}: {}", self.name, crate::output::escape(&self.reason))
    }
}

fn examine(entry: &DirEntry, folder: &Path, prefix: &str) -> Result<Found> {
    let relative = entry.path().strip_prefix(folder)?.to_str().context("its name is not UTF-8")?;
    let name = format!("{prefix}{relative}");
    ObjectName::new(&name)?;
    let size = std::fs::File::open(entry.path())?.metadata()?.len();
    anyhow::ensure!(size <= MAX_OBJECT_BYTES, TOO_LARGE);
    Ok(Found { name, path: entry.path().to_owned(), size })
}

fn read_now(path: &Path) -> io::Result<Bytes> {
    let (source, size): (Box<dyn Read>, u64) = if path == Path::new("-") {
        (Box::new(io::stdin()), 0)
    } else {
        let file = std::fs::File::open(path)?;
        let size = file.metadata()?.len();
        (Box::new(file), size)
    };
    let mut data = Vec::with_capacity(size.min(MAX_OBJECT_BYTES) as usize + 1);
    if source.take(MAX_OBJECT_BYTES + 1).read_to_end(&mut data)? as u64 > MAX_OBJECT_BYTES {
        return Err(io::Error::other(format!("{TOO_LARGE}; split it, as with `split -b 64M`")));
    }
    Ok(data.into())
}
